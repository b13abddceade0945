"""The model's mean prediction over the horizon, as matrices that are computed once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from .._bounds import BOUNDS
from .._bounds.guarantee import certificate_of
from .._problem.arrays import Array, Mask
from .._problem.costs import Cost
from .._problem.limits import Limits
from .._problem.plant import InitialState, PastWindow, Plant, spectral_radius
from .._problem.problem import Problem
from .._problem.uncertainty import Calibration
from .cost_terms import changed
from .estimator import Estimate, Estimator

# An output's typical size is at least this many standard deviations of its one-step error.
_LEAST_SCALE = 30.0
# A response this far below a row's largest is rounding, as in a dead time that was converted.
_ROUNDING = 1e-10
# A fitted dead time has gains under this share of the output's largest.
_SMALL_GAIN = 0.1


class Start(NamedTuple):
    """Where a horizon starts. ``previous`` is u₋₁ if it is known; ``forecast`` is steps × d."""

    estimate: Estimate
    previous: list[float] | None
    forecast: Array


class Prediction:
    """Maps of (u, u₋₁, θ), in which the inputs are scaled deviations from the operating point.

    θ is (state, present innovation, load, previous input, forecast, 1), in the signals' own units.
    The part on u₋₁ is added to θ's, and is a free variable only while that input is unknown.

    Attributes:
        problem: what is planned for. With current readings, its errors start at step 1.
        scale: a typical size of each output and input.
        errors: the samples of the outputs' errors less their mean, one to a column.
        shift: what the load and the present innovation add to the outputs, on θ.
        trajectory: the mean of (y₀ … y_T, u₀ … u_T, u₋₁), in the signals' own units.
        final_state: the mean state after step T.
        error_offsets: each row's sᵣ in the model error ‖Sᵣu + sᵣ‖₂, on the past window and θ.
    """

    def __init__(
        self, problem: Problem, bound: str, estimator: Estimator, blocks: Sequence[int]
    ) -> None:
        assert isinstance(problem.plant, Plant)
        self.plant, self.channels, self.estimator = problem.plant, problem.channels, estimator
        self.calibration = problem.calibration if BOUNDS[bound].uses_calibration else None
        if self.calibration is None and estimator.is_current:
            problem = changed(problem, calibration=Calibration() if problem.calibration else None)
        self.problem = _after_reading(problem) if estimator.is_current else problem
        self.scaled = scaled = certificate_of(bound).scaled(self.problem)
        self.layout = layout = scaled.layout
        steps, q, m, rows = layout.steps, layout.n_outputs, layout.n_inputs, layout.output_size
        ends = np.cumsum([self.plant.n_states, q, q, m, steps * problem.n_disturbances, 1])
        parts = map(slice, [0, *ends], ends[:-1])
        self.state, self.innovation, self.load, self.previous, self.forecast = parts
        self.n_parameters, self.n_inputs = int(ends[-1]), steps * m
        self.blocks = np.kron(np.repeat(np.eye(len(blocks)), blocks, axis=0), np.eye(m))

        on_y = layout.scale[:rows]
        mean = on_y * (scaled.mean_disturbance - scaled.y0)
        self.errors = on_y[:, None] * (scaled.disturbances - scaled.mean_disturbance[:, None])
        typical = (scaled.typical_signals * layout.scale)[np.r_[:q, rows : rows + m]]
        outputs = np.maximum(typical[:q], _LEAST_SCALE * np.sqrt(np.diag(estimator.noise)))
        self.scale = np.r_[outputs, typical[q:] * (outputs / typical[:q]).min()]
        self.input_scale, self.is_unblocked = self.scale[q:], len(blocks) == steps
        self.growth = max(spectral_radius(self.plant.A), 1.0) ** np.arange(steps)
        self.shift = self._shift(mean)
        self._past_offsets, self.error_offsets = self._model_error_offsets()
        self.trajectory, self.final_state = self._responses(mean)

    def parameters(self, start: Start) -> list[float]:
        """θ."""
        estimate, previous, forecast = start
        known = estimate.state + estimate.innovation + estimate.load
        known += self.channels.input_offset.tolist() if previous is None else previous
        return [*known, *forecast.ravel().tolist(), 1.0] if forecast.size else [*known, 1.0]

    def mean_outputs(self, inputs: Array, theta: list[float]) -> Array:
        """steps × q, under these steps × m inputs."""
        scaled = (inputs - self.channels.input_offset) / self.input_scale
        known = np.concatenate([scaled.ravel(), 0 * self.input_scale, theta])
        return (self.trajectory[: self.layout.output_size] @ known).reshape(len(inputs), -1)

    def offsets_at(self, start: Start, theta: Array | list[float], on: Array) -> Array:
        """``on`` @ (the last rows of the past window, θ)."""
        memory, size = start.estimate.memory, on.shape[1] - self.n_parameters
        return on.dot(np.concatenate([memory[len(memory) - size :], theta[: self.n_parameters]]))

    def moved(
        self,
        base: Problem,
        start: Start,
        cost: Cost | None,
        limits: tuple[Limits, ...] | None,
        initial: InitialState | PastWindow | None = None,
    ) -> Problem:
        """``base`` at this start. Without an ``initial``, it must come from :attr:`problem`."""
        theta = self.parameters(start)
        if initial is None and self.estimator.is_current and self.calibration is not None:
            offsets = self.offsets_at(start, theta, self._past_offsets)
            constant = offsets.reshape(self.layout.output_size, -1)
            base = changed(base, calibration=changed(base.calibration, constant=constant))
        return base._moved(
            initial or self.estimator.initial(start.estimate),
            previous_input=None if start.previous is None else np.array(start.previous),
            forecast=start.forecast if start.forecast.size else None,
            output_shift=(self.shift @ theta).reshape(self.layout.steps, -1),
            cost=cost,
            limits=limits,
        )

    def basis(self, knows_previous: bool) -> Array:
        """(u, u₋₁) from a plan's variables, which are an input for each block of steps."""
        m = self.layout.n_inputs
        return block_diag(self.blocks, np.eye(m)[:, : 0 if knows_previous else m])

    def moved_outputs(self, errors: float) -> Mask:
        """Which outputs, steps × q, come after their dead time.

        A fit leaves small gains in a dead time, and a controller that trusted them would swing
        its inputs from end to end. They are within ``errors`` of their own errors of zero.
        """
        layout, G = self.layout, np.abs(self.problem.stacked.G)
        gains = G[:, : layout.n_inputs].reshape(layout.steps, layout.n_outputs, -1)
        # An unstable plant's later gains would make its first ones look small.
        sizes = gains * self.scale[layout.n_outputs :] / self.growth[:, None, None]
        largest = sizes.max(axis=(0, 2))[:, None]
        is_real = sizes > _ROUNDING * largest
        spread = None if self.problem.calibration is None else self.problem.calibration.on_inputs
        if spread is not None and len(spread) >= len(G) and spread.shape[2] >= G.shape[1]:
            doubt = errors * np.linalg.norm(spread[: len(G), :, : layout.n_inputs], axis=1)
            is_real &= (sizes > _SMALL_GAIN * largest) | (gains > doubt.reshape(gains.shape))
        return np.logical_or.accumulate(is_real.any(axis=2))

    def _shift(self, mean: Array) -> Array:
        q, Theta = self.layout.n_outputs, self.problem.stacked.Theta
        shift, first = np.zeros((len(Theta), self.n_parameters)), q * self.estimator.is_current
        shift[:, self.innovation] = Theta[:, :q]
        if self.estimator.load_gain:
            shift[:, self.load] = Theta[:, first:].reshape(len(Theta), -1, q).sum(axis=1)
            # The load takes the place of the samples' mean, but for a forecast's known bias,
            # which no one-step error shows.
            shift[:, -1] = -mean
            if (errors := self.problem.forecast_errors) is not None:
                bias = errors.mean(axis=0)
                shift[:, -1] += self.problem._free_maps[1] @ (bias - bias[0]).ravel()
        return shift

    def _model_error_offsets(self) -> tuple[Array, Array]:
        """sᵣ without the forecast's part, and with it."""
        plant, channels, calibration = self.plant, self.channels, self.calibration or Calibration()
        q, rows, count = plant.n_outputs, self.layout.output_size, max(calibration._shape[1], 1)
        offset = np.r_[channels.output_offset, channels.input_offset, channels.disturbance_offset]
        length = 0 if calibration.on_past is None else calibration.on_past.shape[2]
        memory, theta = np.split(np.eye(length + self.n_parameters), [length])
        at_rest = np.tile(channels.disturbance_offset, self.layout.steps)
        forecast, state = theta[self.forecast] - np.outer(at_rest, theta[-1]), theta[self.state]
        past = memory - np.outer(np.resize(offset, length), theta[-1])
        if first := q * self.estimator.is_current:
            # The next horizon's, but for the present inputs and disturbances.
            direct = plant.F @ forecast[: plant.n_disturbances]
            reading = plant.C @ state + direct + theta[self.innovation]
            past = np.vstack([past, np.pad(reading, ((0, len(offset) - q), (0, 0)))])
            state = plant.A @ state + plant.L @ theta[self.innovation]
        offsets = np.zeros((rows, count, len(theta.T)))
        for part, signals in ((calibration.on_past, past), (calibration.on_state, state)):
            if part is not None:
                offsets[first:] += part[: rows - first] @ signals[-part.shape[2] :]
        if calibration.constant is not None:
            offsets[first:, :, -1] += calibration.constant[: rows - first]
        total, planned = offsets, self.problem.calibration
        if self.calibration is not None and planned is not None and planned.on_forecast is not None:
            forecast[:, -1] += self.problem._calibrated.errors.forecast_bias
            total = offsets + planned.on_forecast[:rows, :, : len(forecast)] @ forecast
        return offsets.reshape(rows * count, -1), total.reshape(rows * count, -1)

    def _responses(self, mean: Array) -> tuple[Array, Array]:
        plant = self.plant
        layout = self.layout
        from_state, from_forecast = self.problem._free_maps
        steps, q, m, first = layout.steps, layout.n_outputs, layout.n_inputs, self.n_inputs
        inputs = np.eye(first + m, first + m + self.n_parameters)
        inputs *= np.tile(self.scale[q:], steps + 1)[:, None]
        theta = np.eye(self.n_parameters, inputs.shape[1], first + m)
        at_rest = np.tile(self.channels.disturbance_offset, steps)
        forecast = theta[self.forecast] - np.outer(at_rest, theta[-1])
        errors = self.shift @ theta + np.outer(mean, theta[-1])
        outputs = self.problem.stacked.G @ inputs[:first] + from_state @ theta[self.state]
        outputs += from_forecast @ forecast + errors
        trajectory = np.vstack([outputs, inputs[:first]]) + np.outer(layout.offset, theta[-1])
        innovations = solve_triangular(self.problem.stacked.Theta, errors, lower=True)
        state = theta[self.state]
        by_step = (np.split(x, steps) for x in (inputs[:first], forecast, innovations))
        for u, v, e in zip(*by_step, strict=True):
            state = plant.A @ state + plant.B @ u + plant.E @ v + plant.L @ e
        return np.vstack([trajectory, inputs[first:] + theta[self.previous]]), state


