"""evaluate_policy against hand calculations, the formulas in the manual, and its own proof."""

import json
import math

import numpy as np
import pytest
from peer_problem import evaluate, lipschitz, restate
from random_problems import random_case

import pyomo_drsls as drsls

BOUNDS = ["theorem", "sharp"]
RADII = ["gamma1", "gamma2", "gamma3", "kappa"]


def norm(matrix):
    return np.abs(matrix).sum(axis=0).max()


def mean_norm(columns):
    return np.abs(columns).sum(axis=0).mean()


def two_steps(gain=-0.5, **changes):
    """y = (1 + e₀, 2 + u₀ + e₀ + e₁) under u = (−1, gain·y₀), with the samples e = ±(0.1, 0).

    So Φy = I, ‖Φu‖ = |gain|, φu = (−1, 0), and at the default gain the two trajectories
    (y₀, y₁, u₀, u₁) are (1.1, 1.1, −1, −0.55) and (0.9, 0.9, −1, −0.45).
    """
    problem = drsls.Problem(
        horizon=1,
        plant=drsls.Plant(A=2.0, B=1.0, C=1.0, L=1.0),
        initial=drsls.InitialState([1.0]),
        samples=[[0.1, 0.0], [-0.1, 0.0]],
        uncertainty=drsls.Uncertainty(0.2, 0.1, 0.05, 0.02),
        cost=drsls.NormCost(output_weights=1, input_weights=0.4),
        limits=drsls.BoxLimits(input_min=-1.2),
    )
    return problem.replace(**changes), drsls.Policy([[0, 0], [gain, 0]], [-1, 0], 1)


def test_theorem_on_an_example_worked_by_hand():
    found = drsls.evaluate_policy(*two_steps())
    # ρ = 0.2·0.5, ‖Φ‖ = 1.5, a = 3, ‖Θ‖ = 2, ‖φu‖ = 1, and the Lipschitz constants are 1.
    parts = {
        "gamma1": (1.5 * 3 * 0.1 + (0.1 + 0.2)) / 0.9,
        "gamma2": 1.5 * 0.1 * (0.1 + 0.02) / 0.9,
        "gamma3": 1.5 * 0.05 / 0.9,
        "kappa": 1.5 * 0.02 * 2 / 0.9,
    }
    epsilon = sum(parts.values())
    assert (found.bound, found.delta) == ("theorem", None)
    assert (found.rho, found.sigma, found.epsilon) == pytest.approx((0.1, 1, epsilon))
    assert found.cost_parts == pytest.approx({"sample_mean": 2.6} | parts)
    assert found.cost == pytest.approx(2.6 + epsilon)
    assert [x.margin for x in found.limits] == pytest.approx([0.2 - epsilon, 0.7 - epsilon])
    assert not found.holds


def test_sharp_bound_on_an_example_worked_by_hand():
    found = drsls.evaluate_policy(*two_steps(), bound="sharp")
    # mean‖uᵢ‖ = 1.5 and ‖ΦuΘ‖ = 0.5. The cost's slopes are 1.2 along Φ and 2.2 along ΦΘ.
    shifts = {"gamma1": 0.2 * 1.51 / 0.9, "gamma2": 0.1 * 0.12 / 0.9, "gamma3": 0.05 / 0.9}
    delta = sum(shifts.values())
    parts = {key: 1.2 * shift for key, shift in shifts.items()} | {"kappa": 0.02 * 2.2}
    assert found.delta == pytest.approx(delta)
    assert found.cost_parts == pytest.approx({"sample_mean": 2.6} | parts)
    # u₀ uses no feedback, so its limit pays nothing.
    assert [x.margin for x in found.limits] == pytest.approx([0.2, 0.7 - 0.5 * (delta + 0.02)])
    assert found.holds


@pytest.mark.parametrize(("tail", "worst_input"), [(1, -0.5), (0.75, -0.31 / 0.6), (0.1, -0.55)])
def test_cvar_averages_the_tail_and_divides_the_margin_by_it(tail, worst_input):
    plain = drsls.evaluate_policy(*two_steps(), bound="sharp")
    found = drsls.evaluate_policy(*two_steps(cvar_tail=tail), bound="sharp")
    before, after = plain.limits[1], found.limits[1]
    assert after.sample_value == pytest.approx(-1.2 - worst_input)
    assert after.value - after.sample_value == pytest.approx(
        (before.value - before.sample_value) / tail
    )
    assert found.cost == plain.cost


def scaled_policy(problem, policy):
    data = restate(problem)
    y_scale, u_scale = np.split(data.scale, [len(data.G)])
    y_rest, u_rest = np.split(data.offset, [len(data.G)])
    return policy.K * y_scale / u_scale[:, None], (policy.p + policy.K @ y_rest - u_rest) / u_scale


