"""The cost after the horizon, and the warnings of an unstable loop."""

import re
import warnings

import numpy as np
import pytest
import random_loops
from scipy import linalg, signal

import pyomo_drsls as drsls

Controller = drsls.RecedingHorizonController
# Its output first moves the wrong way.
A, B, C, _ = signal.tf2ss([-0.2, 0.22], np.poly([0.9, 0.8]))


def inverse_response(horizon=3, **changes):
    arguments = {
        "plant": drsls.Plant(A, B, C, np.zeros((2, 1))),
        "initial": drsls.InitialState([1, -1]),
        "samples": np.zeros((1, horizon + 1)),
        "uncertainty": drsls.Uncertainty(),
        "cost": drsls.QuadraticCost(output_weights=1, input_weights=0.01),
    }
    return drsls.Problem(horizon=horizon, **arguments | changes)


@pytest.mark.parametrize("margins", ["adaptive", "certified"])
@pytest.mark.parametrize("horizon", [1, 3, 12])
def test_with_no_limit_the_loop_is_the_lq_regulator_at_any_horizon(margins, horizon):
    P = linalg.solve_discrete_are(A, B, C.T @ C, [[0.01]])
    gain, state = np.linalg.solve(0.01 + B.T @ P @ B, B.T @ P @ A), np.array([1.0, -1.0])
    controller = Controller(
        inverse_response(horizon), margins=margins, terminal=True, readings="current"
    )
    for _ in range(4):
        applied = controller.step(C @ state).input
        assert applied == pytest.approx(-gain @ state, rel=1e-3)
        state = A @ state + B @ applied


@pytest.mark.parametrize("margins", ["adaptive", "certified"])
def test_a_short_horizon_settles_at_the_cheapest_steady_state(margins):
    """The gain is 1, so (y − 1)² + u² + 0.4·u is least at u = 0.4."""
    cost = drsls.QuadraticCost(output_weights=1, output_reference=1, input_weights=1)
    problem = inverse_response(cost=cost + drsls.LinearCost(input_weights=0.4))
    loop = drsls.run_closed_loop(Controller(problem, margins=margins, terminal=True), steps=120)
    assert loop.inputs[-1, 0] == pytest.approx(0.4, abs=1e-3)


def test_the_warning_has_the_rate_at_which_the_inputs_grow_and_auto_is_the_cure():
    problem = inverse_response(cost=drsls.QuadraticCost(output_weights=1, input_rate_weights=1e-3))
    with pytest.warns(drsls.DRSLSWarning, match="unstable on the model.*terminal cost") as caught:
        controller = Controller(problem, terminal=False)
    radius = float(re.search(r"radius is ([\d.]+);", str(caught[0].message))[1])
    inputs = drsls.run_closed_loop(controller, steps=25).inputs[:, 0]
    assert inputs[-1] / inputs[-2] == pytest.approx(radius, rel=2e-3) and radius > 1.05
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert abs(drsls.run_closed_loop(Controller(problem), steps=60).outputs[-1, 0]) < 0.01


def test_the_terminal_cost_aims_at_a_steady_state_within_the_limits():
    cost = drsls.QuadraticCost(output_weights=1, output_reference=5, input_rate_weights=1e-3)
    problem = inverse_response(cost=cost, limits=drsls.BoxLimits(input_min=-1, input_max=1))
    loop = drsls.run_closed_loop(Controller(problem, margins="adaptive"), steps=100)
    assert (loop.inputs[-1, 0], loop.outputs[-1, 0]) == pytest.approx((1, 1), abs=1e-3)


@pytest.mark.parametrize("part", ["on_past", "on_inputs"])
@pytest.mark.parametrize("error, is_warned", [(0.3, False), (1.5, True)])
def test_a_gain_error_that_would_destabilise_the_loop_is_warned_of(part, error, is_warned):
    """Deadbeat control of y⁺ = y + (1 + ξ)u has its pole at −ξ."""
    spread = {
        "on_past": np.tile([0, error], (3, 1, 1)),
        "on_inputs": error * np.tri(3, k=-1)[:, None],
    }
    problem = inverse_response(
        2,
        plant=drsls.Plant(1, 1, 1, 1),
        initial=drsls.PastWindow([0], [0]),
        cost=drsls.QuadraticCost(output_weights=1),
        calibration=drsls.Calibration(**{part: spread[part]}),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Controller(problem, margins="adaptive", readings="current", offset_free=False)
    assert ["calibration admits: its spectral radius is 1.5" in str(x.message) for x in caught] == [
        True
    ] * is_warned


def test_a_norm_cost_is_warned_of_when_its_inputs_run_away():
    controller = Controller(
        inverse_response(cost=drsls.NormCost(output_weights=1)), margins="adaptive"
    )
    with pytest.warns(drsls.DRSLSWarning, match="running away"):
        drsls.run_closed_loop(controller, steps=80)


@pytest.mark.filterwarnings("error")
def test_a_long_climb_to_a_far_reference_is_not_taken_for_that():
    limits, cost = drsls.BoxLimits(input_min=-1, input_max=1), drsls.QuadraticCost(output_weights=1)
    plant, rest = drsls.Plant(1, 4, 1, 0.5), drsls.InitialState(0)
    problem = inverse_response(plant=plant, initial=rest, cost=cost, limits=limits)
    controller = Controller(problem, margins="adaptive")
    assert drsls.run_closed_loop(controller, {"y1 reference": 1e3}, steps=270).outputs[-1] > 999


@pytest.mark.parametrize("margins", ["adaptive", "certified"])
@pytest.mark.parametrize("seed", range(4))
def test_a_loop_on_a_hard_plant_settles(seed, margins):
    assert random_loops.check_settling(seed, margins, steps=200) == "settles"


def test_recovery_goes_on_where_no_steady_state_meets_the_limits():
    limits = drsls.BoxLimits(output_min=50, input_min=-1, input_max=1)
    controller = Controller(inverse_response(limits=limits), terminal=True)
    assert [x.status for x in drsls.run_closed_loop(controller, steps=6).steps] == ["recovery"] * 6
