"""drsls identify, from a file to a problem that solves."""

import csv
import json
import re
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulated_logs import RIGS, heated_room

from pyomo_drsls import Identification, InputError, load_problem, solve_joint
from pyomo_drsls._cli.main import main

OVEN = RIGS["oven"]
LOG = OVEN.log(300, 0)
U, Y = LOG.inputs[:, 0], LOG.outputs[:, 0]
USUAL = ["identify", "log.csv", "--horizon", "5", "-o", "fit"]
COLUMNS = ["--inputs", "u", "--outputs", "y"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_fit_plot(monkeypatch):
    """The first test draws this log's fit.png, which takes longer than the fit."""
    monkeypatch.setattr(Identification, "plot", lambda _, path: path.touch())


def write(columns, name="log.csv"):
    with Path(name).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def contents(folder="fit"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def test_the_file_solves_as_it_stands_and_its_commented_limits_are_valid(capsys):
    write({"u": U, "y": Y})
    assert main([*USUAL, *COLUMNS, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    problem = load_problem("fit/problem.toml")
    np.testing.assert_allclose(report["G"], OVEN.G(5), atol=0.05 * OVEN.G(5).max())
    np.testing.assert_array_equal(report["G"], problem.stacked.G)
    assert vars(problem.uncertainty) == {key: report[key] for key in vars(problem.uncertainty)}
    assert report["kappa"] == report["kappas"][report["kappa_method"]]
    assert contents()["fit.png"].startswith(b"\x89PNG")
    assert problem.limits == () and solve_joint(problem, bound="sharp").status == "optimal"

    file = Path("fit/problem.toml")
    file.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", file.read_text("utf-8")), "utf-8")
    limited = load_problem(file)
    assert limited.limits[0].output_max == pytest.approx([Y.max()], abs=0.1)
    assert limited.limits[0].input_min == pytest.approx([U.min()], abs=1)
    assert limited.grouping == "each"


def test_the_report_gives_the_evidence_and_names_the_kappa(capsys, no_fit_plot):
    write({"u": U, "y": Y})
    other = OVEN.log(100, 1)
    write({"y": other.outputs[:, 0], "u": other.inputs[:, 0]}, "other.csv")
    assert main([*USUAL, *COLUMNS, "--kappa", "distance", "--validate", "other.csv"]) == 0
    report = capsys.readouterr().out
    for words in ("persistence", "whiteness", "on other.csv", "95% confidence", "No concerns"):
        assert words in report
    assert 'The "distance" κ is in use' in report


def test_names_stay_text(capsys):
    names = ['=1+"2"', "[bold]$\\frac$ °C"]
    write(dict(zip(names, (U, Y), strict=True)))
    assert main([*USUAL, "--inputs", "1", "--outputs", "2"]) == 0
    report, channels = capsys.readouterr().out, load_problem("fit/problem.toml").channels
    assert all(name in report for name in names)
    assert [*channels.inputs, *channels.outputs] == names
    header = next(csv.reader(contents()["past.csv"].decode("utf-8-sig").splitlines()))
    assert header[0] == "'" + names[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"u": 0 * U + 50}, "input 'u' is constant (always 50)"),
        ({"y": 0 * Y}, "output 'y' is constant"),
        ({"v": (3 - U / 7).round(4)}, "input 'v' is collinear with 'u'"),
        ({"y": np.where(np.arange(300) % 6, Y, np.nan)}, "too few rows are left between the holes"),
        ({"u": U[:20], "y": Y[:20]}, "log.csv: too few rows: expected at least 46"),
    ],
)
def test_a_bad_log_is_refused_and_nothing_is_written(capsys, columns, message):
    write({"u": U, "y": Y} | columns)
    assert main([*USUAL, *COLUMNS, *["--inputs", "v"] * ("v" in columns), "--json"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("fit").exists()


def test_a_bad_option_is_named_as_it_was_typed(capsys):
    write({"u": U, "y": Y})
    assert main([*USUAL, *COLUMNS, "--past-horizon", "0"]) == 2
    assert "--past-horizon: expected" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["problem.toml", "samples.csv"])
def test_a_file_is_replaced_only_by_force(capsys, name, no_fit_plot):
    write({"u": U, "y": Y})
    Path("fit").mkdir()
    Path("fit", name).write_text("mine")
    assert main([*USUAL, *COLUMNS]) == 2
    assert "--force" in capsys.readouterr().err
    assert contents() == {name: b"mine"}
    assert main([*USUAL, *COLUMNS, "--force"]) == 0
    assert load_problem("fit/problem.toml").horizon == 5


@pytest.mark.parametrize("logs", [["past.csv"], ["log.csv", "--validate", "past.csv"]])
def test_not_even_force_replaces_a_log(capsys, logs):
    write({"u": U, "y": Y})
    write({"u": U, "y": Y}, "past.csv")
    before = contents(".")
    assert main(["identify", *logs, *COLUMNS, "--horizon", "5", "-o", ".", "--force"]) == 2
    assert "past.csv is one of the logs" in capsys.readouterr().err
    assert contents(".") == before


def test_a_failure_while_writing_leaves_the_old_files(monkeypatch):
    def fail(*_):
        raise InputError("no space left")

    write({"u": U, "y": Y})
    Path("fit").mkdir()
    Path("fit/problem.toml").write_text("mine")
    monkeypatch.setattr(Identification, "plot", fail)
    assert main([*USUAL, *COLUMNS, "--force"]) == 2
    assert contents() == {"problem.toml": b"mine"}


def test_the_bundled_log_is_what_its_script_makes():
    bundled = Path(__file__).parents[2] / "models" / "heater-rig"
    runpy.run_path(shutil.copy(bundled / "make_log.py", "."), run_name="__main__")
    assert Path("log.csv").read_text("utf-8") == (bundled / "log.csv").read_text("utf-8")


def test_the_report_leads_with_the_margins_and_accounts_for_holes(capsys):
    room = heated_room(400, 0)
    indoor = [*room.outputs[:40, 0], "", *room.outputs[41:-1, 0], "nan"]
    write({"u": room.inputs[:, 0], "y": indoor, "v": room.disturbances[:, 0]})
    assert main([*USUAL, *COLUMNS, "--disturbances", "v"]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert report.startswith("How far inside a limit each output must stay")
    assert report.endswith("drsls joint fit/problem.toml --bound calibrated")
    for words in ("held on unseen rows", "row 42", "starts after row 400", "taken as exact"):
        assert words in report

    file = Path("fit/problem.toml")
    file.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", file.read_text("utf-8")), "utf-8")
    problem = load_problem(file)
    assert problem.forecast == pytest.approx(room.disturbances[-2:-1], rel=1e-5)
    assert problem.cvar_tail == 0.05 and problem.calibration.on_forecast is not None


@pytest.mark.parametrize(("gain", "verdict"), [(1, "The band held"), (2, "The band did NOT hold")])
def test_backtest_reads_the_problems_channels_from_another_log(capsys, gain, verdict, no_fit_plot):
    write({"u": U, "y": Y})
    other = replace(OVEN, B=gain * OVEN.B).log(300, 1)
    write({"y": other.outputs[:, 0], "u": other.inputs[:, 0]}, "other.csv")
    assert main([*USUAL, *COLUMNS, "--validate", "other.csv", "--tail", "0.1", "--json"]) == 0
    validated = json.loads(capsys.readouterr().out)["validation"]["other.csv"]["backtest"]
    command = ["backtest", "fit/problem.toml", "other.csv", "--tail"]
    assert main([*command, "0.1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["width"] == pytest.approx(
        np.array(validated["width"])
    )
    assert main([*command, "0.1", "--plot"]) == 0
    assert verdict in capsys.readouterr().out
    assert Path("backtest.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "0.1", "--strict", "--json"]) == (0 if gain == 1 else 5)
    assert main([*command, "5"]) == 2
    assert "--tail: expected a fraction" in capsys.readouterr().err


def test_the_options_for_reading_a_log_reach_the_fit(tmp_path, capsys):
    log = RIGS["oven"].log(1200, 0)
    rows = zip(log.inputs[:, 0], log.outputs[:, 0], strict=True)
    lines = [f"{row}~{u:.3f}~{-99 if row == 700 else y:.3f}" for row, (u, y) in enumerate(rows)]
    (path := tmp_path / "log.txt").write_text("\n".join(["t~u~y", *lines]).replace(".", ","))
    options = (
        "--inputs u --outputs y --delimiter ~ --decimal , --time-format min --missing -99 "
        "--start 100 --end 1099 --resample 120s --horizon 3 --json"
    )
    assert main(["identify", str(path), *options.split(), "-o", str(tmp_path / "fit")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["rows"], report["sample_time"]) == ([500], 2)
