"""Switching on, bad readings, a new model, long schedules, and input limits in every status."""

import numpy as np
import pandas as pd
import pytest
from loops import first_order

import pyomo_drsls as drsls

Controller = drsls.RecedingHorizonController
BOTH = pytest.mark.parametrize("margins", ["adaptive", "certified"])


def lagged(gain=0.5, lags=1, **changes):
    """y = 0.8·y₋₁ + gain·u₋₁, stated with some lags."""
    first = np.eye(lags, 1)[:, None]
    arguments = {
        "plant": drsls.Plant.from_predictor(0.8 * first, gain * first),
        "initial": drsls.PastWindow(np.zeros(lags), np.zeros(lags)),
        "uncertainty": drsls.Uncertainty(),
        "cost": drsls.QuadraticCost(output_weights=1, output_reference=1, input_rate_weights=0.1),
    }
    return first_order(**arguments | changes)


@BOTH
def test_it_starts_from_the_plant_as_it_is_now(margins):
    controller = Controller(lagged(), margins=margins, readings="current")
    controller.step(0.0)
    controller.reset(initial=drsls.PastWindow([9, 9, 0.4], [-5, 7, 1]))
    step = controller.step(1.0)
    assert step.input == pytest.approx(0.4, abs=1e-3) and not step.message
    with pytest.raises(drsls.InputError, match="initial"):
        controller.reset(initial=drsls.PastWindow([[0, 0]], [0]))
    assert controller.step(1.0).input == pytest.approx(0.4, abs=1e-3)


@BOTH
@pytest.mark.parametrize("reading", [85.0, -127.0, 9.9e37, [None], pd.NA, {"y1": np.ma.masked}])
def test_an_implausible_reading_is_a_missed_one(margins, reading):
    plausible = None if reading is not pd.NA and reading == 9.9e37 else (-10, 50)
    one, other = (Controller(lagged(), margins=margins, plausible=plausible) for _ in range(2))
    one.step(), other.step()
    step = one.step(reading)
    assert step.missed == ("y1",) and step.input == other.step(np.nan).input


@BOTH
@pytest.mark.parametrize("readings", ["previous", "current"])
def test_a_better_model_with_more_lags_takes_over_without_a_bump(margins, readings):
    controller = Controller(lagged(), margins=margins, readings=readings, offset_free=True)
    outputs = [0.0]

    def inputs(count):
        for _ in range(count):
            seen = outputs[-1] if readings == "current" else (outputs[-2:-1] or None)
            applied = controller.step(seen).input[0]
            outputs.append(0.8 * outputs[-1] + 0.65 * applied)
            yield applied

    before = list(inputs(150))[-1]
    assert controller.load[0] > 0.03
    controller.update(problem=lagged(0.65, 3, cost=drsls.NormCost(input_weights=1)))
    assert (
        list(inputs(10)) == pytest.approx([before] * 10, abs=0.01)
        and abs(controller.load[0]) < 0.005
    )
    assert controller.problem.plant.n_states == 3 and controller.watch.readings[0] == 9
    with pytest.raises(drsls.InputError, match="problem: expected horizon 3"):
        controller.update(problem=lagged(horizon=1, samples=np.zeros((1, 2))))


@BOTH
def test_a_long_reference_and_forecast_are_followed_to_their_ends(margins):
    cost, plant = drsls.QuadraticCost(output_weights=1), drsls.Plant(0.8, 0.5, 1, 0.3, E=1)
    problem = lagged(plant=plant, initial=drsls.InitialState(0), cost=cost)
    controller = Controller(problem, margins=margins, readings="current")
    reference, weather, output = np.arange(12.0) % 5, np.sin(np.arange(12)), 0.0
    for step in range(11):
        given = {} if step else {"reference": reference, "forecast": weather}
        output = 0.8 * output + 0.5 * controller.step(output, **given).input[0] + weather[step]
        assert output == pytest.approx(reference[step + 1], abs=0.02)


@pytest.mark.parametrize("moves, changes", [(2, [1]), ([1, 2], [1]), ([2, 2], [2])])
def test_a_certified_plan_changes_only_between_blocks(moves, changes):
    controller = Controller(lagged(), moves=moves)
    for step in controller.step(), controller.step(0.01):
        assert (
            np.flatnonzero(np.abs(np.diff(step.plan.inputs[:, 0])) > 1e-6) + 1
        ).tolist() == changes
    with pytest.raises(drsls.InputError, match="moves: Theorem 3"):
        Controller(first_order(), moves=moves)


@pytest.mark.parametrize(
    "options", [{"margins": "adaptive"}, {"bound": "calibrated"}, {"bound": "sharp"}]
)
@pytest.mark.parametrize("time_budget", [None, 0])
def test_input_limits_hold_in_every_status(options, time_budget):
    rates = drsls.RateLimits(input_rate_min=-0.3, input_rate_max=0.3)
    box = drsls.BoxLimits(output_min=-2, output_max=2, input_min=-1, input_max=1)
    problem = lagged(cost=first_order().cost, limits=[box, rates])
    controller = Controller(problem, time_budget=time_budget, **options)
    inputs = [0, *(controller.step(y).input[0] for y in (None, -500.0, -4e4, 0.0))]
    assert np.abs(inputs).max() <= 1 and np.abs(np.diff(inputs)).max() <= 0.3 + 1e-12
    # The new box is out of reach at this rate, so the input goes there as fast as it may.
    controller.update(limits=[drsls.BoxLimits(input_max=inputs[-1] - 0.5), rates])
    later = [controller.step(0.0).input[0] - inputs[-1] for _ in range(2)]
    assert later[0] == pytest.approx(-0.3) and -0.6 - 1e-12 <= later[1] <= -0.5 + 1e-12


def test_a_late_input_is_moved_into_a_polytope_of_inputs():
    one = np.eye(2)
    problem = lagged(
        plant=drsls.Plant(0.8 * one, one, one, one), initial=drsls.InitialState(0), horizon=1
    )
    controller = Controller(problem, margins="adaptive", time_budget=0)
    controller.step()
    controller.update(limits=drsls.PolytopeLimits(inputs=[[1, 1]], bounds=-1))
    step = controller.step([0.0, 0.0])
    assert (step.status, step.clipped) == ("late", True) and step.input.sum() == pytest.approx(-1)
