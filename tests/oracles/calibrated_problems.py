"""Small seeded problems for the calibrated bound, made from those of ``random_problems``."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from random_problems import Array, random_case

from pyomo_drsls._policy.policy import Policy
from pyomo_drsls._problem.channels import Channels
from pyomo_drsls._problem.costs import QuadraticCost
from pyomo_drsls._problem.plant import InitialState, PastWindow, Plant
from pyomo_drsls._problem.problem import Problem
from pyomo_drsls._problem.uncertainty import Calibration, Uncertainty


def calibrated_case(seed: int, *, horizon: int | None = None) -> tuple[Problem, Policy]:
    """A calibrated problem, and a feedback policy that just meets its limits.

    About half have a quadratic cost, and a quarter measured disturbances. Some have no model
    error, no κ, their own samples of w, or a calibration for a longer horizon.
    """
    rng = np.random.default_rng([seed, 11])

    def change(problem: Problem) -> Problem:
        y_unit = np.sqrt(np.square(problem.samples).reshape(-1, problem.n_outputs).mean(axis=0))
        gains = problem.stacked.G.reshape(-1, problem.n_outputs, problem.stacked.G.shape[1])
        gains = np.abs(gains[:2, :, : problem.n_inputs]) / y_unit[:, None]
        y_unit, u_unit = 8 * y_unit, 8 / gains.max(axis=(0, 1))
        if isinstance(problem.plant, Plant) and rng.random() < 0.35:
            problem = _with_disturbances(rng, problem, y_unit)
        return problem.replace(
            cost=_quadratic(rng, problem, y_unit, u_unit) if rng.random() < 0.5 else problem.cost,
            uncertainty=Uncertainty(),
            calibration=_calibration(rng, problem, y_unit, u_unit),
        )

    return random_case(seed, change, horizon=horizon, bound="calibrated")


def _with_disturbances(rng: Generator, problem: Problem, y_unit: Array) -> Problem:
    plant, initial, count = problem.plant, problem.initial, int(rng.integers(1, 3))
    offset, steps = rng.normal(0, 10, count), problem.horizon + 1
    if isinstance(initial, PastWindow):
        measured = offset + rng.normal(size=(len(initial.inputs), count))
        initial = PastWindow(initial.inputs, initial.outputs, measured)
    E, F = (0.1 * y_unit[:, None] * rng.normal(size=(len(y_unit), count)) for _ in range(2))
    errors = rng.normal(0.1, 0.4, (rng.integers(2, 30), steps, count))
    return problem.replace(
        plant=Plant(plant.A, plant.B, plant.C, plant.L, plant.D, E=plant.L @ E, F=F),
        initial=initial,
        channels=Channels(**vars(problem.channels) | {"disturbance_offset": offset}),
        forecast=offset + rng.normal(size=(rng.integers(1, steps + 1), count)),
        forecast_errors=errors if rng.random() < 0.5 else None,
    )


def _quadratic(rng: Generator, problem: Problem, y_unit: Array, u_unit: Array) -> QuadraticCost:
    def weights(unit: Array) -> Array:
        factor = (np.eye(len(unit)) + 0.4 * rng.normal(size=(len(unit), len(unit)))) / unit
        return factor.T @ factor if rng.random() < 0.4 else np.square(factor).sum(axis=0)

    shape = [y_unit.shape, (problem.horizon + 1, len(y_unit))][rng.integers(2)]
    return QuadraticCost(
        output_weights=weights(y_unit),
        input_weights=10 ** rng.uniform(-2, 0) * weights(u_unit),
        output_reference=problem.channels.output_offset + y_unit * rng.normal(0, 0.3, shape),
        input_reference=problem.channels.input_offset,
        terminal_weights=3 * weights(y_unit) if rng.random() < 0.3 else None,
        input_rate_weights=0.1 * weights(u_unit) if rng.random() < 0.3 else None,
    )


def _calibration(rng: Generator, problem: Problem, y_unit: Array, u_unit: Array) -> Calibration:
    steps = problem.horizon + 1 + 2 * (rng.random() < 0.15)
    q, d, directions = problem.n_outputs, problem.n_disturbances, int(rng.integers(1, 5))
    size = 10 ** rng.uniform(-2.7, -1.5) * (rng.random() > 0.1)
    rows = np.tile(y_unit, steps)

    def part(units: Array) -> Array:
        return (
            size
            * rows[:, None, None]
            * rng.normal(size=(len(rows), directions, len(units)))
            / units
        )

    def causal(units: Array, lag: int) -> Array:
        mask = np.kron(np.tri(steps, k=-lag), np.ones((q, len(units))))
        return part(np.tile(units, steps)) * mask[:, None]

    parts = {
        "on_inputs": causal(u_unit, int(rng.random() < 0.7)),
        "on_forecast": causal(np.ones(d), 0),
        "constant": part(np.ones(1))[..., 0],
    }
    if isinstance(problem.initial, PastWindow):
        parts["on_past"] = part(np.tile(np.r_[y_unit, u_unit, np.ones(d)], 2))
    elif isinstance(problem.initial, InitialState):
        parts["on_state"] = part(np.ones(len(problem.initial.state)))
    parts = {key: x for key, x in parts.items() if rng.random() < 0.9}
    if rng.random() < 0.4:
        walks = rng.standard_t(4, (rng.integers(2, 30), steps, q)).cumsum(axis=1)
        parts["errors"] = 0.05 * y_unit * (walks + 0.3)
    return Calibration(kappa=rng.uniform(0, 0.5) * (rng.random() > 0.15), **parts)
