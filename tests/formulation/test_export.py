"""Exported files, read back by solvers that never see the Pyomo model."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from solver_fixtures import small_calibrated

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main

REFERENCE = Path(__file__).parents[1] / "reference"
TINY = str(REFERENCE / "tiny" / "problem.toml")
EXPECTED = json.loads((REFERENCE / "tiny" / "expected.json").read_text())
POINT = {"rho": 0.003, "sigma": 2.0}
AT_POINT = EXPECTED["fixed"][1]["objective"]
SUFFIXES = [".nl", ".lp", ".mps"]


def read_with_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), values


def read_with_scip(path):
    model = pytest.importorskip("pyscipopt").Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParams({"limits/gap": 2e-5, "numerics/feastol": 1e-8, "nlp/disable": True})
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model.getObjVal(), {x.name: model.getVal(x) for x in model.getVars()}


def read_with_gurobi(path):
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        model.optimize()
        return model.ObjVal, {x.VarName: x.X for x in model.getVars()}


def read_with_ipopt(path):
    casadi = pytest.importorskip("casadi")
    nl = casadi.NlpBuilder()
    nl.import_nl(str(path))
    program = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
    options = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False, "expand": True}
    solver = casadi.nlpsol("exported", "ipopt", program, options)
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert solver.stats()["success"]
    names = path.with_suffix(".col").read_text().split()
    return float(found["f"]), dict(zip(names, found["x"].elements(), strict=True))


def run_program(*words):
    if not shutil.which(words[0]):
        pytest.skip(f"there is no {words[0]} on PATH")
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def read_with_glpsol(path):
    solution, form = path.with_suffix(".txt"), "--lp" if path.suffix == ".lp" else "--freemps"
    assert re.search("OPTIMAL.* SOLUTION FOUND", run_program("glpsol", form, path, "-w", solution))
    summary = next(line for line in solution.read_text().splitlines() if line.startswith("s "))
    return float(summary.split()[-1]), {}


def read_with_ipopt_executable(path):
    log = run_program("ipopt", path, "-AMPL")
    assert "Optimal Solution Found" in log
    names = path.with_suffix(".col").read_text().split()
    # The variables come last, before the line that begins with objno.
    values = path.with_suffix(".sol").read_text().split("objno")[0].split()[-len(names) :]
    cost = float(re.search(r"Objective\.+: +\S+ +(\S+)", log)[1])
    return cost, dict(zip(names, map(float, values), strict=True))


@pytest.fixture(scope="module")
def tiny():
    return drsls.load_problem(TINY)


def exported(source, path, **settings):
    assert drsls.export_model(source, path, **settings)[0] == path
    return path


def policy_in(values, problem):
    """The policy of a solution, found by the names in the file alone."""
    steps = range(problem.horizon + 1)
    inputs = [f"{name}_{step}" for step in steps for name in problem.channels.inputs]
    outputs = [f"{name}_{step}" for step in steps for name in problem.channels.outputs]
    phi_u = [[values.get(f"response_phi_u({u},{y})", 0.0) for y in outputs] for u in inputs]
    bias_u = [values[f"response_bias_u({u})"] for u in inputs]
    return drsls.policy_from_responses(problem, phi_u, bias_u)


FIXED_READERS = [
    (".lp", read_with_highs),
    (".mps", read_with_highs),
    (".lp", read_with_gurobi),
    (".mps", read_with_gurobi),
    (".lp", read_with_glpsol),
    (".mps", read_with_glpsol),
    (".nl", read_with_scip),
    (".nl", read_with_ipopt),
    (".nl", read_with_ipopt_executable),
]
FREE_READERS = [*((suffix, read_with_scip) for suffix in SUFFIXES), *FIXED_READERS[-2:]]


@pytest.mark.parametrize(("suffix", "read"), FIXED_READERS)
def test_a_fixed_model_has_the_reference_optimum(tiny, tmp_path, suffix, read):
    cost, _ = read(exported(tiny, tmp_path / f"theorem{suffix}", **POINT))
    assert cost == pytest.approx(AT_POINT, rel=1e-5)
    best = EXPECTED["sharp"]
    cost, _ = read(exported(tiny, tmp_path / f"sharp{suffix}", bound="sharp", delta=best["delta"]))
    assert cost == pytest.approx(best["objective"], rel=2e-4)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
@pytest.mark.parametrize(("suffix", "read"), FREE_READERS)
def test_a_free_model_has_the_reference_optimum_and_policy(tiny, tmp_path, suffix, read, bound):
    cost, values = read(exported(tiny, tmp_path / f"free{suffix}", bound=bound))
    best = EXPECTED["joint" if bound == "theorem" else "sharp"]["objective"]
    assert cost == pytest.approx(best, rel=2e-4)
    guarantee = drsls.evaluate_policy(tiny, policy_in(values, tiny), bound=bound)
    assert guarantee.cost == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_gurobi_reads_products_as_scip_does(tiny, tmp_path, suffix):
    # Two samples keep the file within the licence that comes with pip.
    problem = tiny.replace(
        samples=tiny.samples[:2], cost=drsls.NormCost(output_weights=1, input_weights=0.1, norm=2)
    )
    path = exported(problem, tmp_path / f"free{suffix}")
    assert read_with_gurobi(path)[0] == pytest.approx(read_with_scip(path)[0], rel=2e-4)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "changes",
    [
        {"cost": drsls.NormCost(output_weights=1, input_weights=0.1, norm=2), "cvar_tail": 0.4},
        {
            "cost": drsls.NormCost(output_weights=1, input_weights=0.1)
            + drsls.LinearCost(output_weights=0.2, constant=-5)
        },
        # ρ then occurs only in products.
        {"uncertainty": drsls.Uncertainty(0, 0.003, 0.003, 0.005)},
    ],
    ids=["cone-and-cvar", "constant", "exact-G"],
)
def test_the_optimum_is_the_guaranteed_cost_of_its_policy(tiny, tmp_path, suffix, changes):
    problem = tiny.replace(**changes)
    cost, values = read_with_scip(exported(problem, tmp_path / f"model{suffix}"))
    assert drsls.evaluate_policy(problem, policy_in(values, problem)).cost == pytest.approx(
        cost, rel=1e-4
    )


@pytest.fixture(scope="module")
def calibrated():
    return small_calibrated(drsls.QuadraticCost(output_weights=1, input_weights=0.1))


@pytest.mark.parametrize("delta", [0.05, None])
@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        *((x, read_with_scip) for x in SUFFIXES),
        (".lp", read_with_gurobi),
        (".mps", read_with_gurobi),
    ],
)
def test_a_calibrated_model_has_our_optimum_and_policy(calibrated, tmp_path, suffix, read, delta):
    ours = drsls.solve_fixed(calibrated, delta=delta) if delta else drsls.solve_joint(calibrated)
    cost, values = read(exported(calibrated, tmp_path / f"model{suffix}", delta=delta))
    assert cost == pytest.approx(ours.objective, rel=2e-4)
    assert delta or values["delta(y1_1)"] > 0.99 * ours.delta
    guarantee = drsls.evaluate_policy(calibrated, policy_in(values, calibrated))
    assert guarantee.cost <= cost * (1 + 2e-4)
    assert min(limit.margin for limit in guarantee.limits) > -1e-4


def test_a_calibrated_model_without_feedback_has_no_delta(calibrated, run):
    drsls.save_problem(calibrated, "closed")
    drsls.save_problem(calibrated.replace(feedback=drsls.Feedback(memory=0)), "open")
    assert "give --delta" in run("export", "closed", "-o", "closed.lp")[1]
    assert run("export", "open", "-o", "open.lp") == (0, "Wrote open.lp\n", "")
    assert Path("open.lp").read_text().splitlines()[1] == "\\ calibrated bound"


def test_names_give_the_channel_and_step_of_a_plant_with_several(tmp_path):
    folder = REFERENCE / "mimo-feedthrough"
    problem = drsls.load_problem(folder / "problem.toml")
    expected = json.loads((folder / "expected.json").read_text())
    point = expected["fixed"][1]
    path = exported(problem, tmp_path / "mimo.lp", rho=point["rho"], sigma=point["sigma"])
    cost, values = read_with_highs(path)
    assert cost == pytest.approx(point["objective"], rel=1e-5)
    guarantee = drsls.evaluate_policy(problem, policy_in(values, problem))
    assert guarantee.holds
    assert expected["joint"]["objective"] < guarantee.cost <= cost + 1e-6


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize(
    ("output", "input_", "shown"),
    [
        ("Höhe [m]", "flow >= 3 \\ end", "(flow_3_end_1,Hohe_m_0)"),
        ("=1+2", "x ^ 2: free", "(x_2_free_1,1_2_0)"),
        ("水位", "流量", "(u1_1,y1_0)"),
        ("a-b", "a+b", "(u1_1,y1_0)"),
        ("y" * 500, "u", f"(u_1,{'y' * 40}_0)"),
    ],
    ids=["units", "formula", "no-ascii", "alike", "long"],
)
def test_channel_names_stay_text(tiny, tmp_path, suffix, output, input_, shown):
    problem = tiny.replace(channels=drsls.Channels([output], [input_]))
    path = exported(problem, tmp_path / f"named{suffix}", **POINT)
    assert path.read_bytes().isascii()
    cost, values = read_with_highs(path)
    assert cost == pytest.approx(AT_POINT, rel=1e-5)
    assert f"response_phi_u{shown}" in values


@pytest.mark.parametrize(("suffix", "read"), [*FIXED_READERS[:-2], (".lp", read_with_scip)])
def test_a_users_rows_and_integers_are_written_whatever_their_names(tiny, tmp_path, suffix, read):
    model = drsls.build_model(tiny)
    names = ["inflow", "end", "free", "e1", "2nd", "a b", "a_b", "ρ", "σ"]
    for name in names:
        model.add_component(name, pyo.Var(domain=pyo.Integers, bounds=(0, 3)))
    model.floors = pyo.Constraint(names, rule=lambda m, name: m.component(name) >= 1.5)
    model.objective.expr += sum(model.component(name) for name in names)
    cost, _ = read(exported(model, tmp_path / f"user{suffix}", **POINT))
    assert cost - 2 * len(names) == pytest.approx(AT_POINT, rel=1e-5)
    assert not model.rho.fixed


@pytest.mark.parametrize("read", [read_with_highs, read_with_glpsol])
def test_a_constant_in_the_cost_has_the_same_sign_for_every_reader(tiny, tmp_path, read):
    problem = tiny.replace(cost=tiny.cost + drsls.LinearCost(constant=-5))
    cost, _ = read(exported(problem, tmp_path / "model.mps", **POINT))
    assert cost == pytest.approx(AT_POINT - 5, rel=1e-5)


def test_an_mps_file_says_so_when_it_maximises(tiny, tmp_path):
    model = drsls.build_model(tiny)
    model.objective.expr, model.objective.sense = -model.objective.expr, pyo.maximize
    cost, _ = read_with_highs(exported(model, tmp_path / "model.mps", **POINT))
    assert cost == pytest.approx(-AT_POINT, rel=1e-5)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_first_line_has_the_format_version(tiny, tmp_path, caplog, suffix):
    first = exported(tiny, tmp_path / f"model{suffix}").read_text().splitlines()[0]
    assert re.search(r"[#*\\] pyomo-drsls \S+, format version 1$", first)
    # Pyomo logs to standard output, where a warning would spoil --json.
    assert not caplog.records


def test_only_nl_holds_a_row_that_is_not_quadratic(tiny, tmp_path):
    model = drsls.build_model(tiny)
    model.curved = pyo.Constraint(expr=pyo.exp(model.sigma) <= np.exp(1.2))
    for suffix in (".lp", ".mps"):
        with pytest.raises(
            drsls.ModelError, match=rf"\{suffix} format cannot hold curved.*use .nl"
        ):
            drsls.export_model(model, tmp_path / f"model{suffix}")
    assert not list(tmp_path.iterdir())
    _, values = read_with_ipopt(exported(model, tmp_path / "model.nl"))
    assert values["sigma"] == pytest.approx(1.2, rel=1e-5)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_what_no_format_holds_is_refused_and_the_old_file_kept(tiny, tmp_path, suffix):
    path = tmp_path / f"model{suffix}"
    path.write_text("earlier")
    model = drsls.build_model(tiny)
    model.on = pyo.BooleanVar()
    model.logic = pyo.LogicalConstraint(expr=model.on.implies(model.rho <= 0))
    with pytest.raises(drsls.ModelError, match="cannot hold logic, which is a LogicalConstraint"):
        drsls.export_model(model, path)
    model.logic.deactivate()
    model.second = pyo.Objective(expr=model.rho)
    with pytest.raises(drsls.ModelError, match="one active objective, got 2"):
        drsls.export_model(model, path)
    model.second.deactivate()
    model.broken = pyo.Constraint(expr=float("nan") * model.rho <= 1)
    with pytest.raises(drsls.ModelError, match="broken"):
        drsls.export_model(model, path)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [(path.name, "earlier")]


def test_the_command_lists_its_files(tmp_path, capsys):
    path = tmp_path / "new folder" / "model.nl"
    assert main(["export", TINY, "-o", str(path), "--rho", "0.003", "--json"]) == 0
    files = [str(path.with_suffix(suffix)) for suffix in (".nl", ".row", ".col")]
    expected = {"files": files, "bound": "theorem", "rho": 0.003, "sigma": None}
    assert json.loads(capsys.readouterr().out) == expected
    assert sorted(map(str, path.parent.iterdir())) == sorted(files)


def test_the_command_says_when_the_model_is_bilinear(tmp_path, capsys):
    path = tmp_path / "MODEL.LP"
    assert main(["export", TINY, "-o", str(path)]) == 0
    assert "give --rho and --sigma" in capsys.readouterr().out
    assert main(["export", TINY, "-o", str(path), "--rho", "0.003", "--sigma", "2"]) == 0
    assert capsys.readouterr().out == f"Wrote {path}\n"
    assert read_with_highs(path.rename(tmp_path / "x.lp"))[0] == pytest.approx(AT_POINT, rel=1e-5)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["-o", "model.gms"], "model.gms: expected a name ending in .nl, .lp, .mps"),
        (["-o", "model.lp", "--rho", "1"], "rho: expected at least 0 and below 1"),
        (["-o", "model.lp", "--sigma", "nan"], "sigma: expected"),
        (["-o", "model.lp", "--delta", "0.1"], "delta belongs to the sharp bound"),
        (["-o", "model.lp", "--bound", "sharp", "--delta", "0"], "delta: expected at least 0.004"),
        (["-o", f"{TINY}/model.lp"], "is not a folder"),
    ],
)
def test_bad_arguments_get_exit_2_and_write_nothing(tmp_path, monkeypatch, capsys, words, reason):
    monkeypatch.chdir(tmp_path)
    assert main(["export", TINY, *words]) == 2
    assert reason in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
