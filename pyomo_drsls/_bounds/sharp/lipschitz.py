"""Variables that bound Lip(f, X), the Lipschitz constant of f along the columns of X."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..._model.algebra import Expression, SplitMatrix, Variable, is_number
from ..._model.averages import function_scale
from ..._model.epigraphs import Epigraphs
from ..._model.metadata import ModelMetadata
from ..._problem.atoms import Atom, Maximum, Norm1
from ..._problem.functions import ConvexFunction

# The weights of one piece of an atom, each with the row of X that it applies to.
_Piece = tuple[tuple[float, int], ...]


class LipschitzBounds:
    """States ``ConvexFunction.lipschitz``, the largest f(±X[:, c]) without f's offsets."""

    def __init__(self, block: Any, metadata: ModelMetadata, matrix: SplitMatrix) -> None:
        self._block, self._metadata, self._matrix = block, metadata, matrix
        self._columns = range(matrix.free.shape[1])
        self._epigraphs = Epigraphs(block, metadata.hints)
        self._known: dict[frozenset[_Piece], Variable] = {}
        block.value = pyo.Var(pyo.Any, dense=False, doc="Lip(f, X), for the cost and each group")
        block.cap = pyo.Constraint(pyo.Any, doc="f's slope along a column of X ≤ value")

    def of(self, index: int) -> Variable:
        """The bound for one of the problem's functions: the cost (0), or a group (from 1)."""
        scaled = self._metadata.scaled
        function = scaled.functions[index]
        self._epigraphs.start((index,), function_scale(function, scaled) / scaled.typical_output)
        if len(function.atoms) != 1 or not isinstance(function.atoms[0], Maximum):
            return self._cap(index, self._slopes_of_sum(function))
        # Limits that differ only in sign or in their bound share one variable.
        pieces = frozenset(_up_to_sign(piece) for piece in _pieces(function.atoms[0]) if piece)
        if pieces not in self._known:
            slopes = [x for p in sorted(pieces) for c in self._columns for x in self._sides(p, c)]
            self._known[pieces] = self._cap(index, slopes)
        return self._known[pieces]

    def _cap(self, index: int, slopes: list[Expression]) -> Variable:
        value, hints = self._block.value[index], self._metadata.hints
        value.setlb(max([0.0, *filter(is_number, slopes)]))
        hints.scale(value, self._epigraphs.scale)
        for number, slope in enumerate(slopes):
            if not is_number(slope):
                row = self._block.cap.add((index, number), slope <= value)
                hints.defines(row, value)
                if index:
                    hints.role(row, "lazy")
        return value

    def _slopes_of_sum(self, function: ConvexFunction) -> list[Expression]:
        atoms = [(atom, _pieces(atom)) for atom in function.atoms]
        even = [(atom, pieces) for atom, pieces in atoms if atom.is_even or _is_mirrored(atom)]
        others = [(atom, pieces) for atom, pieces in atoms if (atom, pieces) not in even]
        slopes = []
        for column in self._columns:
            shared = sum(self._even_slope(atom, pieces, column) for atom, pieces in even)
            for sign in (1.0, -1.0) if others else (1.0,):
                slopes.append(shared + sum(self._slope(*x, column, sign) for x in others))
        return slopes

    def _even_slope(self, atom: Atom, pieces: list[_Piece], column: int) -> Expression:
        """The slope of an even atom, from the variables for |X| where a piece is one entry."""
        largest = self._epigraphs.largest
        if isinstance(atom, Norm1):
            return sum(largest(self._sides(piece, column)) for piece in pieces)
        if isinstance(atom, Maximum):
            halves = sorted(set(map(_up_to_sign, pieces)))
            return largest([largest(self._sides(piece, column)) for piece in halves])
        return self._slope(atom, pieces, column, 1.0)

    def _slope(self, atom: Atom, pieces: list[_Piece], column: int, sign: float) -> Expression:
        return atom.epigraph([sign * self._along(x, column) for x in pieces], self._epigraphs)

    def _along(self, piece: _Piece, column: int) -> Expression:
        return sum(weight * self._matrix[row, column] for weight, row in piece)

    def _sides(self, piece: _Piece, column: int) -> list[Expression]:
        """Expressions whose largest is at least the magnitude of a piece along a column."""
        if len(piece) == 1:
            ((weight, row),) = piece
            return [abs(weight) * abs(self._matrix)[row, column]]
        value = self._along(piece, column)
        return [value, -value]


def _pieces(atom: Atom) -> list[_Piece]:
    return [
        tuple(zip(row[used].tolist(), atom.support[used].tolist(), strict=True))
        for row, used in zip(atom.matrix, np.not_equal(atom.matrix, 0), strict=True)
    ]


def _negated(piece: _Piece) -> _Piece:
    return tuple((-weight, row) for weight, row in piece)


def _up_to_sign(piece: _Piece) -> _Piece:
    return max(piece, _negated(piece))


def _is_mirrored(atom: Atom) -> bool:
    """Whether this is a maximum that holds each piece with both signs."""
    pieces = set(_pieces(atom))
    return isinstance(atom, Maximum) and pieces == set(map(_negated, pieces))
