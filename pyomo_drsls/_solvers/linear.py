"""One persistent LP in HiGHS. Its bounds and its claims of infeasibility are rechecked in NumPy."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._deadline import OutOfTimeError
from .._errors import InputError
from .._problem.arrays import Array, Indices, sums_at
from .duality import MOST_REPAIRS, beyond_rounding, charges, shrinking

_OPTIONS = {
    "output_flag": False,
    "solver": "choose",
    "simplex_strategy": 1,
    # The rows come scaled, and each solve starts from the last basis.
    "presolve": "off",
    "simplex_scale_strategy": 0,
    # Steepest-edge weights would be computed afresh after every change of the matrix.
    "simplex_dual_edge_weight_strategy": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "infinite_bound": np.inf,
}
# Tried in turn, each from no basis, when a solve ends with nothing that can be checked.
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_scale_strategy": 2, "presolve": "on"},
    {"simplex_scale_strategy": 2, "simplex_strategy": 4},
    {"solver": "ipm", "simplex_scale_strategy": 2},
)
# A slope within HiGHS's tolerance can spoil a proof, if its variable's range is huge. Multiplying
# the cost by these in turn tightens that tolerance.
_COST_SCALES = (2.0**10, 2.0**20)
# A vertex on a limit that was written for "none" has no correct digits left. So HiGHS does not see
# a row's bound beyond this, until the LP is unbounded without it or a row's value gets that far.
_FAR = 1e9
# What a proof may lose to the dual's residual, relative to the optimum.
_RESIDUAL_COST = 1e-9
# A ray that does not hold for all points is tried for those below this cost.
_HIGH_COST = 1e5
_Model = highspy.HighsModelStatus

Sublevel = Callable[[float], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Rows ``lower ≤ a @ x ≤ upper`` in compressed form; ``counts`` is the length of each."""

    counts: Indices
    columns: Indices
    values: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array, lower: Array, upper: Array) -> Self:
        return cls(np.diff(matrix.indptr), matrix.indices, matrix.data, lower, upper)

    @classmethod
    def at_most(cls, columns: Indices, values: Array, upper: Array) -> Self:
        """One row for each row of ``values``, without the entries that are only rounding."""
        kept = np.abs(values) > 1e-12
        return cls(kept.sum(1), columns[kept], values[kept], np.full(len(upper), -np.inf), upper)

    def matrix(self, width: int) -> sparse.csr_array:
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        return sparse.csr_array((self.values, self.columns, starts), (len(self.counts), width))

    @classmethod
    def join(cls, blocks: list[Self]) -> Self:
        names = cls.__dataclass_fields__
        return cls(*(np.concatenate([getattr(x, name) for x in blocks]) for name in names))


@dataclass(frozen=True, eq=False)
class Solution:
    """``lower_bound`` is proved from the duals: +∞ for an infeasible LP, −∞ if nothing is known.

    ``claim`` is HiGHS's unchecked value; where that is +∞, ``duals`` is its ray. The proof holds
    for the points that cost at most ``level``.
    """

    status: Literal["solved", "cut_off", "infeasible", "unbounded", "unknown"]
    lower_bound: float = -np.inf
    x: Array = field(default_factory=lambda: np.zeros(0))
    duals: Array = field(default_factory=lambda: np.zeros(0))
    reduced: Array = field(default_factory=lambda: np.zeros(0))
    level: float = np.inf
    claim: float = -np.inf


