"""Which outputs a policy may feed back, how soon, and for how long."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import Array, Mask, as_array, as_integer, as_matrix, set_fields
from .channels import Channels
from .labels import by_name, is_pandas

_MOST_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Feedback:
    """The structure of Φu, the map from the disturbance w = y − Gu to the inputs.

    Input i at step t may respond to output j's disturbance at step s only if ``pattern[i, j]``
    and delay ≤ t − s < delay + memory. The structure is on Φu, where it is convex, and not on K.
    K keeps a delay that all pairs share, and an input or output that the pattern leaves out
    altogether. Otherwise K can be fuller, as it has to subtract the inputs' effect Gu from y.

    Args:
        memory: how many steps of each output an input may use. None is all, and 0 is open loop.
        delay: the steps from a measurement to the first input that may use it, at least 1. One
            number, or inputs × outputs.
        pattern: which input may use which output: inputs × outputs of true and false, or a dict
            from an input's name to the names of its outputs. An input that it leaves out gets no
            feedback. By default every input may use every output.

    Raises:
        InputError: if a value is wrong. :class:`Problem` checks shapes and names.

    Example:
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.load_problem("tiny").replace(feedback=drsls.Feedback(memory=1, delay=2))
        >>> list(drsls.build_model(problem).response.phi_u)
        [(2, 0), (3, 1)]
    """

    memory: int | None = None
    delay: Any = 1
    pattern: Any = None

    def __post_init__(self) -> None:
        if self.memory is not None:
            memory = as_integer(self.memory, "memory", minimum=0, maximum=_MOST_STEPS)
            set_fields(self, memory=memory)
        delay = as_array(self.delay, "delay")
        if (wrong := (delay < 1) | (delay > _MOST_STEPS) | (delay != np.round(delay))).any():
            raise InputError(
                f"expected whole numbers from 1 to {_MOST_STEPS}, got {delay[wrong][0]:g}; an "
                "input can first use the output of the step before it",
                "delay",
            )
        if not is_pandas(self.delay):
            set_fields(self, delay=delay if delay.ndim else int(delay))

    def _completed(self, channels: Channels) -> Feedback:
        """The same structure in plain matrices, in the order of the channels."""
        delay, pattern = self.delay, self.pattern
        if np.ndim(delay):
            delay = _by_pair(delay, channels, "delay")
        if isinstance(pattern, Mapping):
            pattern = _from_names(pattern, channels)
        if pattern is not None:
            pattern = _by_pair(pattern, channels, "pattern")
            if (wrong := ~np.isin(pattern, (0, 1))).any():
                raise InputError(f"expected true or false, got {pattern[wrong][0]:g}", "pattern")
        return Feedback(self.memory, delay, pattern)

    def _mask(self, steps: int, channels: Channels) -> Mask:
        """The free entries of Φu, once completed."""
        shape = len(channels.inputs), len(channels.outputs)
        age = np.subtract.outer(np.arange(steps), np.arange(steps))[:, None, :, None]
        since_first = age - np.broadcast_to(self.delay, shape)[:, None]
        mask = (since_first >= 0) & (since_first < (steps if self.memory is None else self.memory))
        if self.pattern is not None:
            mask &= self.pattern[:, None] > 0
        return mask.reshape(steps * shape[0], -1)


def _by_pair(value: Any, channels: Channels, key: str) -> Array:
    if is_pandas(value) and value.ndim == 2:
        rows = by_name(value.T, channels.inputs, key).T
        value = type(value)(np.asarray(rows), columns=value.columns)
    value = by_name(value, channels.outputs, key)
    return as_matrix(value, key, len(channels.inputs), len(channels.outputs))


def _from_names(pattern: Mapping[Any, Any], channels: Channels) -> Array:
    matrix = np.zeros((len(channels.inputs), len(channels.outputs)))
    for name, used in pattern.items():
        row = _position(name, channels.inputs, "an input")
        is_listed = isinstance(used, Iterable) and not isinstance(used, str)
        for output in used if is_listed else [used]:
            matrix[row, _position(output, channels.outputs, "an output")] = 1.0
    return matrix


def _position(name: Any, names: Sequence[str], kind: str) -> int:
    if not isinstance(name, str) or name not in names:
        wanted = f"the name of {kind} ({', '.join(names)})"
        raise InputError(f"expected {wanted}, got {reprlib.repr(name)}", "pattern")
    return names.index(name)
