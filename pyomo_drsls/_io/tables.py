"""The one reader for samples, past windows and logs, and the one writer of CSV."""

import csv
import gc
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from .._errors import InputError
from .._problem.arrays import describe_shape
from .atomic import PathLike, writing
from .cells import guard_name, guard_text, is_number
from .reading import as_path, decode, naming, read_bytes
from .table import Column, LogFormat, Table
from .table_binary import Workspace, read_mat, read_npy, read_parquet, read_xlsx, refuse_others
from .table_layout import table_from_grid
from .table_text import MAX_ROWS, check_table_size, split_text

_FIELD = re.compile(r"([^\W\d]\w*(\(\d+\))?\.)+[^\W\d][^.]*")


def read_table(
    path: PathLike, part: str | None = None, max_rows: int = MAX_ROWS, log: LogFormat | None = None
) -> Table:
    """Read delimited text, Parquet, .npy, .mat or .xlsx, told apart by content.

    ``part`` is the variable or the sheet to prefer where a file has several.
    """
    file, stated = as_path(path), log or LogFormat()
    with naming(file), _garbage_collection_paused():
        data = read_bytes(file)
        refuse_others(data)
        # Version 4 has no signature, and MATLAB users also save text under this suffix.
        is_mat = data.startswith(b"MATLAB") or file.suffix.lower() == ".mat"
        if data.startswith(b"\x93NUMPY"):
            table = _from_arrays(file, read_npy(data, log is not None, max_rows))
        elif data.startswith(b"PAR1\x15"):
            header, columns = read_parquet(data, max_rows)
            table = Table(file, header, np.arange(len(columns[0])) + 1, columns)
        elif is_mat and b"\0" in data[:128] and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
            table = _from_arrays(file, read_mat(data, part, stated.columns, max_rows))
        elif data.startswith(b"PK\x03\x04"):
            grid = read_xlsx(data, part, stated.columns, max_rows)
            # A workbook's numbers are numbers, whichever mark it shows them with.
            stated = replace(stated, decimal=None)
            table = table_from_grid(file, grid, stated.columns)
        else:
            grid = split_text(decode(data), max_rows, stated.delimiter, stated.decimal)
            table = table_from_grid(file, grid, stated.columns)
        check_table_size(table.n_rows, table.n_rows * table.n_columns, max_rows)
        return replace(table, _format=stated)


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV whose numbers read back exactly and whose text stays text in a spreadsheet."""
    # Without a byte-order mark, Excel takes UTF-8 for a code page.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with writing(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        # Quotes keep a name in one cell whichever separator a spreadsheet expects.
        needs_quotes = re.search(r"[;\t|]", "".join(header))
        if header:
            quoting: Literal[0, 1] = csv.QUOTE_ALL if needs_quotes else csv.QUOTE_MINIMAL
            csv.writer(file, lineterminator="\n", quoting=quoting).writerow(map(guard_name, header))
        csv.writer(file, lineterminator="\n").writerows(map(_as_cell, row) for row in rows)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Python would search a million rows again and again for cycles, and they have none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _as_cell(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    return guard_text(value) if isinstance(value, str) and not is_number(value) else value


def _from_arrays(path: Path, found: Workspace) -> Table:
    """One array with no name, or several with names side by side."""
    paths: list[str] = []
    columns: list[Column] = []
    for name, array in found.arrays.items():
        if not array.size or (not name and array.dtype.kind not in "biufmM"):
            got = f"{array.dtype.name} values" if array.size else describe_shape(array.shape)
            raise InputError(f"expected real numbers, got {got}" + (name and f" in {name!r}"))
        block = array.reshape(len(array) if array.ndim else 1, -1).T
        paths += [name] if len(block) == 1 else [f"{name}{x + 1}" for x in range(len(block))]
        if array.dtype.kind in "biuf":
            with np.errstate(all="ignore"):
                columns += list(block.astype(float))
        elif array.dtype.kind in "mM":
            columns += list(block)
        else:
            columns += [[_as_text(cell) for cell in cells] for cells in block.tolist()]
    rows = np.arange(len(columns[0])) + 1
    listed = ", ".join(repr(name) if name else "the array" for name in found.transposed)
    note = listed and f"Transposed {listed}, which had a channel in each row."
    table = Table(path, None, rows, columns, note, unread=found.unread, _remark=found.remark)
    if "" in found.arrays:
        return replace(table, shape=found.arrays[""].shape)
    # A field goes by its own name, without that of its struct, unless another has it too.
    short = [x.rpartition(".")[2] if _FIELD.fullmatch(x) else x for x in paths]
    counts = Counter(short)
    header = tuple(x if counts[x] == 1 else whole for x, whole in zip(short, paths, strict=True))
    return replace(table, header=header, _paths=tuple(paths))


def _as_text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
