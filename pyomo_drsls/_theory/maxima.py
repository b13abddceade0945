"""The calibrated bound on the CVaR of a maximum of scalars; see docs/calibrated-bound.md."""

from __future__ import annotations

import math

import numpy as np

from .._problem.arrays import Array, Indices, sums_at


def bound_maxima(
    values: Array, margins: Array, maxima: Indices, tail: float, accuracy: float = 1e-11
) -> tuple[Array, Array]:
    """For each maximum, max Σₖ λₖ·CVaR at tail·λₖ of branch k + √λₖ·mₖ, over λ ≥ 0 with Σλ = 1.

    Args:
        values: a row of samples for each branch.
        margins: m for each branch.
        maxima: the maximum that each branch belongs to, in rising order.
        tail: α.
        accuracy: the excess that is allowed, as a share of the spread of a maximum's branches.

    Returns:
        A bound for each maximum, which is never below that value, and λ for each branch.
    """
    count = values.shape[1]
    kept = min(math.ceil(tail * count), count)
    widths = np.diff(np.minimum(np.arange(kept + 1) / (tail * count), 1.0))
    branches = np.bincount(maxima)
    is_shared = branches[maxima] > 1
    # After this the last column is the least of the tail, and the only one with a smaller weight.
    worst = values if tail >= 1 else -np.partition(-values, kept - 1, axis=1)[:, :kept]
    bounds = sums_at(maxima, worst @ widths + margins, len(branches))
    shares = np.ones(len(maxima))
    if is_shared.any():
        bounds[branches > 1], shares[is_shared] = _share_out(
            -np.sort(-worst[is_shared], axis=1),
            widths,
            margins[is_shared],
            branches[branches > 1],
            accuracy,
        )
    return bounds, shares


def _share_out(
    worst: Array, widths: Array, margins: Array, branches: Indices, accuracy: float
) -> tuple[Array, Array]:
    """Water filling on the multiplier z of Σλ = 1. Every z gives a bound, which is convex in z."""
    owners, firsts = np.repeat(np.arange(len(branches)), branches), np.cumsum(branches) - branches
    starts = np.cumsum(widths) - widths
    half_margins = margins[:, None] / 2

    def at(level: Array) -> tuple[Array, Array, Array, Array]:
        room = level[owners, None] - worst
        wanted = np.divide(half_margins, room, out=np.ones(room.shape), where=room > half_margins)
        filled = np.minimum(np.maximum(wanted * wanted - starts, 0.0), widths)
        shares = filled.sum(axis=1)
        gains = margins * np.sqrt(shares) - np.einsum("kn,kn->k", filled, room)
        slope = 1 - np.add.reduceat(shares, firsts)
        return level, level + np.add.reduceat(gains, firsts), slope, shares

    # At the lower level one branch alone takes λ = 1. At the upper each takes less than 1/K.
    lowest = np.maximum.reduceat(worst[:, -1] + margins / 2, firsts)
    highest = np.maximum.reduceat(worst[:, 0] + margins * np.sqrt(branches[owners]), firsts)
    spread = highest - lowest + 1e-4 * np.abs(highest) + 1e-100
    low, high = at(lowest - 1e-9 * spread), at(highest + 1e-9 * spread)
    for _ in range(100):
        (left, left_value, fall, _), (right, right_value, rise, _) = low, high
        turn = np.maximum(rise - fall, 1e-100)
        step = np.clip((left_value - right_value + rise * (right - left)) / turn, 0, right - left)
        bounds = np.minimum(left_value, right_value)
        if not np.any(bounds - left_value - fall * step > accuracy * spread):
            break
        # The two tangents meet at the next level.
        middle = at(left + step)
        is_low = middle[2] <= 0
        picks = (is_low, is_low, is_low, is_low[owners])
        low = tuple(map(np.where, picks, middle, low))  # type: ignore[assignment]
        high = tuple(map(np.where, picks, high, middle))  # type: ignore[assignment]
    weight = np.clip(high[2] / np.maximum(high[2] - low[2], 1e-100), 0, 1)[owners]
    return bounds, weight * low[3] + (1 - weight) * high[3]
