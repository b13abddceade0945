"""A small LP in the factors alone, which settles most boxes without a look at the policy.

Only the envelopes and the factors' bounds differ between boxes. Without their multipliers, any
solve's dual is a plane below the cost over all boxes: a Benders cut.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .._problem.arrays import Array
from .core import Core
from .inspection import Plane, Point
from .linear import LinearProgram, RowBlock


class Screen:
    """Its columns are the core's ``coupled`` ones, and then the cost."""

    def __init__(self, core: Core) -> None:
        self._core = core
        coupled, program = core.coupled, core.program
        self._factors = np.arange(len(core.factors))
        self._lp = lp = LinearProgram(
            np.append(np.zeros(len(coupled)), 1.0),
            np.append(core.lower[coupled], -np.inf),
            np.append(core.upper[coupled], np.inf),
        )
        place = np.full(len(core.cost), -1)
        place[coupled] = np.arange(len(coupled))
        envelopes = core.envelopes.rows(core.root)
        self._envelope_rows = lp.add_rows(replace(envelopes, columns=place[envelopes.columns]))
        # Rows in these columns alone, such as Theorem 3's radius, hold here as they stand.
        rows = np.flatnonzero(abs(core.matrix) @ (place < 0) == 0)
        own = RowBlock.of(core.matrix[rows], program.row_lower[rows], program.row_upper[rows])
        lp.add_rows(replace(own, columns=place[own.columns]))
        # Rows in which only a cap's own limit is at stake give its product no price.
        self._priced = np.zeros(len(coupled) - len(core.factors), dtype=bool)
        self._priced[core.matrix[rows].indices[core.matrix[rows].indices >= len(core.columns)] - len(core.columns)] = True
        self._cost = np.array([len(coupled)])

    def learn(self, plane: Plane) -> None:
        values = np.append(plane.slopes, -1.0)[None]
        columns = np.arange(values.size)[None]
        self._lp.add_rows(RowBlock.at_most(columns, values, np.array([-plane.constant])))
        self._priced |= np.abs(plane.slopes[len(self._factors) :]) > 1e-4

    def narrow(self, box: Array, cutoff: float, deadline: float) -> Array | None:
        """A part of ``box`` outside which the cost is at least ``cutoff``; None if all of it is."""
        lp, box = self._lp, box.copy()
        lp.set_bounds(self._cost, -np.inf, cutoff)
        places = np.unique(self._core.envelopes.places[self._priced])
        for _ in range(P["passes"]):
            self._restrict(box)
            widths = box[1] - box[0]
            # An end that some solve has reached cannot move.
            open_ends = np.tile(widths > 0, (2, 1))
            for side, place in itertools.product((0, 1), places):
                if not open_ends[side, place]:
                    continue
                cost = np.zeros(len(lp.cost))
                cost[place] = sign = 1 - 2 * side
                lp.set_cost(cost)
                solution = lp.solve(np.inf, deadline)
                if solution.status == "infeasible":
                    return None
                if solution.status == "solved":
                    box[side, place] = np.clip(sign * (solution.bound - 1e-9), *box[:, place])
                    open_ends &= np.abs(solution.x[self._factors] - box) > 1e-9
            if (box[1] - box[0] >= P["enough"] * widths)[places].all():
                break
        return box

    def _restrict(self, box: Array) -> None:
        rows = self._core.envelopes.rows(box)
        self._lp.set_bounds(self._factors, *box)
        self._lp.set_first_entries(rows.values)
        self._lp.set_row_bounds(self._envelope_rows, rows.lower, rows.upper)


P = dict(passes=3, enough=0.8)
