"""NumPy, Parquet, Excel and MATLAB files. Nothing is unpickled, and sizes are checked first."""

import datetime
import io
import json
import math
import re
import struct
import subprocess
import sys
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, MissingExtraError, install_hint
from .cells import is_switch, is_value, name_key
from .reading import MAX_FILE_BYTES, MEGABYTE
from .table import Column
from .table_text import MAX_PREAMBLE, MAX_VALUES, Grid, check_table_size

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
# The layout of a .mat file.
_HEADER_BYTES = 128
_COMPRESSED = 15
_OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 3, 5, 16, 17
# For each class that only MATLAB can open, the command that saves it in a readable form.
_CONVERSIONS = {
    "timetable": "writetimetable({0}, 'log.csv')",
    "table": "writetable({0}, 'log.csv')",
    "timeseries": "t = {0}.Time; y = {0}.Data; save('log.mat', 't', 'y', '-v7')",
    "iddata": "u = {0}.InputData; y = {0}.OutputData; save('log.mat', 'u', 'y', '-v7')",
    "Dataset": "writetimetable(extractTimetable({0}), 'log.csv')",
    "SimulationOutput": "writetimetable(extractTimetable({0}.logsout), 'log.csv')",
    "datetime": "{0} = posixtime({0}); save('log.mat', '-v7')",
    "duration": "{0} = seconds({0}); save('log.mat', '-v7')",
    "string": "{0} = cellstr({0}); save('log.mat', '-v7')",
    "categorical": "{0} = cellstr({0}); save('log.mat', '-v7')",
    "cell": "{0} = cell2mat({0}); save('log.mat', '-v7')",
}
_ANY_CONVERSION = "x = <its numbers>; save('log.mat', 'x', '-v7')"


@dataclass(frozen=True)
class Workspace:
    """Arrays by their paths, such as ``run.y``, or one under "", and the class of all else."""

    arrays: dict[str, np.ndarray]
    unread: dict[str, str]
    transposed: Sequence[str] = ()

    @property
    def remark(self) -> str:
        """What cannot be read, and the command that mends the first of it."""
        if not self.unread:
            return ""
        listed = ", ".join(f"{x!r} ({kind})" for x, kind in list(self.unread.items())[:5])
        order = list(_CONVERSIONS)
        known = [(order.index(kind), name) for name, kind in self.unread.items() if kind in order]
        name = min(known)[1] if known else ""
        command = _CONVERSIONS[self.unread[name]].format(name) if known else _ANY_CONVERSION
        return f"{listed} can be read only by MATLAB; there, run {command}"


def refuse_others(data: bytes) -> None:
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"expected {_FORMATS}, got {what}")


def _check_unpacked_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"expected at most {MAX_FILE_BYTES // MEGABYTE} MB once unpacked")


