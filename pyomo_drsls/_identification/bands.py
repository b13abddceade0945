"""The calibrated bound's band around a prediction, and whether measurements kept to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._bounds.guarantee import finite_or_none
from .._errors import InputError
from .._problem.arrays import Array, Indices, as_number, read_only
from .._problem.channels import Channels
from .._problem.functions import tail_weights
from .._problem.plant import PastWindow, Plant, past_window_length
from .._problem.problem import Problem
from .validation import windows

_VALUES_PER_BATCH = 2_000_000
# As a share of an output's scale. Closer to the band than this, a measurement is on it.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """Bands over windows of a log, beside what was measured, in the log's units.

    Attributes:
        outputs: the q names.
        tail: α, the share of rows that may pass each side of the band.
        predicted: windows × (T+1) × q, the mean prediction.
        lower: the same shape, the lower edge of the band.
        upper: its upper edge.
        measured: what the log holds there.
    """

    outputs: tuple[str, ...]
    tail: float
    predicted: Array
    lower: Array
    upper: Array
    measured: Array
    _scale: Array

    @cached_property
    def above(self) -> Array:
        """(T+1) × q: the share of windows in which the measurement is above the band."""
        return read_only(np.mean(self.measured > self.upper + _ROUNDING * self._scale, axis=0))

    @cached_property
    def below(self) -> Array:
        """(T+1) × q: the share of windows in which it is below the band."""
        return read_only(np.mean(self.measured < self.lower - _ROUNDING * self._scale, axis=0))

    @cached_property
    def width(self) -> Array:
        """(T+1) × q: the mean distance between the edges of the band."""
        return read_only(np.mean(self.upper - self.lower, axis=0))

    @cached_property
    def margins(self) -> Array:
        """(T+1) × q: how far the farther edge is from the prediction, in the median window."""
        sides = (self.upper - self.predicted, self.predicted - self.lower)
        return read_only(np.median(np.maximum(*sides), axis=0))

    @cached_property
    def needed_width(self) -> Array:
        """(T+1) × q: the width that hindsight would choose, from the CVaRs of the real errors."""
        errors = self.measured - self.predicted
        return read_only(_cvar(errors, self.tail) + _cvar(-errors, self.tail))

    @property
    def held(self) -> bool:
        """Whether no output passed either side, at any step, in more than the tail's share."""
        return not self.failures

    @property
    def windows_needed(self) -> int:
        """How many windows it takes for ``held`` to tell much.

        Windows overlap, so only one in T+1 is a new trial. One failure must be expected among
        those trials, and five among all windows.
        """
        return round(max(self.measured.shape[1], 5) / self.tail)

    @property
    def conclusive(self) -> bool:
        return len(self.measured) >= self.windows_needed

    @property
    def failures(self) -> list[str]:
        """A sentence for each output and side on which the band did not hold."""
        found = []
        for index, name in enumerate(self.outputs):
            for side, shares in (("above", self.above[:, index]), ("below", self.below[:, index])):
                if count := np.count_nonzero(shares > self.tail):
                    found.append(
                        f"{name!r} was {side} the band in more than {100 * self.tail:g}% of "
                        f"windows at {count} of {len(shares)} steps, and in {shares.max():.1%} at "
                        f"step {shares.argmax()}."
                    )
        return found

    def to_dict(self) -> dict[str, Any]:
        """The figures for strict JSON, each with a row per step and a column per output."""
        keys = ("above", "below", "width", "needed_width", "margins")
        tables = {key: getattr(self, key).tolist() for key in keys}
        return {
            "outputs": list(self.outputs),
            "tail": self.tail,
            "windows": len(self.measured),
            "held": self.held,
            "conclusive": self.conclusive,
            "failures": self.failures,
            **{key: [list(map(finite_or_none, row)) for row in x] for key, x in tables.items()},
        }


def as_tail(value: float) -> float:
    tail = as_number(value, "tail")
    if not 1e-9 <= tail <= 1:
        raise InputError(f"expected a fraction above 0 and at most 1, got {tail:g}", "tail")
    return tail


def past_length(problem: Problem) -> int:
    """How many rows before step 0 a band is worked out from."""
    if not isinstance(problem.plant, Plant):
        why = "a stacked plant cannot start from the rows of a log"
        raise InputError(f"expected a state-space plant or a predictor: {why}", "plant")
    if isinstance(problem.initial, PastWindow):
        return len(problem.initial.inputs)
    on_past = problem.calibration.on_past if problem.calibration else None
    calibrated = 0 if on_past is None else on_past.shape[2] // len(_offset(problem.channels))
    return max(past_window_length(problem.plant), calibrated)


