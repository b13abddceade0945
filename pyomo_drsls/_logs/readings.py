"""Each signal's readings with their own times, and their joining into the rows of one log.

A signal is a column, the rows that bear its name, or a file with one column of values.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._errors import InputError, nearest_name
from .._io.cells import is_number, is_switch, is_value, name_key, unit_of
from .._io.table import NoColumnError, Table
from .._io.table_layout import NAME_HEADING, VALUE_HEADING
from .._io.table_text import MAX_ROWS
from .._io.times import Times
from .._problem.arrays import Array, Indices, Mask, read_only
from .given_times import Instant, Span, as_step, rows_between
from .resampling import LEAST_COVERED, ROUNDING, first_instant, held_means

# Given a table and its columns in use, the columns of its clock and their times.
ClockFinder = Callable[[Table, Sequence[int]], tuple[list[int], Times | None]]

_QUALITY_HEADING = re.compile(r".*quality|status|valid(ity)?", re.IGNORECASE)
# In a table with a column per signal, this says that a row is about another signal.
_BLANK = "|nan|null|<?na>?|none"
# The lowest quality that OPC calls good.
_OPC_GOOD = 192
# A name in another letter case, in so few rows, is a slip.
_TYPOS = 3
# An interval is a whole number of steps to within this share of one, and so many must be.
_JITTER = 0.1
_MOSTLY = 0.9
_RARELY = 0.1
# The share of all times at which each signal must be read, if they are not to be resampled.
_SHARED = 0.6
# An output may have lost its logger if it is silent for this share of a log, and this many of its
# mean intervals.
_LONG_SILENCE = (0.05, 20)


@dataclass(frozen=True, eq=False)
class Readings:
    """A signal's ``values`` in one file, each with its time. NaN says that it is unavailable."""

    name: str
    source: str
    times: Times
    values: Array

    @property
    def instants(self) -> Array:
        return self.times.values


