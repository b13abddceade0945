"""Reading a log from files: its columns, its format and its range of time."""

from __future__ import annotations

import re
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from .._errors import InputError
from .._io.atomic import PathLike
from .._io.cells import name_key
from .._io.table import LogFormat, NoColumnError, Table
from .._io.tables import read_table
from .._io.times import Times, counts_time
from .._problem.arrays import Array, as_choice, as_flag, set_fields
from .given_times import Instant, Span, rows_between
from .log import Log
from .readings import SignalFile, find_readings, held_rows, joined_rows, on_one_clock
from .time_column import clock_concerns, find_clock

Column = str | int

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_log(
    path: PathLike | Sequence[PathLike],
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
    hold: bool | None = None,
    max_hold: Span | Mapping[str, Span] | None = None,
) -> Log:
    """Read a log from delimited text, .xlsx, Parquet, .mat or .npy. What is not stated is found.

    A table has a column per signal, or a row per reading with its time, name and value.

    Args:
        path: the file, or a list of files whose signals are joined by time.
        inputs: their columns, each by its name or by its position from 1. In a table of time,
            name and value, their names. A file with one signal also goes by its own name.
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
        hold: whether a value stands until the next one of its signal, as when only changes are
            logged. By default it does in a table of time, name and value.
        max_hold: how long a value may stand, such as ``"2h"``, or a dict of that by signal. After
            that it is missing. :attr:`Log.notes` has the longest that one did.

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
    chosen = {"outputs": outputs, "inputs": inputs, "disturbances": disturbances}
    listed = {key: _as_list(() if x is None else x) for key, x in chosen.items()}
    stated = LogFormat(
        tuple(x.strip() for column in chain(*listed.values()) for x in str(column).split(",")),
        _as_delimiter(delimiter),
        None if decimal is None else as_choice(decimal, "decimal", (".", ",")),
        _as_time_format(time_format),
        tuple(map(str, _as_list(missing))),
    )
    paths: list[Any] = list(path) if isinstance(path, list | tuple) and path else [path]
    part = None if sheet is None else str(sheet)
    tables = [read_table(file, part=part, log=stated) for file in paths]
    if hold is not None and not as_flag(hold, "hold") and max_hold is not None:
        raise InputError("has no effect unless values are held", "max_hold")
    timing = _Timing(None if time is True else time, time_format, start, end, resample)
    files = [SignalFile(table, stated.columns, len(tables) == 1) for table in tables]
    if len(tables) == 1 and not hold and max_hold is None:
        try:
            return _from_columns(tables[0], listed, timing)
        except NoColumnError:
            if files[0].name_column is None:
                raise
    if hold is None:
        hold = max_hold is not None or any(file.name_column is not None for file in files)
    return _from_readings(files, listed, timing, hold, max_hold)


@dataclass(frozen=True)
class _Timing:
    """The arguments of ``read_log`` that are about time. ``time`` is None if it is to be found."""

    time: object
    time_format: str | None
    start: Instant | None
    end: Instant | None
    resample: Span | None

    @property
    def hint(self) -> str:
        hint = " (if this column is not the clock, give --time COL or --no-time)"
        return hint if self.time is None else ""

    def find(self, table: Table, used: Sequence[int]) -> tuple[list[int], Times | None]:
        """The columns of the clock, and their times."""
        is_named = self.time is not None and self.time is not False
        clock = _find(table, _as_list(self.time), "time") if is_named else []
        for place, index in enumerate(used):
            if index in used[:place] or index in clock:
                raise InputError(f"{table.path}: {table.name(index)!r} is chosen twice")
        if len(clock) > 2:
            reason = "expected one column, or those of the date and the time of day"
            raise InputError(reason, "time")
        if self.time is not None:
            return clock, table.times(*clock) if clock else None
        try:
            clock, times = find_clock(table, used)
        except InputError as error:
            raise InputError(f"{error}{self.hint}") from None
        if self.time_format and times is None:
            reason = f"no column of {table.path} has such times; name it with --time"
            raise InputError(reason, "time_format")
        return clock, times

    def apply(self, log: Log, times: Times | None, column: str) -> Log:
        """The log resampled, or else with its clock checked."""
        if self.resample is not None:
            return log._resampled(times, self.resample, "resample")
        try:
            if times is not None:
                log._set_clock(times)
        except InputError as error:
            raise InputError(f"{log.source}: {column!r}: {error}{self.hint}") from None
        return log


def _from_columns(table: Table, listed: dict[str, list[object]], timing: _Timing) -> Log:
    """A log from one table, in which each row is one instant of every signal."""
    columns = [_find(table, given, key) for key, given in listed.items()]
    used = list(chain(*columns))
    clock, times = timing.find(table, used)
    if timing.start is not None or timing.end is not None:
        numbers = table.row_numbers.astype(float)
        rows = rows_between(times or Times(numbers, numbers), timing.start, timing.end)
        table, times = table.take(rows), times and times.take(rows)
    own = {index: table.name(index) for index in used}
    counts = Counter(own.values())
    names = [x if counts[x] == 1 else f"{x} (column {index + 1})" for index, x in own.items()]
    log = _as_log(table.numbers(used, allow_missing=True), names, columns, [table])
    set_fields(log, _row_numbers=table.row_numbers)
    log = timing.apply(log, times, table.name(clock[-1]) if clock else "")
    if timing.time is None:
        set_fields(log, _concerns=(*clock_concerns(table, used + clock, times), *log._concerns))
    return log


def _from_readings(
    files: Sequence[SignalFile],
    listed: dict[str, list[object]],
    timing: _Timing,
    hold: bool,
    max_hold: Span | Mapping[str, Span] | None,
) -> Log:
    """A log from signals that each have their own times."""
    kinds = [
        _split(x, key, lambda name: any(f.locate(name) for f in files)) for key, x in listed.items()
    ]
    wanted, tables = [str(name).strip() for name in chain(*kinds)], [x.table for x in files]
    signals = on_one_clock(find_readings(files, wanted, timing.find))
    names, between = [x.name for x in signals], (timing.start, timing.end)
    if not hold:
        values, times = joined_rows(signals, needs_same_times=timing.resample is None)
        rows = rows_between(times, *between)
        return timing.apply(_as_log(values[rows], names, kinds, tables), times.take(rows), "time")
    limits = _hold_limits(max_hold, wanted)
    held = held_rows(signals, len(kinds[0]), timing.resample, limits, between)
    log = _as_log(held.signals, names, kinds, tables)
    notes = (*log._notes, held.note)
    set_fields(log, sample_time=held.step, _times=held.times, _notes=notes, _concerns=held.concerns)
    return log


def _as_log(values: Array, names: list[str], kinds: Sequence[Sized], tables: list[Table]) -> Log:
    """``values`` has the outputs, the inputs and the disturbances, as many as in ``kinds``."""
    paths, (q, m, _) = tuple(str(table.path) for table in tables), map(len, kinds)
    source = " + ".join(paths)
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"{source}: {name!r} has no value in any row; leave it out")
    log = Log(
        values[:, q : q + m],
        values[:, :q],
        disturbances=values[:, q + m :],
        input_names=names[q : q + m],
        output_names=names[:q],
        disturbance_names=names[q + m :],
        source=source,
    )
    set_fields(log, _files=paths, _notes=tuple(table.note for table in tables))
    return log


def _hold_limits(limit: Span | Mapping[str, Span] | None, names: list[str]) -> list[Span | None]:
    if not isinstance(limit, Mapping):
        return [limit] * len(names)
    by_key = {name_key(str(name)): span for name, span in limit.items()}
    for name in sorted(by_key.keys() - set(map(name_key, names))):
        raise InputError(f"expected signals among {', '.join(names)}, got {name!r}", "max_hold")
    return [by_key.get(name_key(name)) for name in names]


def _as_delimiter(value: str | None) -> str | None:
    mark = _DELIMITERS.get(value, value) if isinstance(value, str) else value
    if mark is None or (isinstance(mark, str) and re.fullmatch(r'[^\w."\r\n+-]', mark)):
        return mark
    expected = "a character such as ';', or 'tab' or 'space'"
    raise InputError(f"expected {expected}, got {reprlib.repr(value)}", "delimiter")


def _as_time_format(value: str | None) -> str | None:
    if value is None or (isinstance(value, str) and ("%" in value or counts_time(value))):
        return value
    kinds = "a format such as '%d/%m/%Y %H:%M', a unit (ms, s, min, h, d), or unix, excel or matlab"
    raise InputError(f"expected {kinds}, got {reprlib.repr(value)}", "time_format")


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _find(table: Table, listed: list[object], key: str) -> list[int]:
    return [table.find(column) for column in _split(listed, key, table.columns_named)]


def _split(listed: list[object], key: str, is_name: Callable[[str], object]) -> list[Column]:
    """The columns that are listed. Commas separate them, unless they are part of a name."""
    found: list[Column] = []
    for column in listed:
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
            got = reprlib.repr(column)
            raise InputError(f"expected a column's name or its position from 1, got {got}", key)
        if not isinstance(column, str):
            found.append(int(column))
        elif is_name(column) or not column.strip(", "):
            found.append(column)
        else:
            found += [part for part in column.split(",") if part.strip()]
    if not found and key != "disturbances":
        raise InputError("expected at least one column", key)
    return found
