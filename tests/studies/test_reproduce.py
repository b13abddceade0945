"""The paper's study, on fewer models than its fifty."""

import csv
import dataclasses
import json

import numpy as np
import pytest
from closed_loop import error_norms

import pyomo_drsls as drsls
from pyomo_drsls._analysis.studies import reproduce
from pyomo_drsls._cli.main import main
from pyomo_drsls._design import solve


def test_the_command_reports_the_papers_ordering_and_writes_what_it_reports(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "--models", "5", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    robust, nominal = printed["methods"]["dr-sls"], printed["methods"]["n-sls"]
    assert robust["violation_rate"] <= 0.02 < nominal["violation_rate"]
    assert nominal["predicted_cost"] < robust["predicted_cost"]

    folder = tmp_path / "results"
    assert sorted(x.name for x in folder.iterdir()) == printed["files"]
    assert [x.read_bytes()[:4] for x in folder.glob("*.png")] == [b"\x89PNG"] * 3
    assert json.loads((folder / "summary.json").read_text())["methods"] == printed["methods"]
    with (folder / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    for method, figures in printed["methods"].items():
        own = [row for row in rows if row["method"] == method]
        assert len(own) == 5 * 200
        for key in ("predicted_cost", "closed_loop_cost"):
            assert np.mean([float(row[key]) for row in own]) == pytest.approx(figures[key])
        violated = ["1" in (row["output_violated"], row["input_violated"]) for row in own]
        assert np.mean(violated) == pytest.approx(figures["violation_rate"])


def test_the_study_depends_on_its_seed_and_not_on_its_workers(monkeypatch):
    def study(**options):
        return drsls.reproduce(models=2, runs=10, **options).to_dict()

    alone = study()
    assert study(jobs=2) == alone
    # The quickest method shows it, since all methods of a model meet the same noise.
    monkeypatch.setattr(reproduce, "METHODS", ("n-sls",))
    assert study(seed=1)["methods"]["n-sls"] != alone["methods"]["n-sls"]


@pytest.mark.parametrize("fresh_data", [False, True])
def test_each_design_has_a_wrong_model_within_the_papers_radii(fresh_data, monkeypatch):
    seen = []
    monkeypatch.setattr(reproduce, "_designs", seen.append)
    drsls.reproduce(models=10, runs=1, fresh_data=fresh_data)
    assert len(seen) == 10
    truth = drsls.load_problem("paper")
    for problem in seen:
        assert (problem.horizon, len(problem.initial.inputs), problem.n_samples) == (15, 25, 100)
        assert 0.005 < error_norms(problem, truth.plant).max() <= 0.01
        assert problem.plant.B[1, 0] != 0
        assert np.array_equal(problem.samples, truth.samples) != fresh_data
        assert problem.samples.std() == pytest.approx(truth.samples.std(), rel=0.15)
    assert len({x.initial.outputs[-1, 0] for x in seen}) == (10 if fresh_data else 1)


def test_a_drawn_state_is_as_likely_after_a_past_as_the_true_one():
    truth, rng, gaps = drsls.load_problem("paper"), np.random.default_rng(0), []
    for _ in range(200):
        problem, state = reproduce.with_new_past(truth, rng)
        first, second = (reproduce.draw_state(problem, rng) for _ in range(2))
        gaps.append([first - state, first - second])
    to_truth, to_another = np.sqrt(np.square(gaps).mean(axis=0))
    np.testing.assert_allclose(to_truth, to_another, rtol=0.15)


def test_the_sample_average_design_joins_on_request(monkeypatch):
    short = drsls.load_problem("paper").replace(horizon=3, samples=np.zeros((4, 4)))
    monkeypatch.setattr(reproduce, "load_problem", lambda _: short)
    methods = drsls.reproduce(models=1, runs=2, fresh_data=True, sample_average=True).methods
    costs = [methods[name]["predicted_cost"] for name in ("n-sls", "sample-average", "dr-sls")]
    assert costs[0] - 1e-9 <= costs[1] < costs[2]


def test_a_failed_design_is_recorded_and_the_others_go_on(tmp_path, monkeypatch, capsys):
    def refuse(*_, **__):
        raise drsls.SolverError("no luck")

    monkeypatch.setattr(reproduce, "solve_case", refuse)
    assert main(["reproduce", "--models", "1", "--runs", "1", "-o", str(tmp_path)]) == 4
    assert "dr-sls has no policy for model 0: no luck" in capsys.readouterr().out
    methods = json.loads((tmp_path / "summary.json").read_text())["methods"]
    assert methods["dr-sls"]["predicted_cost"] is None and methods["n-sls"]["models_solved"] == 1
    assert "1,dr-sls,0,,,,,,no luck" in (tmp_path / "runs.csv").read_text()


@pytest.mark.parametrize(
    "command", [["reproduce"], ["sweep", "tiny"], ["simulate", "tiny", "-o", "runs.csv"]]
)
def test_ctrl_c_that_a_solve_catches_stops_the_command(command, tmp_path, monkeypatch):
    caught = dataclasses.replace(drsls.solve_joint(drsls.load_problem("tiny")), interrupted=True)
    calls = []
    monkeypatch.setattr(solve, "solve_joint", lambda *_, **__: calls.append(1) or caught)
    monkeypatch.chdir(tmp_path)
    assert main(command) == 130
    assert len(calls) == 1 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--models", "0"], "models: expected a whole number from 1"),
        (["--runs", "1000000"], "runs: expected a whole number from 1 to 5000"),
        (["--seed", "-1"], "seed: expected"),
        (["--jobs", "0"], "jobs: expected"),
        (["-o", "taken/results"], "taken is not a folder"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").touch()
    assert main(["reproduce", *options]) == 2
    assert message in capsys.readouterr().err
    assert [x.name for x in tmp_path.iterdir()] == ["taken"]
