"""Bound tightening: by feasibility over a sublevel set of the cost, and by optimisation.

The second works on a small LP in the factors alone. Only the envelopes and the factors' bounds
differ between boxes. Without their multipliers, any solve's dual is a plane below the cost over all
boxes: a Benders cut.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ..._problem.arrays import Array, Indices, sums_at
from ..core import Core, Proof, Region
from ..linear import LinearProgram, RowBlock

# Levels are powers of this, so that a search needs the bounds of only one or two.
_RATIO = 8.0
_MOST_PASSES = 200
# Every derived bound is widened by this share of its row's terms, to stay clear of rounding.
_SAFETY = 1e-9
# A pass is followed by another only if it has cut some range to below this share.
_WORTH_A_PASS = 0.25
_MOST_LP_PASSES = 3
# Another pass follows only if some range has shrunk below this share.
_WORTH_AN_LP_PASS = 0.8
# An end is not moved by less than this share of its range.
_LEAST_MOVE = 0.03
# An upper end this many times the lower one would harm the conditioning more than it helps.
_FARTHEST = 1e3
# A product whose slope in every plane is less than this is not worth tightening for.
_LEAST_SLOPE = 1e-4


class SublevelBounds:
    """Cached bounds for each level. They hold for the model itself, and so in every box."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._known: dict[float, Array] = {}

    def __call__(self, cost: float) -> tuple[float, Array]:
        """A level of at least ``cost``, which has no offset and may be infinite, and its bounds."""
        level = cost if cost > 1e100 else _RATIO ** math.ceil(math.log(max(2 * cost, 0.1), _RATIO))
        if level not in self._known:
            core, (matrix, limits) = self._core, self._rows
            bounds = np.array([core.lower, core.upper])
            values = core.averages.columns
            bounds[0, values] = np.maximum(bounds[0, values], core.averages.floors())
            products = np.column_stack([core.program.pairs, core.envelopes.columns])
            # Taking the same from both parts harms nothing, unless a user's row needs them.
            parts = np.column_stack(core.compiled.split_columns)
            parts = core.position[parts[~core.compiled.edited[parts].any(axis=1)]]
            limits = np.append(limits, level)
            self._known[level] = implied_bounds(matrix, limits, bounds, products, parts)
        return level, self._known[level]

    @cached_property
    def _rows(self) -> tuple[sparse.csr_array, Array]:
        """Each side as a row ≤ its limit, and last the cost, without one."""
        core = self._core
        jensen = [block for block, _ in core.averages.first_cuts(core.averages.all)]
        blocks = [core.own_rows(), core.lazy_rows(), *jensen, *core.averages.spread_cuts()]
        if core.cones:
            pairs = np.array([(side, cone.axis) for cone in core.cones for side in cone.sides])
            stretch = np.concatenate([cone.stretch for cone in core.cones])
            for sign in (1, -1):
                values = np.column_stack([sign * stretch, -np.ones(len(pairs))])
                blocks.append(RowBlock.at_most(pairs, values, np.zeros(len(pairs))))
        rows = RowBlock.join(blocks)
        matrix, floored = rows.matrix(len(core.cost)), rows.lower > -np.inf
        sides = [matrix, -matrix[floored], sparse.csr_array(core.cost[None])]
        return sparse.vstack(sides, format="csr"), np.append(rows.upper, -rows.lower[floored])


