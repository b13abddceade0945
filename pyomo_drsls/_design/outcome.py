"""From a search, or another solver's checked answer, to a result that its numbers support."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from .._bounds.guarantee import with_assumptions
from .._errors import DRSLSWarning
from .._policy.responses import Responses
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .._solvers.search.tree import COST_ROUNDING, REFUTED
from .budget import Budget
from .conic import ConicSearch, Outcome
from .diagnosis import Circumstances, in_words, other_settings
from .grid import Values
from .persistent_model import Checked
from .result import Result

# An input is absurd at this many times what it takes to move the outputs by their own size.
_ABSURD = 1e4


def status_of(search: Outcome) -> str:
    if search.best is None:
        return "infeasible" if search.is_closed else "unknown"
    if search.is_closed:
        return "optimal"
    is_local = isinstance(search, ConicSearch) and search.is_stationary
    return "locally_optimal" if is_local else "feasible"


def stop_message(status: str, budget: Budget) -> str:
    if status in ("optimal", "infeasible"):
        return ""
    if status == "locally_optimal":
        return "the lower bound understates the model error that feedback passes on"
    left = "before a policy was found" if status == "unknown" else "before the gap was closed"
    return f"stopped by {budget.stop or 'the limits of double precision'} {left}"


class Solve(ABC):
    """A compiled model in the hands of one solver, for one call of either mode."""

    def __init__(self, compiled: Compiled, solver: str, budget: Budget) -> None:
        self.compiled, self.name, self.budget = compiled, solver, budget
        # The gap that was asked for, and the values at which a diagnosis should look.
        self._gap, self._held = math.inf, compiled.fixed_tunables

    @abstractmethod
    def tune(self, gap: float) -> Result:
        """The best policy over all values of the tunables, to a relative ``gap``."""

    @abstractmethod
    def solve_grid(self, given: Values) -> Result:
        """The best point of the grid that has the ``given`` values of the tunables."""

    def _result(
        self, status: str, best: Checked | None, lower: float | None, notes: list[str], **more: Any
    ) -> Result:
        """``lower`` is a bound on the program's objective, and ``more`` has other fields."""
        compiled, budget, is_edited = self.compiled, self.budget, bool(self.compiled.edited.any())
        # An infinite bound beside a policy is a contradiction, which must not go unnoticed.
        if lower is not None and -math.inf < lower and (best or lower < math.inf):
            more["lower_bound"] = lower * compiled.objective_scale
        if best is not None:
            more |= {"policy": best.policy, "guarantee": best.guarantee}
        problem, bound = compiled.metadata.problem, compiled.metadata.bound
        if status == "infeasible" and (settings := other_settings(problem, bound)):
            notes = [*notes, f"try {in_words(settings, 'or')}"]
        result = Result(
            problem=problem,
            status=status,
            bound=bound,
            solver=self.name,
            seconds=budget.seconds,
            message="; ".join(filter(None, notes)),
            interrupted=budget.interrupted,
            _circumstances=Circumstances(self._held, is_edited, budget.time_limit),
            **more,
        )
        return checked_result(result, self._gap, compiled.objective_scale)


def checked_result(result: Result, gap: float = np.inf, cost_scale: float = 1.0) -> Result:
    """``result``, with a status that its own numbers support, and a warning of absurd inputs.

    ``gap`` is the one that was asked for, and ``cost_scale`` a typical cost. The policy gets a
    record of what it was promised.
    """
    if result.guarantee is None or (policy := result.policy) is None:
        return result
    cost, lower, status, notes = result.guarantee.cost, result.lower_bound, result.status, []
    unit = min(cost_scale, 1.0)
    if lower is not None and lower > cost + REFUTED * abs(cost) + 1e-7 * unit:
        if result._circumstances.is_edited:
            notes = [f"the model's objective is at least {lower:.6g}, more than this policy needs"]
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
    if guarantee.failed_assumptions:
        notes.append(f"the guarantee does not apply: {'; '.join(guarantee.failed_assumptions)}")
    policy = replace(policy, guarantee=guarantee.to_dict())
    result = replace(result, status=status, lower_bound=lower, policy=policy, guarantee=guarantee)
    return replace(result, message="; ".join(filter(None, [result.message, *notes])))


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
