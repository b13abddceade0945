"""The signals' names, operating point and scale, and their places in a trajectory."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import (
    LARGEST_MAGNITUDE,
    Array,
    as_array,
    as_integer,
    freeze_arrays,
    per_channel,
    set_fields,
)
from .labels import in_channel_order, is_pandas, remember_labels


@dataclass(frozen=True, eq=False, init=False)
class Channels:
    """What the signals are called, and how their units relate to the model's.

    The plant describes deviations from the offsets. Norms, and so the radii, are taken of
    ``(signal − offset) / scale``. Costs, limits, past windows and policies are all in the
    signals' own units. An offset or a scale is one number, or one per channel.

    Args:
        outputs: q names; y1, y2, … by default.
        inputs: m names; u1, u2, … by default.
        output_offset: the outputs at the operating point.
        input_offset: the inputs there.
        output_scale: a typical change of each output, in its own unit.
        input_scale: the same for the inputs.
        disturbances: d names of measured disturbances; v1, v2, … by default.
        disturbance_offset: the measured disturbances at the operating point.

    Raises:
        InputError: if a name repeats, or a scale is not positive.
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    output_offset: Array
    input_offset: Array
    output_scale: Array
    input_scale: Array
    disturbances: tuple[str, ...]
    disturbance_offset: Array

    def __init__(
        self,
        outputs: Sequence[str] = (),
        inputs: Sequence[str] = (),
        *,
        output_offset: ArrayLike = 0.0,
        input_offset: ArrayLike = 0.0,
        output_scale: ArrayLike = 1.0,
        input_scale: ArrayLike = 1.0,
        disturbances: Sequence[str] = (),
        disturbance_offset: ArrayLike = 0.0,
    ) -> None:
        names = {"outputs": outputs, "inputs": inputs, "disturbances": disturbances}
        set_fields(self, **{key: _as_names(value, key) for key, value in names.items()})
        set_fields(self, output_offset=output_offset, output_scale=output_scale)
        set_fields(self, input_offset=input_offset, input_scale=input_scale)
        set_fields(self, disturbance_offset=as_array(disturbance_offset, "disturbance_offset"))
        remember_labels(self, "disturbance_offset", disturbance_offset)
        freeze_arrays(self, "output_offset", "input_offset", "output_scale", "input_scale")
        for key in ("output_scale", "input_scale"):
            if np.any(getattr(self, key) < 1 / LARGEST_MAGNITUDE):
                raise InputError(f"expected positive numbers, got {getattr(self, key)}", key)
        taken: set[str] = set()
        for key in names:
            for name in getattr(self, key):
                if name in taken:
                    raise InputError(f"expected distinct names, got {name!r} twice", key)
                taken.add(name)
        vars(self).update(vars(in_channel_order(self, self)))
        vars(self).pop("_labels", None)


def complete_channels(
    channels: Channels, outputs: int, inputs: int, disturbances: int | None = None
) -> Channels:
    """``channels`` with a name, an offset and a scale for every channel of a plant.

    Without a count of ``disturbances``, there are as many as are named.
    """
    disturbances = len(channels.disturbances) if disturbances is None else disturbances
    parts: dict[str, Any] = {}
    for key, letter, count, per_channel_keys in (
        ("outputs", "y", outputs, ["output_offset", "output_scale"]),
        ("inputs", "u", inputs, ["input_offset", "input_scale"]),
        ("disturbances", "v", disturbances, ["disturbance_offset"]),
    ):
        if (given := len(getattr(channels, key))) not in (0, count):
            raise InputError(f"expected {count} name(s), one per channel, got {given}", key)
        parts[key] = getattr(channels, key) or [f"{letter}{index + 1}" for index in range(count)]
        parts |= {x: per_channel(getattr(channels, x), x, count) for x in per_channel_keys}
    return Channels(**parts)


def _as_names(value: Any, key: str) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else list(value) if is_pandas(value) else value
    if not isinstance(names, Sequence | np.ndarray) or not all(
        isinstance(name, str) and name.strip() and name.isprintable() for name in names
    ):
        raise InputError(f"expected a list of printable names, got {reprlib.repr(value)}", key)
    return tuple(str(name) for name in names)


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of η = (y₀ … y_T, u₀ … u_T), and the input before it where that is known."""

    steps: int
    channels: Channels
    previous_input: Array | None

    @property
    def n_outputs(self) -> int:
        return len(self.channels.outputs)

    @property
    def n_inputs(self) -> int:
        return len(self.channels.inputs)

    @property
    def output_size(self) -> int:
        return self.steps * self.n_outputs

    @property
    def size(self) -> int:
        return self.steps * (self.n_outputs + self.n_inputs)

    @property
    def offset(self) -> Array:
        return self.spread(self.channels.output_offset, self.channels.input_offset)

    @property
    def scale(self) -> Array:
        return self.spread(self.channels.output_scale, self.channels.input_scale)

    def halves(self, trajectory: Array) -> tuple[Array, Array]:
        """The stacked outputs and the stacked inputs, along the first axis."""
        return trajectory[: self.output_size], trajectory[self.output_size :]

    def spread(self, per_output: Array, per_input: Array) -> Array:
        """A trajectory that holds the same values at every step."""
        return np.concatenate([np.tile(per_output, self.steps), np.tile(per_input, self.steps)])

    def split(self, trajectories: Array) -> tuple[Array, Array]:
        """Outputs (…, steps, q) and inputs (…, steps, m) of trajectories along the last axis."""
        shape = (*trajectories.shape[:-1], self.steps, -1)
        outputs, inputs = np.split(trajectories, [self.output_size], axis=-1)
        return outputs.reshape(shape), inputs.reshape(shape)

    def on_outputs(self, matrix: Array, step: int = 0) -> Array:
        """Rows over the trajectory that apply ``matrix`` to the outputs from ``step`` on."""
        return self._placed(matrix, step * self.n_outputs)

    def on_inputs(self, matrix: Array, step: int = 0) -> Array:
        """Rows over the trajectory that apply ``matrix`` to the inputs from ``step`` on."""
        return self._placed(matrix, self.output_size + step * self.n_inputs)

    def on_input_change(self, matrix: Array, step: int) -> tuple[Array, Array] | None:
        """Rows and offset of ``matrix @ (uₜ − uₜ₋₁)``; None if the earlier input is unknown."""
        rows = self.on_inputs(matrix, step)
        if step > 0:
            return rows - self.on_inputs(matrix, step - 1), np.zeros(len(matrix))
        return None if self.previous_input is None else (rows, -matrix @ self.previous_input)

    def chosen(self, steps: Sequence[int] | None) -> list[int]:
        """The listed steps in order, negative ones counted from the end; all by default."""
        if steps is None:
            return list(range(self.steps))
        for step in steps:
            as_integer(step, "steps", minimum=-self.steps, maximum=self.steps - 1)
        return sorted({step % self.steps for step in steps})

    def _placed(self, matrix: Array, start: int) -> Array:
        rows = np.zeros((len(matrix), self.size))
        rows[:, start : start + matrix.shape[1]] = matrix
        return rows


def as_steps(value: Any) -> tuple[int, ...] | None:
    """A checked choice of steps; None stands for all of them."""
    if value is None:
        return None
    listed = list(value) if isinstance(value, Iterable) else [value]
    if not listed or any(type(x) is bool or not isinstance(x, int | np.integer) for x in listed):
        raise InputError(f"expected a list of step numbers, got {reprlib.repr(value)}", "steps")
    return tuple(int(step) for step in listed)