def _after_reading(problem: Problem) -> Problem:
    """The problem once y₀ has been read: steps 1 to T have the errors of the next horizon.

    Of the model error, this holds the part that depends on the inputs and the forecast. The rest
    depends on the reading, and is added at each step.
    """
    calibration, q = problem.calibration or Calibration(), problem.n_outputs
    rows, m, d = (problem.horizon + 1) * q, problem.n_inputs, problem.n_disturbances

    def delayed(samples: Array) -> Array:
        return np.pad(samples[:, : rows - q], ((0, 0), (q, 0)))

    def delayed_part(own: Array | None, start: int, width: int) -> Array:
        """Its first columns are for the present step, whose signals are the next past row's."""
        part = np.zeros((rows, max(calibration._shape[1], 1), (problem.horizon + 1) * width))
        if own is not None:
            part[q:, :, width:] = own[: rows - q, :, : part.shape[2] - width]
        if (on_past := calibration.on_past) is not None:
            part[q:, :, :width] = on_past[: rows - q, :, -(q + m + d) :][..., start : start + width]
        elif own is not None:
            part[q:, :, :width] = own[q:rows, :, :width]
        return part

    if problem.calibration is None:
        return problem.replace(samples=delayed(problem.samples))
    later = Calibration(
        kappa=calibration.kappa,
        errors=None if calibration.errors is None else delayed(calibration.errors),
        on_inputs=delayed_part(calibration.on_inputs, q, m),
        on_forecast=delayed_part(calibration.on_forecast, q + m, d),
    )
    return problem.replace(samples=delayed(problem.samples), calibration=later)
