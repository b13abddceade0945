"""The largest of several affine pieces. With one piece it is a linear function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .atom import Atom, EpigraphWriter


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

    def scale_at(self, signal_scales: Array, trajectories: Array) -> float:
        deciding = self.pieces(trajectories).argmax(axis=0)
        return float(self.piece_scales(signal_scales)[deciding].mean())

    def resolution(self, signal_scales: Array) -> float:
        """Each piece is a limit of its own, so the smallest one sets the accuracy."""
        scales = self.piece_scales(signal_scales)
        return float(scales[scales > 0].min()) if scales.any() else 0.0