def run(G, K, p, disturbances):
    y = np.linalg.solve(np.eye(len(G)) - G @ K, disturbances + (G @ p)[:, None])
    return np.vstack([y, K @ y + p[:, None]])


@pytest.mark.parametrize("seed", range(16))
def test_both_bounds_follow_their_formulas(seed):
    problem, policy = random_case(seed)
    data, radii = restate(problem), problem.uncertainty
    K, p = scaled_policy(problem, policy)
    G, Theta, outputs = data.G, data.Theta, len(data.G)
    w = data.y0[:, None] + Theta @ data.innovations
    eta, phi = run(G, K, p, w), run(G, K, 0 * p, np.eye(outputs))
    bias_u = run(G, K, p, np.zeros((outputs, 1)))[outputs:]
    rho, sigma = radii.gamma1 * norm(phi[outputs:]), norm(phi[:outputs])
    assert rho < 1
    additive = radii.gamma2 * (mean_norm(data.innovations) + radii.kappa) + radii.gamma3
    epsilon = norm(phi) * (mean_norm(w) * rho + additive + radii.kappa * norm(Theta))
    epsilon = (epsilon + (rho + radii.gamma1 * sigma) * norm(bias_u)) / (1 - rho)
    effort = mean_norm(eta[outputs:]) + radii.kappa * norm(phi[outputs:] @ Theta)
    delta = (radii.gamma1 * effort + additive) / (1 - rho)
    margins = {
        "theorem": lambda f: epsilon * lipschitz(f, np.eye(len(phi))),
        "sharp": lambda f: radii.kappa * lipschitz(f, phi @ Theta) + delta * lipschitz(f, phi),
    }
    tail = problem.cvar_tail or 1.0
    for bound, margin in margins.items():
        found = drsls.evaluate_policy(problem, policy, bound=bound)
        cost = evaluate(data.cost, eta).mean() + margin(data.cost)
        assert found.cost == pytest.approx(cost, rel=1e-8)
        assert sum(found.cost_parts.values()) == pytest.approx(cost, rel=1e-8)
        assert sum(found.epsilon_parts.values()) == pytest.approx(found.epsilon)
        assert [found.cost_parts[key] > 0 for key in RADII] == [
            getattr(radii, key) > 0 for key in RADII
        ]
        for limit, group in zip(found.limits, data.groups, strict=True):
            values = evaluate(group, eta)
            risk = min(
                z + (np.maximum(values - z, 0).mean() + margin(group)) / tail for z in values
            )
            assert limit.value == pytest.approx(risk, rel=1e-7, abs=1e-9 * np.abs(eta).max())
            assert limit.met == (risk <= 0)
        assert found.holds == all(limit.met for limit in found.limits)


@pytest.mark.parametrize("seed", range(20))
def test_each_step_of_the_sharp_proof_holds_on_a_wrong_plant(seed):
    problem, policy = random_case(seed)
    data, radii, rng = restate(problem), problem.uncertainty, np.random.default_rng(seed)
    K, p = scaled_policy(problem, policy)
    outputs, steps = len(data.G), problem.horizon + 1

    def error(columns_per_step, radius):
        causal = np.kron(np.tri(steps), np.ones((problem.n_outputs, columns_per_step)))
        drawn = causal * rng.normal(size=causal.shape) ** 3
        return radius * drawn / np.abs(drawn).sum(axis=0)

    G_error = error(problem.n_inputs, radii.gamma1)
    Theta_error = error(problem.n_outputs, radii.gamma2)
    y0_error = error(1, radii.gamma3)[:, :1]
    moves = rng.normal(size=data.innovations.shape)
    e = data.innovations + radii.kappa * moves / mean_norm(moves)
    w = data.y0[:, None] + data.Theta @ e
    true = run(data.G + G_error, K, p, w + y0_error + Theta_error @ e)
    d = G_error @ true[outputs:] + y0_error + Theta_error @ e

    sharp, theorem = (drsls.evaluate_policy(problem, policy, bound=x) for x in ("sharp", "theorem"))
    rounding = 1e-10 * np.abs(true).max()
    assert true == pytest.approx(run(data.G, K, p, w) + sharp.responses.phi @ d, abs=rounding)
    assert mean_norm(d) <= sharp.delta + 1e-3 * rounding
    predicted = run(data.G, K, p, data.y0[:, None] + data.Theta @ data.innovations)
    assert mean_norm(true - predicted) <= sharp.epsilon + rounding
    assert sharp.epsilon <= theorem.epsilon * (1 + 1e-12)
    assert evaluate(data.cost, true).mean() <= sharp.cost + 1e-10 * abs(sharp.cost)


