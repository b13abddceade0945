"""One experiment's inputs, outputs and measured disturbances."""

from __future__ import annotations

import copy
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._files.table_times import Times
from .._problem.arrays import (
    Array,
    Indices,
    Mask,
    as_array,
    describe_shape,
    read_only,
    set_fields,
)
from .._problem.channels import Channels
from .clock import find_rhythm

_SAME_SAMPLE_TIME = 0.05
_KINDS = {"output": "y", "input": "u", "disturbance": "v"}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """Inputs (rows × m) and outputs (rows × q) at a constant rate, oldest row first.

    A flat list is one channel. A row holds an output and the input applied at that instant.
    ``times``, if given, are checked for gaps and set ``sample_time``. ``source`` is what messages
    call this log.
    """

    inputs: Array
    outputs: Array
    disturbances: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    sample_time: float | None
    source: str | None
    _times: Times | None = field(init=False)
    _row_numbers: Indices = field(init=False)
    # By reason: rows that are not to be used, and rows that do not follow on from the one before.
    _left_out: Mapping[str, Mask] = field(init=False)
    _breaks: Mapping[str, Mask] = field(init=False)
    _concerns: tuple[str, ...] = field(init=False)

    def __init__(
        self,
        inputs: ArrayLike,
        outputs: ArrayLike,
        *,
        disturbances: ArrayLike | None = None,
        input_names: Sequence[str] = (),
        output_names: Sequence[str] = (),
        disturbance_names: Sequence[str] = (),
        times: ArrayLike | None = None,
        source: str | None = None,
    ) -> None:
        applied = _as_signals(inputs, "inputs")
        given = {
            "output": (outputs, output_names),
            "input": (applied, input_names),
            "disturbance": (disturbances, disturbance_names),
        }
        for kind, (values, names) in given.items():
            signals = _as_signals(values, f"{kind}s", len(applied))
            set_fields(self, **{f"{kind}s": signals, f"{kind}_names": _names(names, signals, kind)})
        if twice := [name for name in self._names if self._names.count(name) > 1]:
            raise InputError(f"expected distinct names, got {twice[0]!r} twice")
        set_fields(
            self,
            sample_time=None,
            source=source,
            _times=None,
            _row_numbers=np.arange(1, len(applied) + 1),
            _left_out={},
            _breaks={},
            _concerns=(),
        )
        if times is not None:
            stamps = as_array(times, "times", allow_nan=True)
            if stamps.shape != (len(applied),):
                got = describe_shape(stamps.shape)
                raise InputError(f"expected a list of {len(applied)}, got {got}", "times")
            self._set_clock(Times(stamps, stamps))

    @property
    def times(self) -> Array | None:
        """Each row's time: numbers as given, dates in seconds from the first. None if unknown."""
        return None if self._times is None else self._times.values

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        measured = f", disturbances={self.disturbance_names}" * bool(self.disturbance_names)
        return (
            f"Log({len(self)} rows, inputs={self.input_names}, outputs={self.output_names}"
            f"{measured})"
        )

    @property
    def _signals(self) -> Array:
        return np.hstack([self.outputs, self.inputs, self.disturbances])

    @property
    def _names(self) -> tuple[str, ...]:
        return self.output_names + self.input_names + self.disturbance_names

    @property
    def _axis(self) -> tuple[np.ndarray, str]:
        """Where each row goes on a plot, as numbers or dates, and what to call that axis."""
        return (self._row_numbers, "row") if self._times is None else self._times.axis

    def _time_text(self, row: int) -> str | None:
        return None if self._times is None else self._times.text(row)

    def _place(self, start: int, stop: int | None = None) -> str:
        """A row, or those before ``stop``, as an editor counts them and with the time."""
        first, last = self._row_numbers[[start, start if stop is None else stop - 1]]
        time = self._time_text(start)
        if first == last:
            return f"row {first}" + (f" ({time})" if time else "")
        return f"rows {first} to {last}" + (f" (from {time})" if time else "")

    def _without(self, rows: ArrayLike, reason: str = "outlier") -> Log:
        """The same log, with these rows marked as not to be used."""
        marked = self._left_out.get(reason, np.zeros(len(self), dtype=bool)).copy()
        marked[np.asarray(rows, dtype=np.intp)] = True
        log = copy.copy(self)
        set_fields(log, _left_out={**self._left_out, reason: marked})
        return log

    def _set_clock(self, times: Times) -> None:
        set_fields(self, _times=times)
        rhythm = find_rhythm(times, self._signals, self._place)
        set_fields(
            self,
            sample_time=rhythm.sample_time,
            _left_out=rhythm.left_out,
            _breaks=rhythm.breaks,
            _concerns=tuple(
                f"{self.source}: {text}" if self.source else text for text in rhythm.concerns
            ),
        )


