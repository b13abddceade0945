"""What a controller takes in and gives out at each step."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import LARGEST_MAGNITUDE, Array, Rows, as_array, as_integer, per_channel
from .._problem.labels import by_name

# How far a plan passes each margin, 2 × columns: at the worst of its steps, and at the last.
Excess = tuple[Rows, Rows]


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The trajectory that a controller expects over steps 0 to T, in the signals' own units.

    Attributes:
        inputs: (T+1) × m, the mean inputs.
        outputs: (T+1) × q, the mean outputs.
        lower: (T+1) × q, the lower edge of the outputs' band, at the tail of the :class:`Watch`.
            Under certified margins it is the guarantee's, for the policy with its feedback. Under
            adaptive ones it is that of the noise alone, if the inputs are applied as planned.
        upper: the same for its upper edge.
    """

    inputs: Array
    outputs: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlStep:
    """The input to apply now, and what can be said of it. Signals are in their own units.

    Attributes:
        input: the m inputs, after any clipping.
        status: ``"optimal"`` or ``"locally_optimal"``; ``"feasible"`` for a new checked policy
            that is neither; ``"late"`` if an earlier policy goes on instead; ``"recovery"`` if
            the limits cannot be met, so that the input steers back with the least violation.
        guaranteed: whether the input belongs to a policy whose guarantee holds, for the cost and
            for every limit that an input can still reach. Adaptive margins never set it.
        clipped: whether ``clip`` or an input limit changed it.
        objective: the guaranteed cost of the horizon that starts now, if a new one was found.
        seconds: how long the step took.
        message: in words, whatever is out of the ordinary; empty otherwise.
        lower: the lower edge of the band for the q outputs that are read next.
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

    @cached_property
    def plan(self) -> Plan:
        """The trajectory that was planned from this step on. It is worked out when asked for."""
        return vars(self)["_make_plan"]()


class Options(NamedTuple):
    """A controller's checked arguments. ``terminal`` is None for "auto"."""

    is_adaptive: bool
    is_current: bool
    terminal: bool | None
    blocks: list[int]
    bound: str | None
    gap: float
    prove: bool
    clip: Rows
    plausible: Rows
    load_gain: float


class Decision(NamedTuple):
    """What a planner hands to the controller. Most of it goes into a :class:`ControlStep`.

    Attributes:
        band: the lower and the upper edge for the next reading.
    """

    input: list[float]
    status: str
    notes: list[str]
    band: Rows
    make_plan: Callable[[], Plan]
    is_sound: bool = False
    objective: float | None = None
    out_of_reach: tuple[str, ...] = ()
    excess: Excess | None = None


def as_signals(
    value: Any, names: tuple[str, ...], key: str, *, allow_nan: bool = False
) -> list[float]:
    """A value for each channel. Where NaN is allowed, a single one stands for all."""
    plain = value.tolist() if type(value) is np.ndarray else value
    plain = [float(plain)] if isinstance(plain, float) else plain
    # The usual case takes a twentieth of the time of the checks below.
    if type(plain) is list and len(plain) == len(names):
        numbers = [float(x) for x in plain if isinstance(x, float) and abs(x) <= LARGEST_MAGNITUDE]
        if len(numbers) == len(names):
            return numbers
    values = as_array(by_name(value, names, key), key, allow_nan=allow_nan)
    if values.ndim == 0 and np.isnan(values):
        return [np.nan] * len(names)
    if values.size != len(names):
        raise InputError(f"expected {len(names)} value(s), got {values.size}", key)
    return values.ravel().tolist()


def as_blocks(moves: Any, steps: int) -> list[int]:
    """The lengths of the blocks in which the input is held. The last lasts to the horizon's end."""
    if moves is None:
        return [1] * steps
    if isinstance(moves, Sequence | np.ndarray) and not isinstance(moves, str) and np.ndim(moves):
        lengths = [as_integer(x, "moves", minimum=1) for x in moves]
    else:
        lengths = [1] * min(as_integer(moves, "moves", minimum=1), steps)
    if not 0 < sum(lengths) <= steps:
        wanted = f"lengths that add up to at most horizon + 1 = {steps}"
        raise InputError(f"expected {wanted}, got {reprlib.repr(moves)}", "moves")
    return [*lengths[:-1], steps - sum(lengths[:-1])]


def as_range(pair: tuple[ArrayLike, ArrayLike] | None, names: tuple[str, ...], key: str) -> Rows:
    if pair is None:
        pair = -np.inf, np.inf
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError("expected a pair (lower, upper)", key)
    ends = (by_name(end, names, key) for end in pair)
    lower, upper = (per_channel(end, key, len(names), allow_inf=True) for end in ends)
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"expected lower ≤ upper, got {lower} and {upper}", key)
    return [lower.tolist(), upper.tolist()]


def first_and_more(names: list[str] | tuple[str, ...]) -> str:
    return names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
