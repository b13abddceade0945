"""Each kind of cost and limit against its plain formula, and against the CVXPY peer.

Set DRSLS_GRID_POINTS (3 by default) for a denser grid; ``pytest -s`` prints how close it comes.
"""

import functools
import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from cvxpy_peer import Peer
from extensive_oracle import ExtensiveOracle

import pyomo_drsls as drsls
from pyomo_drsls import (
    BoxLimits,
    CostLimit,
    LinearCost,
    MaxAffineCost,
    NormCost,
    PolytopeLimits,
    RateCost,
    RateLimits,
)
from pyomo_drsls._cli.main import main

GRID_POINTS = int(os.environ.get("DRSLS_GRID_POINTS", "3"))
BOUNDS = ["theorem", "sharp"]
GAP = 1e-4

STEPS = 4
BEFORE = np.array([0.2, -0.1])
Q, R = np.array([1.0, 0.6]), np.array([0.1, 0.2])
FULL_Q, FULL_R = np.array([[1, 0.5], [-0.3, 0.8], [0.2, 0.2]]), np.array([[0.1, -0.15]])
SPANNING = np.kron(np.eye(STEPS) - 0.5 * np.eye(STEPS, k=-1), np.diag(Q))
RAMP = np.linspace([0.8, -0.4], [-0.3, 0.3], STEPS)
PRICES = np.linspace([0.2, -0.1], [-0.1, 0.15], STEPS)
ON_Y, ON_U = np.array([[1, 0.3], [-0.5, 1], [-0.8, -1]]), np.array([[0.1, 0], [0, -0.2], [0, 0.1]])
OFFSETS = np.array([-0.6, -0.4, -0.5])
LONG_Y = np.random.default_rng(1).normal(0, 0.5, (5, 2 * STEPS))

TRACKING = NormCost(output_weights=Q, input_weights=R)
ROOMY = BoxLimits(input_min=-1.5, input_max=1.5)
BASE = drsls.Problem(
    horizon=STEPS - 1,
    plant=drsls.Plant(
        A=[[1.2, 0.3], [0, 0.9]],
        B=[[1, 0.2], [-0.3, 0.8]],
        C=np.eye(2),
        D=[[0.1, 0], [0, 0]],
        L=[[0.9, 0.1], [0, 0.7]],
    ),
    initial=drsls.InitialState([1.0, -0.5]),
    previous_input=BEFORE,
    samples=np.random.default_rng(0).normal(0, 0.1, (7, 2 * STEPS)),
    uncertainty=drsls.Uncertainty(0.002, 0.003, 0.002, 0.004),
    cost=TRACKING,
)


def weighted(y, u):
    return np.hstack([Q * y, R * u])


def change(u):
    return np.diff(np.vstack([BEFORE, u]), axis=0)


def whole(rows, order=1):
    return np.linalg.norm(rows.ravel(), order)


def summed(rows, order):
    return np.linalg.norm(rows, order, axis=1).sum()


def pieces(y, u):
    return (y @ ON_Y.T + u @ ON_U.T + OFFSETS).max(axis=1)


def norm_of(order, per_step):
    cost = NormCost(output_weights=Q, input_weights=R, norm=order, per_step=per_step)
    return cost, lambda y, u: (summed if per_step else whole)(weighted(y, u), order)


# Each cost beside its formula, for outputs and inputs with a row per step.
COSTS = {
    "1-norm": norm_of(1, False),
    "2-norm": norm_of(2, False),
    "inf-norm": norm_of(np.inf, False),
    "2-norm per step": norm_of(2, True),
    "inf-norm per step": norm_of(np.inf, True),
    "full weights": (
        NormCost(output_weights=FULL_Q, input_weights=FULL_R),
        lambda y, u: whole(y @ FULL_Q.T) + whole(u @ FULL_R.T),
    ),
    "weights across steps": (
        NormCost(output_weights=SPANNING, input_weights=R),
        lambda y, u: whole(SPANNING @ y.ravel()) + whole(R * u),
    ),
    "terminal weights": (
        NormCost(output_weights=Q, input_weights=R, terminal_weights=[3, 2]),
        lambda y, u: whole(Q * y[:-1]) + whole([3, 2] * y[-1]) + whole(R * u),
    ),
    "moving reference": (
        NormCost(output_weights=Q, input_weights=R, output_reference=RAMP, input_reference=0.1),
        lambda y, u: whole(weighted(y - RAMP, u - 0.1)),
    ),
    "rate": (
        TRACKING + RateCost(weights=[0.3, 0.2]),
        lambda y, u: whole(weighted(y, u)) + whole([0.3, 0.2] * change(u)),
    ),
    "linear, negative": (
        LinearCost(output_weights=[0.3, -0.2], input_weights=PRICES, constant=-2),
        lambda y, u: np.sum([0.3, -0.2] * y) + np.sum(PRICES * u) - 2,
    ),
    "max-affine, negative": (
        MaxAffineCost(outputs=ON_Y, inputs=ON_U, offsets=OFFSETS),
        lambda y, u: pieces(y, u).sum(),
    ),
    "max-affine of the whole": (
        MaxAffineCost(outputs=LONG_Y, offsets=3, per_step=False),
        lambda y, u: (LONG_Y @ y.ravel()).max() + 3,
    ),
    "sum of all kinds": (
        0.5 * TRACKING
        + 0.2 * RateCost(weights=1, norm=2, per_step=True)
        + MaxAffineCost(outputs=ON_Y, inputs=ON_U, offsets=OFFSETS, steps=[1, -1])
        + LinearCost(input_weights=PRICES, constant=-4),
        lambda y, u: (
            0.5 * whole(weighted(y, u))
            + 0.2 * summed(change(u), 2)
            + pieces(y, u)[[1, -1]].sum()
            + np.sum(PRICES * u)
            - 4
        ),
    ),
}

