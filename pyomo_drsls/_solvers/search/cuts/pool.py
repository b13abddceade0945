"""The cuts in an LP. Those that stay slack are dropped, so the LP does not grow without end."""

from __future__ import annotations

import numpy as np

from ...._problem.arrays import Indices
from ...linear import LinearProgram, RowBlock, Solution

# A cut goes once it has been slack in this many solves in a row, and enough others go with it.
PATIENCE = 15
BATCH = 100


class CutPool:
    """Owns every row that is added to ``lp`` from now on."""

    def __init__(self, lp: LinearProgram) -> None:
        self._lp = lp
        self._first = lp.n_rows
        self._owners = np.zeros(0, dtype=np.intp)
        self._idle = np.zeros(0)

    def add(self, cuts: list[tuple[RowBlock, Indices]], for_good: bool = False) -> None:
        """Add blocks of cuts, each with the average that every row bounds, or −1."""
        if not cuts:
            return
        blocks, owners = zip(*cuts, strict=True)
        rows = self._lp.add_rows(RowBlock.join(list(blocks)))
        self._owners = np.concatenate([self._owners, *owners])
        self._idle = np.concatenate([self._idle, np.full(len(rows), -np.inf if for_good else 0.0)])

    def observe(self, solution: Solution) -> None:
        first = self._first
        used = solution.duals[first:] != 0
        self._idle = np.where(used, np.minimum(self._idle, 0), self._idle + 1)
        stale = self._idle >= PATIENCE
        if stale.sum() >= BATCH:
            # A slack row is basic, so the basis stays valid without it.
            slack = (self._lp.row_upper - self._lp.activity(solution.x))[first:] > 1e-7
            self._idle[stale & ~slack] = 0
            self._delete(stale & slack)

    def drop(self, averages: list[int]) -> None:
        self._delete(np.isin(self._owners, averages))

    def _delete(self, which: np.ndarray) -> None:
        self._lp.delete_rows(self._first + np.flatnonzero(which))
        self._owners, self._idle = self._owners[~which], self._idle[~which]
