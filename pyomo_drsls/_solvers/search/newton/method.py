"""Mehrotra's predictor–corrector method, and the lower bound that an iterate proves.

Each step may add one of Gondzio's centrality corrections.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._problem.arrays import Array, Mask
from ...duality import MOST_REPAIRS, beyond_rounding, charges
from .system import System

# The share of the way to the cones' boundary that a step goes.
_STEP_FRACTION = 0.99
# A step shorter than this is worth a correction.
_SHORT = 0.7
# Below this mean of sᵢzᵢ, rounding in the factor spoils dual feasibility unless it is refined.
_NEEDS_REFINING = 3e-8
# Refinement is also needed above this multiplier, as z diverges on an infeasible box.
_DIVERGING = 1e3
# Every so many repairs is a projection; those between scale down the multipliers to blame.
_PROJECTION_PERIOD = 4
# Multipliers that are further than this from dual feasibility are not worth repairing.
_MOST_RESIDUAL = 1e-4


@dataclass(frozen=True, eq=False)
class Iterate:
    """``primal_residual`` is the largest residual of Gu + s = h, and ``gap`` is sᵀz."""

    u: Array
    s: Array
    z: Array
    value: float
    lagrangian: float
    gap: float
    primal_residual: float
    is_first: bool


@dataclass(frozen=True, eq=False)
class _Step:
    """A direction, and the longest primal and dual steps along it, up to 1 / ``_STEP_FRACTION``."""

    du: Array
    ds: Array
    dz: Array
    primal: float
    dual: float


def iterates(
    system: System, cost: Array, u: Array, s: Array, z: Array, most_steps: int
) -> Iterator[Iterate]:
    """The start and each step after it, until no step can be made."""
    cones, span = system.cones, system.orthant.span
    residual = system.apply(u) + s - system.limits
    target = np.empty(len(s))

    def direction(weighed: Array, refine: bool = False) -> _Step:
        # With Δz = target − ΩΔs, the new z is dual feasible.
        back, moved = system.solve(cost, z + target + weighed)
        ds = moved - residual
        dz = target - system.weigh(ds)
        if refine:
            more, moved = system.solve(cost, z + dz)
            back, ds, dz = back + more, ds + moved, dz - system.weigh(moved)
        inverses = np.max([cone.inverse_steps(ds, dz) for cone in cones], axis=0)
        return _Step(-back, ds, dz, *(1 / np.maximum(inverses, _STEP_FRACTION)).tolist())

    for count in range(most_steps):
        gap, value = float(s @ z), float(cost @ u[: len(cost)])
        lagrangian = value + float(z @ residual) - gap
        yield Iterate(u, s, z, value, lagrangian, gap, float(np.abs(residual).max()), count == 0)
        mean = gap / system.degree
        if not (mean > 1e-15 and system.factor(s, z)):
            return
        weighed, refine = system.weigh(residual), mean < _NEEDS_REFINING or z.max() > _DIVERGING
        np.negative(z, out=target)
        step = direction(weighed)
        primal, dual = min(step.primal, 1.0), min(step.dual, 1.0)
        reached = (s + primal * step.ds) @ (z + dual * step.dz) / gap
        centre = mean * min(float(reached), 1.0) ** 2
        # After a short predictor, its full second-order term would overshoot.
        damped = step.ds * np.sqrt(primal * dual)
        for cone in cones:
            cone.target(centre, damped, step.dz, target)
        step = direction(weighed, refine)
        if min(step.primal, step.dual) < _SHORT:
            primal, dual = (min(1.5 * x + 0.15, 1.0) for x in (step.primal, step.dual))
            products = (s[span] + primal * step.ds[span]) * (z[span] + dual * step.dz[span])
            own = centre * system.orthant.weights
            push = np.clip(products, 0.1 * own, 10 * own) - products
            target[span] += np.maximum(push, -10 * own) / s[span]
            step = max(step, direction(weighed, refine), key=lambda x: x.primal + x.dual)
        if not step.primal + step.dual > 1e-6:
            return
        primal, dual = _STEP_FRACTION * step.primal, _STEP_FRACTION * step.dual
        u, s, z = u + primal * step.du, s + primal * step.ds, z + dual * step.dz
        residual = (1 - primal) * residual


@dataclass(frozen=True, eq=False)
class DualBound:
    """A bound, the multipliers that prove it, and its slopes along the fixed θ."""

    value: float
    z: Array
    slopes: Array


def dual_bound(
    system: System, cost: Array | None, at: Iterate, bounds: tuple[Array, Mask], tolerance: float
) -> DualBound | None:
    """Weak duality over the points that keep ``bounds``, which are as from ``Space.bounds``.

    The multipliers are repaired until their residual costs less than ``tolerance``. With no
    ``cost``, a bound above zero is Farkas's proof that there is no such point.
    """
    space, best = system.space, None
    objective = 0.0 if cost is None else cost
    slack, z = system.limits - system.apply(at.u), at.z.copy()
    point = space.with_sums(space.coordinates(at.u[: space.n_y]), at.u)
    limits, is_bounded = bounds
    for attempt in range(2 * MOST_REPAIRS):
        system.balance(z)
        gradient = system.gradient(objective, z)
        residual = space.with_sums(system.project(gradient), gradient)
        slopes, residual[system.fixed] = residual[system.fixed], 0.0
        if not np.abs(residual).max() <= _MOST_RESIDUAL * max(z.max(), 1.0):
            break
        lost = charges(residual, point, limits)
        if not lost.sum() <= tolerance:
            # The gradient along a bounded entry is harmless, so its own rounding excuses nothing.
            terms = system.gradient_terms(objective, z)
            terms[: space.n_y][is_bounded] = np.abs(gradient[: space.n_y][is_bounded])
            terms = space.with_sums(abs(space.basis).T @ terms[: space.n_y], terms)
            residual = beyond_rounding(residual, terms)
            lost = charges(residual, point, limits)
        value = float((0.0 if cost is None else at.value) - z @ slack - lost.sum())
        if value > (-np.inf if best is None else best.value):
            best = DualBound(value, z.copy(), slopes)
        if lost.sum() <= tolerance:
            break
        unwanted = space.on_entries(residual * (lost > tolerance / len(lost)))
        if attempt % _PROJECTION_PERIOD == 0 or not system.shrink(z, unwanted):
            # The nearest dual feasible z, in the metric of the last step.
            z -= system.weigh(system.solve(objective, z)[1])
    return best
