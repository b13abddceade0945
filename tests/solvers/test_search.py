"""The default solver: its two engines, its proofs, other units, and being stopped."""

from dataclasses import replace

import highspy
import numpy as np
import pytest
from extensive_oracle import ExtensiveOracle
from random_problems import random_case, random_problem
from references import expected, reference

import pyomo_drsls as drsls
from pyomo_drsls._design.budget import Budget
from pyomo_drsls._design.persistent_model import PersistentModel, compile_source
from pyomo_drsls._solvers.search import relaxation
from pyomo_drsls._solvers.search.newton.system import System
from pyomo_drsls._solvers.search.tightening import BoundTightening


@pytest.mark.parametrize(
    ("name", "bound"),
    [("tiny", "theorem"), ("tiny", "sharp"), ("cvar", "theorem"), ("two-norm", "theorem")],
)
def test_each_engine_alone_proves_the_optimum(name, bound, engine, monkeypatch):
    other = relaxation.NewtonSteps if engine.name == "highs" else relaxation.CuttingPlanes
    monkeypatch.setattr(other, "solve", lambda *_: pytest.fail("the other engine ran"))
    result = engine.solve_joint(reference(name), bound=bound)
    best = expected(name)["joint" if bound == "theorem" else "sharp"]["objective"]
    assert result.status == "optimal"
    assert result.lower_bound - 5e-6 <= best <= result.objective + 5e-6


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
@pytest.mark.parametrize("seed", [36, 46, 86, 128])
def test_cuts_on_single_samples_reach_the_extensive_models_optimum(seed, bound, monkeypatch):
    monkeypatch.setattr(relaxation, "_MULTICUT", -np.inf)
    problem, witness = random_case(seed, horizon=3)
    fitted = drsls.evaluate_policy(problem, witness, bound=bound)
    point = {
        x: 1.01 * getattr(fitted, x) for x in (["delta"] if bound == "sharp" else ["rho", "sigma"])
    }
    model = PersistentModel(compile_source(problem, bound), "highs")
    search, scale = model.search(point, 1e-5, Budget()), model.compiled.objective_scale
    optimum = ExtensiveOracle(problem, bound).solve(**point)
    assert model.relaxation._cuts.multicut and search.is_closed
    assert search.lower_bound * scale <= optimum + 1e-6 * abs(optimum)
    assert search.value * scale == pytest.approx(optimum, rel=2e-5)


@pytest.mark.filterwarnings("ignore::pyomo_drsls.DRSLSWarning")
def test_highs_alone_needs_few_rounds_for_a_2_norm_on_few_samples():
    # Cuts on the average alone take hundreds.
    model, rounds = PersistentModel(compile_source(random_problem(33), "theorem"), "highs"), []
    search = model.search(
        {"rho": 0.00024872, "sigma": 4.4797}, 1e-5, Budget(), report=rounds.append
    )
    assert search.is_closed and model.engines == ("highs",) and len(rounds) < 80


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
@pytest.mark.parametrize("grouping", ["each", "step"])
def test_a_limit_written_for_none_changes_nothing(bound, grouping, engine):
    def cost(far):
        limits = [drsls.BoxLimits(output_min=-1, output_max=far, input_min=-far, input_max=2)]
        if far < np.inf:
            limits.append(drsls.CostLimit(cost=drsls.NormCost(input_weights=1), bound=far))
        problem = reference("tiny").replace(limits=limits, grouping=grouping)
        result = engine.solve_joint(problem, bound=bound)
        assert result.status == "optimal"
        return result.objective

    assert [cost(far) for far in (1e12, 1e17, 1e20)] == pytest.approx([cost(np.inf)] * 3, rel=1e-4)


@pytest.mark.parametrize("bound", ["theorem", "sharp", "calibrated"])
@pytest.mark.parametrize("far", [1e12, 1e20])
@pytest.mark.filterwarnings("ignore::pyomo_drsls.DRSLSWarning")
def test_a_huge_limit_that_binds_gives_the_cost_a_minimum(bound, far):
    problem = reference("tiny").replace(
        cost=drsls.LinearCost(input_weights=-1.0),
        limits=drsls.BoxLimits(input_max=far),
        uncertainty=drsls.Uncertainty(kappa=0.01),
        calibration=drsls.Calibration(kappa=0.1),
    )
    result = drsls.solve_joint(problem, "highs", bound=bound)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-(problem.horizon + 1) * far)


