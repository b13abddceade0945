"""Linear Pyomo expressions, built without operator overloading because that is much faster."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from .._problem.arrays import Array

Variable = Any
Row = tuple[float | None, Any, float | None]


@dataclass
class Linear:
    """A constant plus coefficients times variables."""

    constant: float = 0.0
    terms: list[tuple[float, Variable]] = field(default_factory=list)

    @classmethod
    def of(cls, coefficients: Array, variables: Iterable[Variable], constant: float = 0) -> Linear:
        pairs = zip(coefficients.tolist(), variables, strict=True)
        return cls(float(constant), [pair for pair in pairs if pair[0]])

    def add(self, other: Linear, factor: float = 1.0) -> Linear:
        self.constant += factor * other.constant
        self.terms += [(factor * value, variable) for value, variable in other.terms]
        return self

    def __add__(self, other: Linear | float) -> Linear:
        if isinstance(other, Linear):
            return Linear(self.constant + other.constant, self.terms + other.terms)
        return Linear(self.constant + other, list(self.terms))

    def __mul__(self, factor: float) -> Linear:
        return Linear().add(self, factor)

    def __neg__(self) -> Linear:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__

    def expression(self) -> Any:
        return LinearExpression([self.constant, *map(MonomialTermExpression, self.terms)])

    def equals(self, *terms: tuple[float, Variable]) -> Row:
        """The row ``self = Σ terms``."""
        return (-self.constant, self._minus(terms), -self.constant)

    def at_most(self, variable: Variable) -> Row:
        """The row ``self ≤ variable``."""
        return (None, self._minus([(1.0, variable)]), -self.constant)

    def _minus(self, terms: Iterable[tuple[float, Variable]]) -> Any:
        moved = [(-value, variable) for value, variable in terms]
        return LinearExpression(list(map(MonomialTermExpression, self.terms + moved)))


class SplitMatrix:
    """A matrix whose free entries are ``plus − minus``, so that ``plus + minus`` bounds their size.

    The other entries are those of ``constant``.
    """

    def __init__(self, constant: Array, free: np.ndarray, plus: Variable, minus: Variable) -> None:
        self.constant = np.where(free, 0.0, constant)
        self.free = free
        self.parts = {key: (plus[key], minus[key]) for key in plus}
        self._constants = self.constant.tolist()

    @property
    def columns(self) -> range:
        return range(self.constant.shape[1])

    def entry(self, row: int, column: int) -> tuple[tuple[float, Variable], ...]:
        plus, minus = self.parts[row, column]
        return (1.0, plus), (-1.0, minus)

    def combine(self, weighted: Iterable[tuple[float, int, int]], *, size: bool = False) -> Linear:
        """Σ weight·X[row, column] or, with ``size``, a bound on Σ |weight·X[row, column]|."""
        total = Linear()
        for weight, row, column in weighted:
            parts = self.parts.get((row, column))
            if parts is None:
                value = weight * self._constants[row][column]
                total.constant += abs(value) if size else value
            elif size:
                total.terms += (abs(weight), parts[0]), (abs(weight), parts[1])
            else:
                total.terms += (weight, parts[0]), (-weight, parts[1])
        return total

    def column_norm(self, rows: range, column: int, weight: float = 1.0) -> Linear:
        return self.combine(((weight, row, column) for row in rows), size=True)


def nonzeros(vector: Array, positions: Iterable[int] | None = None) -> list[tuple[float, int]]:
    """(value, position) for each entry that is not zero."""
    places = range(len(vector)) if positions is None else positions
    return [(x, int(place)) for x, place in zip(vector.tolist(), places, strict=True) if x]


def entries(mask: np.ndarray) -> list[tuple[int, int]]:
    return [(row, column) for row, column in np.argwhere(mask).tolist()]
