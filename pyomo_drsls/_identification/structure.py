"""Choosing the terms of the predictor, and of the richer ones that stand in for the truth."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._problem.sizes import MAX_STATES
from .excitation import check_test_signal, supported_lags
from .feedthrough import Verdict, judge_feedthrough
from .regression import Rows, criterion_by_lags
from .signals import Signals

# The longest past that is tried is the horizon, so that a dead time shows, within this range.
_LAGS_TRIED = (40, 100)
_MOST_REGRESSOR_VALUES = 50_000_000
_ROWS_PER_COEFFICIENT = 3
_AIC_PENALTY = 2.0


@dataclass(frozen=True)
class Shape:
    """The terms of a predictor."""

    lags: int
    feedthrough: bool


@dataclass(frozen=True)
class Structure:
    """The nominal predictor's terms, and those of richer ones that stand in for the truth."""

    nominal: Shape
    references: tuple[Shape, ...]
    concerns: tuple[str, ...]


def affordable_lags(signals: Signals, steps: int) -> int:
    """The longest past that leaves enough rows to fit on, and enough windows to hold out."""
    channels, outputs = len(signals.names), signals.n_outputs
    in_memory = max(_MOST_REGRESSOR_VALUES // max(signals.values.size, 1), 1)

    def is_too_long(lags: int) -> bool:
        coefficients = 1 + channels - outputs + lags * channels
        too_few_rows = signals.count(lags) < _ROWS_PER_COEFFICIENT * coefficients
        return too_few_rows or signals.count(lags + steps - 1) < _fewest_windows(steps)

    most = min(MAX_STATES // outputs, in_memory)
    return bisect.bisect_left(range(1, most + 1), True, key=is_too_long)


def affords(rows: Rows, steps: int) -> bool:
    """Whether a part of the rows can still be fitted, with a fifth of it held out."""
    coefficients = 1 + rows.inputs.shape[1] + rows.past[:1].size
    return len(rows) >= 2 * coefficients and len(rows.window_starts(steps)) >= _fewest_windows(
        steps
    )


def fewest_rows(signals: Signals, steps: int) -> int:
    """The shortest single log with these channels that affords one lag."""
    to_fit = _ROWS_PER_COEFFICIENT * (1 + 2 * len(signals.names) - signals.n_outputs)
    return max(to_fit + 1, _fewest_windows(steps) + steps)


def _fewest_windows(steps: int) -> int:
    return max(2 * steps, 40)


def choose_structure(
    signals: Signals,
    *,
    steps: int,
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
    tried = int(np.clip(steps, *_LAGS_TRIED))
    most = min(affordable, 2 * max(given, tried))
    most, too_regular = supported_lags(signals, most)
    if given > most:
        raise InputError(
            f"expected at most {most}, since over a longer past the input {too_regular!r} is "
            f"collinear with itself or with the other signals, got {given}",
            "past_horizon",
        )
    rows = signals.rows(min(max(most // 2, 1), tried))
    by_lags = criterion_by_lags(rows.outputs, rows.inputs, rows.past, _AIC_PENALTY)
    needed = 1 + int(np.argmin(by_lags[1:]))
    wanted = max(2 * needed + 2, given)

    if feedthrough is None:
        verdict = judge_feedthrough(signals, max(needed, given))
    else:
        verdict = Verdict(feedthrough, (feedthrough,))
    if not verdict.fitted:
        check_test_signal(signals.rows(min(wanted, most)), signals.input_names)
    concerns = list(verdict.concerns)
    if too_regular and wanted > most:
        concerns.append(
            f"Input {too_regular!r} is too regular to show effects more than {most} steps back, "
            "and the radii assume that there are none. Random steps make a better test."
        )
    return Structure(
        Shape(given or needed, verdict.fitted),
        tuple(Shape(min(wanted, most), choice) for choice in verdict.covered),
        tuple(concerns),
    )
