"""How a schedule's times compare with the model's sample time."""

from __future__ import annotations

import warnings
from collections.abc import Collection

import numpy as np

from ..._errors import DRSLSWarning, InputError
from ..._io.cells import is_number
from ..._io.table import Table
from ..._io.times import Times
from ..._logs.time_column import find_clock, is_named_like_time

# As shares: how far an interval may be from the usual one, and a ratio from a whole number.
_JITTER = 0.25
_SAME = 0.05
_MOST_STEPS = 1_000_000


def find_schedule_clock(table: Table, unused: Collection[int]) -> tuple[list[int], Times | None]:
    """The columns of the times, among those that name no channel. Numbers need a telling name."""
    others = [
        index
        for index in range(table.n_columns)
        if index not in unused
        or not (first := table.first_cell(index))
        or (is_number(first) and not is_named_like_time(table.name(index)))
    ]
    return find_clock(table, others) if table.n_rows > 1 else ([], None)


def steps_per_row(table: Table, column: int, times: Times, sample_time: float | None) -> float:
    """A whole number or its inverse. Times that are uneven or out of order are refused."""
    where, intervals = f"{table.path}: {table.name(column)!r}", np.diff(times.values)
    remedy = "or remove the times to take a row as a step"
    for row in np.flatnonzero(np.isnan(times.values))[:1]:
        raise InputError(f"{where}: row {table.row_numbers[row]} has no time; give it, {remedy}")
    if times.unit == 3600 and times.known.max() <= 24:
        # The hour of the day starts again at midnight.
        intervals = np.where(intervals < -12, intervals + 24, intervals)
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    is_odd = (intervals <= 0) | (np.abs(intervals - usual) > _JITTER * abs(usual))
    for row in np.flatnonzero(is_odd)[:1]:
        raise InputError(
            f"{where}: expected even steps with the oldest row first, but row "
            f"{table.row_numbers[row + 1]} is {times.span_text(intervals[row])} after the row "
            f"before it; sort the rows and fill any gap, {remedy}"
        )
    usual = float(intervals.mean())
    ratio = usual * (times.unit or 1) / sample_time if sample_time else 1.0
    # Numbers with no unit may count the rows.
    if sample_time is None or abs(ratio - 1) <= _SAME or (times.unit is None and usual == 1):
        return 1.0
    said = f"{where} has steps of {times.span_text(usual)}, and the model's are {sample_time:.6g}"
    whole = max(ratio, 1 / ratio)
    # A log whose times had no unit leaves a sample time that is not in seconds.
    in_other_unit = any(abs(ratio / unit - 1) <= _SAME for unit in (60, 3600, 86_400))
    if times.unit is None or sample_time == 1 or in_other_unit:
        message = f"{said}, perhaps in another unit. Each row is taken as one step."
        warnings.warn(message, DRSLSWarning, stacklevel=4)
        return 1.0
    if abs(whole - round(whole)) > _SAME or ratio * table.n_rows > _MOST_STEPS:
        raise InputError(f"{said}; resample the schedule to that, {remedy}")
    warnings.warn(f"{said} s, so it was resampled.", DRSLSWarning, stacklevel=4)
    return ratio
