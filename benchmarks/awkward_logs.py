"""Simulated logs that break the assumptions of a linear fit, in the ways that measured ones do."""

import numpy as np
from scipy.signal import lfilter

from pyomo_drsls import Log


def _steps(random, rows, count, hold):
    """Random levels, each held for about ``hold`` rows."""
    changes = np.cumsum(random.random((rows, count)) < 1 / hold, axis=0)
    return np.take_along_axis(random.uniform(-1, 1, (rows + 1, count)), changes, axis=0)


def _lag(signal, pole):
    return lfilter([0, 1 - pole], [1, -pole], signal, axis=0)


def _wander(random, rows, span):
    """Of unit variance, and correlated over ``span`` rows."""
    pole, noise = np.exp(-1 / span), random.normal(size=(rows + int(4 * span), 1))
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise, axis=0)[-rows:]


def _coloured(noise):
    return lfilter([1, -0.4], [1, -0.85], noise, axis=0)


def changing_noise(random, u, e):
    return Log(
        u, _lag(u, 0.85) + 0.04 * _coloured(e * np.exp(0.4 * _wander(random, len(u), len(u) / 8)))
    )


def drifting_gain(random, u, e):
    gain = 1 + 0.15 * _wander(random, len(u), len(u) / 2)
    return Log(u, _lag(gain * u, 0.85) + 0.02 * _coloured(e))


def drifting_level(random, u, e):
    return Log(u, _lag(u, 0.9) + 0.01 * np.cumsum(e, axis=0) + 0.02 * random.normal(size=e.shape))


def curved_valve(random, u, e):
    return Log(u, _lag(u + 0.4 * u**2, 0.85) + 0.01 * _coloured(e))


def saturating_sensor(random, u, e):
    size, level = (_wander(random, len(u), len(u) / 4) for _ in range(2))
    u = u * np.exp(0.3 * size) + 0.4 * level
    return Log(u, np.tanh(_lag(_lag(u, 0.7), 0.6)) + 0.01 * e)


def few_steps(random, u, e):
    """Two coupled heaters that are stepped in turn, about nine times each, with a coarse sensor."""
    rows = np.arange(len(u))
    turns = np.column_stack([9 * rows // len(u), (18 * rows // len(u) + 1) // 2])
    u = np.take_along_axis(random.uniform(-1, 1, (10, 2)), turns, axis=0)
    y = _lag(_lag(u, 0.985), 0.9) @ [[1, 0.3], [0.3, 1]]
    y += 0.002 * (_wander(random, len(u), 30) + random.normal(size=y.shape)) - 0.15 * y**2
    return Log(u, 0.008 * np.round(y / 0.008))


def short_three_by_three(random, u, e):
    u = _steps(random, 90 + len(u) // 12, 3, 6)
    y = sum(_lag(u, pole) @ random.normal(0, pole, (3, 3)) for pole in (0.9, 0.5))
    return Log(u, y + 0.05 * (_coloured(random.normal(size=u.shape)) + random.normal(size=u.shape)))


def thermostat(random, u, e):
    """A room under feedback, with measured weather and visitors that no one logs."""
    rows, day = len(u), np.sin(np.c_[: len(u)] * np.pi / 24)
    outdoor = 3 * day + 3 * _wander(random, rows, 200) + 0.1 * random.normal(size=e.shape)
    visitors = (
        (_wander(random, rows, 6) > 0.8) * (day > 0) * np.exp(0.4 * _wander(random, rows, 200))
    )
    u, y, air, wall = np.zeros_like(u), np.zeros_like(u), 0.0, 0.0
    for t in range(1, rows):
        gains = 0.03 * (outdoor[t - 1] - air) + 0.4 * u[t - 1] + 0.2 * visitors[t] + 0.02 * e[t]
        air, wall = air + 0.15 * (wall - air) + gains, wall + 0.02 * (air - wall)
        y[t] = air + 0.03 * random.normal()
        u[t] = np.clip((2 if t % 48 < 30 else -1) - y[t - 1] + 0.1 * random.normal(), 0, 2)
    return Log(u, y, disturbances=outdoor)


KINDS = (
    changing_noise,
    drifting_gain,
    drifting_level,
    curved_valve,
    saturating_sensor,
    few_steps,
    short_three_by_three,
    thermostat,
)


def awkward_log(kind, seed):
    """Of 300 to 3,000 rows, unless the kind is a short one."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    rows = round(300 * 10 ** random.random())
    return kind(
        random, _steps(random, rows, 1, random.uniform(3, 15)), random.normal(size=(rows, 1))
    )
