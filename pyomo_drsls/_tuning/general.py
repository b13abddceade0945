"""Joint mode on Gurobi, SCIP or Ipopt: the extensive model goes in, and the answer is checked."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.gc_manager import PauseGC

from .._errors import ModelError
from .._formulation.model import build_model
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .._solvers.completion import complete_point
from .._solvers.general import Answer, solve_program
from .._solvers.registry import require_solver
from .budget import Budget
from .fixed import GridRun
from .live import Checked, LiveModel, check_point
from .outcome import make_result
from .result import Result

# General solvers meet their rows to about this, in the scaled program.
_ROW_TOLERANCE = 1e-6


def solve_generally(source: Any, solver: str, bound: str, gap: float, budget: Budget) -> Result:
    require_solver(solver)
    budget.say(f"{solver}: writing out every sample")
    with PauseGC():
        model = build_model(source, bound=bound) if isinstance(source, Problem) else source
        compiled = Compiled(model)
    try:
        live = LiveModel(compiled)
    except ModelError:  # A user's row that only a general solver takes.
        live = None

    def finish(status: str, best: Checked | None, lower: float | None, message: str) -> Result:
        fixed = compiled.fixed_tunables
        return make_result(
            compiled, status, best, lower, budget, solver=solver, message=message, fixed=fixed
        )

    start = None
    if solver == "ipopt" and live is not None:
        start = GridRun(live, {}, budget, refine=False).best
        if start is None and not budget.stop:
            search = live.search({}, math.inf, budget)
            if search.best is None and search.is_closed:
                return finish("infeasible", None, None, "proved by highs, looking for a start")
            start = search.best
    if budget.stop:
        status = "unknown" if start is None else "feasible"
        return finish(status, start, None, f"stopped by {budget.stop} before {solver} began")

    budget.say(f"{solver}: solving")
    answer = solve_program(
        solver,
        compiled.program,
        start=None if start is None else complete_point(compiled, start.x),
        # Half of the gap is left for the difference that the check makes.
        gap=gap / 2,
        time_limit=budget.seconds_left,
    )
    if answer.interrupted:
        budget.note("Ctrl-C")
    if answer.status == "infeasible":
        found = None if live is None else live.search({}, math.inf, budget, most_nodes=400).best
        if found is None:
            return finish("infeasible", None, None, "")
        return finish(
            "feasible", found, None, f"{solver} said infeasible, but highs found a policy"
        )

    best, note = _checked(compiled, live, answer, gap)
    status = "feasible"
    if start is not None and (best is None or _is_worse(best, start, gap)):
        best, note = start, f"{solver} did not improve on its start, which is returned"
    elif best is None:
        status = "unknown"
    elif answer.status == "locally_optimal":
        status = "locally_optimal"
    lower = answer.lower_bound
    if best is not None and lower is not None:
        value = best.guarantee.cost / compiled.objective_size
        if lower > value + 1e-5 * max(abs(value), 1.0) and not compiled.edited.any():
            lower, note = (
                None,
                f"{solver}'s lower bound is above a checked policy, so it is dropped",
            )
        elif value - lower <= max(gap * abs(value), _ROW_TOLERANCE):
            status = "optimal"
    said = "" if status in ("optimal", "locally_optimal") else answer.message
    return finish(status, best, lower, "; ".join(filter(None, [said, note])))


def _checked(
    compiled: Compiled, live: LiveModel | None, answer: Answer, gap: float
) -> tuple[Checked | None, str]:
    """The solver's policy if it passes; else the best at nearly the same tunables, with a note."""
    if answer.x is None:
        return None, ""
    checked = check_point(compiled, answer.x, {})
    broken = compiled.program.violation(answer.x).max() if compiled.edited.any() else 0.0
    if checked is not None and checked.guarantee.holds and broken <= _ROW_TOLERANCE:
        return checked, ""
    if live is not None and answer.status in ("optimal", "locally_optimal"):
        values = answer.x * compiled.sizes
        near = {
            name: (values[column] * (1 - 1e-3), values[column] * (1 + 1e-3) + 1e-12)
            for name, column in compiled.tunables.items()
            if name not in compiled.fixed_tunables
        }
        repaired = live.search({}, gap / 4, Budget(), within=near, most_nodes=100).best
        if repaired is not None:
            return repaired, "its point missed a limit by its own tolerance; highs repaired it"
    return None, "its point fails the check in NumPy"


def _is_worse(one: Checked, other: Checked, gap: float) -> bool:
    return one.guarantee.cost > other.guarantee.cost + max(gap, 1e-6) * abs(other.guarantee.cost)
