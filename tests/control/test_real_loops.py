"""Limits that are ridden, steady loads, missed readings, manual control, copies and the watch."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from loops import Loop, first_order

import pyomo_drsls as drsls
from pyomo_drsls._control.coverage_monitor import STEPS_TO_FALSE_ALARM, Coverage, CoverageMonitor

Controller = drsls.RecedingHorizonController


@pytest.mark.parametrize("grouping", ["step", "each"])
def test_riding_a_limit_needs_no_recovery_and_reports_what_is_out_of_reach(grouping):
    limits = drsls.BoxLimits(output_max=0.8, input_min=-3, input_max=3)
    problem = first_order(limits=limits, cvar_tail=0.2, grouping=grouping)
    loop = Loop(Controller(problem, bound="sharp"), noise=0.01)
    history = [(loop.step(), loop.measured[0]) for _ in range(50)]
    assert all(step.guaranteed for step, _ in history)
    assert 0.77 < np.mean([y for _, y in history[5:]]) < 0.8
    reported = [step for step, _ in history if step.out_of_reach]
    assert {step.out_of_reach for step in reported} == {("y1 ≤ 0.8 at step 0",)}
    assert len(reported) < 25 and "no input can reach" in reported[0].message
    assert loop.controller.problem.limits == (limits,)


@pytest.mark.parametrize("feedthrough, steps", [(0.0, [0, 1]), (1.0, [])])
def test_reach_follows_the_dead_time(feedthrough, steps):
    plant = drsls.Plant([[0.8, 0.5], [0, 0]], [0, 1], [1, 0], [0.3, 0], feedthrough)
    problem = first_order(
        plant=plant, initial=drsls.InitialState([3, 0]), limits=drsls.BoxLimits(output_max=1)
    )
    step = Controller(problem).step()
    assert step.out_of_reach == tuple(f"y1 ≤ 1 at step {x}" for x in steps) and step.guaranteed


@pytest.mark.parametrize("pole, gain", [(0.8, 0.3), (1.1, 0.8), (0.8, 0.0)])
def test_offset_free_removes_the_offset_of_a_load_and_a_wrong_gain(pole, gain):
    problem = first_order(plant=drsls.Plant(pole, 0.5, 1, gain))
    plant = drsls.Plant(pole, 0.55, 1, gain)
    plain, free = (
        Loop(Controller(problem, offset_free=x, offset_steps=3), plant, noise=0, load=0.2)
        for x in (False, True)
    )
    assert abs(plain.outputs(12)[-1] - 1) > 0.1
    assert free.outputs(35)[-1] == pytest.approx(1, abs=0.005)
    assert free.controller.load[0] > 0.05 and not plain.controller.load.any()


def two_outputs():
    return first_order(
        plant=drsls.Plant(0.8, 0.5, [1, 2], [0.3, 0.05]),
        initial=drsls.InitialState(1),
        horizon=1,
        channels=drsls.Channels(outputs=["a", "b"], inputs=["u"]),
    )


@pytest.mark.parametrize(
    "reading, missed, innovation",
    [(np.nan, ("a", "b"), 0), ([np.nan, 2.4], ("a",), 0.05 * 0.4), ([1.1, np.nan], ("b",), 0.03)],
)
def test_a_missed_reading_is_predicted_through(reading, missed, innovation):
    controller = Controller(two_outputs())
    first, step = controller.step(), controller.step(reading)
    state = 0.8 + 0.5 * first.input[0] + innovation
    assert controller.problem.initial.state == pytest.approx(state)
    assert step.missed == missed and not step.guaranteed and "missed" in step.message
    assert controller.watch.readings.tolist() == [name not in missed for name in "ab"]


def test_the_window_gets_the_prediction_and_the_guarantee_returns_once_that_has_left_it():
    plant = drsls.Plant.from_predictor([[[0.1]], [[0.7]]], [[[0.5]], [[0.0]]])
    problem = first_order(plant=plant, initial=drsls.PastWindow([0, 1], [1, 2]))
    loop = Loop(Controller(problem), noise=0)
    loop.step()
    loop.measured = [np.nan]
    steps = [loop.step()]
    assert loop.controller.problem.initial.outputs[:, 0] == pytest.approx([2, 0.2 + 0.7 + 0.5])
    steps += loop.step(), loop.step()
    assert [step.guaranteed for step in steps] == [False, False, True]


def test_the_guarantee_waits_until_a_small_missed_error_has_faded():
    """It adds L²(A − LC)²ᵏ of the variance: 4% at first, and under 0.1% from k = 4."""
    loop = Loop(Controller(first_order(plant=drsls.Plant(0.8, 0.5, 1, 0.2))), noise=0)
    loop.step()
    loop.measured = [np.nan]
    assert [loop.step().guaranteed for _ in range(6)] == [False] * 4 + [True] * 2


def test_the_input_that_really_acted_moves_the_state_and_starts_the_rate():
    problem = first_order(limits=drsls.RateLimits(input_rate_min=-0.1, input_rate_max=0.1))
    controller = Controller(problem)
    assert controller.step(applied=-2).input == pytest.approx(-1.9, abs=1e-3)
    assert controller.step(0.0, applied={"u1": -1}).input == pytest.approx(-0.9, abs=1e-3)
    assert controller.problem.initial.state == pytest.approx(-0.5)


@pytest.mark.parametrize("change", ["applied", "limits"])
def test_an_old_policy_has_no_guarantee_once_its_premises_change(change):
    controller = Controller(first_order(), time_budget=0)
    controller.step()
    if change == "limits":
        controller.update(limits=drsls.BoxLimits(output_max=0.5))
    step = controller.step(0.0, applied=0 if change == "applied" else None)
    assert (step.status, step.guaranteed) == ("late", False)


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_resumes_where_the_controller_was(twin):
    controller = Controller(first_order(), offset_free=True)
    controller.step(reference=[0, 1, 2, 3])
    controller.step(0.4)
    other = twin(controller)
    expected = [controller.step(y).input for y in (1.2, 2.1)]
    assert np.allclose([other.step(y).input for y in (1.2, 2.1)], expected, atol=1e-2)
    assert other.watch.readings == controller.watch.readings == 3


def test_a_measurement_is_matched_by_its_labels():
    inputs = []
    for reading in ([1.0, 2.5], pd.Series({"b": 2.5, "time": 7, "a": 1.0}), {"b": 2.5, "a": 1}):
        controller = Controller(two_outputs())
        controller.step()
        inputs.append(controller.step(reading).input[0])
    assert inputs == pytest.approx([inputs[0]] * 3)


def test_the_band_is_the_cvar_of_the_samples_plus_the_margin():
    channels = drsls.Channels(output_offset=20, output_scale=2)
    problem = first_order(initial=drsls.InitialState(0.5), channels=channels, cvar_tail=0.1)
    step = Controller(problem, bound="sharp").step()
    half = np.sort(problem.samples[:, 0])[-4:].mean() + 2 * 1e-4 / 0.1
    assert (step.lower[0], step.upper[0]) == pytest.approx((20.5 - half, 20.5 + half))


def test_the_watch_notices_a_changed_plant_and_its_return():
    loop = Loop(Controller(first_order()), noise=0.01)
    history = [(loop.step(), loop.measured[0]) for _ in range(30)]
    inside = [step.lower[0] <= y <= step.upper[0] for step, y in history[:-1]]
    assert loop.controller.watch.coverage == pytest.approx([np.mean(inside)])
    assert all(step.guaranteed for step, _ in history)
    loop.load = 0.2
    step = [loop.step() for _ in range(10)][-1]
    assert step.left_calibration and not step.guaranteed and "left its calibration" in step.message
    loop.load = 0.0
    assert [loop.step() for _ in range(35)][-1].guaranteed


def test_false_alarms_are_rarer_than_promised_even_at_the_most_misses_that_are_allowed():
    """Many outputs at once. The threshold grows with their number, so this is the whole rate."""
    random, outputs, steps = np.random.default_rng(0), 4, 12_000
    monitor, coverage, alarms = CoverageMonitor(outputs, 0.05), [Coverage()] * outputs, 0
    for reading in random.uniform(-0.5, 0.5, (steps, outputs)).tolist():
        before = any(x.alarms for x in coverage)
        coverage = [
            monitor.after(x, y < -0.45, y > 0.45) for x, y in zip(coverage, reading, strict=True)
        ]
        alarms += any(x.alarms for x in coverage) and not before
    assert monitor.watch(coverage).coverage == pytest.approx(0.9, abs=0.01)
    assert alarms <= steps / STEPS_TO_FALSE_ALARM


def test_an_input_that_passes_its_limit_only_by_rounding_is_not_called_clipped():
    problem = first_order(initial=drsls.InitialState(3), limits=drsls.BoxLimits(input_min=-1e-10))
    step = Controller(problem, clip=(0, 1)).step()
    assert step.input[0] >= 0 and step.guaranteed and not step.clipped
