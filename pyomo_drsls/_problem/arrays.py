"""Checks that turn what a user passes into read-only arrays and plain numbers."""

import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .labels import missing_as_nan, remember_labels
from .sizes import MAX_SAMPLED_VALUES

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# For a few numbers at each control step, plain lists are quicker than arrays.
Rows = list[list[float]]

# Products of two such numbers, summed over a horizon, still fit a double.
LARGEST_MAGNITUDE = 1e100


def as_array(value: Any, key: str, *, allow_inf: bool = False, allow_nan: bool = False) -> Array:
    """A read-only float copy of ``value``, with no NaN and no infinity unless they are allowed.

    Entries that are None, NA or masked count as NaN.
    """
    # A control step comes this way several times.
    is_plain = type(value) is np.ndarray and value.dtype == float
    if is_plain and 0 < value.size <= 10_000 and np.abs(value).max() <= LARGEST_MAGNITUDE:
        return read_only(value.copy())
    try:
        raw = np.asarray(value if value is None else missing_as_nan(value))
    except (ValueError, RecursionError):
        raise InputError("expected rows of equal length", key) from None
    if raw.dtype.kind not in "iuf":
        raise InputError(f"expected real numbers, got {reprlib.repr(value)}", key)
    if raw.size > MAX_SAMPLED_VALUES:
        raise InputError(f"expected at most {MAX_SAMPLED_VALUES:,} values, got {raw.size:,}", key)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value) and not allow_nan:
        raise InputError("expected numbers, got masked (missing) values", key)
    # In any other order, flattening would give a copy that can be written to.
    array = np.array(raw, dtype=float, order="C")
    bad = ~(np.abs(array) <= LARGEST_MAGNITUDE)
    if allow_inf:
        bad &= ~np.isinf(array)
    if allow_nan:
        bad &= ~np.isnan(array)
    if bad.any():
        place = tuple(int(index) for index in np.argwhere(bad)[0])
        where = f" at index {list(place)}" if place else ""
        wanted = "a number or inf" if allow_inf else "a finite number"
        if np.isfinite(array[place]):
            wanted = f"a magnitude of at most {LARGEST_MAGNITUDE:g}"
        note = " (a missing value)" if np.isnan(array[place]) else ""
        raise InputError(f"expected {wanted}, got {array[place]}{where}{note}", key)
    return read_only(array)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def as_number(value: Any, key: str, *, minimum: float = -np.inf) -> float:
    array = as_array(value, key)
    if array.ndim != 0:
        raise wrong_shape("one number", array, key)
    if array < minimum:
        raise InputError(f"expected a number of at least {minimum:g}, got {float(array):g}", key)
    return float(array)


def as_integer(value: Any, key: str, *, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"expected a whole number, got {reprlib.repr(value)}", key)
    number = int(value)
    if number < minimum or (maximum is not None and number > maximum):
        span = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise InputError(f"expected a whole number {span}, got {number}", key)
    return number


def as_flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"expected true or false, got {reprlib.repr(value)}", key)
    return bool(value)


def as_choice(value: Any, key: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"expected one of {listed}, got {reprlib.repr(value)}", key)
    return value


def as_instance(value: Any, key: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        listed = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"expected {listed}, got {type(value).__name__}", key)


def as_matrix(value: Any, key: str, rows: int | None = None, columns: int | None = None) -> Array:
    """A matrix of the given size. A scalar or a flat list may stand for one row or column."""
    matrix = array = as_array(value, key)
    if array.ndim < 2:
        is_column = columns == 1 or (rows is not None and rows > 1)
        matrix = array.reshape((-1, 1) if is_column else (1, -1))
    is_matrix = matrix.ndim == 2 and matrix.size > 0
    if not is_matrix or rows not in (None, len(matrix)) or columns not in (None, matrix.shape[1]):
        sizes = [f"{n} {what}(s)" for n, what in ((rows, "row"), (columns, "column")) if n]
        raise wrong_shape(
            f"a matrix with {' and '.join(sizes)}" if sizes else "a matrix", array, key
        )
    return matrix


def per_channel(value: Any, key: str, count: int, *, allow_inf: bool = False) -> Array:
    """One value per channel. A scalar stands for all of them."""
    array = as_array(value, key, allow_inf=allow_inf)
    if array.shape not in ((), (count,)):
        raise wrong_shape(f"one number, or {count} (one per channel)", array, key)
    return np.broadcast_to(array, (count,))


def per_step(array: Array, key: str, steps: int, count: int) -> Array:
    """A (steps, count) schedule, from a scalar, a value per channel or a row per step."""
    if count == 1 and array.shape == (steps,):
        return array[:, None]
    if array.shape not in ((), (count,), (steps, count)):
        schedule = f"{steps} rows of {count} (one row per step)"
        raise wrong_shape(f"one number, {count} (one per channel), or {schedule}", array, key)
    return np.broadcast_to(array, (steps, count))


def wrong_shape(wanted: str, array: Array, key: str) -> InputError:
    return InputError(f"expected {wanted}, got {describe_shape(array.shape)}", key)


def describe_shape(shape: tuple[int, ...]) -> str:
    if not shape:
        return "one number"
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    return "shape " + " × ".join(str(size) for size in shape)


def set_fields(instance: object, **fields: object) -> None:
    """Store checked values on a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def freeze_arrays(instance: object, *names: str, allow_inf: bool = False) -> None:
    """Replace each named field of a frozen dataclass, unless it is None, by a checked array."""
    for name in names:
        value = getattr(instance, name)
        if value is not None:
            object.__setattr__(instance, name, as_array(value, name, allow_inf=allow_inf))
            remember_labels(instance, name, value)


def sums_at(places: Indices, values: Array, length: int) -> Array:
    """An array of ``length`` with each of ``values`` added at its place."""
    return np.bincount(places, values, length).astype(float, copy=False)


def induced_norm(matrix: Array) -> float:
    """The induced 1-norm: the largest absolute column sum."""
    return float(np.abs(matrix).sum(axis=0).max())
