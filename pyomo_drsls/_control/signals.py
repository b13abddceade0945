"""Checks of the values that a controller is handed, by name where they have labels."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import Array, as_array, per_channel
from .._problem.labels import by_name


def as_reading(value: ArrayLike, names: tuple[str, ...]) -> Array:
    """The outputs of one step. NaN is a missed reading, and a single one stands for all."""
    measured = as_array(by_name(value, names, "measurement"), "measurement", allow_nan=True)
    if measured.ndim == 0 and np.isnan(measured):
        return np.full(len(names), np.nan)
    return _counted(measured, names, "measurement")


def as_applied(value: ArrayLike, names: tuple[str, ...]) -> Array:
    return _counted(as_array(by_name(value, names, "applied"), "applied"), names, "applied")


def _counted(values: Array, names: tuple[str, ...], key: str) -> Array:
    if values.size != len(names):
        raise InputError(f"expected {len(names)} value(s), got {values.size}", key)
    return values.ravel()


def as_range(
    clip: tuple[ArrayLike, ArrayLike] | None, names: tuple[str, ...]
) -> tuple[Array, Array]:
    if clip is None:
        clip = -np.inf, np.inf
    if not isinstance(clip, tuple | list | np.ndarray) or len(clip) != 2:
        raise InputError("expected a pair (lower, upper)", "clip")
    lower, upper = (
        per_channel(by_name(end, names, "clip"), "clip", len(names), allow_inf=True) for end in clip
    )
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"expected lower ≤ upper, got {lower} and {upper}", "clip")
    return lower, upper