class SignalFile:
    """A table in which signals are looked up by name, or by position if it ``is_alone``."""

    def __init__(self, table: Table, wanted: Sequence[str], is_alone: bool) -> None:
        self.table, self._is_alone = table, is_alone
        self._keys = {name_key(x) for name in wanted for x in (name, name.rpartition(".")[0])}

    @cached_property
    def name_column(self) -> int | None:
        """The column that says which signal each row is of, if there is one."""
        table, scores = self.table, {}
        has_values = any(map(VALUE_HEADING.fullmatch, table.header or ()))
        for index in range(table.n_columns):
            is_headed = bool(NAME_HEADING.fullmatch(table.name(index)))
            if is_headed or not is_value(table.first_cell(index)):
                keys = set(map(name_key, set(table.cells(index)))) - {""}
                # A column of ids that never repeat only counts the rows.
                is_likely = is_headed and has_values and len(keys) < table.n_rows
                scores[index] = len(keys & self._keys) + is_likely / 2
        best = max(scores, key=scores.__getitem__, default=None)
        as_columns = sum(bool(table.columns_named(key)) for key in self._keys)
        return best if best is not None and scores[best] > as_columns else None

    @cached_property
    def _rows(self) -> dict[str, Indices]:
        """The rows of each signal, by its name as the file spells it."""
        if self.name_column is None:
            return {}
        codes: dict[str, int] = {}
        cells = self.table.cells(self.name_column)
        found = np.array([codes.setdefault(cell.strip(), len(codes)) for cell in cells])
        parts = np.split(np.argsort(found, kind="stable"), np.cumsum(np.bincount(found))[:-1])
        return {name: rows for name, rows in zip(codes, parts, strict=False) if name}

    @property
    def names(self) -> list[str]:
        """What may be asked for, for messages."""
        return list(self._rows) or [self.table.path.stem, *filter(None, self.table.header or ())]

    def read(self, wanted: Sequence[str], find_clock: ClockFinder) -> dict[int, Readings]:
        """The readings of each ``wanted`` signal that this file has, by its place among them."""
        table = self.table
        found = {place: x for place, name in enumerate(wanted) if (x := self.locate(name))}
        if not found:
            return {}
        columns = {self.name_column, *(column for _, _, column in found.values())}
        columns |= {x for x, name in enumerate(table.header or ()) if VALUE_HEADING.fullmatch(name)}
        used = [index for index in range(table.n_columns) if index in columns]
        longest = max((rows for _, rows, _ in found.values()), key=len)
        # Only within one signal do the times rise.
        sample = table.take(longest[:2_000]) if self._rows else table
        clock, times = find_clock(sample, used)
        if times is None:
            raise InputError(f"{table.path}: expected a time column; name it with --time")
        in_use = np.unique(np.concatenate([rows for _, rows, _ in found.values()]))
        times = table.take(in_use).times(*clock) if self._rows else times
        # A clock with no date counts midnights as it goes, so it starts anew with each signal.
        is_grouped = all(np.ptp(rows) < len(rows) for _, rows, _ in found.values())
        is_apart, readings = is_grouped and times.shown.dtype.kind == "m", {}
        for place, (name, rows, column) in found.items():
            own = table.take(rows)
            index = self._value_column(own, name, clock) if column is None else column
            values = own.numbers([index], allow_missing=True)[:, 0]
            values[_has_bad_quality(own, index)] = np.nan
            at = own.times(*clock) if is_apart else times.take(np.searchsorted(in_use, rows))
            kept = ~np.isnan(at.values)
            if column is not None and not self._rows and table.n_columns > len(clock) + 1:
                kept &= ~_matches(own.cells(index), _BLANK)
            if np.isnan(values[kept]).all():
                raise InputError(f"{table.path}: {name!r} has no value in any row; leave it out")
            readings[place] = Readings(
                name, str(table.path), at.take(np.flatnonzero(kept)), values[kept]
            )
        return readings

    def locate(self, name: str) -> tuple[str, Indices, int | None] | None:
        """A signal's own name, its rows, and its column if the name tells that.

        ``owner.column`` is a column among the rows of a signal, or in the file of that name.
        """
        table, every = self.table, np.arange(self.table.n_rows)
        if not self._rows and (self._is_alone or table.columns_named(name)):
            with suppress(NoColumnError):
                return table.name(index := table.find(name)), every, index
        owners = dict.fromkeys((table.path.stem, table.path.name), every)
        owners = self._rows if len(self._rows) > 1 else owners | self._rows
        for owner, column in ((name, ""), name.rpartition(".")[::2]):
            matches = [x for x in owners if name_key(x).rstrip(".") == name_key(owner).rstrip(".")]
            matches.sort(key=lambda x: (x != owner or len(owners[x]) <= _TYPOS, -len(owners[x])))
            if matches and (not column or table.columns_named(column) or column.isdecimal()):
                # A spelling that is more than a slip, such as p beside P, is another signal.
                slips = [owners[x] for x in matches[1:] if len(owners[x]) <= _TYPOS]
                rows = np.unique(np.concatenate([owners[matches[0]], *slips]))
                if column:
                    return f"{matches[0]}.{column}", rows, table.find(column)
                return matches[0], rows, None
        return None

    def _value_column(self, own: Table, name: str, clock: Sequence[int]) -> int:
        free = [x for x in range(own.n_columns) if x not in clock and x != self.name_column]
        headed = [x for x in free if VALUE_HEADING.fullmatch(own.name(x))]
        filled = [
            index
            for index in free
            if any(is_number(x) or is_switch(x) or unit_of(x) for x in own.cells(index)[:1_000])
            and not _QUALITY_HEADING.fullmatch(own.name(index))
        ]
        # Beside a value, a state is more likely its quality.
        best = [x for x in headed if x in filled and name_key(own.name(x)) != "state"]
        choices = best or headed or filled or free
        if len(choices) != 1:
            labels = [(own.header and own.header[x]) or x + 1 for x in choices[:6]]
            listed = ", ".join(f"'{name}.{label}'" for label in labels) or "none"
            raise InputError(f"{own.path}: expected one value column for {name!r}, got {listed}")
        return choices[0]


