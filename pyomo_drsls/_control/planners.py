"""What the controller asks of a planner."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from .._bounds.guarantee import Guarantee
from .._design.budget import Budget
from .._policy.policy import Policy
from .._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked policy. In recovery there is no objective, and the guarantee does not hold."""

    policy: Policy
    guarantee: Guarantee
    status: str
    objective: float | None
    message: str


class Planner(Protocol):
    """Finds one policy after another, for problems that share a plant. It can be pickled."""

    def plan(self, problem: Problem, budget: Budget, gap: float | None = None) -> Plan | None:
        """A checked policy that meets the limits, if one is found in time."""

    def recover(self, problem: Problem, budget: Budget) -> Plan | None:
        """The policy that breaks the limits least, if one is found in time."""
