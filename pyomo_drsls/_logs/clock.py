"""A log's sample time, and the rows at which its sampling is irregular."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._io.times import Times
from .._problem.arrays import Array, Mask

# In sample times. An odd interval is jitter if the rows around it keep their phase.
_ODD_INTERVAL = 0.4
_PHASE_SHIFT = 0.6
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
# A smaller change of the mean interval, as a share of it, is left unsaid.
_CHANGE_OF_RATE = 0.03
# In standard errors. The range of many means is about five of them by chance alone.
_BEYOND_JITTER = 8
_REMEDY = "choose a range of time (--start, --end), or resample (--resample)"
# In seconds: how far a local clock goes back when summer time ends.
_CLOCK_CHANGE = 3600


class Sampling(NamedTuple):
    """``left_out`` marks rows by reason, and ``breaks`` those that start a new stretch."""

    sample_time: float | None
    left_out: dict[str, Mask]
    breaks: dict[str, Mask]
    concern: str = ""


def runs(marked: Mask, is_cut: Mask | None = None) -> list[tuple[int, int]]:
    """The start and stop of each run of marked rows. A row that ``is_cut`` starts a new one."""
    joined = marked[1:] & marked[:-1]
    if is_cut is not None:
        joined &= ~is_cut[1:]
    starts = np.flatnonzero(marked & np.r_[True, ~joined])
    stops = np.flatnonzero(marked & np.r_[~joined, True]) + 1
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def check_sampling(times: Times, signals: Array, place: Callable[[int], str]) -> Sampling:
    """Check a log's clock. ``place`` says where a row is, for messages."""
    unknown = np.isnan(times.values)
    repeated = repeated_rows(times.values, signals)
    left_out = {"no time": unknown, "repeated": repeated}
    rows = np.flatnonzero(~unknown & ~repeated)
    if len(rows) < 2:
        return Sampling(None, left_out, {})
    # A row with no time still takes up one sample time.
    turns = np.diff(np.cumsum(~repeated)[rows])
    intervals = np.diff(times.values[rows]) / turns

    def refuse(wrong: Mask, what: str, remedy: str) -> None:
        for index in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"{what} in {place(rows[index + 1])}, which is "
                f"{times.span_text(intervals[index])} after the row before it; {remedy}"
            )

    backwards = intervals < 0
    is_clock_change = times.has_dates and backwards.mean() < 0.01
    is_winter = is_clock_change & (intervals * (times.unit or 1) >= -_CLOCK_CHANGE)
    sort = "sort the rows, as --resample STEP does"
    split = "split the log there and give the parts as separate logs"
    refuse(backwards & ~is_winter, "time runs backwards", f"{sort}, or {split}")
    if not intervals.any():
        refuse(intervals == 0, "time stands still", "choose another time column")
    usual, broken = _broken_intervals(intervals, backwards)
    other_rate = np.zeros(len(intervals), dtype=bool)
    for start, stop in runs(broken):
        other_rate[start:stop] = stop - start >= _ANOTHER_RATE
    if other_rate.mean() > _SHARE_AT_ANOTHER_RATE or broken.all():
        remedy = f"the usual interval is {times.span_text(usual)}, so {_REMEDY}"
        refuse(other_rate | broken.all(), "the sample time changes", remedy)

    def at_rows(marked: Mask) -> Mask:
        return np.bincount(rows[1:][marked], minlength=len(unknown)) > 0

    left_out["repeated"] = repeated | at_rows(broken & (intervals == 0))
    breaks = {
        "a gap in time": at_rows(broken & (intervals > usual)),
        "too short an interval": at_rows(broken & (intervals > 0) & (intervals <= usual)),
        "the clock goes back": at_rows(backwards),
    }
    even, concern = intervals[~broken], ""
    if change := _change_of_rate(even):
        before, after = (times.span_text(x.mean()) for x in change[1:])
        concern = (
            f"The interval between rows goes from {before} to {after} near "
            f"{place(rows[1:][~broken][change[0]])}. The model has one sample time, "
            f"{times.span_text(even.mean())}, and its margins do not cover that error; {_REMEDY}."
        )
    elif (slower := _slower_part(broken & (intervals <= _LONGEST_INTERVAL * usual))) is not None:
        concern = (
            f"From {place(rows[slower.start + 1])} to {place(rows[slower.stop])} the clock skips "
            f"at even intervals, as a rounded one does when the rate changes; {_REMEDY}."
        )
    return Sampling(float(even.mean()), left_out, breaks, concern)


