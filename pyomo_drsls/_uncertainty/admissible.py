"""The model errors and the noise that a calibration admits, in the signals' own units.

This reads the calibration a second time on purpose, so that ``verify`` and ``simulate`` can expose
a mistake in the scaled view from which the bound is computed.
"""

import numpy as np

from .._bounds import BOUNDS
from .._errors import InputError
from .._problem.arrays import Array
from .._problem.plant import PastWindow
from .._problem.problem import Problem
from .._problem.uncertainty import Calibration
from .true_plant import noise_samples


def prediction_errors(problem: Problem) -> Array:
    """The samples of w, one a row, with the effect of the forecast's errors."""
    given = None if problem.calibration is None else problem.calibration.errors
    Theta = problem.stacked.Theta
    own = problem.samples @ Theta.T if given is None else given[:, : len(Theta)]
    samples, errors = noise_samples(problem, own)
    if errors is None:
        return samples
    return samples + errors.reshape(len(samples), -1) @ problem._free_maps[1].T


def forecast_errors(problem: Problem) -> Array:
    """The forecast's error ε in each of those samples, stacked step by step."""
    count, errors = len(prediction_errors(problem)), problem.forecast_errors
    errors = np.zeros((1, *problem._forecast.shape)) if errors is None else errors
    return errors[np.arange(count) % len(errors)].reshape(count, -1)


def error_ellipsoids(problem: Problem) -> Array:
    """[Sᵣ, sᵣ, Fᵣ] for each output row r, whose model error is at most ‖Sᵣu + sᵣ + Fᵣε‖₂."""
    calibration, channels = problem.calibration or Calibration(), problem.channels
    rows, inputs = problem.stacked.G.shape
    ellipsoids = np.zeros((rows, max(calibration._shape[1], 1), inputs + 1))
    if calibration.on_inputs is not None:
        ellipsoids[..., :-1] = calibration.on_inputs[:rows, :, :inputs]
    if calibration.constant is not None:
        ellipsoids[..., -1] += calibration.constant[:rows]
    if calibration.on_state is not None and problem._state is not None:
        ellipsoids[..., -1] += calibration.on_state[:rows] @ problem._state
    on_forecast = np.zeros((*ellipsoids.shape[:2], problem._forecast.size))
    if calibration.on_forecast is not None:
        on_forecast = calibration.on_forecast[:rows, :, : problem._forecast.size]
        forecast = problem._forecast - channels.disturbance_offset
        ellipsoids[..., -1] += on_forecast @ forecast.ravel()
    if calibration.on_past is not None and isinstance(past := problem.initial, PastWindow):
        offset = np.r_[channels.output_offset, channels.input_offset, channels.disturbance_offset]
        window = (np.column_stack([past.outputs, past.inputs, past.disturbances]) - offset).ravel()
        ellipsoids[..., -1] += calibration.on_past[:rows] @ window[-calibration.on_past.shape[2] :]
    return np.concatenate([ellipsoids, on_forecast], axis=2)


def default_innovations(problem: Problem, bound: str) -> Array:
    """The noise that ``bound`` rests on, with one sequence for each forecast error at least."""
    errors = None if problem.calibration is None else problem.calibration.errors
    if not BOUNDS[bound].uses_calibration or errors is None:
        return noise_samples(problem)[0]
    Theta = problem.stacked.Theta
    try:
        innovations = np.linalg.solve(Theta, errors[:, : len(Theta)].T).T
    except np.linalg.LinAlgError:
        reason = "expected some: Θ is singular, so the calibration's errors do not determine them"
        raise InputError(reason, "innovations") from None
    return noise_samples(problem, innovations.astype(float))[0]