def test_each_engine_alone_proves_infeasibility(engine, monkeypatch):
    other = relaxation.NewtonSteps if engine.name == "highs" else relaxation.CuttingPlanes
    monkeypatch.setattr(other, "solve", lambda *_: pytest.fail("the other engine ran"))
    # The mean trajectory can meet these limits, so the proof needs the samples.
    result = engine.solve_fixed(reference("needs-feedback"), rho=5e-5, sigma=2)
    assert result.status == "infeasible"


@pytest.mark.parametrize("engine", ["newton"], indirect=True)
def test_where_newton_steps_fail_highs_finishes(engine, monkeypatch):
    monkeypatch.setattr(System, "factor", lambda *_: False)
    result = engine.solve_joint(reference("tiny"))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected("tiny")["joint"]["objective"], rel=2e-4)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_tightening_never_loses_a_point_below_the_cutoff(bound, engine):
    model = engine.load(reference("unstable"), bound)
    proofs = set()
    best = model.search({}, 1e-4, Budget(), report=lambda _: proofs.update(model.relaxation.proofs))
    core, cutoff, name = (
        model.relaxation.core,
        1.002 * best.value,
        next(iter(model.compiled.tunables)),
    )
    centre = best.best.x[core.columns[core.factors]]
    reach = np.where(np.arange(len(centre)) == core.tunables[0], 2, 1.3)
    wide = np.clip([centre / reach, reach * centre], *core.root)
    tightening = BoundTightening(core, model.relaxation.inspector.sublevel)
    for proof in sorted(proofs, key=lambda proof: proof.lower_bound):
        tightening.add_benders_cut(proof)
    lower, upper = tightening.tighten(wide, wide, cutoff, np.inf)[:, core.tunables[0]]
    assert upper - lower < 0.95 * np.ptp(wide[:, core.tunables[0]])
    optimum = {key: getattr(best.best.guarantee, key) for key in model.compiled.tunables}
    factors = np.geomspace(0.55, 1.9, 15)
    values = [
        model.search(optimum | {name: x * optimum[name]}, 1e-6, Budget()).value for x in factors
    ]
    good = factors[np.array(values) < cutoff] * centre[core.tunables[0]]
    assert 1 < len(good) < 15 and lower <= good.min() and good.max() <= upper


def test_a_search_that_is_held_above_the_least_sigma_keeps_its_optimum():
    # There σ exceeds ‖Φ‖, which a free search need not consider.
    model = PersistentModel(compile_source(reference("unstable"), "theorem"))
    free = model.search({}, 1e-3, Budget())
    held = model.search({}, 1e-3, Budget(), within={"sigma": (6.0, 9.0)})
    there = model.search({"sigma": 6.0, "rho": free.best.guarantee.rho}, 1e-5, Budget())
    assert free.value < held.lower_bound <= there.value


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_a_restarted_model_has_the_optimum_of_a_fresh_one(bound, engine):
    problem = reference("tiny")
    problem = problem.replace(cost=problem.cost + drsls.RateCost(weights=0.3), previous_input=0.1)
    model = engine.load(problem, bound)
    first = model.search({}, 1e-5, Budget()).best
    moved = problem.replace(initial=drsls.InitialState([0.6]), previous_input=-0.4)
    model.restart(moved)
    second = model.search({}, 1e-5, Budget(), near=first).best
    fresh = drsls.solve_joint(moved, bound=bound)
    assert second.guarantee.cost == pytest.approx(fresh.objective, rel=1e-4)
    assert second.guarantee.cost != pytest.approx(first.guarantee.cost, rel=1e-2)


@pytest.mark.parametrize("name", ["unstable", "two-norm"])
def test_highs_means_highs_alone_and_is_the_default_of_fixed_mode(name, monkeypatch):
    problem = reference(name)
    automatic = drsls.solve_fixed(problem, rho=0.003, sigma=2, solver="auto")
    monkeypatch.setattr(relaxation.NewtonSteps, "solve", lambda *_: pytest.fail("Newton ran"))
    alone = drsls.solve_fixed(problem, rho=0.003, sigma=2)
    assert (alone.status, alone.solver, alone.engines) == ("optimal", "highs", ("highs",))
    assert alone.to_dict()["engines"] == ["highs"]
    assert automatic.solver == "auto"
    assert alone.objective == pytest.approx(automatic.objective, rel=2e-5)


