"""The calibrated bound against CVXPY, a search over what it admits, and Riccati's recursion."""

import dataclasses
import json

import numpy as np
import pytest
from calibrated_peer import CalibratedPeer
from calibrated_problems import calibrated_case
from peer_problem import evaluate, restate

import pyomo_drsls as drsls
from pyomo_drsls._analysis.worst_case import calibration_search as worst_case_calibrated
from pyomo_drsls._bounds.calibrated import certificate


@pytest.mark.parametrize("seed", [1, 3, 11, 14, 15, 20, 22, 23])
def test_certificate_agrees_with_cvxpy(seed):
    problem, policy = calibrated_case(seed, horizon=3)
    ours, theirs = drsls.evaluate_policy(problem, policy), CalibratedPeer(problem).evaluate(policy)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    np.testing.assert_allclose([x.value for x in ours.limits], theirs.limits, 1e-5, 1e-6)
    np.testing.assert_allclose(
        (ours.model_errors / problem.channels.output_scale).ravel(), theirs.delta, 1e-8, 1e-14
    )


@pytest.mark.parametrize("seed", range(16))
def test_search_never_passes_the_bound_and_comes_near_it(seed):
    problem, policy = calibrated_case(seed, horizon=3)
    found = drsls.verify(problem, policy, starts=3)
    assert found.consistent
    assert not found.broken_limits
    cost = found.cost
    assert cost.reached - cost.sample_value >= 0.3 * (cost.calibrated - cost.sample_value) - 1e-9
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("seed", range(6))
def test_a_witness_is_admissible_and_obeys_the_loop(seed):
    problem, policy = calibrated_case(seed, horizon=3)
    case, peer = drsls.verify(problem, policy, starts=2).cost, CalibratedPeer(problem)
    data, rows = restate(problem), len(peer.noise)
    y, u = np.split(case.witness.trajectories.T, [rows])
    np.testing.assert_allclose(u, policy.K @ y + policy.p[:, None], 1e-8)
    signals = ((case.witness.trajectories - data.offset) / data.scale).T
    y, u = np.split(signals, [rows])
    w, d = ((x / data.scale[:rows]).T for x in (case.witness.noise, case.witness.model_errors))
    size = np.abs(y).max()
    np.testing.assert_allclose(y, data.G @ u + data.y0[:, None] + w + d, atol=1e-9 * size)
    assert np.all(np.abs(d) <= np.linalg.norm(peer.S @ u + peer.s[..., None], axis=1) + 1e-9 * size)
    samples = np.tile(peer.noise, w.shape[1] // peer.noise.shape[1])
    for v in np.random.default_rng(0).normal(size=(50, rows)):
        distance = np.sqrt(np.mean((np.sort(v @ w) - np.sort(v @ samples)) ** 2))
        assert distance <= peer.kappa * np.std(v @ samples) + 1e-9 * size
    assert evaluate(data.cost, signals).mean() == pytest.approx(case.reached)


def feedback_case(**calibration):
    """y₁ = u₀ + w₁ and y₂ = u₁ + w₂, where u₁ and u₂ feed back the outputs before them."""
    problem = drsls.Problem(
        horizon=3,
        plant=drsls.Plant(A=0, B=1, C=1, L=0),
        initial=drsls.InitialState(0),
        samples=np.random.default_rng(0).normal(0, 0.1, (50, 4)),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=1, output_reference=-3),
        limits=drsls.BoxLimits(output_max=9),
        cvar_tail=0.2,
        calibration=drsls.Calibration(**calibration),
    )
    return problem, drsls.Policy(0.8 * np.eye(4, k=-1), [1, 0, 0, 0], 3)


GAIN_ERROR = {"on_inputs": 0.3 * np.eye(4, k=-1)[:, None]}

# A calibration, the certificate's function to weaken, and what is made of its result.
WEAKENINGS = {
    "κ is 5% short": ({"kappa": 0.3}, "noise_margins", lambda x: 0.95 * x),
    "δ is 5% short": ({"constant": np.ones((4, 1))}, "solve_recursion", lambda x: 0.95 * x),
    "noise moves no input": (GAIN_ERROR, "model_error_recursion", lambda x: (0 * x[0], x[1])),
    "errors move no input": (
        GAIN_ERROR | {"constant": np.ones((4, 1))},
        "model_error_recursion",
        lambda x: (x[0], 0 * x[1]),
    ),
    "κ ignores the tail": ({"kappa": 0.3}, "noise_margins", lambda x: x * np.sqrt(0.2)),
}


