"""run_closed_loop and drsls run."""

import json

import numpy as np
import pandas as pd
import pytest
from loops import first_order

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main

Controller = drsls.RecedingHorizonController


def room(**changes):
    names = {"outputs": ["room"], "inputs": ["heat"], "disturbances": ["outdoor"]}
    plant = drsls.Plant(0.8, 0.5, 1, 0.3, E=0.2)
    return first_order(plant=plant, channels=drsls.Channels(**names), **changes)


class Room:
    """The same plant, with no noise."""

    level = 0.0

    def __call__(self, inputs, disturbances):
        measured, self.level = (
            self.level,
            0.8 * self.level + 0.5 * inputs[0] + 0.2 * disturbances[0],
        )
        return measured


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drsls.save_problem(room(), "room/problem.toml")
    return tmp_path


def test_references_and_weather_are_followed_in_time():
    schedule = pd.DataFrame({"Room_Reference": [0, 0, 1, 1, -1, 2], "outdoor": [0, 3, -3, 0, 5, 1]})
    loop = drsls.run_closed_loop(Controller(room()), schedule, steps=8, plant=Room())
    table = loop.to_dataframe()
    assert table["room"].tolist() == pytest.approx([0, 0, 1, 1, -1, 2, 2, 2], abs=0.01)
    assert table["room reference"].tolist() == [0, 0, 1, 1, -1, 2, 2, 2]
    assert loop.to_dict()["outputs"]["room"]["rms_error"] < 0.01 and loop.bill is None


def test_heat_is_bought_while_it_is_cheap_and_the_schedule_replaces_the_problems_own():
    problem = room(
        cost=drsls.LinearCost(input_weights=50),
        limits=drsls.BoxLimits(output_min=5, input_min=0, input_max=9),
    )
    schedule = {"room min": [-9, -9, -9, 1, -9], "heat price": [3, 1, 3, 3, 3]}
    loop = drsls.run_closed_loop(Controller(problem), schedule, plant=Room())
    # Heat at step 1 reaches step 3 with a gain of 0.8 × 0.5.
    assert loop.inputs[:, 0] == pytest.approx([0, 2.5, 0, 0, 0], abs=0.02)
    assert loop.bill == pytest.approx(2.5, abs=0.05) and loop.violation_rate == 0
    assert loop.upper_limits[0].tolist() == [np.inf, 9]


def test_a_wrong_forecast_and_a_load_are_hidden_from_the_controller():
    limits = drsls.BoxLimits(output_max=1.2)
    schedule = {"heat load": [0, 0, 1, 0, 0], "outdoor": 1, "outdoor forecast": 9}
    controller = Controller(room(limits=limits))
    loop = drsls.run_closed_loop(controller, schedule, plant=Room())
    assert loop.outputs[:4, 0] == pytest.approx([0, 1, 1, 1.5], abs=0.01)
    assert loop.broken.tolist() == [False, False, False, True, True]
    assert loop.to_dict()["outputs"]["room"]["worst_violation"] == pytest.approx(0.3, abs=0.01)
    assert not controller.watch.readings.any()


def test_by_default_the_plant_is_the_model_with_the_samples_as_noise():
    problem = room()
    loop = drsls.run_closed_loop(Controller(problem), steps=4)
    state, noise = 0.0, []
    for heat, measured in zip(loop.inputs[:, 0], loop.outputs[:, 0], strict=True):
        noise.append(measured - state)
        state = 0.8 * state + 0.5 * heat + 0.3 * noise[-1]
    assert np.abs(problem.samples - noise).max(axis=1).min() < 1e-12


def test_ctrl_c_keeps_the_steps_so_far():
    def progress(done, total):
        if done == 2:
            raise KeyboardInterrupt

    loop = drsls.run_closed_loop(Controller(room()), progress=progress)
    assert loop.interrupted and len(loop.steps) == len(loop.outputs) == 2


def test_the_command_writes_a_table_a_plot_and_json(here, capsys):
    (here / "room/schedule.csv").write_text("room max,heat prise\n,1\n0.5,1\n0.7,1\n")
    (here / "plant.py").write_text("def step(inputs, disturbances):\n    return 0.6\n")
    assert main(["run", "room", "--plant", "plant.py", "-o", "run.csv", "--plot", "--json"]) == 0
    report, table = json.loads(capsys.readouterr().out), pd.read_csv("run.csv")
    assert (report["steps"], report["violation_rate"]) == (3, pytest.approx(1 / 3))
    assert report["unused_columns"] == ["heat prise (did you mean 'heat price'?)"]
    assert table["room max"].tolist() == [np.inf, 0.5, 0.7] and (table["room"] == 0.6).all()
    assert (here / "run.png").stat().st_size > 10_000
    assert main(["run", "room", "--plant", "room", "--steps", "2"]) == 0
    assert "steps that broke a limit" in capsys.readouterr().out


