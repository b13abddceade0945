"""What a bound's planner is given at one step, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from ..._bounds.guarantee import Guarantee
from ..._design.budget import Budget
from ..._problem.arrays import Array, Mask, Rows
from ..._problem.problem import Problem
from ..._problem.scaled import ScaledProblem
from ..prediction import Start
from ..task import Task


@dataclass(eq=False)
class Horizon:
    """``reached`` says which steps × columns of the limits' table are planned for."""

    task: Task
    start: Start
    reached: Mask
    grouping: str
    make_problem: Callable[[], Problem]

    @cached_property
    def problem(self) -> Problem:
        """The same as a :class:`Problem`, which takes longer to make than a QP to solve."""
        return self.make_problem()


class Solution(NamedTuple):
    """A checked policy. If it does not meet the limits, it has no objective.

    Attributes:
        inputs: its mean inputs, steps × m, in their own units.
        phi_u: its feedback, scaled.
        edges: 2 × steps × columns, the guaranteed range of each limit's signal, if it is at hand.
        band: that of the next reading, likewise.
    """

    inputs: Array
    phi_u: Array
    status: str
    objective: float | None
    message: str
    edges: Array | None = None
    band: Rows | None = None


def solution_of(
    scaled: ScaledProblem, guarantee: Guarantee, status: str, message: str = ""
) -> Solution:
    responses, channels = guarantee.responses, scaled.layout.channels
    mean = responses.phi_u @ scaled.mean_disturbance + responses.bias_u
    inputs = channels.input_offset + channels.input_scale * mean.reshape(scaled.layout.steps, -1)
    objective = None if status == "recovery" else guarantee.cost
    return Solution(inputs, responses.phi_u, status, objective, message)


class PolicyPlanner(Protocol):
    """Finds one policy after another, for problems that share a plant. It can be pickled."""

    def plan(self, horizon: Horizon, budget: Budget, gap: float | None) -> Solution | None:
        """A checked policy that meets the limits, if one is found in time."""

    def recover(self, horizon: Horizon, budget: Budget) -> Solution | None:
        """The policy that breaks the limits least, if one is found in time."""
