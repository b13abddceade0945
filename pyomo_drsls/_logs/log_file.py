"""Reading a log from a file: its columns, its format and its range of time."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from .._errors import InputError
from .._io.atomic import PathLike
from .._io.table import LogFormat, Table
from .._io.tables import read_table
from .._io.times import Times, counts_time
from .._problem.arrays import as_choice, set_fields
from .given_times import Instant, Span, rows_between
from .log import Log
from .time_column import find_clock, unread_clock

Column = str | int

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_log(
    path: PathLike,
    *,
    inputs: Column | Sequence[Column],
    outputs: Column | Sequence[Column],
    disturbances: Column | Sequence[Column] | None = (),
    time: Column | Sequence[Column] | bool | None = None,
    start: Instant | None = None,
    end: Instant | None = None,
    resample: Span | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_format: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    sheet: str | None = None,
) -> Log:
    """Read a log from delimited text, .xlsx, .mat or .npy. What is not stated is found.

    Args:
        path: the file.
        inputs: their columns, each by its name or by its position from 1.
        outputs: their columns.
        disturbances: the columns of what is measured but cannot be chosen.
        time: the time column, or those of the date and the time of day. With False, rows are
            taken to be evenly spaced.
        start: the first time to read, as in :meth:`Log.between`.
        end: the last.
        resample: a coarser step, such as ``"15min"``, as in :meth:`Log.resample`. The rows may
            then come at any rate and in any order.
        delimiter: one character, or ``"tab"``, or ``"space"`` for runs of spaces.
        decimal: the decimal mark, ``"."`` or ``","``.
        time_format: a ``strptime`` format such as ``"%d/%m/%Y %H:%M"``; or what numbers count:
            ``"ms"``, ``"s"``, ``"min"``, ``"h"``, ``"d"``, ``"unix"``, ``"excel"`` or ``"matlab"``.
        missing: more words or numbers that stand for no value, such as -9999.
        sheet: the worksheet, or the variable of a .mat file, that holds the log.

    Returns:
        The log, with NaN where a value is missing. :func:`identify` and :func:`backtest` use the
        stretches between its holes.

    Raises:
        InputError: if the file cannot be read, is ambiguous, or has no one sample time. The
            message gives the row and the remedy.

    Example:
        >>> import pathlib, tempfile
        >>> import pyomo_drsls as drsls
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "room.csv")
        ...     _ = path.write_text("time;heater;room\\n08:00;on;20,5\\n08:15;off;21,0\\n")
        ...     log = drsls.read_log(path, inputs="heater", outputs="room")
        >>> log.sample_time, log.inputs.ravel(), log.outputs.ravel()
        (900.0, array([1., 0.]), array([20.5, 21. ]))
    """
    chosen = {"inputs": inputs, "outputs": outputs, "disturbances": disturbances}
    listed = {key: _as_list(() if x is None else x) for key, x in chosen.items()}
    stated = LogFormat(
        tuple(x.strip() for column in chain(*listed.values()) for x in str(column).split(",")),
        _as_delimiter(delimiter),
        None if decimal is None else as_choice(decimal, "decimal", (".", ",")),
        _as_time_format(time_format),
        tuple(map(str, _as_list(missing))),
    )
    table = read_table(path, part=None if sheet is None else str(sheet), log=stated)
    columns = {key: _find(table, listed[key], key) for key in chosen}
    used = list(chain(*columns.values()))
    is_guessed = time is None or time is True
    clock = [] if is_guessed or time is False else _find(table, _as_list(time), "time")
    for place, index in enumerate(used):
        if index in used[:place] or index in clock:
            raise InputError(f"{table.path}: {table.name(index)!r} is chosen twice")
    if len(clock) > 2:
        raise InputError("expected one column, or those of the date and the time of day", "time")
    hint = " (if this column is not the clock, give --time COL or --no-time)" * is_guessed
    try:
        if is_guessed:
            clock, times = find_clock(table, used)
        else:
            times = table.times(*clock) if clock else None
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    if is_guessed and time_format and times is None:
        raise InputError(
            f"no column of {table.path} has such times; name it with --time", "time_format"
        )
    if start is not None or end is not None:
        numbers = table.row_numbers.astype(float)
        rows = rows_between(times or Times(numbers, numbers), start, end)
        table, times = table.take(rows), times and times.take(rows)
    log = _as_log(table, columns)
    if is_guessed and times is None:
        set_fields(log, _concerns=unread_clock(table, used))
    if resample is not None:
        return log._resampled(times, resample, "resample")
    try:
        if times is not None:
            log._set_clock(times)
    except InputError as error:
        raise InputError(f"{table.path}: {table.name(clock[-1])!r}: {error}{hint}") from None
    return log


def _as_log(table: Table, columns: dict[str, list[int]]) -> Log:
    used = list(chain(*columns.values()))
    names = [table.name(index) for index in used]
    names = [
        name if names.count(name) == 1 else f"{name} (column {index + 1})"
        for name, index in zip(names, used, strict=True)
    ]
    values, first = table.numbers(used, allow_missing=True), len(columns["inputs"])
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"{table.path}: {name!r} has no value in any row; leave it out")
    second = first + len(columns["outputs"])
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
    return log


def _as_delimiter(value: str | None) -> str | None:
    mark = _DELIMITERS.get(value, value) if isinstance(value, str) else value
    if mark is None or (isinstance(mark, str) and re.fullmatch(r'[^\w."\r\n+-]', mark)):
        return mark
    raise InputError(
        f"expected a character such as ';', or 'tab' or 'space', got {reprlib.repr(value)}",
        "delimiter",
    )


def _as_time_format(value: str | None) -> str | None:
    if value is None or (isinstance(value, str) and ("%" in value or counts_time(value))):
        return value
    raise InputError(
        "expected a format such as '%d/%m/%Y %H:%M', a unit (ms, s, min, h, d), or unix, excel or "
        f"matlab, got {reprlib.repr(value)}",
        "time_format",
    )


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _find(table: Table, listed: list[object], key: str) -> list[int]:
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
