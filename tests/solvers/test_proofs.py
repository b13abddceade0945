"""No false optimum, infeasibility or lower bound, also where good policies have huge inputs."""

from dataclasses import replace

import numpy as np
import pytest
from hard_problems import hard_case
from random_problems import random_problem
from references import reference
from scipy import sparse
from witness_check import check_seed

import pyomo_drsls as drsls
from pyomo_drsls._design.budget import Budget
from pyomo_drsls._design.outcome import checked_result
from pyomo_drsls._solvers import duality
from pyomo_drsls._solvers.conic.cone_program import ConeProgram
from pyomo_drsls._solvers.conic.highs_cuts import HighsCuts
from pyomo_drsls._solvers.linear import LinearProgram, RowBlock
from pyomo_drsls._solvers.search.tightening import implied_bounds

ignore_warnings = pytest.mark.filterwarnings("ignore::pyomo_drsls.DRSLSWarning")


def with_unstable_zero(zero, horizon, input_weight, **more):
    """A problem that asks for y = 1, and the guarantee of the plan that inverts the plant."""
    problem = drsls.Problem(
        plant=drsls.Plant(A=[[1.1, -0.3], [1, 0]], B=[[1], [0]], C=[[1, -zero]], L=[[0], [0]]),
        horizon=horizon,
        initial=drsls.InitialState([0.0, 0.0]),
        samples=np.random.default_rng(0).normal(0, 0.01, (20, horizon + 1)),
        uncertainty=drsls.Uncertainty(kappa=0.001),
        cost=drsls.NormCost(output_weights=1, output_reference=1, input_weights=input_weight),
        **more,
    )
    plan = np.r_[np.linalg.solve(problem.stacked.G[1:, :-1], np.ones(horizon)), 0]
    policy = drsls.policy_from_responses(problem, np.zeros((horizon + 1,) * 2), plan)
    return problem, drsls.evaluate_policy(problem, policy)


def test_a_cheaper_policy_with_huge_inputs_is_found_and_warned_of(engine):
    problem, witness = with_unstable_zero(3, 15, 0.0)
    with pytest.warns(drsls.DRSLSWarning, match="moves u1 by .* at step 14"):
        result = engine.solve_joint(problem)
    assert result.status == "optimal" and "limit the inputs" in result.message
    assert result.lower_bound <= result.objective <= witness.cost


@ignore_warnings
def test_limits_that_only_huge_inputs_meet_are_not_infeasible(engine):
    floor = np.r_[-np.inf, np.full(15, 0.9)][:, None]
    problem, witness = with_unstable_zero(3, 15, 0.01, limits=drsls.BoxLimits(output_min=floor))
    result = engine.solve_joint(problem)
    assert witness.holds and result.status == "optimal" and result.objective <= witness.cost


@ignore_warnings
def test_inputs_beyond_the_solvers_reach_leave_the_gap_open_with_the_reason(engine):
    problem, witness = with_unstable_zero(30, 10, 0.0)
    result = engine.solve_joint(problem)
    assert result.status == "feasible" and "huge inputs" in result.message
    assert result.objective > 1.5 * witness.cost
    assert result.lower_bound is None or result.lower_bound <= witness.cost


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("radii", [drsls.Uncertainty(), drsls.Uncertainty(0.01, 0, 0, 0.01)])
@pytest.mark.parametrize("input_weight", [0.0, 0.1])
def test_an_ordinary_problem_without_limits_is_still_proved(radii, input_weight, engine):
    cost = drsls.NormCost(output_weights=1, input_weights=input_weight)
    result = engine.solve_joint(reference("tiny").replace(limits=(), uncertainty=radii, cost=cost))
    assert result.status == "optimal" and result.gap <= 1e-4


@pytest.mark.parametrize("engine", ["newton"], indirect=True)
def test_newton_steps_prove_a_bound_beside_cones_that_cost_nothing(engine):
    # With no uncertainty, nothing bounds the Lipschitz constant of the 2-norm from above.
    result = engine.solve_fixed(random_problem(7), bound="sharp", delta=0.0, time_limit=20)
    assert (result.status, result.engines) == ("optimal", ("newton",))


