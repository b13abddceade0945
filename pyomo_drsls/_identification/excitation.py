"""Whether the inputs move enough for their effect to be told apart."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array
from .regression import Rows, least_squares, triangular_factor

# What is left of a signal, as a share of its spread, when it counts as explained by others.
# Loggers round, so two tied inputs rarely agree to more digits than the first allows for.
_TIED_NOW = 1e-3
_TIED_TO_PAST = 1e-6
_NEARLY_TIED = 0.05

# One sine wave follows from two lags of itself, and a ramp from one.
_FEWEST_LAGS = 3


def check_inputs_independent(signals: Array, names: Sequence[str], n_outputs: int) -> list[str]:
    """Refuse an input that is a fixed combination of the other signals in its row.

    Returns a concern for each that is nearly a combination of other inputs.
    """
    concerns = []
    for index in range(n_outputs, len(names)):
        for first in (n_outputs, 0):
            if first == index:
                continue
            others, own = signals[:, first:index], signals[:, [index]]
            weights = least_squares(others, own)
            left = np.std(own - others @ weights)
            involved = np.flatnonzero(np.abs(weights) > 0.05 * np.abs(weights).max())
            tied = " and ".join(repr(names[first + place]) for place in involved.tolist())
            if left < _TIED_NOW:
                raise InputError(
                    f"input {names[index]!r} is collinear with {tied}, so its own effect cannot "
                    "be identified; add an independent test signal to it, or leave it out"
                )
            if left < _NEARLY_TIED and first == n_outputs:
                concerns.append(
                    f"Input {names[index]!r} is nearly collinear with {tied}, so their effects "
                    "are hard to tell apart. Move them independently, or leave one out."
                )
    return concerns


def supported_lags(
    signals: Sequence[Array], names: Sequence[str], n_outputs: int, most: int
) -> tuple[int, str | None]:
    """The longest past, up to ``most``, over which no input is a repeat of other regressors.

    Also the input that stands in the way of a longer one, if any does.
    """

    def culprit(lags: int) -> str | None:
        index = _dependent_input(Rows.of(signals, n_outputs, lags))
        return None if index is None else names[n_outputs + index]

    if culprit(most) is None:
        return most, None
    failing = bisect.bisect_left(range(most), True, key=lambda lags: culprit(lags) is not None)
    if failing <= _FEWEST_LAGS:
        raise InputError(
            f"input {culprit(failing)!r} is collinear with the last {failing} row(s) of the log, "
            "as with a ramp, a single sine wave, one step at the very start or end, or feedback "
            "with no test signal, so its effect cannot be identified; add random steps to it"
        )
    return failing - 1, culprit(failing)


def check_test_signal(rows: Rows, names: Sequence[str]) -> None:
    """Refuse an input that follows from the outputs up to its own row, in a plant with no D."""
    factor = triangular_factor(rows.regressors(feedthrough=False), rows.outputs, rows.inputs)
    left = np.abs(np.diag(factor)[-len(names) :])
    for index in np.flatnonzero(left < _TIED_TO_PAST * np.sqrt(len(rows)))[:1]:
        raise InputError(
            f"input {names[index]!r} is collinear with the outputs up to its own row, as under "
            "feedback with no test signal, so its effect cannot be identified; add random steps "
            "to it or to the set point"
        )


def _dependent_input(rows: Rows) -> int | None:
    m = rows.inputs.shape[1]
    constant = np.ones((len(rows), 1))
    floor = _TIED_TO_PAST * np.sqrt(len(rows))
    # Two tests, since in a noise-free log past inputs do follow from the outputs after them.
    own_past = triangular_factor(constant, rows.inputs, rows.past[..., -m:].reshape(len(rows), -1))
    whole_past = triangular_factor(rows.regressors(feedthrough=False), rows.inputs)
    left = np.abs(np.concatenate([np.diag(own_past)[1:], np.diag(whole_past)[-m:]]))
    return int(np.argmax(left < floor)) % m if np.any(left < floor) else None
