"""A log's signals as a user passes them: arrays, or pandas objects with names and an index."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._io.cells import is_missing, is_switch, is_value, switch_value
from .._problem.arrays import Array, Mask, as_array, describe_shape, read_only
from .._problem.channels import Channels
from .._problem.labels import is_pandas, labels_of, pandas_numbers

_SYMBOLS = {"output": "y", "input": "u", "disturbance": "v"}
# Below this share of equal steps, an index of whole numbers is no count of rows.
_MOSTLY = 0.5


def as_named_signals(given: Mapping[str, tuple[Any, Sequence[str]]]) -> dict[str, Any]:
    """A log's ``inputs``, ``input_names`` and so on, from the values and names of each kind."""
    own = {kind: _own_names(values) for kind, (values, _) in given.items()}
    fields: dict[str, Any] = {}
    every, rows = [name for names in own.values() for name in names], None
    for kind, (values, names) in given.items():
        signals = _as_signals(values, f"{kind}s", rows)
        rows, stated = len(signals), _as_names(names, signals.shape[1], f"{kind}_names")
        if stated and sorted(stated) == sorted(own[kind]):
            signals = read_only(signals[:, [own[kind].index(name) for name in stated]])
        # Two exports may both call their column "value".
        is_unique = all(every.count(name) == 1 for name in own[kind])
        numbered = tuple(f"{_SYMBOLS[kind]}{index + 1}" for index in range(signals.shape[1]))
        fields[f"{kind}s"] = signals
        fields[f"{kind}_names"] = stated or (is_unique and own[kind]) or numbered
    chosen = [name for kind in given for name in fields[f"{kind}_names"]]
    if twice := [name for name in chosen if chosen.count(name) > 1]:
        raise InputError(f"expected distinct names, got {twice[0]!r} twice")
    return fields


def shared_index(given: Mapping[str, Any]) -> tuple[Any, tuple[str, ...]]:
    """The pandas index of the signals, if it orders their rows, and any concern about it."""
    indices = {
        f"{kind}s": values.index
        for kind, values in given.items()
        if is_pandas(values) and hasattr(values, "index") and values.size
    }
    timed = {key: index for key, index in indices.items() if _holds_times(index)}
    if not indices:
        return None, ()
    (first, index), *others = (timed or indices).items()
    concerns = []
    for key, other in others:
        if other.equals(index) or not (timed or set(other) == set(index)):
            continue
        if not _is_shifted(index, other):
            remedy = "join the tables first, or pass .to_numpy() to pair the rows as they come"
            raise InputError(f"expected the index of the {first}; {remedy}", key)
        concerns.append(
            f"The index of the {key} is {other[0] - index[0]} ahead of that of the {first}, and "
            "their rows were paired as they come."
        )
    return (index if timed or index.dtype.kind in "iu" else None), tuple(concerns)


def index_breaks(index: Any) -> Mask | None:
    """Where rows were dropped from a table, or two were joined. None for an index of times."""
    if _holds_times(index):
        return None
    steps = np.diff(np.asarray(index, dtype=float))
    is_odd = steps != (np.median(steps) if len(steps) else 0)
    return np.r_[False, is_odd & (is_odd.sum() < _MOSTLY * len(steps))]


def _holds_times(index: Any) -> bool:
    if index.dtype.kind in "iu":
        return str(index.name).lower().startswith(("time", "sec")) or index.name == "t"
    first = index[0]
    is_text = isinstance(first, str) and is_value(first) and not first.isdecimal()
    return index.dtype.kind in "fmM" or hasattr(first, "year") or is_text


def _is_shifted(index: Any, other: Any) -> bool:
    try:
        return bool((other - index).nunique() == 1)
    except TypeError:
        return False


def _own_names(values: Any) -> tuple[str, ...]:
    if not is_pandas(values):
        return ()
    labels = (labels_of(values) or ()) if values.ndim == 2 else [values.name]
    names = tuple(" ".join(name.split()) for name in labels if isinstance(name, str))
    return names if all(name and name.isprintable() for name in names) else ()


def _as_signals(value: Any, key: str, rows: int | None) -> Array:
    is_optional = key == "disturbances"
    levels = () if value is None and is_optional else _as_levels(value)
    array = as_array(levels, key, allow_nan=True)
    if is_optional and not array.size:
        return read_only(np.empty((rows or 0, 0)))
    if array.ndim > 2 or not array.size:
        raise InputError(f"expected a matrix, got {describe_shape(array.shape)}", key)
    signals = array.reshape(-1, 1) if array.ndim < 2 else array
    if rows not in (None, len(signals)):
        raise InputError(f"expected {rows} rows, as in inputs, got {len(signals)}", key)
    return signals


def _as_levels(value: Any) -> Any:
    """Booleans, on and off as 1 and 0, and None as NaN. Anything else is left to be refused."""
    try:
        cells = np.asanyarray(pandas_numbers(value))
    except ValueError:
        return value
    if cells.dtype.kind == "b":
        return cells.astype(float)
    if cells.dtype.kind not in "OU" or not cells.ndim:
        return value
    levels = []
    for cell in cells.ravel().tolist():
        if is_missing(str(cell)) or is_switch(str(cell)):
            levels.append(float(switch_value(str(cell)) or "nan"))
        elif isinstance(cell, int | float | np.number):
            levels.append(float(cell))
        else:
            return value
    return np.reshape(levels, cells.shape)


def _as_names(names: Sequence[str], count: int, key: str) -> tuple[str, ...]:
    try:
        checked = Channels(names).outputs
    except InputError as error:
        raise InputError(error.reason, key) from None
    if len(checked) not in (0, count):
        raise InputError(f"expected {count} name(s), one per channel, got {len(checked)}", key)
    return checked
