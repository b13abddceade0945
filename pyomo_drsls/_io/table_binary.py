"""NumPy, Parquet and Excel files. Nothing is unpickled, and sizes are checked before loading."""

from __future__ import annotations

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._errors import InputError, MissingExtraError, install_hint
from .cells import is_switch, is_value, name_key
from .reading import MAX_FILE_BYTES, MEGABYTE
from .table import Column
from .table_text import MAX_PREAMBLE, Grid, check_table_size

_COMMENT = re.compile(r"(#+|%+|//)(\s+|$)")
_FORMATS = "text, Parquet, .npy, .mat or .xlsx"
# A log with fewer rows than this is too short to be of any use.
_FEWEST_ROWS = 40
_PICKLE = "a pickle, which is never loaded because it can run code"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file; save the table as CSV or .npy",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
}


def refuse_other_formats(data: bytes) -> None:
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"expected {_FORMATS}, got {what}")


def check_unpacked_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"expected at most {MAX_FILE_BYTES // MEGABYTE} MB once unpacked")


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """These libraries fail on a damaged file with errors of every type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = ascii(str(error)[:100] or type(error).__name__)[1:-1]
        raise InputError(f"expected {kind}, but it is damaged ({cause})") from None


def read_npy(data: bytes, max_rows: int) -> dict[str, np.ndarray]:
    """The array under the name "", or each field of a record array."""
    with decoding("a .npy file"):
        file, npy = io.BytesIO(data), np.lib.format
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(
                "expected an array of numbers, got Python objects, which are never unpickled; "
                "save it again with .astype(float)"
            )
        check_table_size(shape[0] if shape else 1, math.prod(shape), max_rows)
        if math.prod(shape) * dtype.itemsize > len(data):
            raise EOFError("it is shorter than its header says")
        array = np.load(io.BytesIO(data), allow_pickle=False)
    return dict(_fields("", array))


def _fields(path: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for name in array.dtype.names or ():
        yield from _fields(f"{path}.{name}" if path else name, array[name])
    if not array.dtype.names:
        yield path, array


def with_time_first(arrays: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[str]]:
    """A log's arrays with those transposed that have a channel in each row, and their names."""
    turned = [
        name
        for name, x in arrays.items()
        if x.ndim == 2 and 1 < len(x) < max(_FEWEST_ROWS, x.shape[1] / 10) <= x.shape[1]
    ]
    return {name: x.T if name in turned else x for name, x in arrays.items()}, turned


def read_parquet(data: bytes, max_rows: int) -> tuple[tuple[str, ...], list[Column]]:
    """The names of the columns, and each as numbers, dates or text."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        hint = install_hint("parquet")
        raise MissingExtraError(f"reading Parquet needs pyarrow; run {hint}") from None

    def convert(column: Any) -> Column:
        kind, types = column.type, pa.types
        if types.is_dictionary(kind):
            return convert(column.cast(kind.value_type))
        if types.is_nested(kind) or types.is_binary(kind):
            return [str(cell)[:100] for cell in column.to_pylist()]
        if types.is_temporal(kind) and not types.is_time(kind) and not getattr(kind, "tz", None):
            return np.asarray(column.to_numpy())
        if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
            return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
        # Dates with a zone become text with their offsets, which NumPy's dates cannot hold.
        return list(column.cast(pa.string()).fill_null("").to_pylist())

    with decoding("a Parquet file"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_table_size(about.num_rows, about.num_rows * about.num_columns, max_rows)
        groups = map(about.row_group, range(about.num_row_groups))
        check_unpacked_size(sum(group.total_byte_size for group in groups))
        if not about.num_rows or not about.num_columns:
            raise InputError("expected rows of numbers, got an empty table")
        table = file.read(use_threads=False)
        return tuple(table.column_names), [convert(column) for column in table.columns]


def read_xlsx(data: bytes, wanted: str | None, columns: Sequence[str], max_rows: int) -> Grid:
    """The sheet named ``wanted``, or else the only one with numbers, or with the ``columns``."""
    import openpyxl

    with decoding("an .xlsx workbook"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                got = "another kind of zip archive, such as .npz or .ods"
                raise InputError(f"expected {_FORMATS}, got {got}")
            check_unpacked_size(sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        named = [sheet for sheet in sheets if wanted and name_key(sheet.title) == name_key(wanted)]
        if wanted and columns and not named:
            listed = ", ".join(repr(sheet.title) for sheet in sheets)
            raise InputError(f"expected a sheet named {wanted}, got {listed}")
        grids = {sheet.title: _read_sheet(sheet, max_rows) for sheet in named or sheets}
    # A sheet of notes may hold a number here and there.
    for least in (0.5, 0):
        tables = [title for title, grid in grids.items() if _share_of_numbers(grid) > least]
        tables = [title for title in tables if _has_names(grids[title], columns)] or tables
        if len(tables) > 1:
            choice = f", or one named {wanted}" if wanted else ", or --sheet" * bool(columns)
            listed = ", ".join(map(repr, tables))
            raise InputError(f"expected one sheet with numbers{choice}, got {listed}")
        if tables:
            return grids[tables[0]]
    raise InputError("expected a sheet with numbers, got none")


def _read_sheet(sheet: Any, max_rows: int) -> Grid:
    # Some programs record a sheet's size wrongly.
    sheet.reset_dimensions()
    rows, numbers, comments, width = [], [], {}, 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_as_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        first = next((index for index, cell in enumerate(cells) if cell), 0)
        if cells and (mark := _COMMENT.match(cells[first])):
            cells[first] = cells[first][mark.end() :]
            comments[number] = cells
        elif cells:
            rows.append(cells)
            numbers.append(number)
            width = max(width, len(cells))
        check_table_size(number - MAX_PREAMBLE, len(rows) * width, max_rows)
    return Grid([row + [""] * (width - len(row)) for row in rows], numbers, comments=comments)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a number with a thousands mark.
        return f"{value:.17e}"
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s"
    return "" if value is None else str(value).strip()


def _has_names(grid: Grid, columns: Sequence[str]) -> bool:
    names = {name_key(cell) for row in (*grid.rows[:20], *grid.comments.values()) for cell in row}
    return bool(columns) and all(name_key(column) in names for column in columns)


def _share_of_numbers(grid: Grid) -> float:
    cells = [cell for row in grid.rows[-20:] for cell in row[:50] if cell]
    return sum(is_value(cell) or is_switch(cell) for cell in cells) / max(len(cells), 1)
