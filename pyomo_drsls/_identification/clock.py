"""Finding a log's time column, and checking that its rows are evenly spaced."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from .._errors import InputError
from .._files.tables import Table
from .._problem.arrays import Array, Indices

# A bare t is left out: on many rigs it is a temperature.
_TIME_NAME = re.compile(
    r"(date.?|elapsed.?)?time(.?stamp)?([\W_].*)?|elapsed([\W_].*)?|seconds", re.IGNORECASE
)

# In sample times. An odd interval is jitter if the rows around it stay on the same beat.
_ODD_INTERVAL = 0.4
_LOST_BEAT = 0.6
_LONGEST_INTERVAL = 2.5
_NEIGHBOURS = 5
# A clock that is rounded stays within half a tick of a straight line. So does one lost row, but
# that makes only one odd interval.
_ROUNDED_BY = 0.65
_FEWEST_ROUNDINGS = 5

# In a wider table, only the outer columns are read in search of a clock with no telling name.
_MOST_COLUMNS_SEARCHED = 20


def find_time_column(table: Table, used: Collection[int]) -> int | None:
    """The column that is named like a time, or else an outer one that rises like one."""
    free = [index for index in range(table.n_columns) if index not in used]
    for index in free:
        is_named = table.header and _TIME_NAME.fullmatch(table.name(index))
        if is_named and np.ptp(table.times(index)) > 0:
            return index
    counter = None
    for index in free:
        is_outer = index < 2 or index == table.n_columns - 1 or table.name(index) == "t"
        if not is_outer and table.n_columns > _MOST_COLUMNS_SEARCHED:
            continue
        try:
            intervals = np.diff(table.times(index))
        except InputError:
            continue
        usual = np.median(intervals) if len(intervals) else 0.0
        if usual > 0 and np.mean(np.abs(intervals - usual) < usual / 4) > 0.7:
            if np.any(intervals != 1):
                return index
            # Row numbers count evenly across a gap, so a real clock is the better witness.
            counter = index
    return counter


def sample_time_of(times: Array, row_numbers: Indices) -> float | None:
    """The mean interval, if no row is missing, repeated or out of order."""
    intervals = np.diff(times)
    if not len(intervals):
        return None

    def refuse(wrong: np.ndarray, what: str, remedy: str) -> None:
        for index in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"{what} in row {row_numbers[index + 1]}, which is {intervals[index]:g} after the "
                f"row before it; {remedy}"
            )

    split = "split the log there, and give the parts as separate logs"
    refuse(intervals < 0, "time runs backwards", f"sort the rows, or {split}")
    usual = float(np.median(intervals))
    repeats = intervals == 0
    odd = np.flatnonzero(np.abs(intervals - usual) > _ODD_INTERVAL * usual)
    if len(odd) >= _FEWEST_ROUNDINGS and _keeps_a_beat(times):
        return float(intervals.mean())
    if 0.2 < repeats.mean() < 1:
        # The clock is coarser than the sampling, so only a skipped tick can show.
        refuse(intervals > 1.5 * np.median(intervals[~repeats]), "a gap in time", split)
        return float(intervals.mean())
    uneven = (intervals > _LONGEST_INTERVAL * usual) | repeats.all()
    lateness = times - usual * np.arange(len(times))
    for index in odd:
        before = lateness[max(index + 1 - _NEIGHBOURS, 0) : index + 1]
        after = lateness[index + 1 : index + 1 + _NEIGHBOURS]
        if abs(np.median(after) - np.median(before)) > _LOST_BEAT * usual:
            uneven[index] = True
            break
    refuse(uneven & repeats, "time stands still", "remove the repeated row")
    remedy = f"the usual interval is {usual:g}, so {split}"
    refuse(uneven & (intervals > usual), "a gap in time", remedy)
    refuse(uneven, "the sample time changes", remedy)
    return float(intervals.mean())


def _keeps_a_beat(times: Array) -> bool:
    """Whether the times are an even rate, as a coarse or unsteady clock would stamp it."""
    intervals, count = np.diff(times), np.arange(len(times))
    elapsed = times - times[0]
    line = np.polynomial.Polynomial.fit(count, elapsed, 1)(count)
    tick = max(intervals.mean(), intervals[intervals > 0].min())
    return bool(np.abs(elapsed - line).max() < _ROUNDED_BY * tick)
