"""A log's sample time, and the rows at which its clock breaks step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._files.table_times import Times
from .._problem.arrays import Array, Mask

# In sample times. An odd interval is jitter if the rows around it stay on the same beat.
_ODD_INTERVAL = 0.4
_LOST_BEAT = 0.6
_LONGEST_INTERVAL = 2.5
_NEIGHBOURS = 5
# A clock that is rounded stays within half a tick of a straight line. So does one lost row, but
# that makes only one odd interval.
_ROUNDED_BY = 0.65
_FEWEST_ROUNDINGS = 5
_RAREST_ROUNDING = 0.045
# So many odd intervals in a row are another rate, which may take up this share of a log.
_ANOTHER_RATE = 20
_SHARE_AT_ANOTHER_RATE = 0.1
# In seconds: how far a local clock goes back when summer time ends.
_CLOCK_CHANGE = 3600


@dataclass(frozen=True)
class Rhythm:
    """``left_out`` marks rows by reason, and ``breaks`` those that start a new stretch."""

    sample_time: float | None
    left_out: dict[str, Mask]
    breaks: dict[str, Mask]
    concerns: tuple[str, ...] = ()


def runs(marked: Mask, is_cut: Mask | None = None) -> list[tuple[int, int]]:
    """The start and stop of each run of marked rows. A row that ``is_cut`` starts a new one."""
    joined = marked[1:] & marked[:-1]
    if is_cut is not None:
        joined &= ~is_cut[1:]
    starts = np.flatnonzero(marked & np.r_[True, ~joined])
    stops = np.flatnonzero(marked & np.r_[~joined, True]) + 1
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def find_rhythm(times: Times, signals: Array, place: Callable[[int], str]) -> Rhythm:
    """Check a log's clock. ``place`` says where a row is, for messages."""
    unknown = np.isnan(times.values)
    repeated = repeated_rows(times.values, signals)
    left_out = {"no time": unknown, "repeated": repeated}
    rows = np.flatnonzero(~unknown & ~repeated)
    if len(rows) < 2:
        return Rhythm(None, left_out, {})
    # A row with no time still took its turn.
    turns = np.diff(np.cumsum(~repeated)[rows])
    intervals = np.diff(times.values[rows]) / turns

    def refuse(wrong: Mask, what: str, remedy: str) -> None:
        for index in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"{what} in {place(rows[index + 1])}, which is {intervals[index]:g} after the "
                f"row before it; {remedy}"
            )

    backwards = intervals < 0
    is_clock_change = times.has_dates and backwards.mean() < 0.01
    refuse(
        backwards & ~(is_clock_change & (intervals >= -_CLOCK_CHANGE)),
        "time runs backwards",
        "sort the rows, or split the log there and give the parts as separate logs",
    )
    if not intervals.any():
        refuse(intervals == 0, "time stands still", "choose another time column")
    usual, broken = _broken_intervals(intervals, backwards)
    other_rate = np.zeros(len(intervals), dtype=bool)
    for start, stop in runs(broken):
        other_rate[start:stop] = stop - start >= _ANOTHER_RATE
    if other_rate.mean() > _SHARE_AT_ANOTHER_RATE or broken.all():
        refuse(
            other_rate | broken.all(),
            "the sample time changes",
            f"the usual interval is {usual:g}, so choose a range of time, or resample",
        )

    def at_rows(marked: Mask) -> Mask:
        return np.bincount(rows[1:][marked], minlength=len(unknown)) > 0

    left_out["repeated"] = repeated | at_rows(broken & (intervals == 0))
    breaks = {
        "a gap in time": at_rows(broken & (intervals > usual)),
        "too short an interval": at_rows(broken & (intervals > 0) & (intervals <= usual)),
        "the clock goes back": at_rows(backwards),
    }
    return Rhythm(float(intervals[~broken].mean()), left_out, breaks)