def implied_bounds(
    matrix: sparse.csr_array, limits: Array, bounds: Array, products: Indices, parts: Indices
) -> Array:
    """Tighter ``bounds``, 2 × n, that hold wherever ``matrix @ x ≤ limits``.

    Each row (i, j, k) of ``products`` says that x[k] = x[i]·x[j]. Each row of ``parts`` is a
    positive and a negative part, of which one is zero.
    """
    entries = matrix.tocoo()
    kept = entries.data != 0
    rows, columns, values = entries.row[kept], entries.col[kept], entries.data[kept]
    count, width = matrix.shape
    # With x's lower bounds followed by those of −x, each entry is at its least at one of them.
    floors = np.concatenate([bounds[0], -bounds[1]])
    least_at, caps = columns + width * (values < 0), columns + width * (values > 0)
    rising, partners = _partners(rows, columns, values, parts, width)
    values = np.abs(values)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_PASSES):
            least = values * floors[least_at]
            is_open = np.isinf(least)
            least[is_open] = 0.0
            room = limits - sums_at(rows, least - _SAFETY * np.abs(least), count)
            n_open = np.bincount(rows[is_open], minlength=count)
            # Where a part is at its largest, its partner is zero.
            least[rising] += least[partners]
            is_open[rising] |= is_open[partners]
            alone = np.flatnonzero(n_open[rows] == is_open)
            new = floors.copy()
            np.maximum.at(new, caps[alone], -(room[rows[alone]] + least[alone]) / values[alone])
            _through_products(new[:width], new[width:], products)
            # Bounds that cross say that there is no such point. Any others are then as true.
            new = np.where(np.tile(new[:width] + new[width:] > 0, 2), floors, new)
            before, after = (-x[:width] - x[width:] for x in (floors, new))
            has_gained = (np.isinf(floors) & np.isfinite(new)).any()
            floors = new
            if not has_gained and not (after < _WORTH_A_PASS * before - 1).any():
                break
    return np.array([floors[:width], -floors[width:]])


def _partners(
    rows: Indices, columns: Indices, values: Array, parts: Indices, width: int
) -> tuple[Indices, Indices]:
    """The positive entries of a part whose partner has a negative one in the row, and those."""
    other = np.full(width, -1)
    other[parts] = parts[:, ::-1]
    rising, falling = (np.flatnonzero((other[columns] >= 0) & x) for x in (values > 0, values < 0))
    keys = rows * np.int64(width)
    sought, present = keys[rising] + other[columns[rising]], keys[falling] + columns[falling]
    _, left, right = np.intersect1d(sought, present, assume_unique=True, return_indices=True)
    return rising[left], falling[right]


def _through_products(lower: Array, negated_upper: Array, products: Indices) -> None:
    """Only products of factors that are not negative, as all of the model's own are."""
    first, second, product = products[(lower[products[:, :2]] >= 0).all(axis=1)].T
    np.maximum.at(lower, product, lower[first] * lower[second])
    np.fmax.at(negated_upper, product, -negated_upper[first] * negated_upper[second])
    for one, other in ((first, second), (second, first)):
        np.fmax.at(negated_upper, one, negated_upper[product] / lower[other])


class BoundTightening:
    """Its columns are the core's factors, then their products, and last the cost.

    It serves for cutoffs up to ``level``, which falls as proofs are added.
    """

    def __init__(self, core: Core, sublevel: SublevelBounds) -> None:
        self._core, self._sublevel = core, sublevel
        self.level = self._cutoff = np.inf
        self._factors = np.arange(len(core.factors))
        columns = self._columns = np.concatenate([core.factors, core.envelopes.columns])
        lower, upper = np.r_[core.lower[columns], -np.inf], np.r_[core.upper[columns], np.inf]
        self._lp = LinearProgram(np.zeros(len(lower)), lower, upper, self._below_cutoff)
        self._place = np.full(len(core.cost), -1)
        self._place[columns] = np.arange(len(columns))
        self._envelope_rows = self._lp.add_rows(self._here(core.envelopes.rows(core.root)))
        # Rows in these columns alone, such as Theorem 3's radius, hold here as they stand.
        self._rows = np.flatnonzero(abs(core.matrix) @ (self._place < 0) == 0)
        self._own = self._here(core.own_rows(self._rows))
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
        for _ in range(_MOST_LP_PASSES):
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
            if (box[1] - box[0] >= _WORTH_AN_LP_PASS * widths)[places].all():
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

    def _below_cutoff(self, _cost: float) -> tuple[float, Array]:
        bounds = self._sublevel(self._cutoff - self._core.program.offset)[1]
        return np.inf, np.hstack([bounds[:, self._columns], [[-np.inf], [self._cutoff]]])

    def _here(self, rows: RowBlock) -> RowBlock:
        return replace(rows, columns=self._place[rows.columns])
