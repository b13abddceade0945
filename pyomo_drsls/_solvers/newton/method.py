"""Mehrotra's predictor–corrector method on a :class:`System`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._problem.arrays import Array, Indices
from ..linear import ROUNDING
from .system import System

_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Iterate:
    """``breach`` is the largest residual of Gu + s = h, and ``gap`` is sᵀz."""

    u: Array
    s: Array
    z: Array
    value: float
    lagrangian: float
    gap: float
    breach: float


def iterates(system: System, cost: Array, pinned: Indices, u: Array, s: Array, z: Array) -> Iterator[Iterate]:
    """The start and each step after it, until no step can be made."""
    cones = [system.orthant, *system.lorentz]
    degree = system.weights.sum()
    residual = system.apply(u) + s - system.limits
    target, weighed, change = np.empty((3, len(s)))

    def direction() -> tuple[Array, Array, Array, float, float]:
        # With Δz = target − ΩΔs, the new z is dual feasible.
        du, moved = system.solve(cost, z + target + weighed)
        ds = moved - residual
        for cone in cones:
            cone.weigh(ds, change)
        dz = target - change
        primal, dual = np.max([cone.shrinkage(ds, dz) for cone in cones], axis=0)
        return -du, ds, dz, primal, dual

    for _ in range(_MOST_STEPS):
        gap, value = float(s @ z), float(cost @ u[: len(cost)])
        lagrangian = value + float(z @ residual) - gap
        yield Iterate(u, s, z, value, lagrangian, gap, float(np.abs(residual).max()))
        for cone in cones:
            cone.scale(s, z)
            cone.weigh(residual, weighed)
        if not system.factor(pinned):
            return
        np.negative(z, out=target)
        _, ds, dz, primal, dual = direction()
        reached = (s + ds / max(primal, 1.0)) @ (z + dz / max(dual, 1.0)) / gap
        centre = system.weights * (gap / degree * min(max(reached, 0.0), 1.0) ** EXPONENT)
        for cone in cones:
            cone.target(centre, ds, dz, target)
        du, ds, dz, primal, dual = direction()
        if not np.isfinite(primal + dual) or min(primal, dual) > 1e6:
            return
        primal, dual = (REACH / max(x, REACH) for x in (primal, dual))
        u, s, z = u + primal * du, s + primal * ds, z + dual * dz
        residual = (1 - primal) * residual


EXPONENT = 3
REACH = 0.99


def dual_bound(system: System, cost: Array | None, pinned: Indices, at: Iterate) -> float:
    """Weak duality: the Lagrangian at u is a bound if its gradient is only rounding.

    With no cost, a bound above zero is Farkas's proof that nothing is feasible.
    """
    gradient = np.abs(system.gradient(0.0 if cost is None else cost, at.z))
    gradient[pinned] = 0.0
    in_cones = at.z[system.orthant.span].min() >= 0 and all(x.holds(at.z) for x in system.lorentz)
    if not (in_cones and gradient.max() <= ROUNDING * max(at.z.max(), 1.0)):
        return -np.inf
    lagrangian = (0.0 if cost is None else at.value) + at.z @ (system.apply(at.u) - system.limits)
    coordinates = np.concatenate([at.u[system.space.free], at.u[system.space.size :]])
    return float(lagrangian - gradient @ (np.abs(coordinates) + (100 if cost is None else 1)))
