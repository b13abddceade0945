"""Joint mode under the calibrated bound, where the whole model is too slow or gives no policy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..._problem.problem import Problem
from ..budget import Budget
from ..outcome import COST_ROUNDING, checked_result
from ..persistent_model import one_blas_thread
from ..result import Result
from .lqg_family import best_of_family, family, is_quick_to_optimise

_AS_GOOD = 1e-4
_CLOSED_FORM = "the feedback is the best of a few LQG laws, and only the plan was optimised"
_LONG = (
    "since optimising all of it would take minutes; to do so, give the problem a short "
    'feedback memory or use solver="clarabel" (--solver clarabel)'
)


def solve_or_shorten(source: Any, budget: Budget, solve: Callable[[], Result]) -> Result:
    """``solve()``, unless the problem is large and a closed-form feedback meets its limits."""
    if not isinstance(source, Problem):
        return solve()
    scaled = source._calibrated
    # It comes first, so that a time limit or Ctrl-C leaves a policy.
    with one_blas_thread():
        quick = best_of_family(scaled, budget, family(scaled))
    if quick is None:
        return solve()
    if is_quick_to_optimise(scaled):
        result = solve()
        cost = quick.guarantee.cost + _AS_GOOD * abs(quick.guarantee.cost)
        claimed = result.lower_bound if result.status == "optimal" else result.objective
        if claimed is not None and claimed <= cost + COST_ROUNDING:
            return result
        reason = result.message if budget.stop else f"the whole model ended {result.status}"
        message = f"{_CLOSED_FORM}; {reason}"
    else:
        message = f"{_CLOSED_FORM}, {_LONG}"
        result = Result(problem=source, status="", bound="calibrated", solver="auto", seconds=0.0)
    found: Any = {"policy": quick.policy, "guarantee": quick.guarantee, "engines": ("clarabel",)}
    result = replace(result, status="feasible", seconds=budget.seconds, message=message, **found)
    return checked_result(result)
