"""Solvers that abort, hang, are interrupted or are missing, and the three routes to Ipopt."""

import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main
from pyomo_drsls._design.solvers import SOLVERS
from pyomo_drsls._solvers.compiler import Compiled
from pyomo_drsls._solvers.external.process import Caller, Task, solve_program

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and shell scripts")

HERE = Path(__file__).parents[1]
IPOPT = shutil.which("ipopt")
TINY = str(HERE / "reference" / "tiny" / "problem.toml")
BEST = json.loads((HERE / "reference" / "tiny" / "expected.json").read_text())["joint"]["objective"]
LIBRARIES = {
    route.name: route
    for solver in SOLVERS.values()
    for route in solver.routes
    if route.adapter and route.name != "executable"
}


@pytest.fixture(scope="module")
def tiny():
    return drsls.load_problem(TINY)


@pytest.fixture(scope="module")
def program(tiny):
    return Compiled(drsls.build_model(tiny)).program


@pytest.fixture(autouse=True)
def no_real_executable(monkeypatch, tmp_path):
    monkeypatch.delenv("DRSLS_IPOPT", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "on path"))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "idaes"))


@pytest.fixture
def install_ipopt(tmp_path):
    """Put the real executable in a folder, behind a script that runs ``first`` before a solve."""
    if IPOPT is None:
        pytest.skip("there is no ipopt on PATH")

    def install(first=":", folder="on path", options=""):
        script = tmp_path / folder / "ipopt"
        script.parent.mkdir(parents=True)
        script.write_text(
            f'#!/bin/sh\nulimit -c 0\n[ "$1" = -v ] && exec "{IPOPT}" -v\n'
            f'{first}\nexec "{IPOPT}" "$@" {options}\n'
        )
        script.chmod(0o755)
        return script

    return install


@pytest.fixture
def endless_ipopt(install_ipopt, tmp_path):
    """An Ipopt that creeps towards the optimum for ever, and logs its iterations."""
    creep = "mu_strategy=monotone mu_init=1e-3 mu_target=1e-3 tol=1e-300 acceptable_iter=0"
    forever = "max_iter=100000000 tiny_step_tol=0 accept_every_trial_step=yes"
    log = f"output_file={tmp_path / 'iterations'} file_print_level=5"
    install_ipopt(f"echo $$ > {tmp_path / 'pid'}", options=f"{creep} {forever} {log}")
    return tmp_path / "pid", tmp_path / "iterations"


@pytest.fixture
def in_solver_process(monkeypatch, tmp_path):
    """Have the solver's process run some code as it starts."""

    def install(code):
        no_core = "import os, resource\nresource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        (tmp_path / "sitecustomize.py").write_text(no_core + code)
        monkeypatch.syspath_prepend(tmp_path)

    return install


def assert_kept_a_checked_policy(result, problem):
    assert result.status == "feasible"
    guarantee = drsls.evaluate_policy(problem, result.policy)
    assert guarantee.holds
    assert BEST * (1 - 2e-4) <= guarantee.cost <= result.objective + 1e-9


def test_casadi_serves_where_there_is_nothing_else(tiny, monkeypatch):
    pytest.importorskip("casadi")
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    result = drsls.solve_joint(tiny, "ipopt")
    assert (result.status, result.message) == ("locally_optimal", "Ipopt route: casadi")
    assert result.objective == pytest.approx(BEST, rel=2e-5)


def test_cyipopt_comes_before_casadi(tiny):
    pytest.importorskip("cyipopt")
    result = drsls.solve_joint(tiny, "ipopt")
    assert (result.status, result.message) == ("locally_optimal", "Ipopt route: cyipopt")
    assert result.objective == pytest.approx(BEST, rel=2e-5)


@pytest.mark.parametrize(("folder", "norm"), [("on path", 1), ("idaes/bin", 2)])
def test_an_executable_comes_first(in_this_process, tiny, install_ipopt, folder, norm):
    install_ipopt(folder=folder)
    listed = drsls.list_solvers()[2]
    assert (listed.name, listed.route, listed.version[:2]) == ("ipopt", "executable", "3.")
    problem = tiny.replace(cost=drsls.NormCost(output_weights=1, input_weights=0.1, norm=norm))
    result = drsls.solve_joint(problem, "ipopt")
    assert (result.status, result.message) == ("locally_optimal", "Ipopt route: executable")
    assert result.objective == pytest.approx(drsls.solve_joint(problem).objective, rel=2e-4)


