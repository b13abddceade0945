"""From a search, or another solver's checked answer, to a result that its numbers support."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._bounds.guarantee import Guarantee, with_assumptions
from .._errors import DRSLSWarning
from .._policy.policy import Policy
from .._policy.responses import Responses
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .._solvers.search.tree import COST_ROUNDING, REFUTED
from .budget import Budget
from .conic import ConicSearch, Outcome
from .diagnosis import Circumstances, in_words, other_settings
from .persistent_model import Checked
from .result import GridPoint, Result

# An input is absurd at this many times what it takes to move the outputs by their own size.
_ABSURD = 1e4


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


def checked_result(result: Result, gap: float = np.inf, cost_scale: float = 1.0) -> Result:
    """``result``, with a status that its own numbers support, and a warning of absurd inputs.

    ``gap`` is the one that was asked for, and ``cost_scale`` a typical cost.
    """
    if result.guarantee is None:
        return result
    cost, lower, status, notes = result.guarantee.cost, result.lower_bound, result.status, []
    unit = min(cost_scale, 1.0)
    if lower is not None and lower > cost + REFUTED * abs(cost) + 1e-7 * unit:
        if result._circumstances.is_edited:
            notes.append(
                f"the model's objective is at least {lower:.6g}, more than this policy needs"
            )
        else:
            status = "feasible" if status == "optimal" else status
            notes.append(
                f"the lower bound of {lower:.6g} is above this checked policy's cost, so rounding "
                "has spoilt it and it is withdrawn"
            )
        lower = None
    elif lower is not None and lower >= cost - COST_ROUNDING * unit:
        lower = cost
    elif status == "optimal" and lower is not None and cost - lower > gap * abs(cost):
        status = "feasible"
        notes.append(f"the cost is {cost - lower:.3g} above its lower bound, outside the gap")
    if concern := absurd_input(result.problem, result.guarantee.responses):
        warnings.warn(concern, DRSLSWarning, stacklevel=2)
        notes.append(concern)
    guarantee = with_assumptions(result.problem, result.guarantee)
    if guarantee.failed_assumptions and result.policy is not None:
        notes.append(f"the guarantee does not apply: {'; '.join(guarantee.failed_assumptions)}")
        result = replace(result, guarantee=guarantee, policy=recorded(result.policy, guarantee))
    message = "; ".join(filter(None, [result.message, *notes]))
    return replace(result, status=status, lower_bound=lower, message=message)


def recorded(policy: Policy, guarantee: Guarantee) -> Policy:
    """``policy`` with a record of what it was promised."""
    record = guarantee.to_dict()
    return Policy(policy.K, policy.p, policy.horizon, channels=policy.channels, guarantee=record)


def absurd_input(problem: Problem, responses: Responses) -> str:
    """A warning if the planned inputs are far beyond the problem's scale, or else ""."""
    scaled = problem._scaled
    layout, split = scaled.layout, scaled.layout.output_size
    inputs = np.abs(responses.trajectories(scaled.disturbances)[split:]).mean(axis=1)
    ratios = inputs / scaled.typical_signals[split:]
    if not ratios[worst := int(ratios.argmax())] > _ABSURD:
        return ""
    step, channel = divmod(worst, layout.n_inputs)
    return (
        f"the plan moves {layout.channels.inputs[channel]} by "
        f"{inputs[worst] * layout.scale[split + worst]:.2g} at step {step}, {ratios[worst]:.0e} "
        "times what its early effect on the outputs calls for; the plant may have an unstable "
        "zero or a nearly singular gain, so limit the inputs or weight them more"
    )
