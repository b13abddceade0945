"""The time of each row of a log, from numbers or from NumPy's dates."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np

from .._problem.arrays import Array, Indices, read_only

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
