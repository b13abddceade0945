"""What a policy is guaranteed to do, computed in NumPy from K and p alone.

Each bound's certificate does so independently of its Pyomo rows, and is their check.
"""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from .._errors import DRSLSWarning, InputError
from .._plots.notebook import Table, summary_html
from .._policy.policy import Policy, check_policy_fits
from .._policy.responses import Responses, responses_of
from .._problem.arrays import Array, as_choice
from .._problem.limits import LimitGroup
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .._problem.uncertainty import Uncertainty
from . import BOUNDS

# A limit or a cap counts as met within this share of the scale of its signals.
TOLERANCE = 1e-7
_NO_DETAILS: dict[str, Any] = dict.fromkeys(("rho", "sigma", "delta", "epsilon"))
_NO_DETAILS["epsilon_parts"] = {}

_SOURCES = {
    "sample_mean": "mean over the samples",
    "gamma1": "γ₁, error in G",
    "gamma2": "γ₂, error in Θ",
    "gamma3": "γ₃, error in y₀",
    "kappa": "κ, noise distribution",
    "model_error": "δ, model error",
    "unused": "δ that the policy leaves unused",
}
_MOST_LIMITS = 5
# A bound below this, in scaled units, is a way to write zero and says nothing of its signal's size.
_ZERO_BOUND = 1e-9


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
        with suppress(InputError):
            certificate_of(name).check(problem)
            return name
    certificate_of(last).check(problem)
    return last


@dataclass(frozen=True)
class LimitValue:
    """One group of limits g(η) ≤ 0, in scaled units.

    Attributes:
        name: the limit, or the group, in words.
        sample_value: its expectation or CVaR over the samples, on the nominal plant.
        value: the bound on the true one.
        met: whether ``value`` is at most zero, up to rounding.
    """

    name: str
    sample_value: float
    value: float
    met: bool

    @property
    def margin(self) -> float:
        """The room that is left; negative when the limit is not guaranteed."""
        return -self.value