def _slower_part(is_skip: Mask) -> slice | None:
    """The part of a log in which short gaps come like clockwork, unless that is all of it."""
    skips = np.flatnonzero(is_skip)
    spacing = np.diff(skips)
    if len(skips) < _ANOTHER_RATE or np.mean(np.abs(spacing - np.median(spacing)) <= 1) < 0.9:
        return None
    return slice(skips[0], skips[-1] + 1) if np.ptp(skips) < 0.9 * len(is_skip) else None


def _change_of_rate(intervals: Array) -> tuple[int, Array, Array] | None:
    """Where the mean interval moves by more than jitter explains, and the intervals either side."""
    count = len(intervals)
    if count < 2 * _ANOTHER_RATE:
        return None
    usual = intervals.mean()
    lateness = np.r_[0, np.cumsum(intervals - usual)]
    # From the differences of short blocks, which a few changes of rate hardly affect.
    blocks = np.diff(lateness[::_NEIGHBOURS], 2) / _NEIGHBOURS
    jitter = np.sqrt(_NEIGHBOURS * np.mean(np.minimum(blocks**2, np.quantile(blocks**2, 0.9))))
    for width in (count // 3, count // 8, count // 20):
        if width < _ANOTHER_RATE // 2:
            break
        means = (lateness[width:] - lateness[:-width]) / width
        # A late row or a rounded clock moves a mean by up to one interval's oddness.
        chance = max(_BEYOND_JITTER * jitter / np.sqrt(width), 2 * np.ptp(intervals) / width)
        if np.ptp(means) > max(_CHANGE_OF_RATE * usual, chance):
            first, second = sorted((int(means.argmin()), int(means.argmax())))
            between = intervals[first : second + width]
            turn = int(np.abs(np.cumsum(between - between.mean()))[:-1].argmax()) + 1
            return first + turn, between[:turn][:width], between[turn:][-width:]
    return None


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
    parts = [(start, stop, np.flatnonzero(is_odd[start:stop])) for start, stop in runs(~broken)]
    rounded = {
        start: len(odd)
        for start, stop, odd in parts
        if len(odd) >= _FEWEST_ROUNDINGS and _is_even_rate(intervals[start:stop])
    }
    # Where many rows are lost, a few short parts fit an even rate by chance.
    is_chance = not is_coarse and 2 * sum(rounded.values()) < np.sum(is_odd & ~broken)
    if is_chance or _loses_whole_rows(intervals[~broken], usual):
        rounded = {}
    for start, stop, odd in parts:
        part = intervals[start:stop]
        if not len(odd) or start in rounded:
            continue
        if is_coarse:
            # The clock is coarser than the sampling, so only a skipped tick can show.
            broken[start:stop] = part > 1.5 * tick
        else:
            broken[start + odd] = _shifts_phase(part / usual - 1, odd)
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


def _shifts_phase(delays: Array, odd: np.ndarray) -> Mask:
    """Whether the rows after each odd interval stay shifted against those before it."""
    lateness = np.pad(np.r_[0, np.cumsum(delays)], _NEIGHBOURS - 1, mode="edge")
    around = lateness[odd[:, None] + np.arange(2 * _NEIGHBOURS)]
    before, after = np.median(around.reshape(-1, 2, _NEIGHBOURS), axis=2).T
    # Jitter is made up for by the next interval or the one before, and a lost row never is.
    padded = np.pad(delays, 1)
    own, neighbours = delays[odd], np.stack([padded[odd], padded[odd + 2]])
    stands_alone = (np.abs(own) > 0.9) & np.all(np.abs(neighbours) < 0.05, axis=0)
    is_other_rate = np.all(np.abs(neighbours - own) < 0.05, axis=0)
    return (np.abs(after - before) > _PHASE_SHIFT) | stands_alone | is_other_rate


def _is_even_rate(intervals: Array) -> bool:
    """Whether the intervals are an even rate, as a coarse or unsteady clock would stamp it."""
    if not intervals.any():
        return False
    elapsed, count = np.r_[0, np.cumsum(intervals)], np.arange(len(intervals) + 1)
    line = np.polynomial.Polynomial.fit(count, elapsed, 1)(count)
    tick = max(intervals.mean(), intervals[intervals > 0].min())
    return bool(np.abs(elapsed - line).max() < _ROUNDED_BY * tick)
