"""Choosing the past horizon, and whether the inputs feed through to the outputs at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array
from .._problem.sizes import MAX_STATES
from .excitation import supported_lags
from .regression import Rows, triangular_factor

_MOST_LAGS_TRIED = 40
_MOST_REGRESSOR_VALUES = 50_000_000
_ROWS_PER_COEFFICIENT = 3
_AIC_PENALTY = 2.0

# Below this share of the outputs' spread, residuals are rounding and more lags gain nothing.
_RESIDUAL_FLOOR = 1e-6


@dataclass(frozen=True)
class Shape:
    """The terms of a predictor."""

    lags: int
    feedthrough: bool


@dataclass(frozen=True)
class Structure:
    """The nominal predictor's terms, and those of a richer one that stands in for the truth."""

    nominal: Shape
    reference: Shape
    concerns: tuple[str, ...]


def affordable_lags(lengths: Sequence[int], outputs: int, inputs: int, steps: int) -> int:
    """The longest past that leaves enough rows to fit on, and enough windows to hold out."""
    channels = outputs + inputs
    in_memory = max(_MOST_REGRESSOR_VALUES // (sum(lengths) * channels), 1)
    most = min(MAX_STATES // outputs, in_memory)
    for lags in range(1, most + 1):
        rows = sum(max(length - lags, 0) for length in lengths)
        windows = sum(max(length - lags - steps + 1, 0) for length in lengths)
        coefficients = 1 + inputs + lags * channels
        if rows < _ROWS_PER_COEFFICIENT * coefficients or windows < _fewest_windows(steps):
            return lags - 1
    return most


def fewest_rows(outputs: int, inputs: int, steps: int) -> int:
    """The shortest single log that affords one lag."""
    to_fit = _ROWS_PER_COEFFICIENT * (1 + outputs + 2 * inputs)
    return max(to_fit + 1, _fewest_windows(steps) + steps)


def _fewest_windows(steps: int) -> int:
    return max(2 * steps, 40)


def choose_structure(
    signals: Sequence[Array],
    names: Sequence[str],
    n_outputs: int,
    *,
    affordable: int,
    past_horizon: int | None,
    feedthrough: bool | None,
) -> Structure:
    """Fill in what the user left open."""
    given = past_horizon or 0
    if given > affordable:
        raise InputError(
            f"expected at most {affordable} for this many rows and this horizon, got {given}",
            "past_horizon",
        )
    most = min(affordable, 2 * max(given, _MOST_LAGS_TRIED))
    most, too_regular = supported_lags(signals, names, n_outputs, most)
    if given > most:
        raise InputError(
            f"expected at most {most}, since over a longer past the input {too_regular!r} is "
            f"collinear with itself or with the other signals, got {given}",
            "past_horizon",
        )
    rows = Rows.of(signals, n_outputs, min(max(most // 2, 1), _MOST_LAGS_TRIED))
    by_lags = _criterion(rows.outputs, rows.inputs, rows.past, _AIC_PENALTY)
    needed = 1 + int(np.argmin(by_lags[1:]))
    wanted = max(2 * needed + 2, given)

    concerns = []
    if feedthrough is None:
        rows = Rows.of(signals, n_outputs, max(needed, given))
        feedthrough, may_feed_through, concerns = _judge_feedthrough(rows)
    else:
        may_feed_through = feedthrough
    if too_regular and wanted > most:
        concerns.append(
            f"Input {too_regular!r} is too regular to show effects more than {most} steps back, "
            "and the radii assume that there are none. Random steps make a better test."
        )
    return Structure(
        Shape(given or needed, feedthrough),
        Shape(min(wanted, most), may_feed_through),
        tuple(concerns),
    )


def _judge_feedthrough(rows: Rows) -> tuple[bool, bool, list[str]]:
    """Whether to fit D, whether the radii can allow for one, and any doubt about either."""
    outputs, inputs, past = rows.outputs, rows.inputs, rows.past
    none = inputs[:, :0]

    def bic(targets: Array, present: Array, lagged: Array) -> float:
        return float(_criterion(targets, present, lagged, math.log(len(rows))).min())

    with_d, without_d = bic(outputs, inputs, past), bic(outputs, none, past)
    if with_d >= without_d:
        return False, True, []
    inputs_from_past = bic(inputs, none, past)
    if bic(inputs, none, past[..., outputs.shape[1] :]) <= inputs_from_past:
        return True, True, []
    # Under feedback, a controller that acts at once and a plant that does explain the same
    # correlation. The wrong explanation has to spend more lags on it.
    is_plant = with_d + inputs_from_past < without_d + bic(inputs, outputs, past) - 1e-6
    reading = "feedthrough in the plant" if is_plant else "the controller's doing, with D = 0"
    concern = (
        "The inputs seem to be under feedback, and move with the outputs of the same row. This "
        f"was read as {reading}. If you know which it is, set feedthrough."
    )
    return is_plant, is_plant, [concern]


def _criterion(targets: Array, present: Array, past: Array, penalty: float) -> Array:
    """An information criterion for the fit of ``targets`` with 0, 1, … lags of ``past``."""
    count, lags, width = past.shape
    size = targets.shape[1]
    factor = triangular_factor(np.ones((count, 1)), present, past.reshape(count, -1), targets)
    values = []
    for used in 1 + present.shape[1] + width * np.arange(lags + 1):
        unexplained = factor[used:, -size:]
        covariance = unexplained.T @ unexplained / count + _RESIDUAL_FLOOR**2 * np.eye(size)
        # The usual small-sample correction keeps a short log from buying lags it cannot afford.
        price = penalty * used * size * count / max(count - used - size - 1, 1)
        values.append(count * np.linalg.slogdet(covariance)[1] + price)
    return np.array(values)
