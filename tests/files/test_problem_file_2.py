"""What version 2 of the problem file adds: disturbances, calibrations and quadratic costs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problem_files import TABLES, assert_same_problem, refusal, write_problem

import pyomo_drsls as drsls

FORMATS = Path(__file__).parents[1] / "formats"


def problem_2():
    def ramp(*shape):
        return np.arange(np.prod(shape)).reshape(shape) / 64

    return drsls.Problem(
        horizon=2,
        plant=drsls.Plant.from_predictor(
            [[[0.75]], [[0.125]]], [[[0.5]], [[0.25]]], disturbance_lags=[[[0.125]], [[0]]], F=0.5
        ),
        initial=drsls.PastWindow([3.5, 2.5], [21, 20.5], [4, 6]),
        samples=ramp(2, 3) - 0.0625,
        uncertainty=drsls.Uncertainty(),
        channels=drsls.Channels(
            "room", "heat", output_offset=20, disturbances="outdoor", disturbance_offset=5
        ),
        forecast=[7, 8],
        forecast_errors=ramp(4, 3),
        calibration=drsls.Calibration(
            kappa=0.25,
            errors=ramp(5, 3),
            on_inputs=ramp(3, 2, 3) * np.tri(3, k=-1)[:, None],
            on_past=ramp(3, 2, 6) / 8,
            on_forecast=ramp(3, 2, 3) / 8,
            constant=ramp(3, 2),
        ),
        cost=drsls.QuadraticCost(output_weights=2, output_reference=21, input_rate_weights=0.5)
        + 0.5 * drsls.QuadraticCost(input_weights=[[1]], terminal_weights=3)
        + drsls.LinearCost(input_weights=[1, 2, 3]),
        limits=drsls.CostLimit(cost=drsls.QuadraticCost(input_weights=1), bound=99),
    )


def test_format_version_2_is_still_read():
    assert_same_problem(drsls.load_problem(FORMATS / "problem-2"), problem_2())


def test_a_saved_problem_reads_back_exactly_in_the_oldest_format_that_holds_it(tmp_path):
    old = drsls.load_problem(FORMATS / "problem-1")
    matrix = drsls.QuadraticCost(output_weights=[[2, 1], [1, 3]], output_reference=[21, 1])
    for index, (problem, version) in enumerate(
        [(old, 1), (old.replace(cost=matrix), 2), (problem_2(), 2)]
    ):
        path = drsls.save_problem(problem, tmp_path / f"{index}.toml")
        assert f"format_version = {version}" in path.read_text(encoding="utf-8")
        assert_same_problem(drsls.load_problem(path), problem)


def test_listed_plants_and_ranges_mean_what_they_do_in_python(tmp_path):
    samples = f"values = {np.random.default_rng(0).normal(size=(9, 3)).tolist()}"
    problem = drsls.load_problem(write_problem(tmp_path, samples=samples))
    A, B, C, L = (getattr(problem.plant, key) for key in "ABCL")
    plants = [drsls.Plant(A, [0, 2], C, L), drsls.Plant(0.9 * np.eye(2), B, C, L)]
    for text, calibration in {
        "kappa = 0.5\nplants = [{B = [0, 2]}, {A = [[0.9, 0], [0, 0.9]]}]": (
            drsls.calibration_from_plants(problem, plants, kappa=0.5)
        ),
        "ranges = {A = 0.01, B = [0, 0.1]}": (
            drsls.calibration_from_ranges(problem, A=0.01, B=[0, 0.1])
        ),
    }.items():
        got = drsls.load_problem(write_problem(tmp_path, samples=samples, calibration=text))
        assert_same_problem(got, problem.replace(calibration=calibration))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"forecast": "values = 3"}, "forecast.values: expected none, since the plant has no"),
        (
            {"plant": TABLES["plant"] + "\nE = [1, 0]", "forecast": "errors = [[1, 2]]"},
            "forecast.errors: expected one sample a row",
        ),
        ({"calibration": "kappa = -1"}, "calibration.kappa: expected"),
        ({"calibration": "constant = [1, 2, 3]"}, "calibration.constant: expected rows ×"),
        ({"calibration": "on_inputs = 'none.npy'"}, "calibration.on_inputs: "),
        ({"calibration": "plants = [{B = [1, 2, 3]}]"}, "calibration.plants[0].B: expected"),
        ({"calibration": "plants = [{b = 1}]"}, "calibration.plants[0].b: unknown key; did you"),
        ({"calibration": "plants = [{D = 1}, {E = [1, 0]}]"}, "calibration.plants[1]: expected 0"),
        ({"calibration": "plants = []"}, "calibration.plants: expected 1 to"),
        ({"calibration": "ranges = {A = -1}"}, "calibration.ranges.A: expected bounds of at least"),
        ({"calibration": "ranges = {A = 0.1}"}, "calibration.ranges: these plants pass the noise"),
        ({"calibration": "ranges = {}"}, "calibration.ranges: expected at least one of A"),
        ({"calibration": "ranges = {B = 1}\nplants = []"}, "calibration.plants: cannot go with"),
        ({"cost": "kind = 'quadratic'"}, "cost.output_weights: expected at least one of"),
        (
            {"cost": "kind = 'quadratic'\ninput_weights = -1"},
            "cost.input_weights: expected weights",
        ),
        ({"cost": "kind = 'quadratic'\ninput_weights = [1, 2]"}, "cost.input_weights: expected"),
        ({"cost": "kind = 'quadratic'\nnorm = 2"}, "cost.norm: cannot go with kind"),
        ({"cost": "kind = 'linear'"}, "cost.kind: expected"),
        (
            {"cost": "norm = 'quadratic'"},
            'cost.norm: for a quadratic cost write kind = "quadratic"',
        ),
        ({"cost": "Q = 1"}, 'cost.Q: for a quadratic cost write kind = "quadratic"'),
    ],
)
def test_a_fault_names_its_place(tmp_path, tables, message):
    path = write_problem(tmp_path, **tables)
    assert refusal(drsls.load_problem, path).startswith(f"{path}: {message}")


def test_reading_needs_neither_pyomo_nor_scipy(tmp_path):
    listed = write_problem(tmp_path, calibration="plants = [{D = 0.1}]")
    code = (
        "import sys, pyomo_drsls; [pyomo_drsls.load_problem(x) for x in sys.argv[1:]]; "
        "print(*{'pyomo', 'scipy'} & set(sys.modules), end='')"
    )
    command = [sys.executable, "-c", code, FORMATS / "problem-2", listed]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == ""
