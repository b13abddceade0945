"""A cone program, put together from whole arrays of coefficients at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._problem.arrays import Array, Indices, sums_at
from .cone_program import ConeProgram

# The column that stands for the number 1.
ONE = 0


class ConeBuilder:
    """Hands out columns and rows by number. A row's value is the sum of the terms added to it."""

    def __init__(self) -> None:
        self._width = 1
        self._in_cone: list[bool] = []
        self._cones: list[int] = []
        self._terms: list[Sequence[np.ndarray]] = []

    def variables(self, count: int) -> Indices:
        self._width += count
        return np.arange(self._width - count, self._width)

    def not_negative(self, count: int) -> Indices:
        self._in_cone += [False] * count
        return np.arange(len(self._in_cone) - count, len(self._in_cone))

    def cones(self, lengths: Sequence[int]) -> Indices:
        """The rows of some cones, one after another. Each starts with its axis."""
        first = len(self._in_cone)
        self._cones += lengths
        self._in_cone += [True] * sum(lengths)
        return np.arange(first, len(self._in_cone))

    def add(self, rows: ArrayLike, columns: ArrayLike, weights: ArrayLike = 1.0) -> None:
        """The three arrays are broadcast against each other."""
        self._terms.append([x.ravel() for x in np.broadcast_arrays(rows, columns, weights)])

    def add_forms(self, rows: Indices, forms: Array) -> None:
        """Each row of ``forms`` has the coefficients of the first columns, from ``ONE`` on."""
        which, columns = np.nonzero(forms)
        self._terms.append((rows[which], columns, forms[which, columns]))

    def program(self, cost: tuple[Indices, Array], squares: tuple[Indices, Array]) -> ConeProgram:
        """Its columns are ours without ``ONE``. The objective's parts are columns and weights."""
        rows, columns, weights = map(np.concatenate, zip(*self._terms, strict=True))
        count = len(self._in_cone)
        rows = np.argsort(np.argsort(self._in_cone, kind="stable"))[rows]
        is_constant = columns == ONE
        kept = ~is_constant & (weights != 0)
        return ConeProgram(
            cost=sums_at(*cost, self._width)[1:],
            squares=sums_at(*squares, self._width)[1:],
            matrix=sparse.csc_array(
                (weights[kept], (rows[kept], columns[kept] - 1)), (count, self._width - 1)
            ),
            constant=sums_at(rows[is_constant], weights[is_constant], count),
            equalities=0,
            inequalities=count - sum(self._cones),
            cones=self._cones,
        )