def test_an_executable_that_cannot_start_gives_way_or_says_why(
    in_this_process, tiny, install_ipopt, monkeypatch
):
    pytest.importorskip("casadi")
    install_ipopt().write_text("#!/bin/sh\necho libgfortran.so.5 is missing >&2\nexit 127\n")
    assert drsls.solve_joint(tiny, "ipopt").message in (
        "Ipopt route: cyipopt",
        "Ipopt route: casadi",
    )
    monkeypatch.setenv("DRSLS_IPOPT", "executable")
    with pytest.raises(drsls.SolverMissingError, match=r"libgfortran.*idaes get-extensions"):
        drsls.solve_joint(tiny, "ipopt")


@pytest.mark.parametrize(
    ("first", "options", "reason"),
    [
        ("echo MUMPS ran out of memory; kill -ABRT $$", "", "MUMPS ran out of memory"),
        ('echo Ipopt > "${1%.nl}.sol"; exit', "", "its .sol cannot be read"),
        (":", "max_iter=1", "Maximum Number of Iterations"),
    ],
    ids=["abort", "broken-sol", "iterations"],
)
def test_an_executable_that_fails_leaves_the_warm_start(
    tiny, install_ipopt, first, options, reason
):
    install_ipopt(first, options=options)
    result = drsls.solve_joint(tiny, "ipopt")
    assert_kept_a_checked_policy(result, tiny)
    assert reason in result.message


def test_the_executables_iterate_is_kept_at_the_time_limit(in_this_process, program, endless_ipopt):
    answer = solve_program(SOLVERS["ipopt"].routes[:1], program, time_limit=1.5)
    assert answer.status == "stopped"
    assert program.violation(answer.x).max() < 1e-6


def test_an_old_executable_outlives_sigint(in_this_process, program, install_ipopt):
    script = install_ipopt("kill -INT $$")
    script.write_text(
        script.read_text().replace(f'exec "{IPOPT}" -v', "echo Ipopt 3.14.16 && exit")
    )
    answer = solve_program(SOLVERS["ipopt"].routes[:1], program, time_limit=600)
    assert answer.status == "locally_optimal"


def test_the_executables_iterate_is_kept_on_ctrl_c(program, endless_ipopt):
    def interrupt(_so_far):
        if is_iterating(endless_ipopt[1]):
            raise KeyboardInterrupt

    answer = solve_program(SOLVERS["ipopt"].routes[:1], program, progress=interrupt)
    assert (answer.status, answer.interrupted) == ("stopped", True)
    assert program.violation(answer.x).max() < 1e-6


def is_iterating(log):
    return log.exists() and "\n 100" in log.read_text()


ABORTING_SCIP = """
import pyscipopt

class Model(pyscipopt.Model):
    def optimizeNogil(self):
        if self.getParam("nlp/disable") and not {always}:
            return super().optimizeNogil()
        print("free(): invalid pointer", flush=True)
        os.abort()

pyscipopt.Model = Model
"""


def test_scip_is_tried_again_after_an_abort(tiny, in_solver_process):
    pytest.importorskip("pyscipopt")
    in_solver_process(ABORTING_SCIP.format(always=False))
    result = drsls.solve_joint(tiny, "scip")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(BEST, rel=2e-4)


def test_a_solver_that_always_aborts_leaves_a_policy_and_clean_json(in_solver_process, capfd):
    pytest.importorskip("pyscipopt")
    in_solver_process(ABORTING_SCIP.format(always=True))
    assert main(["joint", TINY, "--solver", "scip", "--json"]) == 0
    result = json.loads(capfd.readouterr().out)
    assert result["status"] == "feasible"
    assert result["objective"] >= BEST * (1 - 2e-4)
    assert "free(): invalid pointer" in result["message"]


def test_the_last_point_before_an_abort_is_kept(program, in_solver_process):
    pytest.importorskip("gurobipy")
    in_solver_process(
        "import gurobipy\n"
        "class Model(gurobipy.Model):\n"
        "    def optimize(self, callback):\n"
        "        super().optimize(callback)\n"
        "        os.abort()\n"
        "gurobipy.Model = Model\n"
    )
    answer = solve_program(SOLVERS["gurobi"].routes, program)
    assert (answer.status, answer.lower_bound) == ("failed", None)
    assert program.violation(answer.x).max() < 1e-6


