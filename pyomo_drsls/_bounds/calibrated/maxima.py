"""The calibrated bound on the CVaR of a maximum of scalars; see docs/calibrated-bound.md."""

from __future__ import annotations

import numpy as np

from ..._problem.arrays import Array, Indices, sums_at
from ..._problem.functions import tail_widths

# How far a bound may lie above its exact value, as a share of the spread of its branches.
_ACCURACY = 1e-10


def bound_maxima(values: Array, margins: Array, maxima: Indices, tail: float) -> Array:
    """For each maximum, max Σₖ λₖ·CVaR at tail·λₖ of branch k + √λₖ·mₖ, over λ ≥ 0 with Σλ = 1.

    Args:
        values: a row of samples for each branch.
        margins: m for each branch.
        maxima: the maximum that each branch belongs to, in rising order.
        tail: α.

    Returns:
        A bound for each maximum, which is never below that value.
    """
    widths = tail_widths(values.shape[1], tail)
    kept = len(widths)
    branches = np.bincount(maxima)
    is_shared = branches[maxima] > 1
    # After this the last column is the least of the tail, and the only one with a smaller weight.
    worst = values if tail >= 1 else -np.partition(-values, kept - 1, axis=1)[:, :kept]
    bounds = sums_at(maxima, worst @ widths + margins, len(branches))
    if is_shared.any():
        bounds[branches > 1] = _water_filling(
            -np.sort(-worst[is_shared], axis=1),
            widths,
            margins[is_shared],
            branches[branches > 1],
        )
    return bounds


def _water_filling(worst: Array, widths: Array, margins: Array, branches: Indices) -> Array:
    """Minimise the dual over the multiplier z of Σλ = 1. It is convex, and any z gives a bound."""
    owners, firsts = np.repeat(np.arange(len(branches)), branches), np.cumsum(branches) - branches
    starts = np.cumsum(widths) - widths
    half_margins = margins[:, None] / 2

    def at(level: Array) -> Array:
        """z, the bound, and its slope."""
        room = level[owners, None] - worst
        wanted = np.divide(half_margins, room, out=np.ones(room.shape), where=room > half_margins)
        filled = np.minimum(np.maximum(wanted * wanted - starts, 0.0), widths)
        shares = filled.sum(axis=1)
        gains = margins * np.sqrt(shares) - (filled * room).sum(axis=1)
        bound = level + np.add.reduceat(gains, firsts)
        return np.array([level, bound, 1 - np.add.reduceat(shares, firsts)])

    # At the lower level one branch alone takes λ = 1. At the upper each takes less than 1/K.
    lowest = np.maximum.reduceat(worst[:, -1] + margins / 2, firsts)
    highest = np.maximum.reduceat(worst[:, 0] + margins * np.sqrt(branches[owners]), firsts)
    spread = highest - lowest + 1e-4 * np.abs(highest) + 1e-100
    low, high = at(lowest - 1e-9 * spread), at(highest + 1e-9 * spread)
    for _ in range(100):
        (left, left_bound, fall), (right, right_bound, rise) = low, high
        width, bounds = right - left, np.minimum(left_bound, right_bound)
        # The two tangents meet at the next level, and nothing lies below them.
        step = (left_bound - right_bound + rise * width) / np.maximum(rise - fall, 1e-100)
        step = np.minimum(np.maximum(step, 0.0), width)
        if not (bounds - left_bound - fall * step > _ACCURACY * spread).any():
            break
        middle = at(left + step)
        is_low = middle[2] <= 0
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return bounds