@contextmanager
def _decoding(kind: str) -> Iterator[None]:
    """These libraries fail on a damaged file with errors of every type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = ascii(str(error)[:100] or type(error).__name__)[1:-1]
        raise InputError(f"expected {kind}, but it is damaged ({cause})") from None


def read_npy(data: bytes, is_log: bool, max_rows: int) -> Workspace:
    """The array under the name "", or each field of a record array."""
    with _decoding("a .npy file"):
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
    arrays = dict(_fields("", array))
    arrays, turned = _with_time_first(arrays) if is_log else (arrays, [])
    return Workspace(arrays, {}, turned)


def _fields(path: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for name in array.dtype.names or ():
        yield from _fields(f"{path}.{name}" if path else name, array[name])
    if not array.dtype.names:
        yield path, array


def _with_time_first(arrays: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[str]]:
    """A log's arrays with those transposed that have a channel in each row, and their names."""
    shapes = {name: x.shape for name, x in arrays.items() if x.ndim == 2}
    turned = [name for name, (n, m) in shapes.items() if 1 < n < max(_FEWEST_ROWS, m / 10) <= m]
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

    with _decoding("a Parquet file"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_table_size(about.num_rows, about.num_rows * about.num_columns, max_rows)
        groups = map(about.row_group, range(about.num_row_groups))
        _check_unpacked_size(sum(group.total_byte_size for group in groups))
        if not about.num_rows or not about.num_columns:
            raise InputError("expected rows of numbers, got an empty table")
        table = file.read(use_threads=False)
        return tuple(table.column_names), [convert(column) for column in table.columns]


def read_xlsx(data: bytes, wanted: str | None, columns: Sequence[str], max_rows: int) -> Grid:
    """The sheet named ``wanted``, or else the only one with numbers, or with the ``columns``."""
    import openpyxl

    with _decoding("an .xlsx workbook"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                got = "another kind of zip archive, such as .npz or .ods"
                raise InputError(f"expected {_FORMATS}, got {got}")
            _check_unpacked_size(sum(member.file_size for member in archive.infolist()))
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


def read_mat(data: bytes, wanted: str | None, columns: Sequence[str], max_rows: int) -> Workspace:
    """The variable or field named ``wanted``, or else those that are as long as the ``columns``."""
    from scipy.io.matlab import matfile_version

    with _decoding("a .mat file"):
        version = matfile_version(io.BytesIO(data))[0]
        if version == 2:
            raise InputError(
                "expected a .mat file up to version 7, got 7.3; save it with -v7, as in "
                "save('log.mat', '-v7')"
            )
        unread: dict[str, str] = {}
        if version == 1:
            data, unread = _without_objects(data, wanted)
        found = _load(data)
    arrays, turned = _with_time_first(found.arrays) if columns else (found.arrays, [])
    found = Workspace(arrays, unread | found.unread)
    arrays = _choose(found, wanted, columns)
    sizes = [array.size for array in arrays.values()]
    check_table_size(max(map(len, arrays.values())), sum(sizes), max_rows)
    return Workspace(arrays, found.unread, [x for x in turned if x in arrays or "" in arrays])


def _choose(found: Workspace, wanted: str | None, columns: Sequence[str]) -> dict[str, np.ndarray]:
    arrays = {name: x for name, x in found.arrays.items() if x.size}
    if wanted:
        within = re.compile(rf"(^|\.){re.escape(wanted)}($|[.(])")
        named = {name: x for name, x in arrays.items() if within.search(name)}
        if named:
            arrays, wanted = ({wanted: named[wanted]} if wanted in named else named), None
        elif columns:
            raise _refusal(f"a variable named {wanted}", found, arrays)
    arrays = {name: x for name, x in arrays.items() if x.size > 1} or arrays
    numbers = {name: x for name, x in arrays.items() if x.dtype.kind != "U"}
    if not numbers:
        raise _refusal("a matrix of numbers", found, {})
    whole = [name for column in columns for name in _named(column, numbers)]
    # The second column of a matrix y is y2.
    in_part = [name for column in columns for name in _named(column, numbers, r"\d+")]
    asked = whole or in_part
    if any("." not in name for name in numbers) and all("." not in x for x in whole + in_part):
        # Beside plain variables, a struct holds settings unless it is asked for.
        arrays, numbers = ({x: y for x, y in z.items() if "." not in x} for z in (arrays, numbers))
    if len(numbers) == 1 and not asked:
        return _with_headings(next(iter(numbers.values())), arrays)
    arrays = {name: _time_first(x) for name, x in arrays.items()}
    lengths = {len(arrays[name]) for name in asked or numbers}
    if len(lengths) > 1 or wanted not in (None, "past"):
        choice = f"one named {wanted}" if wanted else "several of equal length"
        candidates = {name: numbers[name] for name in asked or numbers}
        raise _refusal(f"one variable, or {choice}", found, candidates)
    (rows,) = lengths
    # Among the signals of a log, a matrix with a column per instant is one too.
    fitting = {name: x for name, x in arrays.items() if len(x) == rows or x.shape[1:] == (rows,)}
    return {name: x if len(x) == rows else x.T for name, x in fitting.items()}


def _with_headings(matrix: np.ndarray, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One matrix, by the names of its columns if they are beside it as importdata leaves them."""
    for path, names in arrays.items():
        if path.endswith("colheaders") and matrix.shape[1:] == (len(set(names.ravel())),):
            return {str(name).strip(): x for name, x in zip(names.flat, matrix.T, strict=False)}
    return {"": matrix}


def _named(column: str, paths: Collection[str], suffix: str = "") -> list[str]:
    """The path that is ``column``, or else those that end in it, once ``suffix`` is added."""
    if column in paths:
        return [column]
    key = name_key(column)
    ends = {path: name_key(path).split(".")[-key.count(".") - 1 :] for path in paths}
    return [x for x in paths if re.fullmatch(re.escape(".".join(ends[x])) + suffix, key)]


def _time_first(array: np.ndarray) -> np.ndarray:
    """A row, or Simulink's 1 × n × rows, with time down the first axis."""
    if array.ndim == 3 and 1 in array.shape[:2]:
        return array.reshape(-1, array.shape[2]).T
    return array.T if len(array) == 1 else array


def _refusal(expected: str, found: Workspace, arrays: dict[str, np.ndarray]) -> InputError:
    sizes = [f"{x!r} ({' × '.join(map(str, array.shape))})" for x, array in arrays.items()]
    got = ", ".join(sizes[:20]) + ", …" * (len(sizes) > 20) or "none"
    return InputError(f"expected {expected}, got {got}" + (found.remark and f"; {found.remark}"))


def _without_objects(data: bytes, wanted: str | None) -> tuple[bytes, dict[str, str]]:
    """The file with only what SciPy can read of it, and the class of each variable left out."""
    kept, unread = {}, {}
    for name, kind, values, element in _variables(data):
        if kind:
            unread[name] = kind
        # A variable with no name holds the contents of MATLAB's objects, as bytes.
        elif name:
            kept[name] = (values, element)
    kept = {wanted: kept[wanted]} if wanted in kept else kept
    check_table_size(values=sum(values for values, _ in kept.values()))
    return data[:_HEADER_BYTES] + b"".join(element for _, element in kept.values()), unread


def _variables(data: bytes) -> Iterator[tuple[str, str, int, bytes]]:
    """Each variable's name, its class if it is an object, its number of values, and its bytes.

    ``scipy.io.whosmat`` fails on a file with an object in it.
    """
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    start, room = _HEADER_BYTES, MAX_FILE_BYTES
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        element = data[start : start + 8 + size]
        start, content = start + 8 + size, element
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(element[8:], room + 1)
            room -= len(content)
            _check_unpacked_size(MAX_FILE_BYTES - room)
        parts = _parts(content[8:4096], order)
        code = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
        shape = () if code == _OPAQUE else np.frombuffer(next(parts), f"{order}i4").tolist()
        name, what = next(parts).decode("latin-1"), ""
        if code == _OPAQUE:
            next(parts)
        if code in (_OBJECT, _OPAQUE):
            what = next(parts).decode("latin-1").rpartition(".")[2]
        values = 0 if code == _SPARSE else math.prod(shape)
        yield name, "function" if code == _FUNCTION else what, values, element


def _parts(content: bytes, order: str) -> Iterator[bytes]:
    start = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", content, start)
        # Up to four bytes are packed into the tag itself.
        is_small = kind >> 16
        yield content[start + 4 :][:is_small] if is_small else content[start + 8 :][:size]
        start += 8 if is_small else 8 + size + -size % 8


def _load(data: bytes) -> Workspace:
    script = Path(__file__).with_name("mat_loader.py")
    command = [sys.executable, "-P", str(script), str(MAX_VALUES)]
    loader = subprocess.run(command, input=data, capture_output=True, check=False)
    if loader.returncode:
        lines = loader.stderr.decode(errors="replace").splitlines()
        raise ValueError(lines[-1] if lines and loader.returncode == 1 else "its reader crashed")
    output = io.BytesIO(loader.stdout)
    listing = json.loads(output.readline())
    check_table_size(values=listing["values"])
    arrays = {name: np.load(output, allow_pickle=False) for name in listing["arrays"]}
    return Workspace(arrays, listing["unread"])
