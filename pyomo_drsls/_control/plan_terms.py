"""The rows of a plan's cost or limits, once Φu is fixed.

A form is an affine function of the plan's variables: a row of coefficients, then a constant.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._problem.arrays import Array, Indices
from .._problem.functions import tail_weights
from .._problem.scalars import Scalars
from .._theory.maxima import bound_maxima

NewVariables = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Tangent:
    """Where the maxima were evaluated: their bounds, and each branch's share and samples."""

    means: Array
    bounds: Array
    shares: Array
    values: Array


class PlanTerms:
    """Each scalar is a form for its mean, fixed deviations from that, and a form for its margin.

    Attributes:
        tops: a form for each maximum, which the rows hold above its bound.
        slacks: a form for each branch, by which it is relaxed.
    """

    def __init__(
        self,
        scalars: Scalars,
        tail: float,
        signal_sizes: Array,
        means: Array,
        margins: Array,
        deviations: Array,
    ) -> None:
        self.scalars, self.tail = scalars, tail
        self.means, self.margins, self.deviations = means, margins, deviations
        self.sizes = np.abs(scalars.directions) @ signal_sizes
        self.branch_sizes = scalars.steepness * self.sizes[scalars.branch_directions]
        self.branch_sizes[self.branch_sizes == 0] = 1.0
        self.maximum_sizes = np.full(len(scalars.maximum_functions), np.inf)
        np.minimum.at(self.maximum_sizes, scalars.branch_maxima, self.branch_sizes)
        self.tops = np.zeros((len(self.maximum_sizes), means.shape[1]))
        self.slacks = np.zeros((len(self.branch_sizes), means.shape[1]))

    def piece_rows(self) -> Array:
        """Forms that must not be negative: each piece alone, which is all that one limit needs."""
        scalars, is_new = self.scalars, self.scalars.is_piece
        branch = np.nonzero(is_new)[0]
        along, slopes = scalars.branch_directions[branch], scalars.slopes[is_new][:, None]
        rows = slopes * self.means[along] - self.slacks[branch]
        rows += scalars.steepness[branch, None] * self.margins[along]
        rows[:, -1] += scalars.offsets[is_new]
        if self.tail < 1:
            moves = slopes * self.deviations[along]
            rows[:, -1] += (tail_weights(moves, self.tail) * moves).sum(axis=1)
        owner = scalars.branch_maxima[branch]
        return (self.tops[owner] - rows) / self.maximum_sizes[owner, None]

    def roots(self, index: int, new_variables: NewVariables) -> tuple[Array, Array, Array]:
        """Variables above RMS + m for each piece of a sum of squares, their sizes and cones."""
        squares = self.scalars.squares[index]
        along, slopes = squares.directions, squares.slopes[:, None]
        sizes = np.abs(squares.slopes) * self.sizes[along]
        sizes[sizes == 0] = sizes.max()
        roots = new_variables(sizes)
        cones = np.zeros((len(sizes), 3, roots.shape[1]))
        cones[:, 0] = roots - np.abs(slopes) * self.margins[along]
        cones[:, 1] = slopes * self.means[along]
        cones[:, 1, -1] += squares.offsets
        cones[:, 2, -1] = squares.slopes * self.deviations.std(axis=1)[along]
        return roots, sizes, cones / sizes[:, None, None]

    def tangent(self, means: Array, margins: Array, slacks: Array) -> Tangent:
        scalars = self.scalars
        values = scalars.branch_values(means[:, None] + self.deviations) - slacks[:, None]
        own = scalars.steepness * margins[scalars.branch_directions]
        found = bound_maxima(values, own, scalars.branch_maxima, self.tail, accuracy=1e-9)
        return Tangent(means, *found, values)

    def cuts(self, at: Tangent, chosen: Indices) -> Array:
        """For each ``chosen`` maximum, a form that lies below its bound and touches it ``at``."""
        scalars, count = self.scalars, self.deviations.shape[1]
        branch = np.flatnonzero(np.isin(scalars.branch_maxima, chosen))
        along, shares = scalars.branch_directions[branch], at.shares[branch]
        order = np.argsort(-at.values[branch], axis=1)[:, : int(self.tail * count) + 1]
        most = 1 / (self.tail * count)
        weights = np.clip(shares[:, None] - most * np.arange(order.shape[1]), 0, most)
        moves = np.take_along_axis(self.deviations[along], order, axis=1)
        slopes, offsets = scalars.slopes[branch], scalars.offsets[branch]
        pieces = slopes[:, None] * (at.means[along, None] + moves)[..., None] + offsets[:, None]
        deciding = pieces.argmax(axis=2)
        slopes, offsets = (np.take_along_axis(x, deciding, axis=1) for x in (slopes, offsets))
        rows = (weights * slopes).sum(axis=1)[:, None] * self.means[along]
        rows += (np.sqrt(shares) * scalars.steepness[branch])[:, None] * self.margins[along]
        rows -= shares[:, None] * self.slacks[branch]
        rows[:, -1] += (weights * (slopes * moves + offsets)).sum(axis=1)
        return np.add.reduceat(rows, np.searchsorted(scalars.branch_maxima[branch], chosen))
