"""One suite over the table of solvers."""

import functools
import itertools
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from solver_fixtures import small_calibrated

import pyomo_drsls as drsls
from pyomo_drsls import _deadline
from pyomo_drsls._cli.main import main
from pyomo_drsls._design import external
from pyomo_drsls._design.budget import Budget
from pyomo_drsls._solvers.external import process
from pyomo_drsls._solvers.external.process import Answer

REFERENCE = Path(__file__).parents[1] / "reference"
INSTALLED = {solver.name: solver.installed for solver in drsls.list_solvers(None)}


def needs(name):
    return pytest.mark.skipif(not INSTALLED[name], reason=f"{name} is not installed")


every_solver = pytest.mark.parametrize(
    "solver", [pytest.param(x.name, marks=needs(x.name)) for x in drsls.list_solvers()]
)
general_solvers = pytest.mark.parametrize(
    "solver", [pytest.param(x, marks=needs(x)) for x in ("gurobi", "ipopt", "scip")]
)


@functools.cache
def reference(name):
    folder = REFERENCE / name
    expected = json.loads((folder / "expected.json").read_text())
    return drsls.load_problem(folder / "problem.toml"), expected


def cone_and_cvar(tiny):
    return tiny.replace(
        samples=tiny.samples[:3],
        cost=drsls.NormCost(output_weights=1, input_weights=0.1, norm=2),
        limits=drsls.BoxLimits(output_min=0.0),
        cvar_tail=0.5,
    )


def other_costs_and_limits(tiny):
    """Its cost is negative, and its rate limit binds."""
    return tiny.replace(
        samples=tiny.samples[:3],
        cost=drsls.NormCost(output_weights=1, norm=np.inf, per_step=True)
        + drsls.RateCost(weights=0.05)
        + drsls.MaxAffineCost(inputs=[[0.2], [-0.1]], steps=[0])
        + drsls.LinearCost(output_weights=0.1, constant=-5),
        limits=[
            drsls.RateLimits(input_rate_max=0.6),
            drsls.PolytopeLimits(outputs=[[-1]], inputs=[[-0.5]], bounds=0.5),
            drsls.CostLimit(cost=drsls.NormCost(input_weights=1), bound=2),
        ],
    )


def other_units(tiny):
    """Every signal is 1e5 times larger, and so is the cost."""
    radii = tiny.uncertainty
    return tiny.replace(
        initial=drsls.InitialState([1e5]),
        samples=1e5 * tiny.samples,
        uncertainty=drsls.Uncertainty(
            radii.gamma1, radii.gamma2, 1e5 * radii.gamma3, 1e5 * radii.kappa
        ),
        limits=drsls.BoxLimits(output_min=-1e5, input_min=-2e5, input_max=2e5),
    )


@functools.cache
def default_optimum(vary, bound):
    return drsls.solve_joint(vary(reference("tiny")[0]), bound=bound).objective


def assert_solved(result, solver, problem, bound, best):
    """The claim fits the solver, and the cost is what the policy alone is guaranteed."""
    guarantee = drsls.evaluate_policy(problem, result.policy, bound=bound)
    assert guarantee.holds
    assert guarantee.cost == pytest.approx(result.objective, rel=1e-6)
    assert result.objective == pytest.approx(best, rel=2e-4)
    if solver == "ipopt":
        assert (result.status, result.lower_bound) == ("locally_optimal", None)
    else:
        assert result.status == "optimal"
        # The reference values have six digits.
        assert result.lower_bound <= best + 1e-5 * abs(best)
        assert 0 <= result.objective - result.lower_bound <= 1.001e-4 * abs(result.objective)


@every_solver
@pytest.mark.parametrize(("bound", "key"), [("theorem", "joint"), ("sharp", "sharp")])
def test_tiny_has_the_reference_optimum(solver, bound, key):
    tiny, expected = reference("tiny")
    result = drsls.solve_joint(tiny, solver, bound=bound)
    assert_solved(result, solver, tiny, bound, expected[key]["objective"])


