"""Times that a user gives: a log's clock in Python, the ends of a range, and a step."""

import datetime
import re
import reprlib
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._io.cells import is_missing, is_number
from .._io.times import SECOND, TimeError, Times, from_dates, from_numbers, read_dates, unit_seconds
from .._problem.arrays import Indices, as_array, as_number, describe_shape
from .._problem.labels import is_pandas

# A number in the time column's unit, text such as "2024-03-01 08:00", or a date.
Instant = float | str | datetime.date | np.datetime64
# A number in the time column's unit, text such as "15min", or a span of time.
Span = float | str | datetime.timedelta | np.timedelta64

_SPAN = re.compile(r"\s*([\d.]+(?:e-?\d+)?)\s*([^\W\d_]+)\s*")


def as_times(value: Any, rows: int, key: str) -> Times:
    """From numbers, or from the dates of NumPy, pandas or ``datetime``, or from their text."""
    try:
        cells = np.asarray(value if not is_pandas(value) else np.empty(value.shape))
    except ValueError:
        raise InputError(f"expected a list of {rows}", key) from None
    if cells.shape != (rows,):
        raise InputError(f"expected a list of {rows}, got {describe_shape(cells.shape)}", key)
    if is_pandas(value):
        index = sys.modules["pandas"].Index(value)
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        if getattr(index, "tz", None) is not None:
            local, universal = map(np.asarray, (index.tz_localize(None), index.tz_convert(None)))
            times = from_dates(local, (local - universal) / SECOND, is_utc=True)
            return replace(times, zone=index.tz)
        cells = np.asarray(index)
    if cells.dtype.kind in "mM":
        return from_dates(cells)
    texts = [str(cell) for cell in cells.tolist()] if cells.dtype.kind in "OU" else []
    if any(not is_missing(text) and not is_number(text) for text in texts):
        try:
            times = read_dates(texts)
        except TimeError as error:
            got = f"{reprlib.repr(texts[error.index])} at index {error.index}"
            raise InputError(f"expected {error.expected}, got {got}", key) from None
        return replace(times, zone=getattr(cells[0], "tzinfo", None) or times.zone)
    return from_numbers(as_array(value, key, allow_nan=True), str(getattr(value, "name", "")))


def as_step(value: Span, times: Times, key: str) -> float:
    """A span in the unit of ``times.values``."""
    seconds = None
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, np.timedelta64):
        seconds = float(value.astype("timedelta64[us]") / SECOND)
    elif isinstance(value, str) and (found := _SPAN.fullmatch(value)):
        unit, count = unit_seconds(found[2]), _number(found[1])
        seconds = unit * count if unit and count is not None else None
    if seconds is not None and times.unit is None:
        remedy = "give a plain number in that unit, or state the unit as --time-format"
        raise InputError(f"the unit of the time column is not known; {remedy}", key)
    step = seconds / times.unit if seconds is not None and times.unit else _number(value)
    if step is None or not 0 < step < np.inf:
        got = reprlib.repr(value)
        raise InputError(f"expected a step above 0, such as 30, 10s, 15min or 1h, got {got}", key)
    return step


def rows_between(times: Times, start: Instant | None, end: Instant | None) -> Indices:
    """The rows from ``start`` to ``end``, both included. One with no time goes with the last."""
    is_known = ~np.isnan(times.values)
    inside = is_known.copy()
    if start is not None:
        inside &= _after(times, start, "start") >= 0
    if end is not None:
        inside &= _after(times, end, "end") <= 0
    if not inside.any():
        first, last = (times.text(int(row)) for row in np.flatnonzero(is_known)[[0, -1]])
        key = "end" if start is None else "start"
        raise InputError(f"no row is in this range; the log runs from {first} to {last}", key)
    latest = np.maximum.accumulate(np.where(is_known, np.arange(len(inside)), is_known.argmax()))
    return np.flatnonzero(inside[latest])


def _after(times: Times, instant: Instant, key: str) -> np.ndarray:
    """How long after the instant each row is. A date alone stands for the whole of that day."""
    if not isinstance(instant, str | datetime.date | datetime.time | np.datetime64):
        return times.values - as_number(instant, key)
    text = str(instant).strip()
    if (number := _number(text)) is not None:
        return times.values - number
    with suppress(ValueError, IndexError):
        if times.has_dates:
            return _after_date(times, text)
        if times.shown.dtype.kind == "m" and not (clock := read_dates([text])).has_dates:
            return times.since_clock(clock.shown[0])
    expected = {"M": "a date such as 2024-03-01 or 2024-03-01T08:00", "m": "a time such as 08:30"}
    wanted = expected.get(times.shown.dtype.kind, "a number, as in the time column")
    raise InputError(f"expected {wanted}, got {reprlib.repr(text)}", key)


def _after_date(times: Times, text: str) -> np.ndarray:
    stamp = datetime.datetime.fromisoformat(text)
    if stamp.tzinfo and times.is_utc:
        return np.round(times.values * (times.unit or 1) + times.origin - stamp.timestamp(), 5)
    shown = times.shown.astype("datetime64[D]") if len(text) <= 10 else times.shown
    return (shown - np.datetime64(stamp.replace(tzinfo=None))) / SECOND


def _number(value: object) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
