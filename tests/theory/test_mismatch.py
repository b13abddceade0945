"""Theorems 1 and 2 against the state equations, and the chain of bounds up to the guarantee."""

import itertools
import json

import numpy as np
import pytest
from closed_loop import (
    error_norms,
    first_state,
    moved,
    predicted,
    random_loop,
    step_through,
    units_of,
    within_kappa,
)
from peer_problem import evaluate, restate
from random_problems import random_case
from scipy.stats import wasserstein_distance_nd

import pyomo_drsls as drsls


@pytest.mark.parametrize("seed", range(30))
def test_theorem_1_matches_the_state_equations(seed):
    problem, policy = random_loop(seed, past=seed % 3 == 0, units=seed % 2)
    assert problem.n_inputs != problem.n_outputs and problem.plant.D.all()
    responses = drsls.evaluate_policy(problem, policy).responses
    runs = [step_through(problem, policy, problem.plant, e) for e in problem.samples]
    np.testing.assert_allclose(predicted(problem, responses, problem.stacked), runs, atol=1e-10)


@pytest.mark.parametrize("seed", range(15))
def test_any_causal_response_is_realised(seed):
    problem, other = random_loop(seed)
    phi_u, bias_u = other.K, other.p
    policy = drsls.policy_from_responses(problem, phi_u, bias_u)
    offset, scale = units_of(problem)
    split = phi_u.shape[1]
    for e in problem.samples:
        w = (problem.stacked.y0 + problem.stacked.Theta @ e) / scale[:split]
        run = (step_through(problem, policy, problem.plant, e) - offset) / scale
        np.testing.assert_allclose(run[split:], phi_u @ w + bias_u, atol=1e-10)


def test_responses_that_cannot_be_realised_are_refused():
    problem, policy = random_loop(0)
    with pytest.raises(drsls.InputError, match="phi_u: expected a strictly"):
        drsls.policy_from_responses(problem, np.ones(policy.K.shape), policy.p)
    with pytest.raises(drsls.InputError, match="bias_u: expected"):
        drsls.policy_from_responses(problem, policy.K, policy.p[1:])


