"""The values of a problem file's keys, written in place or kept in data files beside it."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._problem.arrays import Array
from .._problem.channels import Channels
from .._problem.plant import PastWindow
from .reading import check_numbers, under
from .schema import Section
from .tables import Table, read_table

# Keys that never hold an array, so that a string is no file name.
_PLAIN_KEYS = frozenset({"norm", "per_step", "steps", "constant"})
# Keys for which one row of a file is a matrix. For the others it is a flat list.
_MATRIX_KEY = re.compile(r"[A-Z]\w*|\w*weights|\w+_lags|outputs|inputs")
_BOUND_KEY = re.compile(r"\w+_(min|max)|bounds")
_GENERIC_NAMES = {
    "inputs": re.compile(r"(u|in|inputs?)[ _]?\d*", re.IGNORECASE),
    "outputs": re.compile(r"(y|out|outputs?)[ _]?\d*", re.IGNORECASE),
}


class DataFiles:
    """The files that a problem file names. Their paths are relative to its folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.channels = Channels()

    def values(self, section: Section, keys: Iterable[str]) -> dict[str, Any]:
        """Those of ``keys`` that the section has, with each file name replaced by its array."""
        values = {key: section[key] for key in keys if key in section}
        for key, value in values.items():
            if key not in _PLAIN_KEYS:
                with under(section.key(key)):
                    if _is_file(value):
                        values[key] = self._matrix(key, value)
                    else:
                        check_numbers(value, " without quotes, or the name of one data file")
        return values

    def path(self, name: Any) -> Path:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"expected a file name, got {reprlib.repr(name)}")
        # A problem that was written on Windows should load anywhere.
        return self._folder / name.replace("\\", "/")

    def samples(self, name: Any) -> Array:
        table = read_table(self.path(name))
        _check_time_major(table, self.channels.outputs)
        return table.numbers().reshape(table.shape)

    def past(self, name: Any) -> PastWindow:
        table = read_table(self.path(name))
        inputs, outputs = self.channels.inputs, self.channels.outputs
        columns = _channel_columns(table, inputs + outputs)
        if len(columns) != len(inputs + outputs):
            raise InputError(
                f"{table.path}: expected {len(inputs + outputs)} columns, inputs then outputs "
                f"({', '.join(inputs + outputs)}), got {table.n_columns}"
            )
        for position, column in enumerate(columns):
            here, other = ("inputs", "outputs") if position < len(inputs) else ("outputs", "inputs")
            label = table.name(column)
            is_own = (inputs + outputs)[position].casefold() == label.casefold()
            if not is_own and _GENERIC_NAMES[other].fullmatch(label):
                raise InputError(
                    f"{table.path}: expected inputs then outputs, got {label!r} among the {here}"
                )
        values = table.numbers(columns)
        return PastWindow(values[:, : len(inputs)], values[:, len(inputs) :])

    def _matrix(self, key: str, name: str) -> Array:
        table = read_table(self.path(name))
        if table.header_is_numbers:
            raise InputError(
                f"{table.path}: its first row counts the columns, so it may be a header or "
                "data; remove it, or put a row of names above it"
            )
        side = {"output": self.channels.outputs, "input": self.channels.inputs}
        channels = side.get(key.partition("_")[0].removesuffix("s"), ())
        columns = _channel_columns(table, channels)
        values = table.numbers(columns, allow_inf=bool(_BOUND_KEY.fullmatch(key)))
        if len(columns) == table.n_columns:
            values = values.reshape(table.shape)
        if _MATRIX_KEY.fullmatch(key) or values.ndim != 2 or len(values) > 1:
            return values
        return values[0]


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"\.[A-Za-z]\w*$", value))


def _channel_columns(table: Table, names: Sequence[str]) -> list[int]:
    """The columns that the header gives to ``names`` if it has them all, or else every column."""
    everything = list(range(table.n_columns))
    if table.header == tuple(names):
        return everything
    named = [table.columns_named(name) for name in names]
    complete = bool(names) and all(len(found) == 1 for found in named)
    columns = sorted(found[0] for found in named) if complete else everything
    if len(columns) == len(names) and any(
        found and column not in found for column, found in zip(columns, named, strict=True)
    ):
        raise InputError(
            f"{table.path}: expected the columns in the order {', '.join(names)}, got "
            f"{', '.join(table.name(column) for column in columns)}; reorder or rename them"
        )
    return columns


def _check_time_major(table: Table, outputs: Sequence[str]) -> None:
    """Refuse samples whose header shows the outputs in another order, or one after another."""
    patterns = [re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])") for name in outputs]
    owners = [
        [index for index, pattern in enumerate(patterns) if pattern.search(label)]
        for label in table.header or ()
    ]
    if all(len(found) == 1 for found in owners):
        for column, (owner,) in enumerate(owners):
            if owner != column % len(outputs):
                raise InputError(
                    f"{table.path}: expected the columns step by step, with "
                    f"{', '.join(outputs)} in each step, got {table.name(column)!r} "
                    f"in column {column + 1}"
                )
