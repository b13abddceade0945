"""Reading a log from a file: choosing its columns, and finding its clock."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from .._errors import InputError
from .._files.atomic import PathLike
from .._files.tables import Table, read_table
from .._problem.arrays import set_fields
from .logs import Log

Column = str | int

# A bare t is left out: on many rigs it is a temperature.
_TIME_NAME = re.compile(
    r"(date.?|elapsed.?)?time(.?stamp)?([\W_].*)?|elapsed([\W_].*)?|seconds", re.IGNORECASE
)
# In a wider table, only the outer columns are read in search of a clock with no telling name.
_MOST_COLUMNS_SEARCHED = 20


def read_log(
    path: PathLike,
    *,
    inputs: Column | Sequence[Column],
    outputs: Column | Sequence[Column],
    disturbances: Column | Sequence[Column] | None = (),
    time: Column | bool | None = None,
) -> Log:
    """Read a log, choosing each column by its header name or its position from 1.

    The ``time`` column is found unless it is given. With ``time=False``, rows are taken to be
    evenly spaced.
    """
    table = read_table(path)
    chosen = [
        _find(table, inputs, "inputs"),
        _find(table, outputs, "outputs"),
        [] if disturbances is None else _find(table, disturbances, "disturbances"),
    ]
    used = [index for indices in chosen for index in indices]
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
    values, first, second = table.numbers(used, allow_missing=True), len(chosen[0]), len(used)
    second -= len(chosen[2])
    log = Log(
        values[:, :first],
        values[:, first:second],
        disturbances=values[:, second:],
        input_names=names[:first],
        output_names=names[first:second],
        disturbance_names=names[second:],
        source=str(table.path),
    )
    set_fields(log, _row_numbers=table.row_numbers)
    is_guessed = time is None or time is True
    hint = " (if this column is not the clock, give --time COL or --no-time)" * is_guessed
    try:
        clock = _find_time_column(table, used) if is_guessed else clock
        if clock is None:
            return log
        times = table.times(clock)
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    try:
        log._set_clock(times)
    except InputError as error:
        raise InputError(f"{table.path}: {table.name(clock)!r}: {error}{hint}") from None
    return log


def _find_time_column(table: Table, used: Collection[int]) -> int | None:
    """The column that is named like a time, or else an outer one that rises like one."""
    free = [index for index in range(table.n_columns) if index not in used]
    for index in free:
        is_named = table.header and _TIME_NAME.fullmatch(table.name(index))
        if is_named and np.ptp(table.times(index).known) > 0:
            return index
    counter = None
    for index in free:
        is_outer = index < 2 or index == table.n_columns - 1 or table.name(index) == "t"
        if not is_outer and table.n_columns > _MOST_COLUMNS_SEARCHED:
            continue
        try:
            times = table.times(index)
        except InputError:
            continue
        intervals = np.diff(times.known)
        usual = np.median(intervals) if len(intervals) else 0.0
        if usual > 0 and np.mean(np.abs(intervals - usual) < usual / 4) > 0.7:
            if np.any(intervals != 1):
                return index
            # Row numbers count evenly across a gap, so a real clock is the better witness.
            counter = index
    return counter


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
    if not found and key != "disturbances":
        raise InputError("expected at least one column", key)
    return found
