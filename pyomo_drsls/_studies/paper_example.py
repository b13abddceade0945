"""The paper's simulated plant, its noise, and the design problem built from its data."""

from __future__ import annotations

import numpy as np

from .._problem.arrays import Array
from .._problem.costs import NormCost
from .._problem.limits import BoxLimits
from .._problem.plant import PastWindow, Plant
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty

PLANT = Plant(A=[[0.7326, -0.0861], [0.1722, 0.9909]], B=[0.0609, 0], C=[0, 1.4142], L=[0.1, 0.1])
RADII = Uncertainty(gamma1=0.01, gamma2=0.01, gamma3=0.01, kappa=0.005)
HORIZON = 15
PAST_STEPS = 25
SAMPLES = 100
NOISE_BOUND = 0.01
# Our choice: the paper does not say where its plant starts.
PAST_INPUT = 0.5


def draw_noise(random: np.random.Generator, runs: int, steps: int) -> tuple[Array, Array]:
    """Process noise (runs × steps × 2) and measurement noise (runs × steps)."""
    noise = random.uniform(-NOISE_BOUND, NOISE_BOUND, (runs, steps, 3))
    return noise[:, :, :2], noise[:, :, 2]


def draw_samples(random: np.random.Generator) -> Array:
    """Innovations from independent experiments under random inputs, each after a past window."""
    steps = PAST_STEPS + HORIZON + 1
    inputs = random.uniform(-1, 1, (SAMPLES, steps))
    outputs, _ = respond(np.zeros(2), inputs, *draw_noise(random, SAMPLES, steps))
    return innovations_of(np.zeros(2), inputs, outputs)[:, PAST_STEPS:]


def draw_problem(random: np.random.Generator, samples: Array) -> tuple[Problem, Array]:
    """The problem on the true model after a noisy past, and the true state that it left."""
    inputs = np.full((1, PAST_STEPS), PAST_INPUT)
    outputs, states = respond(np.zeros(2), inputs, *draw_noise(random, 1, PAST_STEPS))
    return make_problem(PastWindow(inputs[0], outputs[0]), samples), states[0]


def make_problem(past: PastWindow, samples: Array) -> Problem:
    return Problem(
        horizon=HORIZON,
        plant=PLANT,
        initial=past,
        samples=samples,
        uncertainty=RADII,
        cost=NormCost(output_weights=1.0, input_weights=0.1),
        limits=BoxLimits(output_min=-0.01, input_min=-1.0, input_max=1.0),
    )


def respond(state: Array, inputs: Array, process: Array, measurement: Array) -> tuple[Array, Array]:
    """The outputs under given inputs (both runs × steps), and the states after the last step."""
    states, outputs = np.tile(state, (len(inputs), 1)), np.zeros(inputs.shape)
    for step in range(inputs.shape[1]):
        outputs[:, step] = states @ PLANT.C[0] + measurement[:, step]
        states = states @ PLANT.A.T + inputs[:, [step]] @ PLANT.B.T + process[:, step]
    return outputs, states


def innovations_of(estimate: Array, inputs: Array, outputs: Array) -> Array:
    """The errors of the true model's predictor, started from ``estimate``."""
    estimates, innovations = np.tile(estimate[:, None], len(inputs)), np.zeros(inputs.shape)
    for step in range(inputs.shape[1]):
        innovations[:, step] = outputs[:, step] - PLANT.C[0] @ estimates
        estimates = PLANT.next_state(estimates, inputs[None, :, step], outputs[None, :, step])
    return innovations