BAND = BoxLimits(output_max=[np.inf, 0.25], input_min=[-0.8, -0.3], input_max=[0.3, 0.45])
FLOOR = np.array([[-np.inf] * 2, [0.3, -np.inf], [0.2, -1], [-0.4, 0.1]])
EFFORT = NormCost(input_weights=1, norm=2)


def band(y, u):
    return np.hstack([y[:, 1:] - 0.25, [-0.8, -0.3] - u, u - [0.3, 0.45]])


# Each limit beside the values g ≤ 0 of its groups.
LIMITS = {
    "box by step": ({"limits": BAND}, lambda y, u: band(y, u).max(axis=1)),
    "box, each alone": ({"limits": BAND, "grouping": "each"}, lambda y, u: band(y, u).ravel()),
    "box over the horizon": (
        {"limits": BAND, "grouping": "horizon"},
        lambda y, u: [band(y, u).max()],
    ),
    "CVaR by step": ({"limits": BAND, "cvar_tail": 0.4}, lambda y, u: band(y, u).max(axis=1)),
    "CVaR, each alone": (
        {"limits": BAND, "cvar_tail": 0.25, "grouping": "each"},
        lambda y, u: band(y, u).ravel(),
    ),
    "CVaR over the horizon": (
        {"limits": BAND, "cvar_tail": 0.6, "grouping": "horizon"},
        lambda y, u: [band(y, u).max()],
    ),
    "moving box": (
        {"limits": BoxLimits(output_min=FLOOR)},
        lambda y, u: (FLOOR - y)[1:].max(axis=1),
    ),
    "rate limits": (
        {"limits": RateLimits(input_rate_min=-0.6, input_rate_max=[0.4, 0.3])},
        lambda y, u: np.hstack([-0.6 - change(u), change(u) - [0.4, 0.3]]).max(axis=1),
    ),
    "polytope": (
        {"limits": PolytopeLimits(outputs=ON_Y, inputs=ON_U, bounds=[2, -0.1, 1], steps=[1, -1])},
        lambda y, u: (y @ ON_Y.T + u @ ON_U.T - [2, -0.1, 1])[[1, -1]].max(axis=1),
    ),
    "budget in CVaR": (
        {"limits": CostLimit(cost=EFFORT, bound=0.9), "cvar_tail": 0.5},
        lambda y, u: [whole(u, 2) - 0.9],
    ),
}

PROBLEMS = {name: BASE.replace(cost=cost, limits=ROOMY) for name, (cost, _) in COSTS.items()}
PROBLEMS |= {name: BASE.replace(**changes) for name, (changes, _) in LIMITS.items()}
WITH_CONES = {"2-norm", "2-norm per step", "sum of all kinds", "budget in CVaR"}
POINTS = {"theorem": {"rho": 0.002, "sigma": 2.0}, "sharp": {"delta": 0.02}}


@functools.cache
def peer_of(name, bound):
    return Peer(PROBLEMS[name], bound)


@functools.cache
def peer_value(name, bound):
    return peer_of(name, bound).solve(**POINTS[bound])


def tolerance(name):
    return 2e-4 if name in WITH_CONES else 1e-5


def some_policy():
    rng = np.random.default_rng(2)
    causal = np.kron(np.tri(STEPS, k=-1), np.ones((2, 2)))
    return drsls.Policy(causal * rng.normal(0, 0.4, causal.shape), rng.normal(size=8), STEPS - 1)


def runs(policy):
    """(y, u) for each sample, from the state equations."""
    plant = BASE.plant
    for innovations in BASE.samples.reshape(-1, STEPS, 2):
        state, runner, y, u = BASE.initial.state, policy.runner(), [], []
        for e in innovations:
            u.append(runner.step(y[-1] if y else None))
            y.append(plant.C @ state + plant.D @ u[-1] + e)
            state = plant.A @ state + plant.B @ u[-1] + plant.L @ e
        yield np.array(y), np.array(u)