@dataclass(frozen=True, eq=False)
class Guarantee:
    """Bounds on a policy's true expected cost and limits, if the radii or the calibration hold.

    Attributes:
        bound: ``"theorem"``, ``"sharp"`` or ``"calibrated"``.
        cost: the guaranteed cost. With radii, it is infinite when γ₁‖Φu‖ ≥ 1.
        cost_parts: its split into ``sample_mean`` and the four radii or, under the calibrated
            bound, ``kappa`` and ``model_error``. A fixed δ that is larger than the policy needs
            adds ``unused``.
        rho, sigma: ρ and σ; None under the calibrated bound.
        delta: δ, in scaled units; None under Theorem 3. The calibrated bound has one for each
            output and step, and this is the largest of those that fixed mode would hold.
        epsilon: the Wasserstein radius around the predicted trajectories; None under the
            calibrated bound.
        epsilon_parts: its split into the radii.
        limits: one entry per group of limits.
        holds: whether the bound applies and every limit is met.
        responses: the nominal closed loop.
        model_errors: under the calibrated bound, the (T+1) × q values of δ that the policy
            needs, in the outputs' own units.
        failed_assumptions: why the bound's assumptions are known to be false, such as too few
            samples. If there is any reason, these numbers promise nothing of the true plant.
    """

    bound: str
    cost: float
    cost_parts: Mapping[str, float]
    rho: float | None
    sigma: float | None
    delta: float | None
    epsilon: float | None
    epsilon_parts: Mapping[str, float]
    limits: tuple[LimitValue, ...]
    holds: bool
    responses: Responses
    model_errors: Array | None = None
    failed_assumptions: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Everything but the responses, for strict JSON: what is not finite becomes None."""
        scalars = ("cost", "rho", "sigma", "delta", "epsilon")
        record: dict[str, Any] = {
            "bound": self.bound,
            "holds": self.holds,
            **{key: finite_or_none(getattr(self, key)) for key in scalars},
            "cost_parts": {key: finite_or_none(x) for key, x in self.cost_parts.items()},
            "epsilon_parts": {key: finite_or_none(x) for key, x in self.epsilon_parts.items()},
            "limits": [
                {
                    "name": limit.name,
                    "sample_value": finite_or_none(limit.sample_value),
                    "margin": finite_or_none(limit.margin),
                    "met": limit.met,
                }
                for limit in self.limits
            ],
        }
        if self.failed_assumptions:
            record["failed_assumptions"] = list(self.failed_assumptions)
        if self.model_errors is not None:
            record["model_errors"] = [list(map(finite_or_none, x)) for x in self.model_errors]
        return record

    def _tables(self) -> list[Table]:
        """The parts of the cost, and the tightest limits, for a reader."""
        parts = [(_SOURCES.get(name, name), x) for name, x in self.cost_parts.items()]
        tables: list[Table] = [(("part of the cost", "amount"), parts)]
        if tightest := sorted(self.limits, key=lambda limit: limit.margin)[:_MOST_LIMITS]:
            # A limit that is met to rounding reads better as 0 than as -3e-12.
            margins = [round(max(x.margin, 0.0), 10) if x.met else x.margin for x in tightest]
            rows = [(x.name, margin) for x, margin in zip(tightest, margins, strict=True)]
            tables.append(((f"tightest limits, of {len(self.limits)}", "margin"), rows))
        return tables

    def _repr_html_(self) -> str:
        verdict = "holds" if self.holds else "does not hold"
        if self.failed_assumptions:
            verdict = f"does not apply: {'; '.join(self.failed_assumptions)}"
        facts = {"guaranteed cost": self.cost, "ρ": self.rho, "σ": self.sigma, "δ": self.delta}
        return summary_html(f"The {self.bound} bound {verdict}", facts, *self._tables())


def finite_or_none(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def evaluate_policy(problem: Problem, policy: Policy, *, bound: str | None = None) -> Guarantee:
    """The guarantee of any policy, at the smallest ρ, σ and δ that it allows.

    Args:
        problem: the problem whose cost and limits are to be bounded.
        policy: u = Ky + p in the signals' own units, over the problem's horizon and channels.
        bound: the name of a bound. By default, the first that supports the problem.

    Returns:
        The guaranteed cost and limits, and whether they hold.

    Raises:
        InputError: the policy does not fit the problem, or the bound does not support it.

    Example:
        >>> import numpy as np
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.load_problem("tiny")
        >>> steps = problem.horizon + 1
        >>> idle = drsls.Policy(np.zeros((steps, steps)), np.zeros(steps), problem.horizon)
        >>> drsls.evaluate_policy(problem, idle).rho
        0.0
    """
    check_policy_fits(problem, policy)
    bound = choose_bound(problem, bound)
    guarantee = certify(certificate_of(bound).scaled(problem), policy, bound, {})
    return with_assumptions(problem, guarantee)


def certify(
    scaled: ScaledProblem, policy: Policy, bound: str, fixed: Mapping[str, float]
) -> Guarantee:
    """The guarantee at the ``fixed`` values of rho, sigma or delta, and the least of the rest.

    A fixed value that the policy exceeds is raised to what it needs, so that the numbers stay
    true. If it is exceeded by more than rounding, the guarantee does not hold.
    """
    responses = responses_of(scaled, policy)
    trajectories = responses.trajectories(scaled.disturbances)
    caps, certificate = Caps(fixed), certificate_of(bound)
    found = certificate.assess(scaled, responses, trajectories, caps)

    def is_rounding(group: LimitGroup, value: float) -> bool:
        tolerances = np.array([limit_tolerance(scaled, x, trajectories) for x in group.singles])
        if not tolerances.min() < value <= tolerances.max():
            return bool(value <= tolerances.min())
        # The rounding of a large signal must not hide the violation of a small one's limit.
        deciding = group.function.atoms[0].pieces(trajectories).argmax(axis=0)
        apart = scaled.probe(group.singles, scaled.tail)
        singles = certificate.assess(apart, responses, trajectories, Caps(fixed)).limit_values
        return bool(value <= tolerances[deciding].mean() and np.all(singles <= tolerances))

    limits, values = [], (found.sample_values, found.limit_values)
    for group, sample_value, value in zip(scaled.groups, *values, strict=True):
        met = value <= 0 or is_rounding(group, value)
        limits.append(LimitValue(group.name, float(sample_value), float(value), bool(met)))
    return Guarantee(
        bound=bound,
        cost=found.cost,
        cost_parts=found.cost_parts,
        limits=tuple(limits),
        holds=bool(caps.are_met and math.isfinite(found.cost) and all(x.met for x in limits)),
        responses=responses,
        **{**_NO_DETAILS, **found.details},
    )


def limit_tolerance(scaled: ScaledProblem, limit: LimitGroup, trajectories: Array) -> float:
    """By how much a group of one limit may be passed through rounding, in scaled units.

    That is a share of the typical signals. These can be far too large, as for an input with a weak
    effect, so a bound that is not zero also caps it, together with the signals that do occur.
    """

    def size(signals: Array) -> float:
        return sum(float(x.value(x.piece_scales(signals))) for x in limit.function.atoms)

    layout, typical = scaled.layout, size(scaled.typical_signals)
    if (bound := abs(limit.members[0].bound) / limit.units[0]) < _ZERO_BOUND:
        return TOLERANCE * typical
    signals = np.abs(trajectories).mean(axis=1)
    # A signal is computed from its channel's other steps, and so carries their rounding.
    largest = layout.spread(*(x.max(axis=0) for x in layout.split(signals)))
    actual = size(signals + 1e-6 * largest)
    return TOLERANCE * min(typical, 100 * max(bound, actual))


def with_assumptions(problem: Problem, guarantee: Guarantee) -> Guarantee:
    """``guarantee`` with the assumptions that are known to fail, and a warning of each."""
    reasons = problem._failed_assumptions(BOUNDS[guarantee.bound].uses_calibration)
    for reason in reasons:
        warnings.warn(f"the guarantee does not apply: {reason}", DRSLSWarning, stacklevel=3)
    return replace(guarantee, failed_assumptions=reasons) if reasons else guarantee
