"""Values that name their channels, as pandas objects and dicts do. pandas is not imported."""

from __future__ import annotations

import copy
import re
import reprlib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError

_DEFAULT_NAME = re.compile(r"[yuv]1")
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
    return tuple(map(str, labels)) if any(isinstance(x, str) for x in labels) else None


def by_name(value: Any, names: Sequence[str], key: str) -> Any:
    """A Series, DataFrame or dict with its channels in the order of ``names``, for ``as_array``.

    Other labels are ignored, so that a whole row of a log will do. A value with no labels is
    returned as it is.
    """
    labels = labels_of(value)
    if labels is None:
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
        is_square = value.ndim == 2 and sorted(map(str, value.index)) == sorted(labels)
        rows = tuple(map(str, value.index)) if is_square else None
        vars(instance).setdefault("_labels", {})[field] = (labels, rows)


def in_channel_order(item: Any, channels: Any) -> Any:
    """A cost, limits or a past window, with whatever was labelled put in the channels' order."""
    if isinstance(item, tuple):
        return tuple(in_channel_order(part, channels) for part in item)
    fields = getattr(item, "__dict__", {})
    changes = {}
    for field in ("terms", "cost"):
        if field in fields and (part := in_channel_order(fields[field], channels)) != fields[field]:
            changes[field] = part
    for field, (labels, rows) in fields.get("_labels", {}).items():
        if kind := _KINDS.get(field.split("_")[0].removesuffix("s")):
            names = getattr(channels, kind)
            values = np.take(fields[field], _order(labels, names, field), axis=-1)
            changes[field] = values if rows is None else values[_order(rows, names, field)]
            changes[field].flags.writeable = False
    if not changes:
        return item
    ordered = copy.copy(item)
    vars(ordered).update(changes, _labels={})
    return ordered


def _order(labels: Sequence[str], names: Sequence[str], key: str) -> list[int]:
    if len(labels) == len(names) == 1 and _DEFAULT_NAME.fullmatch(names[0]):
        return [0]
    for name in names:
        if labels.count(name) != 1:
            raise InputError(
                f"expected one label for each of {', '.join(map(repr, names))}, got "
                f"{reprlib.repr(list(labels))}; rename them, or give plain numbers in that order",
                key,
            )
    return [labels.index(name) for name in names]