@pytest.mark.parametrize("name", WEAKENINGS)
def test_search_passes_a_weakened_bound(monkeypatch, name):
    calibration, function, weaken = WEAKENINGS[name]
    problem, policy = feedback_case(**calibration)
    assert drsls.verify(problem, policy, starts=2).consistent
    true = getattr(certificate, function)
    monkeypatch.setattr(certificate, function, lambda *given: weaken(true(*given)))
    with pytest.warns(drsls.DRSLSWarning, match="GUARANTEE IS WRONG.*above the calibrated bound"):
        assert not drsls.verify(problem, policy, starts=2).consistent


def test_a_search_that_oversteps_kappa_is_refused(monkeypatch):
    search = worst_case_calibrated.CalibratedSearch
    moved = search._moved
    monkeypatch.setattr(
        search, "_moved", lambda self, x: 1.001 * moved(self, x) - 0.001 * self._samples
    )
    with pytest.raises(drsls.SolverError, match="left the admissible set"):
        drsls.verify(*feedback_case(kappa=0.3))


@pytest.mark.parametrize("seed", range(10))
def test_simulation_gives_the_sample_values_and_stays_within_the_bound(seed):
    problem, policy = calibrated_case(seed, horizon=3)
    for plant in (problem.plant, problem.stacked):
        runs = drsls.simulate(problem, policy, plant=plant)
        guarantee = runs.guarantee
        assert runs.mean_cost == pytest.approx(guarantee.cost_parts["sample_mean"])
        expected = [x.sample_value for x in guarantee.limits]
        np.testing.assert_allclose(runs.group_values[0], expected, 1e-6, 1e-9)
    runs = drsls.simulate(problem, policy, plant=drsls.perturbed_plants(problem, 10))
    assert runs.plant_costs.max() <= guarantee.cost + 1e-9 * abs(guarantee.cost)
    assert np.all(runs.group_values <= 1e-9)


def test_random_plants_fill_the_ellipsoids():
    problem, _ = feedback_case(**GAIN_ERROR)
    gains = [plant.G[2, 1] for plant in drsls.perturbed_plants(problem, 100)]
    assert 0.7 <= min(gains) < 0.73 < 1.27 < max(gains) <= 1.3


def test_true_disturbances_reach_the_plant_and_its_free_response():
    problem = drsls.Problem(
        horizon=2,
        plant=drsls.Plant(A=0.5, B=1, C=1, L=0, E=2, F=0.25),
        initial=drsls.InitialState(0),
        samples=[0, 0, 0],
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=1),
        channels=drsls.Channels(disturbance_offset=10),
        forecast=11,
    )
    idle = drsls.Policy(np.zeros((3, 3)), np.zeros(3), 2)
    assert drsls.simulate(problem, idle).outputs.ravel().tolist() == [0.25, 2.25, 3.25]
    for plant in (problem.plant, problem.stacked):
        runs = drsls.simulate(problem, idle, plant=plant, disturbances=[14, 10])
        assert runs.outputs.ravel().tolist() == [1, 8, 4]
    other = dataclasses.replace(problem.plant, E=4)
    assert drsls.simulate(problem, idle, plant=other).outputs.ravel().tolist() == [0.25, 4.25, 6.25]
    with pytest.raises(drsls.InputError, match="disturbances: expected a profile"):
        drsls.simulate(problem, idle, disturbances=np.zeros((2, 3, 1)))


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_search_within_the_radii_counts_the_forecast_errors(bound):
    problem = next(
        x for x, _ in map(calibrated_case, range(99)) if x.forecast_errors is not None
    ).replace(cost=drsls.NormCost(output_weights=1), limits=())
    G = problem.stacked.G
    idle = drsls.Policy(0 * G.T, np.zeros(G.shape[1]), problem.horizon)
    found = drsls.verify(problem, idle, bound=bound)
    assert found.cost.reached == pytest.approx(found.cost.sharp)
