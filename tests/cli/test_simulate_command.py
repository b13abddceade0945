"""drsls simulate."""

import csv
import json

import numpy as np
import pytest
from closed_loop import step_through

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main


@pytest.fixture(autouse=True)
def idle_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policy = drsls.Policy(np.zeros((4, 4)), np.zeros(4), 3)
    drsls.save_policy(policy, "idle.json")
    return policy


def summary(capsys, *options):
    assert main(["simulate", "tiny", *options, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_without_a_policy_it_designs_one(bound, capsys, tmp_path):
    printed = summary(capsys, "--bound", bound, "--plants", "20", "-o", "runs.csv")
    designed = drsls.solve_joint(drsls.load_problem("tiny"), bound=bound)
    assert printed["guaranteed_cost"] == pytest.approx(designed.objective)
    assert printed["mean_cost"] < printed["worst_plant_cost"] < printed["guaranteed_cost"]
    with (tmp_path / "runs.csv").open() as file:
        costs = [float(row["cost"]) for row in csv.DictReader(file)]
    assert len(costs) == printed["runs"] == 100
    assert np.mean(costs) == pytest.approx(printed["mean_cost"])


def test_a_saved_policy_meets_given_innovations(idle_policy, capsys, tmp_path):
    noise = np.array([[0.0, 0.1, 0.2, 0.3], [0.0, 0.0, 0.0, -5.0]])
    np.savetxt("noise.csv", noise, delimiter=",")
    options = ["idle.json", "--perturb", "none", "--innovations", "noise.csv"]
    printed, problem = summary(capsys, *options), drsls.load_problem("tiny")
    runs = [step_through(problem, idle_policy, problem.plant, e) for e in noise]
    assert printed["mean_cost"] == pytest.approx(np.abs(runs).sum() / 2)

    assert main(["simulate", "tiny", *options, "--plot", "runs.png"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["y1", "≥", "-1", "at", "step", "3", "50.00%"] in lines
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("option", "gains"),
    [("--measurement-noise", [1, 1, 1, 1]), ("--process-noise", [1 + 1.1 + 1.21, 1 + 1.1, 1])],
)
def test_gaussian_noise_spreads_the_cost_as_a_closed_form_says(option, gains, capsys):
    # The outputs stay positive, so the cost is their sum, which is linear in the noise.
    printed = summary(capsys, "idle.json", "--perturb", "none", "--runs", "4000", option, "0.01")
    low, high = printed["cost_interval"]
    assert printed["mean_cost"] == pytest.approx(4.641, abs=high - low)
    assert (high - low) / 2 == pytest.approx(
        1.96 * 0.01 * np.linalg.norm(gains) / np.sqrt(4000), rel=0.05
    )


def test_the_seed_decides_the_runs(capsys):
    first, again, other = (
        summary(capsys, "idle.json", "--plants", "3", "--runs", "9", "--seed", x) for x in "001"
    )
    assert first == again != other


def test_an_infeasible_problem_exits_3(request, capsys):
    problem = request.path.parents[1] / "reference" / "infeasible" / "problem.toml"
    assert main(["simulate", str(problem), "--plants", "1", "--json"]) == 3
    assert json.loads(capsys.readouterr().out)["status"] == "infeasible"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("tiny --plants 0", "--plants: expected"),
        ("tiny --runs 1000000000", "--plants and --runs: expected at most"),
        ("tiny -o idle.json", "ending in .csv"),
        ("tiny --plot runs.bmp", "ending in .png"),
        ("tiny missing.json", "missing.json"),
        ("tiny idle.json --policy idle.json", "give the policy once"),
        ("unstable idle.json --plants 1", "horizon"),
        ("tiny --process-noise 1 2", "--process-noise: expected one number, or 1"),
        ("tiny --measurement-noise -1", "--measurement-noise: expected numbers of at least 0"),
        ("tiny --measurement-noise 1 --perturb stacked", "a stacked plant has none"),
        ("tiny --measurement-noise 1 --innovations noise.csv", "not both"),
    ],
)
def test_bad_options_are_refused(options, message, capsys):
    assert main(["simulate", *options.split()]) == 2
    assert message in capsys.readouterr().err
