"""What a controller calls guaranteed must be so, in any units and with any options."""

import numpy as np
import pytest
import random_loops
from loops import Loop, first_order

import pyomo_drsls as drsls

Controller = drsls.RecedingHorizonController


def calibrated(**changes):
    arguments = {
        "samples": np.random.default_rng(0).normal(0, 0.02, (100, 4)),
        "uncertainty": drsls.Uncertainty(),
        "calibration": drsls.Calibration(kappa=0.2),
        "cost": drsls.QuadraticCost(output_weights=1, output_reference=2, input_weights=1e-3),
        "limits": drsls.BoxLimits(output_max=1),
        "cvar_tail": 0.05,
    }
    return first_order(**arguments | changes)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6])
def test_random_options_make_no_false_claim_in_any_units(seed):
    assert random_loops.check_claims(seed)[0] == {}


def test_that_check_finds_a_truth_outside_the_calibration():
    case = random_loops.draw(0)
    case.gain_error, case.true_share, case.is_calibrated, case.options = 0.05, 6, True, {}
    case.options |= {"readings": "previous", "offset_free": False}
    assert random_loops.broken_claims(case, random_loops.run(case))


def test_a_small_real_gain_that_the_plan_relies_on_keeps_its_limit():
    plant = drsls.Plant([[0.5, 1], [0, 0]], [0.08, 1], [1, 0], [0.3, 0])
    doubt = drsls.Calibration(kappa=0.2, on_inputs=0.05 * np.eye(4, k=-1)[:, None])
    cost = drsls.LinearCost(output_weights=[0, -1, 0, 0], input_weights=[0, 0, 0, 0])
    limits = drsls.BoxLimits(output_max=[9, 0.2, 99, 99], input_min=-20, input_max=20)
    problem = calibrated(
        plant=plant, initial=drsls.InitialState(0), calibration=doubt, cost=cost, limits=limits
    )
    step = Controller(problem, bound="calibrated").step()
    assert step.guaranteed and not step.out_of_reach and 0.5 < step.input[0] < 0.2 / 0.13


def test_offset_free_keeps_the_known_bias_of_a_forecast():
    errors = np.zeros((100, 4, 1))
    errors[:, 1:] = 0.5
    plant = drsls.Plant(0.8, 0.5, 1, 0.3, E=1)
    problem = calibrated(plant=plant, forecast_errors=errors)
    plain, free = (Controller(problem, offset_free=x).step().plan for x in (False, True))
    assert free.inputs[:2] == pytest.approx(plain.inputs[:2], abs=0.02)


@pytest.mark.parametrize("readings", ["previous", "current"])
def test_a_reading_far_outside_its_band_is_named_and_lifts_the_guarantee_for_a_while(readings):
    controller = Controller(calibrated(), readings=readings)
    step = controller.step(None if readings == "previous" else 0.0)
    steps = [controller.step(step.lower - 3)]
    for _ in range(12):
        steps.append(controller.step((steps[-1].lower + steps[-1].upper) / 2))
    assert "far outside" in steps[0].message and not steps[2].guaranteed and steps[-1].guaranteed


def test_a_dead_sensor_leaves_the_others_watched():
    one = np.eye(2)
    problem = calibrated(
        plant=drsls.Plant(0.9 * one, one, one, 0.5 * one), initial=drsls.InitialState(0), horizon=1
    )
    controller = Controller(problem)
    step = controller.step()
    for _ in range(10):
        step = controller.step([step.upper[0] + 0.05, np.nan])
    assert controller.watch.readings.tolist() == [10, 0] and step.left_calibration


@pytest.mark.parametrize(
    "change",
    [
        {"cost": drsls.QuadraticCost(output_weights=2)},
        {"cost": drsls.QuadraticCost(output_weights=1, output_reference=3, input_weights=1e-3)},
        {"limits": drsls.BoxLimits(output_max=[1, 1, 0.5, 0.5])},
        {},
    ],
)
def test_a_late_step_is_guaranteed_only_for_the_task_of_its_policy(change):
    controller = Controller(calibrated(), time_budget=0)
    first = controller.step()
    controller.update(**change)
    step = controller.step((first.lower + first.upper) / 2)
    assert (step.status, step.guaranteed) == ("late", not change)


def test_a_clip_that_later_inputs_would_meet_lifts_the_guarantee():
    cost = drsls.QuadraticCost(output_weights=1, output_reference=[0, 0, 0, 2], input_weights=1e-3)
    step = Controller(calibrated(cost=cost, limits=()), clip=(-1, 1)).step()
    assert not step.clipped and not step.guaranteed and "may be clipped" in step.message


def test_a_short_window_or_too_few_samples_are_warned_of_and_never_guaranteed():
    window = drsls.PastWindow([1, 1], [1, 1])
    for change in ({"initial": window}, {"samples": [[0.1, 0, 0, 0], [0, 0.1, 0.1, 0.2]]}):
        with pytest.warns(drsls.DRSLSWarning, match="no step is guaranteed"):
            assert not Controller(calibrated(**change)).step().guaranteed


def test_limits_that_can_be_met_only_one_by_one_are_met_so_and_the_cure_is_named():
    limits = drsls.BoxLimits(output_max=1, input_min=0, input_max=[3, 0, 0, 3])
    step, each = (
        Controller(calibrated(limits=limits, grouping=x)).step() for x in ("step", "each")
    )
    assert each.guaranteed and step.input == pytest.approx(each.input, abs=1e-3)
    assert (step.status, step.guaranteed) == (
        "feasible",
        False,
    ) and 'grouping="each"' in step.message


def test_recovery_under_radii_names_the_calibration_that_goes_unused():
    problem = calibrated(cost=first_order().cost, uncertainty=drsls.Uncertainty(kappa=1))
    limits = drsls.BoxLimits(output_min=-1, output_max=1)
    step = Loop(Controller(problem.replace(limits=limits))).step()
    assert step.status == "recovery" and 'bound="calibrated"' in step.message
