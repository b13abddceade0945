"""The paper's study: DR-SLS and its baselines, designed on wrong models and run on the true one."""

from __future__ import annotations

import itertools
import json
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._bounds.guarantee import finite_or_none
from ..._errors import DRSLSError
from ..._io.atomic import PathLike, staging
from ..._io.examples import examples
from ..._io.problem_file import load_problem
from ..._io.tables import write_table
from ..._plots.design import plot_comparison, plot_method
from ..._problem.arrays import Array, as_choice, as_flag, as_integer, induced_norm
from ..._problem.plant import PastWindow, Plant
from ..._problem.problem import Problem
from ..._uncertainty.mismatch import wasserstein_distance
from ..._uncertainty.perturbation import draw_state_space
from ..simulation import Simulation, mean_interval, simulate
from .parallel import Progress, case_seeds, run_cases, solve_case, uninterrupted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..._design.result import Result

FORMAT_VERSION = 1
_MAX_MODELS = 10_000
_MAX_RUNS_IN_ALL = 250_000
_FIGURES = {"n-sls.png": "n-sls", "dr-sls.png": "dr-sls", "comparison.png": None}
_COLUMNS = ("format_version", "method", "model", "run", "predicted_cost", "closed_loop_cost")
_VERDICTS = ("output_violated", "input_violated", "failure")
# "n-sls" itself has the default tie-break, the least gain.
METHODS = ("dr-sls", "dr-sls-sharp", "n-sls", "n-sls-least-norm", "n-sls-pure-feedback")

# Every entry of the process noise and the measurement noise is uniform within this bound.
NOISE_BOUND = 0.01


@dataclass(frozen=True, eq=False)
class Reproduction:
    """The outcome of :func:`reproduce`.

    Attributes:
        seed: of all its draws.
        models: the number of perturbed models.
        runs: the number of closed-loop runs for each model and method.
        fresh_data: whether the samples and past windows were drawn anew.
    """

    seed: int
    models: int
    runs: int
    fresh_data: bool
    _names: tuple[str, ...] = field(repr=False)
    _truth: Problem = field(repr=False)
    _cases: tuple[ModelCase, ...] = field(repr=False)

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """Each method's figures, averaged over the models for which it gave a policy."""
        return {method: self._summary(method) for method in self._names}

    def to_dict(self) -> dict[str, Any]:
        """The settings and each method's figures, for JSON."""
        distances = [x.sample_distance for x in self._cases if x.sample_distance is not None]
        earlier, later = self._truth.samples[:, :-1].ravel(), self._truth.samples[:, 1:].ravel()
        return {
            "seed": self.seed,
            "models": self.models,
            "runs": self.runs,
            "fresh_data": self.fresh_data,
            "methods": self.methods,
            "kappa": self._truth.uncertainty.kappa,
            "sample_distance": _mean(distances),
            "innovation_correlation": float(np.corrcoef(earlier, later)[0, 1]),
        }

    def plot(self, path: PathLike | None = None, *, method: str | None = None) -> Figure:
        """The costs and violations of all methods, or the trajectories of one ``method``.

        Args:
            path: a .png, .pdf or .svg file to write, if any.
            method: a key of :attr:`methods`, or None for all.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the method is unknown, or the file has another suffix or cannot be
                written.
        """
        return self._drawing(method)(path=path)

    def save(self, folder: PathLike, *, jobs: int = 1) -> list[str]:
        """Write the three figures, every run and the summary: all of them, or none.

        Args:
            folder: where to write. It is made if need be, and files of the same names are replaced.
            jobs: the number of local processes that write.

        Returns:
            The files' names.

        Raises:
            DRSLSError: if a file cannot be written.
        """
        figures = {name: self._drawing(method) for name, method in _FIGURES.items()}
        writers = figures | {"runs.csv": partial(_write_runs, self._names, self._cases)}
        with staging(folder) as scratch:
            # A worker that is reused may be in another folder.
            files = [partial(x, path=scratch.absolute() / name) for name, x in writers.items()]
            outcomes = run_cases(operator.call, files, jobs=jobs)
            for name, outcome in zip(writers, outcomes, strict=True):
                if outcome.error is not None:
                    raise DRSLSError(f"cannot write {name}: {outcome.error}")
            summary = {"format_version": FORMAT_VERSION} | self.to_dict()
            (scratch / "summary.json").write_text(json.dumps(summary, indent=1) + "\n", "utf-8")
            return sorted(file.name for file in scratch.iterdir())

    def _drawing(self, method: str | None) -> Callable[..., Figure]:
        """A figure's function with just its own data, which is cheap to send to a worker."""
        if method is None:
            by_model = {
                x: [(t.predicted_cost, t.costs.mean(), t.violated.mean()) for t in self._trials(x)]
                for x in self._names
            }
            return partial(plot_comparison, by_model)
        trials = self._trials(as_choice(method, "method", self._names))
        size = self._truth._scaled.layout.size
        predicted = np.reshape([x.prediction for x in trials], (-1, size))
        reached = np.reshape([x.trajectories for x in trials], (-1, size))
        title = f"{method} on {len(trials)} perturbed model(s), simulated"
        return partial(plot_method, self._truth, predicted, reached, title=title)

    def _trials(self, method: str) -> list[Trial]:
        return [case.trials[method] for case in self._cases if method in case.trials]

    def _summary(self, method: str) -> dict[str, Any]:
        trials = self._trials(method)
        costs = np.array([x.costs.mean() for x in trials])
        return {
            "predicted_cost": _mean([x.predicted_cost for x in trials]),
            "predicted_margin": _mean([x.margin for x in trials]),
            "closed_loop_cost": _mean(list(costs)),
            # The runs of one model share its past, so only the models are independent.
            "closed_loop_interval": [finite_or_none(end) for end in mean_interval(costs)],
            "largest_run_cost": max((float(x.costs.max()) for x in trials), default=None),
            "violation_rate": _mean([x.violated.mean() for x in trials]),
            "output_violation_rate": _mean([x.output_violated.mean() for x in trials]),
            "input_violation_rate": _mean([x.input_violated.mean() for x in trials]),
            "feedback_norm": _mean([x.feedback_norm for x in trials]),
            "largest_rho": max((x.rho for x in trials), default=None),
            "models_solved": len(trials),
            "models_above_prediction": sum(int(x.costs.mean() > x.predicted_cost) for x in trials),
            "failures": [
                {"model": index, "reason": case.failures[method]}
                for index, case in enumerate(self._cases)
                if method in case.failures
            ],
        }


