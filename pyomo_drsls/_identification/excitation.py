"""Whether the inputs move enough for their effect to be told apart."""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from .._errors import InputError
from .regression import Rows, Signals, least_squares, triangular_factor

# What is left of a signal, as a share of its spread, when it counts as explained by others.
# Loggers round, so two tied inputs rarely agree to more digits than the first allows for.
_TIED_NOW = 1e-3
_TIED_TO_PAST = 1e-6
_NEARLY_TIED = 0.05

# One sine wave follows from two lags of itself, and a ramp from one.
_FEWEST_LAGS = 3


def check_inputs_independent(signals: Signals) -> list[str]:
    """Refuse an input or a disturbance that is a fixed combination of the others in its row.

    Returns a concern for each that is nearly a combination of other inputs and disturbances.
    """
    names, n_outputs, concerns = signals.names, signals.n_outputs, []
    for index in range(n_outputs, len(names)):
        kind = signals.kind(index)
        for first in (n_outputs, 0):
            if first == index:
                continue
            others, own = signals.values[:, first:index], signals.values[:, [index]]
            weights = least_squares(others, own)
            left = np.std(own - others @ weights)
            involved = np.flatnonzero(np.abs(weights) > 0.05 * np.abs(weights).max())
            tied = " and ".join(repr(names[first + place]) for place in involved.tolist())
            if left < _TIED_NOW:
                moved = "it" if kind == "input" else "the inputs"
                raise InputError(
                    f"{kind} {names[index]!r} is collinear with {tied}, so its own effect cannot "
                    f"be identified; add an independent test signal to {moved}, or leave it out"
                )
            if left < _NEARLY_TIED and first == n_outputs:
                concerns.append(
                    f"{kind.title()} {names[index]!r} is nearly collinear with {tied}, so their "
                    "effects are hard to tell apart. Move them independently, or leave one out."
                )
    return concerns


def supported_lags(signals: Signals, most: int) -> tuple[int, str | None]:
    """The longest past, up to ``most``, over which no input is a repeat of other regressors.

    Also the input that stands in the way of a longer one, if any does.
    """

    def culprit(lags: int) -> str | None:
        index = _dependent_input(signals.rows(lags))
        return None if index is None else signals.input_names[index]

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
    inputs = rows.inputs[:, : rows.n_inputs]
    factor = triangular_factor(rows.regressors(feedthrough=False), rows.outputs, inputs)
    left = np.abs(np.diag(factor)[-len(names) :])
    for index in np.flatnonzero(left < _TIED_TO_PAST * np.sqrt(len(rows)))[:1]:
        raise InputError(
            f"input {names[index]!r} is collinear with the outputs up to its own row, as under "
            "feedback with no test signal, so its effect cannot be identified; add random steps "
            "to it or to the set point"
        )


def regular_disturbances(rows: Rows, names: Sequence[str]) -> Iterator[str]:
    """A concern for each disturbance that follows from its own past. No one can move it more."""
    for index, name in enumerate(names, start=-len(names)):
        own = triangular_factor(
            np.ones((len(rows), 1)), rows.past[..., index], rows.inputs[:, [index]]
        )
        if abs(own[-1, -1]) < _TIED_TO_PAST * np.sqrt(len(rows)):
            yield (
                f"Disturbance {name!r} follows from its own past, as a sine wave or a ramp does. "
                "The model and its margins hold only for forecasts of that same shape."
            )


def _dependent_input(rows: Rows) -> int | None:
    q, m = rows.outputs.shape[1], rows.n_inputs
    constant, inputs = np.ones((len(rows), 1)), rows.inputs[:, :m]
    floor = _TIED_TO_PAST * np.sqrt(len(rows))
    # Two tests, since in a noise-free log past inputs do follow from the outputs after them.
    own_past = triangular_factor(constant, inputs, rows.past[..., q : q + m].reshape(len(rows), -1))
    whole_past = triangular_factor(rows.regressors(feedthrough=False), inputs)
    left = np.abs(np.concatenate([np.diag(own_past)[1:], np.diag(whole_past)[-m:]]))
    return int(np.argmax(left < floor)) % m if np.any(left < floor) else None
