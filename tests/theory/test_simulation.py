"""Closed-loop simulation against a plain loop over the state equations, and its plots."""

import json

import numpy as np
import pytest
from closed_loop import first_state, moved, random_loop, step_through
from scipy import stats

import pyomo_drsls as drsls
from pyomo_drsls._plots.design import plot_gain


def noise_only(**changes):
    """yₜ = eₜ with no input, so that costs and violations can be read off the noise."""
    problem = drsls.Problem(
        horizon=1,
        plant=drsls.Plant(0, 1, 1, 0),
        initial=drsls.InitialState(0.0),
        samples=[[0.5, 2.0], [3.0, 4.0], [1.0, -1.0], [0.0, 0.0]],
        uncertainty=drsls.Uncertainty(),
        cost=drsls.NormCost(output_weights=1.0),
        limits=drsls.BoxLimits(output_max=1.0),
    )
    return problem.replace(**changes), drsls.Policy(np.zeros((2, 2)), np.zeros(2), 1)


@pytest.mark.parametrize("seed", range(12))
def test_runs_with_innovations_match_the_state_equations(seed):
    problem, policy = random_loop(seed, past=seed % 2)
    truth = moved(problem.plant, np.random.default_rng(seed), 0.03)
    stacked = truth.stacked(problem.horizon, first_state(problem, truth))
    runs = drsls.simulate(problem, policy, plant=[problem.plant, truth, stacked])
    expected = np.array(
        [
            step_through(problem, policy, plant, e)
            for plant in (problem.plant, truth, truth)
            for e in problem.samples
        ]
    )
    np.testing.assert_allclose(runs.trajectories, expected, atol=1e-10)
    y, u = np.split(expected, [problem.samples.shape[1]], axis=1)
    np.testing.assert_allclose(runs.outputs.reshape(y.shape), y, atol=1e-10)
    np.testing.assert_allclose(runs.inputs.reshape(u.shape), u, atol=1e-10)
    np.testing.assert_allclose(runs.costs, np.abs(y).sum(axis=1) + 0.1 * np.abs(u).sum(axis=1))
    assert np.array_equal(runs.violations.sum(axis=1), (y > 1).sum(axis=1) + (u < -1).sum(axis=1))


@pytest.mark.parametrize("seed", range(6))
def test_process_and_measurement_noise_on_a_plant_of_another_order(seed):
    problem, policy = random_loop(seed)
    rng, steps = np.random.default_rng(seed), problem.horizon + 1
    n, q, m = 6, problem.n_outputs, problem.n_inputs
    shapes = ((n, n), (n, m), (q, n), (n, q), (q, m))
    truth = drsls.Plant(*(0.3 * rng.normal(size=shape) for shape in shapes))
    state, w, v = (rng.normal(size=shape) for shape in (n, (3, steps, n), (3, steps, q)))
    for given, process, measurement in (
        ({"process_noise": w, "measurement_noise": v}, w, v),
        ({"process_noise": w}, w, 0 * v),
        ({"measurement_noise": v}, 0 * w, v),
    ):
        runs = drsls.simulate(problem, policy, plant=truth, state=state, **given)
        expected = [
            step_through(problem, policy, truth, measurement[i], process[i], state)
            for i in range(3)
        ]
        np.testing.assert_allclose(runs.trajectories, expected, atol=1e-10)


def test_violations_by_run_and_by_limit():
    runs = drsls.simulate(*noise_only(cvar_tail=0.5))
    # The third run sits exactly on its limit, which is no violation.
    assert runs.violations.tolist() == [[False, True], [True, True], [False, False], [False, False]]
    assert runs.violation_rate == 0.5
    assert runs.limit_violation_rates == {"y1 ≤ 1 at step 0": 0.25, "y1 ≤ 1 at step 1": 0.5}
    assert runs.group_values.tolist() == [[1.0, 2.0]]
    assert runs.cost_interval == pytest.approx(
        stats.ttest_1samp([2.5, 7, 2, 0], 0).confidence_interval()
    )


