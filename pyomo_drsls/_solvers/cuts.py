"""What both cutting-plane methods use: the tangents of cones, and a pool of cuts."""

import numpy as np

from .._problem.arrays import Array, Indices, sums_at
from .linear import LinearProgram, RowBlock, Solution
from .program import Cone

# Cuts are dropped in batches of at least this size.
_LEAST_BATCH = 100


class ConeCuts:
    """Second-order cones as cuts, one side at a time (Vielma, Dunning, Huchette and Lubin, 2017).

    ‖s‖ ≤ t holds when sⱼ² ≤ τⱼt and Στⱼ ≤ t. Tangents of the small cones combine freely, so far
    fewer are needed than of the large one. The shares τ are LP columns from ``first_column`` on.
    """

    def __init__(self, cones: list[Cone], first_column: int) -> None:
        self.axes = np.array([cone.axis for cone in cones], dtype=np.intp)
        self._counts = np.array([len(cone.sides) for cone in cones], dtype=np.intp)
        self._owners = np.repeat(np.arange(len(cones)), self._counts)
        self._sides = np.array([side for cone in cones for side in cone.sides], dtype=np.intp)
        self._stretch = np.array([factor for cone in cones for factor in cone.stretch])
        self.shares = first_column + np.arange(len(self._sides))

    def budgets(self) -> RowBlock:
        """Στⱼ ≤ t for each cone."""
        ends, zeros = np.cumsum(self._counts), np.zeros(len(self.axes))
        columns = np.insert(self.shares, ends, self.axes)
        values = np.insert(np.ones(len(self.shares)), ends, -1.0)
        return RowBlock(self._counts + 1, columns, values, zeros - np.inf, zeros)

    def first_cuts(self) -> RowBlock:
        """Two opposite tangents for each side, which together say ‖s‖₁/√n ≤ t."""
        x, everything = np.zeros(self.shares.max(initial=0) + 1), np.ones(len(self.axes), bool)
        x[self._sides] = 1 / self._stretch
        return RowBlock.join([self.cuts(x, everything), self.cuts(-x, everything)])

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
        excess = np.maximum((values * x[columns]).sum(axis=1), 0.0)
        # Each cut costs pivots, so a side that is far less broken than the others waits.
        means = sums_at(self._owners, excess, len(self.axes)) / self._counts
        broken = wanted[self._owners] & (excess > np.maximum(means / 2, 2e-9)[self._owners])
        return RowBlock.at_most(columns[broken], values[broken], np.zeros(broken.sum()))


class CutPool:
    """Owns the rows that are added to ``lp`` from now on, and drops those that stay slack.

    That takes ``patience`` solves in a row without a multiplier.
    """

    def __init__(self, lp: LinearProgram, patience: int) -> None:
        self._lp, self._patience = lp, patience
        self._first = lp.n_rows
        self._owners = np.zeros(0, dtype=np.intp)
        self._idle = np.zeros(0)

    def add(self, cuts: list[tuple[RowBlock, Indices]], permanent: bool = False) -> None:
        """Add blocks of cuts, each with the average that every row bounds, or −1."""
        if not cuts:
            return
        blocks, owners = zip(*cuts, strict=True)
        rows = self._lp.add_rows(RowBlock.join(list(blocks)))
        self._owners = np.concatenate([self._owners, *owners])
        self._idle = np.concatenate([self._idle, np.full(len(rows), -np.inf if permanent else 0.0)])

    def drop_idle(self, solution: Solution) -> None:
        first = self._first
        used = solution.duals[first:] != 0
        self._idle = np.where(used, np.minimum(self._idle, 0), self._idle + 1)
        stale = self._idle >= self._patience
        if stale.sum() >= _LEAST_BATCH:
            # A slack row is basic, so the basis stays valid without it.
            slack = (self._lp.row_upper - self._lp.activity(solution.x))[first:] > 1e-7
            self._idle[stale & ~slack] = 0
            self._delete(stale & slack)

    def drop(self, averages: list[int]) -> None:
        self._delete(np.isin(self._owners, averages))

    def _delete(self, which: np.ndarray) -> None:
        self._lp.delete_rows(self._first + np.flatnonzero(which))
        self._owners, self._idle = self._owners[~which], self._idle[~which]
