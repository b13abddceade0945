"""From a search, or another solver's checked answer, to a result."""

from __future__ import annotations

import math
from collections.abc import Mapping

from .._solvers.compiler import Compiled
from .budget import Budget
from .conic import ConicSearch
from .diagnosis import Circumstances, in_words, other_settings
from .models import Outcome
from .persistent_model import Checked
from .result import GridPoint, Result
from .result_checks import checked_result, recorded


def status_of(search: Outcome) -> str:
    if search.best is None:
        return "infeasible" if search.is_closed else "unknown"
    if search.is_closed:
        return "optimal"
    return (
        "locally_optimal"
        if isinstance(search, ConicSearch) and search.is_stationary
        else "feasible"
    )


def stop_message(status: str, budget: Budget) -> str:
    if status in ("optimal", "infeasible"):
        return ""
    if status == "locally_optimal":
        return "the lower bound understates the model error that feedback passes on"
    left = "before a policy was found" if status == "unknown" else "before the gap was closed"
    return f"stopped by {budget.stop or 'the limits of double precision'} {left}"


def make_result(
    compiled: Compiled,
    status: str,
    best: Checked | None,
    lower_bound: float | None,
    budget: Budget,
    *,
    solver: str,
    engines: tuple[str, ...] | None = None,
    message: str = "",
    grid: tuple[GridPoint, ...] = (),
    fixed: Mapping[str, float] | None = None,
    gap: float = math.inf,
) -> Result:
    """``lower_bound`` is in the program's objective. ``fixed`` is where a diagnosis should look."""
    lower = None
    # An infinite bound beside a policy is a contradiction, which must not be dropped in silence.
    if lower_bound is not None and -math.inf < lower_bound and (best or lower_bound < math.inf):
        lower = lower_bound * compiled.objective_scale
    policy = guarantee = None
    if best is not None:
        policy, guarantee = recorded(best.policy, best.guarantee), best.guarantee
    problem, bound = compiled.metadata.problem, compiled.metadata.bound
    if status == "infeasible" and (settings := other_settings(problem, bound)):
        message = "; ".join(filter(None, [message, f"try {in_words(settings, 'or')}"]))
    result = Result(
        problem=problem,
        status=status,
        bound=bound,
        solver=solver,
        engines=(solver,) if engines is None else engines,
        seconds=budget.seconds,
        policy=policy,
        guarantee=guarantee,
        lower_bound=lower,
        message=message,
        grid=grid,
        interrupted=budget.interrupted,
        _circumstances=Circumstances(
            dict(fixed or {}), bool(compiled.edited.any()), budget.time_limit
        ),
    )
    return checked_result(result, gap, compiled.objective_scale)