@pytest.mark.parametrize("seed", range(30))
def test_theorem_2_matches_the_state_equations(seed):
    problem, policy = random_loop(seed, past=seed % 3 == 0, units=seed % 2)
    truth = moved(problem.plant, np.random.default_rng(seed), 0.03)
    stacked = truth.stacked(problem.horizon, first_state(problem, truth))
    runs = [step_through(problem, policy, truth, e) for e in problem.samples]
    for plant in (truth, stacked):
        responses = drsls.true_responses(problem, policy, plant)
        np.testing.assert_allclose(predicted(problem, responses, stacked), runs, atol=1e-10)
    nominal = drsls.evaluate_policy(problem, policy).responses
    assert not np.allclose(predicted(problem, nominal, stacked), runs, atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_lemmas_match_the_papers_formulas(seed):
    problem, policy = random_loop(seed, units=False)
    nominal = problem.stacked
    truth = moved(problem.plant, np.random.default_rng(seed), 0.05)
    true = truth.stacked(problem.horizon, problem.initial.state)
    hat = drsls.evaluate_policy(problem, policy).responses
    delta, identity = true.G - nominal.G, np.eye(len(true.G))
    R = np.linalg.inv(identity - delta @ hat.phi_u)
    terms = [
        np.linalg.norm(hat.phi @ (R - identity) @ (nominal.y0 + nominal.Theta @ e), 1)
        + np.linalg.norm(hat.phi @ R @ (true.y0 - nominal.y0 + (true.Theta - nominal.Theta) @ e), 1)
        for e in problem.samples
    ]
    shift = drsls.distribution_shift(problem, policy, truth, kappa=0.3)
    on_bias = np.linalg.norm(hat.phi @ R @ delta @ hat.bias_u, 1)
    assert shift.model_bound == pytest.approx(np.mean(terms) + on_bias)
    assert shift.sampling_bound == pytest.approx(0.3 * np.linalg.norm(hat.phi @ R @ true.Theta, 1))
    assert json.loads(json.dumps(shift.to_dict()))["measured"] is None


@pytest.mark.parametrize("seed", range(10))
def test_measured_shift_is_the_distance_between_simulated_runs(seed):
    problem, policy = random_loop(seed)
    rng = np.random.default_rng(seed)
    truth, noise = moved(problem.plant, rng, 0.05), within_kappa(problem, rng)
    scale = units_of(problem)[1]
    before = [step_through(problem, policy, problem.plant, e) / scale for e in problem.samples]
    after = [step_through(problem, policy, truth, e) / scale for e in noise]
    shift = drsls.distribution_shift(problem, policy, truth, innovations=noise)
    assert shift.measured == pytest.approx(drsls.wasserstein_distance(before, after))


@pytest.mark.parametrize("seed", range(60))
def test_admissible_truths_stay_within_every_bound(seed):
    problem, policy = random_case(seed)
    rng, radii, data = np.random.default_rng(seed), problem.uncertainty, restate(problem)
    guarantees = [drsls.evaluate_policy(problem, policy, bound=x) for x in ("theorem", "sharp")]
    tail = problem.cvar_tail or 1.0
    for plant in (
        *drsls.perturbed_plants(problem, 1, seed=seed),
        *drsls.perturbed_plants(problem, 2, kind="stacked", seed=seed),
    ):
        allowed = np.array([radii.gamma1, radii.gamma2, radii.gamma3])
        assert np.all(error_norms(problem, plant) <= allowed * (1 + 1e-9) + 1e-12)
        noise = within_kappa(problem, rng)
        shift = drsls.distribution_shift(problem, policy, plant, innovations=noise)
        slack = 1e-10 * (1 + np.abs(data.y0).sum())
        assert shift.measured <= shift.bound + slack
        assert shift.bound <= shift.epsilon + slack

        runs = drsls.simulate(problem, policy, plant=plant, innovations=noise).trajectories
        scaled = ((runs - data.offset) / data.scale).T
        cost = evaluate(data.cost, scaled).mean()
        values = [evaluate(group, scaled) for group in data.groups]
        risks = [min(z + np.maximum(x - z, 0).mean() / tail for z in x) for x in values]
        for guarantee in guarantees:
            assert cost <= guarantee.cost + slack * (1 + abs(cost))
            for risk, limit in zip(risks, guarantee.limits, strict=True):
                assert risk <= limit.value + slack * (1 + abs(risk))


def test_every_bound_is_reached_by_a_shift_of_the_free_response():
    """With no feedback and only γ₃, nothing in the chain has slack, and more than γ₃ breaks it."""
    problem = drsls.Problem(
        horizon=2,
        plant=drsls.Plant(0.5, 1, 1, 0.2),
        initial=drsls.InitialState(5.0),
        samples=[[0.1, -0.1, 0.0], [0.0, 0.1, -0.1]],
        uncertainty=drsls.Uncertainty(gamma3=0.3),
        cost=drsls.NormCost(output_weights=1.0),
    )
    policy, nominal = drsls.Policy(np.zeros((3, 3)), np.zeros(3), 2), problem.stacked
    for size in (0.3, 0.4):
        plant = drsls.StackedPlant(nominal.G, nominal.Theta, nominal.y0 + size / 3, 2)
        shift = drsls.distribution_shift(problem, policy, plant, innovations=problem.samples)
        assert (shift.measured, shift.bound, shift.epsilon) == pytest.approx((size, size, 0.3))
        runs = drsls.simulate(problem, policy, plant=plant)
        assert runs.mean_cost - runs.guarantee.cost == pytest.approx(size - 0.3)


@pytest.mark.parametrize("seed", range(5))
def test_wasserstein_distance_is_the_best_matching(seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 5, 3))
    matchings = (np.abs(a - b[list(x)]).sum() / 5 for x in itertools.permutations(range(5)))
    assert drsls.wasserstein_distance(a, b) == pytest.approx(min(matchings))


@pytest.mark.parametrize("counts", [(1, 7), (4, 6), (37, 41), (1, 1500)])
def test_wasserstein_distance_between_unequal_counts(counts):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(count, 1)) for count in counts)
    expected = wasserstein_distance_nd(a, b)
    assert drsls.wasserstein_distance(a[:, 0], b[:, 0]) == pytest.approx(expected)
    # On the line through (1, −2), every 1-norm distance is three times as long.
    assert drsls.wasserstein_distance(a * [1, -2], b * [1, -2]) == pytest.approx(3 * expected)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([[1, 2]], [[1, 2, 3]], "samples_b: expected 2 column"),
        ([], [1], "samples_a: expected one sample a row"),
        ([np.nan], [1], "samples_a: expected a finite number"),
        (np.zeros((6000, 2)), np.zeros((6000, 2)), "at most 5,000"),
    ],
)
def test_bad_samples_are_refused(a, b, message):
    with pytest.raises(drsls.InputError, match=message):
        drsls.wasserstein_distance(a, b)


def test_a_plant_that_does_not_fit_is_refused():
    problem, policy = random_loop(0)
    with pytest.raises(drsls.InputError, match=r"plant: expected .* as in the problem"):
        drsls.true_responses(problem, policy, drsls.Plant(1, 1, 1, 1))
    with pytest.raises(drsls.InputError, match="plant: expected horizon"):
        drsls.true_responses(problem, policy, problem.plant.stacked(problem.horizon + 1))
    with pytest.raises(drsls.InputError, match="kappa: expected none"):
        drsls.distribution_shift(
            problem, policy, problem.plant, innovations=problem.samples, kappa=1
        )
