"""Channel names in dicts and pandas objects, in and out. Only a table's export imports pandas."""

from __future__ import annotations

import contextlib
import copy
import re
import reprlib
import sys
from collections.abc import ItemsView, Mapping, Sequence, ValuesView
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, MissingExtraError, install_hint

if TYPE_CHECKING:
    from pandas import DataFrame

_DEFAULT_NAME = re.compile(r"[yuv]\d+|column \d+")
_TIME_TEXT = re.compile(r"\d{1,4}([-/.])(\d\d?|[A-Za-z]{3})\1(\d\d?|\d{4})([ T].*)?|\d+:\d\d.*")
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
    values = np.asarray(value)
    return values.astype(float) if values.dtype.kind == "b" else missing_as_nan(values)


def missing_as_nan(value: Any) -> Any:
    """``value`` with NaN for None, NA and masked entries, at any depth."""
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if isinstance(value, list | tuple | ValuesView):
        is_plain = set(map(type, value)) <= {float, int}
        return list(value if is_plain else map(missing_as_nan, value))
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufO":
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        cells = list(map(missing_as_nan, value.flat))
        if all(isinstance(cell, int | float | np.number | np.bool_) for cell in cells):
            return np.array(cells, dtype=float).reshape(value.shape)
    return pandas_numbers(value)


def labels_of(value: Any, names: Sequence[str] = ()) -> tuple[str, ...] | None:
    """The labels along a value's last axis, or None if they are positions or times.

    Text is a label unless it is a time. Whole numbers are labels if one is among the channels'
    ``names``, or if they are out of order. A MultiIndex gives the level that holds the names.
    """
    if isinstance(value, Mapping):
        return tuple(map(str, value))
    if not is_pandas(value) or not hasattr(value, "index"):
        return None
    axis = value.columns if value.ndim == 2 else value.index
    levels = [axis.get_level_values(level) for level in range(axis.nlevels)]
    # Only the values of a single channel can run along time, or along the rows of a log.
    may_be_time = value.ndim == 1 and len(names) < 2
    is_column = may_be_time and (str(value.name) in names or type(axis).__name__ == "RangeIndex")
    for level in levels if names and not is_column else ():
        if set(names) <= set(labels := tuple(map(str, level))):
            return labels
    texts = [x for level in levels for x in level if isinstance(x, str)]
    is_named = any(not (may_be_time and _TIME_TEXT.fullmatch(x)) for x in texts)
    if names and not may_be_time and list(axis) != list(range(len(axis))):
        is_named |= not (axis.is_monotonic_increasing and set(names).isdisjoint(map(str, axis)))
    return tuple(map(str, axis)) if is_named and (names or axis.nlevels == 1) else None


def _column_name(value: Any) -> str | None:
    """The name of a Series, which is a channel's if it is a column of a DataFrame."""
    is_series = is_pandas(value) and value.ndim == 1
    return value.name if is_series and isinstance(value.name, str) else None


def by_name(value: Any, names: Sequence[str], key: str) -> Any:
    """A Series, DataFrame or dict with its channels in the order of ``names``, for ``as_array``.

    Other labels are ignored, so that a whole row of a log will do. A value with no labels keeps
    its order. True and False become 1 and 0.
    """
    if value is None or (type(value) is np.ndarray and value.dtype.kind == "f"):
        return value
    value = dict(value) if isinstance(value, ItemsView) else value
    if (labels := labels_of(value, names)) is None:
        if len(names) > 1 and (name := _column_name(value) or "") in names:
            _order((name,), names, key)
        return _switches_as_numbers(value)
    order = _order(labels, names, key)
    if isinstance(value, Mapping):
        listed = list(value.values())
        columns = (_switches_as_numbers(listed[i]) for i in order)
        try:
            return np.stack(np.broadcast_arrays(*columns), -1)
        except ValueError:
            raise InputError("expected equally many values for each channel", key) from None
    return pandas_numbers(value.iloc[:, order] if value.ndim == 2 else value.iloc[order])


def _switches_as_numbers(value: Any) -> Any:
    value = missing_as_nan(value)
    with contextlib.suppress(ValueError):
        if (array := np.asarray(value)).dtype.kind == "b":
            return array.astype(float)
    return value


def remember_labels(instance: object, field: str, value: Any) -> None:
    """Keep a field's pandas object, for :func:`in_channel_order` once the channels are known."""
    if is_pandas(value):
        vars(instance).setdefault("_labels", {})[field] = value.copy()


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
    for field, given in fields.get("_labels", {}).items():
        if kind := _KINDS.get(field.split("_")[0].removesuffix("s")):
            changes[field] = _ordered(fields[field], given, channels, kind, field)
    if not changes:
        return item
    ordered = copy.copy(item)
    vars(ordered).update(changes, _labels={})
    return ordered


def _ordered(values: np.ndarray, given: Any, channels: Any, kind: str, key: str) -> np.ndarray:
    names = getattr(channels, kind)
    known = {*channels.outputs, *channels.inputs, *channels.disturbances}
    if (labels := labels_of(given, names)) is None:
        # One column may have any name, such as "price", but that of another channel.
        if (name := _column_name(given)) in known and (name,) != names and not _are_unnamed(names):
            _order((str(name),), names, key)
        return values
    if not names or (_are_unnamed(names) and known.isdisjoint(labels)):
        return values
    values = np.take(values, _order(labels, names, key), axis=-1)
    if given.ndim == 2 and sorted(map(str, given.index)) == sorted(map(str, given.columns)):
        values = values[_order(labels_of(given.T, names) or labels, names, key)]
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
    flat = {key: np.broadcast_to(values, shape).flatten() for key, values in columns.items()}
    return pandas.DataFrame(flat, index)


def channel_columns(names: Sequence[str], values: ArrayLike, *levels: str) -> dict[Any, Any]:
    """A column for each name, from the last axis of ``values``, under any outer ``levels``."""
    keys = [(*levels, name) if levels else name for name in names]
    return dict(zip(keys, np.moveaxis(np.asarray(values), -1, 0), strict=True))
