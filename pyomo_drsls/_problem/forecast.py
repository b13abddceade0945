"""The forecast of the measured disturbances, and samples of its error."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import Array, as_array, read_only, wrong_shape

_NO_DISTURBANCES = "expected none, since the plant has no measured disturbances (E or F)"


def as_schedule(value: ArrayLike, key: str, count: int) -> Array:
    """A row for each of the next steps, from those or from a value per channel."""
    if not count:
        if np.size(value):
            raise InputError(_NO_DISTURBANCES, "forecast")
        return np.zeros((1, 0))
    array = rows = as_array(value, key)
    if array.ndim == 0:
        rows = np.full((1, count), array)
    elif array.ndim == 1:
        rows = array[:, None] if count == 1 else array[None]
    if rows.ndim != 2 or rows.shape[1] != count or not len(rows):
        raise wrong_shape(f"{count} value(s), one per channel, or rows of them", array, key)
    return rows


def first_rows(schedule: Array, steps: int) -> Array:
    """The first ``steps`` rows. If there are fewer, the last is held."""
    if len(schedule) >= steps:
        return schedule[:steps]
    return read_only(schedule.take(np.arange(steps), axis=0, mode="clip"))


def as_forecast_errors(value: ArrayLike | None, steps: int, count: int) -> Array | None:
    if value is None:
        return None
    if not count:
        raise InputError(_NO_DISTURBANCES, "forecast_errors")
    errors = as_array(value, "forecast_errors")
    if errors.shape[1:] not in ((steps, count), (steps * count,)) or not len(errors):
        wanted = f"one sample a row, with (horizon + 1) × disturbances = {steps * count} columns"
        raise wrong_shape(wanted, errors, "forecast_errors")
    return errors.reshape(-1, steps, count)


def paired(samples: Array, forecast_errors: Array) -> tuple[Array, Array]:
    """Each sample beside one forecast error. The shorter list is repeated."""
    order = np.arange(max(len(samples), len(forecast_errors)))
    return samples[order % len(samples)], forecast_errors[order % len(forecast_errors)]


def joined(samples: Array, forecast_errors: Array, effect: Array) -> Array:
    """Each sample plus the ``effect`` of its forecast error."""
    samples, errors = paired(samples, forecast_errors)
    return samples + errors.reshape(len(errors), -1) @ effect.T