def reproduce(
    *,
    models: int = 50,
    runs: int = 200,
    seed: int = 0,
    fresh_data: bool = False,
    sample_average: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Repeat the paper's simulated experiment. No file is written; see :meth:`Reproduction.save`.

    Each model is a random one within the radii of the true plant, and all its methods meet the
    same noise. The result depends on ``seed``, but not on ``jobs`` or ``scheduler``.

    Args:
        models: the number of perturbed models.
        runs: the number of closed-loop runs for each model and method.
        seed: of all draws.
        fresh_data: draw new samples, and a new past window for each model. By default both are
            those of the bundled ``paper`` example.
        sample_average: add that baseline, which takes far longer than all the other designs.
        jobs: the number of local worker processes.
        scheduler: the address of a Dask cluster to use in their place.
        progress: called now and then with a line of text.

    Returns:
        Each method's figures and runs. A model that fails is recorded, and the rest go on.

    Raises:
        InputError: if a count is out of range, or the cluster cannot be reached.
        MissingExtraError: if a scheduler is given, and Dask is not installed.
    """
    models = as_integer(models, "models", minimum=1, maximum=_MAX_MODELS)
    runs = as_integer(runs, "runs", minimum=1, maximum=_MAX_RUNS_IN_ALL // models)
    for_samples, *for_models = case_seeds(seed, models + 1)
    # By its folder, so that a file named "paper" does not replace it.
    truth = load_problem(examples()["paper"])
    if fresh_data := as_flag(fresh_data, "fresh_data"):
        truth = with_new_samples(truth, np.random.default_rng(for_samples))
    names = (*METHODS, "sample-average") if as_flag(sample_average, "sample_average") else METHODS
    work = partial(run_model, truth, names, runs, fresh_data)
    outcomes = run_cases(work, for_models, jobs, scheduler, progress, noun="models")
    cases = (x.value or ModelCase({}, dict.fromkeys(names, str(x.error))) for x in outcomes)
    return Reproduction(int(seed), models, runs, fresh_data, names, truth, tuple(cases))


def _write_runs(methods: Sequence[str], cases: Sequence[ModelCase], *, path: PathLike) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for method, (model, case) in itertools.product(methods, enumerate(cases)):
            start = (FORMAT_VERSION, method, model)
            if method in case.failures:
                yield (*start, *[None] * 5, case.failures[method])
                continue
            trial = case.trials[method]
            predicted, costs = round(trial.predicted_cost, 8), trial.costs.round(8).tolist()
            flags = np.column_stack([trial.output_violated, trial.input_violated]).astype(int)
            for run, (cost, pair) in enumerate(zip(costs, flags.tolist(), strict=True)):
                yield (*start, run, predicted, cost, *pair, None)

    write_table(path, _COLUMNS + _VERDICTS, rows())


def _mean(values: list[float]) -> float | None:
    return float(np.mean(values)) if values else None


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
    noise: dict[str, Any] = {"process_noise": process, "measurement_noise": measurement}
    trials, failures, designs = {}, {}, _designs(problem)
    for method in methods:
        try:
            result = uninterrupted(designs[method]())
            if result.policy is None:
                failures[method] = result.status
                continue
            closed_loop = simulate(problem, result.policy, plant=truth.plant, state=state, **noise)
            trials[method] = _trial(result, closed_loop)
        except DRSLSError as error:
            failures[method] = str(error)

    count = truth.n_samples
    met = innovations_met(truth, state, process[:count], measurement[:count])
    return ModelCase(trials, failures, wasserstein_distance(truth.samples, met))


def _designs(problem: Problem) -> dict[str, Callable[[], Result]]:
    # Imported here so that a process which only hands out the cases never loads Pyomo.
    from .baselines import break_tie, solve_nominal, solve_sample_average

    nominal = cache(lambda: solve_nominal(problem))
    return {
        "dr-sls": lambda: solve_case(problem),
        "dr-sls-sharp": lambda: solve_case(problem, bound="sharp"),
        "n-sls": nominal,
        "n-sls-least-norm": lambda: break_tie(nominal(), "least-norm"),
        "n-sls-pure-feedback": lambda: break_tie(nominal(), "pure-feedback"),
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
