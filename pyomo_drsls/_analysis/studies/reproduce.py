"""The paper's study: DR-SLS and its baselines, designed on wrong models and run on the true one."""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._bounds.guarantee import finite_or_none
from ..._errors import DRSLSError
from ..._io.atomic import PathLike, staging
from ..._io.tables import write_table
from ..._plots.studies import plot_comparison, plot_method
from ..._problem.arrays import as_choice, as_flag, as_integer
from ..._problem.problem import Problem
from ..simulation import mean_interval
from .paper_example import METHODS, ModelCase, Trial, bundled, run_model, with_new_samples
from .parallel import Progress, case_seeds, run_cases

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_MAX_MODELS = 10_000
_MAX_RUNS_IN_ALL = 250_000
_FIGURES = {"n-sls.png": "n-sls", "dr-sls.png": "dr-sls", "comparison.png": None}
_COLUMNS = (
    "format_version",
    "method",
    "model",
    "run",
    "predicted_cost",
    "closed_loop_cost",
    "output_violated",
    "input_violated",
    "failure",
)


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
        writers: dict[str, Callable[..., object]] = {
            name: self._drawing(method) for name, method in _FIGURES.items()
        }
        writers["runs.csv"] = functools.partial(_write_runs, self._names, self._cases)
        with staging(folder) as scratch:
            # A worker that is reused may be in another folder.
            files = [(write, scratch.absolute() / name) for name, write in writers.items()]
            for name, outcome in zip(writers, run_cases(_write, files, jobs=jobs), strict=True):
                if outcome.error is not None:
                    raise DRSLSError(f"cannot write {name}: {outcome.error}")
            summary = {"format_version": FORMAT_VERSION} | self.to_dict()
            (scratch / "summary.json").write_text(json.dumps(summary, indent=1) + "\n", "utf-8")
            return sorted(file.name for file in scratch.iterdir())

    def _drawing(self, method: str | None) -> Callable[..., Figure]:
        """A figure's function with just its own data, which is cheap to send to a worker."""
        if method is None:
            by_model = {
                name: np.reshape(
                    [(x.predicted_cost, x.costs.mean(), x.violated.mean()) for x in trials], (-1, 3)
                )
                for name, trials in zip(self._names, map(self._trials, self._names), strict=True)
            }
            return functools.partial(plot_comparison, by_model)
        trials = self._trials(as_choice(method, "method", self._names))
        size = self._truth._scaled.layout.size
        return functools.partial(
            plot_method,
            self._truth,
            np.reshape([x.prediction for x in trials], (-1, size)),
            np.reshape([x.trajectories for x in trials], (-1, size)),
            title=f"{method} on {len(trials)} perturbed model(s), simulated",
        )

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
    truth = bundled()
    if fresh_data := as_flag(fresh_data, "fresh_data"):
        truth = with_new_samples(truth, np.random.default_rng(for_samples))
    names = (*METHODS, "sample-average") if as_flag(sample_average, "sample_average") else METHODS
    work = functools.partial(run_model, truth, names, runs, fresh_data)
    outcomes = run_cases(
        work, for_models, jobs=jobs, scheduler=scheduler, progress=progress, noun="models"
    )
    cases = (x.value or ModelCase({}, dict.fromkeys(names, str(x.error))) for x in outcomes)
    return Reproduction(int(seed), models, runs, fresh_data, names, truth, tuple(cases))


def _write(file: tuple[Callable[..., object], PathLike]) -> None:
    write, path = file
    write(path=path)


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

    write_table(path, _COLUMNS, rows())


def _mean(values: list[float]) -> float | None:
    return float(np.mean(values)) if values else None
