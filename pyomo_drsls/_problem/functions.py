"""The one form that every cost and limit is reduced to: a sum of convex atoms of η = (y, u).

An atom is a convex function of affine pieces of η. A new kind goes into ``ATOMS``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from .arrays import Array, Indices


class EpigraphWriter(Protocol):
    """Adds rows to a model, and returns an expression that they hold above a convex function.

    Pieces are affine expressions or numbers. They add, negate and multiply by numbers.
    """

    def magnitude(self, piece: Any) -> Any:
        """At least |piece|."""

    def largest(self, pieces: Sequence[Any]) -> Any:
        """At least every piece."""

    def length(self, pieces: Sequence[Any]) -> Any:
        """At least the 2-norm of the pieces."""


@dataclass(frozen=True, eq=False)
class Atom(ABC):
    """A convex function f of the pieces ``matrix @ η[support] + offset``.

    Attributes:
        kind: its name in the table of atoms.
        degree: f(cx) = c**degree · f(x) for c ≥ 0. Only degree 1 has a Lipschitz constant.
        is_even: whether f(−x) = f(x), which makes f at least 0.
        is_polyhedral: whether linear rows state its epigraph.
        is_separable: whether f is the sum of its values on each piece alone.
    """

    matrix: Array
    offset: Array
    support: Indices

    kind: ClassVar[str]
    degree: ClassVar[int] = 1
    is_even: ClassVar[bool] = False
    is_polyhedral: ClassVar[bool] = True
    is_separable: ClassVar[bool] = False

    @classmethod
    def from_rows(cls, rows: Array, offset: Array) -> Self:
        """An atom from rows that span the whole trajectory."""
        support = np.flatnonzero(rows.any(axis=0))
        return cls(rows[:, support], np.asarray(offset, dtype=float), support)

    @staticmethod
    @abstractmethod
    def value(pieces: Array, axis: int = 0) -> Array:
        """f of the pieces that lie along ``axis``."""

    @staticmethod
    @abstractmethod
    def slope(pieces: Array, axis: int = 0) -> Array:
        """A subgradient of f with respect to the pieces along ``axis``, in their shape."""

    @staticmethod
    @abstractmethod
    def epigraph(pieces: Sequence[Any], writer: EpigraphWriter) -> Any:
        """An expression whose least value, under the rows that ``writer`` adds, is f(pieces)."""

    @classmethod
    def first_slopes(cls, count: int) -> Array:
        """Subgradients to start cutting with, as rows: those along each axis, both ways."""
        return cls.slope(np.vstack([np.eye(count), -np.eye(count)]), axis=1)

    def pieces(self, trajectories: Array) -> Array:
        """A row for each piece, and a column for each column of ``trajectories``."""
        return self.matrix @ trajectories[self.support] + self.offset[:, None]

    def piece_scales(self, signal_scales: Array) -> Array:
        """How much each piece moves when the entries of η move by ``signal_scales``."""
        return np.abs(self.matrix) @ signal_scales[self.support]

    def resolution(self, signal_scales: Array) -> float:
        """The change in f that a solver must resolve when η moves by ``signal_scales``."""
        return float(self.piece_scales(signal_scales).max(initial=0.0)) ** self.degree

    def times(self, factor: float) -> Self:
        """The atom multiplied by a factor that is not negative."""
        stretch = factor ** (1 / self.degree)
        return replace(self, matrix=stretch * self.matrix, offset=stretch * self.offset)


class Norm1(Atom):
    """Σⱼ |xⱼ|."""

    kind = "norm1"
    is_even = True
    is_separable = True

    @staticmethod
    def value(pieces: Array, axis: int = 0) -> Array:
        sizes = np.abs(pieces)
        return sizes.squeeze(axis) if pieces.shape[axis] == 1 else sizes.sum(axis=axis)

    @staticmethod
    def slope(pieces: Array, axis: int = 0) -> Array:
        return np.copysign(1.0, pieces)

    @staticmethod
    def epigraph(pieces: Sequence[Any], writer: EpigraphWriter) -> Any:
        return sum(writer.magnitude(piece) for piece in pieces)

    @classmethod
    def first_slopes(cls, count: int) -> Array:
        return np.vstack([np.eye(count), -np.eye(count)])


class Norm2(Atom):
    """√(Σⱼ xⱼ²)."""

    kind = "norm2"
    is_even = True
    is_polyhedral = False

    @staticmethod
    def value(pieces: Array, axis: int = 0) -> Array:
        return np.sqrt(np.square(pieces).sum(axis=axis))

    @staticmethod
    def slope(pieces: Array, axis: int = 0) -> Array:
        return pieces / np.expand_dims(np.maximum(Norm2.value(pieces, axis), 1e-150), axis)

    @staticmethod
    def epigraph(pieces: Sequence[Any], writer: EpigraphWriter) -> Any:
        return writer.length(pieces)


class Maximum(Atom):
    """maxⱼ xⱼ."""

    kind = "max"

    @staticmethod
    def value(pieces: Array, axis: int = 0) -> Array:
        return pieces.max(axis=axis)

    @staticmethod
    def slope(pieces: Array, axis: int = 0) -> Array:
        is_largest = pieces == pieces.max(axis=axis, keepdims=True)
        return is_largest / is_largest.sum(axis=axis, keepdims=True)

    @staticmethod
    def epigraph(pieces: Sequence[Any], writer: EpigraphWriter) -> Any:
        return pieces[0] if len(pieces) == 1 else writer.largest(pieces)

    @classmethod
    def first_slopes(cls, count: int) -> Array:
        return np.eye(count)

    def resolution(self, signal_scales: Array) -> float:
        """Each piece is a limit of its own, so the smallest one sets the accuracy."""
        scales = self.piece_scales(signal_scales)
        return float(scales[scales > 0].min()) if scales.any() else 0.0


class Square(Atom):
    """Σⱼ xⱼ²."""

    kind = "square"
    degree = 2
    is_even = True
    is_polyhedral = False
    is_separable = True

    @staticmethod
    def value(pieces: Array, axis: int = 0) -> Array:
        return np.square(pieces).sum(axis=axis)

    @staticmethod
    def slope(pieces: Array, axis: int = 0) -> Array:
        return 2 * pieces

    @staticmethod
    def epigraph(pieces: Sequence[Any], writer: EpigraphWriter) -> Any:
        return writer.length(pieces) ** 2


ATOMS: dict[str, type[Atom]] = {atom.kind: atom for atom in (Norm1, Norm2, Maximum, Square)}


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

    def in_units(self, offset: Array, scale: Array) -> Self:
        """The function x ↦ f(offset + scale·x)."""
        atoms = []
        for atom in self.atoms:
            shifted = atom.offset + atom.matrix @ offset[atom.support]
            atoms.append(replace(atom, matrix=atom.matrix * scale[atom.support], offset=shifted))
        return replace(self, atoms=tuple(atoms))

    def times(self, factor: float) -> Self:
        """The function multiplied by a factor that is not negative."""
        return replace(self, atoms=tuple(atom.times(factor) for atom in self.atoms))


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