def test_nothing_waits_on_standard_input_while_libraries_load(program, in_solver_process):
    pytest.importorskip("pyscipopt")
    # On Windows, either fault would hang the loading of a DLL.
    in_solver_process(
        "import stat, sys, threading\n"
        "def audit(event, details):\n"
        "    if event == 'import' and details[0] == 'pyscipopt':\n"
        "        assert threading.active_count() == 1\n"
        "        assert not stat.S_ISFIFO(os.fstat(0).st_mode)\n"
        "sys.addaudithook(audit)\n"
    )
    assert solve_program(SOLVERS["scip"].routes, program, gap=0.5).status == "optimal"


def wait_until(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("it never happened")


def is_gone(pid):
    """An orphan that has ended is a zombie until init collects it, which can take long."""
    try:
        os.kill(pid, 0)
        return sys.platform == "linux" and ") Z " in Path(f"/proc/{pid}/stat").read_text()
    except (ProcessLookupError, FileNotFoundError):
        return True


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_ctrl_c_gives_the_best_policy_and_no_solver_outlives_its_caller(
    tiny, endless_ipopt, tmp_path, how
):
    pid_file, log = endless_ipopt
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with subprocess.Popen(
        [sys.executable, "-m", "pyomo_drsls", "joint", TINY, "--solver", "ipopt", "--json"],
        stdout=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(scratch)},
        # A shell may have started the tests with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        wait_until(lambda: command.poll() is not None or is_iterating(log))
        command.send_signal(how)
        output, _ = command.communicate()
    wait_until(lambda: is_gone(int(pid_file.read_text())))
    if how == signal.SIGINT:
        result = json.loads(output)
        assert (command.returncode, result["status"]) == (0, "feasible")
        assert "Ctrl-C" in result["message"]
        policy = drsls.Policy(result["K"], result["p"], tiny.horizon)
        assert drsls.evaluate_policy(tiny, policy).cost == pytest.approx(result["objective"])
        assert not list(scratch.iterdir())


def test_a_solver_that_ignores_the_time_limit_is_ended(program, in_solver_process):
    in_solver_process("import time\ntime.sleep(600)\n")
    answer = solve_program(SOLVERS["scip"].routes, program, time_limit=0.1)
    assert (answer.status, answer.message) == ("stopped", "stopped at the time limit")


@pytest.mark.parametrize("library", LIBRARIES)
def test_each_library_stops_when_asked_and_claims_nothing_false(tiny, library):
    pytest.importorskip(library)
    adapter = importlib.import_module(LIBRARIES[library].adapter)
    compiled = Compiled(drsls.build_model(tiny))
    task = Task(LIBRARIES[library], compiled.program, None, 0.0, None)
    answer = adapter.solve(task, Caller(lambda: True, lambda *_: None))
    assert answer.status == "stopped"
    assert answer.lower_bound is None or answer.lower_bound * compiled.objective_scale < BEST


@pytest.fixture
def no_extras(monkeypatch):
    for route in LIBRARIES:
        monkeypatch.setitem(sys.modules, route, None)


@pytest.mark.parametrize("solver", ["gurobi", "ipopt", "scip"])
def test_a_missing_solver_gets_exit_4_and_the_pip_command(no_extras, capsys, solver):
    assert main(["joint", TINY, "--solver", solver]) == 4
    expected = f'{solver} is not installed; run: pip install "pyomo-drsls[solvers]"'
    assert expected in capsys.readouterr().err


def test_a_broken_installation_says_why(tiny, monkeypatch, tmp_path):
    (tmp_path / "pyscipopt.py").write_text("raise ImportError('libscip.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pyscipopt", raising=False)
    with pytest.raises(drsls.SolverMissingError, match=r"libscip.so is missing.*pip install"):
        drsls.solve_joint(tiny, "scip")


def test_the_solvers_command_says_what_is_missing(no_extras, capsys):
    assert main(["solvers"]) == 0
    assert (
        'To add gurobi, ipopt, scip: pip install "pyomo-drsls[solvers]"' in capsys.readouterr().out
    )
    assert main(["solvers", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["solvers"]
    assert [x["name"] for x in listed if not x["installed"]] == ["gurobi", "ipopt", "scip"]
    assert listed[0]["version"] == importlib.metadata.version("highspy")


def test_an_unknown_route_or_solver_is_bad_input(tiny, monkeypatch):
    with pytest.raises(drsls.InputError, match=r"solver: .*scip"):
        drsls.solve_joint(tiny, "simplex")
    monkeypatch.setenv("DRSLS_IPOPT", "idaes")
    with pytest.raises(drsls.InputError, match="DRSLS_IPOPT: expected one of executable"):
        drsls.solve_joint(tiny, "ipopt")