@pytest.mark.parametrize("seed", range(6))
def test_sharp_optimum_is_never_above_the_theorem_optimum(seed):
    problem, _ = random_case(seed, horizon=2)
    theorem, sharp = (drsls.solve_joint(problem, bound=bound) for bound in BOUNDS)
    if theorem.status == "infeasible":
        assert sharp.status in ("optimal", "infeasible")
    else:
        assert (theorem.status, sharp.status) == ("optimal", "optimal")
        assert sharp.objective <= theorem.objective + 1e-4 * abs(theorem.objective)
        assert drsls.evaluate_policy(problem, theorem.policy, bound="sharp").holds
    for result in (theorem, sharp):
        if result.policy is not None:
            found = drsls.verify(problem, result.policy, starts=2)
            assert found.cost.reached <= result.objective + found.cost.tolerance
            assert all(case.reached <= 10 * case.tolerance for case in found.limits)


@pytest.mark.parametrize("bound", BOUNDS)
def test_with_no_uncertainty_the_guarantee_is_the_sample_mean(bound):
    found = drsls.evaluate_policy(*two_steps(uncertainty=drsls.Uncertainty()), bound=bound)
    assert (found.cost, found.epsilon) == pytest.approx((2.6, 0))
    assert [limit.margin for limit in found.limits] == pytest.approx([0.2, 0.7])


@pytest.mark.parametrize("bound", BOUNDS)
def test_guarantee_does_not_depend_on_declared_units(bound):
    problem, policy = two_steps()
    y_unit, y_rest, u_unit, u_rest = 1e3, 273.0, 1e-2, 5.0
    restated = problem.replace(
        plant=drsls.Plant(A=2.0, B=1 / u_unit, C=y_unit, L=1 / y_unit),
        samples=y_unit * problem.samples,
        cost=drsls.NormCost(
            output_weights=1 / y_unit,
            input_weights=0.4 / u_unit,
            output_reference=y_rest,
            input_reference=u_rest,
        ),
        limits=drsls.BoxLimits(input_min=u_rest - 1.2 * u_unit),
        channels=drsls.Channels(
            output_offset=y_rest, input_offset=u_rest, output_scale=y_unit, input_scale=u_unit
        ),
    )
    K = policy.K * u_unit / y_unit
    same_policy = drsls.Policy(K, u_rest + u_unit * policy.p - K @ np.full(2, y_rest), 1)
    before = drsls.evaluate_policy(problem, policy, bound=bound)
    after = drsls.evaluate_policy(restated, same_policy, bound=bound)
    assert after.cost_parts == pytest.approx(before.cost_parts)
    assert [x.value for x in after.limits] == pytest.approx([x.value for x in before.limits])


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("gain", [-5.0, -50.0])
def test_nothing_is_promised_beyond_the_small_gain_condition(bound, gain):
    found = drsls.evaluate_policy(*two_steps(gain), bound=bound)
    assert found.rho == pytest.approx(-0.2 * gain)
    assert found.cost == math.inf
    assert not found.holds
    assert not any(limit.met for limit in found.limits)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["cost"] is None


@pytest.mark.parametrize(("excess", "met"), [(0, True), (1e-12, True), (1e-5, False)])
def test_a_limit_is_forgiven_rounding_only(excess, met):
    problem, policy = two_steps(limits=drsls.BoxLimits(input_min=-1 + excess))
    assert drsls.evaluate_policy(problem, policy, bound="sharp").limits[0].met == met


def test_a_delta_that_is_larger_than_needed_shows_in_the_split():
    problem, _ = two_steps(limits=())
    result = drsls.solve_fixed(problem, bound="sharp", delta=3.0)
    parts = result.guarantee.cost_parts
    least = drsls.evaluate_policy(problem, result.policy, bound="sharp")
    assert sum(parts.values()) == pytest.approx(result.objective)
    assert parts["unused"] == pytest.approx(result.objective - least.cost)
    assert parts["unused"] > 1


def test_bad_arguments_are_named():
    problem, policy = two_steps()
    with pytest.raises(drsls.InputError, match=r"bound: .*'tight'"):
        drsls.evaluate_policy(problem, policy, bound="tight")
    with pytest.raises(drsls.InputError, match="policy: expected horizon 1"):
        drsls.evaluate_policy(problem, drsls.Policy(np.zeros((3, 3)), np.zeros(3), 2))
    with pytest.raises(drsls.InputError, match=r"^policy"):
        drsls.evaluate_policy(problem, (policy.K, policy.p))
    with pytest.raises(drsls.InputError, match=r"^K"):
        drsls.Policy(np.eye(2), np.zeros(2), 1)
