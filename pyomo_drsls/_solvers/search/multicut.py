"""Cuts on each sample, and not on their average: the multicut L-shaped method.

With few samples an average is far from smooth, and its cuts take hundreds of rounds. Those of
single samples take about twenty, on a larger LP.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._problem.arrays import Array, Indices
from ..._problem.atoms import ATOMS
from ..averages import Batch
from ..core import Core
from ..linear import RowBlock
from ..program import Cone

# The most numbers in the samples' pieces, written out.
_MOST_ENTRIES = 2e7


def multicut_size(core: Core) -> float:
    """About how many columns it adds; infinite if that is too many, or if no 2-norm needs it."""
    averages = core.averages
    norms = sum(x.offset.size for x in averages.batches if x.spans[0][0] == "norm2")
    entries = sum(x.matrix.size for x in averages.batches) * averages.spread.size
    size = (norms + len(averages.columns)) * averages.n_samples
    return size if norms and entries <= _MOST_ENTRIES else np.inf


class SampleEpigraphs:
    """tᵢ ≥ f(ηᵢ) for a batch of averages of one atom, in LP columns from ``first`` to ``end``.

    A 2-norm becomes ``cones``, and other atoms get ``cuts``. Under CVaR, tᵢ ≤ z + an excess.
    ``values`` has the column of the average that each tᵢ belongs to.
    """

    def __init__(self, core: Core, batch: Batch, first: int) -> None:
        (members, pieces), count = batch.offset.shape, core.averages.n_samples
        self._atom, self._count, self.end = ATOMS[batch.spans[0][0]], count, first
        values = core.averages.columns[batch.members]
        self.values = np.repeat(values, count)
        self._outcomes = t = self._columns(members, count)
        self.lower = np.full(t.size, 0.0 if self._atom.is_even else -np.inf)
        self._pieces, self._constant = core.averages.sample_pieces(batch, first)
        share, self.cones = np.full(count, 1 / (batch.tail * count)), []
        if batch.tail < 1:
            z, excess = self._columns(members, 1), self._columns(members, count)
            self.lower = np.r_[self.lower, np.full(members, -np.inf), np.zeros(t.size)]
            self.rows = [
                _at_most_zero(np.dstack([t, z + 0 * t, excess]), [1, -1, -1]),
                _at_most_zero(np.column_stack([excess, z, values]), [*share, 1, -1]),
            ]
        else:
            self.rows = [_at_most_zero(np.column_stack([t, values]), [*share, -1])]
        if self._atom.kind == "norm2":
            sides = self._columns(t.size, pieces)
            self.lower = np.append(self.lower, np.full(sides.size, -np.inf))
            self.cones = [Cone(int(t.flat[i]), x, np.ones(pieces)) for i, x in enumerate(sides)]
            matrix = self._less(self._pieces, sides.ravel())
            self.rows.append(RowBlock.of(matrix, -self._constant, -self._constant))
        elif not self._atom.is_even:
            # A free tᵢ without a cut would make up for all the others.
            self.rows.append(self.cuts(np.r_[np.zeros(first), self.lower], np.ones(first, bool)))

    def cuts(self, x: Array, wanted: np.ndarray) -> RowBlock:
        """Tangents at x, for the samples that exceed their tᵢ, of the ``wanted`` columns."""
        t = self._outcomes.ravel()
        pieces = (self._pieces @ x[: self._pieces.shape[1]] + self._constant).reshape(len(t), -1)
        broken = wanted[self.values] & (self._atom.value(pieces, 1) - x[t] > 2e-9)
        starts = pieces.shape[1] * np.arange(len(t) + 1)
        entries = self._atom.slope(pieces, 1).ravel(), np.arange(pieces.size), starts
        slopes = sparse.csr_array(entries)[np.flatnonzero(broken)]
        limits = -slopes @ self._constant
        return RowBlock.of(self._less(slopes @ self._pieces, t[broken]), limits - np.inf, limits)

    def bounds(self, of_core: Array) -> Array:
        """Bounds on this batch's columns at their least, from those on the core's columns."""
        if self._atom.is_even:
            most = self._count * of_core[1, self.values].max()
        else:
            sizes = np.abs(of_core).max(axis=0)
            on_core = abs(self._pieces[:, : len(sizes)])
            most = 2 * (on_core @ sizes + np.abs(self._constant)).max()
        return np.array([np.maximum(self.lower, -most), np.full(len(self.lower), most)])

    def _columns(self, rows: int, length: int) -> Indices:
        self.end += rows * length
        return np.arange(self.end - rows * length, self.end).reshape(rows, length)

    def _less(self, matrix: sparse.csr_array, columns: Indices) -> sparse.csr_array:
        """Each row of ``matrix``, less one of ``columns``."""
        own = sparse.eye_array(self.end, format="csr")
        return matrix @ own[: matrix.shape[1]] - own[columns]


def _at_most_zero(columns: Indices, weights: list[float]) -> RowBlock:
    columns = columns.reshape(-1, len(weights))
    return RowBlock.at_most(columns, weights + 0.0 * columns, np.zeros(len(columns)))