def test_a_result_names_only_the_engines_that_ran(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: pytest.fail("HiGHS ran"))
    result = drsls.solve_fixed(reference("unstable"), bound="sharp", delta=0.03)
    assert (result.status, result.solver, result.engines) == ("optimal", "auto", ("newton",))


@pytest.mark.parametrize("solver", ["highs", "auto"])
def test_highs_alone_mentions_auto_when_it_runs_out_of_time(solver):
    result = drsls.solve_joint(drsls.load_problem("quadruple-tank"), solver, time_limit=0)
    assert ("auto" in result.message) == (solver == "highs")


def test_highs_alone_mentions_auto_while_it_is_slow(monkeypatch):
    lines = []

    def stop(line):
        lines.append(line)
        raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "seconds", 60.0)
    problem = drsls.load_problem("quadruple-tank")
    drsls.solve_fixed(problem, rho=0.003, sigma=2, progress=stop)
    assert 'solver="auto"' in lines[0]


def test_a_solver_that_gives_up_is_unknown_and_not_infeasible(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: None)
    monkeypatch.setattr(relaxation.NewtonSteps, "solve", lambda *_: None)
    result = drsls.solve_joint(reference("tiny"))
    assert (result.status, result.policy, result.lower_bound) == ("unknown", None, None)


def in_other_units(problem, on_y, on_u):
    """The same problem with y and u multiplied by these, and its cost by ``on_y``."""
    plant, radii, cost, (box,) = problem.plant, problem.uncertainty, problem.cost, problem.limits
    factors = {"output_min": on_y, "output_max": on_y, "input_min": on_u, "input_max": on_u}
    bounds = {
        key: x * getattr(box, key) for key, x in factors.items() if getattr(box, key) is not None
    }
    return problem.replace(
        plant=drsls.Plant(plant.A, plant.B * on_y / on_u, plant.C, plant.L, plant.D * on_y / on_u),
        initial=drsls.InitialState(on_y * problem.initial.state),
        samples=on_y * problem.samples,
        uncertainty=drsls.Uncertainty(
            radii.gamma1 * on_y / on_u, radii.gamma2, radii.gamma3 * on_y, radii.kappa * on_y
        ),
        cost=replace(cost, input_weights=cost.input_weights * on_y / on_u),
        limits=drsls.BoxLimits(**bounds),
    )


@pytest.mark.parametrize("factor", [1e-4, 1e3, 1e5])
@pytest.mark.parametrize("name", ["needs-feedback", "cvar"])
def test_larger_signals_solve_as_accurately(name, factor, engine):
    problem, answers = in_other_units(reference(name), factor, factor), expected(name)
    point = answers["fixed"][1]
    fixed = engine.solve_fixed(problem, rho=point["rho"], sigma=point["sigma"])
    assert fixed.objective / factor == pytest.approx(point["objective"], rel=1e-5)
    joint = engine.solve_joint(problem)
    assert joint.status == "optimal"
    assert joint.objective / factor == pytest.approx(answers["joint"]["objective"], rel=2e-4)


def test_inputs_in_other_units_give_a_tiny_gamma1_and_the_same_sharp_optimum(engine):
    # Unlike Theorem 3, the sharp bound with each limit alone does not add up y and u.
    problem = reference("unstable").replace(grouping="each")
    restated = in_other_units(problem, 1e2, 3e5)
    assert restated.uncertainty.gamma1 == pytest.approx(1e-6)
    one, other = (engine.solve_joint(x, bound="sharp") for x in (problem, restated))
    assert other.status == "optimal"
    assert other.objective / 1e2 == pytest.approx(one.objective, rel=1e-4)


