"""Solvers from outside the table: a new entry, and those of Pyomo's SolverFactory."""

import pickle
import shutil

import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs as AppsiHighs
from pyomo.contrib.solver.solvers.highs import Highs

import pyomo_drsls as drsls
from pyomo_drsls._design.solvers import SOLVERS, GeneralSolver, find_solver
from pyomo_drsls._solvers.routes import Route

POINT = {"rho": 0.003, "sigma": 2.0}
needs_glpk = pytest.mark.skipif(not shutil.which("glpsol"), reason="there is no glpsol on PATH")
needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="there is no ipopt on PATH")


@pytest.fixture(scope="module")
def tiny():
    return drsls.load_problem("tiny")


@pytest.fixture(scope="module")
def best(tiny):
    return pytest.approx(drsls.solve_fixed(tiny, **POINT).objective, rel=1e-5)


def test_a_new_solver_is_one_file_and_one_line(monkeypatch, run, best):
    toy = GeneralSolver("toy", "BSD", (Route("scipy", "toy_solver"),), bounds=("theorem",))
    monkeypatch.setitem(SOLVERS, "toy", toy)
    code, result, _ = run("fixed", "tiny", "--rho", 0.003, "--sigma", 2, "--solver=toy", "--json")
    assert (code, result["status"], result["engines"]) == (0, "optimal", ["toy"])
    assert result["objective"] == best
    assert "toy" in run("solvers")[1]
    assert "toy" in run("joint", "--help")[1]
    assert "toy" not in [solver.name for solver in drsls.list_solvers("sharp")]
    code, _, error = run("joint", "tiny", "--solver", "toy", "--bound", "sharp")
    assert code == 2
    assert "toy does not take the sharp bound" in error


@needs_glpk
def test_glpk_solves_a_fixed_point(tiny, best):
    result = drsls.solve_fixed(tiny, **POINT, solver="glpk", time_limit=600.5)
    assert (result.status, result.solver, result.engines) == ("optimal", "glpk", ("glpk",))
    assert result.objective == best
    assert drsls.evaluate_policy(tiny, result.policy).holds


@needs_glpk
def test_glpk_on_an_infeasible_point_and_on_a_bilinear_model(in_this_process, tiny):
    tight = tiny.replace(limits=drsls.BoxLimits(output_max=0.5))
    result = drsls.solve_fixed(tight, **POINT, solver="glpk")
    assert result.status == "infeasible"
    assert "our search proved" in result.message
    with pytest.raises(drsls.SolverError, match=r"(?s)glpk cannot solve.*bilinear; fixed mode"):
        drsls.solve_joint(tiny, "glpk")


@pytest.mark.parametrize("name", ["appsi_highs", "gurobi_direct", "gurobi_persistent"])
def test_each_of_pyomos_interfaces_reaches_the_solvers_process(in_this_process, tiny, best, name):
    pytest.importorskip("gurobipy" if "gurobi" in name else "highspy")
    solver = pickle.loads(pickle.dumps(find_solver(name, "theorem")))
    result = drsls.solve_fixed(tiny, **POINT, solver=solver, time_limit=600)
    assert (result.status, result.engines) == ("optimal", (name,))
    assert result.objective == best


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_copy_of_a_solver_has_its_settings(name):
    solver = pyo.SolverFactory(name)
    solver.options["presolve"], solver.config.time_limit = "off", 7
    copy = pickle.loads(pickle.dumps(find_solver(solver, "theorem"))).routes[0].make()
    assert (type(copy), copy.options["presolve"], copy.config.time_limit) == (
        type(solver),
        "off",
        7,
    )