def steepest_slopes(formula):
    """Far along each axis, where a convex function is steepest."""
    axes = np.vstack([np.eye(4 * STEPS), -np.eye(4 * STEPS)]).reshape(-1, 2, STEPS, 2)
    return np.max([np.divide(formula(*(1e9 * axis)), 1e9) for axis in axes], axis=0)


@pytest.mark.parametrize("name", COSTS)
def test_cost_and_its_lipschitz_constant_follow_the_formula(name):
    formula, policy = COSTS[name][1], some_policy()
    found = drsls.evaluate_policy(PROBLEMS[name], policy)
    mean = np.mean([formula(y, u) for y, u in runs(policy)])
    assert found.cost_parts["sample_mean"] == pytest.approx(mean)
    assert (found.cost - mean) / found.epsilon == pytest.approx(steepest_slopes(formula))


@pytest.mark.parametrize("name", LIMITS)
def test_limits_and_their_lipschitz_constants_follow_the_formula(name):
    formula, policy, tail = LIMITS[name][1], some_policy(), PROBLEMS[name].cvar_tail or 1
    found = drsls.evaluate_policy(PROBLEMS[name], policy)
    by_group = np.array([formula(y, u) for y, u in runs(policy)]).T
    risks = [min(z + np.maximum(g - z, 0).mean() / tail for z in g) for g in by_group]
    expected = risks + steepest_slopes(formula) * found.epsilon / tail
    assert sorted(x.value for x in found.limits) == pytest.approx(sorted(expected))


@pytest.mark.parametrize("bound", BOUNDS)
def test_every_limit_binds_and_the_negative_costs_are_negative(bound):
    """Otherwise the comparisons below would pass with a limit left out."""
    free = Peer(BASE, bound, parameters=False).solve(**POINTS[bound])
    values = {name: peer_value(name, bound) for name in PROBLEMS}
    assert [name for name in LIMITS if not values[name] > 1.002 * free] == []
    assert [name for name in COSTS if "negative" in name and not values[name] < 0] == []


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_extensive_model_matches_the_peer(name, bound):
    value = ExtensiveOracle(PROBLEMS[name], bound).solve(**POINTS[bound])
    assert value == pytest.approx(peer_value(name, bound), rel=1e-6)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_fixed_solve_matches_the_peer(name, bound):
    result = drsls.solve_fixed(PROBLEMS[name], bound=bound, **POINTS[bound])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(peer_value(name, bound), rel=tolerance(name))


def grid(bound):
    if bound == "sharp":
        return [{"delta": x} for x in np.geomspace(0.0045, 0.045, GRID_POINTS**2 // 2)]
    rhos, sigmas = np.linspace(0, 0.005, GRID_POINTS), np.linspace(1, 3.5, GRID_POINTS)
    return [{"rho": rho, "sigma": sigma} for rho, sigma in itertools.product(rhos, sigmas)]


def point_of(result, factor):
    keys = POINTS[result.guarantee.bound]
    return {key: factor * getattr(result, key) for key in keys}


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_joint_solve_is_reached_by_the_peer_and_never_beaten_by_its_grid(name, bound):
    result, peer = drsls.solve_joint(PROBLEMS[name], bound=bound, gap=GAP), peer_of(name, bound)
    assert result.status == "optimal"
    size = abs(result.objective)
    assert result.objective - result.lower_bound <= GAP * size
    assert peer.solve(**point_of(result, 1 + 1e-6)) == pytest.approx(result.objective, rel=GAP)
    points = [*grid(bound), point_of(result, 1.03)]
    values = [value for point in points if (value := peer.solve(**point)) is not None]
    assert result.lower_bound <= min(values) + 1e-6 * size
    print(f"\n{name}, {bound}: grid - joint = {(min(values[:-1]) - result.objective) / size:.2e}")


@pytest.mark.parametrize(
    "square",
    [
        lambda: TRACKING**2,
        lambda: TRACKING * TRACKING,
        lambda: NormCost(output_weights=1, norm="quadratic"),
        lambda: RateCost(weights=1, norm="squared"),
    ],
)
def test_quadratic_cost_is_refused_with_the_reason_and_an_alternative(square):
    with pytest.raises(drsls.InputError, match=r"not Lipschitz.*norm = 2"):
        square()


def test_a_quadratic_norm_in_a_file_is_bad_input(tmp_path, capsys):
    path = shutil.copytree(Path(__file__).parents[1] / "reference" / "tiny", tmp_path / "tiny")
    path /= "problem.toml"
    path.write_text(path.read_text().replace("norm = 1", 'norm = "quadratic"'))
    assert main(["verify", str(path)]) == 2
    message = capsys.readouterr().err
    assert all(words in message for words in ("cost.norm", "not Lipschitz", "norm = 2"))


def test_a_negative_multiple_of_a_cost_is_refused_as_it_is_not_convex():
    with pytest.raises(drsls.InputError, match="factor"):
        -1 * TRACKING
