"""The calibrated bound on groups of limits, as a quick check and as linear cuts.

A group's bound is the largest Σ λ·mean + f(λ) + √λ·margin over its limits' shares λ of the tail,
where f(λ) is λ times the CVaR of that share of a signal's deviations. Any fixed λ gives a cut.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.arrays import Array, Indices, Mask
from ..._problem.functions import tail_widths
from ..quadratic_program import NO_LIMIT

TINY = 1e-13


class Tails(NamedTuple):
    """The tails of some signals' deviations. The first axis of each array is the signal's.

    Attributes:
        cvar, least: the mean and the least of its tail.
        slopes, widths: a few bounds f(λ) ≤ slope·λ + width·√λ, each tight at another λ. The first
            is the worst sample alone.
        switches: the λ at which the next of them is the better.
    """

    cvar: Array
    least: Array
    slopes: Array
    widths: Array
    switches: Array

    def of(self, rows: Indices) -> "Tails":
        cvar, least, slopes, widths = (x[rows] for x in self[:4])
        return Tails(cvar, least, slopes, widths, self.switches)


def tails_of(deviations: Array, tail: float) -> Tails:
    """Downwards for each row of ``deviations``, and then upwards."""
    weights, ordered = tail_widths(deviations.shape[1], tail), np.sort(deviations)
    worst = np.vstack([-ordered[:, : len(weights)], ordered[:, ::-1][:, : len(weights)]])
    f, shares = np.cumsum(worst * weights, axis=1), np.cumsum(weights)
    knots, roots = np.unique(np.geomspace(1, len(shares), 8).round().astype(int) - 1), shares**0.5
    widths = (2 * (f - shares * worst) / roots)[:, knots].clip(0)
    # This keeps the last bound exact at λ = 1. Between samples, neither ratio has a maximum.
    needed = ((f - shares * f[:, -1:])[:, :-1] / (roots - shares)[:-1]).max(axis=1, initial=0.0)
    widths[:, -1] = np.maximum(widths[:, -1], needed)
    slopes = np.array([((f - np.outer(x, roots)) / shares).max(axis=1) for x in widths.T]).T
    return Tails(f[:, -1], worst[:, -1], slopes, widths, roots[knots[1:]] * roots[knots[:-1]])


class LimitGroups:
    """The sides of the limits' table that are planned for, step by step, and their groups.

    Attributes:
        places: each limit's step and column, flattened.
        rows: its side, step and column, flattened.
        are_shared: whether any group has more than one limit.
    """

    def __init__(self, is_chosen: Mask, grouping: str, units: Array) -> None:
        """``is_chosen`` is 2 × steps × columns. A group compares limits in ``units``, by column."""
        steps, sides, columns = np.nonzero(is_chosen.transpose(1, 0, 2))
        self.places, self.signs = steps * len(units) + columns, 2.0 * sides - 1
        self.rows, self._each = self.places + sides * is_chosen[0].size, np.arange(len(steps))
        groups = {"step": steps, "horizon": 0 * steps}.get(grouping, self._each)
        names, firsts, counts = np.unique(groups, return_index=True, return_counts=True)
        self.are_shared, width = len(names) < len(steps), np.arange(counts.max(initial=0))
        self._is_slot = width < counts[:, None]
        self._slots = firsts[:, None] + np.minimum(width, counts[:, None] - 1)
        self._padding = np.where(self._is_slot, 0.0, -NO_LIMIT)[..., None]
        self._firsts = np.arange(self._slots.size).reshape(self._slots.shape)
        self._members = np.equal.outer(names, groups) * units[columns]
        self._units = units[columns][self._slots]
        numbers = dict(zip(self.rows.tolist(), self._each.tolist(), strict=True))
        opposite = (self.rows + is_chosen[0].size) % is_chosen.size
        self._opposites = np.array([numbers.get(x, k) for k, x in enumerate(opposite.tolist())])
        self._shares = np.ones(len(steps))

    def check(self, means: Array, margins: Array, tails: Tails) -> tuple[Array, Array]:
        """A bound for each group, and the unit it is in. ``means`` count from the limits.

        Any level z above the means bounds it by z + Σ margin²/4(z − mean). Newton's method on the
        secular equation Σλ = 1 finds the best level.
        """
        units, slots = self._units, self._slots
        # A third axis has the bounds on f. The last gives a first level, where the best is chosen.
        levels = ((means[:, None] + tails.slopes)[slots] + self._padding) * units[..., None]
        halves = (margins[:, None] + tails.widths + TINY)[slots] * (units / 2)[..., None]
        level = _nearer_level(levels[..., -1], halves[..., -1], -np.inf)
        gaps = np.maximum(level[..., None] - levels, TINY * halves)
        best = (halves * halves / gaps).argmin(axis=2)
        # The two sides of a signal share one margin, so a side that the other covers is free.
        worst = means + tails.slopes[:, 0]
        covered = np.where(best[self._is_slot], means + tails.least, worst).take(self._opposites)
        best += self._firsts * levels.shape[2]
        means = np.where((worst < covered - TINY)[slots], -NO_LIMIT * units, levels.take(best))
        halves = halves.take(best)
        level = np.maximum(_nearer_level(means, halves, level), _least_level(means, halves))
        gaps = np.maximum(level - means, halves)
        shares = np.square(halves / gaps)
        bounds, rates = level[:, 0] + np.add.reduce(shares * gaps, 1), shares / gaps
        total = np.add.reduce(shares, 1, keepdims=True)
        rate = np.add.reduce(rates, 1, keepdims=True)
        shares = np.maximum(shares - (total - 1) * rates / rate, 0.0)
        shares /= np.add.reduce(shares, 1, keepdims=True)
        self._shares, sizes = shares[self._is_slot], np.add.reduce(shares * self._units, 1)
        return bounds / sizes, sizes

    def cuts(self, chosen: Mask, sizes: Array) -> Array:
        """Those of the ``chosen`` groups at the last check, as rows on (means, margins)."""
        members = self._members[chosen] / sizes[chosen, None]
        return np.hstack([members * self._shares, members * np.sqrt(self._shares)])

    def constants(self, cuts: Array, tails: Tails) -> Array:
        """Each cut's Σ f(λ)."""
        shares, roots = np.split(cuts, 2, axis=1)
        chosen = self._each, tails.switches.searchsorted((shares / (roots + TINY**2)) ** 2)
        return (shares * tails.slopes[chosen] + roots * tails.widths[chosen]).sum(axis=1)


def _least_level(means: Array, halves: Array) -> Array:
    """Below it, one limit alone would take more than the whole tail."""
    return np.maximum.reduce(means + halves, 1, keepdims=True)


def _nearer_level(means: Array, halves: Array, level: Array | float) -> Array:
    """A Newton step on 1/√Σλ = 1, where λ = (half/(level − mean))²."""
    level = np.maximum(level, _least_level(means, halves))
    gaps = np.maximum(level - means, halves)
    shares = np.square(halves / gaps)
    total = np.add.reduce(shares, 1, keepdims=True)
    rate = np.add.reduce(shares / gaps, 1, keepdims=True)
    return level + (np.sqrt(total) - 1) * total / rate