@pytest.mark.parametrize("kind", [AppsiHighs, Highs])
def test_an_object_of_pyomos_other_interfaces_is_used_with_its_settings(
    in_this_process, tiny, best, kind
):
    solver = kind()
    result = drsls.solve_fixed(tiny, **POINT, solver=solver)
    assert (result.status, result.objective) == ("optimal", best)
    options = solver.highs_options if kind is AppsiHighs else solver.config.solver_options
    options["presolve"], solver.config.time_limit = "off", 7
    copy = pickle.loads(pickle.dumps(find_solver(solver, "theorem"))).routes[0].make()
    assert (copy.options["presolve"], copy.config.time_limit) == ("off", 7)
    with pytest.raises(drsls.InputError, match="Mine is not in Pyomo's SolverFactory"):
        find_solver(type("Mine", (kind,), {})(), "theorem")


def test_a_solvers_own_cost_is_no_lower_bound(in_this_process, tiny, best):
    class Hasty:
        """It stops at a feasible point 5% short of the optimum, and says optimal."""

        def available(self, exception_flag):
            return True

        def solve(self, model, **settings):
            pyo.SolverFactory("highs").solve(model)
            model.floor = pyo.Constraint(
                expr=model.objective.expr == 1.05 * pyo.value(model.objective)
            )
            # The model's cost is only an upper bound on the policy's, so push the policy too.
            model.objective.expr = sum(model.x.values())
            return pyo.SolverFactory("highs").solve(model, **settings)

    result = drsls.solve_fixed(tiny, **POINT, solver=Hasty())
    assert (result.status, result.lower_bound) == ("feasible", best)


@needs_ipopt
def test_a_doubtful_sol_code_is_not_convergence(in_this_process, tiny, tmp_path):
    """The real Ipopt, with the code in its .sol file changed from 0 to 100."""
    script = tmp_path / "ipopt"
    script.write_text(
        f'#!/bin/sh\n{shutil.which("ipopt")} "$@"\n'
        'case $1 in *.nl) sed -i.old "s/^objno 0 0/objno 0 100/" "${1%.nl}.sol";; esac\n'
    )
    script.chmod(0o755)
    result = drsls.solve_joint(tiny, pyo.SolverFactory("ipopt", executable=str(script)))
    assert result.status == "feasible" and "did not converge" in result.message


@needs_ipopt
def test_a_solver_object_keeps_its_options(tiny):
    hasty = pyo.SolverFactory("ipopt", options={"max_iter": 1})
    result = drsls.compare(tiny, hasty, **POINT).joint
    assert (result.status, result.solver) == ("feasible", "ipopt")
    assert "Maximum Number of Iterations" in result.message


@needs_ipopt
def test_an_unknown_solver_proves_nothing_on_a_bilinear_model(tiny):
    result = drsls.solve_joint(tiny, pyo.SolverFactory("ipopt"))
    assert (result.status, result.lower_bound) == ("locally_optimal", None)
    assert result.objective == pytest.approx(drsls.solve_joint(tiny).objective, rel=2e-4)


def test_a_wrong_answer_is_not_passed_on(tiny, best):
    class Careless:
        """It drops every inequality, and then says optimal."""

        def available(self, exception_flag):
            return True

        def solve(self, model, **settings):
            for row in model.rows.values():
                if not row.equality:
                    row.deactivate()
            return pyo.SolverFactory("highs").solve(model, **settings)

    result = drsls.solve_fixed(tiny, **POINT, solver=Careless())
    assert result.status in ("feasible", "unknown")
    assert result.policy is None or drsls.evaluate_policy(tiny, result.policy).holds


@pytest.mark.parametrize("choice", ["simplex", "", "HiGHS", 3, None, ["highs"]])
def test_what_is_no_solver_is_bad_input(tiny, choice):
    with pytest.raises(drsls.InputError, match=r"solver: expected one of highs.*SolverFactory"):
        drsls.solve_joint(tiny, choice)


def test_a_solver_that_pyomo_knows_but_cannot_find_says_so(run, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    code, out, error = run("joint", "tiny", "--solver", "baron")
    assert (code, out) == (2, "")
    assert error.startswith("drsls: error: solver: Pyomo cannot find or start baron; install it")
