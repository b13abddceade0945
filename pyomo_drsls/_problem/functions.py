"""The one form that every cost and limit is reduced to: a sum of convex atoms of η = (y, u)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .arrays import Array, Indices

AtomKind = Literal["norm1", "norm2", "max"]


@dataclass(frozen=True, eq=False)
class Atom:
    """The 1-norm, the 2-norm or the largest entry of ``matrix @ η[support] + offset``."""

    kind: AtomKind
    matrix: Array
    offset: Array
    support: Indices

    @classmethod
    def from_rows(cls, kind: AtomKind, rows: Array, offset: Array) -> Atom:
        """An atom from rows that span the whole trajectory."""
        support = np.flatnonzero(rows.any(axis=0))
        return cls(kind, rows[:, support], np.asarray(offset, dtype=float), support)

    def reduce(self, values: Array) -> Array:
        """Apply the norm or the maximum down the first axis."""
        return reduce_atom(self.kind, values, axis=0)


def reduce_atom(kind: AtomKind, values: Array, axis: int) -> Array:
    if kind == "max":
        return values.max(axis=axis)
    if values.shape[axis] == 1:
        return np.abs(values.squeeze(axis))
    if kind == "norm1":
        return np.abs(values).sum(axis=axis)
    return np.sqrt(np.square(values).sum(axis=axis))


@dataclass(frozen=True, eq=False)
class ConvexFunction:
    """A sum of atoms. Trajectories are the columns of the arrays that it takes."""

    atoms: tuple[Atom, ...]

    def __call__(self, trajectories: Array) -> Array:
        total = np.zeros(trajectories.shape[1])
        for atom in self.atoms:
            total += atom.reduce(atom.matrix @ trajectories[atom.support] + atom.offset[:, None])
        return total

    def growth(self, directions: Array) -> Array:
        """The steepest slope along each column, forwards or backwards."""
        slopes = np.zeros((2, directions.shape[1]))
        for atom in self.atoms:
            values = atom.matrix @ directions[atom.support]
            slopes[0] += atom.reduce(values)
            slopes[1] += atom.reduce(-values)
        return slopes.max(axis=0)

    def lipschitz(self, through: Array | None = None) -> float:
        """The Lipschitz constant of x ↦ f(through @ x) against the 1-norm; of f by default.

        It is exact: a convex function is steepest at infinity, and its slope there is largest
        at a vertex of the unit ball. For ‖diag(1, 0.1) η‖ₚ it is 1.
        """
        if through is not None:
            return float(self.growth(through).max())
        size = 1 + max((int(atom.support.max(initial=0)) for atom in self.atoms), default=0)
        slopes = np.zeros((2, size))
        for atom in self.atoms:
            slopes[0, atom.support] += atom.reduce(atom.matrix)
            slopes[1, atom.support] += atom.reduce(-atom.matrix)
        return float(slopes.max())

    def in_units(self, offset: Array, scale: Array) -> ConvexFunction:
        """The function x ↦ f(offset + scale·x)."""
        return ConvexFunction(
            tuple(
                replace(
                    atom,
                    matrix=atom.matrix * scale[atom.support],
                    offset=atom.offset + atom.matrix @ offset[atom.support],
                )
                for atom in self.atoms
            )
        )

    def times(self, factor: float) -> ConvexFunction:
        """The function multiplied by a factor that is not negative."""
        return ConvexFunction(
            tuple(
                replace(atom, matrix=factor * atom.matrix, offset=factor * atom.offset)
                for atom in self.atoms
            )
        )


def tail_weights(values: Array, tail: float) -> Array:
    """Weights along the last axis that average the worst fraction ``tail`` of ``values``."""
    count = values.shape[-1]
    if tail >= 1:
        return np.full(values.shape, 1 / count)
    whole = min(int(tail * count), count - 1)
    by_rank = np.zeros(count)
    by_rank[:whole] = 1 / (tail * count)
    by_rank[whole] = max(1 - by_rank.sum(), 0.0)
    weights = np.empty(values.shape)
    np.put_along_axis(weights, np.argpartition(-values, whole, axis=-1), by_rank, axis=-1)
    return weights


def tail_mean(values: Array, tail: float) -> float:
    """The CVaR of equally likely values over the worst fraction ``tail``; their mean at 1."""
    return float(tail_weights(values, tail) @ values)
