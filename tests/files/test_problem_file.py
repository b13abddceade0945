"""Problem files: every key against the Python objects, and every refusal with its place."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from problem_files import TABLES, assert_same_problem, refusal, write_problem

import pyomo_drsls as drsls
from pyomo_drsls import (
    BoxLimits,
    CostLimit,
    LinearCost,
    MaxAffineCost,
    NormCost,
    PolytopeLimits,
    RateCost,
    RateLimits,
)
from pyomo_drsls._cli.main import main
from pyomo_drsls._io import schema

TESTS = Path(__file__).parents[1]
BASE = drsls.Problem(
    horizon=2,
    plant=drsls.Plant([[0.9, 0.1], [0, 0.8]], [[0], [1]], [[1, 0]], [[0.5], [0.1]]),
    initial=drsls.InitialState([1, 0]),
    samples=[[0.1, 0, -0.1], [0, 0.2, 0.1]],
    uncertainty=drsls.Uncertainty(0.01, 0.02, 0.03, 0.04),
    cost=NormCost(output_weights=[1]),
)
G, THETA = [[0, 0, 0], [1, 0, 0], [2, 1, 0]], [[1, 0, 0], [0.5, 1, 0], [0, 0.5, 1]]
FIRST_ORDER = {"plant": drsls.Plant([[1.1]], [[2]], [[1]], [[0.8]], [[0.5]])}

# The tables of a file, and the same change made in Python.
MEANINGS = {
    "as it is": ({}, {}),
    "flat B, C and L": (
        {"plant": "A = [[0.9, 0.1], [0, 0.8]]\nB = [0, 1]\nC = [1, 0]\nL = [0.5, 0.1]\nD = 0"},
        {},
    ),
    "scalars for 1 × 1 matrices": (
        {"plant": "A = 1.1\nB = 2\nC = 1\nL = 0.8\nD = 0.5", "initial": "state = 3"},
        {**FIRST_ORDER, "initial": drsls.InitialState([3])},
    ),
    "scalars for all channels": (
        {
            "plant": "A = 0.5\nB = [1, 2]\nC = 1\nL = 0",
            "initial": "state = 0",
            "cost": "input_weights = 2",
            "constraints": "input_max = 3",
        },
        {
            "plant": drsls.Plant([[0.5]], [[1, 2]], [[1]], [[0]]),
            "initial": drsls.InitialState([0]),
            "channels": None,
            "cost": NormCost(input_weights=[2, 2]),
            "limits": BoxLimits(input_max=[3, 3]),
        },
    ),
    "stacked plant": (
        {"plant": f"G = {G}\nTheta = {THETA}\ny0 = [1, 2, 3]", "initial": None},
        {"plant": drsls.StackedPlant(G, THETA, [1, 2, 3], 2), "initial": None},
    ),
    "predictor": (
        {"plant": "output_lags = [0.5, 0.25]\ninput_lags = [1, 2]"},
        {"plant": drsls.Plant([[0.5, 1], [0.25, 0]], [1, 2], [1, 0], [0.5, 0.25])},
    ),
    "channels": (
        {"channels": 'outputs = "T"\ninputs = ["Q"]\noutput_offset = 20\ninput_scale = [50]'},
        {"channels": drsls.Channels(["T"], ["Q"], output_offset=[20], input_scale=[50])},
    ),
    "2-norm with a reference in time": (
        {"cost": "norm = 2\noutput_weights = 1\ninput_weights = 0.1\noutput_reference = [1, 2, 3]"},
        {"cost": NormCost(norm=2, output_weights=1, input_weights=0.1, output_reference=[1, 2, 3])},
    ),
    "∞-norm per step": (
        {"cost": "norm = inf\nper_step = true\noutput_weights = 1\ninput_weights = 2"},
        {"cost": NormCost(norm=np.inf, per_step=True, output_weights=1, input_weights=2)},
    ),
    "terminal weights": (
        {"cost": "input_weights = 1\ninput_reference = 4\nterminal_weights = 5"},
        {"cost": NormCost(input_weights=1, input_reference=4, terminal_weights=5)},
    ),
    "weights across the horizon": (
        {"cost": 'norm = "inf"\noutput_weights = [[1, -1, 0], [0, 1, -1]]'},
        {"cost": NormCost(norm=np.inf, output_weights=[[1, -1, 0], [0, 1, -1]])},
    ),
    "rate weights": (
        {
            "initial": "state = [1, 0]\nprevious_input = 7",
            "cost": "norm = 2\noutput_weights = 1\ninput_rate_weights = 3",
        },
        {
            "previous_input": [7],
            "cost": NormCost(norm=2, output_weights=1) + RateCost(norm=2, weights=3),
        },
    ),
    "terms": (
        {
            "cost": """
                [[cost.terms]]
                kind = "linear"
                input_weights = [1, -2, 3]
                constant = -4
                [[cost.terms]]
                kind = "max_affine"
                factor = 2.5
                outputs = [[1], [0]]
                offsets = [-1, 0]
                steps = [0, -1]
                [[cost.terms]]
                kind = "rate"
                weights = 2
                norm = inf
            """
        },
        {
            "cost": LinearCost(input_weights=[1, -2, 3], constant=-4)
            + 2.5 * MaxAffineCost(outputs=[[1], [0]], offsets=[-1, 0], steps=[0, 2])
            + RateCost(weights=2, norm=np.inf)
        },
    ),
    "one maximum over the horizon": (
        {"cost": 'terms = [{kind = "max_affine", per_step = false, inputs = [[1, 2, 3]]}]'},
        {"cost": MaxAffineCost(per_step=False, inputs=[[1, 2, 3]])},
    ),
    "boxes and rates": (
        {
            "constraints": """
                output_min = [-inf, -2, -1]
                output_max = [inf]
                input_max = 4
                input_rate_min = -1
                grouping = "each"
                cvar_tail = 0.25
                [[constraints.boxes]]
                input_max = [[5], [3], [inf]]
            """
        },
        {
            "limits": [
                BoxLimits(output_min=[-np.inf, -2, -1], input_max=4),
                RateLimits(input_rate_min=-1),
                BoxLimits(input_max=[5, 3, np.inf]),
            ],
            "grouping": "each",
            "cvar_tail": 0.25,
        },
    ),
    "polytopes and budgets": (
        {
            "constraints": """
                grouping = "horizon"
                [[constraints.polytopes]]
                outputs = [[1], [-1]]
                inputs = [[2], [0]]
                bounds = [3, 4]
                steps = [1, 2]
                [[constraints.budgets]]
                name = "fuel"
                bound = 6
                input_weights = 1
                terms = [{kind = "linear", output_weights = 2}]
            """
        },
        {
            "grouping": "horizon",
            "limits": [
                PolytopeLimits(outputs=[[1], [-1]], inputs=[[2], [0]], bounds=[3, 4], steps=[1, 2]),
                CostLimit(
                    cost=NormCost(input_weights=1) + LinearCost(output_weights=2),
                    bound=6,
                    name="fuel",
                ),
            ],
        },
    ),
}


@pytest.mark.parametrize("name", MEANINGS)
def test_a_file_means_what_the_python_objects_do_and_survives_saving(tmp_path, name):
    tables, changes = MEANINGS[name]
    expected = BASE.replace(**changes)
    assert_same_problem(drsls.load_problem(write_problem(tmp_path, **tables)), expected)
    assert_same_problem(drsls.load_problem(drsls.save_problem(expected, tmp_path / "a")), expected)


def test_arrays_may_be_files_beside_the_problem(tmp_path, monkeypatch):
    (data := tmp_path / "data").mkdir()
    np.save(data / "G.npy", G)
    np.savetxt(data / "Theta.txt", THETA)
    (data / "y0.csv").write_text("1\n2\n3\n")
    (data / "top.csv").write_text("step,y1\n0,inf\n1,5\n2,4\n")
    path = write_problem(
        tmp_path,
        plant="G = 'data/G.npy'\nTheta = 'data\\Theta.txt'\ny0 = 'data/y0.csv'",
        initial=None,
        constraints="output_max = 'data/top.csv'",
    )
    monkeypatch.chdir(data)
    stacked = MEANINGS["stacked plant"][1]
    expected = BASE.replace(**stacked, limits=BoxLimits(output_max=[np.inf, 5, 4]))
    assert_same_problem(drsls.load_problem(path), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_problem_saved_by_a_windows_editor(tmp_path, encoding, ending):
    path = write_problem(tmp_path, channels='outputs = ["T (°C)"]')
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", ending).encode(encoding))
    assert_same_problem(drsls.load_problem(path), BASE.replace(channels=drsls.Channels("T (°C)")))


def changed(table, old, new):
    return {table: TABLES[table].replace(old, new)}


POLYTOPE = "[[constraints.polytopes]]\noutputs = [[1]]\nbounds = 1\n"
FAULTS = [
    (
        {"constraints": "ouput_max = 1"},
        "constraints.ouput_max: unknown key; did you mean output_max",
    ),
    ({"constraints": "Input_Min = 1"}, "did you mean input_min?"),
    ({"constraints": "umax = 1"}, "did you mean input_max?"),
    ({"constraints": "output-min = 1"}, "did you mean output_min?"),
    ({"constraint": "input_max = 1"}, "constraint: unknown key; did you mean constraints?"),
    ({"limits": "input_max = 1"}, "did you mean constraints?"),
    ({"cost": "output_weights = 1\ninput_max = 1"}, "it belongs under [constraints]"),
    ({"constraints": POLYTOPE + "input_max = 1"}, "polytopes[0].input_max: misplaced key"),
    ({"constraints": POLYTOPE + "step = 1"}, "polytopes[0].step: unknown key; did you mean steps?"),
    ({"constraints": "zzz = 1"}, "unknown key; expected one of output_min, output_max"),
    (changed("uncertainty", "gamma2", "gamma_2"), "did you mean gamma2?"),
    (changed("uncertainty", "kappa = 0.04", ""), "uncertainty.kappa: missing; expected a radius"),
    (changed("uncertainty", "0.01", "-1"), "uncertainty.gamma1: expected a number of at least 0"),
    (changed("uncertainty", "0.01", "nan"), "uncertainty.gamma1: expected a finite number"),
    (changed("uncertainty", "0.01", "0,01"), "at line 12, column 11) in 'gamma1 = 0,01'"),
    ({"constraints": "input_max = 1\ninput_max = 2"}, "expected TOML"),
    ({"top": ""}, "horizon: missing"),
    ({"top": "horizon = 2.5"}, "horizon: expected a whole number, got 2.5"),
    ({"top": "horizon = 0"}, "horizon: expected a whole number of at least 1"),
    ({"top": "horizon = 1_000_000_000"}, "horizon: expected at most 500 steps ahead"),
    ({"top": "horizon = 3"}, "samples.values: expected one sample a row, with (horizon + 1) × out"),
    ({"top": "format_version = 3\nnew = 1"}, "format_version: expected at most 2, got 3; a newer"),
    ({"top": "horizon = " + "[" * 5000}, "expected TOML"),
    ({"plant": None}, "plant.A: missing; expected A, B, C and L; or G"),
    (changed("plant", "[0, 0.8]", "[0]"), "plant.A: expected rows of equal length"),
    (changed("plant", "[[0], [1]]", "[0, 1, 2]"), "plant.B: expected a matrix with 2 row(s)"),
    (changed("plant", "[[0], [1]]", "[0, true]"), "plant.B: expected numbers, got true"),
    (changed("plant", "[[0], [1]]", '"[0; 1]"'), "plant.B: expected numbers without quotes"),
    (changed("plant", "L =", "y0 = 1\nL ="), "plant.y0: cannot go with A, B, C, L"),
    (changed("plant", "0.9", "1e60"), "horizon: over 2 steps the response of this unstable plant"),
    ({"plant": f"G = {G}\nTheta = {THETA}\ny0 = [1, 2, 3]"}, "initial.state: expected none"),
    ({"initial": None}, "initial: expected state or past, got neither"),
    ({"initial": "state = 0\npast = 'a.csv'"}, "initial: expected state or past, got both"),
    ({"initial": "state = [1, 2, 3]"}, "initial.state: expected 2 value(s), one per state, got 3"),
    ({"initial": "state = 0\nprevious_input = [1, 2]"}, "initial.previous_input: expected one"),
    ({"initial": "past = 'gone.csv'"}, "gone.csv: no such file"),
    ({"samples": "file = 3"}, "samples.file: expected a file name, got 3"),
    ({"samples": "file = '.'"}, "expected a file, got a folder"),
    ({"channels": "outputs = ['a', 'b']"}, "channels.outputs: expected 1 name(s)"),
    ({"channels": "input_scale = 0"}, "channels.input_scale: expected positive numbers"),
    ({"cost": None}, "cost: missing; expected output_weights"),
    ({"cost": "output_weights = 1\nnorm = 3"}, "cost.norm: expected 1, 2 or inf, got 3"),
    ({"cost": "output_weights = [1, 2]"}, "cost.output_weights: expected one number, or 1"),
    ({"cost": "output_weights = -1"}, "cost.output_weights: expected weights that are not neg"),
    ({"cost": "input_rate_weights = [1, 2]"}, "cost.input_rate_weights: expected one number"),
    ({"cost": "output_weights = 1\ninput_rate_weights = [1, 2]"}, "cost.input_rate_weights: exp"),
    ({"cost": "output_reference = 5"}, "cost.output_reference: has no effect"),
    ({"cost": "terms = [{weights = 1}]"}, "cost.terms[0].kind: missing"),
    ({"cost": "terms = [{kind = 'linear', factor = -1}]"}, "cost.terms[0].factor: expected"),
    (
        {"cost": "output_weights = 1\nterms = [{kind = 'linear', input_weights = [1, 2]}]"},
        "cost.terms[0].input_weights: expected one number",
    ),
    ({"constraints": "input_min = 2\ninput_max = 1"}, "constraints.input_min: expected at most"),
    ({"constraints": "output_min = inf"}, "constraints.output_min: expected numbers, or -inf"),
    ({"constraints": "output_max = nan"}, "constraints.output_max: expected a number or inf"),
    ({"constraints": "output_max = []"}, "constraints.output_max: expected one number"),
    ({"constraints": "cvar_tail = 5"}, "constraints.cvar_tail: expected a fraction"),
    ({"constraints": "grouping = 'all'"}, "constraints.grouping: expected one of 'step'"),
    ({"constraints": "input_max = 1\n" + POLYTOPE + "steps = [3]"}, "polytopes[0].steps: expected"),
    (
        {"constraints": "budgets = [{bound = 1, input_weights = [1, 2]}]"},
        "constraints.budgets[0].input_weights: expected",
    ),
]


@pytest.mark.parametrize(("tables", "message"), FAULTS, ids=[x[1][:40] for x in FAULTS])
def test_a_fault_names_the_file_the_key_and_what_was_expected(tmp_path, tables, message):
    path = write_problem(tmp_path, **tables)
    got = refusal(drsls.load_problem, path)
    assert got.startswith(f"{path}: ")
    assert message in got


def test_a_reference_with_no_weight_gets_a_warning(tmp_path):
    path = write_problem(tmp_path, cost="input_weights = 1\noutput_reference = 5")
    with pytest.warns(drsls.DRSLSWarning, match="cost.output_reference has no effect"):
        drsls.load_problem(path)


def test_the_command_gives_exit_2_and_one_line(tmp_path, capsys):
    path = write_problem(tmp_path, constraints="ouput_max = 1")
    assert main(["simulate", str(path), "--json"]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert output.err.splitlines() == [
        f"drsls: error: {path}: constraints.ouput_max: unknown key; did you mean output_max?"
    ]


def test_too_large_a_problem_file_is_refused_unread(tmp_path):
    with (tmp_path / "problem.toml").open("wb") as file:
        file.truncate(10_000_001)
    assert "expected at most 10 MB" in refusal(drsls.load_problem, tmp_path)


def test_a_missing_problem_gets_the_nearest_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "did you mean unstable?" in refusal(drsls.load_problem, "unstabel")
    assert "no such file" in refusal(drsls.load_problem, "x" * 5000)
    assert "this folder has no problem.toml" in refusal(drsls.load_problem, tmp_path)
    assert "expected a file name" in refusal(drsls.load_problem, None)


def test_a_local_problem_wins_over_the_example_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "paper").mkdir()
    assert drsls.load_problem("paper").horizon == 15
    write_problem(tmp_path / "paper")
    assert drsls.load_problem("paper").horizon == 2


@pytest.mark.parametrize(
    "path", sorted(TESTS.glob("reference/*/*.toml")), ids=lambda x: x.parent.name
)
def test_reference_problems_load_quietly_and_survive_saving(tmp_path, path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = drsls.load_problem(path)
    samples = np.loadtxt(path.with_name("samples.csv"), delimiter=",")
    np.testing.assert_array_equal(problem.samples, samples)
    assert_same_problem(drsls.load_problem(drsls.save_problem(problem, tmp_path)), problem)


def test_large_arrays_are_saved_beside_the_problem(tmp_path):
    paper = drsls.load_problem("quadruple-tank")
    problem = paper.replace(plant=paper.stacked, initial=None)
    path = drsls.save_problem(problem, tmp_path / "stacked.toml")
    assert (tmp_path / "stacked-plant-G.csv").is_file()
    assert_same_problem(drsls.load_problem(path), problem)


def test_saving_replaces_nothing_unless_told_to(tmp_path):
    (tmp_path / "samples.csv").write_text("mine")
    assert "samples.csv exists" in refusal(drsls.save_problem, BASE, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    drsls.save_problem(BASE, tmp_path, overwrite=True)
    drsls.save_problem(BASE.replace(samples=[1, 2, 3]), tmp_path / "other.toml")
    assert_same_problem(drsls.load_problem(tmp_path), BASE)


def test_the_manual_shows_a_valid_file_and_names_every_key(tmp_path):
    page = (TESTS.parent / "docs/reference/problem-file.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    (tmp_path / "problem.toml").write_text("\n".join(blocks), encoding="utf-8")
    problem = drsls.load_problem(tmp_path)
    assert [type(x) for x in problem.limits] == [BoxLimits, PolytopeLimits, CostLimit]
    for keys in (*schema.TABLES.values(), *schema.TERM_KEYS.values(), *schema.LIMIT_LISTS.values()):
        assert [key for key in keys if not re.search(rf"[`.]{key}[`\]]", page)] == []


def test_format_version_1_is_still_read():
    expected = drsls.Problem(
        horizon=2,
        plant=drsls.Plant(
            [[0.9, 0.1], [0, 0.8]], [0, 1], np.eye(2), np.diag([0.5, 0.25]), [0.125, 0]
        ),
        initial=drsls.PastWindow([3.5, 2.5], [[21, 1], [20.5, 1.5]]),
        previous_input=2.75,
        samples=np.arange(12).reshape(2, 6) / 100 - 0.05,
        uncertainty=drsls.Uncertainty(0.001, 0.002, 0.003, 0.004),
        channels=drsls.Channels(
            ["T (°C)", "=level"],
            "valve",
            output_offset=[20, 1],
            input_offset=3,
            output_scale=[2, 0.5],
        ),
        cost=NormCost(
            output_weights=[1, 2],
            output_reference=[21, 1],
            terminal_weights=[[3, 1]],
            norm=2,
            per_step=True,
        )
        + 0.5 * RateCost(weights=0.25)
        + LinearCost(input_weights=[1, 2, 3], constant=-1)
        + MaxAffineCost(outputs=[[1, 0], [0, 0]], offsets=[-22, 0], steps=[-1])
        + NormCost(input_weights=0.1, norm=np.inf),
        limits=[
            BoxLimits(output_max=[30, np.inf], input_min=0, input_max=[9, 8, 7]),
            RateLimits(input_rate_max=2),
            PolytopeLimits(outputs=[1, 1], inputs=[-1], bounds=40, steps=[1, 2]),
            CostLimit(cost=NormCost(input_weights=1), bound=25, name="effort"),
        ],
        grouping="each",
        cvar_tail=0.5,
    )
    assert_same_problem(drsls.load_problem(TESTS / "formats" / "problem-1"), expected)
