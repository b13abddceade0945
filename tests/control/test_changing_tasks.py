"""References, limits, prices and forecasts that change while a controller runs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from loops import Loop, first_order

import pyomo_drsls as drsls

Controller = drsls.RecedingHorizonController


@pytest.fixture
def builds(monkeypatch):
    from pyomo_drsls._design import persistent_model as live

    built, build = [], live.build_core
    monkeypatch.setattr(live, "build_core", lambda *x, **y: built.append(1) or build(*x, **y))
    return built


def test_a_reference_that_is_given_once_moves_on_and_holds_its_last_row(builds):
    loop = Loop(Controller(first_order(initial=drsls.InitialState(0.5))), noise=0)
    loop.step(reference=[0.5, 0.5, 0.2, 1])
    assert loop.outputs(5) == pytest.approx([0.5, 0.2, 1, 1, 1], abs=0.01)
    assert len(builds) == 1


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_after_each_update_a_step_has_the_optimum_of_a_fresh_solve(bound):
    problem = first_order(uncertainty=drsls.Uncertainty(1e-3, 1e-3, 1e-3, 1e-3))
    track = drsls.NormCost(output_weights=1, output_reference=1)
    box = {"input_min": -1, "input_max": 2}
    changes = [
        {"limits": drsls.BoxLimits(output_max=[3, 0.8, 0.8, 0.8], **box)},
        {"limits": drsls.BoxLimits(output_max=[2, 0.9, 0.6, 0.7], **box)},
        {"limits": drsls.BoxLimits(output_min=-1, **box)},
        {"limits": (), "cost": track + drsls.NormCost(input_weights=0.9)},
        {"cost": track + drsls.NormCost(input_weights=0.9, input_reference=0.6)},
        {"cost": track + drsls.LinearCost(input_weights=[0.1, 0.4, 0.1, 0]), "limits": []},
    ]
    loop = Loop(Controller(problem, bound=bound), noise=0.01)
    loop.step()
    for change in changes:
        loop.controller.update(**change)
        step, now = loop.step(), loop.controller.problem
        problem = problem.replace(initial=now.initial, **change)
        fresh = drsls.solve_joint(problem, bound=bound)
        assert step.objective == pytest.approx(fresh.objective, rel=2e-4), change


def test_new_bounds_need_no_new_model(builds):
    loop = Loop(Controller(first_order(limits=drsls.BoxLimits(output_max=2))), noise=0)
    for most in (0.9, 0.5, 0.7):
        loop.controller.update(limits=drsls.BoxLimits(output_max=most))
        assert loop.outputs(2)[-1] == pytest.approx(most, abs=0.01)
    assert len(builds) == 1


def test_a_new_cost_brings_its_own_reference_and_a_reset_undoes_it():
    loop = Loop(Controller(first_order()), noise=0)
    first = loop.step()
    loop.step(reference=2)
    loop.controller.update(cost=drsls.NormCost(output_weights=1, output_reference=-1))
    assert loop.outputs(2)[-1] == pytest.approx(-1, abs=0.01)
    loop.controller.reset()
    assert loop.controller.step().input == pytest.approx(first.input, abs=1e-3)


def with_weather(**changes):
    return first_order(
        plant=drsls.Plant.from_predictor([[[0.8]]], [[[0.5]]], disturbance_lags=[[[0.2]]]),
        initial=drsls.PastWindow([0, 0], [0, 0], [10, 10]),
        channels=drsls.Channels(disturbances=["outdoor"], disturbance_offset=10),
        **changes,
    )


def test_a_forecast_is_planned_for_and_its_first_row_enters_the_past_window():
    weather, loop = [10, 14, 6, 8, 8, 8], Loop(Controller(with_weather()), noise=0)
    loop.step([weather[0]], forecast=pd.DataFrame({"wind": 0, "outdoor": weather[:4]}))
    for present in weather[1:]:
        loop.step([present])
        assert loop.measured == pytest.approx(1, abs=0.01)
        window = loop.controller.problem.initial.disturbances[:, 0]
        assert present != 6 or window.tolist() == [10, 14]


@pytest.mark.parametrize(
    "name, change",
    [
        (
            "output_reference",
            {"cost": drsls.NormCost(output_weights=1, output_reference=[0, 0, 1, 1])},
        ),
        ("output_min", {"limits": drsls.BoxLimits(output_min=[-np.inf] * 3 + [1])}),
        ("bounds", {"limits": drsls.PolytopeLimits(outputs=1, bounds=[3, 3, 2, 2])}),
    ],
)
def test_a_schedule_that_never_moves_gives_one_warning(name, change):
    loop = Loop(Controller(first_order(**change)), noise=0)
    with pytest.warns(drsls.DRSLSWarning, match=rf"{name} varies.*update\(") as caught:
        loop.outputs(3)
    assert len(caught) == 1


def test_schedules_that_are_kept_moving_or_are_constant_give_no_warning():
    cost = drsls.NormCost(output_weights=1, output_reference=[0, 0, 1, 1])
    four = drsls.PolytopeLimits(outputs=[1, -1, 2, -2], bounds=[5, 6, 7, 8])
    loop = Loop(Controller(first_order(cost=cost, limits=four)), noise=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(2):
            assert loop.step(reference=1).guaranteed
        for _ in range(2):
            loop.controller.update(limits=drsls.BoxLimits(output_max=[5, 5, 4, 4]))
            assert loop.step().guaranteed


def test_bad_arguments_are_named_and_change_nothing():
    one, other = (Controller(with_weather(), bound="sharp") for _ in range(2))
    one.step(), other.step()
    for key, value in [("forecast", [[1, 2]] * 5), ("forecast", np.nan), ("applied", [1, 2])]:
        with pytest.raises(drsls.InputError, match=key):
            one.step(0.3, reference=5, **{key: value})
    with pytest.raises(drsls.InputError, match=r"limits\[0\].output_max"):
        one.update(cost=drsls.NormCost(input_weights=1), limits=drsls.BoxLimits(output_max=[1, 2]))
    with pytest.raises(drsls.InputError, match="quadratic"):
        one.update(cost=drsls.QuadraticCost(output_weights=1))
    assert one.step(0.3).input == pytest.approx(other.step(0.3).input)
    with pytest.raises(drsls.InputError, match="forecast: expected none"):
        Controller(first_order()).step(forecast=1)
    with pytest.raises(drsls.InputError, match="reference: the cost has no term"):
        Controller(first_order(cost=drsls.NormCost(input_weights=1))).step(reference=1)
