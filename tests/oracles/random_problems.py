"""Small seeded problems that between them use every feature, for tests and benchmarks.

Radii and limits are fitted around a least-squares policy. That policy proves most problems
feasible, and as it is not the optimum, the limits tend to bind.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pyomo_drsls._bounds.guarantee import evaluate_policy
from pyomo_drsls._policy.policy import Policy
from pyomo_drsls._problem.channels import Channels
from pyomo_drsls._problem.costs import Cost, LinearCost, MaxAffineCost, NormCost, RateCost
from pyomo_drsls._problem.limits import BoxLimits, CostLimit, Limits, PolytopeLimits, RateLimits
from pyomo_drsls._problem.plant import InitialState, PastWindow, Plant, spectral_radius
from pyomo_drsls._problem.problem import Problem
from pyomo_drsls._problem.uncertainty import Uncertainty

Array = NDArray[Any]

# The share of problems whose radii are then inflated, which makes most of them infeasible.
_INFLATED = 0.25


def random_problem(seed: int) -> Problem:
    """A problem with a horizon of 2 to 7 and 3 to 25 samples. About 80% are feasible."""
    return random_case(seed)[0]


def random_case(
    seed: int,
    change: Callable[[Problem], Problem] | None = None,
    *,
    horizon: int | None = None,
    bound: str = "theorem",
) -> tuple[Problem, Policy]:
    """``random_problem(seed)``, and the feedback policy that its limits were fitted around.

    ``change`` alters the problem before the limits are fitted, under ``bound``.
    """
    rng = np.random.default_rng(seed)
    problem, y_unit, u_unit = _plant_and_samples(rng, horizon)
    policy = _least_squares_policy(problem, y_unit, u_unit, effort=10 ** rng.uniform(-1, 0.7))
    cost, may_be_negative = _cost(rng, problem, y_unit, u_unit)
    problem = problem.replace(
        cost=cost,
        uncertainty=_radii(rng, problem, policy, y_unit, u_unit),
        grouping=str(rng.choice(["step", "step", "each", "horizon"])),
        cvar_tail=float(rng.choice([0.1, 0.25, 0.4, 0.7])) if rng.random() < 0.3 else None,
    )
    if change:
        problem = change(problem)
    problem = problem.replace(limits=_limits(rng, problem, policy, u_unit, may_be_negative, bound))
    if rng.random() < _INFLATED:
        problem = problem.replace(uncertainty=problem.uncertainty.scaled(10 ** rng.uniform(1, 2)))
    return problem, policy


def features(problem: Problem) -> set[str]:
    """What a problem exercises, to show that a set of seeds covers everything."""
    scaled = problem._scaled
    terms = [term for _, term in problem.cost._terms()]
    found = {type(item).__name__ for item in (*terms, *problem.limits)}
    if problem.limits:
        found.add(f"grouping {problem.grouping}")
    sizes = scaled.typical_signals * scaled.layout.scale
    flags = {
        "2-norm": any(x.kind == "norm2" for f in scaled.functions for x in f.atoms),
        "inf-norm": any(getattr(term, "norm", 1) == np.inf for term in terms),
        "CVaR": bool(problem.cvar_tail and problem.limits),
        "several channels": problem.n_outputs + problem.n_inputs > 2,
        "badly scaled": bool(np.abs(np.log10(sizes)).max() > 2),
        "a zero radius": 0 in astuple(problem.uncertainty),
        "no uncertainty": not any(astuple(problem.uncertainty)),
        "past window": isinstance(problem.initial, PastWindow),
    }
    if isinstance(problem.plant, Plant):
        found.add("unstable" if spectral_radius(problem.plant.A) > 1 else "stable")
    else:
        found.add("stacked plant")
    return found | {name for name, present in flags.items() if present}


def _units(rng: Generator, q: int, m: int) -> tuple[Array, Array, Channels]:
    """Typical sizes of the outputs and inputs, and channels that may or may not undo them."""
    style = rng.choice(["plain", "declared", "undeclared"], p=[0.5, 0.3, 0.2])
    if style == "plain":
        return np.ones(q), np.ones(m), Channels()
    if style == "undeclared":
        common = 10 ** rng.uniform(-3, 3)
        y_unit, u_unit = 10 ** rng.uniform(-0.5, 0.5, q), 10 ** rng.uniform(-1.5, 1, m)
        return common * y_unit, common * u_unit, Channels()
    y_unit, u_unit = 10 ** rng.uniform(-3, 4, q), 10 ** rng.uniform(-3, 4, m)
    channels = Channels(
        output_offset=y_unit * rng.normal(0, 10, q),
        input_offset=u_unit * rng.normal(0, 10, m),
        output_scale=y_unit * rng.uniform(0.5, 2, q),
        input_scale=u_unit * rng.uniform(0.5, 2, m),
    )
    return y_unit, u_unit, channels


def _plant_and_samples(rng: Generator, horizon: int | None) -> tuple[Problem, Array, Array]:
    drawn, count = int(rng.integers(2, 8)), int(rng.integers(3, 26))
    horizon = horizon or drawn
    q, m = (int(size) for size in rng.choice([1, 2, 3], 2, p=[0.55, 0.35, 0.1]))
    n = int(rng.integers(1, 4))
    y_unit, u_unit, channels = _units(rng, q, m)
    A = np.eye(n) + 0.4 * rng.normal(size=(n, n))
    radius = rng.uniform(1.02, 1.4) if rng.random() < 0.55 else rng.uniform(0.5, 0.98)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B, C = (x / np.linalg.norm(x, 2) for x in (rng.normal(size=(n, m)), rng.normal(size=(q, n))))
    L = _kalman_gain(A, C)
    D = 0.3 * rng.normal(size=(q, m)) * (rng.random() < 0.3)
    rows = y_unit[:, None]
    plant = Plant(A, B / u_unit, rows * C, L / y_unit, rows * D / u_unit)

    state, start = rng.normal(size=n), rng.choice(["state", "past", "stacked"], p=[0.5, 0.25, 0.25])
    options: dict[str, Any] = {"plant": plant, "initial": InitialState(state)}
    if start == "past":
        length = int(rng.integers(3, 9))
        options["initial"] = PastWindow(
            channels.input_offset + u_unit * rng.normal(0, 0.3, (length, m)),
            channels.output_offset + y_unit * rng.normal(size=(length, q)),
        )
    elif start == "stacked":
        options = {"plant": plant.stacked(horizon, state)}
    if rng.random() < 0.3:
        options["previous_input"] = channels.input_offset + u_unit * rng.normal(0, 0.3, m)
    draw = rng.laplace if rng.random() < 0.3 else rng.normal
    problem = Problem(
        horizon=horizon,
        samples=y_unit * draw(0, 10 ** rng.uniform(-1.4, -0.5), (count, horizon + 1, q)),
        uncertainty=Uncertainty(),
        cost=NormCost(output_weights=1),
        channels=channels,
        **options,
    )
    return problem, y_unit, u_unit


def _kalman_gain(A: Array, C: Array) -> Array:
    covariance = np.eye(len(A))
    for _ in range(100):
        gain = A @ covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + np.eye(len(C)))
        covariance = (A - gain @ C) @ covariance @ A.T + 0.5 * np.eye(len(A))
    return gain


def _least_squares_policy(problem: Problem, y_unit: Array, u_unit: Array, effort: float) -> Policy:
    """The causal policy with the least E(‖y‖² + effort·‖u‖²) in typical units."""
    steps, q, m = problem.horizon + 1, problem.n_outputs, problem.n_inputs
    stacked, channels = problem.stacked, problem.channels
    G, on_y, on_u = stacked.G, np.tile(1 / y_unit, steps), np.tile(effort**0.5 / u_unit, steps)

    def counter(disturbance: Array, first_step: int) -> Array:
        inputs, free = np.zeros(steps * m), slice(first_step * m, None)
        matrix = np.vstack([on_y[:, None] * G, np.diag(on_u)])[:, free] / on_u[free]
        target = np.r_[-on_y * disturbance, np.zeros(steps * m)]
        inputs[free] = np.linalg.lstsq(matrix, target, rcond=None)[0] / on_u[free]
        return inputs

    by_noise = np.array([counter(x, j // q + 1) for j, x in enumerate(stacked.Theta.T)]).T
    causal = np.kron(np.tri(steps, k=-1), np.ones((m, q)))
    K = causal * (by_noise @ np.linalg.inv(stacked.Theta + G @ by_noise))
    plan = counter(stacked.y0, 0)
    outputs = np.tile(channels.output_offset, steps) + G @ plan + stacked.y0
    p = np.tile(channels.input_offset, steps) + plan - K @ outputs
    return Policy(K, p, problem.horizon, channels=channels)


def _radii(
    rng: Generator, problem: Problem, policy: Policy, y_unit: Array, u_unit: Array
) -> Uncertainty:
    """Radii, some of them zero, that give the policy an ε of a few percent of the outputs."""
    y_size = float(np.mean(y_unit / problem.channels.output_scale))
    u_size = float(np.mean(u_unit / problem.channels.input_scale))
    shares = 10 ** rng.uniform(-1, 0, 4) * (rng.random(4) > 0.15) * (rng.random() > 0.03)
    tiny = Uncertainty(*(1e-6 * shares * [y_size / u_size, 1, y_size, y_size]))
    epsilon = evaluate_policy(problem.replace(uncertainty=tiny), policy).epsilon
    return tiny.scaled(10 ** rng.uniform(-2.2, -0.8) * y_size / epsilon) if epsilon else tiny


def _cost(rng: Generator, problem: Problem, y_unit: Array, u_unit: Array) -> tuple[Cost, bool]:
    """A cost, and whether it needs input limits to stay bounded."""
    steps, q, m = problem.horizon + 1, problem.n_outputs, problem.n_inputs
    y_rest, u_rest = problem.channels.output_offset, problem.channels.input_offset

    def norm_options() -> dict[str, Any]:
        norm = rng.choice([1, 2, np.inf], p=[0.6, 0.2, 0.2])
        return {"norm": norm, "per_step": bool(rng.random() < 0.5)}

    def weights(unit: Array) -> Array:
        size = len(unit)
        full = np.eye(size) + 0.4 * rng.normal(size=(size, size))
        return (full if rng.random() < 0.25 else rng.uniform(0.5, 2, size)) / unit

    def max_affine() -> Cost:
        on_y, on_u = rng.normal(size=(3, q)) / y_unit, rng.normal(0, 0.2, (3, m)) / u_unit
        offsets = rng.normal(0, 0.3, 3) - on_y @ y_rest - on_u @ u_rest
        chosen = None if rng.random() < 0.6 else [1, -1]
        return MaxAffineCost(outputs=on_y, inputs=on_u, offsets=offsets, steps=chosen)

    def linear() -> Cost:
        on_y, on_u = rng.normal(0, 0.3, q) / y_unit, rng.normal(0, 0.3, (steps, m)) / u_unit
        at_rest = float(steps * on_y @ y_rest + np.sum(on_u @ u_rest))
        return LinearCost(
            output_weights=on_y, input_weights=on_u, constant=rng.uniform(-5, 1) - at_rest
        )

    shape = [(q,), (steps, q)][rng.integers(2)]
    tracking = NormCost(
        output_weights=weights(y_unit),
        input_weights=10 ** rng.uniform(-1.5, -0.5) * weights(u_unit),
        output_reference=y_rest + y_unit * rng.normal(0, 0.3, shape) * (rng.random() < 0.4),
        input_reference=u_rest,
        terminal_weights=3 * weights(y_unit) if rng.random() < 0.2 else None,
        **norm_options(),
    )
    rate = RateCost(weights=0.1 * weights(u_unit), **norm_options())
    choices: list[tuple[Cost, bool]] = [
        (tracking, False),
        (tracking + rate, False),
        (tracking + 0.5 * linear(), True),
        (max_affine(), True),
        (linear(), True),
        (0.5 * tracking + max_affine() + rate, True),
    ]
    cost, may_be_negative = choices[rng.choice(6, p=[0.48, 0.14, 0.12, 0.1, 0.06, 0.1])]
    return (10 ** rng.uniform(-3, 4) * cost if rng.random() < 0.15 else cost), may_be_negative


def _mean_trajectory(problem: Problem, policy: Policy) -> tuple[Array, Array]:
    """The policy's mean outputs and inputs, a row per step."""
    steps, stacked, channels = problem.horizon + 1, problem.stacked, problem.channels
    free = np.tile(channels.output_offset, steps) + stacked.y0
    free += stacked.Theta @ problem.samples.mean(axis=0)
    free += stacked.G @ (policy.p - np.tile(channels.input_offset, steps))
    y = np.linalg.solve(np.eye(len(free)) - stacked.G @ policy.K, free)
    return y.reshape(steps, -1), (policy.K @ y + policy.p).reshape(steps, -1)


