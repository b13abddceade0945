"""A bound in NumPy, as the independent check of its Pyomo rows, and the choice of a bound."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

from .._errors import InputError
from .._policy.responses import Responses
from .._problem.arrays import Array, as_choice
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .._problem.uncertainty import Uncertainty
from . import BOUNDS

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
        """Raise an :class:`InputError` that names what this bound does not support."""

    def scaled(self, problem: Problem) -> ScaledProblem:
        """The problem as this bound sees it. Its model is built from the same view."""
        return problem._scaled

    @abstractmethod
    def assess(
        self, scaled: ScaledProblem, responses: Responses, trajectories: Array, caps: Caps
    ) -> Assessment:
        """Bound the cost and the limits. ``trajectories`` has a column for each sample."""


def certificate_of(bound: str) -> Certificate:
    """The certificate of a bound; an unknown name is an error."""
    return resolve_name(BOUNDS[as_choice(bound, "bound", tuple(BOUNDS))].certificate)()


def has_only_calibration(problem: Problem) -> bool:
    return problem.calibration is not None and problem.uncertainty == Uncertainty()


def choose_bound(problem: Problem, bound: str | None) -> str:
    """``bound`` if it supports ``problem`` or, for None, the first in the table that does.

    A problem with a calibration and no radii gets the calibrated bound, since the others would
    take its model as exact.

    Raises:
        InputError: the name is unknown, or the bound refuses the problem. If every bound
            refuses it, the reason is that of the last, which asks least of a cost.
    """
    names = list(BOUNDS) if bound is None else [bound]
    if bound is None and has_only_calibration(problem):
        names = [name for name in names if BOUNDS[name].uses_calibration]
    *others, last = names
    for name in others:
        try:
            certificate_of(name).check(problem)
        except InputError:
            continue
        return name
    certificate_of(last).check(problem)
    return last
