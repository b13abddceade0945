"""The controller's features under the calibrated bound."""

import pickle

import numpy as np
import pytest
from loops import Loop, first_order

import pyomo_drsls as drsls

Controller = drsls.RecedingHorizonController


def quadratic(**changes):
    cost = drsls.QuadraticCost(output_weights=1, output_reference=1, input_rate_weights=1e-4)
    return first_order(**{"cost": cost, "uncertainty": drsls.Uncertainty()} | changes)


def test_a_reference_is_followed_without_offset_and_a_copy_goes_on_alike():
    loop = Loop(Controller(quadratic(), offset_free=True, offset_steps=3), noise=0, load=0.2)
    assert loop.controller.bound == "calibrated"
    loop.step(reference=[0, 0, 2])
    assert loop.outputs(30)[-1] == pytest.approx(2, abs=1e-3)
    twin = pickle.loads(pickle.dumps(loop.controller))
    assert twin.step(np.nan).input == pytest.approx(loop.controller.step(np.nan).input)


@pytest.mark.parametrize("grouping", ["step", "each"])
def test_riding_a_limit_with_an_exact_model_keeps_the_tail_and_needs_no_recovery(grouping):
    problem = quadratic(
        samples=np.random.default_rng(1).normal(0, 0.05, (400, 4)),
        limits=drsls.BoxLimits(output_max=0.8, input_min=0, input_max=3),
        cvar_tail=0.1,
        grouping=grouping,
    )
    loop = drsls.run_closed_loop(Controller(problem), steps=100)
    assert all(step.guaranteed for step in loop.steps)
    assert loop.violation_rate <= 0.1 and loop.outputs[5:].mean() > 0.68


def test_a_cost_that_only_this_bound_can_price_brings_it_in():
    controller = Controller(quadratic(cost=first_order().cost))
    controller.step()
    assert controller.bound == "theorem"
    controller.update(cost=drsls.QuadraticCost(output_weights=1, output_reference=-1))
    assert controller.step(0.0).input < 0 and controller.bound == "calibrated"


def test_a_plant_at_rest_gets_the_past_window_that_its_calibration_reads():
    on_past = np.zeros((4, 1, 4))
    on_past[:, 0, 3] = 0.1
    loop = Loop(Controller(quadratic(calibration=drsls.Calibration(on_past=on_past))), noise=0)
    first, second = loop.step(), loop.step()
    assert loop.controller.problem.initial.inputs[:, 0] == pytest.approx([0, first.input[0]])
    widening = (second.upper - second.lower) - (first.upper - first.lower)
    assert widening == pytest.approx(2 * 0.1 * first.input)


def test_a_calibration_that_takes_the_state_as_known_is_warned_of():
    problem = quadratic(calibration=drsls.Calibration(on_state=np.ones((4, 1, 1))))
    with pytest.warns(drsls.DRSLSWarning, match="takes the state as known"):
        Controller(problem)


@pytest.mark.parametrize("error, steps", [(0.01, [0, 1]), (0.001, [0])])
def test_a_small_first_gain_within_its_own_error_is_a_dead_time(error, steps):
    plant = drsls.Plant([[0.8, 0.5], [0, 0]], [0.005, 1], [1, 0], [0.3, 0])
    problem = quadratic(
        plant=plant,
        initial=drsls.InitialState([1.4, 0]),
        calibration=drsls.Calibration(on_inputs=error * np.tri(4, k=-1)[:, None] * np.eye(4)),
        limits=drsls.BoxLimits(output_max=1, input_min=-2, input_max=2),
    )
    step = Controller(problem).step()
    assert step.out_of_reach == tuple(f"y1 ≤ 1 at step {x}" for x in steps)
    assert step.guaranteed == (1 in steps)


def test_a_distant_limit_changes_nothing_beside_a_cost_with_a_large_constant():
    def first_input(limit):
        problem = first_order(
            cost=drsls.LinearCost(output_weights=-1, input_weights=0.1),
            limits=drsls.BoxLimits(output_max=limit, input_min=0, input_max=2),
            channels=drsls.Channels(output_offset=1e5),
            calibration=drsls.Calibration(kappa=0.1),
            grouping="step",
        )
        return drsls.RecedingHorizonController(problem, bound="calibrated", moves=2).step().input

    assert first_input(1e15) == pytest.approx(first_input(np.inf), abs=1e-3)
