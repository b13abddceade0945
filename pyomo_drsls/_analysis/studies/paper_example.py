"""The paper's simulated plant and noise, around the bundled example that states its settings."""

from __future__ import annotations

import numpy as np

from ..._io.examples import examples
from ..._io.problem_file import load_problem
from ..._problem.arrays import Array
from ..._problem.plant import PastWindow, Plant
from ..._problem.problem import Problem

# Every entry of the process noise and the measurement noise is uniform within this bound.
NOISE_BOUND = 0.01


def bundled() -> Problem:
    """The paper's problem on its true model. A file named ``paper`` does not replace it."""
    return load_problem(examples()["paper"])


def draw_noise(random: np.random.Generator, runs: int, steps: int) -> tuple[Array, Array]:
    """Process noise (runs × steps × 2) and measurement noise (runs × steps)."""
    noise = random.uniform(-NOISE_BOUND, NOISE_BOUND, (runs, steps, 3))
    return noise[:, :, :2], noise[:, :, 2]


def with_new_samples(truth: Problem, random: np.random.Generator) -> Problem:
    """Innovations from independent experiments under random inputs, each after a past window."""
    plant, past = _parts(truth)
    shape = truth.n_samples, len(past.inputs) + truth.horizon + 1
    inputs = random.uniform(-1, 1, shape)
    outputs, _ = _respond(plant, np.zeros(2), inputs, *draw_noise(random, *shape))
    innovations = _innovations(plant, np.zeros(2), inputs, outputs)
    return truth.replace(samples=innovations[:, len(past.inputs) :])


def with_new_past(truth: Problem, random: np.random.Generator) -> tuple[Problem, Array]:
    """The same past inputs from rest under new noise, and the true state that they leave."""
    plant, past = _parts(truth)
    inputs = past.inputs.T
    outputs, states = _respond(plant, np.zeros(2), inputs, *draw_noise(random, *inputs.shape))
    return truth.replace(initial=PastWindow(past.inputs, outputs[0])), states[0]


def draw_state(truth: Problem, random: np.random.Generator) -> Array:
    """A true state after the problem's own past window, which began at rest.

    The window does not determine it, so it is drawn with the Kalman filter's mean and covariance.
    """
    plant, past = _parts(truth)
    A, C, variance = plant.A, plant.C, NOISE_BOUND**2 / 3
    mean, covariance = np.zeros(2), np.zeros((2, 2))
    for applied, measured in zip(past.inputs, past.outputs, strict=True):
        gain = covariance @ C.T / (C @ covariance @ C.T + variance)
        mean = A @ (mean + gain @ (measured - C @ mean)) + plant.B @ applied
        covariance = A @ (covariance - gain @ C @ covariance) @ A.T + variance * np.eye(2)
    return random.multivariate_normal(mean, covariance, method="cholesky")


def innovations_met(truth: Problem, state: Array, process: Array, measurement: Array) -> Array:
    """The innovations of runs from ``state``. With the true model, inputs do not change them."""
    plant, idle = _parts(truth)[0], np.zeros(measurement.shape)
    assert truth._state is not None
    outputs, _ = _respond(plant, state, idle, process, measurement)
    return _innovations(plant, truth._state, idle, outputs)


def _parts(truth: Problem) -> tuple[Plant, PastWindow]:
    assert isinstance(truth.plant, Plant) and isinstance(truth.initial, PastWindow)
    return truth.plant, truth.initial


def _respond(
    plant: Plant, state: Array, inputs: Array, process: Array, measurement: Array
) -> tuple[Array, Array]:
    """The outputs under given inputs (both runs × steps), and the states after the last step."""
    states, outputs = np.tile(state, (len(inputs), 1)), np.zeros(inputs.shape)
    for step in range(inputs.shape[1]):
        outputs[:, step] = states @ plant.C[0] + measurement[:, step]
        states = states @ plant.A.T + inputs[:, [step]] @ plant.B.T + process[:, step]
    return outputs, states


def _innovations(plant: Plant, estimate: Array, inputs: Array, outputs: Array) -> Array:
    """The errors of the plant's predictor, started from ``estimate``."""
    estimates, innovations = np.tile(estimate[:, None], len(inputs)), np.zeros(inputs.shape)
    for step in range(inputs.shape[1]):
        innovations[:, step] = outputs[:, step] - plant.C[0] @ estimates
        estimates = plant.next_state(estimates, inputs[None, :, step], outputs[None, :, step])
    return innovations
