"""A scaled quadratic program in matrices: what every solver receives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._problem.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Cone:
    """‖stretch · x[sides]‖₂ ≤ x[axis]."""

    axis: int
    sides: Indices
    stretch: Array

    def renumbered(self, position: Indices) -> Self:
        return replace(self, axis=int(position[self.axis]), sides=position[self.sides])


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``cost @ x + offset`` with ``row_lower ≤ linear @ x + quadratic @ w ≤ row_upper``.

    Here w[k] = x[pairs[k, 0]] · x[pairs[k, 1]], and ``lower ≤ x ≤ upper``.
    """

    cost: Array
    offset: float
    lower: Array
    upper: Array
    linear: sparse.csr_array
    quadratic: sparse.csr_array
    pairs: Indices
    row_lower: Array
    row_upper: Array

    @property
    def has_products(self) -> np.ndarray:
        return np.diff(self.quadratic.indptr) > 0

    def products(self, x: Array) -> Array:
        return x[self.pairs[:, 0]] * x[self.pairs[:, 1]]

    def activity(self, x: Array) -> Array:
        return self.linear @ x + self.quadratic @ self.products(x)

    def violation(self, x: Array) -> Array:
        """By how much each row is broken, relative to the size of its terms where that is large."""
        activity = self.activity(x)
        size = abs(self.linear) @ np.abs(x) + abs(self.quadratic) @ np.abs(self.products(x))
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        return np.maximum(excess, 0.0) / np.maximum(size, 1.0)

    def with_rows(self, rows: Indices) -> Self:
        """The program with only these rows, and only the products that they use."""
        quadratic = self.quadratic[rows]
        used = np.unique(quadratic.indices)
        parts = {x: getattr(self, x)[rows] for x in ("linear", "row_lower", "row_upper")}
        return replace(self, quadratic=quadratic[:, used], pairs=self.pairs[used], **parts)

    def with_columns(self, columns: Indices) -> Self:
        """The program over ``columns``, which must include all that its rows use."""
        position = np.full(len(self.cost), -1)
        position[columns] = np.arange(len(columns))
        parts = {x: getattr(self, x)[columns] for x in ("cost", "lower", "upper")}
        return replace(self, linear=self.linear[:, columns], pairs=position[self.pairs], **parts)

    @cached_property
    def cones(self) -> dict[int, Cone]:
        """The rows that say Σ (aⱼxⱼ)² ≤ t² with t ≥ 0."""
        cones = {}
        only_products = self.has_products & (np.diff(self.linear.indptr) == 0)
        at_most_zero = (self.row_lower == -np.inf) & (self.row_upper == 0)
        for row in np.flatnonzero(only_products & at_most_zero):
            span = slice(self.quadratic.indptr[row], self.quadratic.indptr[row + 1])
            first, second = self.pairs[self.quadratic.indices[span]].T
            weights = self.quadratic.data[span]
            axis = weights < 0
            if np.all(first == second) and axis.sum() == 1 and self.lower[first[axis]] >= 0:
                stretch = np.sqrt(weights[~axis] / -weights[axis])
                cones[int(row)] = Cone(int(first[axis][0]), first[~axis], stretch)
        return cones
