"""Sweeps, baselines, cross-validation and the judging commands under the calibrated bound."""

import dataclasses

import numpy as np
import pytest
from problem_files import refusal

import pyomo_drsls as drsls
from pyomo_drsls._analysis.studies import cross_validation

PROBLEM = drsls.Problem(
    horizon=3,
    plant=drsls.Plant(A=0.9, B=1, C=1, L=0.7, E=0.5),
    initial=drsls.InitialState(0),
    samples=np.random.default_rng(0).normal(0, 0.1, (30, 4)),
    uncertainty=drsls.Uncertainty(),
    cost=drsls.QuadraticCost(output_weights=1, input_weights=0.1, output_reference=1),
    limits=drsls.BoxLimits(output_max=1),
    forecast=0.2,
    forecast_errors=np.random.default_rng(1).normal(0, 0.1, (30, 4)),
    calibration=drsls.Calibration(kappa=0.2, on_inputs=0.05 * np.tri(4, k=-1)[:, None]),
)


def test_a_sweep_runs_from_no_uncertainty_through_the_problem_itself(tmp_path):
    found = drsls.sweep(PROBLEM, values=[0, 1, 2])
    assert [x.bound for x in found.points] == ["calibrated"] * 3
    none, stated, double = (x.objective for x in found.points)
    assert none == pytest.approx(drsls.solve_sample_average(PROBLEM).objective, rel=1e-3)
    assert stated == pytest.approx(drsls.solve_joint(PROBLEM).objective, rel=1e-3)
    assert none < stated < double
    labels = [x.get_text() for x in found.plot(tmp_path / "sweep.png").legends[0].get_texts()]
    assert labels == ["model error", "κ", "sample mean"]


@pytest.mark.parametrize(("radius", "other"), [("kappa", "model_error"), ("model_error", "kappa")])
def test_a_sweep_of_one_part_leaves_the_other(radius, other):
    parts = drsls.sweep(PROBLEM, radius, [0]).points[0].cost_parts
    assert parts[radius] == pytest.approx(0, abs=1e-9)
    assert parts[other] > 1e-3


def test_what_a_bound_does_not_have_is_refused_by_name():
    assert "the calibrated bound has no gamma1" in refusal(drsls.sweep, PROBLEM, "gamma1")
    assert "only the calibrated" in refusal(drsls.sweep, drsls.load_problem("tiny"), "model_error")
    assert "not Lipschitz" in refusal(drsls.sweep, PROBLEM, "kappa", bound="sharp")


def test_the_nominal_design_is_the_least_squares_plan():
    free = PROBLEM.replace(limits=())
    noise = np.mean(PROBLEM.samples, axis=0), np.mean(PROBLEM.forecast_errors, axis=0)
    idle = drsls.Policy(np.zeros((4, 4)), np.zeros(4), 3)
    drift = drsls.simulate(free, idle, innovations=noise[0], disturbances=0.2 + noise[1]).outputs
    matrix = np.vstack([PROBLEM.stacked.G, np.sqrt(0.1) * np.eye(4)])
    plan, (cost,), *_ = np.linalg.lstsq(matrix, np.r_[1 - drift.ravel(), np.zeros(4)])
    result = drsls.solve_nominal(free)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    np.testing.assert_allclose(result.policy.p, plan, atol=1e-3)


def test_cross_validation_finds_the_shift_of_a_held_out_part():
    half = np.random.default_rng(0).normal(size=(20, 1)) * np.ones(4)
    errors = 0.1 * np.vstack([half, half + 0.5 * half.std()])
    problem = PROBLEM.replace(
        forecast_errors=None,
        calibration=dataclasses.replace(PROBLEM.calibration, errors=errors),
    )
    found = drsls.cross_validate_kappa(problem, folds=2)
    assert found.bound == "calibrated"
    assert found.distance == pytest.approx(0.5)
    assert found.kappa == pytest.approx(0.5, abs=1e-3)


def test_row_distance_between_unequal_counts():
    # Half of the mass of {0, 2} moves by 1 and half by 1, to the single point 1.
    distance = cross_validation._largest_row_distance(np.array([[0.0], [2]]), np.array([[1.0]]))
    assert distance == pytest.approx(1)


def test_the_commands_judge_by_the_calibration(run):
    drsls.save_problem(PROBLEM, "p")
    assert run("joint", "p", "-o", "policy.json")[0] == 0
    code, report, _ = run("verify", "p", "policy.json", "--starts", 2, "--json")
    assert (code, report["consistent"], report["sharp"]) == (0, True, None)
    assert (
        report["cost"]["sample_value"] < report["cost"]["reached"] <= report["calibrated"]["cost"]
    )
    assert "calibrated bound" in run("verify", "p", "policy.json", "--starts", 1)[1]

    code, runs, _ = run("simulate", "p", "policy.json", "--plants", 20, "--json")
    assert (code, runs["bound"], runs["runs"]) == (0, "calibrated", 600)
    assert runs["mean_cost"] < runs["worst_plant_cost"] <= report["cost"]["reached"]
    code, _, error = run("simulate", "p", "policy.json", "--process-noise", 0.1)
    assert code == 2
    assert "--perturb none" in error
    assert "model" in run("sweep", "p", "--values", 1, "--plot", "sweep.png")[1]