@every_solver
def test_other_units_give_the_same_optimum(in_this_process, solver):
    tiny, expected = reference("tiny")
    problem = other_units(tiny)
    best = 1e5 * expected["joint"]["objective"]
    assert_solved(drsls.solve_joint(problem, solver), solver, problem, "theorem", best)


@every_solver
@pytest.mark.parametrize(
    ("vary", "bound"), [(cone_and_cvar, "sharp"), (other_costs_and_limits, "theorem")]
)
def test_costs_and_limits_agree_between_solvers(in_this_process, solver, vary, bound):
    problem = vary(reference("tiny")[0])
    result = drsls.solve_joint(problem, solver, bound=bound)
    assert min(limit.margin for limit in result.guarantee.limits) < 1e-4
    assert_solved(result, solver, problem, bound, default_optimum(vary, bound))


CALIBRATED_COSTS = {
    "quadratic": drsls.QuadraticCost(output_weights=1, input_weights=0.1),
    "norm": drsls.NormCost(output_weights=1, input_weights=0.1),
}


@functools.cache
def calibrated_optima(cost):
    """The peer's optimum at δ = 0.05, and the least of its optima on a grid of δ."""
    peer = pytest.importorskip("calibrated_peer").CalibratedPeer(
        small_calibrated(CALIBRATED_COSTS[cost])
    )
    return peer.solve(delta=0.05), min(peer.solve(delta=x) or np.inf for x in (0.032, 0.035))


@pytest.mark.parametrize("cost", CALIBRATED_COSTS)
@pytest.mark.parametrize(
    "solver", [pytest.param(x.name, marks=needs(x.name)) for x in drsls.list_solvers("calibrated")]
)
def test_the_calibrated_bound_agrees_with_the_peer(in_this_process, solver, cost):
    problem, (at_point, near_best) = (
        small_calibrated(CALIBRATED_COSTS[cost]),
        calibrated_optima(cost),
    )
    fixed, joint = (
        drsls.solve_fixed(problem, delta=0.05, solver=solver),
        drsls.solve_joint(problem, solver),
    )
    assert fixed.status == ("locally_optimal" if solver == "ipopt" else "optimal")
    assert fixed.objective == pytest.approx(at_point, rel=2e-5)
    # Feedback pays here, so a solver that stops at the open loop fails this.
    assert near_best * (1 - 2e-3) < joint.objective < near_best * (1 + 1e-4) < at_point
    assert joint.status in (
        ["optimal"] if solver in ("gurobi", "scip") else ["locally_optimal", "optimal"]
    )
    assert (joint.lower_bound or 0) <= near_best
    guarantee = drsls.evaluate_policy(problem, joint.policy)
    assert guarantee.holds
    assert guarantee.cost == pytest.approx(joint.objective, rel=1e-6)


@general_solvers
def test_a_users_nonconvex_row_binds_under_the_calibrated_bound(in_this_process, solver):
    model = drsls.build_model(small_calibrated(CALIBRATED_COSTS["norm"]))
    model.product = pyo.Constraint(expr=model.response.bias_u[0] * model.response.bias_u[1] >= 0.2)
    result = drsls.solve_joint(model, solver, gap=1e-2)
    assert result.status == ("locally_optimal" if solver == "ipopt" else "optimal")
    assert result.engines == (solver,)
    assert result.responses.bias_u[:2].prod() == pytest.approx(0.2, abs=1e-2)


@every_solver
def test_an_infeasible_problem_has_no_policy_and_only_a_proof_says_so(in_this_process, solver):
    # y₀ cannot be steered, and is near 1.
    problem = reference("tiny")[0].replace(limits=drsls.BoxLimits(output_max=0.5))
    result = drsls.solve_joint(problem, solver)
    assert (result.policy, result.objective) == (None, None)
    assert result.status == "infeasible"
    assert "word alone" not in result.message


def banded_model():
    """Each input reacts to the last disturbance only, and with a gain of at most 0.3."""
    model = drsls.build_model(reference("tiny")[0])
    phi_u = model.response.phi_u
    model.band = pyo.Constraint(
        list(phi_u), rule=lambda _, i, j: phi_u[i, j] == 0 if i - j > 1 else phi_u[i, j] >= -0.3
    )
    return model


