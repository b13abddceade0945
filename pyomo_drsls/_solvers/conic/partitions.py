"""Sample averages over cells of samples, split until no kink runs through a cell.

A convex function of a cell's mean is at most its mean over the cell, so every partition gives a
relaxation, and one whose cells each lie on a single piece is exact (Song and Luedtke, 2015).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ..._model.metadata import ScalarAverage
from ..._problem.arrays import Array
from ..compiler import Compiled

# So many samples on each side of a kink get a cell each, as they are the likeliest to cross it.
_NEAR_A_KINK = 3


class Partition:
    """The rows of one of the model's scalar averages, over x, a 1, and a column for each cell."""

    def __init__(self, compiled: Compiled, average: ScalarAverage, whitened: Array) -> None:
        scalar, self._whitened, self._tail = average.scalar, whitened, average.tail
        self._slopes = average.slopes / average.scale
        at_mean = [
            a * scalar.mean + x for a, x in zip(average.slopes.tolist(), average.rests, strict=True)
        ]
        forms = _affine(compiled, [*scalar.noise_map, *at_mean, average.variable])
        self._columns = np.unique(forms.indices)
        dense = forms[:, self._columns].toarray()
        self._noise_map, rest = np.split(dense, [len(scalar.noise_map)])
        self._at_mean, self._variable = rest[:-1] / average.scale, rest[-1] / average.scale
        self._cells = np.zeros(len(whitened), dtype=np.intp)
        self._width = forms.shape[1]

    def rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Values that must not be negative: their part over x and 1, and over the cells."""
        counts = np.bincount(self._cells)
        members = sparse.csr_array(
            (1 / counts[self._cells], (self._cells, np.arange(len(self._cells))))
        )
        moves = members @ self._whitened @ self._noise_map
        pieces = self._at_mean[:, None] + self._slopes[:, None, None] * moves
        dense = sparse.csr_array(np.vstack([*-pieces, self._variable / self._tail]))
        shape = dense.shape[0], self._width
        on_x = sparse.csr_array((dense.data, self._columns[dense.indices], dense.indptr), shape)
        count = len(counts)
        weights = np.r_[np.ones(shape[0] - 1), -counts / (len(self._cells) * self._tail)]
        places = np.tile(np.arange(count), len(pieces) + 1)
        return on_x, sparse.csr_array((weights, places, np.r_[: shape[0], len(weights)]))

    def refine(self, x: Array, tolerance: float) -> bool:
        """Split cells if the average over all samples passes its variable at ``x``, then 1."""
        x = x[self._columns]
        moves = self._whitened @ (self._noise_map @ x)
        order = np.argsort(moves)
        pieces = (self._at_mean @ x)[:, None] + self._slopes[:, None] * moves[order]
        if pieces.max(axis=0).mean() - self._variable @ x <= tolerance * self._tail:
            return False
        deciding = pieces.argmax(axis=0)
        ranks = np.arange(len(order))
        labels = np.cumsum(np.r_[0, np.diff(deciding) != 0])
        kinks = np.flatnonzero(np.diff(labels)) + 1
        if self._tail < 1 and not self._cells.any():
            # A first answer knows nothing of the tails, but that is where the kinks will be.
            edge = self._tail * len(order)
            kinks = np.array([edge, len(order) - edge])[
                [min(self._slopes) < 0, max(self._slopes) > 0]
            ]
            labels = np.searchsorted(kinks, ranks)
        is_near = (np.abs(ranks[:, None] + 0.5 - kinks) < _NEAR_A_KINK).any(axis=1)
        labels = np.where(is_near & (np.ptp(moves) > 0), len(order) + ranks, labels)
        before = self._cells.max()
        keys = self._cells[order] * 2 * len(order) + labels
        self._cells[order] = np.unique(keys, return_inverse=True)[1]
        return bool(self._cells.max() > before)


def _affine(compiled: Compiled, expressions: Sequence[Any]) -> sparse.csr_array:
    """Linear expressions or numbers, as rows over the program's columns and a 1."""
    width, values, columns, starts = len(compiled.scales), [], [], [0]
    for expression in expressions:
        form = generate_standard_repn(expression, compute_values=True)
        places = compiled.columns(form.linear_vars)
        values += [*(form.linear_coefs * compiled.scales[places]), float(form.constant)]
        columns += [*places, width]
        starts.append(len(values))
    return sparse.csr_array((values, columns, starts), (len(expressions), width + 1))
