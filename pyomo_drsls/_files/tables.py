"""The one reader for samples, past windows and logs, and the one writer of CSV."""

from __future__ import annotations

import csv
import difflib
import re
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._problem.arrays import LARGEST_MAGNITUDE, Array, Indices, describe_shape, read_only
from .atomic import PathLike, writing
from .cells import decimal_marks, guard_name, guard_text, is_missing, is_number, name_key, readings
from .reading import as_path, decode, naming, read_bytes
from .table_binary import read_mat, read_npy, read_xlsx, refuse_other_formats
from .table_layout import find_body
from .table_text import Grid, check_table_size, split_text
from .table_times import TimeError, Times, read_times

MAX_ROWS = 2_000_000
MAX_VALUES = 20_000_000

_UNIT_SUFFIX = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


@dataclass(frozen=True, eq=False)
class Table:
    """The data of a file. A column is checked only when it is asked for.

    Attributes:
        header: the names of the columns, if the file has any.
        row_numbers: where each row is in the file, counted from 1 as an editor does.
        shape: that of the array in a .npy or .mat file, or else rows × columns.
        header_is_numbers: the header is 0, 1, 2, …, so it might have been meant as data.
    """

    path: Path
    header: tuple[str, ...] | None
    row_numbers: Indices
    shape: tuple[int, ...]
    _columns: Sequence[Sequence[str]] | Array
    header_is_numbers: bool = False
    _separator: str | None = None
    _remark: str = ""

    @property
    def n_rows(self) -> int:
        return len(self.row_numbers)

    @property
    def n_columns(self) -> int:
        return len(self._columns)

    def name(self, index: int) -> str:
        return (self.header and self.header[index]) or f"column {index + 1}"

    def columns_named(self, name: str) -> list[int]:
        """The columns with this name; failing that, up to case and spaces; then up to a unit."""
        header, key = self.header or (), name_key(name)
        for names, wanted in (
            (header, name),
            (map(name_key, header), key),
            ((_UNIT_SUFFIX.sub("", name_key(x)) for x in header), key),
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
        if text.isdecimal() and len(text) < 10 and 1 <= int(text) <= self.n_columns:
            return int(text) - 1
        choices = f"a position from 1 to {self.n_columns}"
        if self.header is None:
            cause = f" ({self._remark})" if self._remark else ""
            hint = f"there is no header{cause}, so expected {choices}"
        else:
            by_key = {name_key(name): name for name in self.header}
            nearest = difflib.get_close_matches(name_key(text), by_key, n=1)
            listed = ", ".join(map(repr, self.header[:20])) + ", …" * (self.n_columns > 20)
            hint = f"did you mean {by_key[nearest[0]]!r}? It has" if nearest else "expected one of"
            hint += f" {listed}" + ("" if nearest else f", or {choices}")
        raise InputError(f"{self.path}: no column {text!r}; {hint}")

    def has_numbers(self, index: int) -> bool:
        """Whether any cell of a column is a number."""
        cells = self._columns[index]
        return isinstance(cells, np.ndarray) or any(map(is_number, cells))

    def counts_rows(self, index: int) -> bool:
        """Whether a column is 0, 1, 2, … or 1, 2, 3, …, and too long for that to be chance."""
        cells = self._columns[index]
        if isinstance(cells, np.ndarray) or len(cells) < 3 or cells[0].strip() not in ("0", "1"):
            return False
        return all(cell.strip() == str(row) for row, cell in enumerate(cells, int(cells[0])))

    def numbers(
        self,
        indices: Sequence[int] | None = None,
        *,
        allow_inf: bool = False,
        allow_missing: bool = False,
    ) -> Array:
        """The chosen columns, all by default, as rows × columns. What is missing is NaN."""
        chosen = list(range(self.n_columns) if indices is None else indices)
        values = np.empty((self.n_rows, len(chosen)))
        for position, index in enumerate(chosen):
            values[:, position] = self._parse(index)
        bad = ~(np.abs(values) <= LARGEST_MAGNITUDE)
        if allow_inf:
            bad &= ~np.isinf(values)
        if allow_missing:
            for row, position in np.argwhere(np.isnan(values)).tolist():
                bad[row, position] = not is_missing(str(self._columns[chosen[position]][row]))
        if bad.any():
            row, position = divmod(int(bad.argmax()), len(chosen))
            expected = "a number" if np.isnan(values[row, position]) else "a finite number"
            if np.isfinite(values[row, position]):
                expected = f"a magnitude of at most {LARGEST_MAGNITUDE:g}"
            raise self._refusal(row, chosen[position], expected)
        return values

    def times(self, index: int) -> Times:
        """A column of numbers, dates or clock times, of which some may be missing."""
        cells = self._columns[index]
        first = next((cell for cell in map(str, cells) if not is_missing(cell)), None)
        if first is None:
            raise self._refusal(0, index, "a time")
        if isinstance(cells, np.ndarray) or readings(first):
            values = read_only(self.numbers([index], allow_missing=True)[:, 0])
            return Times(values, values)
        try:
            return read_times(cells)
        except TimeError as error:
            raise self._refusal(error.index, index, error.expected) from None

    def _parse(self, index: int) -> Array:
        """A column's values, with NaN for each cell that is not a number."""
        cells = self._columns[index]
        if isinstance(cells, np.ndarray):
            return cells
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        # Most columns are plain. Python would also take 1_000, which no table means as a number.
        if "_" not in text and not (mark == "," and "." in text):
            try:
                values = np.array(text.replace(",", ".").split("\n"), dtype=float)
            except ValueError:
                pass
            else:
                is_clear = mark not in text or (mark == "." and "," not in self._marks)
                if len(values) == len(cells) and (is_clear or decimal_marks(cells[:50]) == {mark}):
                    return values
        marks, values = decimal_marks(cells), np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            found = readings(cell)
            if len(set(found.values())) > 1:
                values[row] = found[self._decimal_mark(marks, row, index)]
            elif found:
                values[row] = next(iter(found.values()))
        return values

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table is seen to use, if it has commas at all."""
        cells = [x for column in self._columns for x in column[:: self.n_rows // 50 + 1]]
        return decimal_marks(cells[:5000]) if "," in "".join(cells) else set()

    def _decimal_mark(self, in_column: set[str], row: int, index: int) -> str:
        """The mark in a cell such as 1,234, from the rest of its column or of the table."""
        if len(in_column) == 1:
            return next(iter(in_column))
        marks = in_column or self._marks
        if "," not in self._columns[index][row]:
            if "," not in marks:
                return "."
        elif marks == {","} or (not marks and self._separator == ";"):
            return ","
        elif marks == {"."} and self._separator != ";":
            return "."
        raise self._refusal(
            row, index, "a number whose mark cannot be both a decimal and a thousands mark"
        )

    def _refusal(self, row: int, index: int, expected: str) -> InputError:
        cell = str(self._columns[index][row]).strip()
        got = reprlib.repr(cell)
        if is_missing(cell):
            got = f"a missing value ({cell or 'an empty cell'})"
        name = f" ({self.header[index]})" if self.header and self.header[index] else ""
        return InputError(
            f"{self.path}: row {self.row_numbers[row]}, column {index + 1}{name}: "
            f"expected {expected}, got {got}"
        )


def read_table(path: PathLike, *, part: str | None = None, max_rows: int = MAX_ROWS) -> Table:
    """Read delimited text, .npy, .mat or .xlsx, told apart by content.

    ``part`` is the variable or the sheet to prefer where a file has several.
    """
    file = as_path(path)
    with naming(file):
        data = read_bytes(file)
        refuse_other_formats(data)
        if data.startswith(b"\x93NUMPY"):
            return _from_arrays(file, read_npy(data, max_rows, MAX_VALUES))
        # Version 4 has no signature, and MATLAB users also save text under this suffix.
        is_mat = data.startswith(b"MATLAB") or file.suffix.lower() == ".mat"
        if is_mat and b"\0" in data[:128] and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
            return _from_arrays(file, read_mat(data, part, max_rows, MAX_VALUES))
        if data.startswith(b"PK\x03\x04"):
            table = _from_grid(file, read_xlsx(data, part, max_rows, MAX_VALUES))
        else:
            table = _from_grid(file, split_text(decode(data), max_rows, MAX_VALUES))
        check_table_size(table.n_rows, table.n_rows * table.n_columns, max_rows, MAX_VALUES)
        return table


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV whose numbers read back exactly and whose text stays text in a spreadsheet."""
    # Without a byte-order mark, Excel takes UTF-8 for a code page.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with writing(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        # Quotes keep a name in one cell whichever separator a spreadsheet expects.
        needs_quotes = re.search(r"[;\t|]", "".join(header))
        if header:
            csv.writer(
                file,
                lineterminator="\n",
                quoting=csv.QUOTE_ALL if needs_quotes else csv.QUOTE_MINIMAL,
            ).writerow(map(guard_name, header))
        csv.writer(file, lineterminator="\n").writerows(map(_as_cell, row) for row in rows)


def _as_cell(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    return guard_text(value) if isinstance(value, str) and not is_number(value) else value


def _from_grid(path: Path, grid: Grid) -> Table:
    body = find_body(grid)
    shape = (len(body.row_numbers), len(body.columns))
    return Table(
        path,
        body.header,
        np.array(body.row_numbers),
        shape,
        body.columns,
        body.header_is_numbers,
        grid.separator,
        body.remark,
    )


def _from_arrays(path: Path, arrays: dict[str, np.ndarray]) -> Table:
    """One array with no name, or several with names side by side."""
    names, blocks = [], []
    for name, array in arrays.items():
        if array.dtype.kind in "mM":
            array = (array - array.ravel()[:1]) / np.timedelta64(1, "s")
        if array.dtype.kind not in "biuf" or not array.size:
            got = f"{array.dtype.name} values" if array.size else describe_shape(array.shape)
            raise InputError(f"expected real numbers, got {got}" + (name and f" in {name!r}"))
        with np.errstate(all="ignore"):
            block = array.reshape(len(array) if array.ndim else 1, -1).astype(float)
        count = block.shape[1]
        names += [name] if count == 1 else [f"{name}{index + 1}" for index in range(count)]
        blocks.append(block)
    values = np.hstack(blocks)
    header, shape = (None, arrays[""].shape) if "" in arrays else (tuple(names), values.shape)
    return Table(path, header, np.arange(len(values)) + 1, shape, values.T)
