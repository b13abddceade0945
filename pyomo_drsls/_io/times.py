"""The time of each row of a log: from numbers, from NumPy's dates, or from dates as text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np

from .._problem.arrays import Array, Indices, read_only
from .cells import is_missing

DAY = 86_400
SECOND = np.timedelta64(1, "s")
_UNITS = {
    r"[uµμ]s|microseconds?": 1e-6,
    r"ms|msecs?|milliseconds?|millis": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": float(DAY),
}
_SYMBOLS = {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1: "s", 60: "min", 3600: "h", DAY: "days"}
# The number that 1 January 1970 has where dates are counted in days, and the name of that count.
_SERIAL_DATES = {"excel": (25_569, "spreadsheet"), "matlab": (719_529, "MATLAB")}
# Numbers are taken for dates only from 2000 to 2060, in seconds since 1970.
_RECENT = (9.46e8, 2.84e9)
# In seconds. As fractions of a day, none of these is a round decimal.
_LOGGING_INTERVALS = np.r_[
    0.1, 0.2, 0.25, 0.5, np.outer([1, 60], [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30]).ravel(),
    3600 * np.array([1, 2, 4, 8]),
]  # fmt: skip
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


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row.

    Attributes:
        values: numbers as they were given, or seconds from the first row. NaN where missing.
        shown: what the clock showed: the same numbers, local dates, or spans since midnight.
        unit: the seconds in one unit of ``values``, if that is known.
        origin: where ``values`` is 0, in seconds since 1970 or since midnight.
        is_utc: whether ``origin`` is in UTC, and not in an unknown local time.
        zone: the time zone, if one was given.
        note: what a user should be told about how the times were read.
    """

    values: Array
    shown: np.ndarray
    unit: float | None = None
    origin: float = 0.0
    is_utc: bool = False
    zone: tzinfo | None = None
    note: str = ""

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
            return np.datetime64(0, "D") + self.shown, "clock time"
        has_unit = self.unit and not self.has_dates
        return self.shown, f"time ({_SYMBOLS[self.unit or 1]})" if has_unit else "time"

    def take(self, rows: Indices) -> Times:
        return replace(self, values=read_only(self.values[rows]), shown=self.shown[rows])

    def at(self, values: Array, nearest: Indices) -> Times:
        """Other instants on the same clock. Each takes its zone's offset from a ``nearest`` row."""
        shown: np.ndarray = values
        if self.shown.dtype.kind != "f":
            moved = np.round(1e6 * (self.unit or 1) * (values - self.values[nearest]))
            shown = self.shown[nearest] + moved.astype("timedelta64[us]")
        return replace(self, values=read_only(values), shown=shown)

    def since_midnight(self, rows: Indices) -> Array:
        """In the unit of ``values``. Plain numbers count from their zero."""
        if self.shown.dtype.kind == "f":
            return self.values[rows]
        return (self.shown[rows] - np.zeros((), self.shown.dtype)) / SECOND % DAY / (self.unit or 1)

    def since_clock(self, clock: np.timedelta64) -> Array:
        """In seconds. A time of day that is before the log may be the next morning's."""
        after = (self.shown - clock) / SECOND
        return after - DAY * (np.nanmin(after) > 0 and np.nanmax(after) >= DAY)

    def text(self, row: int) -> str | None:
        shown = self.shown[row]
        if np.isnan(self.values[row]):
            return None
        if self.shown.dtype.kind == "f":
            return f"time {shown:.14g}"
        text = str(shown.item())
        return text.rstrip("0") if "." in text else text

    def span_text(self, span: float) -> str:
        """A difference of ``values``, with its unit where that is known."""
        number = f"{float(f'{span:.4g}') if span < 1000 else round(span):.15g}"
        return f"{number} {_SYMBOLS[self.unit]}" if self.unit else number


def unit_seconds(word: str) -> float | None:
    """The seconds in a unit such as ``ms`` or ``hours``."""
    return next((size for form, size in _UNITS.items() if re.fullmatch(form, word.lower())), None)


def counts_time(time_format: str) -> bool:
    """Whether a format says how numbers count time, rather than how dates are spelt."""
    return time_format.lower() in (*_SERIAL_DATES, "unix") or bool(unit_seconds(time_format))


