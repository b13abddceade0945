"""Dates and clock times, as seconds from the first of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from .._problem.arrays import Array, read_only
from .cells import is_missing

_DAY = 86_400
_UNIX_DAY = datetime(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?P<date>.*?)(?<![\d:])(?P<first>\d{1,6}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?"
    r"(?:[.,](?P<fraction>\d+))?\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_ELAPSED_DAYS = re.compile(r"(?:(\d{1,6}) days?)?")
_DATE_FORMATS = (
    *("%Y %m %d", "%Y %b %d", "%Y%m%d"),
    *(f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %m", "%m %d")),
    *(f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %b", "%b %d", "%d %B", "%B %d")),
    "%y %m %d",
)


class TimeError(ValueError):
    """The cell at ``index`` cannot be read as a time."""

    def __init__(self, index: int, expected: str = "a number, a date or a clock time") -> None:
        super().__init__(index, expected)
        self.index, self.expected = index, expected


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row.

    Attributes:
        values: numbers as they were given, or seconds from the first row. NaN where missing.
        shown: what the clock showed: the same numbers, local dates, or spans since midnight.
    """

    values: Array
    shown: np.ndarray

    @property
    def known(self) -> Array:
        return self.values[~np.isnan(self.values)]

    @property
    def has_dates(self) -> bool:
        return self.shown.dtype.kind == "M"

    @property
    def axis(self) -> tuple[np.ndarray, str]:
        """Numbers or dates to plot against, and their label."""
        if self.shown.dtype.kind == "m":
            return self.values, "time (s from the first row)"
        return self.shown, "time"

    def text(self, row: int) -> str | None:
        shown = self.shown[row]
        if np.isnan(self.values[row]):
            return None
        if self.shown.dtype.kind == "f":
            return f"time {shown:.14g}"
        text = str(shown.item())
        return text.rstrip("0") if "." in text else text


def read_times(cells: Sequence[str]) -> Times:
    """Dates, clock times or both. At least one cell must not be missing."""
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    try:
        seconds, zones, has_dates = _local_seconds([cells[row].strip() for row in rows])
    except TimeError as error:
        raise TimeError(rows[error.index], error.expected) from None
    ticks = np.round(1e6 * seconds).astype(np.int64)
    values = np.full(len(cells), np.nan)
    values[rows] = (ticks - ticks[0]) / 1e6 - (zones - zones[0])
    shown = np.full(len(cells), "NaT", dtype="datetime64[us]" if has_dates else "timedelta64[us]")
    shown[rows] = ticks
    return Times(read_only(values), shown)


def _local_seconds(cells: list[str]) -> tuple[Array, Array, bool]:
    """Seconds since 1970 or since midnight, their zones' offsets, and whether there are dates."""
    dates, period = [], _DAY
    clocks, zones = np.zeros((2, len(cells)))
    for index, text in enumerate(cells):
        if len(text) > 60:
            raise TimeError(index)
        if clock := _CLOCK.fullmatch(text):
            text = clock["date"].removesuffix("T")
            clocks[index], period = _seconds(clock)
            zone = 3600 * int(clock["zone"] or 0) + 60 * int(clock["zone_minutes"] or 0)
            zones[index] = -zone if clock["sign"] == "-" else zone
        dates.append(" ".join(re.findall(r"[^-./,_\s]+", text)))
        if not clock and not dates[-1]:
            raise TimeError(index)
    if not any(dates):
        # A clock with no date starts again at midnight, or on the hour if it shows minutes.
        clocks[1:] += period * np.cumsum(np.diff(clocks) < -0.75 * period)
        return clocks, zones, False
    has_dates = not _ELAPSED_DAYS.fullmatch(dates[0])
    times = [_DAY * (days - _UNIX_DAY * has_dates) + clocks for days in _day_numbers(dates)]
    return _likeliest(times, has_clock=bool(clocks.any())), zones, has_dates


def _seconds(clock: re.Match[str]) -> tuple[float, int]:
    """The time of day, and the period of this kind of clock."""
    first, second = int(clock["first"]), int(clock["second"])
    fraction = float(f"0.{int(clock['fraction'] or 0):0{len(clock['fraction'] or '')}}")
    if clock["fraction"] and not clock["third"]:
        return 60 * first + second + fraction, 3600
    if clock["half"]:
        first = first % 12 + 12 * (clock["half"].upper() == "PM")
    return 3600 * first + 60 * second + int(clock["third"] or 0) + fraction, _DAY


def _day_numbers(dates: list[str]) -> list[Array]:
    """The days under each format that fits all the dates."""
    distinct = list(dict.fromkeys(dates))
    counts = [_ELAPSED_DAYS.fullmatch(date) for date in distinct]
    fitting = [[int(count[1] or 0) for count in counts if count]]
    for form in _DATE_FORMATS:
        fitting.append([])
        for date in distinct:
            try:
                fitting[-1].append(datetime.strptime(date, form).toordinal())
            except ValueError:
                break
    if not all(counts):
        fitting.pop(0)
    furthest = max(map(len, fitting))
    if furthest < len(distinct):
        raise TimeError(dates.index(distinct[furthest]))
    tables = [dict(zip(distinct, days, strict=True)) for days in fitting if len(days) == furthest]
    return [np.array([table[date] for date in dates], dtype=float) for table in tables]


def _likeliest(candidates: list[Array], *, has_clock: bool) -> Array:
    """Of the readings of dates such as 01/02/2024, the one under which time runs on evenly."""
    best = min(candidates, key=lambda times: np.abs(np.diff(times)).max(initial=0))
    steps = np.diff(best)
    if has_clock and np.abs(steps).max(initial=0) < _DAY:
        return best
    for other in candidates:
        other_steps = np.diff(other)
        is_even = other_steps.size and 0 < other_steps.max() <= 1.2 * other_steps.min()
        if not np.array_equal(other_steps, steps) and (is_even or np.ptp(steps) > 0):
            if np.any(other_steps <= 0):
                continue
            raise TimeError(
                int(np.argmax(other_steps != steps)) + 1,
                "dates that tell the day from the month, such as 2024-02-01",
            )
    return best
