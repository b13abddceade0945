"""What a bound has to say about a closed loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._policy.responses import Responses
from .._problem.arrays import Array
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem

# A limit or a cap counts as met within this share of the scale of its signals.
TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Assessment:
    """A bound's numbers for one closed loop, in scaled units; infinite where it does not apply.

    Attributes:
        cost: the guaranteed cost.
        cost_parts: its split, starting with ``sample_mean``.
        sample_values: each group's expectation or CVaR over the samples.
        limit_values: the guaranteed expectation or CVaR of each group.
        details: the bound's other fields of :class:`Guarantee`, such as ``rho``, if it has any.
    """

    cost: float
    cost_parts: Mapping[str, float]
    sample_values: Sequence[float]
    limit_values: Sequence[float]
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Caps:
    """The values at which tunables were fixed, and whether a policy stays within them."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    are_met: bool = True

    def settle(self, name: str, needed: float, scale: float) -> float:
        """The value to use: the fixed one, raised to what is ``needed`` so that it stays true."""
        given = self.fixed.get(name, needed)
        if needed <= given + 1e-12 * scale:
            return given
        self.are_met &= needed <= given + 10 * TOLERANCE * (given + scale)
        return needed


class Certificate(ABC):
    """The base of every bound's NumPy side."""

    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise an :class:`InputError` that names what this bound cannot price, if anything."""

    def scaled(self, problem: Problem) -> ScaledProblem:
        """The problem as this bound sees it. Its model is built from the same view."""
        return problem._scaled

    @abstractmethod
    def assess(
        self, scaled: ScaledProblem, responses: Responses, trajectories: Array, caps: Caps
    ) -> Assessment:
        """Bound the cost and the limits. ``trajectories`` has a column for each sample."""
