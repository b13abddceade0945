"""One of the paper's perturbed models: every design made for it, and its runs on the true plant."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..._errors import DRSLSError
from ..._problem.arrays import Array, induced_norm
from ..._problem.problem import Problem
from ..._uncertainty.mismatch import wasserstein_distance
from ..._uncertainty.perturbation import draw_state_space
from ..simulation import Simulation, simulate
from . import paper_example as paper
from .solving import solve_case, uninterrupted

if TYPE_CHECKING:
    from ..._design.result import Result

# "n-sls" itself has the default tie-break, the least gain.
_OTHER_TIE_BREAKS = ("least-norm", "pure-feedback")
METHODS = ("dr-sls", "dr-sls-sharp", "n-sls", *(f"n-sls-{name}" for name in _OTHER_TIE_BREAKS))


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
        truth, state = paper.with_new_past(truth, random)
    else:
        state = paper.draw_state(truth, random)
    # A norm is symmetric, so the truth is also within the radii of this model.
    problem = truth.replace(plant=draw_state_space(truth, random))
    process, measurement = paper.draw_noise(random, runs, truth.horizon + 1)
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
    met = paper.innovations_met(truth, state, process[:count], measurement[:count])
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
