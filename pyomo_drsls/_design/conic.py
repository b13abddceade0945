"""The calibrated bound's model, solved as a sequence of cone programs."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._bounds.guarantee import TOLERANCE, certify
from .._errors import InputError
from .._problem.arrays import Array, Indices
from .._solvers.compiler import Compiled
from .._solvers.conic.cone_program import ConeProgram, ConeSolution, solve_with_clarabel
from .._solvers.conic.highs_cuts import HighsCuts
from .._solvers.conic.proof import proved_bound
from .._solvers.conic.relaxation import ConicRelaxation
from .._solvers.search.tree import COST_ROUNDING, NO_MINIMUM, Search
from .budget import Budget
from .elastic import relax_limits, relaxations_at
from .persistent_model import Checked, PersistentModel, check_point, one_blas_thread, warn_of_growth

_MOST_ROUNDS = 60
_MOST_TANGENTS = 60
_ROUNDS_FOR_A_BOUND = 2
_FIRST_ACCURACY, _LAST_ACCURACY = 1e-4, 1e-8
# A limit that is missed by less than this, in the program's units, is missed by rounding.
_ROUNDING = 1e-4
_HUGE = 1e6
# The work of branching grows too fast below this gap.
_LEAST_TREE_GAP = 0.005
# Branching ends after so many cone programs, coefficients in all of them, or failed proofs.
_MOST_SOLVES, _MOST_COEFFICIENTS, _MOST_FAILURES = 1000, 1e7, 20
# A δ is tightened if its products' error is at least this share of the largest.
_WORTH_TIGHTENING = 0.1


class ConicModel:
    """Stands in for ``PersistentModel``. With δ free, it finds a local optimum, then branches."""

    fixed_gap = 1e-5
    has_faster_engine = True

    def __init__(self, compiled: Compiled, solver: str = "auto") -> None:
        self.compiled, self.solver = compiled, solver
        warn_of_growth(compiled.metadata.scaled)
        self.engines = ("highs",) if solver == "highs" else ("clarabel",)
        self.relaxation = ConicRelaxation(compiled)
        self.engine = HighsCuts() if solver == "highs" else _clarabel

    def search(
        self, fixed: Mapping[str, float], gap: float, budget: Budget, **options: Any
    ) -> ConicSearch:
        """As ``PersistentModel.search``, but any ``most_nodes`` means that it does not branch."""
        search = ConicSearch(self, fixed, gap, budget)
        search.report = options.get("report")
        try:
            with one_blas_thread():
                search.solve()
                if "most_nodes" not in options and not self.compiled.metadata.is_elastic:
                    search.branch()
        except KeyboardInterrupt:
            budget.note("Ctrl-C")
        return search


def _clarabel(program: ConeProgram, seconds: float, _accuracy: float) -> ConeSolution:
    """Always solve to full accuracy, which costs an interior-point method little."""
    return solve_with_clarabel(program, seconds, 1e-9)


def _corner(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds[0]), bounds[0], 0.0)


class ConicSearch:
    """One search, and afterwards its outcome in the program's objective, named as in ``Search``.

    Each round solves a cone program, splits cells, and checks the policy.
    """

    best: Checked | None = None
    value, lower_bound, nodes = math.inf, -math.inf, 0
    is_stationary = has_unproved_claim = False
    report: Callable[[ConicSearch], None] | None = None

    def __init__(
        self, model: ConicModel, fixed: Mapping[str, float], gap: float, budget: Budget
    ) -> None:
        self._engine, self.gap, self._budget = model.engine, gap, budget
        self._relaxation, compiled = model.relaxation, model.compiled
        self._compiled, self._deltas = compiled, compiled.tunable_columns["delta"]
        # Entries that a user fixed one by one keep their own values.
        self._fixed = {} if fixed == compiled.fixed_tunables else fixed
        self._root = compiled.bounds_at(self._fixed)
        values = compiled.model.constraints.value.values()
        self._limit_scales = compiled.scales[compiled.columns(values)]
        self._point: Array | None = None
        # The share of branching's allowance that is left. Nothing else has one.
        self._work_left = math.inf

    @property
    def cutoff(self) -> float:
        return math.inf if self.best is None else self.value - self.tolerance(self.value)

    @property
    def is_closed(self) -> bool:
        return self.is_closed_by(self.lower_bound)

    def is_closed_by(self, lower_bound: float) -> bool:
        """Whether ``best`` is optimal within the gap or, if there is none, nothing is feasible."""
        if self.best is None:
            return lower_bound == math.inf
        return self.gap == math.inf or abs(self.value - lower_bound) <= self.tolerance(self.value)

    def tolerance(self, value: float) -> float:
        rounding = COST_ROUNDING / max(self._compiled.objective_scale, 1.0)
        return max(self.gap * abs(value), rounding) if self.gap < math.inf else math.inf

    def solve(self) -> None:
        root, program = self._root, self._compiled.program
        priced = np.flatnonzero(program.cost)
        # No multipliers are needed to see that a sum of squares is not negative.
        ends = program.cost[priced] * root[:, priced]
        self.lower_bound = float(ends.min(axis=0).sum() + program.offset)
        if np.any(root[0] > root[1]):
            self.lower_bound = math.inf
        elif self._is_convex(root):
            self._converge(root, _MOST_ROUNDS)
        else:
            self._converge(root, 1, prove=False)
            if self._point is not None and not self.is_closed:
                self.is_stationary = self._converge(root, _MOST_TANGENTS, follow=True)
            if self._point is not None and self.best is None:
                # Held a little above the last δ, the model is convex and every answer is true.
                held, deltas = root.copy(), self._deltas
                held[:, deltas] = np.clip(1.02 * self._point[deltas], *root[:, deltas])
                self._converge(held, _MOST_ROUNDS)
            if not self.is_closed:
                self._converge(root, _MOST_ROUNDS if self.best is None else _ROUNDS_FOR_A_BOUND)

    def branch(self) -> None:
        """Best-first branch and bound on δ. A box's relaxation takes each δ at its lower end.

        A box is first shrunk to the δ that could beat the best policy (optimality-based bound
        tightening), and is split once that no longer pays. Every bound and every end is proved.
        """
        deltas = self._deltas
        if self.is_closed or self._point is None or self._is_convex(self._root):
            return
        boxes, given_up = [(self.lower_bound, 0, self._root.copy(), -math.inf)], math.inf
        self._work_left = 1.0
        while boxes and boxes[0][0] < min(self._target(), given_up) and self._can_go_on():
            bound, _, box, before = heapq.heappop(boxes)
            program, limit_rows = self._relaxation.cone_program(box, _corner(box))
            found = self._solve(program, limit_rows, 0.0, _FIRST_ACCURACY / 100)
            bound = max(bound, self._bound(program, limit_rows, found))
            errors, middles = self._inspect(found, box)
            if bound >= self._target() or not errors.max() > 0:
                given_up = min(given_up, bound)
            else:
                worst = int(errors.argmax())
                # Split once a round gains less than half of what is left, or 5% if that is less.
                if bound - before <= min(self._target() - bound, 0.1 * abs(bound)) / 2:
                    children = [box, box.copy()]
                    children[0][1, deltas[worst]] = children[1][0, deltas[worst]] = middles[worst]
                    before = -math.inf
                else:
                    columns = deltas[errors >= _WORTH_TIGHTENING * errors[worst]]
                    children, before = [box] * self._tighten(box, columns), bound
                for k, child in enumerate(children):
                    heapq.heappush(boxes, (bound, -2 * self.nodes - k, child, before))
            least = min(given_up, self._target(), boxes[0][0] if boxes else math.inf)
            self.lower_bound = max(self.lower_bound, least)

    def _target(self) -> float:
        """Branching's cutoff: a little inside its gap, so that rounding cannot open it again."""
        gap = 0.99 * min(max(self.gap, _LEAST_TREE_GAP), 1.0)
        return math.inf if self.best is None else self.value - gap * abs(self.value)

    def _can_go_on(self) -> bool:
        return self._work_left > 0 and not (self._budget.stop or self.is_closed)

    def _inspect(self, found: ConeSolution, box: Array) -> tuple[Array, Array]:
        """Try a box's solution as a policy. Return each δ's error, and where to split it."""
        if found.outcome != "solved":
            return np.zeros(1), np.zeros(1)
        x = np.clip(self._relaxation.in_model(found.x), *box)
        self._relaxation.refine(x, _FIRST_ACCURACY / 10)
        before = self._target()
        self._check(x)
        assert self._point is not None
        needed = np.clip(self._point, *box)
        if self.best is None or self.value < before:
            self.is_stationary = self._converge(self._root, _MOST_TANGENTS, follow=True)
        errors = self._relaxation.underestimates(x, needed, box)
        return errors, (box[0] + needed)[self._deltas] / 2

    def _tighten(self, box: Array, columns: Indices) -> bool:
        """Raise the lower ends of ``columns`` in place. False if nothing in ``box`` is left."""
        cutoff = self._target() - self._compiled.program.offset
        for column in columns:
            if self._can_go_on():
                program = self._relaxation.cone_program(box, _corner(box))[0]
                program = program.least_column(self._relaxation.position(column), cutoff)
                found = self._solve(program, columns[:0], 0.0, _FIRST_ACCURACY)
                box[0, column] = max(box[0, column], self._proved(program, found))
            if box[0, column] > box[1, column] or box[0, column] == math.inf:
                return False
        return True

    def _is_convex(self, bounds: Array) -> bool:
        return bool((bounds[0] == bounds[1])[self._relaxation.pairs].any(axis=1).all())

    def _converge(
        self, bounds: Array, rounds: int, *, follow: bool = False, prove: bool = True
    ) -> bool:
        """Solve and refine until a checked policy is within the gap of the program's value.

        Products are linearised at the last point if ``follow``, and else at their lower bounds.
        Returns whether that gap was reached.
        """
        corner = _corner(bounds)
        is_exact = follow or self._is_convex(bounds)
        is_relaxation = not follow and bounds is self._root
        back_offs, accuracy = np.zeros(len(self._limit_scales)), _FIRST_ACCURACY
        last, value, is_close = None, -math.inf, False
        for _ in range(rounds):
            point = self._point if follow and self._point is not None else corner
            program, limit_rows = self._relaxation.cone_program(bounds, point)
            if (found := self._solve(program, limit_rows, back_offs, accuracy)).outcome != "solved":
                if is_relaxation and self.best is None:
                    self._prove(program, limit_rows, found)
                break
            last, before = (program, limit_rows, found), value
            value = self._compiled.program.offset - float(program.constant @ found.duals)
            x = np.clip(self._relaxation.in_model(found.x), *bounds)
            has_split = self._relaxation.refine(x, accuracy)
            excess = self._check(x)
            error = max(abs(self.value - value), abs(value - before) if follow else 0.0)
            if is_close := self.best is not None and error <= self.tolerance(self.value) / 2:
                break
            if accuracy <= _LAST_ACCURACY and not has_split:
                is_rounding = is_exact and 0 < excess.max(initial=0.0) < _ROUNDING
                if not (follow or is_rounding):
                    break
                # While the tangents still move, the excess is their error, and shrinks by itself.
                is_settled = abs(value - before) <= max(self.tolerance(value) / 20, 1e-7)
                back_offs += 2 * excess * (is_rounding and (is_settled or not follow))
            accuracy = max(accuracy / (5 if has_split else 100), _LAST_ACCURACY)
        if last is not None and prove and is_relaxation and not self.is_closed:
            self._prove(*last)
        return is_close

    def _prove(self, program: ConeProgram, limit_rows: Indices, found: ConeSolution) -> None:
        proved = self._bound(program, limit_rows, found)
        self.lower_bound = max(self.lower_bound, proved)
        self.has_unproved_claim = proved == -math.inf and found.outcome != "failed"

    def _proved(self, program: ConeProgram, found: ConeSolution) -> float:
        proved = proved_bound(program, found)
        self._work_left -= (proved == -math.inf) / _MOST_FAILURES
        return proved

    def _bound(self, program: ConeProgram, limit_rows: Indices, found: ConeSolution) -> float:
        """What ``found`` proves. It is +∞ by a Farkas ray, or else by the phase-one program."""
        proved = self._proved(program, found) + self._compiled.program.offset
        # For limits just out of reach, a solver can return a huge point in place of a ray.
        is_doubtful = found.outcome != "solved" or np.abs(found.x).max() > _HUGE
        if proved < math.inf and is_doubtful and len(limit_rows) and not self._budget.stop:
            program = program.least_shortfall(limit_rows)
            found = self._engine(program, self._budget.seconds_left, _LAST_ACCURACY)
            if proved_bound(program, found) > TOLERANCE:
                return math.inf
        return proved

    def _solve(
        self, program: ConeProgram, limit_rows: Indices, back_offs: Array | float, accuracy: float
    ) -> ConeSolution:
        budget, constant = self._budget, program.constant.copy()
        constant[limit_rows] -= back_offs
        if budget.is_spent():
            return ConeSolution(budget.stop, np.zeros(0), np.zeros(0))
        if self.report is not None:
            self.report(self)
        found = self._engine(replace(program, constant=constant), budget.seconds_left, accuracy)
        self.nodes += 1
        self._work_left -= max(1 / _MOST_SOLVES, program.matrix.nnz / _MOST_COEFFICIENTS)
        budget.note(found.outcome)
        if found.outcome == "unbounded":
            raise InputError(NO_MINIMUM, "cost")
        return found

    def _check(self, x: Array) -> Array:
        """Keep the policy at ``x`` if it is the best so far. Say how far it breaks each limit."""
        compiled = self._compiled
        x = self._relaxation.least_factors(x)
        checked = check_point(compiled, x, self._fixed)
        if checked is None or checked.guarantee.model_errors is None:
            return np.zeros(len(self._limit_scales))
        guarantee, scaled, deltas = checked.guarantee, compiled.metadata.scaled, self._deltas
        needed = (checked.guarantee.model_errors / scaled.layout.channels.output_scale).ravel()
        self._point = x.copy()
        needed = needed[list(compiled.model.delta)] / compiled.scales[deltas]
        self._point[deltas] = np.clip(needed, *self._root[:, deltas])
        value = guarantee.cost / compiled.objective_scale
        own = float(compiled.program.cost @ x) + compiled.program.offset
        if compiled.metadata.is_elastic:
            # An interior point never quite reaches zero.
            columns = compiled.columns(compiled.model.constraints.relaxation.values())
            x[columns] *= (1 + _ROUNDING) * (x[columns] > 10 * TOLERANCE)
            relaxed = relax_limits(compiled.metadata.problem, relaxations_at(compiled, x))
            guarantee = certify(relaxed._calibrated, checked.policy, "calibrated", self._fixed)
            value = own
        holds = guarantee.holds
        if np.delete(compiled.edited, deltas).any():
            # The guarantee knows nothing of a user's rows, so the model's own point must meet them.
            holds &= compiled.user_violation(x) <= TOLERANCE
            value = max(value, own)
        if holds and value < self.value:
            self.best, self.value = checked, value
        excess = [0.0 if limit.met else limit.value for limit in guarantee.limits]
        return excess / self._limit_scales


Model = PersistentModel | ConicModel
Outcome = Search[Checked] | ConicSearch


def load_model(compiled: Compiled, solver: str = "auto") -> Model:
    """The model in whichever of our own two methods solves it."""
    kind = ConicModel if compiled.metadata.formulation.is_conic else PersistentModel
    return kind(compiled, solver)
