"""Each signal's readings with their own times, from a table of time, name and value or from files.

A signal is a column, the rows that bear its name, or a file with one column of values.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError, nearest_name
from .._io.cells import is_number, is_switch, is_value, name_key, unit_of
from .._io.table import NoColumnError, Table
from .._io.table_layout import NAME_HEADING, VALUE_HEADING
from .._io.times import Times
from .._problem.arrays import Array, Indices, Mask

# Given a table and its columns in use, the columns of its clock and their times.
ClockFinder = Callable[[Table, Sequence[int]], tuple[list[int], Times | None]]

_QUALITY_HEADING = re.compile(r".*quality|status|valid(ity)?", re.IGNORECASE)
# In a table with a column per signal, this says that a row is about another signal.
_BLANK = "|nan|null|<?na>?|none"
# The lowest quality that OPC calls good.
_OPC_GOOD = 192
# A name in another letter case, in so few rows, is a slip.
_TYPOS = 3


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
        readings = {}
        for place, (name, rows, column) in found.items():
            own = table.take(rows)
            index = self._value_column(own, name, clock) if column is None else column
            values = own.numbers([index], allow_missing=True)[:, 0]
            values[_has_bad_quality(own, index)] = np.nan
            at = np.searchsorted(in_use, rows)
            kept = ~np.isnan(times.values[at])
            if column is not None and not self._rows and table.n_columns > len(clock) + 1:
                kept &= ~_matches(own.cells(index), _BLANK)
            if np.isnan(values[kept]).all():
                raise InputError(f"{table.path}: {name!r} has no value in any row; leave it out")
            readings[place] = Readings(name, str(table.path), times.take(at[kept]), values[kept])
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