def find_readings(
    files: Sequence[SignalFile], wanted: Sequence[str], find_clock: ClockFinder
) -> list[list[Readings]]:
    """For each ``wanted`` signal, its readings in each file that has it."""
    by_file = [file.read(wanted, find_clock) for file in files]
    found = [[x[place] for x in by_file if place in x] for place in range(len(wanted))]
    for name in (name for name, parts in zip(wanted, found, strict=True) if not parts):
        known = list(dict.fromkeys(x for file in files for x in file.names))
        nearest = nearest_name(name, known, key=name_key)
        listed = ", ".join(map(repr, known[:20])) + ", …" * (len(known) > 20)
        hint = f"did you mean {nearest!r}? There are" if nearest else "expected one of"
        paths = ", ".join(str(file.table.path) for file in files)
        raise NoColumnError(f"{paths}: no signal {name!r}; {hint} {listed}")
    if unused := [file.table.path for file, x in zip(files, by_file, strict=True) if not x]:
        raise InputError(f"{unused[0]}: has none of the signals {', '.join(wanted)}; leave it out")
    return found


def _matches(cells: Sequence[str], pattern: str) -> Mask:
    found = {cell for cell in set(cells) if re.fullmatch(pattern, cell.strip().lower())}
    return np.array([cell in found for cell in cells])


def _has_bad_quality(table: Table, values: int) -> Mask:
    """The rows that a historian marks as bad, whatever their value."""
    is_bad = np.zeros(table.n_rows, dtype=bool)
    for index, heading in enumerate(table.header or ()):
        if index != values and _QUALITY_HEADING.fullmatch(heading):
            cells = table.cells(index)
            codes = list(map(str, range(_OPC_GOOD))) if str(_OPC_GOOD) in cells else []
            codes += ["0", "false"] * ("valid" in heading.lower())
            is_bad |= _matches(cells, "|".join([*codes, "invalid", "bad.*"]))
    return is_bad


class HeldRows(NamedTuple):
    """Rows × signals at ``times``, with sentences for the report."""

    signals: Array
    times: Times
    step: float
    note: str
    concerns: tuple[str, ...]


def on_one_clock(found: Sequence[Sequence[Readings]]) -> list[Readings]:
    """Each signal's parts in order of time, in the unit and from the origin of the first signal."""
    first, signals = found[0][0], []
    for parts in found:
        parts = sorted((_rebased(x, first) for x in parts), key=lambda x: x.instants[0])
        for earlier, later in pairwise(parts):
            _check_overlap(earlier, later)
        instants = np.concatenate([x.instants for x in parts])
        shown = np.concatenate([x.times.shown for x in parts])
        times = replace(first.times, values=instants, shown=shown)
        signals.append(_in_order(parts[0], times, np.concatenate([x.values for x in parts])))
    latest = max(signals, key=lambda x: x.instants[0])
    for signal in signals:
        if len(signal.values) > 1 and signal.instants[-1] < latest.instants[0]:
            raise InputError(
                f"{signal.source}: {signal.name!r} ends at {signal.times.text(-1)}, before "
                f"{latest.name!r} starts at {latest.times.text(0)}"
            )
    return signals


def joined_rows(signals: Sequence[Readings], needs_same_times: bool) -> tuple[Array, Times]:
    """A row for each time of any signal, while all run, with NaN for those that have no reading."""
    start = max(x.instants[0] for x in signals)
    end = min(x.instants[-1] for x in signals)
    instants = np.unique(np.concatenate([x.instants for x in signals]))
    instants = instants[(instants >= start) & (instants <= end)]
    rows = np.full((len(instants), len(signals)), np.nan)
    for column, signal in zip(rows.T, signals, strict=True):
        kept = np.isin(signal.instants, instants)
        column[np.searchsorted(instants, signal.instants[kept])] = signal.values[kept]
        if kept.sum() < max(_SHARED * len(instants) * needs_same_times, 2):
            raise InputError(
                f"{signal.source}: {signal.name!r} is not logged at the same times as the other "
                "signals; give --resample STEP, and --hold if values are logged when they change"
            )
    return rows, _times_at(signals[0].times, instants)