@functools.cache
def banded_optimum():
    return drsls.solve_joint(banded_model()).objective


@every_solver
def test_a_users_constraint_binds(in_this_process, solver):
    tiny, expected = reference("tiny")
    result = drsls.solve_joint(banded_model(), solver)
    phi_u = result.guarantee.responses.phi_u
    assert np.abs(np.tril(phi_u, -2)).max() < 1e-6
    assert phi_u.min() > -0.3 - 1e-6
    assert result.objective > 1.001 * expected["joint"]["objective"]
    assert_solved(result, solver, tiny, "theorem", banded_optimum())


@every_solver
def test_fixed_tunables_stay_fixed(in_this_process, solver):
    tiny, expected = reference("tiny")
    point, model = expected["fixed"][1], drsls.build_model(tiny)
    model.rho.fix(point["rho"])
    model.sigma.fix(point["sigma"])
    result = drsls.solve_joint(model, solver)
    assert (result.rho, result.sigma) == pytest.approx((point["rho"], point["sigma"]))
    assert result.objective == pytest.approx(point["objective"], rel=1e-4)


@every_solver
def test_fixed_mode_has_the_reference_costs(in_this_process, solver):
    tiny, expected = reference("tiny")
    point = expected["fixed"][1]
    result = drsls.solve_fixed(tiny, rho=point["rho"], sigma=[point["sigma"], 50], solver=solver)
    assert result.status == ("locally_optimal" if solver == "ipopt" else "optimal")
    assert (result.rho, result.sigma) == (point["rho"], point["sigma"])
    assert result.objective == pytest.approx(point["objective"], rel=1e-4)
    assert result.objective == result.grid[0].objective < (result.grid[1].objective or np.inf)
    assert solver == "auto" or result.engines[0] == solver


@general_solvers
def test_infeasibility_that_our_search_cannot_check_says_whose_word_it_is(in_this_process, solver):
    model = drsls.build_model(reference("tiny")[0])
    gain = model.response.phi_u[1, 0]
    model.far = pyo.Constraint(expr=gain * gain >= 4)
    model.near = pyo.Constraint(expr=(-1, gain, 1))
    result = drsls.solve_joint(model, solver)
    if solver == "ipopt":
        assert result.status == "unknown"
    else:
        assert result.status == "infeasible"
        assert f"on {solver}'s word alone" in result.message


@general_solvers
def test_a_general_solver_takes_a_users_nonconvex_row(in_this_process, solver):
    tiny, expected = reference("tiny")
    model = drsls.build_model(tiny)
    model.product = pyo.Constraint(
        expr=model.response.phi_u[1, 0] * model.response.phi_u[2, 1] >= 0.5
    )
    result = drsls.solve_joint(model, solver)
    phi_u = result.responses.phi_u
    assert result.status == ("locally_optimal" if solver == "ipopt" else "optimal")
    assert phi_u[1, 0] * phi_u[2, 1] == pytest.approx(0.5, abs=1e-5)
    assert result.objective > 1.001 * expected["joint"]["objective"]


@every_solver
def test_no_time_gives_no_claim(solver):
    result = drsls.solve_joint(reference("tiny")[0], solver, time_limit=0)
    assert (result.status, result.policy) == ("unknown", None)
    assert "time limit" in result.message


@every_solver
@pytest.mark.parametrize("solve", [drsls.solve_joint, drsls.solve_fixed])
def test_the_time_limit_cuts_the_building_short_and_quietly(monkeypatch, caplog, solver, solve):
    ticks = itertools.count()
    # For the builder, the time is up after its twentieth look at the clock.
    clock = SimpleNamespace(
        monotonic=lambda: np.inf if next(ticks) >= 20 else 0.0,
        thread_time=itertools.count().__next__,
    )
    monkeypatch.setattr(_deadline, "time", clock)
    result = solve(reference("unstable")[0], solver=solver, time_limit=600)
    assert (result.status, result.engines, next(ticks)) == ("unknown", (), 21)
    assert "while the model was being built" in result.message
    assert not caplog.records


