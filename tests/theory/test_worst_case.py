"""The worst-case search against both guarantees, and its witnesses against a plain simulation."""

import dataclasses
import functools
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from peer_problem import evaluate, restate
from random_problems import random_case
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import pyomo_drsls as drsls
from pyomo_drsls._analysis.worst_case import radii_search as worst_case_search
from pyomo_drsls._analysis.worst_case import verify as worst_case
from pyomo_drsls._bounds import guarantee
from pyomo_drsls._cli.main import main

REFERENCE = Path(__file__).parents[1] / "reference"
FEASIBLE = sorted(x.name for x in REFERENCE.iterdir() if x.is_dir() and x.name != "infeasible")


def shaken(policy, problem, seed):
    """A policy that no optimiser would return."""
    rng = np.random.default_rng(seed)
    K = policy.K * rng.uniform(-1, 2, policy.K.shape)
    rest = np.tile(problem.channels.output_offset, problem.horizon + 1)
    return drsls.Policy(K, policy.p + (policy.K - K) @ rest, policy.horizon)


def open_loop(problem, level=0.0):
    steps = problem.horizon + 1
    shape = (steps * problem.n_inputs, steps * problem.n_outputs)
    return drsls.Policy(np.zeros(shape), np.full(shape[0], level), problem.horizon)


@functools.cache
def sharp_optimum(name):
    problem = drsls.load_problem(REFERENCE / name / "problem.toml")
    return problem, drsls.solve_joint(problem, bound="sharp", time_limit=120).policy


def cvar(values, probabilities, tail):
    """By its definition as a minimum over levels, which one of the values attains."""
    return min(z + probabilities @ np.maximum(values - z, 0) / tail for z in values)


def closed_loop(problem, policy, plant, innovations):
    """Scaled trajectories, from the loop's equations in the signals' own units."""
    data = restate(problem)
    y_rest, u_rest = np.split(data.offset, [len(plant.G)])
    free = y_rest + plant.y0 + plant.G @ (policy.p - u_rest) + innovations @ plant.Theta.T
    y = np.linalg.solve(np.eye(len(plant.G)) - plant.G @ policy.K, free.T).T
    return ((np.hstack([y, y @ policy.K.T + policy.p]) - data.offset) / data.scale).T


@pytest.mark.parametrize("seed", range(24))
def test_search_stays_below_sharp_which_stays_below_theorem(seed):
    problem, policy = random_case(seed)
    if seed % 2:
        policy = shaken(policy, problem, seed)
    found = drsls.verify(problem, policy, starts=3)
    assert found.consistent
    for case in (found.cost, *found.limits):
        assert case.sample_value - case.tolerance <= case.reached <= case.sharp + case.tolerance
        assert case.sharp <= case.theorem + 1e-5 * case.tolerance


