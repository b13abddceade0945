"""Kelley's cutting-plane method on a box's relaxation, in HiGHS. All boxes share the cuts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._problem.arrays import Array, Indices
from ..._problem.functions import ATOMS
from ..averages import Batch
from ..core import Core, Proof, Region
from ..cuts import ConeCuts, CutPool
from ..linear import LinearProgram, RowBlock, Solution
from ..program import Cone
from .inspection import Inspector, Point, Separation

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
# The most numbers in the samples' pieces, written out.
_MOST_ENTRIES = 2e7


class CuttingPlanes:
    """Cuts stand for the averages and the cones, and envelopes for the products.

    With ``multicut``, each sample of an average has its own variable and cuts, as in the multicut
    L-shaped method. With few samples an average is far from smooth, and its cuts take hundreds of
    rounds. Those of single samples take about twenty, on a larger LP.
    """

    def __init__(
        self, core: Core, inspector: Inspector, *, is_restart: bool = False, multicut: bool = False
    ) -> None:
        self._core, self._inspector, self._is_restart = core, inspector, is_restart
        self.multicut = multicut
        self._samples: list[SampleEpigraphs] = []
        self._is_aggregated = core.averages.all.copy()
        lower, cones = core.lower, core.cones
        for batch in core.averages.batches:
            if multicut and len(batch.spans) == 1:
                self._samples.append(own := SampleEpigraphs(core, batch, len(lower)))
                self._is_aggregated[batch.members] = False
                lower, cones = np.append(lower, own.lower), cones + own.cones
        self._cones = ConeCuts(cones, len(lower))
        # For each cone, the core's column that it bounds.
        of_samples = [own.values for own in self._samples if own.cones]
        self._cone_values = np.concatenate([inspector.cones.axes, *of_samples])
        lower = np.append(lower, np.zeros(len(self._cones.shares)))
        added = np.zeros(len(lower) - len(core.cost))
        cost, upper = np.append(core.cost, added), np.append(core.upper, added + np.inf)
        options = _MULTICUT_OPTIONS if multicut else None
        self.lp = LinearProgram(cost, lower, upper, self._sublevel, options)
        self._envelope_rows = self.lp.add_rows(core.envelopes.rows(core.root))
        self._rows = self.lp.add_rows(core.own_rows())
        on_samples = [block for own in self._samples for block in own.rows]
        self.lp.add_rows(RowBlock.join([self._cones.budgets(), *on_samples]))
        self._pool = CutPool(self.lp, patience=3 if multicut else 15)
        self._pool.add(core.averages.first_cuts(core.averages.all), permanent=True)
        self._region = Region(core.root, core.root)
        self._centre: Array | None = None
        self._rounds = 0
        self._boxed = np.zeros(0, dtype=np.intp)
        self._pending: list[tuple[RowBlock, Indices]] = []

    def update(self, inspector: Inspector, rows: Indices, averages: list[int]) -> None:
        """Reload the core's ``rows``, and drop the cuts of the averages that changed."""
        core = self._core
        self.lp.replace_rows(self._rows[rows], core.own_rows(rows))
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
        self._centre = np.concatenate([x, np.zeros(len(self.lp.cost) - len(x))])
        self._pending += averages.cuts(averages.evaluate(x, averages.all), averages.all)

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
        bound, level = (x + core.program.offset for x in (solution.lower_bound, solution.level))
        return Proof(bound, level, self._region, *multipliers)

    def _sublevel(self, cost: float) -> tuple[float, Array]:
        level, bounds = self._inspector.sublevel(cost)
        bounds = np.hstack([bounds, *(x.bounds(bounds) for x in self._samples)])
        return level, self._cones.with_shares(bounds)

    def _prepare_cuts(self, x: Array, separation: Separation) -> None:
        averages, cones = self._core.averages, self._cones
        blocks = [own.cuts(x, separation.columns) for own in self._samples if not own.cones]
        if separation.lazy_rows.any():
            blocks.append(self._core.lazy_rows(separation.lazy_rows))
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


def multicut_size(core: Core) -> float:
    """About how many columns it adds; infinite if that is too many, or if no 2-norm needs it."""
    averages = core.averages
    norms = sum(x.offset.size for x in averages.batches if x.spans[0][0] == "norm2")
    entries = sum(x.matrix.size for x in averages.batches) * averages.spread.size
    size = (norms + len(averages.columns)) * averages.n_samples
    return size if norms and entries <= _MOST_ENTRIES else np.inf


