"""``drsls fixed``, ``joint`` and ``compare``, and the scripts that call them."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from references import FOLDER, expected

import pyomo_drsls as drsls

KEYS = {"status", "objective", "lower_bound", "rho", "sigma", "K", "p"}
INFEASIBLE = FOLDER / "infeasible" / "problem.toml"


def test_fixed_prints_one_json_object(run):
    point = expected("tiny")["fixed"][1]
    code, out, _ = run("fixed", "tiny", "--rho", point["rho"], "--sigma", point["sigma"], "--json")
    assert code == 0 and set(out) >= KEYS
    assert out["objective"] == pytest.approx(point["objective"], rel=1e-5)
    policy = drsls.Policy(out["K"], out["p"], out["horizon"])
    assert drsls.evaluate_policy(drsls.load_problem("tiny"), policy).cost <= out["objective"]


def test_joint_saves_the_policy_that_it_prints_and_plots_it(run):
    code, out, _ = run("joint", "tiny", "--bound", "sharp", "-o", "a.json", "--plot", "--json")
    assert (code, out["status"]) == (0, "optimal") and set(out) >= KEYS
    stored = drsls.load_policy("a.json")
    assert np.array_equal(stored.K, out["K"]) and stored.guarantee["cost"] == out["objective"]
    assert Path("joint.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_compare_reports_the_gap(run, bound):
    code, out, _ = run("compare", "tiny", "--bound", bound, "--plot", "cost.png", "--json")
    fixed, joint = out["fixed"], out["joint"]
    assert code == 0 and set(fixed) >= KEYS and set(joint) >= KEYS
    assert out["gap"] == pytest.approx(fixed["objective"] / joint["objective"] - 1)
    assert Path("cost.png").stat().st_size > 10_000
    answers = expected("tiny")
    saving = 1 - answers["sharp"]["objective"] / answers["joint"]["objective"]
    assert out["sharp_saving"] == (pytest.approx(saving, abs=3e-4) if bound == "theorem" else None)


def test_compare_in_words(run):
    code, out, _ = run("compare", "tiny", "--rho", 0, 0.003, "--sigma", 1, 2)
    assert code == 0
    for part in ("grid of 4", "joint, auto", "1.65853", "1.31% more", "would save 4.5%"):
        assert part in out


@pytest.mark.parametrize("command", ["fixed", "joint", "compare"])
def test_an_infeasible_problem_exits_3_with_its_diagnosis_and_writes_no_policy(run, command):
    code, out, _ = run(command, INFEASIBLE, "-o", "policy.json", "--plot", "--json")
    result = out.get("joint", out)
    assert (code, result["status"], result["objective"], result["K"]) == (
        3,
        "infeasible",
        None,
        None,
    )
    assert result["diagnosis"]["shortfalls"][0]["name"] == "y1 ≥ -1 at step 0"
    assert not Path("policy.json").exists()
    assert "y1 ≥ -1 at step 0" in run(command, INFEASIBLE)[1]


def test_no_policy_in_time_exits_4(run):
    code, out, _ = run("joint", "tiny", "--time-limit", 0, "--json")
    assert (code, out["status"]) == (4, "unknown")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["joint", "missing.toml"], "missing.toml"),
        (["fixed", "tiny", "--rho", "1.5"], "rho: expected at least 0 and below 1"),
        (["joint", "tiny", "--gap", "-1"], "gap"),
        (["joint", "tiny", "--time-limit", "nan"], "time_limit"),
        (["joint", "tiny", "-o", "problem.toml"], ".json"),
        (["compare", "tiny", "--plot", "cost.txt"], ".png"),
        (["joint", "tiny", "--solver", "cplex"], "cplex"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(run, words, cause):
    code, out, err = run(*words, "--json")
    assert (code, out) == (2, "") and cause in err
    assert not list(Path().iterdir())


def test_help_imports_neither_pyomo_nor_matplotlib():
    program = """
import contextlib, sys
from pyomo_drsls._cli.main import _COMMANDS, main
for words in [[], *([name] for name in _COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
sys.exit(", ".join({"pyomo", "matplotlib", "scipy"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, encoding="utf-8")
    assert (done.returncode, done.stderr) == (0, "") and "compare" in done.stdout


@pytest.mark.parametrize(
    ("script", "default"),
    [("solve_fixed", "fixed"), ("solve_joint", "joint"), ("compare_modes", "compare")],
)
@pytest.mark.parametrize("given", [[], ["--json"], ["tiny", "--json"]])
def test_a_script_passes_its_arguments_on_or_picks_the_example(script, default, given, monkeypatch):
    seen = []
    monkeypatch.setattr("pyomo_drsls._cli.main.main", lambda words: seen.append(words) or 3)
    monkeypatch.setattr(sys, "argv", [script, *given])
    with pytest.raises(SystemExit, match="3"):
        runpy.run_path(
            str(Path(__file__).parents[2] / "scripts" / f"{script}.py"), run_name="__main__"
        )
    assert seen == [[default, *([] if "tiny" in given else ["unstable"]), *given]]
