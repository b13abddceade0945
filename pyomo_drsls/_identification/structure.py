"""Model structure selection: the lags and feedthrough that the inputs' excitation supports."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from .._errors import InputError
from .._problem.arrays import Array
from .._problem.sizes import MAX_STATES
from .regression import (
    RESIDUAL_FLOOR,
    Rows,
    Signals,
    criterion_by_lags,
    fit_predictor,
    least_squares,
    triangular_factor,
)

# The longest past that is tried is the horizon, so that a dead time shows, within this range.
_LAGS_TRIED = (40, 100)
_MOST_REGRESSOR_VALUES = 50_000_000
_ROWS_PER_COEFFICIENT = 3
_AIC_PENALTY = 2.0
# In units of BIC. Weak feedback can pass for this much evidence of D, and show no other trace.
_CLEAR_EVIDENCE = 30.0
# The share of an input's innovation that its own row's outputs leave unexplained.
_TIED_TO_OUTPUTS = 0.2

FEEDBACK_LEVEL = 0.01
_FEEDBACK_LAGS = 4
# The test for feedback fits this many more lags, so that its residuals hold no old inputs.
_SPARE_LAGS = 10

_REMEDY = "If you know which it is, give --feedthrough or --no-feedthrough."
# What is left of a signal, as a share of its spread, when it counts as explained by others.
# Loggers round, so two tied inputs rarely agree to more digits than the first allows for.
_TIED_NOW = 1e-3
TIED_TO_PAST = 1e-6
_NEARLY_TIED = 0.05

# One sine wave follows from two lags of itself, and a ramp from one.
_FEWEST_LAGS = 3


@dataclass(frozen=True)
class Order:
    """The order of a predictor: its number of lags, and whether it has feedthrough."""

    lags: int
    feedthrough: bool


@dataclass(frozen=True)
class Structure:
    """The nominal order, and the higher ones that the bootstrap takes for the true plant."""

    nominal: Order
    references: tuple[Order, ...]
    concerns: tuple[str, ...]


def max_lags(signals: Signals, steps: int) -> int:
    """The longest past that leaves enough rows to fit on, and enough windows to hold out."""
    channels, outputs = len(signals.names), signals.n_outputs
    in_memory = max(_MOST_REGRESSOR_VALUES // max(signals.values.size, 1), 1)

    def is_too_long(lags: int) -> bool:
        coefficients = 1 + channels - outputs + lags * channels
        too_few_rows = signals.count(lags) < _ROWS_PER_COEFFICIENT * coefficients
        return too_few_rows or signals.count(lags + steps - 1) < _fewest_windows(steps)

    most = min(MAX_STATES // outputs, in_memory)
    return bisect.bisect_left(range(1, most + 1), True, key=is_too_long)


def has_enough_rows(rows: Rows, steps: int) -> bool:
    """Whether a part of the rows can still be fitted, with a fifth of it held out."""
    coefficients = 1 + rows.inputs.shape[1] + rows.past[:1].size
    n_windows = len(rows.window_starts(steps))
    return len(rows) >= 2 * coefficients and n_windows >= _fewest_windows(steps)


def fewest_rows(signals: Signals, steps: int) -> int:
    """The shortest single log with these channels that affords one lag."""
    to_fit = _ROWS_PER_COEFFICIENT * (1 + 2 * len(signals.names) - signals.n_outputs)
    return max(to_fit + 1, _fewest_windows(steps) + steps)


def _fewest_windows(steps: int) -> int:
    return max(2 * steps, 40)


def choose_structure(
    signals: Signals, steps: int, past_horizon: int | None, feedthrough: bool | None
) -> Structure:
    """Choose the lags by AIC and the feedthrough by BIC, unless the user gave them."""
    given, affordable = past_horizon or 0, max_lags(signals, steps)
    if given > affordable:
        reason = f"expected at most {affordable} for this many rows and this horizon, got {given}"
        raise InputError(reason, "past_horizon")
    tried = int(np.clip(steps, *_LAGS_TRIED))
    most, too_regular = supported_lags(signals, min(affordable, 2 * max(given, tried)))
    if given > most:
        fault = f"the input {too_regular!r} is collinear with itself or with the other signals"
        reason = f"expected at most {most}, since over a longer past {fault}, got {given}"
        raise InputError(reason, "past_horizon")
    rows = signals.rows(min(max(most // 2, 1), tried))
    by_lags = criterion_by_lags(rows.outputs, rows.inputs, rows.past, _AIC_PENALTY)
    needed = 1 + int(np.argmin(by_lags[1:]))
    wanted = max(2 * needed + 2, given)

    if feedthrough is None:
        direct = choose_feedthrough(signals, max(needed, given))
    else:
        direct = FeedthroughChoice(feedthrough, (feedthrough,))
    if not direct.fitted:
        check_test_signal(signals.rows(min(wanted, most)), signals.input_names)
    concerns = list(direct.concerns)
    if too_regular and wanted > most:
        concerns.append(
            f"Input {too_regular!r} is too regular to show effects more than {most} steps back, "
            "and the radii assume that there are none. Random steps make a better test."
        )
    references = tuple(Order(min(wanted, most), choice) for choice in direct.covered)
    return Structure(Order(given or needed, direct.fitted), references, tuple(concerns))


@dataclass(frozen=True)
class FeedthroughChoice:
    """Whether to fit D, and the choices that the radii must cover."""

    fitted: bool
    covered: tuple[bool, ...]
    concerns: tuple[str, ...] = ()


def choose_feedthrough(signals: Signals, lags: int) -> FeedthroughChoice:
    rows = signals.rows(lags)
    outputs, inputs, none = rows.outputs, rows.inputs[:, : rows.n_inputs], rows.inputs[:, :0]

    def bic(targets: Array, others: Array) -> float:
        present = np.hstack([others, rows.present(feedthrough=False)])
        return float(criterion_by_lags(targets, present, rows.past, math.log(len(rows))).min())

    evidence = bic(outputs, none) - bic(outputs, inputs)
    if evidence <= 0:
        return FeedthroughChoice(False, (True,))
    evidence_in_inputs = bic(inputs, none) - bic(inputs, outputs)
    is_tied = evidence_in_inputs > -2 * len(rows) * math.log(_TIED_TO_OUTPUTS)
    if is_tied and not _is_test_signal(rows):
        concern = (
            "The inputs follow closely from the outputs of the same row. This was read as a "
            "plant with feedthrough and little noise. If a controller ran with no test signal, the "
            "model is the inverse of that controller, and says nothing of the plant. "
        )
        return FeedthroughChoice(True, (True,), (concern + _REMEDY,))
    # A controller that acts at once and a plant that does explain the same correlation. The
    # wrong explanation tends to spend more lags on it.
    is_plant = evidence > evidence_in_inputs + 1e-6 or not _bic_prefers_feedback(signals, rows)
    if feedback_p_value(signals, lags) < FEEDBACK_LEVEL:
        doubt = (
            f"The inputs seem to be under feedback (by a test at the {FEEDBACK_LEVEL:.0%} level), "
            "and move with the outputs of the same row."
        )
    elif is_plant:
        return FeedthroughChoice(True, (True,) if evidence > _CLEAR_EVIDENCE else (True, False))
    else:
        doubt = "The inputs move with the outputs of the same row, as they might under feedback."
    reading = "feedthrough in the plant" if is_plant else "the controller's doing, with D = 0"
    concern = (
        f"{doubt} This was read as {reading}, and the calibration takes that as right; only the "
        f"radii are widened to cover the other reading. {_REMEDY}"
    )
    return FeedthroughChoice(is_plant, (True, False), (concern,))


def feedback_p_value(signals: Signals, lags: int) -> float:
    """Test whether the inputs' innovations are correlated with the noise of the rows just before.

    Each cross-correlation is divided by its own standard error, since sunshine, say, is steady by
    night. Distant lags, which feedback does not reach, show what a periodic input or an unmodelled
    resonance adds by chance.
    """
    longest = int(signals.depth.max())
    rows = signals.rows(max(lags, min(lags + _SPARE_LAGS, longest // 12)))
    noise, count = fit_predictor(rows, feedthrough=True).residuals(rows), len(rows)
    own_past = rows.past[..., signals.n_outputs :].reshape(count, -1)
    known = np.hstack([np.ones((count, 1)), own_past, rows.present(feedthrough=False)])
    inputs = rows.inputs[:, : rows.n_inputs]
    innovations = inputs - known @ least_squares(known, inputs)

    def products(power: int) -> Array:
        later, earlier = (np.fft.rfft(x**power, axis=0) for x in (innovations, noise))
        return np.fft.irfft(later[:, :, None] * earlier[:, None].conj(), count, axis=0)

    squares = products(1) ** 2 / np.maximum(products(2), RESIDUAL_FLOOR**4)
    distant = np.roll(squares, -_SPARE_LAGS, axis=0)[: count // 8], squares[-count // 8 :]
    near = squares[1 : _FEEDBACK_LAGS + 1] / np.maximum(np.vstack(distant).mean(axis=0), 1)
    # Most controllers show at the first lag. Bonferroni's rule pays for trying both.
    return float(2 * min(chdtrc(x.size, x.sum()) for x in (near[0], near)))


def _is_test_signal(rows: Rows) -> bool:
    """Whether the inputs are held steps or white noise, which a controller alone does not give."""
    q, inputs = rows.outputs.shape[1], rows.inputs[:, : rows.n_inputs]
    unchanged = inputs == rows.past[:, 0, q : q + rows.n_inputs]
    by_lags = criterion_by_lags(inputs, inputs[:, :0], rows.past, math.log(len(rows)))
    return bool(np.all(unchanged.mean(axis=0) > 0.4) or np.argmin(by_lags) == 0)


def _bic_prefers_feedback(signals: Signals, rows: Rows) -> bool:
    """Whether BIC chooses a model of the inputs in which they answer to earlier noise.

    Earlier outputs would not do: in open loop too they sum up old inputs, which foretell new ones.
    """
    lags, q = rows.past.shape[1], rows.outputs.shape[1]
    noise = np.zeros((len(signals.values), q))
    noise[signals.depth >= lags] = fit_predictor(rows, feedthrough=True).residuals(rows)
    known = np.hstack([rows.past[..., q:].reshape(len(rows), -1), rows.present(feedthrough=False)])
    inputs, earlier = rows.inputs[:, : rows.n_inputs], signals.with_values(noise).rows(lags).past
    return bool(np.argmin(criterion_by_lags(inputs, known, earlier, math.log(len(rows)))))


def check_collinearity(signals: Signals) -> list[str]:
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
    for index in np.flatnonzero(left < TIED_TO_PAST * np.sqrt(len(rows)))[:1]:
        raise InputError(
            f"input {names[index]!r} is collinear with the outputs up to its own row, as under "
            "feedback with no test signal, so its effect cannot be identified; add random steps "
            "to it or to the set point"
        )


def _dependent_input(rows: Rows) -> int | None:
    q, m = rows.outputs.shape[1], rows.n_inputs
    constant, inputs = np.ones((len(rows), 1)), rows.inputs[:, :m]
    floor = TIED_TO_PAST * np.sqrt(len(rows))
    # Two tests, since in a noise-free log past inputs do follow from the outputs after them.
    own_past = triangular_factor(constant, inputs, rows.past[..., q : q + m].reshape(len(rows), -1))
    whole_past = triangular_factor(rows.regressors(feedthrough=False), inputs)
    left = np.abs(np.concatenate([np.diag(own_past)[1:], np.diag(whole_past)[-m:]]))
    return int(np.argmax(left < floor)) % m if np.any(left < floor) else None
