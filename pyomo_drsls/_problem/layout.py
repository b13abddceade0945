"""Where each channel and step sits in the trajectory η = (y₀ … y_T, u₀ … u_T)."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import Array, as_integer
from .channels import Channels


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of a trajectory, and the input before it where that is known."""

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

    def chosen(self, steps: tuple[int, ...] | None) -> list[int]:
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
    if not listed or any(
        isinstance(step, bool) or not isinstance(step, int | np.integer) for step in listed
    ):
        raise InputError(f"expected a list of step numbers, got {reprlib.repr(value)}", "steps")
    return tuple(int(step) for step in listed)
