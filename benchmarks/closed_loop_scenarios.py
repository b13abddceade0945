"""Simulated plants, each with a log to identify it from, a task to do, and a change to undergo.

Three are others' simulators: ``pip install tclab gymnasium pcgym``.
"""

from __future__ import annotations

import contextlib
import io
import random as python_random
import runpy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_drsls as drsls

SEEDS = (1, 2, 3)
TAIL = 0.05
STEPS, AFTER_CHANGE = 320, 160

_HOUSE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "models/house/make_data.py"))


@dataclass(frozen=True)
class Task:
    """What is asked of one output and one input. Schedules have an entry per step.

    A step costs price·u + tracking·(y − reference)² + smoothing·(change of u)².
    """

    lower: np.ndarray
    upper: np.ndarray
    reference: np.ndarray
    price: np.ndarray
    tracking: float
    smoothing: float
    most_input: float
    least_input: float = 0.0

    def window(self, first: int, length: int) -> Task:
        parts = (self.lower, self.upper, self.reference, self.price)
        rows = (part[first : first + length] for part in parts)
        return Task(*rows, self.tracking, self.smoothing, self.most_input, self.least_input)

    def cost(self, outputs: np.ndarray, inputs: np.ndarray, previous: float) -> float:
        missed, changes = outputs - self.reference, np.diff(inputs, prepend=previous)
        squares = self.tracking * missed @ missed + self.smoothing * changes @ changes
        return float(self.price @ inputs + squares)


@dataclass(frozen=True)
class Scenario:
    """``plant`` stands where ``log`` ends. ``read()`` gives its output, ``step(u)`` gives the
    same and then applies u, and ``change()`` makes it another plant.

    ``forecasts`` is steps × (horizon + 1) × disturbances, and ``forecast_errors`` are other draws
    of their errors, as a user would have from the past.
    """

    plant: Any
    log: drsls.Log
    horizon: int
    task: Task
    forecasts: np.ndarray
    forecast_errors: np.ndarray | None = None


class House(_HOUSE["House"]):
    """After the change, the radiator gets a fifth less than is asked for."""

    _gain = 1.0

    def step(self, heat: float) -> float:
        return super().step(self._gain * heat)

    def change(self) -> None:
        self._gain = 0.8


class Sampled:
    """A plant that is read once in each step, however often it is asked."""

    _reading: float | None = None

    def read(self) -> float:
        if self._reading is None:
            self._reading = float(self._measure())
        return self._reading

    def step(self, applied: float) -> float:
        measured, self._reading = self.read(), None
        self._advance(applied)
        return measured


def house(seed: int) -> Scenario:
    """Two weeks of heating at least cost, within a comfort band, after eight weeks of log."""
    logged, steps, horizon = _HOUSE["LOGGED_HOURS"], _HOUSE["SCHEDULED_HOURS"], 12
    hours = steps + horizon
    plant = House(seed, logged + hours)
    rows = _HOUSE["record"](plant, logged, 100 + seed)
    random = np.random.default_rng(200 + seed)

    def errors(count: int) -> np.ndarray:
        """The present is measured; twelve hours ahead, the forecast is about 1 °C off."""
        changes = random.normal(size=(count, horizon + 1, 2)) * [0.3, 0.005]
        changes[:, 0] = 0
        return changes.cumsum(axis=1)

    ahead = logged + np.arange(steps)[:, None] + np.arange(horizon + 1)
    price = _HOUSE["prices"](hours, 300 + seed)
    task = Task(*_HOUSE["comfort"](hours), np.zeros(hours), price, 0.0, 0.0, _HOUSE["MOST_HEAT"])
    log = drsls.Log(inputs=rows[:, 0], outputs=rows[:, 3], disturbances=rows[:, 1:3])
    return Scenario(plant, log, horizon, task, plant.weather[ahead] - errors(steps), errors(100))


class Heater(Sampled):
    """An element that loses heat to a draught and by radiation, with a sensor that lags it.

    A step is 10 s. The input is in per cent of 3 W, and the output in °C. After the change,
    the element is a quarter stronger.
    """

    def __init__(self, seed: int, steps: int) -> None:
        self._random = np.random.default_rng(seed)
        self._draught = 1 + 0.05 * _HOUSE["drift"](self._random, steps, 6)
        self._element = self._sensor = 80.0
        self._step, self._watts = 0, 0.03

    def change(self) -> None:
        self._watts *= 1.25

    def _measure(self) -> float:
        return self._sensor + self._random.normal(0, 0.1)

    def _advance(self, power: float) -> None:
        for _ in range(10):
            convected = 0.012 * self._draught[self._step] * (self._element - 22)
            radiated = 0.9 * 5.67e-8 * 0.0012 * ((self._element + 273.15) ** 4 - 295.15**4)
            self._sensor += (self._element - self._sensor) / 15
            self._element += (self._watts * power - convected - radiated) / 2.0
        self._step += 1