def test_budgets_and_rate_limits_are_counted():
    budget = drsls.CostLimit(cost=drsls.NormCost(output_weights=1.0), bound=2.2)
    problem, _ = noise_only(limits=[budget, drsls.RateLimits(input_rate_max=0.7)])
    copy_output = drsls.Policy([[0, 0], [1, 0]], [0, 0], 1)
    assert drsls.simulate(problem, copy_output).limit_violation_rates == {
        "change of u1 ≤ 0.7 at step 1": 0.5,
        "budget ≤ 2.2": 0.5,
    }


def test_interval_covers_the_mean_when_plants_and_noise_are_both_drawn():
    problem, policy = noise_only(limits=())
    rng, nominal, covered = np.random.default_rng(0), problem.stacked, 0
    for _ in range(200):
        starts = rng.normal(10, 1, (8, 2))
        plants = [drsls.StackedPlant(nominal.G, nominal.Theta, y0, 1) for y0 in starts]
        noise = rng.normal(size=(30, 2))
        low, high = drsls.simulate(problem, policy, plant=plants, innovations=noise).cost_interval
        covered += low <= 20 <= high
    assert 0.92 <= covered / 200 < 1


def test_summary_is_strict_json_with_one_run_and_no_guarantee():
    problem, _ = noise_only(uncertainty=drsls.Uncertainty(gamma1=1.0), limits=())
    policy = drsls.Policy([[0, 0], [2, 0]], [0, 0], 1)
    summary = drsls.simulate(problem, policy, innovations=[1.0, 1.0]).to_dict()
    json.dumps(summary, allow_nan=False)
    assert summary["cost_interval"] == [None, None]
    assert summary["guaranteed_cost"] is None and summary["violation_rate"] == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"plant": []}, "plant: expected at least one"),
        ({"plant": "tank"}, "plant: expected Plant or StackedPlant"),
        ({"innovations": np.zeros((4, 3))}, "innovations: expected one sample a row"),
        ({"innovations": [0, 0], "measurement_noise": [0, 0]}, "got both"),
        ({"process_noise": np.zeros((1, 2, 3))}, "process_noise: expected 1 value"),
        ({"process_noise": np.zeros((2, 2, 1)), "measurement_noise": [0, 0]}, "expected 2 runs"),
        ({"state": [1, 2]}, "state: expected 1 value"),
        ({"bound": "best"}, "bound: expected one of"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    with pytest.raises(drsls.InputError, match=message):
        drsls.simulate(*noise_only(), **given)


def test_trajectory_plot_shows_the_mean_and_the_limits_in_own_units(tmp_path):
    channels = drsls.Channels(["level $"], ["valve"], output_offset=50.0, output_scale=4.0)
    limits = drsls.BoxLimits(output_max=[np.inf, 53.0])
    runs = drsls.simulate(*noise_only(channels=channels, limits=limits))
    level, valve = runs.plot(tmp_path / "runs.png").axes
    lines = {line.get_label(): line.get_ydata() for line in level.lines}
    np.testing.assert_allclose(lines["mean"], [51.125, 51.25])
    np.testing.assert_allclose(lines["limit"], [np.nan, np.nan, 53, 53])
    assert [line.get_label() for line in valve.lines] == ["mean"]
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")


def test_gain_plot_has_a_panel_for_each_pair_of_channels():
    _, policy = random_loop(1)
    q, m = policy.n_outputs, policy.n_inputs
    panels = {x.get_title(): x for x in plot_gain(policy.K, policy.channels).axes if x.images}
    assert len(panels) == q * m
    shown = panels[f"y{q} → u1"].images[0].get_array()
    assert np.array_equal(shown.filled(0), policy.K[::m, q - 1 :: q])
    assert np.array_equal(~shown.mask, np.tri(policy.horizon + 1, k=-1))