class LinearProgram:
    """Minimise ``cost @ x`` over rows that are added, changed and deleted between solves.

    ``sublevel`` takes a cost, and gives a level that is no lower, with bounds (2 × n) that every
    point of interest up to that level keeps. A dual's residual is charged over them.
    """

    def __init__(
        self,
        cost: Array,
        lower: Array,
        upper: Array,
        sublevel: Sublevel | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.cost, self.lower, self.upper = cost.copy(), lower.copy(), upper.copy()
        self._sublevel = sublevel or (lambda _: (np.inf, np.array([self.lower, self.upper])))
        self.row_lower, self.row_upper = np.zeros(0), np.zeros(0)
        self.pivots, self._hides_far_rows = 0, True
        self._rows = self._columns = np.zeros(0, dtype=np.intp)
        self._values = np.zeros(0)
        self._highs: Any = highspy.Highs()
        self._options = _OPTIONS | (options or {})
        self._set_options(self._options)
        _accepted(self._highs.addVars(len(cost), lower, upper))
        self.set_cost(cost)

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    @property
    def n_entries(self) -> int:
        return len(self._values)

    def set_cost(self, cost: Array) -> None:
        self.cost = cost.copy()
        self._scale_cost(1.0)

    def _scale_cost(self, scale: float) -> None:
        self._scale, count = scale, len(self.cost)
        self._highs.changeColsCost(count, np.arange(count, dtype=np.int32), scale * self.cost)

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        ends = self.lower[columns], self.upper[columns]
        _accepted(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *ends))

    def confine(self, columns: Indices, reach: float) -> None:
        """Keep HiGHS within ±``reach``. No proof rests on these bounds."""
        ends = np.clip([self.lower[columns], self.upper[columns]], -reach, reach)
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *ends)

    def set_row_bounds(self, rows: Indices, lower: Array, upper: Array) -> None:
        changed = (self.row_lower[rows] != lower) | (self.row_upper[rows] != upper)
        self.row_lower[rows], self.row_upper[rows] = lower, upper
        self._send_row_bounds(rows[changed])

    def set_first_entries(self, values: Array) -> None:
        """New values for the matrix entries that were added first."""
        for entry in np.flatnonzero(self._values[: len(values)] != values).tolist():
            row, column = self._rows[entry], self._columns[entry]
            _accepted(self._highs.changeCoeff(row, column, values[entry]))
        self._values[: len(values)] = values

    def add_rows(self, block: RowBlock) -> Indices:
        count = len(block.counts)
        rows = self.n_rows + np.arange(count)
        starts = (np.cumsum(block.counts) - block.counts).astype(np.int32)
        columns = block.columns.astype(np.int32)
        ends = self._for_highs(block.lower, block.upper)
        _accepted(self._highs.addRows(count, *ends, len(columns), starts, columns, block.values))
        self.row_lower = np.concatenate([self.row_lower, block.lower])
        self.row_upper = np.concatenate([self.row_upper, block.upper])
        self._append(rows, block)
        return rows

    def replace_rows(self, rows: Indices, block: RowBlock) -> None:
        """Give rows new entries and bounds in place, which keeps the basis."""
        old = np.isin(self._rows, rows)
        before = self._entries(old)
        self._keep(~old)
        self._append(rows, block)
        after = self._entries(slice(len(self._rows) - len(block.values), None))
        for key, value in (dict.fromkeys(before, 0.0) | after).items():
            if before.get(key) != value:
                _accepted(self._highs.changeCoeff(*key, value))
        self.set_row_bounds(rows, block.lower, block.upper)

    def delete_rows(self, rows: Indices) -> None:
        """Later rows move up."""
        self._highs.deleteRows(len(rows), rows.astype(np.int32))
        kept = np.ones(self.n_rows, dtype=bool)
        kept[rows] = False
        self._keep(kept[self._rows])
        self._rows = (np.cumsum(kept) - 1)[self._rows]
        self.row_lower, self.row_upper = self.row_lower[kept], self.row_upper[kept]

    def activity(self, x: Array) -> Array:
        return sums_at(self._rows, self._values * x[self._columns], self.n_rows)

    def probe(self, cost: Array, threshold: float, deadline: float) -> Solution:
        """Solve once with a new cost. An optimum below ``threshold`` comes without a proof."""
        self.set_cost(cost)
        return self._run(np.inf, deadline, threshold)

    def solve(self, cutoff: float, deadline: float, threshold: float = -np.inf) -> Solution:
        """Solve, with retries, or stop early once the optimum is proved to be above ``cutoff``."""
        if (self.lower > self.upper).any() or (self.row_lower > self.row_upper).any():
            return Solution("infeasible", np.inf)
        solution = self._run(cutoff, deadline, threshold, may_stop=True)
        if solution.status == "unknown" and solution.claim < np.inf and cutoff < np.inf:
            solution = self._run(cutoff, deadline, threshold)
        for options in _RETRIES:
            if solution.status != "unknown":
                break
            self._highs.clearSolver()
            self._set_options(options)
            try:
                again = self._run(cutoff, deadline, threshold)
            finally:
                self._set_options(self._options)
            if again.status != "unknown" or again.lower_bound > solution.lower_bound:
                solution = again
        for scale in _COST_SCALES:
            if solution.status != "solved" or solution.claim < cutoff:
                break
            self._scale_cost(scale)
            try:
                again = self._run(cutoff, deadline, threshold)
            finally:
                self._scale_cost(1.0)
            if again.status in ("solved", "cut_off"):
                solution = replace(again, lower_bound=max(again.lower_bound, solution.lower_bound))
        return solution

    def _run(
        self, cutoff: float, deadline: float, threshold: float, *, may_stop: bool = False
    ) -> Solution:
        highs, left = self._highs, deadline - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        # HiGHS counts its time limit over all runs.
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        highs.setOptionValue("objective_bound", cutoff if may_stop else np.inf)
        # HiGHS can stall for good on a badly conditioned LP, most of all with a scaled cost.
        most_pivots = (30 if self._scale == 1 else 1) * (self.n_rows + len(self.cost))
        highs.setOptionValue("simplex_iteration_limit", most_pivots)
        highs.run()
        validity, pivots = highs.getInfoValue("simplex_iteration_count")
        self.pivots += max(pivots, 0) if validity == highspy.HighsStatus.kOk else 0
        status = highs.getModelStatus()
        if status == _Model.kTimeLimit:
            raise OutOfTimeError
        is_unbounded = status in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible)
        far = self._far_rows() if self._hides_far_rows else np.arange(0)
        if len(far) and (is_unbounded or np.abs([0, *highs.getSolution().row_value]).max() > _FAR):
            self._hides_far_rows = False
            self._send_row_bounds(far)
            return self._run(cutoff, deadline, threshold, may_stop=may_stop)
        if is_unbounded:
            # HiGHS also says so of a cost that has a floor, where the optimum is far away.
            ends = np.where(self.cost > 0, *self._sublevel(0.0)[1])[self.cost != 0]
            return Solution("unknown" if np.isfinite(ends).all() else "unbounded")
        if status == _Model.kInfeasible:
            return self._check_ray(cutoff)
        if status not in (_Model.kOptimal, _Model.kObjectiveBound):
            return Solution("unknown")
        answer = highs.getSolution()
        x, duals = np.array(answer.col_value), np.array(answer.row_dual) / self._scale
        if (claim := float(self.cost @ x)) < threshold:
            return Solution("solved", x=x, duals=duals, claim=claim)
        wanted = claim if cutoff == np.inf else cutoff
        solution = self._prove(self.cost, duals, x, wanted, _RESIDUAL_COST * max(abs(claim), 1.0))
        if status == _Model.kOptimal and solution.lower_bound < cutoff <= claim:
            refined = self._prove(self.cost, self._refined(duals), x, cutoff, _RESIDUAL_COST)
            solution = max(solution, refined, key=lambda x: x.lower_bound)
        if solution.lower_bound >= cutoff:
            return replace(solution, status="cut_off")
        return replace(solution, claim=claim) if status == _Model.kOptimal else Solution("unknown")

    def _refined(self, duals: Array) -> Array:
        """One step of iterative refinement. Small duals carry the rounding of the large ones."""
        terms = self._values * duals[self._rows]
        reduced = self.cost - sums_at(self._columns, terms, len(self.cost))
        status, basic = self._highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            return duals
        # HiGHS takes tiny entries for zero, so the residual is magnified.
        residual = 2.0**50 * np.where(basic >= 0, reduced[np.maximum(basic, 0)], 0.0)
        return duals + self._highs.getBasisTransposeSolve(residual)[1] / 2.0**50 * (duals != 0)

    def _check_ray(self, cutoff: float) -> Solution:
        """What HiGHS's ray proves: that no x meets the rows, or at least that no cheap one does."""
        _, found, ray = self._highs.getDualRay()
        if not found or not np.any(ray):
            # HiGHS gives no ray for a row without entries.
            empty = np.bincount(self._rows, self._values != 0, self.n_rows) == 0
            is_broken = (empty & ((self.row_lower > 0) | (self.row_upper < 0))).any()
            return Solution("infeasible", np.inf) if is_broken else Solution("unknown")
        ray, nothing = np.array(ray) / np.abs(ray).max(), np.zeros(len(self.cost))
        claimed = Solution("unknown", duals=ray, claim=np.inf)
        for wanted in (np.inf, _HIGH_COST, cutoff)[: 2 + (cutoff < _HIGH_COST)]:
            proof = self._prove(nothing, ray, nothing, wanted, 1e-12)
            if proof.lower_bound > 0 and proof.level == np.inf:
                return replace(claimed, status="infeasible", lower_bound=np.inf)
            if proof.lower_bound > 0:
                claimed = replace(claimed, lower_bound=proof.level)
                return replace(claimed, status="cut_off") if proof.level >= cutoff else claimed
        return claimed

    def _prove(
        self, cost: Array, duals: Array, x: Array, wanted: float, tolerance: float
    ) -> Solution:
        """Weak duality, for the points that cost at most ``wanted``.

        The duals are repaired until their residual costs less than ``tolerance``.
        """
        sides = np.where(duals > 0, self.row_lower, self.row_upper)
        duals, sides = (np.where(np.isfinite(sides), each, 0.0) for each in (duals, sides))
        entries = np.flatnonzero((duals != 0)[self._rows])
        rows, columns, values = self._rows[entries], self._columns[entries], self._values[entries]
        best = Solution("solved", -np.inf, x, duals)
        for _ in range(MOST_REPAIRS):
            terms = -values * duals[rows]
            reduced = cost + sums_at(columns, terms, len(cost))
            ends = np.where(reduced > 0, self.lower, self.upper)
            finite = np.isfinite(ends)
            magnitudes = np.abs(cost) + sums_at(columns, np.abs(terms), len(cost))
            residual = beyond_rounding(reduced * ~finite, magnitudes)
            level, lost = np.inf, residual
            if residual.any():
                level, bounds = self._sublevel(wanted)
                lost = charges(residual, x, bounds)
            lagrangian = duals @ sides + reduced @ np.where(finite, ends, x)
            value = min(float(lagrangian - lost.sum()), level)
            if value > best.lower_bound:
                best = Solution("solved", value, x, duals, reduced * finite, level)
            if lost.sum() <= tolerance:
                break
            unwanted = residual * (lost > tolerance / len(lost))
            duals = duals * shrinking(rows, columns, terms, unwanted, len(duals))
        return best

    def _for_highs(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Rows' bounds as HiGHS gets them: far ones left out, or moved in by their rounding."""
        factor = np.where(lower == upper, 1.0, np.inf if self._hides_far_rows else 1 - 1e-12)
        ends = np.array([lower, upper])
        np.multiply(ends, factor, out=ends, where=[lower < -_FAR, upper > _FAR])
        return ends[0], ends[1]

    def _far_rows(self) -> Indices:
        sides = np.array([-self.row_lower, self.row_upper])
        return np.flatnonzero(((sides > _FAR) & (sides < np.inf)).any(axis=0))

    def _send_row_bounds(self, rows: Indices) -> None:
        ends = self._for_highs(self.row_lower[rows], self.row_upper[rows])
        for row, lower, upper in zip(rows.tolist(), *ends, strict=True):
            _accepted(self._highs.changeRowBounds(row, lower, upper))

    def _entries(self, which: Any) -> dict[tuple[int, int], float]:
        keys = zip(self._rows[which].tolist(), self._columns[which].tolist(), strict=True)
        return dict(zip(keys, self._values[which].tolist(), strict=True))

    def _append(self, rows: Indices, block: RowBlock) -> None:
        self._rows = np.concatenate([self._rows, np.repeat(rows, block.counts)])
        self._columns = np.concatenate([self._columns, block.columns])
        self._values = np.concatenate([self._values, block.values])

    def _keep(self, kept: np.ndarray) -> None:
        self._rows, self._columns = self._rows[kept], self._columns[kept]
        self._values = self._values[kept]

    def _set_options(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)


def _accepted(status: highspy.HighsStatus) -> None:
    """HiGHS refuses a change by its return value alone, and would go on to solve another LP."""
    if status == highspy.HighsStatus.kError:
        raise InputError(
            "the problem's numbers span more than double precision can hold; shorten the "
            "horizon, or scale the channels"
        )
