"""Simulated inputs and outputs that move together in one row, with and without feedback."""

from functools import partial

import numpy as np
from scipy.signal import butter, lfilter


def resonant(random, rows):
    """Three lightly damped modes, driven by low-pass noise."""
    u, y = lfilter(*butter(4, 0.4), random.normal(size=rows)).round(4), np.zeros(rows)
    for radius, angle in random.uniform([0.95, 0.2], [0.998, 1.3], (3, 2)):
        mode = lfilter([0.3, 1, 0.5], [1, -2 * radius * np.cos(angle), radius**2], u)
        y += mode / mode.std()
    return u, y + random.normal(0, 0.02, rows)


def stiffening_spring(random, rows):
    """A Duffing oscillator under a multisine."""
    angles = np.outer(np.arange(rows), np.arange(1, 200, 2)) * 0.0092 + random.uniform(0, 7, 100)
    u, y = np.sin(angles).sum(axis=1) / 7, np.zeros(rows)
    for t in range(2, rows):
        spring = 0.03 * y[t - 1] ** 3 / (1 + 0.05 * y[t - 1] ** 2)
        y[t] = 1.46 * y[t - 1] - 0.93 * y[t - 2] + 0.1 * (u[t] + u[t - 1]) - spring
    return np.array([u, y]) + random.normal(0, 0.002, (2, rows))


def weather(random, rows, day):
    """Sunshine, and an outdoor temperature that follows it and the time of day."""
    days, noise = np.arange(rows) / day, random.normal(size=(3, rows))
    sun = np.sin(2 * np.pi * days).clip(0) / (1 + np.exp(lfilter([0.6], [1, -0.9], noise[0])))
    outdoor = 3 * np.sin(2 * np.pi * (days - 0.12)) + lfilter([0.3], [1, -0.97], noise[1])
    return sun, outdoor + lfilter([1, 0.5], [1, -0.8], sun) + 0.05 * noise[2]


def gusty(random, rows):
    """An input and a noise that are large at the same times."""
    size = np.exp(lfilter([0.2], [1, -0.95], random.normal(size=rows)))
    u, noise = size * random.normal(size=(2, rows))
    return u, lfilter([0.5, 1], [1, -0.8], u) + lfilter([0.3], [1, -0.8], noise)


def controlled(random, rows, gain, delay=0, feedthrough=0.0):
    """A lag under proportional control, with steps in its set point."""
    steps, noise = np.repeat(random.uniform(-1, 1, rows), 20), random.normal(0, 0.1, rows)
    (u, y), state = np.zeros((2, rows)), 0.0
    for t in range(rows):
        y[t] = state + noise[t]
        u[t] = steps[t] - gain * y[t - delay]
        y[t] += feedthrough * u[t]
        state = 0.9 * state + 0.5 * (u[t] + noise[t])
    return u, y


OPEN_LOOP = {
    "resonant modes": resonant,
    "a stiffening spring": stiffening_spring,
    "hourly weather": partial(weather, day=24),
    "weather by quarter hours": partial(weather, day=96),
    "gusts": gusty,
}
CLOSED_LOOP = {
    "a controller that acts a row later": partial(controlled, gain=0.5, delay=1, feedthrough=0.6),
    "a tight controller that acts at once": partial(controlled, gain=1.2),
    "a gentle one": partial(controlled, gain=0.6),
}
