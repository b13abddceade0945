"""One experiment's inputs and outputs, from arrays or from a file."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._files.atomic import PathLike
from .._files.tables import Table, read_table
from .._problem.arrays import Array, Indices, as_array, as_matrix, describe_shape, set_fields
from .._problem.channels import Channels, complete_channels
from .clock import find_time_column, sample_time_of

Column = str | int

_SAME_SAMPLE_TIME = 0.05


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """Inputs (rows × m) and outputs (rows × q) at a constant rate, oldest row first.

    A flat list is one channel. A row holds an output and the input applied at that instant.
    ``times``, if given, are checked for gaps and set ``sample_time``. ``source`` is what messages
    call this log.
    """

    inputs: Array
    outputs: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    sample_time: float | None
    source: str | None
    _row_numbers: Indices = field(init=False)

    def __init__(
        self,
        inputs: ArrayLike,
        outputs: ArrayLike,
        *,
        input_names: Sequence[str] = (),
        output_names: Sequence[str] = (),
        times: ArrayLike | None = None,
        source: str | None = None,
    ) -> None:
        applied, measured = _as_signals(inputs, "inputs"), _as_signals(outputs, "outputs")
        if len(applied) != len(measured):
            raise InputError(
                f"expected {len(applied)} rows, as in inputs, got {len(measured)}", "outputs"
            )
        names = complete_channels(
            Channels(output_names, input_names), measured.shape[1], applied.shape[1]
        )
        row_numbers = np.arange(1, len(applied) + 1)
        sample_time = None
        if times is not None:
            stamps = as_array(times, "times")
            if stamps.shape != row_numbers.shape:
                got = describe_shape(stamps.shape)
                raise InputError(f"expected a list of {len(applied)}, got {got}", "times")
            sample_time = sample_time_of(stamps, row_numbers)
        set_fields(
            self,
            inputs=applied,
            outputs=measured,
            input_names=names.inputs,
            output_names=names.outputs,
            sample_time=sample_time,
            source=source,
            _row_numbers=row_numbers,
        )

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        return f"Log({len(self)} rows, inputs={self.input_names}, outputs={self.output_names})"


def read_log(
    path: PathLike,
    *,
    inputs: Column | Sequence[Column],
    outputs: Column | Sequence[Column],
    time: Column | bool | None = None,
) -> Log:
    """Read a log, choosing each column by its header name or its position from 1.

    The ``time`` column is found unless it is given. With ``time=False``, rows are taken to be
    evenly spaced.
    """
    table = read_table(path)
    on_inputs, on_outputs = _find(table, inputs, "inputs"), _find(table, outputs, "outputs")
    used = on_inputs + on_outputs
    clock = None
    if time is not None and not isinstance(time, bool):
        clock = _find(table, [time], "time")[0]
    for place, index in enumerate(used):
        if index in used[:place] or index == clock:
            raise InputError(f"{table.path}: {table.name(index)!r} is chosen twice")
    names = [table.name(index) for index in used]
    names = [
        name if names.count(name) == 1 else f"{name} (column {index + 1})"
        for name, index in zip(names, used, strict=True)
    ]
    values, split = table.numbers(used), len(on_inputs)
    log = Log(
        values[:, :split],
        values[:, split:],
        input_names=names[:split],
        output_names=names[split:],
        source=str(table.path),
    )
    set_fields(log, _row_numbers=table.row_numbers)
    is_guessed = time is None or time is True
    try:
        clock = find_time_column(table, used) if is_guessed else clock
        if clock is not None:
            set_fields(log, sample_time=_sample_time(table, clock))
    except InputError as error:
        hint = " (if this column is not the clock, give --time COL or --no-time)"
        raise InputError(f"{error}{hint if is_guessed else ''}") from None
    return log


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
        ours, theirs = ((x.input_names, x.output_names) for x in (first, log))
        # Names may differ when columns are chosen by position, but a name may not move.
        places = {name: place for place, name in enumerate(sum(ours, ()))}
        moved = any(places.get(name, place) != place for place, name in enumerate(sum(theirs, ())))
        if moved or list(map(len, ours)) != list(map(len, theirs)):
            raise InputError(
                f"{label(checked, index)}: expected inputs {ours[0]} and outputs {ours[1]}, "
                f"got {theirs[0]} and {theirs[1]}"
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


def _sample_time(table: Table, clock: int) -> float | None:
    times = table.times(clock)
    try:
        return sample_time_of(times, table.row_numbers)
    except InputError as error:
        raise InputError(f"{table.path}: {table.name(clock)!r}: {error}") from None


def _as_signals(value: ArrayLike, key: str) -> Array:
    array = as_array(value, key)
    return as_matrix(array, key, columns=1 if array.ndim < 2 else None)


def _find(table: Table, columns: Column | Sequence[Column], key: str) -> list[int]:
    is_list = isinstance(columns, Iterable) and not isinstance(columns, str)
    listed = list(columns) if is_list else [columns]  # type: ignore[arg-type]
    found = []
    for column in listed:
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
            got = reprlib.repr(column)
            raise InputError(f"expected a column's name or its position from 1, got {got}", key)
        if not isinstance(column, str):
            found.append(table.find(int(column)))
        elif table.columns_named(column) or not column.strip(", "):
            found.append(table.find(column))
        else:
            found += [table.find(part) for part in column.split(",") if part.strip()]
    if not found:
        raise InputError("expected at least one column", key)
    return found