class SampleEpigraphs:
    """tᵢ ≥ f(ηᵢ) for a batch of averages of one atom, in LP columns from ``first`` to ``end``.

    A 2-norm becomes ``cones``, and other atoms get ``cuts``. Under CVaR, tᵢ ≤ z + an excess.
    ``values`` has the column of the average that each tᵢ belongs to.
    """

    def __init__(self, core: Core, batch: Batch, first: int) -> None:
        (members, pieces), count = batch.offset.shape, core.averages.n_samples
        self._atom, self._count, self.end = ATOMS[batch.spans[0][0]], count, first
        values = core.averages.columns[batch.members]
        self.values = np.repeat(values, count)
        self._outcomes = t = self._columns(members, count)
        self.lower = np.full(t.size, 0.0 if self._atom.is_even else -np.inf)
        self._pieces, self._constant = core.averages.sample_pieces(batch, first)
        share, self.cones = np.full(count, 1 / (batch.tail * count)), []
        if batch.tail < 1:
            z, excess = self._columns(members, 1), self._columns(members, count)
            self.lower = np.r_[self.lower, np.full(members, -np.inf), np.zeros(t.size)]
            self.rows = [
                _at_most_zero(np.dstack([t, z + 0 * t, excess]), [1, -1, -1]),
                _at_most_zero(np.column_stack([excess, z, values]), [*share, 1, -1]),
            ]
        else:
            self.rows = [_at_most_zero(np.column_stack([t, values]), [*share, -1])]
        if self._atom.kind == "norm2":
            sides = self._columns(t.size, pieces)
            self.lower = np.append(self.lower, np.full(sides.size, -np.inf))
            self.cones = [Cone(int(t.flat[i]), x, np.ones(pieces)) for i, x in enumerate(sides)]
            matrix = self._less(self._pieces, sides.ravel())
            self.rows.append(RowBlock.of(matrix, -self._constant, -self._constant))
        elif not self._atom.is_even:
            # A free tᵢ without a cut would make up for all the others.
            self.rows.append(self.cuts(np.r_[np.zeros(first), self.lower], np.ones(first, bool)))

    def cuts(self, x: Array, wanted: np.ndarray) -> RowBlock:
        """Tangents at x, for the samples that exceed their tᵢ, of the ``wanted`` columns."""
        t = self._outcomes.ravel()
        pieces = (self._pieces @ x[: self._pieces.shape[1]] + self._constant).reshape(len(t), -1)
        broken = wanted[self.values] & (self._atom.value(pieces, 1) - x[t] > 2e-9)
        starts = pieces.shape[1] * np.arange(len(t) + 1)
        entries = self._atom.slope(pieces, 1).ravel(), np.arange(pieces.size), starts
        slopes = sparse.csr_array(entries)[np.flatnonzero(broken)]
        limits = -slopes @ self._constant
        return RowBlock.of(self._less(slopes @ self._pieces, t[broken]), limits - np.inf, limits)

    def bounds(self, of_core: Array) -> Array:
        """Bounds on this batch's columns at their least, from those on the core's columns."""
        if self._atom.is_even:
            most = self._count * of_core[1, self.values].max()
        else:
            sizes = np.abs(of_core).max(axis=0)
            on_core = abs(self._pieces[:, : len(sizes)])
            most = 2 * (on_core @ sizes + np.abs(self._constant)).max()
        return np.array([np.maximum(self.lower, -most), np.full(len(self.lower), most)])

    def _columns(self, rows: int, length: int) -> Indices:
        self.end += rows * length
        return np.arange(self.end - rows * length, self.end).reshape(rows, length)

    def _less(self, matrix: sparse.csr_array, columns: Indices) -> sparse.csr_array:
        """Each row of ``matrix``, less one of ``columns``."""
        own = sparse.eye_array(self.end, format="csr")
        return matrix @ own[: matrix.shape[1]] - own[columns]


def _at_most_zero(columns: Indices, weights: list[float]) -> RowBlock:
    columns = columns.reshape(-1, len(weights))
    return RowBlock.at_most(columns, weights + 0.0 * columns, np.zeros(len(columns)))
