"""Kelley's cutting-plane method on a box's relaxation, in HiGHS. All boxes share the cuts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._problem.arrays import Array, Indices
from ..core import Core, Region
from ..cuts import ConeCuts, CutPool
from ..linear import LinearProgram, RowBlock, Solution
from .inspection import Inspector, Point, Proof, Separation
from .multicut import SampleEpigraphs

# The artificial bound: signals this many times their typical size mean a cost with no minimum.
_BIG_M = 1e6
# The stabilisation step: the share of the way that the stability centre moves to each LP point.
# After so many rounds on one box, a line search picks the step (Franc and Sonnenburg, 2009).
_STEP, _SLOW_ROUNDS, _TRIAL_STEPS = 0.45, 15, (0.04, 0.1, 0.25, 0.55)
# After a restart, the same steps would lead to the same cuts.
_RESTART_STEP = 0.3
# Its rounds take thousands of pivots, so steepest edge pays. A single sample's share of the cost is
# so small that undoing HiGHS's usual perturbation can take ten times the pivots of the solve.
_MULTICUT_OPTIONS = {
    "simplex_scale_strategy": 2,
    "simplex_dual_edge_weight_strategy": 2,
    "dual_simplex_cost_perturbation_multiplier": 0.01,
}


class CuttingPlanes:
    """Cuts stand for the averages and the cones, and envelopes for the products.

    With ``multicut``, each sample of an average has its own variable and cuts.
    """

    def __init__(
        self, core: Core, inspector: Inspector, *, is_restart: bool = False, multicut: bool = False
    ) -> None:
        self._core, self._inspector, self._is_restart = core, inspector, is_restart
        self.multicut = multicut
        self._samples: list[SampleEpigraphs] = []
        self._is_aggregated = np.ones(len(core.averages.columns), dtype=bool)
        lower, cones = core.lower, core.cones
        for batch in core.averages.batches:
            if multicut and len(batch.spans) == 1:
                self._samples.append(own := SampleEpigraphs(core, batch, len(lower)))
                self._is_aggregated[batch.members] = False
                lower, cones = np.append(lower, own.lower), cones + own.cones
        self._cones = ConeCuts(cones, len(lower))
        # For each cone, the core's column that it bounds.
        self._cone_values = np.concatenate(
            [inspector.cones.axes, *(x.values for x in self._samples if x.cones)]
        )
        lower = np.append(lower, np.zeros(len(self._cones.shares)))
        added = np.zeros(len(lower) - len(core.cost))
        cost, upper = np.append(core.cost, added), np.append(core.upper, added + np.inf)
        options = _MULTICUT_OPTIONS if multicut else None
        self.lp = LinearProgram(cost, lower, upper, self._sublevel, options)
        program = core.program
        self._envelope_rows = self.lp.add_rows(core.envelopes.rows(core.root))
        self._rows = self.lp.add_rows(
            RowBlock.of(core.matrix, program.row_lower, program.row_upper)
        )
        on_samples = [block for own in self._samples for block in own.rows]
        self.lp.add_rows(RowBlock.join([self._cones.budgets(), *on_samples]))
        self._pool = CutPool(self.lp, patience=3 if multicut else 15)
        everything = np.ones(len(core.averages.columns), dtype=bool)
        self._pool.add(core.averages.first_cuts(everything), permanent=True)
        self._region = Region(core.root, core.root)
        self._centre: Array | None = None
        self._rounds = 0
        self._boxed = np.zeros(0, dtype=np.intp)
        self._pending: list[tuple[RowBlock, Indices]] = []

    def update(self, inspector: Inspector, rows: Indices, averages: list[int]) -> None:
        """Reload the core's ``rows``, and drop the cuts of the averages that changed."""
        core, program = self._core, self._core.program
        block = RowBlock.of(core.matrix[rows], program.row_lower[rows], program.row_upper[rows])
        self.lp.replace_rows(self._rows[rows], block)
        self._inspector, self._pending, self._centre = inspector, [], None
        if averages:
            self._pool.drop(averages)
            moved = np.isin(np.arange(len(core.averages.columns)), averages)
            self._pool.add(core.averages.first_cuts(moved), permanent=True)

    def restrict(self, region: Region) -> None:
        self._region, self._rounds = region, 0
        self._core.envelopes.impose(self.lp, self._core.factors, self._envelope_rows, region)

    def set_centre(self, x: Array) -> None:
        """Make ``x`` the stability centre, and cut there."""
        averages = self._core.averages
        everything = np.ones(len(averages.columns), dtype=bool)
        self._centre = np.concatenate([x, np.zeros(len(self.lp.cost) - len(x))])
        self._pending += averages.cuts(averages.evaluate(x, everything), everything)

    def solve(self, cutoff: float, deadline: float, tolerance: float) -> Point:
        """One round: add the last point's cuts, and solve."""
        self._pool.add(self._pending)
        self._pending, self._rounds = [], self._rounds + 1
        offset, is_boxed = self._core.program.offset, len(self._boxed) > 0
        solution = self.lp.solve(cutoff - offset, deadline)
        if solution.status == "unbounded" and not is_boxed:
            self._add_artificial_bounds()
            return self.solve(cutoff, deadline, tolerance)
        proof = self._proof(solution) if len(solution.reduced) else None
        lower_bound, claim = solution.lower_bound + offset, solution.claim + offset
        if solution.status != "solved":
            return Point(solution.status, lower_bound, proof=proof, claim=claim)
        x, duals = solution.x, solution.duals[self._rows[self._inspector.rows]]
        self._pool.drop_idle(solution)
        is_unbounded = bool((np.abs(x[self._boxed]) > 0.999 * _BIG_M).any())
        point, separation = self._inspector.inspect(x, duals, tolerance)
        point = replace(point, lower_bound=lower_bound, claim=-np.inf if is_unbounded else claim)
        self._prepare_cuts(x, separation)
        can_improve = any(len(owners) for _, owners in self._pending)
        return replace(point, can_improve=can_improve, is_unbounded=is_unbounded, proof=proof)

    def _proof(self, solution: Solution) -> Proof:
        core, duals = self._core, solution.duals
        multipliers = solution.reduced[core.factors], duals[self._envelope_rows], duals[self._rows]
        offset = core.program.offset
        return Proof(
            solution.lower_bound + offset, solution.level + offset, self._region, *multipliers
        )

    def _sublevel(self, cost: float) -> tuple[float, Array]:
        level, bounds = self._inspector.sublevel(cost)
        bounds = np.hstack([bounds, *(x.bounds(bounds) for x in self._samples)])
        return level, self._cones.with_shares(bounds)

    def _prepare_cuts(self, x: Array, separation: Separation) -> None:
        lazy, averages, cones = self._core.lazy, self._core.averages, self._cones
        blocks = [own.cuts(x, separation.columns) for own in self._samples if not own.cones]
        if (rows := separation.lazy_rows).any():
            blocks.append(
                RowBlock.of(lazy.linear[rows], lazy.row_lower[rows], lazy.row_upper[rows])
            )
        if (wanted := separation.columns[self._cone_values]).any():
            blocks.append(cones.cuts(x, wanted))
        self._pending += [(block, np.full(len(block.upper), -1)) for block in blocks]
        if (wanted := separation.columns[averages.columns] & self._is_aggregated).any():
            self._pending += averages.cuts(separation.evaluation, wanted)
            if self._centre is None:
                self._centre = x
                return
            # LP points jump about the optimum, so cuts at a stability centre are more useful.
            steps = _TRIAL_STEPS if self._rounds > _SLOW_ROUNDS else (_STEP,)
            steps = (_RESTART_STEP,) if self._is_restart else steps
            centres = [self._centre + step * (x - self._centre) for step in steps]
            self._centre = min(centres, key=self._true_cost) if len(steps) > 1 else centres[0]
            self._pending += averages.cuts(averages.evaluate(self._centre, wanted), wanted)

    def _true_cost(self, x: Array) -> float:
        averages, cost = self._core.averages, self._core.cost
        prices = cost[averages.columns]
        rise = averages.evaluate(x, prices > 0).values - x[averages.columns]
        return float(cost @ x[: len(cost)] + prices @ rise)

    def _add_artificial_bounds(self) -> None:
        """Bound the policy far away, so that an LP with too few cuts still gives a point to cut."""
        compiled = self._core.compiled
        policy = np.concatenate([*compiled.phi_columns, compiled.bias_columns])
        self._boxed = self._core.position[policy]
        self.lp.confine(self._boxed, _BIG_M)
