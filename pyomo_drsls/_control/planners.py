"""What the controller asks of a planner, and the planner of each bound."""

from __future__ import annotations

from typing import Protocol

from .._design.budget import Budget
from .._problem.problem import Problem
from .plan import Plan


class Planner(Protocol):
    """Finds one policy after another, for problems that share a plant. It can be pickled."""

    def plan(self, problem: Problem, budget: Budget, gap: float | None = None) -> Plan | None:
        """A checked policy that meets the limits, if one is found in time."""

    def recover(self, problem: Problem, budget: Budget) -> Plan | None:
        """The policy that breaks the limits least, if one is found in time."""


def planner_for(bound: str, gap: float, prove: bool) -> Planner:
    # Imported here, so that a controller loads only the solver that it uses.
    if bound == "calibrated":
        from .calibrated_planner import CalibratedPlanner

        return CalibratedPlanner(gap, prove)
    from .search_planner import SearchPlanner

    return SearchPlanner(bound, gap, prove)
