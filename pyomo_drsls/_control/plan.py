"""What a planner hands to the controller."""

from __future__ import annotations

from dataclasses import dataclass

from .._bounds.guarantee import Guarantee
from .._policy.policy import Policy


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked policy. In recovery there is no objective, and the guarantee does not hold."""

    policy: Policy
    guarantee: Guarantee
    status: str
    objective: float | None
    message: str
