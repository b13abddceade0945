"""The bundled examples, and drsls init."""

import json
from pathlib import Path

import numpy as np
import pytest
from problem_files import assert_same_problem
from scipy.integrate import solve_ivp

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main

PROBLEMS = ["paper", "quadruple-tank", "tiny", "unstable"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", PROBLEMS)
def test_init_copies_an_example_that_loads(here, capsys, name):
    assert main(["init", name, "-o", "my plant", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert {here / file for file in report["files"]} == set((here / "my plant").iterdir())
    assert_same_problem(drsls.load_problem(report["problem"]), drsls.load_problem(name))


def test_init_alone_copies_the_default_and_says_what_to_run(here, capsys):
    assert main(["init"]) == 0
    assert "drsls compare" in capsys.readouterr().out
    assert (here / "unstable" / "problem.toml").is_file()


@pytest.mark.parametrize("name", ["problem.toml", "samples.csv"])
def test_init_replaces_nothing_unless_forced(here, capsys, name):
    (here / name).write_text("edited")
    assert main(["init", "paper", "."]) == 2
    assert f"{name} exists" in capsys.readouterr().err
    assert [path.read_text() for path in here.iterdir()] == ["edited"]
    assert main(["init", "paper", ".", "--force"]) == 0
    assert drsls.load_problem(here).n_samples == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["papr"], "did you mean paper?"),
        (["../tests"], "no such example"),
        (["tiny", "a", "-o", "b"], "expected one folder"),
        (["tiny", ""], "expected a file name"),
    ],
)
def test_init_refuses_bad_input_and_writes_nothing(here, capsys, words, message):
    assert main(["init", *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(here.iterdir())


def test_init_lists_the_examples(here, capsys):
    assert main(["init", "--list", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["examples"]
    assert set(PROBLEMS) <= set(listed)
    assert listed["quadruple-tank"].startswith("Johansson")
    assert not list(here.iterdir())


@pytest.mark.parametrize(
    ("name", "reference"), [("paper", "paper"), ("tiny", "tiny"), ("unstable", "unstable-long")]
)
def test_examples_are_the_problems_with_known_answers(name, reference):
    known = drsls.load_problem(Path(__file__).parents[1] / "reference" / reference)
    assert_same_problem(drsls.load_problem(name), known)


def test_the_quadruple_tank_is_the_linearisation_of_its_mass_balances():
    areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    levels = np.array([12.4, 12.7, 1.8, 1.4])
    pumps = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]

    def rate(_time, change, volts):
        outflow = holes * (np.sqrt(2 * 981 * (levels + change)) - np.sqrt(2 * 981 * levels))
        return (pumps @ volts - outflow + np.r_[outflow[2:], 0, 0]) / areas

    nudge = 1e-4
    ends = [
        solve_ivp(rate, (0, 10), x[:4], args=(x[4:],), rtol=1e-9, atol=1e-14).y[:, -1]
        for x in nudge * np.eye(6)
    ]
    problem = drsls.load_problem("quadruple-tank")
    plant = problem.plant
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.transpose(ends) / nudge, atol=1e-4)
    assert (problem.horizon, problem.n_samples) == (15, 100)
