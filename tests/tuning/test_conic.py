"""The calibrated bound's solves, against an independent statement of it in CVXPY."""

import _thread
import operator

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
from calibrated_peer import CalibratedPeer
from calibrated_problems import calibrated_case
from hard_problems import hard_case

import pyomo_drsls as d
from pyomo_drsls._design.budget import Budget
from pyomo_drsls._design.conic import load_model
from pyomo_drsls._design.persistent_model import compile_source
from pyomo_drsls._design.plans.program import best_plan
from pyomo_drsls._solvers.conic.cone_program import (
    ONE,
    ConeBuilder,
    ConeSolution,
    solve_with_clarabel,
)
from pyomo_drsls._solvers.conic.proof import proved_bound


def tank(horizon=4, samples=30, **changes):
    """A first-order plant whose gain is known to 10%, with a set point at its limit."""
    steps = horizon + 1
    plant = d.Plant(A=0.9, B=0.5, C=1, L=0.5)
    errors = 0.1 * plant.stacked(horizon, [0]).G[:, None, :]
    arguments = {
        "horizon": horizon,
        "plant": plant,
        "initial": d.InitialState(0),
        "samples": np.random.default_rng(0).normal(0, 0.05, (samples, steps)),
        "uncertainty": d.Uncertainty(),
        "cost": d.QuadraticCost(output_weights=1, input_weights=0.01, output_reference=1),
        "limits": d.BoxLimits(output_max=1, input_min=-2, input_max=2),
        "cvar_tail": 0.1,
        "calibration": d.Calibration(kappa=0.1, on_inputs=errors),
    }
    return d.Problem(**arguments | changes)


@pytest.mark.parametrize(
    ("seed", "solver"), [*((seed, "auto") for seed in range(8)), (1, "highs"), (3, "highs")]
)
def test_fixed_mode_is_the_peers_cone_program(seed, solver):
    problem, witness = calibrated_case(seed, horizon=3)
    delta = 1.1 * d.evaluate_policy(problem, witness).delta
    result = d.solve_fixed(problem, delta=delta, solver=solver)
    assert result.status == "optimal"
    assert result.engines == ("highs" if solver == "highs" else "clarabel",)
    assert result.objective == pytest.approx(CalibratedPeer(problem).solve(delta=delta), rel=2e-5)


@pytest.mark.parametrize("seed", range(8, 12))
def test_joint_mode_lies_between_its_bound_and_every_rival(seed):
    problem, witness = calibrated_case(seed, horizon=3)
    result, peer = d.solve_joint(problem, "clarabel"), CalibratedPeer(problem)
    checked = peer.evaluate(result.policy)
    assert result.status in ("optimal", "locally_optimal")
    assert result.objective == pytest.approx(checked.cost, rel=1e-6)
    assert result.lower_bound <= result.objective <= d.evaluate_policy(problem, witness).cost
    for factor in (1.01, 1.5):
        rival = peer.solve(delta=factor * checked.delta + 1e-9)
        assert rival is None or result.objective <= rival + 1e-4 * abs(rival)


def test_the_gap_closes_without_model_error_and_not_where_feedback_passes_it_on():
    assert d.solve_joint(tank(calibration=d.Calibration(kappa=0.3))).status == "optimal"
    result = d.solve_joint(tank())
    assert result.status == "locally_optimal"
    assert 1e-4 < result.gap <= 0.005


def unstable(width, horizon=5):
    """Only feedback can end within ``width`` of 1, and it passes on a large model error."""
    plant, far = d.Plant(A=1.2, B=0.5, C=1, L=1.2), np.r_[np.full(horizon, 9), width]
    errors = 0.15 * plant.stacked(horizon, [0]).G[:, None, :] * np.eye(horizon + 1)
    return tank(
        horizon,
        12,
        plant=plant,
        calibration=d.Calibration(kappa=0.1, on_inputs=errors),
        limits=d.BoxLimits(output_min=1 - far, output_max=1 + far),
        grouping="each",
    )


@pytest.mark.parametrize(("solver", "width"), [("clarabel", 0.4), ("highs", 0.6)])
def test_branching_proves_a_gap_that_no_rival_beats(solver, width):
    problem = unstable(width)
    result, peer = d.solve_joint(problem, solver, gap=0.005), CalibratedPeer(problem)
    assert result.status == "optimal" and result.gap <= 0.005
    assert result.objective == pytest.approx(peer.evaluate(result.policy).cost, rel=1e-6)
    needed = result.guarantee.model_errors.ravel()
    assert result.lower_bound <= peer.solve(delta=1.01 * needed + 1e-9)


