"""The 1-norm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .atom import Atom, EpigraphWriter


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
