"""Reasons not to trust a fit or its horizon, as sentences for its report."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._logs.log import Log, label
from .._problem.arrays import Array, induced_norm
from .._problem.plant import Plant
from .._problem.problem import Problem
from .bands import Coverage
from .outliers import ROUNDING
from .regression import Rows, triangular_factor
from .structure import TIED_TO_PAST
from .validation import PredictionScore

WHITENESS_LEVEL = 0.01
# In confidence radii. Some of many rows pass one radius by chance.
_CLEAR_EFFECT = 1.5
# In standard deviations of the log. A wider margin leaves no room within the range that it covers.
_WIDEST_MARGIN = 2.0
_MOST_STEPS = 3_000
_RISEN = 0.9
# A horizon is far from the rise time if it is this many times shorter or longer.
_FAR = 4
# Up to here a horizon is cheap. Beyond the second, a coarser step is the better remedy.
_SHORT, _LONG = 20, 100


def least_margins(problem: Problem) -> Array:
    """How far inside any limit each output must plan to stay, whatever the policy, in its units.

    Under the sharp bound the margin is at least δ, and δ at least its part from γ₂ and γ₃.
    """
    return problem._scaled.least_delta * problem.channels.output_scale


def fit_concerns(problem: Problem, prediction: PredictionScore, whiteness: Array) -> Iterator[str]:
    scaled = problem._scaled
    noise = scaled.samples.reshape(-1, problem.n_outputs).std(axis=0)
    columns = problem.channels.outputs, prediction.error_ratio, whiteness, noise
    for name, ratio, p_value, size in zip(*columns, strict=True):
        if ratio >= 1:
            yield (
                f"On held-out rows the model predicts {name!r} no better than its last "
                "measured value. Check the choice of inputs, or move them more often: a single "
                "step cannot be both fitted and held out."
            )
        if p_value < WHITENESS_LEVEL and size > ROUNDING:
            yield (
                f"The residuals of {name!r} are not white (p = {p_value:.1g}), so the model's "
                "error may be understated. Try a longer past horizon, or look for an input that is "
                "not logged."
            )
    if not _inputs_have_effect(problem):
        yield (
            "For all that the logs show, the inputs may have no effect within the horizon, so "
            "plans will hardly use them. Log for longer, step the inputs more often, or lengthen "
            "the horizon."
        )


def radii_concerns(problem: Problem) -> Iterator[str]:
    """Concerns that apply only to the bounds that use the radii."""
    scaled, faults = problem._scaled, []
    if scaled.radii.gamma1 >= (gain := induced_norm(scaled.G)):
        faults.append(
            f"γ₁ = {scaled.radii.gamma1:.3g} is above ‖G‖ = {gain:.3g}, so plans will hardly use "
            "the inputs"
        )
    if np.any(least_margins(problem) > _WIDEST_MARGIN * problem.channels.output_scale):
        faults.append(
            "the least margin is as wide as the logs' own range, so only distant limits can be "
            "guaranteed"
        )
    if faults:
        yield (
            f"Under Theorem 3 and the sharp bound, {'; and '.join(faults)}. The calibrated bound "
            "does not use these radii."
        )


def _inputs_have_effect(problem: Problem) -> bool:
    """Whether a step or a pulse in some input moves some output by more than the model's error."""
    calibration, scaled = problem.calibration, problem._scaled
    if calibration is None or calibration.on_inputs is None:
        return scaled.radii.gamma1 < induced_norm(scaled.G)
    m, steps = problem.n_inputs, problem.horizon + 1
    trials = np.hstack([np.eye(m * steps, m), np.tile(np.eye(m), steps).T])
    errors = np.linalg.norm(calibration.on_inputs @ trials, axis=1)
    return bool(np.any(np.abs(problem.stacked.G @ trials) > _CLEAR_EFFECT * errors))


