"""Dates and clock times as loggers, spreadsheets and people spell them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np

from .._problem.arrays import Array
from .cells import is_missing
from .times import DAY, Times, from_dates

_UNIX_DAY = datetime(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?P<date>.*?)(?<![\d:])(?P<first>\d{1,6}):(?P<second>[0-5]?\d)"
    r"(?::(?P<third>[0-5]?\d|60)(?::(?P<milliseconds>\d{3}))?)?"
    r"(?:[.,](?P<fraction>\d+))?\s*(?:(?P<half>[AP])\.? ?M\.?)?\s*(?P<name>Z|UTC|[A-Z]{1,3}[TZ])?"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d?):?(?P<zone_minutes>\d\d)?(?: [\w/]+|\[[\w/]+\])?)?",
    re.IGNORECASE,
)
_SUMMER_ZONE = re.compile(r"\w+DT|[CEWM]ES[TZ]|BST", re.IGNORECASE)
# Hours ahead of UTC in standard time. Names such as CST and IST have several meanings.
_ZONE_HOURS = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET WEST BST", 1: "CET CEST MEZ MESZ", 2: "EET EEST", 9: "JST",
        10: "AEST AEDT", 12: "NZST NZDT", -5: "EST EDT", -7: "MST MDT", -8: "PST PDT",
    }.items()
    for name in names.split()
}  # fmt: skip
_ZONE_NAME = re.compile(r"[A-Za-z]+|[-+]\d\d(?:\d\d)?")
# Meters and building simulators end a day at 24:00.
_END_OF_DAY = re.compile(r"(?<![\d:])24(?=:00(:00)?(?![\d:]))")
# A weekday, or the mark of a PLC's type, such as DT#.
_PREFIX = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *|^[a-z_]+#", re.IGNORECASE)
_ELAPSED_DAYS = re.compile(r"(?:(\d{1,6}) days?)?")
# A spreadsheet's clock that passes midnight runs on into the first days of its calendar.
_FIRST_DAYS = re.compile(r"(1900|1904) 0([12]) (\d\d)")
_ANY_TIME = "a number, a date or a clock time, or its --time-format"
_DATE_FORMATS = (
    *("%Y %m %d", "%Y %b %d", "%Y%m%d"),
    *(f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %m", "%m %d")),
    *(f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %b", "%b %d", "%d %B", "%B %d")),
    "%y %m %d",
)


class TimeError(ValueError):
    """The cell at ``index`` cannot be read as a time."""

    def __init__(self, index: int, expected: str = _ANY_TIME) -> None:
        super().__init__(index, expected)
        self.index, self.expected = index, expected


def read_dates(cells: Sequence[str], time_format: str | None = None) -> Times:
    """Dates, clock times or both, in any usual spelling or as ``strptime`` reads a format.

    At least one cell must not be missing.
    """
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    texts = [cells[row].strip() for row in rows]
    try:
        read = _as_stated(texts, time_format) if time_format else _local_seconds(texts)
    except TimeError as error:
        raise TimeError(rows[error.index], error.expected) from None
    seconds, zones, has_dates = read
    shown = np.full(len(cells), "NaT", dtype="datetime64[us]" if has_dates else "timedelta64[us]")
    shown[rows] = np.round(1e6 * seconds).astype(np.int64)
    offsets = np.zeros(len(cells))
    offsets[rows] = zones
    return from_dates(shown, offsets, _states_offset(texts[0], time_format))


def _states_offset(text: str, time_format: str | None) -> bool:
    """Whether a time tells its distance from UTC. Other names of zones only tell summer time."""
    if time_format:
        is_known = re.search(rf"\b({'|'.join(_ZONE_HOURS)})\b| [-+]\d\d", text.upper())
        return "%z" in time_format or ("%Z" in time_format and bool(is_known))
    clock = _CLOCK.fullmatch(text) or _CLOCK.fullmatch(_respelt(text))
    return bool(clock and (clock["sign"] or (clock["name"] or "").upper() in _ZONE_HOURS))


def _strptime(text: str, time_format: str) -> tuple[float, float]:
    """Local seconds since 1970, and the zone's offset. The machine's own zone plays no part."""
    has_hours = re.search(r"%[HXc]", time_format)
    text, is_late = _END_OF_DAY.subn("00", text, count=1) if has_hours else (text, 0)
    # strptime's %Z knows only the machine's own zone, so each word is tried in its place.
    for name in _ZONE_NAME.findall(text)[::-1] if "%Z" in time_format else [""]:
        with suppress(ValueError):
            stamp = datetime.strptime(text, time_format.replace("%Z", name))
            since, offset = stamp.replace(tzinfo=None) - datetime(1970, 1, 1), stamp.utcoffset()
            zone = _named_offset(name) if offset is None else offset.total_seconds()
            return since.total_seconds() + DAY * is_late, zone
    raise ValueError(text)


@lru_cache
def _named_offset(name: str) -> int:
    if name.startswith(("+", "-")):
        return 3600 * int(name[:3]) + 60 * int(name[0] + (name[3:] or "0"))
    return 3600 * (_ZONE_HOURS.get(name.upper(), 0) + bool(_SUMMER_ZONE.fullmatch(name)))


def _as_stated(cells: list[str], time_format: str) -> tuple[Array, Array, bool]:
    seconds, zones = np.zeros((2, len(cells)))
    has_dates = bool(re.search(r"%[djcxYy]", time_format))
    has_year = re.search(r"%[YyGcx]", time_format)
    # Without a year, 29 February is in the calendar only if the log has it.
    years = ("",) if has_year else ("2001|", "2004|")
    furthest = 0
    for year in years:
        try:
            for index, text in enumerate(cells):
                form = "%Y|" * bool(year) + time_format
                seconds[index], zones[index] = _strptime(year + text, form)
        except (ValueError, re.error):
            furthest = max(furthest, index)
            continue
        if has_dates:
            return (seconds if has_year else _unwrapped(seconds, 365 * DAY)), zones, True
        period = DAY if re.search(r"%[HIX]", time_format) else 3600
        return _unwrapped(seconds % DAY, period), zones, False
    raise TimeError(furthest, f"a time in the format {time_format!r}")


def _unwrapped(seconds: Array, period: int) -> Array:
    """A clock with no date starts again at midnight, or on the hour if it shows minutes."""
    return seconds + period * np.r_[0, np.cumsum(np.diff(seconds) < -0.75 * period)]


def _local_seconds(cells: list[str]) -> tuple[Array, Array, bool]:
    """Seconds since 1970 or since midnight, their zones' offsets, and whether there are dates."""
    dates, period, spelt = [], DAY, {}
    clocks, zones = np.zeros((2, len(cells)))
    for index, text in enumerate(cells):
        if len(text) > 80:
            raise TimeError(index)
        if clock := _CLOCK.fullmatch(text) or _CLOCK.fullmatch(_respelt(text)):
            text = clock["date"].removesuffix("T")
            clocks[index], period = _seconds(clock)
            zones[index] = _zone_offset(clock)
        if text not in spelt:
            spelt[text] = " ".join(re.findall(r"[^-./,_\s]+", _PREFIX.sub("", text)))
        dates.append(spelt[text])
        if not clock and not dates[-1]:
            raise TimeError(index)
    if not any(dates):
        return _unwrapped(clocks, period), zones, False
    if "" in dates:
        dates = [_FIRST_DAYS.sub(_days_elapsed, date) for date in dates]
    has_dates = not _ELAPSED_DAYS.fullmatch(dates[0])
    times = [DAY * (days - _UNIX_DAY * has_dates) + clocks for days in _day_numbers(dates)]
    return _likeliest(times, has_clock=bool(clocks.any())), zones, has_dates


