"""The 2-norm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .atom import Atom, EpigraphWriter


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
