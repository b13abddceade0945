"""What a policy is guaranteed to do, computed in NumPy from K and p alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem.arrays import Array, as_choice, induced_norm
from .._problem.functions import ConvexFunction, tail_mean
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .._problem.uncertainty import RADII
from .policy import Policy, check_policy_fits
from .responses import Responses, responses_of

BOUNDS = ("theorem", "sharp")

# A limit or a cap counts as met within this share of the size of its signals.
TOLERANCE = 1e-7


@dataclass(frozen=True)
class LimitValue:
    """One group of limits g(η) ≤ 0, in scaled units.

    ``sample_value`` is its expectation or CVaR over the samples on the nominal plant, and
    ``value`` the bound on the true one. It is ``met`` when that is at most zero, up to rounding.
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
    """Bounds on a policy's true expected cost and limits, if the radii are right.

    Attributes:
        bound: ``"theorem"`` or ``"sharp"``.
        cost: the guaranteed cost; infinite when γ₁‖Φu‖ ≥ 1.
        cost_parts: its split into ``sample_mean`` and the four radii. A fixed δ that is larger
            than the policy needs adds ``unused``.
        rho, sigma, delta: the values in the bound. Only the sharp bound has a δ.
        epsilon: the Wasserstein radius around the predicted trajectories.
        epsilon_parts: its split into the radii.
        limits: one entry per group of limits.
        holds: whether the bound applies and every limit is met.
        responses: the nominal closed loop.
    """

    bound: str
    cost: float
    cost_parts: Mapping[str, float]
    rho: float
    sigma: float
    delta: float | None
    epsilon: float
    epsilon_parts: Mapping[str, float]
    limits: tuple[LimitValue, ...]
    holds: bool
    responses: Responses

    def to_dict(self) -> dict[str, Any]:
        """Everything but the responses, for strict JSON: what is not finite becomes None."""
        scalars = ("cost", "rho", "sigma", "delta", "epsilon")
        return {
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


def finite_or_none(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def evaluate_policy(problem: Problem, policy: Policy, *, bound: str = "theorem") -> Guarantee:
    """The guarantee of any policy, at the smallest ρ, σ and δ that it allows."""
    check_policy_fits(problem, policy)
    return certify(problem._scaled, policy, as_choice(bound, "bound", BOUNDS), {})


def certify(
    scaled: ScaledProblem, policy: Policy, bound: str, fixed: Mapping[str, float]
) -> Guarantee:
    """The guarantee at the ``fixed`` values of rho, sigma or delta, and the least of the rest.

    A fixed value that the policy exceeds is raised to what it needs, so that the numbers stay
    true. If it is exceeded by more than rounding, the guarantee does not hold.
    """
    responses = responses_of(scaled, policy)
    trajectories = responses.trajectories(scaled.disturbances)
    phi, sizes = responses.phi, scaled.signal_sizes
    radii, split = scaled.radii, scaled.layout.output_size
    within_caps = True

    def settle(key: str, needed: float, size: float) -> float:
        nonlocal within_caps
        given = fixed.get(key, needed)
        if needed <= given + 1e-12 * size:
            return given
        within_caps &= needed <= given + 10 * TOLERANCE * (given + size)
        return needed

    gain_size = sizes[split:].max() / sizes[:split].max()
    rho = settle("rho", radii.gamma1 * induced_norm(responses.phi_u), radii.gamma1 * gain_size)
    sigma = settle("sigma", induced_norm(responses.phi_y), 1.0)
    amplification = 1 / (1 - rho) if rho < 1 else math.nan
    phi_norm = induced_norm(phi)
    delta = None

    if bound == "theorem":
        mismatch = phi_norm * scaled.disturbance_size * rho
        mismatch += (rho + radii.gamma1 * sigma) * float(np.abs(responses.bias_u).sum())
        epsilon_parts = {"gamma1": amplification * mismatch} | {
            key: amplification * phi_norm * error for key, error in scaled.additive_errors.items()
        }
        cost_parts = {key: scaled.lipschitz[0] * x for key, x in epsilon_parts.items()}
        margins = scaled.lipschitz * float(sum(epsilon_parts.values()))
    else:
        noise_gain = phi @ scaled.Theta
        input_size = np.abs(trajectories[split:]).sum(axis=0).mean()
        input_size += radii.kappa * induced_norm(noise_gain[split:])
        errors = {"gamma1": radii.gamma1 * input_size} | dict(scaled.additive_errors) | {"kappa": 0}
        shifts = {key: amplification * float(error) for key, error in errors.items()}
        needed = sum(shifts.values())
        delta = settle("delta", needed, radii.gamma1 * sizes[split:].max())
        if "delta" in fixed:
            shifts["unused"] = max(delta - needed, 0.0)
        by_shift = np.array([function.lipschitz(phi) for function in scaled.functions])
        by_noise = np.array([function.lipschitz(noise_gain) for function in scaled.functions])
        margins = delta * by_shift + radii.kappa * by_noise
        epsilon_parts = {key: phi_norm * x for key, x in shifts.items()}
        epsilon_parts["kappa"] = radii.kappa * induced_norm(noise_gain)
        cost_parts = {key: by_shift[0] * x for key, x in shifts.items()}
        cost_parts["kappa"] = radii.kappa * by_noise[0]

    margins = np.where(np.isnan(margins), np.inf, margins)
    sample_cost = float(scaled.cost(trajectories).mean())
    limits = []
    for group, margin in zip(scaled.groups, margins[1:], strict=True):
        sample_value = tail_mean(group.function(trajectories), scaled.tail)
        value = sample_value + float(margin) / scaled.tail
        met = value <= 0 or value <= TOLERANCE * limit_size(group.function, sizes, trajectories)
        limits.append(LimitValue(group.name, sample_value, value, bool(met)))
    cost = sample_cost + float(margins[0])
    return Guarantee(
        bound=bound,
        cost=cost,
        cost_parts={"sample_mean": sample_cost} | _infinite_if_unknown(cost_parts),
        rho=rho,
        sigma=sigma,
        delta=math.inf if delta is not None and math.isnan(delta) else delta,
        epsilon=sum(_infinite_if_unknown(epsilon_parts).values()),
        epsilon_parts=_infinite_if_unknown(epsilon_parts),
        limits=tuple(limits),
        holds=bool(within_caps and math.isfinite(cost) and all(limit.met for limit in limits)),
        responses=responses,
    )


def limit_size(function: ConvexFunction, sizes: Array, trajectories: Array) -> float:
    """The size of the signals in the limits that decide a group's value."""
    return sum(atom.scale_at(sizes, trajectories) for atom in function.atoms)


def _infinite_if_unknown(parts: Mapping[str, float]) -> dict[str, float]:
    ordered = [*RADII, *(key for key in parts if key not in RADII)]
    return {key: math.inf if math.isnan(parts[key]) else float(parts[key]) for key in ordered}
