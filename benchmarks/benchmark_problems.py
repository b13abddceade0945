"""The simulated problems that the benchmark times."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import pyomo_drsls as drsls

LARGE_UNIT = 1e5


def resampled(problem: drsls.Problem, count: int, horizon: int | None = None) -> drsls.Problem:
    """The problem with ``count`` new Gaussian samples of the same size, over ``horizon``."""
    horizon = horizon or problem.horizon
    shape = count, (horizon + 1) * problem.n_outputs
    samples = np.random.default_rng(0).normal(0, problem.samples.std(), shape)
    return problem.replace(horizon=horizon, samples=samples)


def unstable(count: int = 100) -> drsls.Problem:
    problem = drsls.load_problem("unstable")
    return problem if count == problem.n_samples else resampled(problem, count)


def stable(count: int = 100, horizon: int = 15) -> drsls.Problem:
    """A slow stable plant. Its radii are small enough for feedback to pay at every horizon."""
    problem = unstable().replace(
        plant=drsls.Plant(A=0.95, B=1.0, C=1.0, L=0.8),
        uncertainty=drsls.Uncertainty(0.003, 0.003, 0.003, 0.005),
    )
    return resampled(problem, count, horizon)


def two_norm() -> drsls.Problem:
    return unstable().replace(cost=drsls.NormCost(output_weights=1, input_weights=0.1, norm=2))


def cvar() -> drsls.Problem:
    """Output limits that bind in their worst fifth."""
    limits = drsls.BoxLimits(output_min=-3.4, input_min=-4.4, input_max=4.4)
    return unstable().replace(limits=limits, cvar_tail=0.2)


def badly_scaled(unit: float = LARGE_UNIT) -> drsls.Problem:
    """Signals near ``unit``, and γ₁ = 1e-6."""
    problem = unstable()
    return problem.replace(
        initial=drsls.InitialState([unit]),
        samples=unit * problem.samples,
        uncertainty=drsls.Uncertainty(1e-6, 0.003, 0.003 * unit, 0.005 * unit),
        limits=drsls.BoxLimits(output_min=-unit, input_min=-2 * unit, input_max=2 * unit),
    )


# Each comes with a ρ and a σ near its optimum, for the fixed solves.
FAMILY: dict[str, tuple[Callable[[], drsls.Problem], float, float]] = {
    "unstable": (unstable, 0.003, 2.0),
    "unstable, N = 1,000": (lambda: unstable(1000), 0.003, 2.0),
    "stable": (stable, 0.002, 2.0),
    "paper": (lambda: drsls.load_problem("paper"), 0.0, 1.0),
    "CVaR": (cvar, 0.002, 2.0),
    "badly scaled": (badly_scaled, 1e-6, 2.5),
    "2-norm": (two_norm, 0.002, 2.0),
    "quadruple tank": (lambda: drsls.load_problem("quadruple-tank"), 0.0026, 2.1),
}
