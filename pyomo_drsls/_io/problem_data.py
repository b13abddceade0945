"""The values of a problem file's keys, written in place or kept in data files beside it."""

import re
import reprlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, keys_within
from .._problem.arrays import Array
from .._problem.channels import Channels
from .._problem.plant import PastWindow
from .._problem.sizes import MAX_PAST, MAX_SAMPLES
from .cells import name_key
from .reading import check_numbers
from .schema import Section
from .table import Table
from .tables import read_table

# Keys that never hold an array, so that a string is no file name.
_PLAIN_KEYS = frozenset({"norm", "per_step", "steps", "kappa"})
# Keys for which one row of a file is a matrix. For the others it is a flat list.
_MATRIX_KEY = re.compile(r"[A-Z]\w*|\w*weights|\w+_lags|outputs|inputs|forecast")
_BOUND_KEY = re.compile(r"\w+_(min|max)|bounds")
# A capital T or K is more likely a temperature.
_ROW_LABEL = re.compile(
    r"(t|k|(?i:|unnamed: \d+|index|id|no\.?|row|run|sample|step|date|(date ?)?time( ?stamp)?))"
    r"( ?[(\[].*[)\]])?"
)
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
                with keys_within(section.key(key)):
                    if _is_file(value):
                        is_forecast = section.place == "forecast"
                        values[key] = self._matrix("forecast" if is_forecast else key, value)
                    else:
                        check_numbers(value, " without quotes, or the name of one data file")
        return values

    def path(self, name: Any) -> Path:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"expected a file name, got {reprlib.repr(name)}")
        # A problem that was written on Windows should load anywhere.
        return self._folder / name.replace("\\", "/")

    def sequences(self, section: Section, key: str, steps: int, names: Sequence[str]) -> Any:
        """A key that is laid out like the samples, but over the channels ``names``."""
        if not _is_file(section[key]):
            return self.values(section, [key])[key]
        with keys_within(section.key(key)):
            return read_samples(self.path(section[key]), steps, names)

    def _matrix(self, key: str, name: str) -> Array:
        table = read_table(self.path(name), part=key)
        refuse_numbered_header(table)
        side = {"output": self.channels.outputs, "input": self.channels.inputs}
        side |= dict.fromkeys(("disturbance", "forecast"), self.channels.disturbances)
        channels = side.get(key.partition("_")[0].removesuffix("s"), ())
        columns = channel_columns(table, channels)
        values = table.numbers(columns, allow_inf=bool(_BOUND_KEY.fullmatch(key)))
        if table.shape is not None and len(columns) == table.n_columns:
            values = values.reshape(table.shape)
        if _MATRIX_KEY.fullmatch(key) or values.ndim != 2 or len(values) > 1:
            return values
        return values[0]


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"\.[A-Za-z]\w*$", value))


def read_samples(path: Path, steps: int, outputs: Sequence[str]) -> Array:
    """One sample a row. The shape is left for the problem to check."""
    table = read_table(path, part="samples", max_rows=MAX_SAMPLES)
    columns = _without_labels(table, steps * len(outputs))
    _check_time_major(table, columns, outputs)
    values = _signals(table, columns)
    is_whole = len(columns) == table.n_columns
    return values.reshape(table.shape) if is_whole and table.shape is not None else values


def read_past(path: Path, channels: Channels) -> PastWindow:
    table = read_table(path, part="past", max_rows=MAX_PAST)
    names, split = channels.inputs + channels.outputs + channels.disturbances, len(channels.inputs)
    order = "inputs then outputs" + " then disturbances" * bool(channels.disturbances)
    columns = channel_columns(table, names)
    if len(columns) != len(names):
        transposed = "; it looks transposed" if table.n_rows == len(names) else ""
        raise InputError(
            f"{table.path}: expected {len(names)} columns, {order} "
            f"({', '.join(names)}), got {table.n_columns}{transposed}"
        )
    for position, column in enumerate(columns):
        here, other = ("inputs", "outputs") if position < split else ("outputs", "inputs")
        label = table.name(column)
        if name_key(label) != name_key(names[position]) and _GENERIC_NAMES[other].fullmatch(label):
            raise InputError(f"{table.path}: expected {order}, got {label!r} among the {here}")
    for column in range(table.n_columns):
        if column not in columns and _is_label(table, column):
            _check_oldest_first(table, column)
    ends = [split, split + len(channels.outputs)]
    return PastWindow(*np.split(_signals(table, columns), ends, axis=1))


def channel_columns(table: Table, names: Sequence[str]) -> list[int]:
    """The column of each name if the header has them all, or else the columns as they come."""
    named = [table.columns_named(name) for name in names]
    if names and all(len(found) == 1 for found in named):
        columns = [found[0] for found in named]
        if len(set(columns)) == len(names):
            return columns
    columns = _without_labels(table, len(names))
    pairs = zip(columns, named, strict=True)
    if len(columns) == len(names) and any(found and column not in found for column, found in pairs):
        raise InputError(
            f"{table.path}: expected the columns in the order {', '.join(names)}, got "
            f"{', '.join(table.name(column) for column in columns)}; reorder or rename them"
        )
    return columns


def refuse_numbered_header(table: Table) -> None:
    if table.header_is_numbers:
        raise InputError(
            f"{table.path}: its first row counts the columns, so it may be a header or "
            "data; remove it, or put a row of names above it"
        )


def _signals(table: Table, columns: Sequence[int]) -> Array:
    values = table.numbers(columns)
    # 0, 1, 2, … is the header that pandas writes, but above whole numbers it may be data.
    if np.all(values == values.round()):
        refuse_numbered_header(table)
    return values


def _without_labels(table: Table, wanted: int) -> list[int]:
    """The columns without row labels and remarks if exactly ``wanted`` remain, or else all."""
    everything = list(range(table.n_columns))
    if not 0 < wanted < table.n_columns:
        return everything
    columns = [index for index in everything if table.has_numbers(index)]
    has_extra = len(columns) == wanted + 1
    if has_extra and (_is_label(table, columns[0]) or table.counts_rows(columns[0])):
        del columns[0]
    return columns if len(columns) == wanted else everything


def _is_label(table: Table, column: int) -> bool:
    return table.header is not None and bool(_ROW_LABEL.fullmatch(table.header[column]))


def _check_oldest_first(table: Table, column: int) -> None:
    try:
        times = table.times(column).known
    except InputError:
        return
    if len(times) > 1 and np.all(np.diff(times) < 0):
        name = table.name(column)
        raise InputError(f"{table.path}: expected the oldest row first, but {name!r} decreases")


def _check_time_major(table: Table, columns: Sequence[int], outputs: Sequence[str]) -> None:
    """Refuse samples whose header shows the outputs in another order, or one after another."""
    patterns = [re.compile(rf"(?<![^\W_]){re.escape(name_key(x))}(?![^\W_])") for x in outputs]
    owners = [
        [index for index, pattern in enumerate(patterns) if pattern.search(label)]
        for label in (name_key(table.header[column]) for column in columns if table.header)
    ]
    if not all(len(found) == 1 for found in owners):
        return
    for position, (owner,) in enumerate(owners):
        if owner != position % len(outputs):
            order = f"step by step, with {', '.join(outputs)} in each step"
            got = f"{table.name(columns[position])!r} in column {columns[position] + 1}"
            raise InputError(f"{table.path}: expected the columns {order}, got {got}")
