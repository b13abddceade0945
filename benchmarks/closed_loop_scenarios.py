"""Two nonlinear simulated plants, each with a log to identify it from and a task to do."""

from __future__ import annotations

import runpy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_drsls as drsls

SEEDS = (1, 2, 3)
TAIL = 0.05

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

    def window(self, first: int, length: int) -> Task:
        parts = (self.lower, self.upper, self.reference, self.price)
        rows = (part[first : first + length] for part in parts)
        return Task(*rows, self.tracking, self.smoothing, self.most_input)

    def cost(self, outputs: np.ndarray, inputs: np.ndarray, previous: float) -> float:
        missed, changes = outputs - self.reference, np.diff(inputs, prepend=previous)
        squares = self.tracking * missed @ missed + self.smoothing * changes @ changes
        return float(self.price @ inputs + squares)


@dataclass(frozen=True)
class Scenario:
    """``plant`` stands where ``log`` ends. Its ``step(u)`` gives the output, and then applies u.

    ``forecasts`` is steps × (horizon + 1) × disturbances, and ``forecast_errors`` are other draws
    of their errors, as a user would have from the past.
    """

    plant: Any
    log: drsls.Log
    horizon: int
    task: Task
    forecasts: np.ndarray
    forecast_errors: np.ndarray | None = None


def house(seed: int) -> Scenario:
    """Two weeks of heating at least cost, within a comfort band, after eight weeks of log."""
    logged, steps, horizon = _HOUSE["LOGGED_HOURS"], _HOUSE["SCHEDULED_HOURS"], 12
    hours = steps + horizon
    plant = _HOUSE["House"](seed, logged + hours)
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


class Heater:
    """An element that loses heat to a draught and by radiation, with a sensor that lags it.

    A step is 10 s. The input is in per cent of 3 W, and the output in °C.
    """

    def __init__(self, seed: int, steps: int) -> None:
        self._random = np.random.default_rng(seed)
        self._draught = 1 + 0.05 * _HOUSE["drift"](self._random, steps, 6)
        self._element = self._sensor = 80.0
        self._step = 0

    def step(self, power: float) -> float:
        measured = self._sensor + self._random.normal(0, 0.1)
        for _ in range(10):
            convected = 0.012 * self._draught[self._step] * (self._element - 22)
            radiated = 0.9 * 5.67e-8 * 0.0012 * ((self._element + 273.15) ** 4 - 295.15**4)
            self._sensor += (self._element - self._sensor) / 15
            self._element += (0.03 * power - convected - radiated) / 2.0
        self._step += 1
        return measured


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


SCENARIOS = {"house": house, "heater": heater}