@pytest.mark.parametrize(
    "content, words, message",
    [
        ("a,b\n1,2\n", "--schedule x.csv", "no column is named after a channel"),
        ("outdoor,room min\n1,0\n,0\n", "--schedule x.csv", "row 3, column 1 (outdoor)"),
        ("room min,room max\n1,2\n3,2\n", "--schedule x.csv", "no room at step 1"),
        ("outdoor\n1\n", "--schedule x.csv --only-prices", "--only-prices: expected a schedule"),
        ("outdoor\n1\n", "--schedule x.csv -o x.csv", "another file than the schedule"),
        ("def step(u, v):\n    return 1 / 0\n", "--plant x.py", "x.py, line 2: ZeroDivisionError"),
        ("def step(u, v):\n    return [1, 2]\n", "--plant x.py", "step 0: expected 1 value(s)"),
        ("step = 1\n", "--plant x.py", "defines no function step"),
        ("", "--plant tiny", "--plant: expected 1 output(s), 1 input(s) and 1 disturbance(s)"),
        ("", "--steps 0", "--steps: expected a whole number"),
        ("", "--tail 2", "--tail: expected a fraction"),
    ],
)
def test_bad_input_is_named(here, capsys, content, words, message):
    for name in ("x.csv", "x.py"):
        (here / name).write_text(content)
    assert main(["run", "room", *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_bundled_house_is_kept_comfortable_through_its_first_morning(here, capsys):
    assert main(["init", "house"]) == 0 and "drsls run" in capsys.readouterr().out
    words = ["run", "house", "--plant", "house/simulator.py", "--steps", "12", "-o", "run.csv"]
    assert main(words) == 0
    table, problem = pd.read_csv("run.csv"), drsls.load_problem("house")
    assert table["guaranteed"].all() and (table["room"] >= table["room min"]).all()
    assert table["room"].min() < 19.5 and table["room min"].max() == 20
    # The simulator goes on where the log ends, and so where the problem starts.
    assert table["room band lower"][0] < table["room"][0] < table["room band upper"][0]
    assert problem.initial.outputs[-1] == pd.read_csv("house/log.csv")["room"].iloc[-1]


def test_an_update_before_a_run_counts():
    controller = Controller(room())
    controller.update(limits=drsls.BoxLimits(output_max=0.5))
    loop = drsls.run_closed_loop(controller, {"heat min": -9}, steps=2, plant=Room())
    assert loop.outputs[1] == pytest.approx(0.5, abs=0.02)


def test_the_command_takes_every_option_of_the_controller(run, tmp_path):
    run("init", "house")
    flags = (
        "--only-prices --tail 0.1 --steps 30 --margins adaptive --readings current --moves 1 2 4"
    )
    flags += " --terminal auto --plausible -50 60 --clip 0 7 --offset-steps 5 --json -o run.csv"
    plant, picture = ("--plant", "house/simulator.py"), ("--plot", "run.png")
    figures = run("run", "house", *flags.split(), *plant, *picture)[1]
    assert [figures[x] for x in ("margins", "readings", "target_rate")] == [
        "adaptive",
        "current",
        0.1,
    ]
    table = pd.read_csv(tmp_path / "run.csv")
    assert table["heat"].max() <= 7 and (table["room min margin"] > 0).all()
    assert figures["outputs"]["room"]["violations"][0] == (table["room"] < table["room min"]).sum()
    # The first current reading was predicted by no step.
    assert table["room band lower"].isna().tolist() == [True] + [False] * 29
    assert "--moves: expected" in run("run", "house", "--moves", "0")[2]


def test_a_plant_that_cannot_be_read_first_is_run_with_previous_readings():
    problem = drsls.load_problem("tiny")
    current, previous = (
        drsls.RecedingHorizonController(problem, margins="adaptive", readings=x)
        for x in ("current", "previous")
    )
    with pytest.warns(drsls.DRSLSWarning, match=r"read\(disturbances\)"):
        loop = drsls.run_closed_loop(current, steps=4, plant=lambda u, v: u / 2)
    expected = drsls.run_closed_loop(previous, steps=4, plant=lambda u, v: u / 2)
    assert loop.readings == "previous" and loop.inputs == pytest.approx(expected.inputs)
