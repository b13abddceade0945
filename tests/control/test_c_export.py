"""The exported C, compiled with sanitisers, against the Python controller on recorded readings."""

import copy
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main

pytest.importorskip("osqp")
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_drsls.DRSLSWarning")

HOUSE = Path(__file__).parents[2] / "models" / "house"
STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror"
SANITISED = f"{STRICT} -fsanitize=address,undefined -fno-sanitize-recover=all"
STEPS = 500


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """A function that exports a controller, and returns its ``replay``."""
    if not (shutil.which("cc") and shutil.which("make")):
        pytest.skip("there is no C compiler")

    library = {}

    def built(controller, flags=SANITISED):
        folder = drsls.export_controller(controller, tmp_path_factory.mktemp("c"))
        if flags in library:
            shutil.copy(library[flags], folder)
        library[flags] = folder / "osqp.o"
        made = subprocess.run(
            ["make", f"CFLAGS={flags}"], cwd=folder, capture_output=True, text=True
        )
        assert made.returncode == 0, made.stderr
        return folder / "replay"

    return built


def replayed(replay, lines):
    """The inputs, and the status of each line that has one."""
    done = subprocess.run([replay], input="\n".join(lines) + "\n", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    statuses = dict(re.fullmatch(r"line (\d+): (.*)", x).groups() for x in done.stderr.splitlines())
    inputs = np.array([x.split(",") for x in done.stdout.splitlines()], dtype=float)
    return inputs, [statuses.get(str(k + 1), "feasible") for k in range(len(lines))]


def joined(values):
    return ",".join(map(repr, np.ravel(values).astype(float).tolist()))


class Recording:
    """Python in a loop with its own model, a load, noise and sensor faults, as lines to replay."""

    def __init__(self, controller, noise, load=0.0):
        self.controller, self.noise, self.load = controller, noise, load
        self.problem, self.random = controller.problem, np.random.default_rng(0)
        self.state, self.reading = self.problem._state, None
        self.lines, self.steps = [], []

    def step(self, fields=None, *, offset=0.0, present=None, **given):
        plant, channels = self.problem.plant, self.problem.channels
        if present is None:
            present = given.get("forecast", [channels.disturbance_offset])[0]
        v, e = (
            present - channels.disturbance_offset,
            self.random.normal(0, self.noise, len(plant.C)),
        )
        outputs = plant.C @ self.state + plant.F @ v + e + channels.output_offset
        reading = outputs if self.controller._options.is_current else self.reading
        if reading is not None:
            faults = self.random.choice([0, np.nan, 1e3], len(e), p=[0.96, 0.03, 0.01])
            reading = reading + faults
        step = self.controller.step(reading, **given)
        named = [f"{key}={joined(x)}" for key, x in (given | (fields or {})).items()]
        self.lines.append("; ".join(["" if reading is None else joined(reading), *named]))
        self.steps.append(step)
        u = step.input + offset - channels.input_offset + self.load
        self.reading = outputs + plant.D @ u
        self.state = plant.A @ self.state + plant.B @ u + plant.E @ v + plant.L @ e
        return step.input + offset

    def check(self, replay, span, first=0):
        inputs, statuses = replayed(replay, self.lines[first:])
        expected = [x.input for x in self.steps[first:]]
        np.testing.assert_allclose(inputs, expected, rtol=0, atol=1e-3 * span)
        assert statuses == [x.status for x in self.steps[first:]]
        return inputs


def adaptive(problem, **options):
    return drsls.RecedingHorizonController(problem, margins="adaptive", **options)


def two_by_two(**changes):
    plant = drsls.Plant(
        A=[[0.8, 0.1], [0.05, 0.85]],
        B=[[0.5, 0.1], [0.1, 0.4]],
        C=np.eye(2),
        L=0.3 * np.eye(2),
        E=[[0.1], [0.02]],
    )
    noise = np.random.default_rng(0).normal(0, 0.02, (40, 14))
    arguments = {
        "horizon": 6,
        "plant": plant,
        "initial": drsls.InitialState([0.1, 0]),
        "samples": noise,
        "uncertainty": drsls.Uncertainty(kappa=0),
        "cost": drsls.QuadraticCost(
            output_weights=1, output_reference=1.2, input_rate_weights=0.01
        ),
        "limits": drsls.BoxLimits(output_max=1, input_min=0, input_max=3),
    }
    return drsls.Problem(**arguments | changes)


@pytest.mark.parametrize("readings", ["previous", "current"])
def test_the_house_agrees_on_its_schedule(build, readings):
    controller = adaptive(drsls.load_problem("house"), readings=readings, plausible=(0, 50))
    replay, loop = build(controller), Recording(controller, noise=0.06)
    table = np.tile(np.loadtxt(HOUSE / "schedule.csv", delimiter=",", skiprows=1), (2, 1))
    for k in range(STEPS):
        _, outdoor, sun, *bounds, price = table[k : k + 13].T
        keys = "output_min", "output_max", "input_min", "input_max"
        limits = drsls.BoxLimits(**dict(zip(keys, bounds, strict=True)))
        controller.update(cost=drsls.LinearCost(input_weights=price), limits=limits)
        fields = {"prices": [0 * price, price], "lower": bounds[::2], "upper": bounds[1::2]}
        loop.load = -0.5 * (k > 300)
        loop.step({x: np.transpose(y) for x, y in fields.items()}, forecast=np.c_[outdoor, sun])
    loop.check(replay, span=8)
    assert controller.violations.count.sum() > 5


def test_a_heater_agrees_with_references_and_applied_inputs(build):
    """The actuator has coarse steps, and the first step corrects the window's last input."""
    random = np.random.default_rng(1)
    power, element, sensor, outputs = random.uniform(10, 95, 80).repeat(5), 80.0, 80.0, []
    for x in power:
        outputs.append(sensor + random.normal(0, 0.1))
        sensor += (element - sensor) / 2
        element += 0.15 * x - 0.1 * (element - 22)
    found = drsls.identify(drsls.Log(inputs=power, outputs=np.array(outputs)), horizon=15).problem
    cost = drsls.QuadraticCost(output_weights=1, output_reference=90, input_rate_weights=0.01)
    limits = drsls.BoxLimits(output_max=100, input_min=0, input_max=100)
    controller = adaptive(found.replace(cost=cost, limits=limits), readings="current")
    replay, loop, applied = build(controller), Recording(controller, noise=0.1), [40.0]
    references = np.repeat([100.0, 75, 103, 90, 100, 100], 90)
    for k in range(STEPS):
        given = {"reference": references[k : k + 16]} if k % 7 == 5 else {}
        applied = loop.step(applied=applied, offset=random.uniform(-1, 1), **given)
    loop.check(replay, span=100)


@pytest.mark.parametrize(
    "options",
    [
        {"readings": "current", "moves": [1, 2, 4], "clip": (0, [0.3, 2])},
        {"offset_free": False, "terminal": False, "plausible": (-5, 5)},
    ],
)
def test_two_by_two_agrees_from_an_unknown_input_and_in_mid_run(build, options):
    polytopes = [
        drsls.PolytopeLimits(inputs=[[1, 1]], bounds=[0.5]),
        drsls.PolytopeLimits(outputs=[[1, 0.5]], inputs=[[0, 0.1]], bounds=[1.4]),
    ]
    problem = two_by_two()
    rates = drsls.RateLimits(input_rate_min=-0.2, input_rate_max=0.1)
    controller = adaptive(problem.replace(limits=(*problem.limits, *polytopes)), **options)
    fresh, loop = build(controller), Recording(controller, noise=0.02)
    weather = 0.5 * np.sin(0.13 * np.arange(400))[:, None]
    for k in range(100):
        loop.step(forecast=weather[k : k + 7])
    loop.check(fresh, span=3)

    # Schedules that outlast the horizon are pending, and so are limits with other columns.
    loop.step(forecast=weather[100:], reference=np.repeat([[0.5, 1.2], [1.2, 0.3], [1, 1]], 40, 0))
    controller.update(limits=(*problem.limits, rates, *polytopes))
    running = build(controller)
    for k in range(STEPS):
        loop.load = 0.6 * (200 < k < 240)
        loop.step(present=weather[min(101 + k, 399)])
    inputs = loop.check(running, span=3, first=101)
    assert inputs.sum(axis=1).max() == pytest.approx(0.5, abs=1e-8)
    assert np.diff(inputs, axis=0).max() == pytest.approx(0.1, abs=1e-12)
    assert controller.violations.polytope_count.sum() > 5


def test_prices_agree_with_feedthrough_and_an_unknown_input(build):
    problem = two_by_two(cost=drsls.LinearCost(input_weights=[0.1, 0.2], output_weights=-1))
    plant = drsls.Plant(**{x: getattr(problem.plant, x) for x in "ABCLE"}, D=0.2 * np.eye(2))
    rates = drsls.RateLimits(input_rate_min=-0.2, input_rate_max=0.2)
    controller = adaptive(problem.replace(plant=plant, limits=(*problem.limits, rates)))
    replay, loop = build(controller), Recording(controller, noise=0.02)
    for _ in range(50):
        loop.step()
    loop.check(replay, span=3)


@pytest.fixture(scope="module")
def limited():
    """The inputs start at 0.2, change by at most 0.1, and add up to at most 0.5."""
    limits = (
        drsls.BoxLimits(output_max=1, input_min=0, input_max=3),
        drsls.RateLimits(input_rate_min=-0.1, input_rate_max=0.1),
        drsls.PolytopeLimits(inputs=[[1, 1]], bounds=[0.5]),
    )
    names = ("a */ b /* c", "??/\\"), ("\"; exit(1); '", "θ °C #error"), ("%s??)",)
    channels = drsls.Channels(outputs=names[0], inputs=names[1], disturbances=names[2])
    return two_by_two(limits=limits, previous_input=[0.2, 0.2], channels=channels)


def assert_within_limits(inputs):
    assert inputs.min() >= 0
    assert inputs.sum(axis=1).max() <= 0.5 + 1e-8
    assert np.abs(np.diff(inputs, axis=0, prepend=0.2)).max() <= 0.1 + 1e-12


def test_bad_arguments_are_left_out_and_bad_lines_refused(build, limited):
    controller = adaptive(limited)
    replay = build(controller)
    assert replay.with_name("drsls.h").read_bytes().isascii()
    bad = ["applied=nan,0", "forecast=inf", "reference=1,-inf", "prices=0,0,1e300,0"]
    bad += ["lower=" + joined([x] * 7) for x in (np.nan, np.inf, 9)]
    inputs, statuses = replayed(replay, ["1,1", *(f"0.5,0.5; {x}" for x in bad), "inf,1e300", ""])
    readings = [None, *[[0.5, 0.5]] * len(bad), *[[np.nan] * 2] * 2]
    np.testing.assert_allclose(inputs, [controller.step(x).input for x in readings], atol=1e-6)
    assert ["bad" in x for x in statuses] == [True] * 8 + [False] * 2

    absurd = ["", *(f"1e5,-1e5; {x}" for x in ("forecast=1e29", "prices=0,0,-1e29,1e29") * 3)]
    assert_within_limits(replayed(replay, absurd)[0])
    # An applied input puts the box out of the rates' reach, and the rates come first.
    inputs, statuses = replayed(replay, ["applied=4,0", "0,0"])
    np.testing.assert_allclose(inputs[:, 0], [3.9, 3.8])
    assert statuses == ["recovery"] * 2
    for line in (
        "1",
        "1,2,3",
        "1,",
        "1,x",
        "1 2",
        "1,2; 1,2",
        "1,2; price=1",
        "forecast=" + "1," * 9999,
    ):
        done = subprocess.run([replay], input=f"\n{line}\n", capture_output=True, text=True)
        assert (done.returncode, done.stdout.count("\n")) == (2, 1), line
        assert done.stderr.startswith("line 2: expected")


def test_at_the_cap_the_last_plan_goes_on_within_new_limits(build, limited):
    controller = adaptive(limited, readings="current")
    planned = controller.step([0.1, 0]).plan.inputs
    replay = build(controller, f"{STRICT} -Os -DDRSLS_MAX_ITERATIONS=0")
    inputs, statuses = replayed(replay, ["0.3,0.2"] * 8)
    np.testing.assert_allclose(inputs, planned[[1, 2, 3, 4, 5, 6, 6, 6]], atol=1e-9)
    assert set(statuses) == {"late"}
    inputs, _ = replayed(replay, ["0.3,0.2; upper=1,1,3,3,0.1,0.1,0.4"] * 3)
    np.testing.assert_allclose(inputs.sum(axis=1), 0.4)
    # The box is out of the rates' reach at first.
    inputs, _ = replayed(replay, ["0.3,0.2; upper=1,1,0.01,0.01,0.1,0.1,0.5"] * 4)
    np.testing.assert_allclose(inputs, np.maximum(planned[0] - np.c_[[0.1, 0.2, 0.3, 0.4]], 0.01))


def test_only_an_earlier_export_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    controller = adaptive(two_by_two())
    twin = copy.copy(controller)
    (tmp_path / "main.c").write_text("mine")
    drsls.export_controller(controller, tmp_path)
    np.testing.assert_array_equal(controller.step().input, twin.step().input)
    before = (tmp_path / "constants.inc").read_text()
    drsls.export_controller(controller, tmp_path)
    assert (tmp_path / "constants.inc").read_text() != before
    assert "Apache License" in (tmp_path / "osqp" / "LICENSE").read_text()
    assert json.loads((tmp_path / "export.json").read_text())["format_version"] == 1

    (tmp_path / "Makefile").write_text("edited")
    files = {x: x.is_file() and x.read_bytes() for x in tmp_path.rglob("*")}
    with pytest.raises(drsls.InputError, match="Makefile is not as an export left it"):
        drsls.export_controller(adaptive(two_by_two()), tmp_path)
    assert files == {x: x.is_file() and x.read_bytes() for x in tmp_path.rglob("*")}
    assert (tmp_path / "main.c").read_text() == "mine"


def test_the_rest_is_refused_by_name(tmp_path, monkeypatch):
    norms = two_by_two(cost=drsls.NormCost(output_weights=1))
    for controller, name in (
        (drsls.RecedingHorizonController(norms), "certified margins"),
        (adaptive(norms), "no NormCost"),
        (adaptive(two_by_two(cost=drsls.RateCost(weights=1))), "no RateCost"),
        (norms, "RecedingHorizonController"),
    ):
        with pytest.raises(drsls.InputError, match=name):
            drsls.export_controller(controller, tmp_path / "c")
    monkeypatch.setitem(sys.modules, "osqp", None)
    with pytest.raises(drsls.MissingExtraError, match=r'pip install "pyomo-drsls\[c\]"'):
        drsls.export_controller(adaptive(two_by_two()), tmp_path / "c")
    assert not list(tmp_path.iterdir())


def test_the_command_takes_the_controllers_flags(tmp_path, capsys):
    flags = ["--readings", "current", "--tail", "0.1", "--moves", "4", "--clip", "1", "7"]
    assert main(["export-c", "house", "-o", str(tmp_path / "a"), *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"folder": str(tmp_path / "a")}
    problem = drsls.load_problem("house").replace(cvar_tail=0.1)
    controller = adaptive(problem, readings="current", moves=4, clip=(1, 7))
    drsls.export_controller(controller, tmp_path / "b")
    assert len({x.read_text() for x in tmp_path.glob("[ab]/constants.inc")}) == 1
    assert main(["export-c", "tiny", "-o", str(tmp_path / "c"), "--tail", "3"]) == 2
    assert "--tail" in capsys.readouterr().err
