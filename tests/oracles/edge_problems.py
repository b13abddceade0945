"""The random problems, each pushed to a degenerate case that a solver might mishandle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple

import numpy as np
from random_problems import random_case

from pyomo_drsls import LinearCost, Policy, Problem, StackedPlant, Uncertainty, evaluate_policy

Case = tuple[Problem, Policy]


def edge_case(seed: int) -> tuple[str, Case]:
    """The name of the edge, and a case as from ``random_case``. Seeds take the edges in turn."""
    name = list(EDGES)[seed % len(EDGES)]
    return name, EDGES[name](seed)


def _with_plant(problem: Problem, *, on_G: object = 1, on_y0: float = 1) -> Problem:
    old = problem.stacked
    plant = StackedPlant(old.G * np.asarray(on_G), old.Theta, old.y0 * on_y0, problem.horizon)
    return problem.replace(plant=plant, initial=None)


def _dead_input(problem: Problem) -> Problem:
    is_alive = np.arange(problem.stacked.G.shape[1]) % problem.n_inputs > 0
    return _with_plant(problem, on_G=is_alive)


def _radii_times(*factors: float) -> Callable[[Problem], Problem]:
    return lambda problem: problem.replace(
        uncertainty=Uncertainty(*np.multiply(astuple(problem.uncertainty), factors))
    )


def _many_samples(problem: Problem) -> Problem:
    draws = np.random.default_rng(0).standard_t(4, (520, problem.samples.shape[1]))
    return problem.replace(samples=draws * problem.samples.std(axis=0))


def _outlier(problem: Problem) -> Problem:
    return problem.replace(samples=np.vstack([problem.samples, 100 * problem.samples[0]]))


def _shifted_cost(seed: int, multiple: float) -> Case:
    """The cost, plus a multiple of what the fitted policy costs on the samples."""
    problem, policy = random_case(seed)
    shift = multiple * evaluate_policy(problem, policy).cost_parts["sample_mean"]
    return problem.replace(cost=problem.cost + LinearCost(constant=shift)), policy


def _changed(change: Callable[[Problem], Problem]) -> Callable[[int], Case]:
    return lambda seed: random_case(seed, change)


EDGES: dict[str, Callable[[int], Case]] = {
    "one sample": _changed(lambda x: x.replace(samples=x.samples[:1])),
    "no noise": _changed(lambda x: x.replace(samples=0 * x.samples)),
    "repeated samples": _changed(lambda x: x.replace(samples=np.tile(x.samples[:2], (3, 1)))),
    "an outlier": _changed(_outlier),
    "many samples": lambda seed: random_case(seed, _many_samples, horizon=2),
    "at rest": _changed(lambda x: _with_plant(x, on_y0=0)),
    "far from rest": _changed(lambda x: _with_plant(x, on_y0=300)),
    "a dead input": _changed(_dead_input),
    "gamma1 alone": _changed(_radii_times(5, 0, 0, 0)),
    "kappa alone": _changed(_radii_times(0, 0, 0, 5)),
    "tiny radii": _changed(_radii_times(1e-5, 1e-5, 1e-5, 1e-5)),
    "large radii": _changed(_radii_times(30, 30, 30, 30)),
    "a tail below one sample": _changed(lambda x: x.replace(cvar_tail=0.01)),
    "horizon 1": lambda seed: random_case(seed, horizon=1),
    "horizon 12": lambda seed: random_case(seed, horizon=12),
    "a cost near zero": lambda seed: _shifted_cost(seed, -1),
    "a large constant cost": lambda seed: _shifted_cost(seed, -1000),
}
