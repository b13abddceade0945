"""What a command imports, and when. Each case needs a fresh interpreter."""

import json
import subprocess
import sys

import released_interface

SCRIPT = """
import contextlib, io, json, sys
from pyomo_drsls._cli.main import main

report = {}
for line in sys.argv[1:]:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as e:
        report[line] = main(line.split()), e.getvalue(), sorted(sys.modules)
print(json.dumps(report))
"""
# What each command needs beside its problem.
REQUIRED = {"export": "-o model.lp", "export-c": "-o c", "backtest": "log.csv"}


def in_a_fresh_process(folder, *lines, script=SCRIPT):
    command = [sys.executable, "-c", script, *lines]
    return json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE).stdout)


def test_a_mistake_in_a_problem_is_reported_before_pyomo_or_scipy_loads(run, tmp_path):
    run("init", "tiny")
    file = tmp_path / "tiny" / "problem.toml"
    # The last table to be read, so the plant and the samples have been read by then.
    file.write_text(file.read_text().replace("input_max", "input_mix"))
    commands = [x.split()[1] for x in released_interface.flags() if x.endswith(" PROBLEM")]
    assert len(commands) >= 7
    lines = [f"{name} ./tiny {REQUIRED.get(name, '')}" for name in commands]
    for line, (code, error, modules) in in_a_fresh_process(tmp_path, *lines).items():
        assert code == 2 and "input_mix" in error
        assert not {"pyomo", "scipy", "matplotlib", "pandas", "highspy"} & set(modules), line


def test_a_solve_loads_no_library_that_it_does_not_use(tmp_path):
    unused = {"scipy.stats", "scipy.optimize", "matplotlib", "pandas", "joblib", "casadi"}
    for line in ("joint tiny", "compare tiny --rho 0.003 --sigma 2"):
        code, _, modules = in_a_fresh_process(tmp_path, line)[line]
        assert (code, unused & set(modules)) == (0, set())


def test_pyomo_still_gets_scipy_when_it_asks(tmp_path):
    script = (
        "import pyomo_drsls; pyomo_drsls.build_model\n"
        "from pyomo.common.dependencies import scipy, scipy_available\n"
        "print([int(bool(scipy_available)), float(scipy.stats.norm.cdf(0))])"
    )
    assert in_a_fresh_process(tmp_path, script=script) == [1, 0.5]