def test_the_tree_keeps_the_optimum_that_a_poor_first_policy_hides(monkeypatch):
    """With no local search at all, pruning alone must leave the best policy to be found."""
    best = d.solve_joint(unstable(0.5), "clarabel").objective
    monkeypatch.setattr("pyomo_drsls._design.conic._MOST_TANGENTS", 0)
    result = d.solve_joint(unstable(0.5), "clarabel", gap=0.005)
    assert result.status == "optimal"
    assert result.lower_bound <= best <= result.objective * (1 + 1e-4)


def test_limits_that_fail_only_through_feedback_are_proved_infeasible():
    problem = unstable(0.3)
    assert d.solve_joint(problem).status == "infeasible"
    assert d.solve_joint(unstable(0.35)).status == "locally_optimal"
    model = load_model(compile_source(problem, "calibrated"))
    assert model.search({}, 1e-4, Budget(), most_nodes=1).lower_bound < np.inf


@pytest.mark.parametrize(
    ("seed", "status"),
    [(554, "infeasible"), (1109, "infeasible")]
    + [(x, "optimal") for x in (614, 1244, 1469, 1559, 1574)],
)
def test_tiny_weights_and_model_errors_are_decided(seed, status):
    _, problem, witnesses = hard_case(seed, "calibrated")
    result = d.solve_joint(problem, bound="calibrated")
    assert result.status == status
    for witness in witnesses:
        rival = d.evaluate_policy(problem, witness, bound="calibrated")
        assert not rival.holds or result.lower_bound <= rival.cost * (1 + 1e-6) + 1e-12


def test_a_model_with_every_sample_and_a_users_rows():
    problem = tank()
    model = d.build_model(problem)
    assert d.solve_joint(model).objective == pytest.approx(d.solve_joint(problem).objective, 1e-4)
    model.gentle = pyo.Constraint(expr=model.response.bias_u[0] <= 0.3)
    model.first_sample = pyo.Constraint(expr=model.samples.eta[0, 3] <= 0.5)
    result = d.solve_joint(model)
    assert result.p[0] == pytest.approx(0.3, abs=1e-6)
    first = result.responses.trajectories(problem.stacked.Theta @ problem.samples.T)[3, 0]
    assert first == pytest.approx(0.5, abs=1e-6)


def test_deltas_that_a_user_fixes_one_by_one():
    problem, given = tank(), np.array([0, 0.1, 0.15, 0.2, 0])
    model = d.build_model(problem)
    for row in model.delta:
        model.delta[row].fix(given[row])
    expected = CalibratedPeer(problem).solve(delta=given)
    for result in (d.solve_fixed(model), d.solve_joint(model)):
        assert result.status == "optimal"
        assert result.objective == pytest.approx(expected, rel=1e-4)


def test_the_diagnosis_names_what_must_give_way():
    least = [-9, -9, -9, -9, 0.7]
    problem = tank(
        limits=d.BoxLimits(output_min=least, output_max=[9, 9, 9, 9, 0.95]), grouping="each"
    )
    problem = problem.replace(calibration=d.Calibration(kappa=0.5))
    result = d.solve_joint(problem)
    found = result.diagnosis
    assert (result.status, found.cause, found.costliest_radius) == ("infeasible", "margin", "kappa")
    assert {x.step for x in found.shortfalls} == {4}
    missing = sum(x.amount for x in found.shortfalls)
    for share, status in ((1.02, "optimal"), (0.9, "infeasible")):
        limits = d.BoxLimits(output_min=least, output_max=[9, 9, 9, 9, 0.95 + share * missing])
        assert d.solve_joint(problem.replace(limits=limits)).status == status
    smaller = problem.replace(calibration=d.Calibration(kappa=0.5 * found.feasible_scale))
    assert d.solve_joint(smaller).policy is not None


def test_a_long_horizon_gets_a_closed_form_feedback_and_says_so():
    problem = tank(horizon=40, samples=100, calibration=d.Calibration(kappa=0.1))
    result = d.solve_joint(problem)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "only the plan was optimised" in result.message
    assert result.K.any()
    assert d.evaluate_policy(problem, result.policy).holds


@pytest.mark.parametrize("seed", range(12))
def test_the_quick_plan_is_the_model_with_its_feedback_held(seed):
    problem, witness = calibrated_case(seed, horizon=3)
    phi_u = d.evaluate_policy(problem, witness).responses.phi_u
    model = d.build_model(problem)
    for key in model.response.phi_u:
        model.response.phi_u[key].fix(phi_u[key])
    expected = d.solve_joint(model).objective
    scaled = problem._calibrated
    guarantee = best_plan(scaled, phi_u, Budget()).guarantee
    assert guarantee.holds
    # Only a piecewise linear cost is approximated, by chords between 12 of its samples.
    allowed = 1e-5 if isinstance(problem.cost, d.QuadraticCost) else 1e-3
    assert -1e-4 <= (guarantee.cost - expected) / abs(expected) <= allowed


