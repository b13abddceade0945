import gc
import tracemalloc

import numpy as np
import pytest
from loops import Loop, first_order
from references import reference

import pyomo_drsls as drsls


def with_rates():
    problem = reference("tiny")
    return problem.replace(
        cost=problem.cost + drsls.RateCost(weights=0.3),
        limits=(*problem.limits, drsls.RateLimits(input_rate_min=-0.6, input_rate_max=0.6)),
        channels=drsls.Channels(output_offset=0.3, input_offset=-0.2),
    )


@pytest.mark.parametrize("prove", [False, True])
@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_each_step_has_the_optimum_of_a_fresh_solve(bound, prove):
    loop = Loop(drsls.RecedingHorizonController(with_rates(), bound=bound, prove=prove))
    for _ in range(5):
        state = loop.state
        step, problem = loop.step(), loop.controller.problem
        # On the nominal plant, the predictor's state is the true one.
        assert problem.initial.state == pytest.approx(state)
        fresh = drsls.solve_joint(problem, bound=bound)
        assert step.objective == pytest.approx(fresh.objective, rel=1e-4)
        assert step.guaranteed and not step.message
        assert step.status in (("optimal",) if prove else ("optimal", "locally_optimal"))


def test_the_past_window_slides_and_the_model_is_built_once(monkeypatch):
    from pyomo_drsls._design import persistent_model as live

    problem, builds, build = reference("paper"), [], live.build_core
    monkeypatch.setattr(live, "build_core", lambda *x, **y: builds.append(1) or build(*x, **y))
    loop = Loop(drsls.RecedingHorizonController(problem), noise=0.01)
    first = loop.step()
    measured, second = loop.measured, loop.step()
    window = loop.controller.problem.initial
    assert window.inputs == pytest.approx(np.vstack([problem.initial.inputs[1:], first.input]))
    assert window.outputs == pytest.approx(np.vstack([problem.initial.outputs[1:], measured]))
    assert len(builds) == 1
    fresh = drsls.solve_joint(loop.controller.problem)
    assert second.objective == pytest.approx(fresh.objective, rel=1e-4)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_started_outside_a_limit_it_steers_back_within_its_input_limits(bound):
    problem = reference("infeasible").replace(initial=drsls.InitialState([-6.0]))
    loop = Loop(drsls.RecedingHorizonController(problem, bound=bound))
    history = [(loop.step(), loop.measured[0]) for _ in range(8)]
    first, last = history[0][0], history[-1][0]
    assert (first.status, first.guaranteed) == ("recovery", False)
    assert "y1 ≥ -1 at step 0" in first.message and "guarantee is off" in first.message
    assert first.input[0] > 1 and all(abs(step.input[0]) <= 2 + 1e-6 for step, _ in history)
    assert last.guaranteed and all(y > -1 for _, y in history[-2:])


def test_a_late_step_continues_the_last_policy_until_that_ends():
    problem = reference("tiny")
    loop = Loop(drsls.RecedingHorizonController(problem, time_budget=0))
    runner = drsls.solve_joint(problem).policy.runner()
    for index in range(problem.horizon + 1):
        wanted, step = runner.step(loop.measured), loop.step()
        assert step.input == pytest.approx(wanted) and step.guaranteed
        assert step.status == ("late" if index else "optimal")
    step = loop.step()
    assert step.status == "feasible" and "overran its budget" in step.message


def test_clipping_is_reported_and_the_clipped_input_is_what_is_remembered():
    loop = Loop(drsls.RecedingHorizonController(reference("tiny"), clip=(-0.2, 0.2)))
    step = loop.step()
    assert (step.input[0], step.clipped, step.guaranteed) == (-0.2, True, False)
    assert "u1 was clipped" in step.message
    state = loop.state
    loop.step()
    assert loop.controller.problem.initial.state == pytest.approx(state)


def test_a_bad_measurement_is_refused_and_changes_nothing():
    one, other = (drsls.RecedingHorizonController(reference("tiny")) for _ in range(2))
    first = one.step()
    other.step()
    for bad in (None, [np.inf], [1.0, 2.0]):
        with pytest.raises(drsls.InputError, match="measurement"):
            one.step(bad)
    assert one.step([0.9]).input == pytest.approx(other.step([0.9]).input)
    one.reset()
    assert one.step().objective == pytest.approx(first.objective, rel=1e-4)


def test_bad_settings_are_refused():
    problem = reference("tiny")
    with pytest.raises(drsls.InputError, match="state-space"):
        drsls.RecedingHorizonController(problem.replace(plant=problem.stacked, initial=None))
    with pytest.raises(drsls.InputError, match="clip"):
        drsls.RecedingHorizonController(problem, clip=(1, -1))


def pressed_against_a_limit():
    """The reference lies beyond the limit, and the true plant has a little more gain."""
    problem = reference("tiny").replace(
        initial=drsls.InitialState([0.0]),
        samples=np.random.default_rng(1).normal(0, 0.05, (40, 4)),
        uncertainty=drsls.Uncertainty(0.05, 0.02, 0.02, 0.03),
        cost=drsls.NormCost(output_weights=1, output_reference=1.2, input_weights=0.05),
        limits=drsls.BoxLimits(output_max=1.0),
    )
    plant = problem.plant
    return problem, drsls.Plant(plant.A, 1.01 * plant.B, plant.C, plant.L)


def test_over_200_steps_it_violates_less_than_n_sls_and_its_memory_stays_flat():
    problem, plant = pressed_against_a_limit()
    nominal = problem.replace(samples=problem.samples.mean(axis=0), uncertainty=drsls.Uncertainty())
    robust, naive = (
        Loop(drsls.RecedingHorizonController(x, bound="sharp"), plant) for x in (problem, nominal)
    )

    def violations(loop, steps):
        return sum(loop.step() and loop.measured[0] > 1.0 for _ in range(steps))

    def used():
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    count = violations(robust, 170)
    tracemalloc.start()
    count += violations(robust, 15)
    before = used()
    count += violations(robust, 15)
    growth = used() - before
    tracemalloc.stop()
    assert growth < 150_000
    assert robust.controller._planner._planners[0]._model.relaxation._cuts.lp.n_rows < 400
    assert 3 * count < violations(naive, 200)


def test_steps_that_keep_the_feedback_are_as_good_as_a_fresh_solve():
    noise = np.random.default_rng(0).normal(0, 0.02, (20, 15))
    # The feedback is held only on a model that is large enough for Newton steps.
    problem = first_order(
        horizon=14,
        samples=noise,
        uncertainty=drsls.Uncertainty(1e-3, 1e-3, 1e-3, 1e-3),
        limits=drsls.BoxLimits(output_max=[9] + [1] * 14, input_min=-3, input_max=3),
        cvar_tail=0.1,
    )
    loop = Loop(drsls.RecedingHorizonController(problem, bound="sharp"), noise=0.02)
    with pytest.warns(drsls.DRSLSWarning, match="output_max varies"):
        steps = [loop.step() for _ in range(4)]
    fresh = drsls.solve_joint(loop.controller.problem, bound="sharp")
    assert fresh.policy.K.any() and (steps[-1].status, steps[-1].guaranteed) == ("feasible", True)
    assert steps[-1].objective == pytest.approx(fresh.objective, rel=2e-4)
    # Other limits bind after a large upset, so the feedback is chosen anew.
    loop.measured = loop.measured - 8
    assert loop.step().status in ("optimal", "locally_optimal")