def repeated_rows(times: Array, signals: Array) -> Mask:
    """Rows that have the time and the values of an earlier one."""
    repeated = np.zeros(len(times), dtype=bool)
    intervals = np.diff(times[~np.isnan(times)])
    if np.all(intervals > 0):
        return repeated
    table = np.nan_to_num(np.column_stack([times, signals]), nan=np.inf)
    repeated[:] = ~np.isnan(times)
    repeated[np.unique(table, axis=0, return_index=True)[1]] = False
    # Under a clock that is coarser than the sampling, a steady signal only seems to repeat.
    is_coarse = np.mean(np.diff(times[~repeated]) == 0) > 0.02 if (~repeated).sum() > 1 else True
    return repeated & (not is_coarse)


def _broken_intervals(intervals: Array, backwards: Mask) -> tuple[float, Mask]:
    """The usual interval, and those that are neither it, nor jitter, nor rounding."""
    still = intervals == 0
    tick = float(np.median(intervals[intervals > 0])) if np.any(intervals > 0) else 0.0
    is_coarse = still.mean() > 0.2
    usual = tick if is_coarse else float(np.median(intervals))
    broken = backwards | (intervals > _LONGEST_INTERVAL * usual)
    is_odd = np.abs(intervals - usual) > _ODD_INTERVAL * usual
    may_be_rounded = not _loses_whole_rows(intervals[~broken], usual)
    for start, stop in runs(~broken):
        part, odd = intervals[start:stop], np.flatnonzero(is_odd[start:stop])
        if not len(odd) or (
            may_be_rounded and len(odd) >= _FEWEST_ROUNDINGS and _keeps_a_beat(part)
        ):
            continue
        if is_coarse:
            # The clock is coarser than the sampling, so only a skipped tick can show.
            broken[start:stop] = part > 1.5 * tick
        else:
            broken[start + odd] = _loses_the_beat(part / usual - 1, odd)
    return usual, broken


def _loses_whole_rows(intervals: Array, usual: float) -> bool:
    """Whether intervals of one and two steps are lost rows, however regularly they come.

    A rate a little slower than a clock's last digit gives the same, but then more often.
    """
    doubled = np.isclose(intervals, 2 * usual, rtol=1e-3, atol=0)
    if not doubled.any() or not np.allclose(intervals[~doubled], usual, rtol=1e-3, atol=0):
        return False
    is_last_digit = usual == 60 or abs(np.log10(usual) - round(np.log10(usual))) < 1e-3
    return not is_last_digit or doubled.mean() < _RAREST_ROUNDING


def _loses_the_beat(delays: Array, odd: np.ndarray) -> Mask:
    """Whether the rows after each odd interval stay shifted against those before it."""
    lateness = np.pad(np.r_[0, np.cumsum(delays)], _NEIGHBOURS - 1, mode="edge")
    around = lateness[odd[:, None] + np.arange(2 * _NEIGHBOURS)]
    before, after = np.median(around.reshape(-1, 2, _NEIGHBOURS), axis=2).T
    # Jitter is made up for by the next interval or the one before, and a lost row never is.
    padded = np.pad(delays, 1)
    own, neighbours = delays[odd], np.stack([padded[odd], padded[odd + 2]])
    stands_alone = (np.abs(own) > 0.9) & np.all(np.abs(neighbours) < 0.05, axis=0)
    is_other_rate = np.all(np.abs(neighbours - own) < 0.05, axis=0)
    return (np.abs(after - before) > _LOST_BEAT) | stands_alone | is_other_rate


def _keeps_a_beat(intervals: Array) -> bool:
    """Whether the intervals are an even rate, as a coarse or unsteady clock would stamp it."""
    if not intervals.any():
        return False
    elapsed, count = np.r_[0, np.cumsum(intervals)], np.arange(len(intervals) + 1)
    line = np.polynomial.Polynomial.fit(count, elapsed, 1)(count)
    tick = max(intervals.mean(), intervals[intervals > 0].min())
    return bool(np.abs(elapsed - line).max() < _ROUNDED_BY * tick)