def test_a_controller_that_proves_solves_the_whole_model():
    step = d.RecedingHorizonController(tank(calibration=None, limits=()), prove=True).step()
    assert step.status == "optimal"


def test_a_small_residual_is_no_proof():
    """Minimise x₁ with x₁ ≥ 1 − 10⁻¹⁰x₂: the multiplier 1 leaves 10⁻¹⁰, and the least is 0."""
    builder = ConeBuilder()
    x, rows = builder.variables(2), builder.not_negative(2)
    builder.add(rows[0], [ONE, *x], [-1, 1, 1e-10])
    builder.add(rows[1], x[0])
    program = builder.program((x[:1], np.ones(1)), (x[:0], np.zeros(0)))
    near = ConeSolution("solved", np.array([1.0, 0.0]), np.array([1.0, 0.0]))
    assert proved_bound(program, near) <= 1e-12
    assert proved_bound(program, solve_with_clarabel(program, np.inf, 1e-9)) <= 1e-12


@pytest.mark.parametrize("error", [0, 1e-6, 1e-3])
def test_inexact_multipliers_prove_a_bound_just_below_the_minimum(error):
    """The least of c·x over the unit ball around a is c·a − ‖c‖₂."""
    random, builder = np.random.default_rng(0), ConeBuilder()
    c, a = random.normal(size=(2, 5))
    x, ball = builder.variables(5), builder.cones([6])
    builder.add(ball, ONE, [1, *-a])
    builder.add(ball[1:], x)
    program = builder.program((x, c), (x[:0], np.zeros(0)))
    found = solve_with_clarabel(program, np.inf, 1e-9)
    found = ConeSolution("solved", found.x, found.duals + error * random.normal(size=6))
    assert 0 <= c @ a - np.linalg.norm(c) - proved_bound(program, found) <= 1e-7 + 10 * error


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize(
    "limits",
    [
        d.BoxLimits(output_max=-9, input_min=0),
        d.BoxLimits(output_min=[-9, -9, -9, 3, 3], input_max=0.2),
    ],
)
def test_limits_out_of_reach_are_proved_infeasible(limits, solver):
    assert d.solve_joint(tank(limits=limits), solver).status == "infeasible"


def line(*rows):
    """Maximise x, where a·x + b ≥ 0 for each (a, b)."""
    builder = ConeBuilder()
    x = builder.variables(1)
    builder.add(builder.not_negative(len(rows))[:, None], [x[0], ONE], rows)
    return builder.program((x, -np.ones(1)), (x[:0], np.zeros(0)))


def test_only_a_true_ray_counts_as_unbounded():
    assert solve_with_clarabel(line((1, 0)), np.inf, 1e-9).outcome == "unbounded"
    for bounded in (line((1, 0), (-1e-13, 1)), line((1, 0), (-1, 1e15))):
        assert solve_with_clarabel(bounded, np.inf, 1e-9).outcome != "unbounded"
    with pytest.raises(d.InputError, match="no minimum"):
        falling = d.LinearCost(input_weights=-1)
        d.solve_joint(tank(cost=falling, limits=(), calibration=None), bound="calibrated")


def test_a_far_row_that_binds_is_put_back():
    program = line((-1e-3, 1e3), (-1, 1e5), (-1, 1e20))
    assert solve_with_clarabel(program, np.inf, 1e-9).x == pytest.approx(1e5)


@pytest.mark.parametrize("grouping", ["each", "step"])
@pytest.mark.parametrize("large", [1e12, 1e20])
def test_a_huge_limit_is_as_good_as_none(grouping, large):
    def solve(size):
        limits = d.BoxLimits(output_min=-size, output_max=1, input_min=-2, input_max=size)
        calibration = d.Calibration(kappa=0.1)
        return d.solve_joint(tank(limits=limits, grouping=grouping, calibration=calibration))

    result, expected = solve(large), solve(np.inf)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)


def test_ctrl_c_ends_clarabel_at_its_next_iteration(monkeypatch):
    real, statuses = clarabel.DefaultSolver, []

    class Interrupted:
        """The real solver, with a signal that arrives while no Python code is running."""

        def __init__(self, *data):
            self.solver = real(*data)
            self.set_termination_callback = self.solver.set_termination_callback

        def solve(self):
            steps = map(operator.call, [_thread.interrupt_main, self.solver.solve])
            statuses.append(str(list(steps)[1].status))

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    result = d.solve_joint(tank(), "clarabel")
    assert result.interrupted and statuses == ["CallbackTerminated"]
