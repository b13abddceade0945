"""The sum of squares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .atom import Atom, EpigraphWriter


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
