"""Finding which columns of a log's file hold its clock."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np

from .._errors import InputError
from .._io.cells import is_number, is_value
from .._io.table import Table
from .._io.times import Times
from .._problem.arrays import Array

# The first names are taken on trust. The others, such as t, only if the column also runs on.
_TIME_NAME = re.compile(
    r"(date.?|elapsed.?)?time(.?stamp|string)?([\W_].*)?|elapsed([\W_].*)?|seconds", re.IGNORECASE
)
_TIME_WORD = re.compile(
    r"time|zeit|temps|tiempo|tijd|clock|stamp|epoch|last.(changed|updated)"
    r"|^(ts|(?-i:t)( ?[(\[].*)?|sec(ond)?s?|millis|ms|min(ute)?s?|h(ou)?rs?)$",
    re.IGNORECASE,
)
# What rises like a clock, but counts something else.
_METER_WORD = re.compile(r"energ|total|meter|count|capacity|charge|volume|distance|[wa]h\b", re.I)
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
# In a wider table, only the outer columns are read in search of a clock with no telling name.
_MOST_COLUMNS_SEARCHED = 20
# The share of its intervals in which a clock runs on, and how many it takes to tell.
_STEADILY = 0.9
_FEWEST_INTERVALS = 10
# Kinds of clock, from the likeliest. Row numbers count evenly across a gap, and so come last.
_EVEN, _UNEVEN, _DOUBTFUL, _ROW_COUNT, _NO_CLOCK = range(5)


def is_named_like_time(name: str) -> bool:
    return bool(_TIME_WORD.search(name))


def find_clock(table: Table, used: Collection[int]) -> tuple[list[int], Times | None]:
    """The column that is named as the time, or else the one that is most like a clock."""
    free = [index for index in range(table.n_columns) if index not in used]
    for index in free:
        if table.header and _TIME_NAME.fullmatch(table.name(index)):
            clock = _with_date(table, index, free)
            if np.ptp((times := table.times(*clock)).known) > 0 or table.n_rows == 1:
                return clock, times
    found: dict[int, tuple[list[int], Times | None]] = {_NO_CLOCK: ([], None)}
    for index, clock, times in _candidates(table, free):
        rank = _rank(table, index, times, used)
        if rank == _EVEN:
            return clock, times
        if rank != _NO_CLOCK:
            found.setdefault(rank, (clock, times))
    return found[min(found)]


def _candidates(table: Table, free: Collection[int]) -> Iterator[tuple[int, list[int], Times]]:
    for index in free:
        is_likely = index in (0, 1, table.n_columns - 1) or is_named_like_time(table.name(index))
        if is_likely or table.n_columns <= _MOST_COLUMNS_SEARCHED:
            with suppress(InputError):
                yield index, (clock := _with_date(table, index, free)), table.times(*clock)


def _rank(table: Table, index: int, times: Times, used: Collection[int]) -> int:
    """How much a column is like a clock. The lowest rank is the likeliest."""
    intervals, name = np.diff(times.known), table.name(index)
    usual = np.median(intervals) if len(intervals) else 0.0
    if (usual or table.n_rows == 1) and not is_number(table.first_cell(index)):
        return _EVEN
    # The hour of the day, say, rises evenly too, but starts again and again.
    is_cyclic = np.sum(intervals < -2 * usual) > 2 and np.ptp(times.known) < 61 * usual
    if usual > 0 and not is_cyclic and np.mean(np.abs(intervals - usual) < usual / 4) > 0.7:
        if np.all(intervals == 1) and not times.has_dates:
            return _ROW_COUNT
        return _DOUBTFUL if np.any(intervals < 0) and not times.has_dates else _EVEN
    if is_cyclic or np.sum(intervals * usual > 0) < _STEADILY * max(len(intervals), 1):
        return _NO_CLOCK
    if is_named_like_time(name) or times.has_dates:
        return _DOUBTFUL if np.any(intervals < 0) else _UNEVEN
    is_clock = usual > 0 and _has_few_rates(intervals) and not _is_meter(table, index, used)
    return _DOUBTFUL if is_clock else _NO_CLOCK


def _has_few_rates(intervals: Array) -> bool:
    """Whether nearly all intervals are within 5% of one of three values."""
    left = intervals
    for _ in range(3):
        usual = np.quantile(left, 0.5, method="lower") if len(left) else 0.0
        left = left[np.abs(left - usual) > 0.05 * usual]
    return len(left) <= (1 - _STEADILY) * len(intervals)


def _is_meter(table: Table, index: int, used: Collection[int]) -> bool:
    """Whether a column is named like a meter, or sums up one of the signals."""
    if _METER_WORD.search(name := table.name(index)) and not is_named_like_time(name):
        return True
    with suppress(InputError), np.errstate(all="ignore"):
        values = np.nan_to_num(table.numbers([index, *used], allow_missing=True))
        both = np.c_[np.diff(values[:, 0]), values[1:, 1:], values[:-1, 1:]]
        return bool(np.any(np.abs(np.atleast_2d(np.corrcoef(both.T))[0, 1:]) > 0.99))
    return False


def _with_date(table: Table, index: int, free: Collection[int]) -> list[int]:
    """The columns of the date and the time of day, if this is one of such a pair."""
    for other in (index - 1, index + 1):
        for date, clock in ((other, index), (index, other)) if other in free else ():
            day = table.first_cell(date).strip().removesuffix(" 00:00:00")
            is_day = is_value(day) and not is_number(day) and ":" not in day
            if is_day and _TIME_OF_DAY.match(table.first_cell(clock)):
                return [date, clock]
    return [index]


def clock_concerns(table: Table, used: Collection[int], found: Times | None) -> tuple[str, ...]:
    """A concern, if the file seems to have times that were not used. Row numbers are no times."""
    if found is not None and (found.unit or np.any(np.diff(found.known) != 1)):
        return ()
    free = [index for index in range(table.n_columns) if index not in used]
    for index, _, times in _candidates(table, free):
        intervals, name = np.diff(times.known), table.name(index)
        if len(intervals) < _FEWEST_INTERVALS:
            continue
        intervals = intervals * np.sign(times.known[-1] - times.known[0])
        is_timed = is_named_like_time(name) or times.shown.dtype.kind != "f"
        rises = np.mean(intervals > 0) >= _STEADILY or (is_timed and intervals.any())
        if rises and np.mean(intervals < 0) < 0.01 and not _is_meter(table, index, used):
            return (
                f"{table.path}: {name!r} runs like an uneven clock, but the rows are taken as "
                f"evenly spaced. If it is the clock, give --time {name!r}, or else --no-time.",
            )
    if found is not None:
        return ()
    unread = "so the rows are taken as evenly spaced, and a gap would go unseen"
    for name, kind in table.unread.items():
        if kind in ("datetime", "duration"):
            mend = "posixtime" if kind == "datetime" else "seconds"
            return (f"{table.path}: {name!r} is a MATLAB {kind}, {unread}. Save {mend}({name}).",)
    for index in range(min(table.n_columns, _MOST_COLUMNS_SEARCHED)):
        first = table.first_cell(index)
        if index not in used and is_value(first) and not is_number(first):
            try:
                table.times(index)
            except InputError as error:
                return (f"{error}, {unread}. Give --time-format, or --no-time.",)
    return ()
