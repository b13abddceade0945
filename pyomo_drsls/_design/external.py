"""Joint and fixed mode on a general solver, which gets the model with every sample written out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from .._errors import ModelError
from .._model.model import build_model
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .._solvers.core import complete_point
from .._solvers.external.process import Answer, solve_program
from .._solvers.program import Program
from .budget import Budget
from .conic import Model, load_model
from .grid import Grid, Settings, Values, grid_point
from .outcome import Solve, stop_message
from .own_search import OwnSearch
from .persistent_model import Checked, check_point
from .result import Result

if TYPE_CHECKING:
    from .solvers import Solver

_FIXED_GAP = 1e-5
# In the scaled program, general solvers meet rows to about the first and a bound to the second.
_ROW_TOLERANCE, _LEAST_GAP = 1e-6, 2e-7
_LOCAL_SLACK = _SLIGHT_SLOPE = 1e-5


class GeneralSolve(Solve):
    """``own`` is the same model in our own search, or None if only a general solver takes it.

    That search finds a start, repairs a point and checks a claim of infeasibility.
    """

    def __init__(self, solver: Solver, source: Any, bound: str, budget: Budget) -> None:
        self.solver = solver
        self.own: Model | None = None
        with PauseGC():
            model = build_model(source, bound=bound) if isinstance(source, Problem) else source
            super().__init__(Compiled(model), solver.name, budget)
            with suppress(ModelError):  # A user's row that our search cannot honour.
                self.own = load_model(self.compiled)

    def tune(self, gap: float) -> Result:
        self._gap, run = gap, GeneralRun(self, {}, gap)
        engines = tuple(dict.fromkeys(run.engines))
        return self._result(run.status, run.best, run.lower, run.notes, engines=engines)

    def solve_grid(self, given: Values) -> Result:
        budget, grid = self.budget, Grid(self.compiled, given)
        runs: dict[tuple[tuple[str, float], ...], GeneralRun] = {}

        def cost(settings: Settings) -> float:
            key = tuple(sorted(settings.items()))
            if key not in runs and not budget.stop:
                runs[key] = GeneralRun(self, settings, _FIXED_GAP)
                budget.say(f"grid point {len(runs)}: {runs[key].status}")
            return runs[key].cost if key in runs else math.inf

        for settings in grid.coarse():
            cost(settings)
        grid.refine(cost)

        self._held, leader = grid.common, min(runs.values(), key=lambda run: run.cost)
        status = _grid_status({run.status for run in runs.values()}, leader, budget)
        lowers = [run.lower for run in runs.values() if run.status != "infeasible"]
        lower = min((-math.inf if x is None else x for x in lowers), default=None)
        notes = leader.notes if leader.best else [x for run in runs.values() for x in run.notes]
        if budget.stop:
            lower, notes = None, [x for x in notes if not x.startswith("stopped")]
            notes.append(stop_message(status, budget))
        engines = tuple(dict.fromkeys(x for run in runs.values() for x in run.engines))
        points = tuple(grid_point(dict(key), run.status, run.best) for key, run in runs.items())
        notes = list(dict.fromkeys(notes))
        return self._result(status, leader.best, lower, notes, engines=engines, grid=points)


def _grid_status(statuses: set[str], leader: GeneralRun, budget: Budget) -> str:
    """The weakest claim of any point, since the result speaks of them all."""
    is_open = bool(budget.stop or statuses & {"feasible", "unknown"})
    if leader.best is None:
        return "unknown" if is_open else "infeasible"
    if is_open:
        return "feasible"
    return "locally_optimal" if "locally_optimal" in statuses else "optimal"


class GeneralRun:
    """One solve, with the tunables in ``fixed`` held. ``best`` has always passed the check."""

    def __init__(self, solve: GeneralSolve, fixed: Mapping[str, float], gap: float) -> None:
        self.compiled, self._own, self._fixed, self._gap = solve.compiled, solve.own, fixed, gap
        self._solver, self._name, self._budget = solve.solver, solve.name, solve.budget
        self.best: Checked | None = None
        self.lower: float | None = None
        self.notes: list[str] = []
        self.engines: list[str] = []
        # The time taken to write the model out is a measure of its size, and of this machine.
        self._short_seconds = 2 + 3 * self._budget.seconds
        try:
            self.status = self._solve()
        except KeyboardInterrupt:
            self._budget.note("Ctrl-C")
            self.notes.append("stopped by Ctrl-C")
            self.status = self._unproved

    @property
    def cost(self) -> float:
        return math.inf if self.best is None else self.best.guarantee.cost

    @property
    def _unproved(self) -> str:
        return "unknown" if self.best is None else "feasible"

    def _solve(self) -> str:
        """Find a start, call the solver, and return the status that its answer earns."""
        budget, program = self._budget, self._program()
        if np.any(program.lower > program.upper):
            self.notes.append("a fixed value is outside the range that the problem allows")
            return "infeasible"
        # A point of a grid is convex, so it needs no start.
        if not self._fixed:
            with self._short_budget() as short:
                self._start_from_grid(short)
                # A global solver finds its own first point, or its own proof that there is none.
                if not self._solver.is_global and self._proves_infeasible(short):
                    return "infeasible"
        if budget.is_spent():
            self.notes.append(f"stopped by {budget.stop} before {self._name} began")
            return self._unproved

        self.engines.insert(0, self._name)
        answer = solve_program(
            self._solver.present_routes(),
            program,
            start=None if self.best is None else complete_point(self.compiled, self.best.x),
            # Half of the gap is left for the difference that the check makes.
            gap=self._gap / 2,
            time_limit=budget.seconds_left,
            progress=self._report if budget.progress else None,
        )
        if answer.interrupted or answer.status == "stopped":
            budget.note("Ctrl-C" if answer.interrupted else "the time limit")
        if len(self._solver.routes) > 1:
            self.notes.append(f"{self._name.title()} route: {answer.route}")
        if answer.status == "infeasible":
            return self._check_infeasible()
        status = self._status_of(answer)
        if not self._solver.is_global and status == "unknown" and answer.status == "failed":
            if self._proves_infeasible(budget):
                return "infeasible"
            if self.best is not None:
                self.notes.append("the policy is one that our search found")
            return self._unproved
        return status

    def _program(self) -> Program:
        program = self.compiled.program
        lower, upper = self.compiled.bounds_at(self._fixed)
        cost = program.cost.copy()
        if not self._solver.is_global:
            # With no feedback, a tunable that is only a factor costs nothing however large, and
            # then no feedback pays. A slight slope keeps a local solver off that plateau.
            tunables = np.concatenate(list(self.compiled.tunable_columns.values()))
            factors = np.intersect1d(tunables, program.pairs).astype(np.intp)
            cost[factors] += _SLIGHT_SLOPE * (lower < upper)[factors]
        return replace(program, cost=cost, lower=lower, upper=upper)

    @contextmanager
    def _short_budget(self) -> Iterator[Budget]:
        """A short budget for our own search, so that it does not delay the chosen solver."""
        budget = self._budget
        short = Budget(min(self._short_seconds, budget.seconds_left / 2), budget.progress)
        yield short
        if short.interrupted or not budget.seconds_left:
            budget.note("Ctrl-C" if short.interrupted else "the time limit")

    def _start_from_grid(self, budget: Budget) -> None:
        if self._own is not None:
            self.best = OwnSearch(self._own, budget).search_grid({}, refine=False)
            self.engines += self._own.engines
        if self.best is not None:
            # A grid point's ρ and σ, or δ, are seldom the least that its policy allows.
            tight = check_point(self.compiled, self.best.x, {})
            if tight is not None and tight.guarantee.holds:
                self.best = tight

    def _proves_infeasible(self, budget: Budget) -> bool:
        """Search for a first policy if there is none yet; True if infeasibility is proved."""
        if self.best is not None or self._own is None or budget.stop:
            return False
        search = self._own.search(self._fixed, math.inf, budget)
        self.best = search.best
        self.engines += self._own.engines
        if is_proved := search.best is None and search.is_closed:
            self.notes.append("our search proved that there is no feasible point")
        return is_proved

    def _report(self, so_far: Answer) -> None:
        program, size = self.compiled.program, self.compiled.objective_scale
        parts = [f"{self._name}, {self._budget.seconds:.0f} s"]
        costs = [] if self.best is None else [self.best.guarantee.cost]
        if so_far.x is not None:
            costs.append(float(program.cost @ so_far.x + program.offset) * size)
        if costs:
            parts.append(f"best {min(costs):.6g}")
        if so_far.lower_bound is not None:
            parts.append(f"lower bound {so_far.lower_bound * size:.6g}")
        self._budget.say(", ".join(parts))

    def _check_infeasible(self) -> str:
        with self._short_budget() as short:
            if self._proves_infeasible(short):
                return "infeasible"
        if self.best is not None:
            self.notes.append(f"{self._name} said infeasible, but our search found a policy")
            return "feasible"
        why = "cannot take this model" if self._own is None else "did not confirm it in time"
        self.notes.append(f"infeasible on {self._name}'s word alone, since our search {why}")
        return "infeasible"

    def _status_of(self, answer: Answer) -> str:
        if answer.status in ("stopped", "failed"):
            self.notes.append(answer.message)
        found, start = self._checked(answer), self.best
        excess = math.inf if found is None else self._excess(found, start)
        # Ipopt stays inside the bounds, so it ends a hair above a start that is already optimal.
        is_local = answer.status == "locally_optimal" and excess <= _LOCAL_SLACK
        if excess < 0:
            self.best = found
        lower = answer.lower_bound
        if answer.status == "optimal" and lower is None and self._own is not None:
            lower = self._own.search(self._fixed, self._gap / 2, self._budget).lower_bound
            self.notes.append("the lower bound is from our search")
        if self._take_bound(lower):
            return "optimal"
        if is_local:
            return "locally_optimal"
        if start is not None and excess > -_ROW_TOLERANCE:
            self.notes.append(f"{self._name} did not improve on the start that our search found")
        if answer.status == "optimal" and self.best is not None:
            self.notes.append(f"{self._name} closed the gap only within its own tolerances")
        return self._unproved

    def _take_bound(self, lower: float | None) -> bool:
        """Keep a lower bound unless a checked policy refutes it. Say whether it closes the gap."""
        self.lower = lower
        if lower is None or self.best is None:
            return False
        value = self.best.guarantee.cost / self.compiled.objective_scale
        # A user's rows can hold the model's objective above what its policy needs.
        if lower > value + 1e-5 * max(abs(value), 1.0) and not self.compiled.edited.any():
            self.lower = None
            self.notes.append(f"a checked policy beats {self._name}'s lower bound")
            return False
        return value - lower <= max(self._gap * abs(value), _LEAST_GAP)

    def _checked(self, answer: Answer) -> Checked | None:
        """The solver's policy if it passes, or else the best at nearly the same tunables."""
        if answer.x is None or not np.isfinite(answer.x).all():
            return None
        compiled = self.compiled
        checked = check_point(compiled, answer.x, self._fixed)
        broken = self._program().violation(answer.x).max() if compiled.edited.any() else 0.0
        if checked is not None and checked.guarantee.holds and broken <= _ROW_TOLERANCE:
            return checked
        if self._own is not None and answer.status in ("optimal", "locally_optimal"):
            values = answer.x * compiled.scales
            near = {
                name: (values[column] * (1 - 1e-3), values[column] * (1 + 1e-3) + 1e-12)
                for name, column in compiled.tunables.items()
                if name not in compiled.fixed_tunables and name not in self._fixed
            }
            gap, budget = self._gap / 4, self._budget
            search = self._own.search(self._fixed, gap, budget, within=near, most_nodes=100)
            self.engines += self._own.engines
            if search.best is not None:
                self.notes.append(f"{self._name}'s point missed a limit, which our search repaired")
                return search.best
        self.notes.append(f"{self._name}'s point fails the check in NumPy")
        return None

    def _excess(self, one: Checked, other: Checked | None) -> float:
        """How much more ``one`` costs, relative to the larger of the cost and its typical size."""
        if other is None:
            return -math.inf
        size = max(abs(other.guarantee.cost), self.compiled.objective_scale)
        return (one.guarantee.cost - other.guarantee.cost) / size
