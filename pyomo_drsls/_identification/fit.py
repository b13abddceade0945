"""The predictor of some logs, about its operating point, and the problem that it gives."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .._logs.holes import usable_rows
from .._logs.log import Log, label
from .._problem.arrays import Array, Indices
from .._problem.channels import Channels
from .._problem.costs import NormCost
from .._problem.plant import PastWindow
from .._problem.problem import Problem
from .._problem.uncertainty import Calibration, Uncertainty
from .concerns import level_concerns, regular_disturbances
from .regression import Predictor, Rows, Signals, criterion_by_lags, fit_predictor, least_squares
from .structure import Order, Structure, check_collinearity, choose_structure, fewest_rows, max_lags
from .validation import windows

# The default cost charges this much for an input, against an output that is as far from usual.
_INPUT_PRICE = 0.1
# In standard deviations of the log. Farther out, an equilibrium is no place the plant has been.
_FARTHEST = 3.0


@dataclass(frozen=True, eq=False)
class Fit:
    """``signals`` are (logged − ``offset``) / ``scale``, and the predictor is fitted to ``rows``.

    The problem starts after ``past``, a window of rows as they were logged.
    """

    signals: Signals
    offset: Array
    scale: Array
    structure: Structure
    steps: int
    rows: Rows
    past: Array
    concerns: tuple[str, ...]

    @cached_property
    def predictor(self) -> Predictor:
        return fit_predictor(self.rows, self.structure.nominal.feedthrough)

    def innovations(self, starts: Indices) -> Array:
        """Windows of the residuals, scaled."""
        # A plant has no constant term, so a drift that the operating point leaves goes in them.
        drifting = self.predictor.residuals(self.rows) + self.predictor.intercept
        return windows(drifting, starts, self.steps)

    def problem(
        self, starts: Indices, uncertainty: Uncertainty, calibration: Calibration | None
    ) -> Problem:
        """With the innovations from ``starts`` as its samples."""
        signals, q = self.signals, self.signals.n_outputs
        outputs, inputs, disturbances = signals.split(self.past)
        output_scale, input_scale, _ = signals.split(self.scale)
        output_offset, input_offset, disturbance_offset = signals.split(self.offset)
        return Problem(
            horizon=self.steps - 1,
            plant=self.predictor.plant(self.scale, signals.n_inputs),
            initial=PastWindow(inputs, outputs, disturbances),
            samples=self.innovations(starts) * output_scale,
            uncertainty=uncertainty,
            calibration=calibration,
            cost=NormCost(
                output_weights=1 / output_scale,
                input_weights=_INPUT_PRICE / input_scale,
                output_reference=output_offset,
                input_reference=input_offset,
            ),
            channels=Channels(
                signals.names[:q],
                signals.input_names,
                output_offset=output_offset,
                input_offset=input_offset,
                output_scale=output_scale,
                input_scale=input_scale,
                disturbances=signals.names[q + signals.n_inputs :],
                disturbance_offset=disturbance_offset,
            ),
        )


def fit_logs(
    logs: Sequence[Log], steps: int, past_horizon: int | None, feedthrough: bool | None
) -> Fit:
    measured = Signals.of(logs)
    _check_lengths(logs, measured, steps)
    mean, scale = _mean_and_spread(measured)
    signals = measured.with_values((measured.values - mean) / scale)
    concerns = check_collinearity(signals)
    structure = choose_structure(signals, steps, past_horizon, feedthrough)
    levels = log_levels(signals, len(logs), structure.nominal)
    if levels.any():
        signals = signals.with_values(signals.values - levels[signals.log])
        # The first choice spent lags on the difference in level.
        structure = choose_structure(signals, steps, past_horizon, feedthrough)
    order = structure.nominal
    _check_stretch(logs, measured, len(logs) - 1, order.lags, "to give the initial condition")
    about_mean = fit_predictor(signals.rows(order.lags), order.feedthrough)
    shift, is_steady = nearest_equilibrium(about_mean)
    signals = signals.with_values(signals.values - shift)
    rows = signals.rows(order.lags)
    concerns += [*structure.concerns, *regular_disturbances(rows, logs[0].disturbance_names)]
    concerns += level_concerns(logs, levels * scale)
    if not is_steady:
        concerns.append(
            "The outputs drift in a way that no input near the logged ones holds, so the "
            "operating point is not steady. The samples carry the drift."
        )
    past = measured.values[measured.last_window(order.lags)]
    return Fit(signals, mean + shift * scale, scale, structure, steps, rows, past, tuple(concerns))


def _check_lengths(logs: Sequence[Log], signals: Signals, steps: int) -> None:
    """Refuse too few rows for even one lag, and a log that has no whole window."""
    if not max_lags(signals, steps):
        names = ", ".join(label(logs, index) for index in range(len(logs)))
        fewest, purpose = fewest_rows(signals, steps), f"for horizon {steps - 1}"
        if holes := " ".join(x.summary for x in map(usable_rows, logs) if x.holes):
            raise InputError(
                f"{names}: too few rows are left between the holes {purpose}: expected one "
                f"stretch of {fewest} rows, or enough of over {steps}, but the longest has "
                f"{signals.depth.max(initial=-1) + 1}. {holes} Leave out a channel with many "
                "holes, shorten the horizon, or log for longer"
            )
        raise InputError(
            f"{names}: too few rows: expected at least {fewest} in one log {purpose}, got "
            f"{' + '.join(str(len(log)) for log in logs)}; log for longer, or shorten the horizon"
        )
    for index in range(len(logs)):
        _check_stretch(logs, signals, index, steps + 1, f"for horizon {steps - 1}")


def _check_stretch(
    logs: Sequence[Log], signals: Signals, index: int, fewest: int, purpose: str
) -> None:
    if (longest := signals.longest_stretch(index)) < fewest:
        between = " between its holes" * int(longest < len(logs[index]))
        raise InputError(
            f"{label(logs, index)}: too few rows{between} {purpose}: expected at least {fewest}, "
            f"got {longest}; leave this log out"
        )


def _mean_and_spread(signals: Signals) -> tuple[Array, Array]:
    values = signals.values
    mean, spread = values.mean(axis=0), values.std(axis=0)
    constant = np.flatnonzero(spread <= 1e-12 * np.abs(mean) + 1e-90).tolist()
    for kind, why in (
        ("input", "its effect cannot be identified; log a test that moves it"),
        ("output", "it shows nothing of the plant; check the sensor"),
        ("disturbance", "its effect cannot be identified; log while it changes"),
    ):
        own = [(signals.names[x], values[0, x]) for x in constant if signals.kind(x) == kind]
        if found := " and ".join(f"{kind} {name!r} is constant (always {x:g})" for name, x in own):
            raise InputError(f"{found}, so {why}, or leave it out")
    return mean, spread


def nearest_equilibrium(predictor: Predictor) -> tuple[Array, bool]:
    """The steady outputs and inputs that are closest to zero, and whether they are steady.

    The outputs and inputs are sought together. Solving for the outputs at the mean input would
    divide by nearly nothing on a plant that integrates. A drift that no input can hold has no
    equilibrium nearby; its direction is left alone.
    """
    q = predictor.n_outputs
    balance = np.hstack([np.eye(q), -predictor.D]) - predictor.lags.sum(axis=0)
    left, gains, right = np.linalg.svd(balance, full_matrices=False)
    drift = left.T @ predictor.intercept
    held = np.abs(drift) < _FARTHEST * gains
    return right[held].T @ (drift[held] / gains[held]), bool(held.all())


def log_levels(signals: Signals, n_logs: int, order: Order) -> Array:
    """How far each log's equilibrium is from the last one's, with a row per log.

    Another day has another ambient temperature or sensor zero, which a common fit would take for
    slow dynamics. The levels are all zero unless BIC finds that they differ.
    """
    levels = np.zeros((n_logs, len(signals.names)))
    rows = signals.rows(order.lags)
    earlier = np.unique(rows.log)[:-1]
    if not len(earlier):
        return levels
    markers = (rows.log[:, None] == earlier).astype(float)
    regressors = rows.regressors(order.feedthrough)
    penalty = math.log(len(rows))
    common, separate = criterion_by_lags(rows.outputs, regressors[:, 1:], markers[:, None], penalty)
    if common <= separate:
        return levels
    coefficients = least_squares(np.hstack([regressors, markers]), rows.outputs)
    shared, intercepts = np.split(coefficients, [regressors.shape[1]])
    predictor = Predictor.unpack(shared, rows, order.feedthrough)
    for index, intercept in zip(earlier, intercepts, strict=True):
        levels[index], _ = nearest_equilibrium(dataclasses.replace(predictor, intercept=intercept))
    return levels