def held_rows(
    signals: Sequence[Readings],
    n_outputs: int,
    step: Span | None,
    limits: Sequence[Span | None],
    between: tuple[Instant | None, Instant | None],
) -> HeldRows:
    """Even steps of signals whose values stand until their next, or for at most their ``limits``.

    Outputs come first, and are taken at the start of each step. The rest are averaged over it.
    """
    clock = max(signals[:n_outputs], key=lambda x: len(x.values)).times
    start = max(x.instants[0] for x in signals)
    end = max(x.instants[-1] for x in signals)
    length = None if step is None else as_step(step, clock, "resample")
    edges = _step_edges(clock, start, end, length)
    rows = rows_between(_times_at(clock, edges[:-1]), *between)
    edges = edges[rows[0] : rows[-1] + 2]
    # At the outputs' own rate, sensors that are polled in turn count as read together.
    slack = _JITTER if length is None else ROUNDING
    length = length or float(np.diff(edges).mean())
    columns, longest, concerns, is_partial = [], [], [], np.zeros(len(edges) - 1, dtype=bool)
    for index, (signal, limit) in enumerate(zip(signals, limits, strict=True)):
        starts, values = signal.instants, signal.values
        stops = np.r_[starts[1:], max(edges[-1], end)]
        if limit is not None:
            stops = np.minimum(stops, starts + as_step(limit, clock, "max_hold"))
        if index < n_outputs:
            last = np.searchsorted(starts, edges[:-1] + slack * length).clip(1) - 1
            columns.append(np.where(edges[:-1] <= stops[last], values[last], np.nan))
        else:
            means, covered = held_means(starts, stops, values, edges)
            columns.append(means)
            is_partial |= (covered > LEAST_COVERED) & (covered < 1 - 100 * ROUNDING)
        if limit is not None and np.isnan(columns[-1]).all():
            reason = f"no value of {signal.name!r} stands for a step of {clock.span_text(length)}"
            raise InputError(f"{reason}; expected a longer span", "max_hold")
        stood = np.minimum(stops, min(end, edges[-1])) - starts
        stood[np.isnan(values) | (stops <= edges[0])] = 0
        row = int(stood.argmax())
        spell = f"{clock.span_text(stood[row])} from {signal.times.text(row)}"
        longest.append(f"{spell} for {signal.name!r}")
        usual = max(_LONG_SILENCE[0], _LONG_SILENCE[1] / len(starts)) * (end - start)
        if index < n_outputs and limit is None and stood[row] > usual:
            concerns.append(
                f"A value of {signal.name!r} stood for {spell}. If its logger was off, limit how "
                "long a value may stand with --max-hold."
            )
        if np.sum((np.diff(starts) == 0) & (np.abs(np.diff(values)) > 0)) > _RARELY * len(starts):
            concerns.append(
                f"{signal.name!r} often has different values at one time, and the last is used. "
                "If they are of different sensors, export each under its own name."
            )
    note = (
        f"Each value stands until the next of its signal. In steps of {clock.span_text(length)}, "
        "outputs are taken at the start, and the rest are averaged over time. The longest that a "
        f"value stood is {'; '.join(longest)}."
    )
    if is_partial.any():
        note += f" In {is_partial.sum():,} step(s), a mean leaves out a loss of under a tenth."
    times = _times_at(clock, edges[:-1])
    return HeldRows(np.column_stack(columns), times, length, note, tuple(concerns))


def _rebased(part: Readings, first: Readings) -> Readings:
    """Readings in order of time, on the clock of the ``first``."""
    ours, theirs = first.times, part.times
    kinds = [(x.shown.dtype.kind, x.is_utc) for x in (ours, theirs)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{part.source}: expected times like those of {first.source}, such as {ours.text(0)}, "
            f"and with a zone in both files or in neither, got {theirs.text(0)}"
        )
    if (ours.unit is None) != (theirs.unit is None):
        raise InputError(
            f"{part.source}, {first.source}: only one says what its times count; if both count "
            "the same, give that unit as --time-format"
        )
    values = theirs.values
    if ours.unit and theirs.unit and (kinds[0][0] != "f" or ours.unit != theirs.unit):
        # Rounded, so that one instant in two files is the same number.
        seconds = values * theirs.unit + round(theirs.origin - ours.origin, 6)
        values = np.round(seconds, 6) / ours.unit
    shown, readings = values if theirs.shown.dtype.kind == "f" else theirs.shown, part.values.copy()
    # When summer time ends, a local clock shows an hour twice. Sorting would mix the two.
    back = np.flatnonzero(np.diff(values) < 0) + 1
    if theirs.has_dates and not theirs.is_utc and len(back) < 0.01 * len(values):
        hours = shown.astype("datetime64[h]")
        is_change = (hours[back] == hours[back - 1]) & (values[back - 1] - values[back] > 1_200)
        readings[np.isin(hours, hours[back][is_change])] = np.nan
    return _in_order(part, replace(ours, values=values, shown=shown), readings)