def from_dates(dates: np.ndarray, offsets: Array | None = None, is_utc: bool = False) -> Times:
    """From datetime64 or timedelta64.

    ``offsets`` are the seconds that each is ahead of UTC if ``is_utc``, or else of standard time.
    """
    has_dates = dates.dtype.kind == "M"
    shown = dates.astype("datetime64[us]" if has_dates else "timedelta64[us]")
    exact = dates if np.datetime_data(dates.dtype)[0] == "ns" else shown
    first = int(np.argmax(~np.isnat(shown)))
    offsets = np.zeros(len(dates)) if offsets is None else offsets
    values = (exact - exact[first]) / SECOND - (offsets - offsets[first])
    origin = float(shown[first].astype(np.int64) / 1e6 - offsets[first])
    if not (is_utc and has_dates):
        return Times(read_only(values), shown, 1.0, origin)
    # Offsets that change do not tell the zone's rules, so such times are given in UTC.
    is_fixed = np.ptp(offsets[~np.isnat(shown)]) == 0 and abs(offsets[first]) < DAY
    zone = timezone(timedelta(seconds=offsets[first])) if is_fixed else UTC
    return Times(read_only(values), shown, 1.0, origin, is_utc, zone)


def from_numbers(values: Array, name: str = "", time_format: str | None = None) -> Times:
    """Numbers keep their unit, which ``name`` may state. Serial dates become seconds."""
    known = values[~np.isnan(values)]
    words = re.findall(r"[^\W\d_]+", name)
    unit = unit_seconds(time_format or (words or [""])[-1])
    kind = time_format.lower() if time_format else None
    if kind is None and unit in (None, DAY) and len(known) > 1:
        # The name or the step must show that these are serial dates.
        is_named = re.search(r"\bdat(e|um)|serial", name, re.IGNORECASE)
        kind = _serial_range(known) if is_named or _steps_as_days(known) else None
    if kind in _SERIAL_DATES:
        origin, owner = _SERIAL_DATES[kind]
        note = (
            f"The times are {owner} serial dates, which count days, and were read as seconds "
            "(if they are not, give their unit as --time-format)."
        )
        times = from_dates(as_dates(np.round(1e3 * DAY * (values - origin)) / 1e3))
        return times if time_format else replace(times, note=note)
    if len(known) and (kind == "unix" or time_format is None):
        for size in (1.0, 1e-3, 1e-6, 1e-9):
            is_recent = _RECENT[0] < known.min() * size and known.max() * size < _RECENT[1]
            if is_recent and unit in (None, size):
                return Times(values, as_dates(values * size), size, is_utc=True)
        if kind == "unix":
            return Times(values, as_dates(values), 1.0, is_utc=True)
    if unit is None and len(known) > 1 and _may_count_days(known):
        note = (
            "The times keep their own unit. If they come from a spreadsheet or from MATLAB, the "
            "sample time is in days; --time-format d, excel or matlab says so."
        )
        return Times(values, values, note=note)
    return Times(values, values, unit)


def as_dates(seconds: Array) -> np.ndarray:
    """Seconds since 1970. What no calendar holds is missing."""
    is_known = (seconds > -6e10) & (seconds < 2e11)
    dates = np.round(1e6 * np.where(is_known, seconds, 0)).astype(np.int64).view("datetime64[us]")
    return np.where(is_known, dates, np.datetime64("NaT", "us"))


def _serial_range(known: Array) -> str | None:
    for kind, (origin, _) in _SERIAL_DATES.items():
        if _RECENT[0] < DAY * (known.min() - origin) and DAY * (known.max() - origin) < _RECENT[1]:
            return kind
    return None


def _may_count_days(known: Array) -> bool:
    return _steps_as_days(known) or bool(_serial_range(known) and np.ptp(known) < len(known) / 2)


def _steps_as_days(known: Array) -> bool:
    """Whether the usual step, as a fraction of a day, is one that a logger would be set to."""
    intervals = np.abs(np.diff(known))
    if not intervals.any():
        return False
    usual = np.quantile(intervals[intervals > 0], 0.5, method="lower")
    step = DAY * intervals[np.abs(intervals - usual) < usual / 2].mean()
    return bool(np.abs(step / _LOGGING_INTERVALS - 1).min() < 0.005)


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
