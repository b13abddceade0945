"""Variables that bound Lip(f, X), the Lipschitz constant of f along the columns of X."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._problem.atoms import Atom
from .._problem.functions import ConvexFunction
from .algebra import Linear, SplitMatrix, Variable, nonzeros
from .averages import function_size
from .ledger import Ledger, RowRole

_Sparse = tuple[tuple[float, int], ...]


class LipschitzBounds:
    """States ``ConvexFunction.lipschitz`` for a matrix of variables, in a block of its own."""

    def __init__(self, block: Any, ledger: Ledger, matrix: SplitMatrix) -> None:
        self._block = block
        self._ledger = ledger
        self._matrix = matrix
        self._known: dict[frozenset[_Sparse], Variable] = {}
        self._size = 1.0
        self._helpers = 0

    def of(self, function: ConvexFunction, index: int, role: RowRole) -> Variable:
        """The bound for function ``index``. Limits that differ only in sign or bound share one."""
        self._size = function_size(function, self._ledger) / self._ledger.output_size
        if len(function.atoms) == 1 and function.atoms[0].kind == "max":
            rows = frozenset(_up_to_sign(row) for row in _sparse_rows(function.atoms[0]) if row)
            if rows not in self._known:
                self._known[rows] = self._cap(self._slopes_of_maximum(sorted(rows)), index, role)
            return self._known[rows]
        return self._cap(self._slopes_of_sum(function), index, role)

    def _cap(self, slopes: list[Linear], index: int, role: RowRole) -> Variable:
        least = max([0.0, *(slope.constant for slope in slopes if not slope.terms)])
        cap = self._ledger.add_variable(self._block, "value", self._size, lower=least, key=index)
        rows = {(index, key): x.at_most(cap) for key, x in enumerate(slopes) if x.terms}
        self._ledger.add_rows(self._block, "cap", rows, role)
        return cap

    def _slopes_of_maximum(self, rows: list[_Sparse]) -> list[Linear]:
        slopes = []
        for row in rows:
            for column in self._matrix.columns:
                if len(row) == 1:
                    slopes.append(self._along(row, column, size=True))
                else:
                    value = self._along(row, column)
                    slopes += value, Linear().add(value, -1.0)
        return slopes

    def _slopes_of_sum(self, function: ConvexFunction) -> list[Linear]:
        atoms = [(atom.kind, _sparse_rows(atom)) for atom in function.atoms]
        one_sided = [rows for kind, rows in atoms if kind == "max" and not _is_symmetric(rows)]
        slopes = []
        for column in self._matrix.columns:
            even = Linear()
            for kind, rows in atoms:
                if kind == "norm1":
                    for row in rows:
                        even.add(self._magnitude(row, column))
                elif kind == "norm2":
                    even.add(self._length([self._along(row, column) for row in rows]))
                elif _is_symmetric(rows):
                    halves = sorted({_up_to_sign(row) for row in rows})
                    even.add(self._largest([self._magnitude(row, column) for row in halves]))
            for sign in (1.0, -1.0) if one_sided else (1.0,):
                slope = Linear().add(even)
                for rows in one_sided:
                    pieces = [Linear().add(self._along(row, column), sign) for row in rows]
                    slope.add(self._largest(pieces))
                slopes.append(slope)
        return slopes

    def _along(self, row: _Sparse, column: int, *, size: bool = False) -> Linear:
        return self._matrix.combine(((weight, at, column) for weight, at in row), size=size)

    def _magnitude(self, row: _Sparse, column: int) -> Linear:
        if len(row) == 1:
            return self._along(row, column, size=True)
        value = self._along(row, column)
        return self._largest([value, Linear().add(value, -1.0)])

    def _largest(self, pieces: list[Linear]) -> Linear:
        if len(pieces) == 1:
            return pieces[0]
        least = max((piece.constant for piece in pieces if not piece.terms), default=None)
        if least is not None and not any(piece.terms for piece in pieces):
            return Linear(least)
        key, helper = self._helper(least)
        rows = {(key, at): piece.at_most(helper) for at, piece in enumerate(pieces) if piece.terms}
        self._ledger.add_rows(self._block, "piece", rows)
        return Linear(terms=[(1.0, helper)])

    def _length(self, parts: list[Linear]) -> Linear:
        constant = float(np.linalg.norm([part.constant for part in parts if not part.terms]))
        varying = [part for part in parts if part.terms]
        if not varying:
            return Linear(constant)
        # Solvers recognise a cone only when it is written over plain variables.
        sides = []
        for part in varying + [Linear(constant)] * (constant > 0):
            key, side = self._helper(None)
            self._ledger.add_rows(self._block, "side", {key: part.equals((1.0, side))})
            sides.append(side)
        key, length = self._helper(constant)
        cone = sum(side**2 for side in sides) - length**2 <= 0
        self._ledger.add_rows(self._block, "cone", {key: cone})
        return Linear(terms=[(1.0, length)])

    def _helper(self, lower: float | None) -> tuple[int, Variable]:
        key = self._helpers = self._helpers + 1
        return key, self._ledger.add_variable(
            self._block, "helper", self._size, lower=lower, key=key
        )


def _sparse_rows(atom: Atom) -> list[_Sparse]:
    return [tuple(nonzeros(row, atom.support)) for row in atom.matrix]


def _negated(row: _Sparse) -> _Sparse:
    return tuple((-weight, at) for weight, at in row)


def _up_to_sign(row: _Sparse) -> _Sparse:
    return max(row, _negated(row))


def _is_symmetric(rows: list[_Sparse]) -> bool:
    return set(rows) == {_negated(row) for row in rows}
