"""The paper's simulated experiment: its plant and noise, and the designs on one perturbed model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..._errors import DRSLSError
from ..._io.examples import examples
from ..._io.problem_file import load_problem
from ..._problem.arrays import Array, induced_norm
from ..._problem.plant import PastWindow, Plant
from ..._problem.problem import Problem
from ..._uncertainty.mismatch import wasserstein_distance
from ..._uncertainty.perturbation import draw_state_space
from ..simulation import Simulation, simulate
from .parallel import solve_case, uninterrupted

if TYPE_CHECKING:
    from ..._design.result import Result

# "n-sls" itself has the default tie-break, the least gain.
_OTHER_TIE_BREAKS = ("least-norm", "pure-feedback")
METHODS = ("dr-sls", "dr-sls-sharp", "n-sls", *(f"n-sls-{name}" for name in _OTHER_TIE_BREAKS))

# Every entry of the process noise and the measurement noise is uniform within this bound.
NOISE_BOUND = 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    """One design in closed loop. ``prediction`` is its mean trajectory on its own model."""

    predicted_cost: float
    margin: float
    rho: float
    feedback_norm: float
    prediction: Array
    trajectories: Array
    costs: Array
    output_violated: NDArray[np.bool_]
    input_violated: NDArray[np.bool_]

    @property
    def violated(self) -> NDArray[np.bool_]:
        return self.output_violated | self.input_violated


@dataclass(frozen=True, eq=False)
class ModelCase:
    """A trial for each method, or the reason why there is none.

    ``sample_distance`` is the Wasserstein distance from the samples to the innovations of the
    runs, which Assumption 3 wants below κ.
    """

    trials: Mapping[str, Trial]
    failures: Mapping[str, str]
    sample_distance: float | None = None


def run_model(
    truth: Problem, methods: Sequence[str], runs: int, new_past: bool, seed: np.random.SeedSequence
) -> ModelCase:
    random = np.random.default_rng(seed)
    if new_past:
        truth, state = with_new_past(truth, random)
    else:
        state = draw_state(truth, random)
    # A norm is symmetric, so the truth is also within the radii of this model.
    problem = truth.replace(plant=draw_state_space(truth, random))
    process, measurement = draw_noise(random, runs, truth.horizon + 1)
    trials, failures = {}, {}
    designs = _designs(problem)
    for method in methods:
        try:
            result = uninterrupted(designs[method]())
            if result.policy is None:
                failures[method] = result.status
                continue
            closed_loop = simulate(
                problem,
                result.policy,
                plant=truth.plant,
                state=state,
                process_noise=process,
                measurement_noise=measurement,
            )
            trials[method] = _trial(result, closed_loop)
        except DRSLSError as error:
            failures[method] = str(error)

    count = truth.n_samples
    met = innovations_met(truth, state, process[:count], measurement[:count])
    return ModelCase(trials, failures, wasserstein_distance(truth.samples, met))


def _designs(problem: Problem) -> dict[str, Callable[[], Result]]:
    # Imported here so that a process which only hands out the cases never loads Pyomo.
    from .baselines import break_tie, solve_nominal, solve_sample_average

    nominal = functools.cache(lambda: solve_nominal(problem))

    def nominal_with(tie_break: str) -> Result:
        return break_tie(nominal(), tie_break)

    return {
        "dr-sls": lambda: solve_case(problem),
        "dr-sls-sharp": lambda: solve_case(problem, bound="sharp"),
        "n-sls": nominal,
        **{f"n-sls-{name}": functools.partial(nominal_with, name) for name in _OTHER_TIE_BREAKS},
        "sample-average": lambda: solve_sample_average(problem),
    }


def _trial(result: Result, closed_loop: Simulation) -> Trial:
    guarantee = result.guarantee
    assert guarantee is not None and guarantee.rho is not None
    mean = result.problem._scaled.mean_disturbance
    on_output = np.array([name.startswith("y") for name in closed_loop.limit_names])
    return Trial(
        predicted_cost=guarantee.cost,
        margin=guarantee.cost - guarantee.cost_parts["sample_mean"],
        rho=guarantee.rho,
        feedback_norm=induced_norm(guarantee.responses.phi_u),
        prediction=guarantee.responses.trajectories(mean[:, None])[:, 0],
        trajectories=closed_loop.trajectories,
        costs=closed_loop.costs,
        output_violated=np.asarray(closed_loop.violations[:, on_output].any(axis=1)),
        input_violated=np.asarray(closed_loop.violations[:, ~on_output].any(axis=1)),
    )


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
