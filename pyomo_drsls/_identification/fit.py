"""The predictor of some logs, about its operating point, and the problem that it gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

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
from .concerns import level_concerns
from .excitation import check_inputs_independent, regular_disturbances
from .operating_point import log_levels, nearest_equilibrium
from .regression import Predictor, Rows, fit_predictor
from .signals import Signals
from .structure import Structure, affordable_lags, choose_structure, fewest_rows
from .validation import windows

# The default cost charges this much for an input, against an output that is as far from usual.
_INPUT_PRICE = 0.1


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

    def first(self, count: int) -> Fit:
        """The same terms, fitted to the first ``count`` rows alone."""
        return dataclasses.replace(self, rows=self.rows[:count])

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
    choose = partial(
        choose_structure,
        steps=steps,
        affordable=_check_lengths(logs, measured, steps),
        past_horizon=past_horizon,
        feedthrough=feedthrough,
    )
    mean, scale = _mean_and_spread(measured)
    signals = measured.holding((measured.values - mean) / scale)
    concerns = check_inputs_independent(signals)
    structure = choose(signals)
    levels = log_levels(signals, len(logs), structure.nominal)
    if levels.any():
        signals = signals.holding(signals.values - levels[signals.log])
        # The first choice spent lags on the difference in level.
        structure = choose(signals)
    shape = structure.nominal
    _check_stretch(logs, measured, len(logs) - 1, shape.lags, "to give the initial condition")
    shift, is_steady = nearest_equilibrium(
        fit_predictor(signals.rows(shape.lags), shape.feedthrough)
    )
    signals = signals.holding(signals.values - shift)
    rows = signals.rows(shape.lags)
    concerns += [
        *structure.concerns,
        *regular_disturbances(rows, logs[0].disturbance_names),
        *level_concerns(logs, levels * scale),
    ]
    if not is_steady:
        concerns.append(
            "The outputs drift in a way that no input near the logged ones holds, so the "
            "operating point is not steady. The samples carry the drift."
        )
    past = measured.values[measured.last_window(shape.lags)]
    return Fit(signals, mean + shift * scale, scale, structure, steps, rows, past, tuple(concerns))


def _check_lengths(logs: Sequence[Log], signals: Signals, steps: int) -> int:
    """Refuse too few rows, and return the longest past that the rows allow."""
    affordable = affordable_lags(signals, steps)
    if not affordable:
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
    return affordable


def _check_stretch(
    logs: Sequence[Log], signals: Signals, index: int, fewest: int, purpose: str
) -> None:
    longest = signals.depth[signals.log == index].max(initial=-1) + 1
    if longest < fewest:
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
        if found := " and ".join(
            f"{kind} {signals.names[index]!r} is constant (always {values[0, index]:g})"
            for index in constant
            if signals.kind(index) == kind
        ):
            raise InputError(f"{found}, so {why}, or leave it out")
    return mean, spread