@pytest.mark.parametrize("seed", range(8))
def test_witness_is_admissible_and_gives_the_value_reached(seed):
    problem, policy = random_case(seed)
    data, radii, nominal = restate(problem), problem.uncertainty, problem.stacked
    y_scale, u_scale = np.split(data.scale, [len(nominal.G)])
    found = drsls.verify(problem, policy, starts=2)
    tails = [1.0] + [problem.cvar_tail or 1.0] * len(data.groups)
    cases = (found.cost, *found.limits)
    for case, function, tail in zip(cases, [data.cost, *data.groups], tails, strict=True):
        witness = case.witness
        plant, probabilities = witness.plant, witness.probabilities
        for error, radius in (
            ((plant.G - nominal.G) * u_scale, radii.gamma1),
            ((plant.Theta - nominal.Theta) * y_scale, radii.gamma2),
            ((plant.y0 - nominal.y0)[:, None], radii.gamma3),
        ):
            assert np.linalg.norm(error / y_scale[:, None], 1) <= radius * (1 + 1e-8)
        assert probabilities.min() > 0
        assert probabilities.sum() == pytest.approx(1, abs=1e-14)
        moved = np.abs((witness.innovations[-1] - problem.samples[0]) / y_scale).sum()
        assert np.array_equal(witness.innovations[:-1], problem.samples)
        assert probabilities[1:-1] == pytest.approx(1 / problem.n_samples)
        assert probabilities[-1] * moved <= radii.kappa * (1 + 1e-8)
        values = evaluate(function, closed_loop(problem, policy, plant, witness.innovations))
        assert cvar(values, probabilities, tail) == pytest.approx(case.reached, abs=case.tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_sharp_bound_is_exact_when_only_the_noise_is_uncertain(seed):
    problem, policy = random_case(seed)
    kappa = 0.2 * np.abs(restate(problem).innovations).mean()
    problem = problem.replace(uncertainty=drsls.Uncertainty(kappa=kappa), cvar_tail=0.3)
    found = drsls.verify(problem, policy)
    assert found.cost.reached > found.cost.sample_value + 100 * found.cost.tolerance
    for case in (found.cost, *found.limits):
        assert case.reached == pytest.approx(case.sharp, rel=1e-7, abs=case.tolerance)


def small_problem(seed):
    rng = np.random.default_rng(seed)
    problem = drsls.Problem(
        horizon=1,
        plant=drsls.Plant(A=1.2, B=1.0, C=1.0, L=0.7, D=0.2),
        initial=drsls.InitialState([rng.normal()]),
        samples=rng.normal(0, 0.5, (4, 2)),
        uncertainty=drsls.Uncertainty(0.1, 0.2, 0.1, 0.0),
        cost=drsls.NormCost(output_weights=1, input_weights=0.3),
    )
    return problem, drsls.Policy([[0, 0], [-0.8, 0]], rng.normal(size=2), 1)


@pytest.mark.parametrize("seed", range(3))
def test_search_is_as_good_as_trying_every_vertex(seed):
    problem, policy = small_problem(seed)
    nominal, cost = problem.stacked, restate(problem).cost
    either, last = [(1, 0), (-1, 0), (0, 1), (0, -1)], [(0, 1), (0, -1)]
    best = -np.inf
    for columns in itertools.product(either, last, either, last, either):
        errors = np.array(columns).T
        plant = drsls.StackedPlant(
            nominal.G + 0.1 * errors[:, :2],
            nominal.Theta + 0.2 * errors[:, 2:4],
            nominal.y0 + 0.1 * errors[:, 4],
            horizon=1,
        )
        best = max(
            best, evaluate(cost, closed_loop(problem, policy, plant, problem.samples)).mean()
        )
    assert drsls.verify(problem, policy, starts=40).cost.reached == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_no_transport_onto_nearby_points_beats_the_far_mass(seed):
    problem, policy = small_problem(seed)
    problem = problem.replace(uncertainty=drsls.Uncertainty(kappa=0.3))
    rng, count = np.random.default_rng(seed), problem.n_samples
    points = np.vstack([problem.samples, rng.normal(0, 3, (300, 2))])
    values = evaluate(restate(problem).cost, closed_loop(problem, policy, problem.stacked, points))
    plan = linprog(
        -np.tile(values, count),
        A_ub=cdist(problem.samples, points, "cityblock").reshape(1, -1),
        b_ub=[0.3],
        A_eq=np.kron(np.eye(count), np.ones(len(points))),
        b_eq=np.full(count, 1 / count),
    )
    found = drsls.verify(problem, policy).cost
    assert found.sample_value < -plan.fun <= found.reached + 1e-7


@pytest.mark.parametrize("name", FEASIBLE)
def test_search_comes_within_three_percent_of_the_sharp_guarantee(name):
    found = drsls.verify(*sharp_optimum(name))
    assert found.consistent
    assert found.cost.reached >= 0.97 * found.cost.sharp
    assert not found.broken_limits


def forget(monkeypatch, **radii):
    """Make both bounds too small: compute them with smaller radii than the search may use."""

    def understated(problem, policy, *, bound):
        smaller = dataclasses.replace(problem.uncertainty, **radii)
        return guarantee.evaluate_policy(problem.replace(uncertainty=smaller), policy, bound=bound)

    monkeypatch.setattr(worst_case, "evaluate_policy", understated)


@pytest.mark.parametrize("radius", ["gamma1", "gamma2", "gamma3", "kappa"])
def test_search_catches_a_bound_that_understates_one_radius(monkeypatch, radius):
    problem, policy = sharp_optimum("tiny")
    problem = problem.replace(uncertainty=drsls.Uncertainty(**{radius: 0.01}))
    assert drsls.verify(problem, policy).consistent
    forget(monkeypatch, **{radius: 0.004})
    with pytest.warns(drsls.DRSLSWarning, match="GUARANTEE IS WRONG.*above the sharp bound"):
        assert not drsls.verify(problem, policy).consistent
    forget(monkeypatch, **{radius: 0.0})
    with pytest.warns(drsls.DRSLSWarning, match="GUARANTEE IS WRONG.*cost reaches"):
        assert drsls.verify(problem, policy).cost.exceeded == ("theorem", "sharp")


def test_search_catches_a_cvar_margin_that_is_not_divided_by_the_tail(monkeypatch):
    problem, policy = sharp_optimum("cvar")
    forget(monkeypatch, **dataclasses.asdict(problem.uncertainty.scaled(problem.cvar_tail)))
    with pytest.warns(drsls.DRSLSWarning):
        found = drsls.verify(problem, policy)
    assert any(case.exceeded for case in found.limits)


def test_a_search_that_oversteps_a_radius_is_refused(monkeypatch):
    vertex = worst_case_search.WorstCaseSearch._vertex
    monkeypatch.setattr(
        worst_case_search.WorstCaseSearch, "_vertex", lambda *given: 1.000001 * vertex(*given)
    )
    with pytest.raises(drsls.SolverError, match="left the admissible set"):
        drsls.verify(*small_problem(0))


def test_same_seed_gives_the_same_report():
    problem, policy = random_case(123)
    first, second = (drsls.verify(problem, policy, seed=5, starts=4).to_dict() for _ in range(2))
    assert json.dumps(first, allow_nan=False) == json.dumps(second)


def test_gain_beyond_the_small_gain_condition_has_a_worst_case_but_no_bound():
    problem, _ = small_problem(0)
    found = drsls.verify(problem, drsls.Policy([[0, 0], [-20, 0]], [0, 0], 1))
    assert found.consistent
    assert found.cost.sample_value < found.cost.reached < found.cost.sharp == np.inf
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["cost"]["sharp"] is None


def test_bad_arguments_are_named():
    problem, policy = small_problem(0)
    with pytest.raises(drsls.InputError, match="starts"):
        drsls.verify(problem, policy, starts=0)
    with pytest.raises(drsls.InputError, match="seed"):
        drsls.verify(problem, policy, seed=-1)
    with pytest.raises(drsls.InputError, match="policy: expected horizon 1"):
        drsls.verify(problem, drsls.Policy(np.zeros((3, 3)), np.zeros(3), 2))


def test_overflowing_loop_is_bad_input():
    problem = drsls.load_problem(REFERENCE / "unstable" / "problem.toml")
    steps = problem.horizon + 1
    policy = drsls.Policy(1e90 * np.tri(steps, k=-1), np.zeros(steps), problem.horizon)
    with pytest.raises(drsls.InputError, match="overflows"):
        drsls.verify(problem, policy)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_command_solves_first_without_a_policy(capsys, bound):
    folder = REFERENCE / "tiny"
    assert main(["verify", str(folder / "problem.toml"), "--bound", bound, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    expected = json.loads((folder / "expected.json").read_text())
    best = expected["joint" if bound == "theorem" else "sharp"]["objective"]
    assert report["cost"][bound] == pytest.approx(best, rel=2e-4)
    assert report["consistent"]
    assert report[bound]["holds"]


def test_command_reports_an_infeasible_problem(capsys):
    assert main(["verify", str(REFERENCE / "infeasible" / "problem.toml"), "--json"]) == 3
    assert json.loads(capsys.readouterr().out)["status"] == "infeasible"


@pytest.fixture
def reckless(tmp_path):
    """The arguments for a stored policy that ignores its limits."""
    path = REFERENCE / "tiny" / "problem.toml"
    drsls.save_policy(open_loop(drsls.load_problem(path), 5.0), tmp_path / "policy.json")
    return str(path), str(tmp_path / "policy.json")


def test_command_finishes_on_a_policy_that_breaks_its_limits(capsys, reckless):
    problem, policy = reckless
    assert main(["verify", problem, policy]) == 0
    assert "can be broken" in capsys.readouterr().out
    assert main(["verify", problem, "--policy", policy, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["broken_limits"]
    assert not report["sharp"]["holds"]


def test_command_fails_loudly_on_a_disproved_guarantee(capsys, monkeypatch, reckless):
    forget(monkeypatch, gamma1=0.0)
    assert main(["verify", *reckless, "--json"]) == 4
    printed = capsys.readouterr()
    assert printed.err.count("GUARANTEE IS WRONG") == 1
    assert json.loads(printed.out)["consistent"] is False


def test_command_refuses_two_policies(capsys, reckless):
    assert main(["verify", *reckless, "--policy", reckless[1]]) == 2
    assert "once" in capsys.readouterr().err
