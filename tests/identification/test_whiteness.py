"""The whiteness test fires at its stated level, and still sees coloured noise."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pyomo_drsls._identification.validation import breusch_godfrey


def p_value(seed, delay, noise, colour=0.0, rows=500):
    random = np.random.default_rng(seed)
    u = np.repeat(random.choice([-1.0, 1.0], rows // 5), 5)
    y = lfilter([0] * delay + [0.5], [1, -0.8], u)
    y += lfilter([1, colour], [1, -0.8], random.normal(0, noise, rows))
    earlier = np.arange(delay, rows)[:, None] - np.arange(1, delay + 1)
    regressors = np.c_[np.ones(rows - delay), y[earlier], u[earlier]]
    residuals = y[delay:] - regressors @ np.linalg.lstsq(regressors, y[delay:])[0]
    stretch = np.zeros(len(residuals), dtype=int)
    return breusch_godfrey(residuals[:, None], stretch, delay, regressors)[1][0]


@pytest.mark.parametrize(("delay", "noise"), [(1, 0.02), (20, 0.02), (20, 2)])
def test_p_values_of_white_noise_are_uniform_whatever_the_dead_time(delay, noise):
    p_values = np.array([p_value(seed, delay, noise) for seed in range(100)])
    assert np.sum(p_values < 0.01) <= 4
    assert 35 <= np.sum(p_values < 0.5) <= 65


@pytest.mark.parametrize("delay", [1, 20])
def test_coloured_noise_is_seen(delay):
    assert max(p_value(seed, delay, 0.02, colour=0.6) for seed in range(10)) < 0.01
