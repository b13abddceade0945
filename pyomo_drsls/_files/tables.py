"""The one reader for samples, past windows and logs."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array
from .atomic import PathLike, writing
from .reading import read_text


class Table:
    def __init__(self, path: Path, rows: list[list[str]]) -> None:
        self.path, self.header, self.header_is_numbers = path, None, False
        try:
            float(rows[0][-1])
        except ValueError:
            self.header = tuple(name.strip() for name in rows.pop(0))
        self._rows, self.n_rows, self.n_columns = rows, len(rows), len(rows[0])
        self.shape = (self.n_rows, self.n_columns)
        self.row_numbers = np.arange(len(rows)) + 1 + bool(self.header)

    def find(self, column: str | int) -> int:
        names = [name.casefold() for name in self.header or ()]
        if str(column).strip().casefold() in names:
            return names.index(str(column).strip().casefold())
        if str(column).isdigit() and 1 <= int(column) <= self.n_columns:
            return int(column) - 1
        raise InputError(f"{self.path}: no column {column!r}")

    def columns_named(self, name: str) -> list[int]:
        return [i for i, x in enumerate(self.header or ()) if x.casefold() == name.casefold()]

    def name(self, index: int) -> str:
        return self.header[index] if self.header else f"column {index + 1}"

    def numbers(self, indices: Sequence[int] | None = None, *, allow_inf: bool = False) -> Array:
        chosen = range(self.n_columns) if indices is None else indices
        return np.array([[float(row[index]) for index in chosen] for row in self._rows])

    def times(self, index: int) -> Array:
        return self.numbers([index])[:, 0]


def read_table(path: PathLike) -> Table:
    return Table(Path(path), [row for row in csv.reader(read_text(Path(path)).splitlines()) if row])


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with writing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows])
