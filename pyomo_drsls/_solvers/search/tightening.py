"""Optimisation-based bound tightening, on a small LP in the factors alone.

Only the envelopes and the factors' bounds differ between boxes. Without their multipliers, any
solve's dual is a plane below the cost over all boxes: a Benders cut.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from pyomo.repn import generate_standard_repn

from ..._problem.arrays import Array, Indices, sums_at
from ..core import Core
from ..envelopes import Region
from ..linear import LinearProgram, RowBlock
from .inspection import Proof
from .sublevel import SublevelBounds

_MOST_PASSES = 3
# Another pass follows only if some range has shrunk below this share.
_WORTH_A_PASS = 0.8
# An end is not moved by less than this share of its range.
_LEAST_MOVE = 0.03
# An upper end this many times the lower one would harm the conditioning more than it helps.
_FARTHEST = 1e3
# A product whose slope in every plane is less than this is not worth tightening for.
_LEAST_SLOPE = 1e-4


class BoundTightening:
    """Its columns are the core's factors, then their products, and last the cost.

    It serves for cutoffs up to ``level``, which falls as proofs are added.
    """

    def __init__(self, core: Core, sublevel: SublevelBounds) -> None:
        self._core, self._sublevel = core, sublevel
        self.level = self._cutoff = np.inf
        self._factors = np.arange(len(core.factors))
        columns, program = np.concatenate([core.factors, core.envelopes.columns]), core.program
        self._lp = LinearProgram(
            np.zeros(len(columns) + 1),
            np.append(core.lower[columns], -np.inf),
            np.append(core.upper[columns], np.inf),
            lambda _: (np.inf, self._bounds_below_cutoff(columns)),
        )
        self._place = np.full(len(core.cost), -1)
        self._place[columns] = np.arange(len(columns))
        self._envelope_rows = self._lp.add_rows(self._here(core.envelopes.rows(core.root)))
        # Rows in these columns alone, such as Theorem 3's radius, hold here as they stand.
        self._rows = rows = np.flatnonzero(abs(core.matrix) @ (self._place < 0) == 0)
        own = RowBlock.of(core.matrix[rows], program.row_lower[rows], program.row_upper[rows])
        self._own = self._here(own)
        self._lp.add_rows(self._own)
        self._dominance = self._add_dominance_rows()
        self._matters = np.isin(np.arange(len(columns) + 1), self._own.columns)

    def add_benders_cut(self, proof: Proof) -> None:
        """Add the proof's bound, with the terms of this LP's own rows left as functions of x."""
        count, self.level = len(self._factors), min(self.level, proof.level)
        bounds = RowBlock(np.ones(count, np.intp), self._factors, np.ones(count), *proof.region.box)
        envelopes = self._here(self._core.envelopes.rows(proof.region.corners))
        rows = RowBlock.join([bounds, envelopes, self._own])
        duals = np.concatenate([proof.on_factors, proof.on_envelopes, proof.on_rows[self._rows]])
        weights = rows.values * np.repeat(duals, rows.counts)
        slopes = sums_at(rows.columns, weights, len(self._matters))
        self._matters |= np.abs(slopes) > _LEAST_SLOPE
        slopes[-1], used = -1.0, duals != 0
        limit = duals[used] @ np.where(duals > 0, rows.lower, rows.upper)[used] - proof.lower_bound
        columns = np.arange(len(slopes))
        self._lp.add_rows(RowBlock.at_most(columns[None], slopes[None], np.array([limit])))

    def tighten(self, box: Array, root: Array, cutoff: float, deadline: float) -> Array | None:
        """The part of ``box`` that a search of ``root`` still needs in order to beat ``cutoff``."""
        lp, box, self._cutoff = self._lp, box.copy(), cutoff
        if (box[0] > box[1]).any():
            return None
        lp.set_bounds(np.array([len(lp.cost) - 1]), -np.inf, cutoff)
        # A factor that the search holds up is not at its least.
        rows, limits = self._dominance
        is_free = (root[0] <= self._core.root[0]).all()
        lp.set_row_bounds(rows, limits - np.inf, limits if is_free else limits + np.inf)
        places = np.unique(self._core.envelopes.places[self._matters[len(self._factors) : -1]])
        for _ in range(_MOST_PASSES):
            self._core.envelopes.impose(lp, self._factors, self._envelope_rows, Region(box, box))
            widths = box[1] - box[0]
            # An end that some solve has come this close to cannot move far.
            near = _LEAST_MOVE * np.minimum(widths, np.maximum(np.abs(box[0]), 1.0))
            open_ends = np.tile(widths > 0, (2, 1))
            for side, place in itertools.product((0, 1), places):
                if not open_ends[side, place]:
                    continue
                cost = np.zeros(len(lp.cost))
                cost[place] = sign = 1 - 2 * side
                solution = lp.probe(cost, sign * box[side, place] + near[place], deadline)
                if solution.status == "infeasible":
                    return None
                if solution.status == "solved":
                    end = sign * (solution.lower_bound - 1e-9)
                    if abs(end) < _FARTHEST * max(abs(box[0, place]), 1.0):
                        box[side, place] = np.clip(end, *box[:, place])
                    open_ends &= np.abs(solution.x[self._factors] - box) > near
            if (box[1] - box[0] >= _WORTH_A_PASS * widths)[places].all():
                break
        return box

    def _add_dominance_rows(self) -> tuple[Indices, Array]:
        """The formulation's rows, unless a user has touched their variables, and their limits."""
        compiled, first = self._core.compiled, self._lp.n_rows
        rows = compiled.metadata.formulation.dominance_rows(compiled.model, compiled.metadata)
        forms = [generate_standard_repn(row) for row in rows]
        used = compiled.columns(x for form in forms for x in form.linear_vars)
        place = self._place[self._core.position]
        if compiled.fixed_tunables or compiled.edited[used].any() or (place[used] < 0).any():
            forms = []
        for form in forms:
            columns = compiled.columns(form.linear_vars)
            values = np.append(form.linear_coefs * compiled.scales[columns], -form.constant)[None]
            values /= np.abs(values).max()
            self._lp.add_rows(RowBlock.at_most(place[columns][None], values[:, :-1], values[:, -1]))
        return np.arange(first, self._lp.n_rows), self._lp.row_upper[first:].copy()

    def _bounds_below_cutoff(self, columns: Indices) -> Array:
        bounds = self._sublevel(self._cutoff - self._core.program.offset)[1]
        return np.hstack([bounds[:, columns], [[-np.inf], [self._cutoff]]])

    def _here(self, rows: RowBlock) -> RowBlock:
        return replace(rows, columns=self._place[rows.columns])
