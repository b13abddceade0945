"""What the report of an identification advises. All logs are simulated."""

import numpy as np
import pytest
from feedback_logs import CLOSED_LOOP, OPEN_LOOP
from scipy.signal import lfilter
from simulated_logs import RIGS

from pyomo_drsls import Log, backtest, identify
from pyomo_drsls._identification.regression import Signals
from pyomo_drsls._identification.structure import FEEDBACK_LEVEL, feedback_p_value


def stepped(numerator, denominator):
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=100), 8)
    return Log(
        u,
        lfilter(numerator, denominator, u)
        + lfilter([1], denominator, random.normal(0, 0.002, 800)),
    )


@pytest.mark.parametrize(("pole", "delay"), [(0.5, 0), (0.9, 0), (0.8, 7)])
def test_the_recommended_horizon_is_the_rise_time_of_a_lag(pole, delay):
    found = identify(stepped([0] * (delay + 1) + [1 - pole], [1, -pole]), horizon=10)
    assert found.recommended_horizon == pytest.approx(delay + np.log(0.1) / np.log(pole), abs=1.2)
    assert found.notes == ()


def test_a_horizon_far_from_the_rise_time_is_named():
    assert "far shorter" in identify(stepped([0, 0.1], [1, -0.9]), horizon=3).notes[0]
    assert "far longer" in identify(stepped([0, 0.5], [1, -0.5]), horizon=25).notes[0]
    assert identify(stepped([0, 0.1], [1, -1]), horizon=3).recommended_horizon is None


def test_too_few_windows_do_not_show_that_the_margins_hold():
    found = identify(RIGS["oven"].log(214, 0), horizon=2)
    assert found.coverage.held and not found.to_dict()["coverage"]["conclusive"]
    assert "Too few windows were tried to tell" in found._repr_html_()
    assert (
        "too few to tell"
        in backtest(found.problem, RIGS["oven"].log(214, 0).between(1, 90)).verdict
    )
    assert backtest(found.problem, RIGS["oven"].log(200, 1)).conclusive


def test_the_radii_raise_no_concern_beside_a_calibration():
    found = identify(RIGS["oven"].log(90, 0), horizon=20)
    assert found.least_margins > 2 * found.problem.channels.output_scale
    assert found.concerns == ()


def alarms(simulate, count):
    logs = (Log(*simulate(np.random.default_rng(seed), 400)) for seed in range(count))
    return sum(feedback_p_value(Signals.of([log]), 6) < FEEDBACK_LEVEL for log in logs)


@pytest.mark.parametrize("kind", OPEN_LOOP)
def test_an_open_loop_is_seldom_taken_for_feedback(kind):
    assert alarms(OPEN_LOOP[kind], 30) <= 2


def test_feedback_is_found():
    assert alarms(CLOSED_LOOP["a controller that acts a row later"], 10) >= 9
