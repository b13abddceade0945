"""A box's relaxation as an LP in HiGHS, with cuts added round by round. Every box shares them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._problem.arrays import Array, Indices
from .core import Core
from .envelopes import Region
from .inspection import Inspector, Needs, Point, Proof
from .linear import LinearProgram, RowBlock, Solution
from .pool import CutPool

# Signals this many times their typical size mean that the cost has no minimum.
_FAR = 1e6
# How far the running mean of the LP's points moves towards each new one.
_PACE = 0.3


class CuttingPlanes:
    """Cuts stand for the averages and the cones, and envelopes for the products."""

    def __init__(self, core: Core, inspector: Inspector) -> None:
        self._core, self._inspector = core, inspector
        shares = np.zeros(len(inspector.cones.shares))
        self.lp = LinearProgram(
            np.concatenate([core.cost, shares]),
            np.concatenate([core.lower, shares]),
            np.concatenate([core.upper, shares + np.inf]),
        )
        program = core.program
        self._envelope_rows = self.lp.add_rows(core.envelopes.rows(core.root))
        self._rows = self.lp.add_rows(
            RowBlock.of(core.matrix, program.row_lower, program.row_upper)
        )
        self.lp.add_rows(inspector.cones.budgets())
        self._pool = CutPool(self.lp)
        everything = np.ones(len(core.averages.columns), dtype=bool)
        self._pool.add(core.averages.first_cuts(everything), for_good=True)
        self._region = Region(core.root, core.root)
        self._centre: Array | None = None
        self._fence = np.zeros(0, dtype=np.intp)
        self._pending: list[tuple[RowBlock, Indices]] = []

    def follow(self, inspector: Inspector, rows: Indices, averages: list[int]) -> None:
        """Take up the core's new ``rows``, and drop the cuts of the averages that changed."""
        core, program = self._core, self._core.program
        block = RowBlock.of(core.matrix[rows], program.row_lower[rows], program.row_upper[rows])
        self.lp.replace_rows(self._rows[rows], block)
        self._inspector, self._pending, self._centre = inspector, [], None
        if averages:
            self._pool.drop(averages)
            moved = np.isin(np.arange(len(core.averages.columns)), averages)
            self._pool.add(core.averages.first_cuts(moved), for_good=True)

    def restrict(self, region: Region) -> None:
        self._region = region
        self._core.envelopes.impose(self.lp, self._core.factors, self._envelope_rows, region)

    def aim_at(self, x: Array) -> None:
        """Cut at a good point from elsewhere, and keep later cuts near it."""
        averages = self._core.averages
        everything = np.ones(len(averages.columns), dtype=bool)
        self._centre = np.concatenate([x, np.zeros(len(self.lp.cost) - len(x))])
        self._pending += averages.cuts(averages.evaluate(x, everything), everything)

    def solve(self, cutoff: float, deadline: float, enough: float) -> Point:
        """One round: add the last point's cuts, and solve."""
        self._pool.add(self._pending)
        self._pending = []
        offset, is_fenced = self._core.program.offset, len(self._fence) > 0
        solution = self.lp.solve(np.inf if is_fenced else cutoff - offset, deadline)
        if solution.status == "unbounded" and not is_fenced:
            self._build_fence()
            return self.solve(cutoff, deadline, enough)
        proof = self._proof(solution) if np.isfinite(solution.bound) and not is_fenced else None
        if solution.status != "solved":
            return Point(solution.status, solution.bound + offset, proof=proof)
        x, duals = solution.x, solution.duals[self._rows[self._inspector.rows]]
        self._pool.observe(solution)
        runs_away = bool((np.abs(x[self._fence]) > 0.999 * _FAR).any())
        bound = -np.inf if runs_away else solution.bound + offset
        point, needs = self._inspector.inspect(x, duals, bound, enough)
        self._prepare_cuts(x, needs)
        can_improve = any(len(owners) for _, owners in self._pending)
        return replace(point, can_improve=can_improve, runs_away=runs_away, proof=proof)

    def _proof(self, solution: Solution) -> Proof:
        core, duals = self._core, solution.duals
        multipliers = solution.reduced[core.factors], duals[self._envelope_rows], duals[self._rows]
        return Proof(solution.bound + core.program.offset, self._region, *multipliers)

    def _prepare_cuts(self, x: Array, needs: Needs) -> None:
        lazy, averages, cones = self._core.lazy, self._core.averages, self._inspector.cones
        blocks = []
        if (rows := needs.lazy_rows).any():
            blocks.append(
                RowBlock.of(lazy.linear[rows], lazy.row_lower[rows], lazy.row_upper[rows])
            )
        if (wanted := needs.columns[cones.axes]).any():
            blocks.append(cones.cuts(x, wanted))
        self._pending += [(block, np.full(len(block.upper), -1)) for block in blocks]
        if (wanted := needs.columns[averages.columns]).any():
            self._pending += averages.cuts(needs.evaluation, wanted)
            if self._centre is None:
                self._centre = x
                return
            # LP points jump about the optimum, so cuts at their running mean are the more useful.
            self._centre = self._centre + _PACE * (x - self._centre)
            self._pending += averages.cuts(averages.evaluate(self._centre, wanted), wanted)

    def _build_fence(self) -> None:
        """Bound the policy far away, so that an LP with too few cuts still gives a point to cut."""
        compiled = self._core.compiled
        policy = np.concatenate([*compiled.phi_columns, compiled.bias_columns])
        self._fence = fence = self._core.position[policy]
        lower, upper = self.lp.lower[fence], self.lp.upper[fence]
        self.lp.set_bounds(fence, np.maximum(lower, -_FAR), np.minimum(upper, _FAR))
