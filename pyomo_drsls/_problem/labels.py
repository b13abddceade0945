"""Channel names in dicts and pandas objects, in and out. Only a table's export imports pandas."""

from __future__ import annotations

import copy
import re
import reprlib
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, MissingExtraError, install_hint

if TYPE_CHECKING:
    from pandas import DataFrame

_DEFAULT_NAME = re.compile(r"[yuv]\d+|column \d+")
_TIME_TEXT = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d.*|\d+:\d\d.*")
# The channels that a field has a value for, by the first word of its name.
_KINDS = {
    "output": "outputs",
    "terminal": "outputs",
    "input": "inputs",
    "weight": "inputs",
    "disturbance": "disturbances",
}


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame | pandas.Index)


def pandas_numbers(value: Any) -> Any:
    """Nullable and on/off columns as floats, with NaN for NA. Anything else is left as it is."""
    if not is_pandas(value):
        return value
    pandas, values = sys.modules["pandas"], np.asarray(value)
    if values.dtype.kind in "Ob":
        values = np.where(pandas.isna(values), np.nan, values)
        if all(isinstance(cell, int | float | np.number | np.bool_) for cell in values.flat):
            return values.astype(float)
    return values


def labels_of(value: Any) -> tuple[str, ...] | None:
    """The names along a value's last axis. Positions and times are not names."""
    if isinstance(value, Mapping):
        return tuple(map(str, value))
    if not is_pandas(value) or not hasattr(value, "index"):
        return None
    labels = value.columns if value.ndim == 2 else value.index
    is_named = any(isinstance(x, str) and not _TIME_TEXT.fullmatch(x) for x in labels)
    return tuple(map(str, labels)) if is_named else None


def column_name(value: Any) -> str | None:
    """The name of a Series that runs along time, as a column of a DataFrame does."""
    is_column = is_pandas(value) and value.ndim == 1 and labels_of(value) is None
    return value.name if is_column and isinstance(value.name, str) else None


def by_name(value: Any, names: Sequence[str], key: str) -> Any:
    """A Series, DataFrame or dict with its channels in the order of ``names``, for ``as_array``.

    Other labels are ignored, so that a whole row of a log will do. A value with no labels is
    returned as it is.
    """
    labels = labels_of(value)
    if labels is None:
        if len(names) > 1 and (name := column_name(value) or "") in names:
            _order((name,), names, key)
        return value
    order = _order(labels, names, key)
    if isinstance(value, Mapping):
        listed = list(value.values())
        try:
            return np.stack(np.broadcast_arrays(*(pandas_numbers(listed[i]) for i in order)), -1)
        except ValueError:
            raise InputError("expected equally many values for each channel", key) from None
    return pandas_numbers(value.iloc[:, order] if value.ndim == 2 else value.iloc[order])


def remember_labels(instance: object, field: str, value: Any) -> None:
    """Note a field's labels, for :func:`in_channel_order` once the channels are known."""
    if labels := labels_of(value):
        is_square = np.ndim(value) == 2 and sorted(map(str, value.index)) == sorted(labels)
        rows = tuple(map(str, value.index)) if is_square else None
        vars(instance).setdefault("_labels", {})[field] = (labels, rows)
    elif name := column_name(value):
        vars(instance).setdefault("_labels", {})[field] = name


def in_channel_order(item: Any, channels: Any) -> Any:
    """A cost, limits or a past window, with whatever was labelled put in the channels' order.

    An item with no labels is returned itself.
    """
    if isinstance(item, tuple):
        parts = tuple(in_channel_order(part, channels) for part in item)
        return item if all(a is b for a, b in zip(item, parts, strict=True)) else parts
    fields = getattr(item, "__dict__", {})
    changes = {}
    for field in fields.keys() & {"terms", "cost"}:
        if (part := in_channel_order(fields[field], channels)) is not fields[field]:
            changes[field] = part
    for field, labels in fields.get("_labels", {}).items():
        if kind := _KINDS.get(field.split("_")[0].removesuffix("s")):
            changes[field] = _ordered(fields[field], labels, channels, kind, field)
    if not changes:
        return item
    ordered = copy.copy(item)
    vars(ordered).update(changes, _labels={})
    return ordered


def _ordered(values: np.ndarray, labels: Any, channels: Any, kind: str, key: str) -> np.ndarray:
    names = getattr(channels, kind)
    known = {*channels.outputs, *channels.inputs, *channels.disturbances}
    if isinstance(labels, str):
        # One column may have any name, such as "price", but that of another channel.
        if labels in known and (labels,) != names and not _are_unnamed(names):
            _order((labels,), names, key)
        return values
    columns, rows = labels
    if not names or (_are_unnamed(names) and known.isdisjoint(columns)):
        return values
    values = np.take(values, _order(columns, names, key), axis=-1)
    values = values if rows is None else values[_order(rows, names, key)]
    values.flags.writeable = False
    return values


def _are_unnamed(names: Sequence[str]) -> bool:
    return all(map(_DEFAULT_NAME.fullmatch, names))


def _order(labels: Sequence[str], names: Sequence[str], key: str) -> list[int]:
    if len(labels) == len(names) == 1 and _are_unnamed(names):
        return [0]
    for name in names:
        if labels.count(name) != 1:
            raise InputError(
                f"expected one label for each of {', '.join(map(repr, names))}, got "
                f"{reprlib.repr(list(labels))}; rename them, or give plain numbers in that order",
                key,
            )
    return [labels.index(name) for name in names]


def as_dataframe(columns: Mapping[Any, ArrayLike], **axes: ArrayLike | range) -> DataFrame:
    """A table with a row for each combination of the ``axes``, which name and label its index.

    Each column has one dimension per axis, in their order, or broadcasts to that. Keys that are
    tuples give the columns several levels.
    """
    try:
        import pandas
    except ImportError:
        raise MissingExtraError(f"pandas is not installed; run {install_hint('pandas')}") from None
    levels = [pandas.Index(labels, name=name) for name, labels in axes.items()]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_product(levels)
    shape = tuple(map(len, levels))
    return pandas.DataFrame(
        {key: np.broadcast_to(values, shape).flatten() for key, values in columns.items()}, index
    )


def channel_columns(names: Sequence[str], values: ArrayLike, *levels: str) -> dict[Any, Any]:
    """A column for each name, from the last axis of ``values``, under any outer ``levels``."""
    keys = [(*levels, name) if levels else name for name in names]
    return dict(zip(keys, np.moveaxis(np.asarray(values), -1, 0), strict=True))