def _limits(
    rng: Generator,
    problem: Problem,
    policy: Policy,
    u_unit: Array,
    needs_input_box: bool,
    bound: str,
) -> list[Limits]:
    """Limits around the mean trajectory, widened until the policy just meets the bound."""
    y, u = _mean_trajectory(problem, policy)
    channels = problem.channels
    y_scale, u_scale = channels.output_scale, channels.input_scale
    makers: list[Callable[[float], Limits]] = []
    if needs_input_box or rng.random() < 0.75:
        makers.append(
            lambda room: BoxLimits(
                input_min=u.min(axis=0) - room * u_scale, input_max=u.max(axis=0) + room * u_scale
            )
        )
    if rng.random() < 0.65:
        varies = rng.random() < 0.4
        low, high = (y, y) if varies else (y.min(axis=0), y.max(axis=0))
        absent = np.where(rng.random((2, len(y_scale))) < 0.3, np.inf, 0.0)
        makers.append(
            lambda room: BoxLimits(
                output_min=low - room * y_scale - absent[0],
                output_max=high + room * y_scale + absent[1],
            )
        )
    if rng.random() < 0.2:
        before = problem.previous_input
        if before is None:
            before = problem.initial.inputs[-1] if isinstance(problem.initial, PastWindow) else u[0]
        rate = np.abs(np.diff(np.vstack([before, u]), axis=0)).max(axis=0)
        makers.append(
            lambda room: RateLimits(
                input_rate_min=-rate - room * u_scale, input_rate_max=rate + room * u_scale
            )
        )
    if rng.random() < 0.2:
        scale = np.r_[y_scale, u_scale]
        rows = rng.normal(size=(2, len(scale))) / scale
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        reached, units = (np.hstack([y, u]) @ rows.T).max(axis=0), np.abs(rows * scale).max(axis=1)
        on_y, on_u = np.split(rows, [len(y_scale)], axis=1)
        makers.append(
            lambda room: PolytopeLimits(outputs=on_y, inputs=on_u, bounds=reached + room * units)
        )

    def excess(limits: list[Limits]) -> float:
        guarantee = evaluate_policy(problem.replace(limits=limits), policy, bound=bound)
        return max((limit.value for limit in guarantee.limits), default=0.0)

    # The floor keeps an interior where there is neither noise on a signal nor a margin.
    floor = 0.01 * float(np.min(u_unit / u_scale))
    room = max(excess([make(0.0) for make in makers]), floor) * rng.uniform(1.02, 1.3)
    limits = [make(room) for make in makers]
    if rng.random() < 0.15:
        norm = rng.choice([1, np.inf if bound == "calibrated" and problem.cvar_tail else 2])
        effort = NormCost(
            input_weights=1 / u_unit, input_reference=channels.input_offset, norm=norm
        )
        needed = excess([CostLimit(cost=effort, bound=0.0)])
        limits.append(CostLimit(cost=effort, bound=needed * rng.uniform(1.02, 1.2), name="effort"))
    return limits