def band_concerns(
    problem: Problem, margins: Array | None, coverage: Coverage | None
) -> Iterator[str]:
    if margins is None:
        yield (
            "There is no calibration, since it would be too large or would overflow. Only "
            "Theorem 3 and the sharp bound apply. Shorten the horizon, or the past horizon."
        )
        return
    if coverage is not None and not coverage.held:
        yield (
            "The margins did not hold on the last third of the rows, when they were made without "
            f"it. {' '.join(coverage.failures)} The plant or its noise may be changing, or went "
            "where it had not been. The problem is calibrated on all rows, but backtest it on a "
            "new log before you rely on it."
        )
    channels = problem.channels
    for name, margin, scale in zip(channels.outputs, margins.T, channels.output_scale, strict=True):
        if margin.max() > _WIDEST_MARGIN * scale:
            yield (
                f"The margin of {name!r} is as wide as the logs' own range, so only distant limits "
                "can be kept without feedback. Log for longer, measure what disturbs it, or "
                "shorten the horizon."
            )


def level_concerns(logs: Sequence[Log], levels: Array) -> Iterator[str]:
    """``levels`` has a row per log, and a column per channel in its own units."""
    names = logs[0]._names
    for index in np.flatnonzero(levels.any(axis=1)).tolist():
        moved = ", ".join(f"{n!r} {x:+.3g}" for n, x in zip(names, levels[index], strict=True))
        yield (
            f"{label(logs, index)} settles at another level than the last log ({moved}), and was "
            "shifted to it. No margin covers a further change of level."
        )


def regular_disturbances(rows: Rows, names: Sequence[str]) -> Iterator[str]:
    """A concern for each disturbance that follows from its own past. No one can move it more."""
    for index, name in enumerate(names, start=-len(names)):
        past, present = rows.past[..., index], rows.inputs[:, [index]]
        own = triangular_factor(np.ones((len(rows), 1)), past, present)
        if abs(own[-1, -1]) < TIED_TO_PAST * np.sqrt(len(rows)):
            yield (
                f"Disturbance {name!r} follows from its own past, as a sine wave or a ramp does. "
                "The model and its margins hold only for forecasts of that same shape."
            )


def rise_time(problem: Problem, rows: int) -> int | None:
    """The steps until each output first makes 90% of its response to its strongest input.

    That is 90% of both its peak and its final value, so that neither an overshoot nor an inverse
    response cuts it short. None if an output is still moving after as many steps as ``rows``.
    """
    plant, steps = problem.plant, min(rows, _MOST_STEPS)
    assert isinstance(plant, Plant)
    state, response = np.zeros_like(plant.B), np.empty((steps, *plant.D.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            response[step] = (plant.C @ state + plant.D) * problem.channels.input_scale
            state = plant.A @ state + plant.B
    if not np.isfinite(response).all():
        return None
    times = [1]
    for by_input in response.transpose(1, 0, 2):
        curve = by_input[:, np.abs(by_input).max(axis=0).argmax()]
        peak, final = curve[np.abs(curve).argmax()], curve[steps // 2 :].mean()
        for level in (peak, final) if abs(final) > abs(peak) / 4 else (peak,):
            times.append(int(np.argmax(np.sign(level) * curve >= _RISEN * abs(level))))
    return max(times) if max(times) < steps // 2 else None


def horizon_notes(horizon: int, rise: int | None) -> Iterator[str]:
    """A sentence, if the horizon is far from the rise time."""
    if rise is None or (rise <= _FAR * horizon and horizon <= max(_FAR * rise, _SHORT)):
        return
    if horizon > rise:
        verdict = "far longer than the plant needs, unless prices or limits must be seen early"
    else:
        verdict = "far shorter than the plant's response. If plans must see more of it, lengthen it"
        verdict += ", or take longer steps with --resample" * (rise > _LONG)
    yield f"90% of a step response takes {rise} step(s). The horizon of {horizon} is {verdict}."