def test_a_comparison_with_no_time_still_prints_and_plots(run, monkeypatch):
    monkeypatch.setattr(_deadline, "_LEAST_CPU_SECONDS", -1)
    code, out, _ = run("compare", "tiny", "--time-limit", 0, "--plot", "cost.png")
    assert code == 4
    assert "being built" in out


@needs("ipopt")
@pytest.mark.parametrize(("highest", "status"), [(5, "locally_optimal"), (0.5, "infeasible")])
def test_ipopt_goes_on_when_highs_finds_no_start_in_time(
    in_this_process, monkeypatch, highest, status
):
    monkeypatch.setattr(external, "Budget", lambda _seconds, progress: Budget(0, progress))
    problem = reference("tiny")[0].replace(limits=drsls.BoxLimits(output_max=highest))
    result = drsls.solve_joint(problem, "ipopt")
    assert result.status == status
    assert "Ipopt route" in result.message


def answer_with(monkeypatch, change):
    """Have SCIP's answers altered on their way to the check."""
    solve = process.run_task
    monkeypatch.setattr(process, "run_task", lambda *given: change(solve(*given)))


@needs("scip")
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda answer: Answer("infeasible"), "said infeasible, but"),
        (lambda answer: replace(answer, lower_bound=2 * answer.lower_bound), "beats scip's"),
        (lambda answer: replace(answer, lower_bound=0.9 * answer.lower_bound), "own tolerances"),
        (lambda answer: Answer("stopped", message="out of time"), "did not improve"),
    ],
    ids=["infeasible", "high-bound", "low-bound", "no-point"],
)
def test_a_claim_that_fails_the_check_is_not_passed_on(
    in_this_process, monkeypatch, change, reason
):
    tiny, expected = reference("tiny")
    answer_with(monkeypatch, change)
    result = drsls.solve_joint(tiny, "scip")
    assert result.status == "feasible"
    assert reason in result.message
    assert drsls.evaluate_policy(tiny, result.policy).holds
    assert (result.lower_bound or 0) <= expected["joint"]["objective"]


@needs("scip")
def test_a_point_that_misses_a_limit_is_repaired(in_this_process, monkeypatch):
    problem = other_costs_and_limits(reference("tiny")[0])
    answer_with(monkeypatch, lambda answer: replace(answer, x=answer.x * (1 + 1e-4)))
    result = drsls.solve_joint(problem, "scip")
    assert "repaired" in result.message
    best = default_optimum(other_costs_and_limits, "theorem")
    assert_solved(result, "scip", problem, "theorem", best)


@every_solver
def test_a_row_that_cannot_be_honoured_is_refused_by_name(solver):
    model = drsls.build_model(reference("tiny")[0])
    model.curved = pyo.Constraint(expr=pyo.exp(model.sigma) <= 3)
    with pytest.raises(drsls.ModelError, match="curved"):
        drsls.solve_joint(model, solver)


@pytest.mark.parametrize("solver", [pytest.param(x, marks=needs(x)) for x in ("gurobi", "scip")])
def test_a_wide_gap_still_gives_a_true_lower_bound(in_this_process, solver):
    tiny, expected = reference("tiny")
    result = drsls.solve_joint(tiny, solver, gap=0.2)
    assert result.status == "optimal"
    assert 0.8 * result.objective <= result.lower_bound < expected["joint"]["objective"] - 1e-4


@needs("ipopt")
@pytest.mark.parametrize("name", ["needs-feedback", "two-norm"])
def test_ipopt_reaches_the_global_optimum_of_larger_problems(in_this_process, name):
    problem, expected = reference(name)
    result = drsls.solve_joint(problem, "ipopt")
    assert_solved(result, "ipopt", problem, "theorem", expected["joint"]["objective"])


@needs("gurobi")
def test_a_model_too_large_for_the_licence_gets_exit_4_and_the_way_out(capsys):
    code = main(["joint", str(REFERENCE / "unstable" / "problem.toml"), "--solver", "gurobi"])
    if code == 0:
        pytest.skip("Gurobi has a full licence here")
    assert code == 4
    message = capsys.readouterr().err
    assert "size-limited licence" in message
    assert "GRB_LICENSE_FILE" in message
    assert "highs" in message
