"""Second-order cones as cuts, one side at a time (Vielma, Dunning, Huchette and Lubin, 2017).

‖s‖ ≤ t holds when sⱼ² ≤ τⱼt and Στⱼ ≤ t. Tangents of the small cones combine freely, so far fewer
are needed than of the large one.
"""

from __future__ import annotations

import numpy as np

from .._problem.arrays import Array, Indices, sums_at
from .linear import RowBlock
from .program import Cone


class ConeCuts:
    """The shares τ are LP columns of their own, numbered from ``first_column``."""

    def __init__(self, cones: list[Cone], first_column: int) -> None:
        self.axes = np.array([cone.axis for cone in cones], dtype=np.intp)
        self._counts = np.array([len(cone.sides) for cone in cones], dtype=np.intp)
        self._owners = np.repeat(np.arange(len(cones)), self._counts)
        self._sides = np.array([side for cone in cones for side in cone.sides], dtype=np.intp)
        self._stretch = np.array([factor for cone in cones for factor in cone.stretch])
        self.shares = first_column + np.arange(len(self._sides))

    def budgets(self) -> RowBlock:
        """Στⱼ ≤ t for each cone."""
        ends, count = np.cumsum(self._counts), len(self.axes)
        return RowBlock(
            self._counts + 1,
            np.insert(self.shares, ends, self.axes),
            np.insert(np.ones(len(self.shares)), ends, -1.0),
            np.full(count, -np.inf),
            np.zeros(count),
        )

    def with_shares(self, bounds: Array) -> Array:
        """Bounds on the core's columns, followed by those that they imply for the shares."""
        upper = bounds[1, self.axes[self._owners]]
        return np.hstack([bounds, [np.zeros(len(upper)), upper]])

    def lengths(self, x: Array) -> Array:
        squares = np.square(self._stretch * x[self._sides])
        return np.sqrt(sums_at(self._owners, squares, len(self.axes)))

    def cuts(self, x: Array, wanted: np.ndarray) -> RowBlock:
        """τⱼ ≥ 2αsⱼ − α²t at α = sⱼ/‖s‖, for the sides of ``wanted`` cones that break it."""
        sides = self._stretch * x[self._sides]
        slopes = sides / np.maximum(self.lengths(x), 1e-150)[self._owners]
        columns: Indices = np.column_stack([self._sides, self.axes[self._owners], self.shares])
        values = np.column_stack([2 * slopes * self._stretch, -(slopes**2), -np.ones(len(sides))])
        broken = wanted[self._owners] & ((values * x[columns]).sum(axis=1) > 2e-9)
        return RowBlock.at_most(columns[broken], values[broken], np.zeros(broken.sum()))
