"""A solve depends neither on the signals' units nor on limits that never bind.

Each seed draws the options together. DRSLS_DRAWS=300 runs more of them than CI does.
"""

import os

import numpy as np
import pytest

import pyomo_drsls as drsls

SEEDS = range(int(os.environ.get("DRSLS_DRAWS", "6")))
BOUNDS = ("theorem", "sharp", "calibrated")
GAP = 1e-3


def draw(seed, *, decades=0, far=np.inf):
    """One problem and its bound, in units of up to 10^±decades, with ``far`` for "no limit"."""
    random, bound = np.random.default_rng([seed, 20]), BOUNDS[seed % 3]
    is_calibrated, T = bound == "calibrated", int(random.integers(2, 4))
    q, m = random.integers(1, 3, 2)
    y, u = (10 ** (decades * random.uniform(-1, 1, n)) for n in (q, m))
    # Norms and groups compare channels, so their units must be declared or be alike.
    is_declared = random.random() < 0.4
    grouping = random.choice(["step", "each", "horizon"]) if is_declared else "each"
    if not (is_declared or is_calibrated):
        y, u = np.full(q, y[0]), np.full(m, u[0] if bound == "sharp" else y[0])
    y_scale, u_scale = (y, u) if is_declared else (np.ones(q), np.ones(m))
    y_rest, u_rest = (random.choice([0, 5]) * random.normal(size=len(x)) * x for x in (y, u))

    A = np.diag(random.uniform(0.3, 1.15, q)) + 0.1 * random.normal(size=(q, q))
    B = random.normal(size=(q, m))
    plant = drsls.Plant(A, B / u, np.diag(y), 0.5 * A / y)
    start, target = random.normal(0, 0.4, q), random.normal(0, 0.7, q)
    references = {"output_reference": y_rest + y * target, "input_reference": u_rest}
    norm, effort = random.choice([1, 2, np.inf]), 10 ** random.uniform(-2, -0.5)
    cost = drsls.NormCost(output_weights=1 / y, input_weights=effort / u, norm=norm, **references)
    if random.random() < 0.5 and is_calibrated:
        cost = drsls.QuadraticCost(output_weights=y**-2, input_weights=effort / u**2, **references)

    def sides(rest, unit, low, high):
        ends = rest + unit * random.uniform(low, high, (2, len(unit))) * [[-1], [1]]
        # Some inputs may not fall below their operating point.
        ends[0] = np.where((unit is u) & (random.random(len(unit)) < 0.2), rest, ends[0])
        return np.where(random.random(ends.shape) < 0.35, far * np.array([[-1], [1]]), ends)

    (y_min, y_max), (u_min, u_max) = sides(y_rest, y, 0.5, 2), sides(u_rest, u, 0.2, 1.5)
    limits = [drsls.BoxLimits(output_min=y_min, output_max=y_max, input_min=u_min, input_max=u_max)]
    rates, has_rates, has_budget = sides(0, 1 * u, 0.2, 1), *(random.random(2) < 0.3)
    if has_rates:
        limits.append(drsls.RateLimits(input_rate_min=rates[0], input_rate_max=rates[1]))
    if has_budget and far < np.inf:
        limits.append(drsls.CostLimit(cost=drsls.NormCost(input_weights=1 / u), bound=far))

    size = y[0] / y_scale[0]
    radii = random.uniform(0, 0.01, 4) * [size * u_scale[0] / u[0], 1, size, size]
    on_inputs = 0.03 * np.abs(plant.stacked(T).G)[:, None, :] * (random.random() < 0.7)
    calibration = drsls.Calibration(kappa=random.uniform(0, 0.3), on_inputs=on_inputs)
    problem = drsls.Problem(
        horizon=T,
        plant=plant,
        initial=drsls.InitialState(start),
        samples=y * random.normal(0, 0.05, (12, T + 1, q)),
        uncertainty=drsls.Uncertainty() if is_calibrated else drsls.Uncertainty(*radii),
        calibration=calibration if is_calibrated else None,
        cost=cost,
        limits=limits,
        grouping=str(grouping),
        cvar_tail=0.25 if random.random() < 0.5 else None,
        channels=drsls.Channels(
            output_offset=y_rest, input_offset=u_rest, output_scale=y_scale, input_scale=u_scale
        ),
        previous_input=u_rest if random.random() < 0.5 else None,
        feedback=drsls.Feedback(memory=1) if random.random() < 0.3 else None,
    )
    return problem, bound, y, u


def far_limit(seed, problem):
    """With radii, a limit adds to its group's margin until it is far enough to stand for none."""
    is_shared = problem.grouping != "each" and problem.calibration is None
    return 10 ** np.random.default_rng(seed).uniform(8 if is_shared else 3, 20)


def solve(problem, bound):
    return drsls.solve_joint(problem, bound=bound, gap=GAP)


def assert_alike(found, wanted):
    # Whether a small gap is closed may turn on rounding.
    statuses = {found.status, wanted.status}
    assert len(statuses) == 1 or statuses == {"optimal", "locally_optimal"}, found.message
    if wanted.policy is not None:
        assert found.objective == pytest.approx(wanted.objective, rel=2 * GAP)
        assert found.lower_bound <= wanted.objective * (1 + 1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_units_and_far_limits_change_nothing(seed):
    problem, bound, *_ = draw(seed)
    wanted = solve(problem, bound)
    assert_alike(solve(draw(seed, far=far_limit(seed, problem))[0], bound), wanted)

    rescaled, _, y, u = draw(seed, decades=9)
    found = solve(rescaled, bound)
    assert_alike(found, wanted)
    if found.policy is not None:
        y, u = (np.tile(unit, problem.horizon + 1) for unit in (y, u))
        restated = drsls.Policy(found.K * y / u[:, None], found.p / u, problem.horizon)
        guarantee = drsls.evaluate_policy(problem, restated, bound=bound)
        assert guarantee.holds
        assert guarantee.cost <= found.objective * (1 + 1e-6)