def bands(problem: Problem, values: Array, starts: Indices, tail: float) -> Coverage:
    """The bands for the windows of ``values`` (outputs, inputs, disturbances) from ``starts``.

    Each is what a limit on one output at one step uses, with the logged inputs as the plan, no
    feedback, and the logged disturbances as the forecast.
    """
    channels, steps, q = problem.channels, problem.horizon + 1, problem.n_outputs
    offset, scale, noise = _offset(channels), channels.output_scale, problem._calibrated.errors
    errors = noise.samples * np.tile(scale, steps)
    mean = errors.mean(axis=0)
    shift = noise.kappa * errors.std(axis=0) / np.sqrt(tail)
    size = len(starts) * problem.stacked.G.shape[1] * len(offset)
    deviations, n_batches = values - offset, min(1 + size // _VALUES_PER_BATCH, len(starts))
    parts = [_predict(problem, deviations, some) for some in np.array_split(starts, n_batches)]
    nominal, model_error = map(np.vstack, zip(*parts, strict=True))
    model_error += noise.forecast_margin(tail) * np.tile(scale, steps)
    below = -_cvar(-errors, tail) - shift - model_error
    above = _cvar(errors, tail) + shift + model_error
    edges = ((nominal + x).reshape(-1, steps, q) + offset[:q] for x in (mean, below, above))
    predicted, lower, upper = map(read_only, edges)
    measured = read_only(windows(values[:, :q], starts, steps))
    return Coverage(channels.outputs, tail, predicted, lower, upper, measured, scale)


def first_errors(problem: Problem, values: Array, starts: Indices) -> Array:
    """Measured minus predicted outputs in the rows ``starts``, over the outputs' scales."""
    plant, deviations = problem.plant, values - _offset(problem.channels)
    assert isinstance(plant, Plant)
    y, u, v = _split(plant, deviations[starts])
    predicted = _states(problem, deviations, starts).T @ plant.C.T + u @ plant.D.T + v @ plant.F.T
    return np.asarray((y - predicted) / problem.channels.output_scale)


def _predict(problem: Problem, deviations: Array, starts: Indices) -> tuple[Array, Array]:
    """Gu + y₀ and the bound on the model's error, each with a row per window."""
    plant, steps, count = problem.plant, problem.horizon + 1, len(starts)
    assert isinstance(plant, Plant)
    (_, u, v), state = _split(plant, deviations), _states(problem, deviations, starts)
    inputs, forecast = (windows(x, starts, steps).reshape(count, -1) for x in (u, v))
    from_state, from_forecast = problem._free_maps
    nominal = inputs @ problem.stacked.G.T + state.T @ from_state.T + forecast @ from_forecast.T

    model_error, calibration = np.zeros_like(nominal), problem.calibration
    if calibration is None:
        return nominal, model_error
    terms = [
        (calibration.on_inputs, inputs),
        (calibration.on_state, state.T),
        (calibration.on_forecast, forecast + problem._calibrated.errors.forecast_bias),
    ]
    if calibration.on_past is not None:
        lags = calibration.on_past.shape[2] // deviations.shape[1]
        terms.append((calibration.on_past, windows(deviations, starts - lags, lags)))
    if calibration.constant is not None:
        terms.append((calibration.constant[..., None], np.ones((count, 1))))
    given = [(part, x.reshape(count, -1)) for part, x in terms if part is not None]
    for row in range(nominal.shape[1] if given else 0):
        moves = sum(x @ part[row, :, : x.shape[1]].T for part, x in given)
        model_error[:, row] = np.linalg.norm(moves, axis=1)
    return nominal, model_error


def _states(problem: Problem, deviations: Array, starts: Indices) -> Array:
    """The predictor's state at each start, one per column, from the past window before it."""
    plant = problem.plant
    assert isinstance(plant, Plant)
    y, u, v = _split(plant, deviations)
    state = np.zeros((plant.n_states, len(starts)))
    for back in range(past_length(problem), 0, -1):
        state = plant.next_state(state, *(x[starts - back].T for x in (u, y, v)))
    return state


def _split(plant: Plant, values: Array) -> list[Array]:
    return np.split(values, np.cumsum([plant.n_outputs, plant.n_inputs]), axis=1)


def _offset(channels: Channels) -> Array:
    return np.hstack([channels.output_offset, channels.input_offset, channels.disturbance_offset])


def _cvar(values: Array, tail: float) -> Array:
    """Over the first axis."""
    last = np.moveaxis(values, 0, -1)
    return np.asarray((tail_weights(last, tail) * last).sum(axis=-1))
