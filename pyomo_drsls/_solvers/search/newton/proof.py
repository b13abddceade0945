"""From an iterate's multipliers to a proved lower bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._problem.arrays import Array, Indices
from ...duality import MOST_REPAIRS, beyond_rounding, charges
from .method import Iterate
from .system import System

# Every so many repairs is a projection; those between shrink the rows of a column.
_CYCLE = 4
# Multipliers that are further than this from dual feasibility are not worth repairing.
_MOST_RESIDUAL = 1e-4


@dataclass(frozen=True, eq=False)
class DualBound:
    """A bound, the multipliers that prove it, and its slopes along the fixed θ."""

    value: float
    z: Array
    slopes: Array


def dual_bound(
    system: System,
    cost: Array | None,
    fixed: Indices,
    at: Iterate,
    bounds: tuple[Array, np.ndarray],
    tolerance: float,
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
        slopes, residual[fixed] = residual[fixed], 0.0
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
        if attempt % _CYCLE == 0 or not system.shrink(z, unwanted):
            # The nearest dual feasible z, in the metric of the last step.
            z -= system.weigh(system.solve(objective, z)[1])
    return best
