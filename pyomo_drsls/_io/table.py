"""A table's columns: finding one by name, and reading it as numbers or as times."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from .._errors import InputError, nearest_name
from .._problem.arrays import LARGEST_MAGNITUDE, Array, Indices, read_only
from .cells import (
    as_plain_numbers,
    decimal_marks,
    is_missing,
    is_number,
    name_key,
    unit_of,
    values_by_mark,
)
from .times import TimeError, Times, counts_time, from_dates, from_numbers, read_dates, unit_seconds

_UNIT_SUFFIX = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
# A bare number, or the name that a log gives a column with none of its own, or with another's.
_POSITION = re.compile(r"(?:column |(.+) \(column )?(\d{1,9})(?(1)\))")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?")

# Text, or an array of floats or of dates.
Column = Sequence[str] | np.ndarray


class NoColumnError(InputError):
    """A file does not have a column or a signal that was asked for."""


@dataclass(frozen=True)
class LogFormat:
    """What a user has said about a log's file. What is None is found from its content.

    Attributes:
        columns: those that will be asked for, which pick among sheets and variables.
        missing: more words and numbers that stand for no value.
    """

    columns: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    missing: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Table:
    """The data of a file. A column is checked only when it is asked for.

    Attributes:
        header: the names of the columns, if the file has any.
        row_numbers: where each row is in the file, counted from 1 as an editor does.
        shape: that of the array, if a .npy or .mat file has just one.
        header_is_numbers: the header is 0, 1, 2, …, so it might have been meant as data.
        note: what a user should be told about how the file was read.
    """

    path: Path
    header: tuple[str, ...] | None
    row_numbers: Indices
    _columns: Sequence[Column]
    note: str = ""
    header_is_numbers: bool = False
    _separator: str | None = None
    _remark: str = ""
    shape: tuple[int, ...] | None = None
    # In a .mat file, the whole path of each name, and the variables that cannot be read.
    _paths: tuple[str, ...] = ()
    unread: Mapping[str, str] = field(default_factory=dict)
    _format: LogFormat = LogFormat()

    @property
    def n_rows(self) -> int:
        return len(self.row_numbers)

    @property
    def n_columns(self) -> int:
        return len(self._columns)

    def name(self, index: int) -> str:
        return (self.header and self.header[index]) or f"column {index + 1}"

    def columns_named(self, name: str) -> list[int]:
        """The columns with this name; failing that, up to case, spaces, a unit or a #.

        The end of a struct's path, such as ``run.y``, also names its field.
        """
        header, key = self.header or (), name_key(name)
        for names, wanted in (
            (header, name),
            (map(name_key, header), key),
            (map(name_key, self._paths), key),
            ((name_key(x)[-len(key) - 1 :] for x in self._paths), f".{key}"),
            ((_UNIT_SUFFIX.sub("", name_key(x)) for x in header), key),
            ((name_key(x.lstrip("#%")) for x in header), name_key(name.lstrip("#%")) or key),
        ):
            if key and (found := [index for index, x in enumerate(names) if x == wanted]):
                return found
        return []

    def find(self, column: str | int) -> int:
        """The index of a column, from its name or from its position counted from 1."""
        text = str(column).strip()
        found = self.columns_named(text) if isinstance(column, str) else []
        if len(found) == 1:
            return found[0]
        if found:
            positions = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{self.path}: {text!r} names columns {positions}; give a position")
        position = _POSITION.fullmatch(text)
        if position and 1 <= int(position[2]) <= self.n_columns:
            index = int(position[2]) - 1
            if position[1] in (None, self.name(index)):
                return index
        choices = f"a position from 1 to {self.n_columns}"
        if self.header is None:
            cause = f" ({self._remark})" if self._remark and not self.unread else ""
            hint = f"there is no header{cause}, so expected {choices}"
        else:
            nearest = nearest_name(text, self.header, key=name_key)
            listed = ", ".join(map(repr, self.header[:20])) + ", …" * (self.n_columns > 20)
            hint = f"did you mean {nearest!r}? It has" if nearest else "expected one of"
            hint += f" {listed}" + ("" if nearest else f", or {choices}")
        hint += f"; {self._remark}" * bool(self.unread)
        note = self.note and f". {self.note}"
        raise NoColumnError(f"{self.path}: no column {text!r}; {hint}{note}")

    def take(self, rows: Indices) -> Table:
        """The same table with only these rows."""
        listed = rows.tolist()
        columns = [
            cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in listed]
            for cells in self._columns
        ]
        return replace(self, row_numbers=self.row_numbers[rows], _columns=columns)

    def cells(self, index: int) -> Sequence[str]:
        """A column as text."""
        cells = self._columns[index]
        if not isinstance(cells, np.ndarray):
            return cells
        return [str(cell).removesuffix(".0") for cell in cells.tolist()]

    def first_cell(self, index: int) -> str:
        """The first cell of a column that is not missing, as text."""
        return next((x for x in map(str, self._columns[index]) if not self._is_missing(x)), "")

    def has_numbers(self, index: int) -> bool:
        """Whether any cell of a column is a number."""
        if isinstance(cells := self._columns[index], np.ndarray):
            return cells.dtype.kind == "f"
        return any(map(is_number, cells))

    def counts_rows(self, index: int) -> bool:
        """Whether a column is 0, 1, 2, … or 1, 2, 3, …, and too long for that to be chance."""
        cells = self._columns[index]
        if isinstance(cells, np.ndarray) or len(cells) < 3 or cells[0].strip() not in ("0", "1"):
            return False
        return all(cell.strip() == str(row) for row, cell in enumerate(cells, int(cells[0])))

    def numbers(
        self, indices: Sequence[int] = (), *, allow_inf: bool = False, allow_missing: bool = False
    ) -> Array:
        """The chosen columns, all by default, as rows × columns. What is missing is NaN."""
        chosen = indices or range(self.n_columns)
        values = np.empty((self.n_rows, len(chosen)))
        for position, index in enumerate(chosen):
            cells = self._columns[index]
            if allow_missing and not isinstance(cells, np.ndarray) and _has_words(cells):
                missing = {x for x in set(cells) if self._is_missing(x)}
                cells = as_plain_numbers(["" if x in missing else x for x in cells])
            values[:, position] = self._parse(cells, index)
        marks = [next(iter(x.values())) for x in map(values_by_mark, self._format.missing) if x]
        is_marked = np.isin(values, marks)
        values[is_marked] = np.nan
        bad = ~(np.abs(values) <= LARGEST_MAGNITUDE) & ~is_marked
        if allow_inf:
            bad &= ~np.isinf(values)
        if allow_missing:
            for row, position in np.argwhere(np.isnan(values) & bad).tolist():
                bad[row, position] = not self._is_missing(str(self._columns[chosen[position]][row]))
        if bad.any():
            row, position = divmod(int(bad.argmax()), len(chosen))
            expected = "a number" if np.isnan(values[row, position]) else "a finite number"
            if np.isfinite(values[row, position]):
                expected = f"a magnitude of at most {LARGEST_MAGNITUDE:g}"
            remedy = "; if it stands for no value, give it as --missing" * allow_missing
            raise self._refusal(row, chosen[position], expected, remedy)
        return values

    def times(self, index: int, clock: int | None = None) -> Times:
        """A column of numbers, dates or clock times, of which some may be missing.

        ``clock`` is the column with the time of day, where that is apart from the date.
        """
        cells, first, form = self._columns[index], self.first_cell(index), self._format.time_format
        if not first:
            raise self._refusal(0, index, "a time")
        if clock is not None:
            cells = [
                ""
                if self._is_missing(date) or self._is_missing(time)
                else f"{date.strip().removesuffix(' 00:00:00')} {time.strip()}"
                for date, time in zip(map(str, cells), map(str, self._columns[clock]), strict=True)
            ]
        elif isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
            return from_dates(cells)
        elif unit_seconds(unit := unit_of(first)) and not form:
            # MATLAB writes a timetable's durations as "0.5 sec".
            values = read_only(self.numbers([index], allow_missing=True)[:, 0])
            return from_numbers(values, "", unit)
        elif counts_time(form) if form else is_number(first):
            values = read_only(self.numbers([index], allow_missing=True)[:, 0])
            times = _compact_dates(values, form) or from_numbers(values, self.name(index), form)
            if not len(times.known):
                raise self._refusal(0, index, "a time" + f" in the format {form!r}" * bool(form))
            return times
        elif is_number(first) and (isinstance(cells, np.ndarray) or "e+" in first):
            # A workbook keeps 20240315 as a number.
            cells = [f"{x:.0f}" for x in self.numbers([index], allow_missing=True)[:, 0]]
        try:
            if self._missing_words:
                cells = ["" if self._is_missing(x) else x for x in cells]
            return read_dates(list(cells), form)
        except TimeError as error:
            raise self._refusal(error.index, index, error.expected) from None

    def _is_missing(self, cell: str) -> bool:
        words = self._missing_words
        return is_missing(cell) or (bool(words) and name_key(cell) in words)

    @cached_property
    def _missing_words(self) -> set[str]:
        return set(map(name_key, self._format.missing))

    def _parse(self, cells: Column, index: int) -> Array:
        """A column's values, with NaN for each cell that is not a number."""
        if isinstance(cells, np.ndarray):
            return cells if cells.dtype.kind == "f" else from_dates(cells).values
        stated = self._format.decimal
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        # Most columns are plain. Python would also take 1_000, which no table means as a number.
        if "_" not in text and not (mark == "," and "." in text):
            try:
                values = np.array([x or "nan" for x in text.replace(",", ".").split("\n")], float)
            except ValueError:
                pass
            else:
                is_clear = mark not in text or mark == stated
                if not is_clear and not stated:
                    is_clear = mark == "." and "," not in self._marks
                    is_clear = is_clear or decimal_marks(cells[:50]) == {mark}
                if len(values) == len(cells) and is_clear:
                    return values
        distinct = dict.fromkeys(cells, np.nan)
        marks = decimal_marks(distinct)
        for cell in distinct:
            found = values_by_mark(cell)
            if stated:
                distinct[cell] = found.get(stated, np.nan)
            elif len(set(found.values())) > 1:
                distinct[cell] = found[self._decimal_mark(marks, cell, index)]
            elif found:
                distinct[cell] = next(iter(found.values()))
        return np.array([distinct[cell] for cell in cells])

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table is seen to use, if it has commas at all."""
        texts = [column for column in self._columns if not isinstance(column, np.ndarray)]
        cells = [x for column in texts for x in column[:: self.n_rows // 50 + 1]]
        return decimal_marks(cells[:5000]) if "," in "".join(cells) else set()

    def _decimal_mark(self, in_column: set[str], cell: str, index: int) -> str:
        """The mark in a cell such as 1,234, from the rest of its column or of the table."""
        if len(in_column) == 1:
            return next(iter(in_column))
        marks = in_column or self._marks
        if "," not in cell:
            if "," not in marks:
                return "."
        elif marks == {","} or (not marks and self._separator == ";"):
            return ","
        elif marks == {"."} and self._separator != ";":
            return "."
        expected = "a number whose mark cannot be both a decimal and a thousands mark"
        remedy = "; say which with --decimal" * bool(self._format.columns)
        raise self._refusal(self.cells(index).index(cell), index, expected, remedy)

    def _refusal(self, row: int, index: int, expected: str, remedy: str = "") -> InputError:
        cell = str(self._columns[index][row]).strip()
        got = reprlib.repr(cell)
        if is_missing(cell):
            got = f"a missing value ({cell or 'an empty cell'})"
        name = f" ({self.header[index]})" if self.header and self.header[index] else ""
        place = f"row {self.row_numbers[row]}, column {index + 1}{name}"
        return InputError(f"{self.path}: {place}: expected {expected}, got {got}{remedy}")


def _has_words(cells: Sequence[str]) -> bool:
    """Whether a column may be of on and off, or of numbers with a unit."""
    return not is_number(cells[-1]) or cells[-1].strip() in ("0", "1")


def _compact_dates(values: Array, time_format: str | None) -> Times | None:
    """Numbers such as 20240315103000, which would seem to jump at every minute."""
    known = values[~np.isnan(values)]
    if time_format or not len(known) or known.min() < 1.9e7 or np.any(known % 1):
        return None
    if not all(_COMPACT_DATE.fullmatch(f"{x:.0f}") for x in known):
        return None
    form = "%Y%m%d%H%M%S"[: len(f"{known[0]:.0f}") - 2]
    try:
        return read_dates([f"{x:.0f}" for x in values], form)
    except TimeError:
        return None
