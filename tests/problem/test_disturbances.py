"""Measured disturbances, against the plant's own recursion."""

import numpy as np
import pytest

import pyomo_drsls as d

T = 4
RANDOM = np.random.default_rng(0)
LAGS = {key: RANDOM.normal(0, 0.3, (2, 2, n)) for key, n in (("y", 2), ("u", 1), ("v", 3))}
F, OFFSET = RANDOM.normal(size=(2, 3)), np.array([5.0, 0.0, -2.0])
PAST = {key: RANDOM.normal(size=(2, lags.shape[2])) for key, lags in LAGS.items()}


def problem(**changes):
    arguments = {
        "horizon": T,
        "plant": d.Plant.from_predictor(LAGS["y"], LAGS["u"], disturbance_lags=LAGS["v"], F=F),
        "initial": d.PastWindow(PAST["u"], PAST["y"], PAST["v"] + OFFSET),
        "samples": np.zeros((1, 2 * T + 2)),
        "uncertainty": d.Uncertainty(),
        "cost": d.NormCost(output_weights=1) + d.RateCost(weights=1),
        "limits": d.RateLimits(input_rate_max=1),
        "channels": d.Channels(disturbance_offset=OFFSET),
    }
    return d.Problem(**arguments | changes)


def free_outputs(future):
    rows = {key: list(past) for key, past in PAST.items()}
    for v in future:
        y = F @ v + sum(LAGS[key][k] @ rows[key][-1 - k] for key in rows for k in range(2))
        for key, value in (("y", y), ("u", np.zeros(1)), ("v", v)):
            rows[key].append(value)
    return np.ravel(rows["y"][2:])


def test_a_short_forecast_holds_its_last_row():
    given = RANDOM.normal(size=(2, 3))
    expected = free_outputs(given[[0, 1, 1, 1, 1]])
    assert problem(forecast=given + OFFSET).stacked.y0 == pytest.approx(expected)


def test_a_long_forecast_is_used_as_far_as_the_horizon():
    given = np.random.default_rng(1).normal(size=(T + 3, 3))
    expected = free_outputs(given[: T + 1])
    assert problem(forecast=given + OFFSET).stacked.y0 == pytest.approx(expected)


def test_without_a_forecast_the_last_reading_is_held():
    assert problem().stacked.y0 == pytest.approx(free_outputs([PAST["v"][-1]] * (T + 1)))


def test_a_forecast_error_acts_as_if_it_had_been_forecast():
    error = RANDOM.normal(size=(T + 1, 3))
    nothing = d.Policy(np.zeros((T + 1, 2 * T + 2)), np.zeros(T + 1), T)
    wrong = problem(forecast=OFFSET, forecast_errors=[error])
    expected = np.abs(free_outputs(error)).sum() + abs(PAST["u"][-1, 0])
    assert d.evaluate_policy(wrong, nothing).cost == pytest.approx(expected)


def test_a_quick_move_equals_a_rebuilt_problem():
    changes = {"previous_input": np.array([3.0]), "forecast": [1.0, 2.0, 3.0]}
    start = d.PastWindow(PAST["u"] + 1, PAST["y"] - 1, PAST["v"])
    policy = d.Policy(np.zeros((T + 1, 2 * T + 2)), np.ones(T + 1), T)
    quick = d.evaluate_policy(problem()._moved(start, **changes), policy)
    rebuilt = d.evaluate_policy(problem(initial=start, **changes), policy)
    assert quick.to_dict() == rebuilt.to_dict()


def test_one_number_serves_every_state():
    plant = d.Plant(np.diag([0.8, 0.5]), [1, 1], np.eye(2), np.zeros((2, 2)))
    started = problem(plant=plant, initial=d.InitialState(2), channels=None)
    assert started.stacked.y0[:4] == pytest.approx([2, 2, 1.6, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forecast": np.zeros((T + 1, 2))}, "forecast: expected 3 value"),
        ({"forecast": [1, np.nan, 2]}, "forecast: expected a finite"),
        ({"forecast_errors": np.zeros((3, T))}, "forecast_errors: expected one sample a row"),
        ({"initial": d.PastWindow(PAST["u"], PAST["y"])}, "initial.past: expected 3 column"),
    ],
)
def test_what_does_not_fit_is_named(changes, message):
    with pytest.raises(d.InputError, match=message):
        problem(**changes)


def test_a_forecast_without_disturbances_is_refused():
    with pytest.raises(d.InputError, match="no measured disturbances"):
        d.load_problem("tiny").replace(forecast=1.0)
