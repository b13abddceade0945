"""The two helpers that the model's rules use: a sparse inner product, and a matrix with |·|."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo

from .._deadline import check_deadline
from .._problem.arrays import Array

# A Pyomo variable or expression. A plain number stands for a constant one.
Variable: TypeAlias = Any
Expression: TypeAlias = Any


def dot(weights: Array, entries: Iterable[Expression]) -> Expression:
    """Σ weight·entry, without the terms whose weight is zero."""
    check_deadline()
    pairs = zip(weights.tolist(), entries, strict=True)
    return sum(weight * entry for weight, entry in pairs if weight)


def is_number(expression: Expression) -> bool:
    return isinstance(expression, int | float)


def as_vector(variables: Variable) -> np.ndarray:
    """The entries of an indexed variable, as an array that can be sliced."""
    return np.fromiter(variables.values(), dtype=object)


def entries(mask: np.ndarray) -> list[tuple[int, int]]:
    """The places where ``mask`` is true, row by row."""
    return [(row, column) for row, column in np.argwhere(mask).tolist()]


class SplitMatrix:
    """A matrix X whose ``free`` entries are X⁺ − X⁻ ≥ 0 each, so that X⁺ + X⁻ is at least |X|.

    ``X[rows, columns]`` and ``abs(X)[rows, columns]`` slice as NumPy does. They hold expressions
    at the free entries, and the numbers of ``constant`` elsewhere.
    """

    def __init__(self, block: Any, name: str, constant: Array, free: np.ndarray, doc: str) -> None:
        self.constant, self.free = np.where(free, 0.0, constant), free
        index = pyo.Set(initialize=entries(free), dimen=2, doc=f"the free entries of {doc}")
        self.plus = pyo.Var(index, bounds=(0, None), doc=f"the positive part of {doc}")
        self.minus = pyo.Var(index, bounds=(0, None), doc=f"the negative part of {doc}")
        for suffix, component in (("free", index), ("plus", self.plus), ("minus", self.minus)):
            block.add_component(f"{name}_{suffix}", component)
        plus, minus = as_vector(self.plus), as_vector(self.minus)
        self._values = self.constant.astype(object)
        self._magnitudes = np.abs(self.constant).astype(object)
        self._values[free], self._magnitudes[free] = plus - minus, plus + minus

    def __getitem__(self, key: Any) -> Expression:
        return self._values[key]

    def __abs__(self) -> np.ndarray:
        return self._magnitudes
