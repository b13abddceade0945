"""From a search, or another solver's checked answer, to a result."""

from __future__ import annotations

import math
from collections.abc import Mapping

from .._bounds.guarantee import Guarantee
from .._policy.policy import Policy
from .._solvers.compiler import Compiled
from .budget import Budget
from .conic import ConicModel, ConicSearch
from .diagnosis import Circumstances
from .models import Model, Outcome
from .persistent_model import Checked
from .result import GridPoint, Result
from .result_checks import checked_result

# After this many seconds on HiGHS alone, it is worth knowing that there is another way.
_SLOW = 5.0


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
        return "the lower bound leaves out the model error that feedback passes on"
    left = "before a policy was found" if status == "unknown" else "before the gap was closed"
    return f"stopped by {budget.stop or 'the limits of double precision'} {left}"


def unproved_message(status: str, budget: Budget) -> str:
    """For a search that its solver ended without a proof that holds."""
    if status in ("optimal", "infeasible", "locally_optimal") or budget.stop:
        return stop_message(status, budget)
    return (
        f"the solver finds no {'policy' if status == 'unknown' else 'better policy'}, but its "
        "proof does not rule out one with huge inputs; limits or weights on the inputs would "
        "settle it"
    )


def slow_note(model: Model, budget: Budget) -> str:
    """What to say, during a solve and after it, where another engine looks faster."""
    is_slow = budget.seconds > _SLOW or budget.stop == "the time limit"
    if model.solver == "highs" and is_slow and model.has_faster_engine:
        return 'HiGHS alone is slow on this model: solver="auto" (--solver auto) may be faster'
    return ""


def search_result(
    model: Model,
    status: str,
    best: Checked | None,
    lower_bound: float,
    budget: Budget,
    *,
    message: str = "",
    grid: tuple[GridPoint, ...] = (),
    fixed: Mapping[str, float],
    gap: float = math.inf,
) -> Result:
    """The result of our own search. ``message`` replaces the one that the status would get."""
    if isinstance(model, ConicModel) and status == "unknown" and not (message or budget.stop):
        message = (
            "no policy was found, and none is ruled out; the limits may be just beyond what this "
            "bound can meet, so try relaxing them"
        )
    notes = [message or stop_message(status, budget), slow_note(model, budget)]
    return make_result(
        model.compiled,
        status,
        best,
        lower_bound,
        budget,
        solver=model.solver,
        engines=model.engines,
        message="; ".join(filter(None, notes)),
        grid=grid,
        fixed=fixed,
        gap=gap,
    )


def recorded(policy: Policy, guarantee: Guarantee) -> Policy:
    """``policy`` with a record of what it was promised."""
    record = guarantee.to_dict()
    return Policy(policy.K, policy.p, policy.horizon, channels=policy.channels, guarantee=record)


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
    result = Result(
        problem=compiled.metadata.problem,
        status=status,
        bound=compiled.metadata.bound,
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