def heater(seed: int) -> Scenario:
    """An hour of set points, of which one is at the limit of 100 °C and one beyond it."""
    logged, steps, horizon = 1500, 360, 15
    plant, random = Heater(seed, logged + steps), np.random.default_rng(100 + seed)
    power = random.uniform(10, 95, logged).repeat(random.integers(1, 20, logged))[:logged]
    power[-30:] = 45.0
    log = drsls.Log(inputs=power, outputs=np.array([plant.step(x) for x in power]))
    reference = np.repeat([100.0, 75.0, 103.0, 90.0, 90.0], 90)
    level = np.ones(len(reference))
    task = Task(-np.inf * level, 100 * level, reference, 0 * level, 1.0, 0.01, 100.0)
    return Scenario(plant, log, horizon, task, np.zeros((steps, horizon + 1, 0)))


def riding(plant: Any, log: drsls.Log, horizon: int, limit: float, *rest: float) -> Scenario:
    """The reference is at the upper limit. ``rest`` are the task's weights and input limits."""
    level = np.ones(STEPS + horizon)
    task = Task(-np.inf * level, limit * level, limit * level, 0 * level, *rest)
    return Scenario(plant, log, horizon, task, np.zeros((STEPS, horizon + 1, 0)))


def step_test(
    plant: Any, seed: int, low: float, high: float, longest: int, last: float
) -> drsls.Log:
    """1,000 rows of inputs that are held for up to ``longest`` steps, and end at ``last``."""
    random = np.random.default_rng(100 + seed)
    inputs = random.uniform(low, high, 1000).repeat(random.integers(1, longest, 1000))[:1000]
    inputs[-3 * longest :] = last
    return drsls.Log(inputs=inputs, outputs=np.array([plant.step(x) for x in inputs]))


class TCLab(Sampled):
    """Heater 1 of tclab's ``TCLabModel``, every 10 s. After the change it is 27% stronger."""

    def __init__(self, seed: int) -> None:
        import tclab

        with contextlib.redirect_stdout(io.StringIO()):
            self._lab = tclab.TCLabModel(synced=False)
        self._lab.tlast = self._time = 0.0
        self._random = np.random.default_rng(seed)

    def change(self) -> None:
        self._lab.P1 = 254

    def _measure(self) -> float:
        # The model draws its noise from Python's own generator.
        python_random.seed(int(self._random.integers(2**32)))
        return self._lab.T1

    def _advance(self, power: float) -> None:
        self._lab.Q1(power)
        self._time += 10
        self._lab.update(self._time)


def tclab(seed: int) -> Scenario:
    plant = TCLab(seed)
    return riding(plant, step_test(plant, seed, 0, 100, 20, 45.0), 20, 50.0, 1.0, 0.01, 100.0)


class Reactor(Sampled):
    """pcgym's ``cstr`` every 12 s, from the coolant's temperature to the reactor's, in K.

    We add noise to the sensor and the feed's temperature. After the change the feed is 3% richer.
    """

    def __init__(self, seed: int) -> None:
        from pcgym.model_classes import cstr

        self._model, self._random = cstr(int_method="casadi"), np.random.default_rng(seed)
        self._state, self._feed = np.array([0.88, 324.0]), 1.0

    def change(self) -> None:
        self._feed = 1.03

    def _measure(self) -> float:
        return self._state[1] + self._random.normal(0, 0.05)

    def _advance(self, coolant: float) -> None:
        inputs, dt = np.array([coolant, self._random.normal(350, 0.3), self._feed]), 0.04
        for _ in range(5):
            middle = self._state + dt / 2 * np.array(self._model(self._state, inputs))
            self._state = self._state + dt * np.array(self._model(middle, inputs))


def cstr(seed: int) -> Scenario:
    plant = Reactor(seed)
    log = step_test(plant, seed, 296, 301.5, 10, 300.0)
    return riding(plant, log, 12, 326.0, 1.0, 0.1, 302.0, 295.0)


class Pendulum(Sampled):
    """gymnasium's pendulum, upright, from the torque to the angle in rad.

    We add noise to both. After the change the torque has 30% less effect.
    """

    def __init__(self, seed: int) -> None:
        from gymnasium.envs.classic_control import PendulumEnv

        self._env, self._random = PendulumEnv(), np.random.default_rng(seed)
        self._env.state = np.zeros(2)

    def change(self) -> None:
        self._env.m /= 0.7

    def _measure(self) -> float:
        return self._env.state[0] + self._random.normal(0, 0.002)

    def _advance(self, torque: float) -> None:
        self._env.step(np.array([torque + self._random.normal(0, 0.05)]))


def pendulum(seed: int) -> Scenario:
    """It is unstable, so it is logged under a PD controller whose set point and input are moved."""
    plant, random, rows = Pendulum(seed), np.random.default_rng(100 + seed), [(0.0, 0.0)]
    targets, nudges = (
        random.uniform(-0.1, 0.1, 40).repeat(25),
        random.uniform(-0.3, 0.3, 500).repeat(2),
    )
    for target, nudge in zip(targets, nudges, strict=True):
        angle = plant.read()
        torque = np.clip(10 * target - 15 * angle - 50 * (angle - rows[-1][1]) + nudge, -2, 2)
        rows.append((torque, plant.step(torque)))
    return riding(plant, drsls.Log(*np.transpose(rows[1:])), 15, 0.15, 100.0, 0.1, 2.0, -2.0)


SCENARIOS = {x.__name__: x for x in (house, heater, tclab, cstr, pendulum)}