def as_logs(value: Log | Sequence[Log], like: Log | None = None) -> tuple[Log, ...]:
    """Logs with the same channels and sample time as each other, and as ``like``."""
    logs = tuple(value) if isinstance(value, list | tuple) else (value,)
    checked = tuple(log for log in logs if isinstance(log, Log))
    if not logs or len(checked) < len(logs):
        raise InputError(
            f"expected a Log or a list of them, as from read_log, got {reprlib.repr(value)}", "logs"
        )
    first = like or checked[0]
    timed = next((log for log in (first, *checked) if log.sample_time), None)
    for index, log in enumerate(checked):
        ours, theirs = ((x.input_names, x.output_names, x.disturbance_names) for x in (first, log))
        # Names may differ when columns are chosen by position, but a name may not move.
        places = {name: place for place, name in enumerate(sum(ours, ()))}
        moved = any(places.get(name, place) != place for place, name in enumerate(sum(theirs, ())))
        if moved or list(map(len, ours)) != list(map(len, theirs)):
            more = [f" with disturbances {x[2]}" if x[2] else "" for x in (ours, theirs)]
            raise InputError(
                f"{label(checked, index)}: expected inputs {ours[0]} and outputs {ours[1]}"
                f"{more[0]}, got {theirs[0]} and {theirs[1]}{more[1]}"
            )
        wanted = timed.sample_time if timed else None
        if wanted and log.sample_time and abs(log.sample_time / wanted - 1) > _SAME_SAMPLE_TIME:
            raise InputError(
                f"{label(checked, index)}: expected a sample time of {wanted:.4g}, as in the "
                f"other logs, got {log.sample_time:.4g}"
            )
    return checked


def label(logs: Sequence[Log], index: int) -> str:
    """What a message calls one of the logs."""
    return logs[index].source or f"log {index + 1}"


def _as_signals(value: ArrayLike | None, key: str, rows: int | None = None) -> Array:
    is_optional = key == "disturbances"
    array = as_array(() if value is None and is_optional else value, key, allow_nan=True)
    if is_optional and not array.size:
        return read_only(np.empty((rows or 0, 0)))
    if array.ndim > 2 or not array.size:
        raise InputError(f"expected a matrix, got {describe_shape(array.shape)}", key)
    signals = array.reshape(-1, 1) if array.ndim < 2 else array
    if rows not in (None, len(signals)):
        raise InputError(f"expected {rows} rows, as in inputs, got {len(signals)}", key)
    return signals


def _names(names: Sequence[str], signals: Array, kind: str) -> tuple[str, ...]:
    count = signals.shape[1]
    try:
        checked = Channels(names).outputs
    except InputError as error:
        raise InputError(error.reason, f"{kind}_names") from None
    if len(checked) not in (0, count):
        raise InputError(
            f"expected {count} name(s), one per channel, got {len(checked)}", f"{kind}_names"
        )
    return checked or tuple(f"{_KINDS[kind]}{index + 1}" for index in range(count))


def __getattr__(name: str) -> object:
    if name != "read_log":
        raise AttributeError(name)
    from .log_file import read_log

    return read_log