def test_a_tiny_gamma1_under_the_theorem_matches_cvxpy():
    peer = pytest.importorskip("cvxpy_peer").Peer
    problem = reference("unstable")
    problem = problem.replace(uncertainty=replace(problem.uncertainty, gamma1=1e-6))
    joint = drsls.solve_joint(in_other_units(problem, 1e5, 1e5))
    at_its_point = peer(problem).solve(rho=joint.rho, sigma=joint.sigma)
    assert joint.status == "optimal" and 0 < joint.rho < 1e-5
    assert joint.lower_bound / 1e5 <= at_its_point * (1 + 1e-7)
    assert joint.objective / 1e5 == pytest.approx(at_its_point, rel=1e-4)


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_the_gap_is_honoured(gap):
    result = drsls.solve_joint(reference("tiny"), gap=gap)
    assert result.status == "optimal" and result.gap <= gap
    assert (result.gap > 1e-4) == (gap > 1e-4)


def stop_once_there_is_a_policy(stop):
    def progress(line):
        if "best none" not in line:
            stop()

    return progress


def press_ctrl_c():
    raise KeyboardInterrupt


@pytest.mark.parametrize("cause", ["Ctrl-C", "time limit"])
def test_a_stopped_search_returns_its_checked_policy_and_gap(cause, engine, monkeypatch):
    def run_out_of_time():
        monkeypatch.setattr("time.monotonic", lambda: 1e18)

    progress = stop_once_there_is_a_policy(press_ctrl_c if cause == "Ctrl-C" else run_out_of_time)
    problem = reference("unstable")
    result = engine.solve_joint(problem, time_limit=1000, progress=progress)
    monkeypatch.undo()
    assert result.status == "feasible" and cause in result.message
    assert result.interrupted == (cause == "Ctrl-C")
    assert result.lower_bound < expected("unstable")["joint"]["objective"] < result.objective
    assert drsls.evaluate_policy(problem, result.policy).holds


def test_an_interrupted_grid_returns_its_best_point_so_far():
    result = drsls.solve_fixed(
        reference("tiny"), progress=stop_once_there_is_a_policy(press_ctrl_c)
    )
    assert (result.status, len(result.grid), result.lower_bound) == ("feasible", 1, None)


@pytest.mark.parametrize("solve", [drsls.solve_fixed, drsls.solve_joint])
def test_no_time_at_all_is_unknown(solve):
    result = solve(reference("tiny"), time_limit=0)
    assert (result.status, result.policy, result.diagnosis) == ("unknown", None, None)


def test_the_default_grid_finds_a_narrow_feasible_region():
    problem = reference("needs-feedback")
    narrow = problem.replace(uncertainty=problem.uncertainty.scaled(3.08))
    result = drsls.solve_fixed(narrow)
    assert {point.status for point in result.grid[:43]} == {"infeasible"}
    assert result.objective <= 1.05 * drsls.solve_joint(narrow).objective


def fast_growing(horizon):
    problem = reference("unstable")
    return problem.replace(
        horizon=horizon,
        plant=drsls.Plant(A=3.0, B=1.0, C=1.0, L=2.7),
        samples=np.random.default_rng(0).normal(0, 0.02, (30, horizon + 1)),
        uncertainty=problem.uncertainty.scaled(1e-6),
        limits=(),
    )


def test_a_plant_that_grows_fast_is_solved_and_one_that_grows_too_fast_gets_a_warning():
    result = drsls.solve_joint(fast_growing(13), bound="sharp")
    assert result.status == "optimal"
    # Without feedback the noise alone would cost about 1e4.
    assert result.objective < 6
    with pytest.warns(drsls.DRSLSWarning, match="grows"):
        drsls.solve_joint(fast_growing(20), time_limit=0)


def test_a_cost_with_no_minimum_is_refused():
    problem = reference("tiny").replace(cost=drsls.LinearCost(input_weights=1.0), limits=())
    with pytest.raises(drsls.InputError, match="no minimum"):
        drsls.solve_joint(problem)


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ({"rho": 1.0, "sigma": 2}, "rho"),
        ({"rho": 0.1, "sigma": 0.5}, "sigma"),
        ({"rho": float("nan")}, "rho"),
        ({"delta": 0.1}, "delta"),
        ({"bound": "sharpest"}, "bound"),
        ({"solver": "no-such-solver"}, "solver"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_arguments_are_named(arguments, key):
    with pytest.raises(drsls.InputError, match=f"^{key}:"):
        drsls.solve_fixed(reference("tiny"), **arguments)
