"""Finding which columns of a log's file hold its clock."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from .._errors import InputError
from .._io.cells import is_number, is_value
from .._io.table import Table
from .._io.times import Times

# A bare t is left out: on many rigs it is a temperature.
_TIME_NAME = re.compile(
    r"(date.?|elapsed.?)?time(.?stamp)?([\W_].*)?|elapsed([\W_].*)?|seconds", re.IGNORECASE
)
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
# In a wider table, only the outer columns are read in search of a clock with no telling name.
_MOST_COLUMNS_SEARCHED = 20


def find_clock(table: Table, used: Collection[int]) -> tuple[list[int], Times | None]:
    """The column that is named like a time, or else an outer one that reads or rises like one."""
    free = [index for index in range(table.n_columns) if index not in used]
    for index in free:
        if table.header and _TIME_NAME.fullmatch(table.name(index)):
            clock = _with_date(table, index, free)
            if np.ptp((times := table.times(*clock)).known) > 0:
                return clock, times
    counter: tuple[list[int], Times | None] = [], None
    for index in free:
        is_outer = index < 2 or index == table.n_columns - 1 or table.name(index) == "t"
        if not is_outer and table.n_columns > _MOST_COLUMNS_SEARCHED:
            continue
        try:
            times = table.times(*(clock := _with_date(table, index, free)))
        except InputError:
            continue
        intervals = np.diff(times.known)
        usual = np.median(intervals) if len(intervals) else 0.0
        if usual and not is_number(table.first_cell(index)):
            return clock, times
        # The hour of the day, say, rises evenly too, but starts again and again.
        is_cyclic = np.sum(intervals < -2 * usual) > 2 and np.ptp(times.known) < 61 * usual
        if usual > 0 and not is_cyclic and np.mean(np.abs(intervals - usual) < usual / 4) > 0.7:
            if np.any(intervals != 1) or times.has_dates:
                return clock, times
            # Row numbers count evenly across a gap, so a real clock is preferred.
            counter = clock, times
    return counter


def _with_date(table: Table, index: int, free: Collection[int]) -> list[int]:
    """The columns of the date and the time of day, if this is one of such a pair."""
    for other in (index - 1, index + 1):
        for date, clock in ((other, index), (index, other)) if other in free else ():
            day = table.first_cell(date).strip().removesuffix(" 00:00:00")
            is_day = is_value(day) and not is_number(day) and ":" not in day
            if is_day and _TIME_OF_DAY.match(table.first_cell(clock)):
                return [date, clock]
    return [index]


def unread_clock(table: Table, used: Collection[int]) -> tuple[str, ...]:
    """A concern, if the file seems to have times that could not be read."""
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
