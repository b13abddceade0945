"""A table with a row per step of a run: disturbances, references, limits, prices and loads."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import DRSLSWarning, InputError, nearest_name
from ..._io.cells import is_number, name_key
from ..._io.table import Table
from ..._io.tables import read_table
from ..._io.times import Times
from ..._logs.time_column import find_clock, is_named_like_time
from ..._problem.arrays import Array, as_array, per_step
from ..._problem.channels import Channels
from ..._problem.costs import Cost, CostSum, LinearCost
from ..._problem.labels import is_pandas
from ..._problem.limits import BoxLimits, Limits
from ..._problem.problem import Problem
from ..cost_terms import changed
from ..task import tracks

# What may follow a channel's name in a column's.
_WORDS = {
    "output": ("reference", "min", "max", "price"),
    "input": ("reference", "min", "max", "price", "load"),
    "disturbance": ("", "forecast"),
}
_SOURCES = "a file, a DataFrame or a dict of columns"
_NO_LIMIT = {"min": -np.inf, "max": np.inf}
# As shares: how far an interval may be from the usual one, and a ratio from a whole number.
_JITTER = 0.25
_SAME = 0.05
_MOST_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """``values[kind, word]`` is rows × channels, with NaN for a channel that has no column."""

    values: dict[tuple[str, str], Array]
    n_rows: int = 0
    unused: tuple[str, ...] = ()

    def window(self, kind: str, word: str, first: int, count: int) -> Array | None:
        """``count`` rows from ``first`` on. Past its end, the table's last row is held."""
        rows = self.values.get((kind, word))
        steps = np.minimum(np.arange(first, first + count), self.n_rows - 1)
        return None if rows is None else rows[steps]

    def has(self, *words: str) -> bool:
        return any(word in words for _, word in self.values)

    def cost(self, own: Cost | None, first: int, count: int) -> Cost:
        """``own``, with the table's references and prices in place of those that it has."""
        terms = [] if own is None else list(own._terms())
        prices: dict[str, Any] = {}
        for kind in ("output", "input"):
            if (rows := self.window(kind, "reference", first, count)) is not None:
                if not any(tracks(term, kind) for _, term in terms):
                    fault = f"the cost has no term with {kind}_weights that tracks one"
                    raise InputError(f"has an {kind} reference, but {fault}", "schedule")
                terms = [
                    (weight, _overlaid(x, f"{kind}_reference", rows) if tracks(x, kind) else x)
                    for weight, x in terms
                ]
            if (rows := self.window(kind, "price", first, count)) is not None:
                key = f"{kind}_weights"
                prices[key] = np.nan_to_num(rows)
                terms = [
                    (weight, _overlaid(x, key, 0 * rows) if isinstance(x, LinearCost) else x)
                    for weight, x in terms
                ]
        return CostSum((*terms, (1.0, LinearCost(**prices))) if prices else tuple(terms))

    def limits(self, own: tuple[Limits, ...], first: int, count: int) -> tuple[Limits, ...]:
        """``own``, with the table's bounds in place of the box limits on the same sides."""
        box = {}
        for kind, word in self.values:
            if word in _NO_LIMIT:
                rows, key = self.window(kind, word, first, count), f"{kind}_{word}"
                assert rows is not None
                box[key] = np.where(np.isnan(rows), _NO_LIMIT[word], rows)
                lifted = np.where(np.isnan(rows), np.nan, _NO_LIMIT[word])
                own = tuple(
                    x if getattr(x, key, None) is None else _overlaid(x, key, lifted) for x in own
                )
        return (*own, BoxLimits(**box))


def read_schedule(source: Any, problem: Problem) -> Schedule:
    """From a file of any kind that a log may be, a DataFrame, or a dict of columns."""
    if source is None:
        return Schedule({})
    table, read = _columns(source)
    where, header, channels = str(table.path), table.header or (), problem.channels
    known = {
        _key(f"{name} {word}"): (kind, word, index)
        for kind, words in _WORDS.items()
        for index, name in enumerate(getattr(channels, f"{kind}s"))
        for word in words
    }
    found: dict[tuple[str, str, int], Array] = {}
    unused = {}
    for position, name in enumerate(header):
        place = known.get(_key(name))
        if place is None:
            unused[position] = name
        elif place in found:
            raise InputError(f"{where}: the column {name!r} is there twice")
        else:
            column = read(position, place[1] in _NO_LIMIT)
            found[place] = np.where(np.isnan(column), _NO_LIMIT.get(place[1], 0.0), column)
    if not found:
        listed = ", ".join(map(repr, list(known)[:20]))
        raise InputError(f"{where}: no column is named after a channel; expected some of {listed}")
    rows = max(map(len, found.values()))
    values: dict[tuple[str, str], Array] = {}
    for (kind, word, index), column in found.items():
        if len(column) not in (1, rows) or not rows:
            raise InputError(f"{where}: expected columns of one length, with at least one row")
        width = len(getattr(channels, f"{kind}s"))
        values.setdefault((kind, word), np.full((rows, width), np.nan))[:, index] = column
    clock, times = _find_times(table, unused)
    if times is not None:
        sample_time = problem.calibration.sample_time if problem.calibration else None
        ratio = _steps_per_row(table, clock[-1], times, sample_time)
        values = {key: _resampled(x, key[1], ratio) for key, x in values.items()}
    _check_ranges(values, channels, where)
    hints = []
    for name in (name for at, name in unused.items() if name and at not in clock):
        nearest = nearest_name(name, known, cutoff=0.75, key=_key)
        hints.append(f"{name} (did you mean {nearest!r}?)" if nearest else name)
    return Schedule(values, len(next(iter(values.values()))), tuple(hints))