def test_optimal_never_has_a_wider_gap_than_was_asked_for():
    problem = drsls.Problem(
        plant=drsls.Plant(A=0.9 * np.eye(2), B=np.diag([1, 1e-9]), C=np.eye(2), L=0.1 * np.eye(2)),
        horizon=3,
        initial=drsls.InitialState([1.0, 1.0]),
        samples=np.random.default_rng(0).normal(0, 0.01, (6, 8)),
        uncertainty=drsls.Uncertainty(kappa=0.001),
        cost=drsls.NormCost(output_weights=[1, 1], input_weights=[0.1, 0]),
        limits=drsls.BoxLimits(output_min=[-np.inf, 0.9]),
    )
    result = drsls.solve_joint(problem)
    assert result.policy is not None and (result.status == "optimal") == (result.gap <= 1e-4)
    assert drsls.solve_joint(problem, gap=0.01).status == "optimal"


def test_a_cost_of_zero_is_optimal():
    problem = reference("tiny")
    at_rest = problem.replace(
        initial=drsls.InitialState([0.0]),
        samples=0 * problem.samples,
        uncertainty=drsls.Uncertainty(),
    )
    result = drsls.solve_joint(at_rest)
    assert (result.status, result.objective, result.gap) == ("optimal", 0, 0)


def test_a_bound_above_a_checked_cost_is_reported(monkeypatch):
    monkeypatch.setattr(
        "pyomo_drsls._solvers.linear.LinearProgram._prove",
        lambda *arguments, honest=LinearProgram._prove: replace(
            found := honest(*arguments), lower_bound=found.lower_bound + 0.1
        ),
    )
    result = drsls.solve_fixed(reference("tiny"), rho=0.0, sigma=1.0)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "above this checked policy's cost" in result.message


def test_any_solvers_optimum_outside_the_gap_is_only_feasible():
    result = drsls.solve_joint(reference("tiny"))
    loose = replace(result, lower_bound=0.99 * result.objective)
    assert [checked_result(loose, gap).status for gap in (0.02, 0.005)] == ["optimal", "feasible"]


def small_lp(limit, side=-2.0):
    """Minimise x + y with −x − 2y ≤ side, y ≤ limit and x ≤ 1."""
    lp = LinearProgram(np.ones(2), np.zeros(2), np.array([1.0, limit]))
    lp.add_rows(RowBlock.at_most(np.array([[0, 1]]), np.array([[-1.0, -2.0]]), np.array([side])))
    return lp


def test_an_lp_bound_rests_on_our_own_copy_of_the_rows():
    assert small_lp(5).solve(np.inf, np.inf).lower_bound == pytest.approx(1.0)
    assert small_lp(0.1).solve(np.inf, np.inf).status == "infeasible"
    # HiGHS is told a tighter row than ours, so its optimum and its ray prove nothing for us.
    lp = small_lp(5, -4.0)
    lp.row_upper[0] = -2.0
    assert lp.solve(np.inf, np.inf).lower_bound <= 1.0
    lp = small_lp(5, -40.0)
    lp.row_upper[0] = -2.0
    assert lp.solve(np.inf, np.inf).status == "unknown"


@pytest.mark.parametrize(("most", "bound"), [(np.inf, 0.0), (1e9, 0.9999)])
def test_a_slope_that_highs_ignores_is_charged_over_the_known_range(most, bound):
    # Minimise x with x + 1e-13·y ≥ 1.
    known = np.array([[0, 0], [np.inf, most]])
    lp = LinearProgram(np.array([1.0, 0]), np.zeros(2), np.full(2, np.inf), lambda _: (10, known))
    lp.add_rows(RowBlock.of(sparse.csr_array([[1, 1e-13]]), np.ones(1), np.full(1, np.inf)))
    solution = lp.solve(np.inf, np.inf)
    assert (solution.claim, solution.lower_bound) == pytest.approx((1, bound))


def test_a_ray_that_ignores_a_slope_is_no_proof():
    # x ≤ 0 and x + 1e-13·y ≥ 1 hold at y = 1e13.
    lp = LinearProgram(np.zeros(2), np.array([-np.inf, 0]), np.array([0, np.inf]))
    lp.add_rows(RowBlock.of(sparse.csr_array([[1, 1e-13]]), np.ones(1), np.full(1, np.inf)))
    assert lp.solve(np.inf, np.inf).status == "unknown"