def _respelt(text: str) -> str:
    """Rewrite 10:00 15/03/2024 and 15.03.2024 10.00 with the time last, and colons in it."""
    text = re.sub(r"(\d+:[\d:.]+(?: [AP]M)?),? (\d{4}|\d+[-./]\w+[-./]\d+)$", r"\2 \1", text)
    return re.sub(r"(?<=\d )\d\d?(\.\d\d){1,2}$", lambda clock: clock[0].replace(".", ":"), text)


def _days_elapsed(date: re.Match[str]) -> str:
    return f"{31 * (date[2] == '2') + int(date[3]) - (date[1] == '1904')} days"


def _zone_offset(clock: re.Match[str]) -> int:
    if not clock["sign"]:
        return _named_offset(clock["name"] or "")
    offset = 3600 * int(clock["zone"]) + 60 * int(clock["zone_minutes"] or 0)
    return -offset if clock["sign"] == "-" else offset


def _seconds(clock: re.Match[str]) -> tuple[float, int]:
    """The time of day, and the period of this kind of clock."""
    first, second = int(clock["first"]), int(clock["second"])
    fraction = float(f"0.{clock['fraction'] or clock['milliseconds'] or 0}")
    if clock["fraction"] and not clock["third"]:
        return 60 * first + second + fraction, 3600
    if clock["half"]:
        first = first % 12 + 12 * (clock["half"].upper() == "P")
    return 3600 * first + 60 * second + int(clock["third"] or 0) + fraction, DAY


def _day_numbers(dates: list[str]) -> list[Array]:
    """The days under each format that fits all the dates."""
    distinct = list(dict.fromkeys(dates))
    counts = [int(found[1] or 0) for found in map(_ELAPSED_DAYS.fullmatch, distinct) if found]
    fitting = [counts] if len(counts) == len(distinct) else []
    for form in _DATE_FORMATS:
        fitting.append([])
        with suppress(ValueError):
            for date in distinct:
                fitting[-1].append(datetime.strptime(date, form).toordinal())
    furthest = max(map(len, fitting))
    if furthest < len(distinct):
        raise TimeError(dates.index(distinct[furthest]))
    tables = [dict(zip(distinct, days, strict=True)) for days in fitting if len(days) == furthest]
    return [np.array([table[date] for date in dates], dtype=float) for table in tables]


def _likeliest(candidates: list[Array], *, has_clock: bool) -> Array:
    """Of the readings of dates such as 01/02/2024, the one under which time runs on evenly."""

    def jumps(times: Array) -> int:
        return int(np.sum(np.abs(np.diff(times)) >= DAY)) * has_clock

    best = min(candidates, key=lambda times: (jumps(times), np.abs(np.diff(times)).max(initial=0)))
    steps = np.diff(best)
    if has_clock and not jumps(best):
        return best
    # A midnight that the clock runs through settles it, even in a log with gaps of days.
    for other in (times for times in candidates if jumps(times) == jumps(best)):
        other_steps = np.diff(other)
        is_even = other_steps.size and 0 < other_steps.max() <= 1.2 * other_steps.min()
        differs = other_steps != steps
        if differs.any() and np.all(other_steps > 0) and (is_even or np.ptp(steps) > 0):
            expected = "dates that tell the day from the month, such as 2024-02-01"
            raise TimeError(int(differs.argmax()) + 1, f"{expected}, or --time-format")
    return best