def _resampled(rows: Array, word: str, ratio: float) -> Array:
    """Hold each row for ``ratio`` steps, or merge the rows of a step.

    A step takes its rows' tightest limits, their first reference, and the mean of all else.
    """
    if ratio >= 1:
        return rows.repeat(round(ratio), axis=0)
    starts = np.arange(0, len(rows), round(1 / ratio))
    if word in _NO_LIMIT:
        return (np.maximum if word == "min" else np.minimum).reduceat(rows, starts)
    counts = np.diff(starts, append=len(rows))[:, None]
    return rows[starts] if word == "reference" else np.add.reduceat(rows, starts) / counts


def _columns(source: Any) -> tuple[Table, Callable[[int, bool], Array]]:
    """The source as a table, and a reader of one column's numbers, which may be a limit."""
    if isinstance(source, str | os.PathLike):
        table = read_table(source)

        def parse(at: int, is_limit: bool) -> Array:
            return table.numbers([at], allow_inf=is_limit, allow_missing=is_limit)[:, 0]

        return table, parse
    if not isinstance(source, Mapping) and not (is_pandas(source) and source.ndim == 2):
        got = type(source).__name__
        raise InputError(f"expected {_SOURCES}, got {got}", "schedule")
    items = list(source.items())
    if is_pandas(source) and (source.index.name or source.index.dtype.kind not in "iu"):
        items.append((source.index.name or "", source.index))

    def read(at: int, is_limit: bool) -> Array:
        key = f"schedule[{items[at][0]!r}]"
        column = as_array(items[at][1], key, allow_inf=is_limit, allow_nan=is_limit)
        if column.ndim > 1:
            raise InputError("expected one number for each step", key)
        return np.atleast_1d(column)

    # As text, a column or an index of times is read as it would be from a file.
    texts = [[*map(str, x)] if np.iterable(x) and not isinstance(x, str) else [] for _, x in items]
    rows, header = max(map(len, texts), default=0), tuple(str(name) for name, _ in items)
    columns = [cells + [""] * (rows - len(cells)) for cells in texts]
    return Table(Path("schedule"), header, np.arange(rows) + 1, columns), read


def _check_ranges(values: dict[tuple[str, str], Array], channels: Channels, where: str) -> None:
    """Refuse empty ranges at the start, so that a slip in the last row does not end a long run."""
    for kind in ("output", "input"):
        lower = values.get((kind, "min"), np.full((1, 1), -np.inf))
        upper = values.get((kind, "max"), np.full((1, 1), np.inf))
        is_empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
        for step, index in np.argwhere(is_empty)[:1]:
            name = getattr(channels, f"{kind}s")[index]
            raise InputError(f"{where}: the limits of {name} leave no room at step {step}")


def _key(name: str) -> str:
    return name_key(name.replace("_", " "))


def _overlaid(item: Any, key: str, rows: Array) -> Any:
    """A cost or a limit with ``rows`` for one of its schedules, except where they are NaN."""
    own = per_step(getattr(item, key), key, *rows.shape)
    return changed(item, **{key: np.where(np.isnan(rows), own, rows)})


def _find_times(table: Table, unused: Collection[int]) -> tuple[list[int], Times | None]:
    """The columns of the times, among those that name no channel. Numbers need a telling name."""
    firsts = {index: first for index in unused if (first := table.first_cell(index))}
    timed = {x for x in firsts if not is_number(firsts[x]) or is_named_like_time(table.name(x))}
    others = [index for index in range(table.n_columns) if index not in timed]
    return find_clock(table, others) if table.n_rows > 1 else ([], None)


def _steps_per_row(table: Table, column: int, times: Times, sample_time: float | None) -> float:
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