def test_a_slope_within_highs_tolerance_is_followed_where_it_spoils_a_proof():
    # Minimise x − 1e-10·y with x ≥ 1 and y ≤ 1e8. HiGHS alone stops at y = 0.
    known = np.array([[0, 0], [np.inf, 1e12]])
    lp = LinearProgram(np.array([1, -1e-10]), np.zeros(2), np.full(2, np.inf), lambda _: (9, known))
    lp.add_rows(
        RowBlock.of(sparse.csr_array([[-1.0, 0], [0, 1]]), np.full(2, -np.inf), np.array([-1, 1e8]))
    )
    assert lp.solve(np.inf, np.inf).claim == 1
    assert lp.solve(0.995, np.inf).lower_bound == pytest.approx(0.99)


@ignore_warnings
@pytest.mark.parametrize(("seed", "bound"), [(489, "theorem"), (679, "sharp"), (1369, "sharp")])
def test_an_input_that_costs_nothing_does_not_leave_an_ordinary_plant_undecided(seed, bound):
    _, problem, witnesses = hard_case(seed, bound)
    result = drsls.solve_joint(problem, bound=bound)
    known = [drsls.evaluate_policy(problem, x, bound=bound) for x in witnesses]
    assert result.status == "optimal"
    assert result.lower_bound <= min(x.cost for x in known if x.holds)


def test_a_row_that_highs_refuses_is_an_error_in_both_cut_loops():
    with pytest.raises(drsls.InputError, match="double precision"):
        small_lp(5).add_rows(RowBlock.at_most(np.array([[0]]), np.array([[1e16]]), np.ones(1)))
    matrix = sparse.csc_array([[1e16]])
    program = ConeProgram(np.ones(1), np.zeros(1), matrix, -np.ones(1), 0, 1, [])
    with pytest.raises(drsls.InputError, match="double precision"):
        HighsCuts()(program, np.inf, 1e-6)


def test_a_far_row_is_left_out_only_until_a_point_breaks_it():
    # Maximise x with x ≤ 1e14 as a bound, and x ≤ 1e12 as a row.
    lp = LinearProgram(-np.ones(1), np.zeros(1), np.full(1, 1e14))
    lp.add_rows(RowBlock.at_most(np.array([[0]]), np.ones((1, 1)), np.full(1, 1e12)))
    solution = lp.solve(np.inf, np.inf)
    assert solution.lower_bound <= -1e12 <= -solution.x[0] < -0.999999e12


def test_implied_bounds_follow_rows_products_and_parts():
    # a·b = w ≤ 6 with a ≥ 2, and p − m = b for the parts p and m.
    matrix = sparse.csr_array([[0, 0, 1, 0, 0], [0, -1, 0, 1, -1], [0, 1, 0, -1, 1]])
    bounds = np.array([[2, 0, -np.inf, 0, 0], np.full(5, np.inf)])
    rows = matrix, np.array([6.0, 0, 0]), bounds, np.array([[0, 1, 2]])
    no_parts = np.zeros((0, 2), dtype=int)
    assert implied_bounds(*rows, no_parts)[1] == pytest.approx([np.inf, 3, 6, np.inf, np.inf])
    assert implied_bounds(*rows, np.array([[3, 4]]))[1, 3:] == pytest.approx([3, 0], abs=1e-6)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
@pytest.mark.parametrize("name", ["tiny", "cvar"])
def test_the_optimum_keeps_the_bounds_that_its_cost_implies(name, bound, engine):
    model = engine.load(reference(name), bound)
    search = model.search({}, 1e-2, Budget())
    columns = model.relaxation.core.columns
    lower, upper = model.relaxation.inspector.sublevel(search.value)[1][:, : len(columns)]
    assert np.isfinite(upper[np.isin(columns, model.compiled.phi_columns[0])]).all()
    assert np.clip(search.best.x[columns], lower, upper) == pytest.approx(
        search.best.x[columns], abs=1e-6
    )


@pytest.mark.parametrize("seed", [1, 4, 8, 30, 76, 1686])
def test_no_witness_refutes_a_proof(seed):
    assert check_seed(seed)["false"] == []


def test_witnesses_refute_a_proof_that_excuses_small_residuals(monkeypatch):
    for module in ("linear", "search.newton.method"):
        monkeypatch.setattr(
            f"pyomo_drsls._solvers.{module}.charges",
            lambda residual, *rest: duality.charges(residual * (abs(residual) > 1e-7), *rest),
        )
    assert any("is above the cost" in x for x in check_seed(76)["false"])
