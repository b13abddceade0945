"""Consistency checks on a result, whatever its solver and its bound."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._bounds.guarantee import Guarantee, with_assumptions
from .._errors import DRSLSWarning
from .._policy.policy import Policy
from .._policy.responses import Responses
from .._problem.problem import Problem
from .._solvers.search.tree import REFUTED

if TYPE_CHECKING:
    from .result import Result

# Two costs count as equal if they differ by less than this, both absolutely and relatively.
COST_ROUNDING = 1e-12
# An input is absurd at this many times what it takes to move the outputs by their own size.
_ABSURD = 1e4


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