def _in_order(like: Readings, times: Times, values: Array) -> Readings:
    """Sort by time. Of readings at one time, the newest comes last, also in a reversed file."""
    rows = np.arange(len(values))[:: -1 if times.values[0] > times.values[-1] else 1]
    rows = rows[np.argsort(times.values[rows], kind="stable")]
    return replace(like, times=times.take(rows), values=values[rows])


def _check_overlap(earlier: Readings, later: Readings) -> None:
    """Exports of one signal may overlap. Two signals that share a name differ where they do."""
    ours, theirs = earlier.instants, later.instants
    inside = (theirs > theirs[0]) & (theirs <= ours[-1])
    standing = earlier.values[np.searchsorted(ours, theirs[inside], side="right") - 1]
    if np.sum(np.abs(standing - later.values[inside]) > 0) > _RARELY * inside.sum():
        raise InputError(
            f"{earlier.source} and {later.source} have different values of {later.name!r} at the "
            "same time; ask for a signal by its file's name, or as FILE.COLUMN"
        )


def _times_at(clock: Times, instants: Array) -> Times:
    """``instants`` on a signal's clock. Dates count their seconds from the first, as in any log."""
    nearest = np.interp(instants, clock.values, np.arange(len(clock.values))).round().astype(int)
    times = clock.at(instants, nearest)
    first = instants[0] if clock.origin else 0.0
    return replace(times, values=read_only(instants - first), origin=clock.origin + first)


def _step_edges(clock: Times, start: float, end: float, step: float | None) -> Array:
    """Where the steps from ``start`` to ``end`` begin, and where the last one ends.

    With no ``step`` they are the ticks of ``clock``, which must have an even rate. Otherwise they
    start on one of its ticks if it has an exact rate, and else on the hour, say.
    """
    ticks = np.unique(clock.values)
    intervals = np.diff(ticks) if len(ticks) > 1 else np.full(1, np.inf)
    shortest = np.quantile(intervals, 0.25, method="lower")
    with np.errstate(invalid="ignore"):
        ratios = intervals / np.median(intervals[intervals <= 1.5 * shortest])
    counts, misfit = ratios.round(), np.abs(ratios - ratios.round())
    if step is None and not np.mean((misfit < _JITTER) & (counts > 0)) >= _MOSTLY:
        reason = "expected a step, such as 15min, since the outputs have no even rate"
        raise InputError(reason, "resample")
    length = step or float(np.ptp(ticks) / counts.sum())
    if not 1 <= (end - start) / length <= MAX_ROWS:
        span = f"the {clock.span_text(end - start)} for which all signals have values"
        got = f"steps of {clock.span_text(length)}"
        raise InputError(f"expected 2 to {MAX_ROWS:,} steps in {span}, got {got}", "resample")
    whole = np.arange(int((end - start) / length) + 3)
    if step is None:
        # Each step starts on its own reading, which jitter would put in the step before.
        places = np.r_[0, np.cumsum(counts)]
        whole = whole + np.floor(np.interp(start, ticks, places))
        edges = np.interp(whole, places, ticks) + length * np.maximum(whole - places[-1], 0)
        start -= _JITTER * length
    else:
        origin = ticks[0] - clock.since_midnight(np.arange(1))[0]
        if np.mean(misfit < ROUNDING) >= _MOSTLY and np.median(intervals) <= step * (1 + ROUNDING):
            origin = first_instant(clock, np.arange(len(clock.values)), step)
        edges = origin + step * (np.floor((start - origin) / step) + whole)
    edges = edges[edges >= start - ROUNDING * length]
    return edges[: np.searchsorted(edges, end + ROUNDING * length) + 1]
