"""The one form that every cost and limit is reduced to: a sum of convex atoms of η = (y, u)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .atoms import Atom


@dataclass(frozen=True, eq=False)
class ConvexFunction:
    """A sum of atoms. Trajectories are the columns of the arrays that it takes."""

    atoms: tuple[Atom, ...]

    def __call__(self, trajectories: Array) -> Array:
        total = np.zeros(trajectories.shape[1])
        for atom in self.atoms:
            total += atom.value(atom.pieces(trajectories))
        return total

    def growth(self, directions: Array) -> Array:
        """The steepest slope along each column, forwards or backwards."""
        slopes = np.zeros((2, directions.shape[1]))
        for atom in self.atoms:
            values = atom.matrix @ directions[atom.support]
            slopes[0] += atom.value(values)
            slopes[1] += atom.value(-values)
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
            slopes[0, atom.support] += atom.value(atom.matrix)
            slopes[1, atom.support] += atom.value(-atom.matrix)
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
        return ConvexFunction(tuple(atom.times(factor) for atom in self.atoms))


def tail_widths(count: int, tail: float) -> Array:
    """The weights in a CVaR of the worst of ``count`` samples, from the very worst on."""
    kept = min(math.ceil(tail * count), count)
    return np.diff(np.minimum(np.arange(kept + 1) / (tail * count), 1.0))


def tail_weights(values: Array, tail: float) -> Array:
    """Weights along the last axis that average the worst fraction ``tail`` of ``values``."""
    count = values.shape[-1]
    if tail >= 1:
        return np.full(values.shape, 1 / count)
    widths = tail_widths(count, tail)
    worst = np.argpartition(-values, len(widths) - 1, axis=-1)[..., : len(widths)]
    weights = np.zeros(values.shape)
    np.put_along_axis(weights, worst, widths, axis=-1)
    return weights


def tail_mean(values: Array, tail: float) -> float:
    """The CVaR of equally likely values over the worst fraction ``tail``; their mean at 1."""
    return float(tail_weights(values, tail) @ values)
