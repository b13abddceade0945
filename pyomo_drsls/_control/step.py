"""What a controller takes in and gives out at each step."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import Array, as_array, per_channel
from .._problem.labels import by_name


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlStep:
    """The input to apply now, and what can be said of it. Signals are in their own units.

    Attributes:
        input: the m inputs, after any clipping.
        status: ``"optimal"`` or ``"locally_optimal"``; ``"feasible"`` for a new checked policy
            that is neither; ``"late"`` if an earlier policy goes on instead; ``"recovery"`` if
            the limits cannot be met, so that the input steers back with the least violation.
        guaranteed: whether the input belongs to a policy whose guarantee holds, for the cost and
            for every limit that an input can still reach.
        clipped: whether the actuator limits changed it.
        objective: the guaranteed cost of the horizon that starts now, if a new one was found.
        seconds: how long the step took.
        message: in words, whatever is out of the ordinary; empty otherwise.
        lower: the lower edge of the band for the q outputs that are measured with this input.
        upper: its upper edge. See :class:`Watch`.
        out_of_reach: the limits that no input can reach any more and that are not guaranteed.
        missed: the outputs that had no reading, and were predicted through.
        left_calibration: whether the readings have fallen outside their bands too often.
    """

    input: Array
    status: str
    guaranteed: bool
    clipped: bool
    objective: float | None
    seconds: float
    message: str
    lower: Array = field(default_factory=lambda: np.zeros(0))
    upper: Array = field(default_factory=lambda: np.zeros(0))
    out_of_reach: tuple[str, ...] = ()
    missed: tuple[str, ...] = ()
    left_calibration: bool = False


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
