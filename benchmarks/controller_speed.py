"""The time of a controller's step beside bare nominal MPC, on simulated plants that ride a limit.

Whole calls are timed, after the first. The controllers take turns, fifty steps at a time, so that
they share the machine's state. The peer is the fastest of DAQP and OSQP, each with a warm start.
"""

from __future__ import annotations

import argparse
import contextlib
import cProfile
import pstats
import time
import tracemalloc
from collections.abc import Callable
from functools import cache

import numpy as np
from closed_loop_scenarios import TAIL
from mpc_peers import NominalMPC

import pyomo_drsls as drsls
from pyomo_drsls._cli.output import print_table

NOISE, LIMIT, REFERENCE, MOST_INPUT, SMOOTHING = 0.02, 1.0, 1.2, 3.0, 0.01
FIRST_ORDER = drsls.Plant(A=0.8, B=0.5, C=1, L=0.3)
TWO_BY_TWO = drsls.Plant(
    A=[[0.8, 0.1], [0.05, 0.85]],
    B=[[0.5, 0.1], [0.1, 0.4]],
    C=np.eye(2),
    L=0.3 * np.eye(2),
    E=[[0.1, 0.03], [0.02, 0.1]],
)
LIMITS = drsls.BoxLimits(output_max=LIMIT, input_min=0, input_max=MOST_INPUT)


def weather(plant: drsls.Plant, first: int, count: int) -> np.ndarray:
    steps = np.arange(first, first + count)[:, None]
    return 0.5 * np.sin(steps * np.array([0.13, 0.31]))[:, : plant.n_disturbances]


@cache
def identified(plant: drsls.Plant, horizon: int, rows: int = 3000) -> drsls.Problem:
    """A quadratic cost, and the calibration that ``identify`` gives for a log of the plant."""
    random = np.random.default_rng(0)
    inputs = random.uniform(0, 0.8, (rows // 5, plant.n_inputs)).repeat(5, axis=0)
    inputs[-30:] = 0
    measured = random.normal(0, 0.4, (rows // 3, plant.n_disturbances)).repeat(3, axis=0)
    simulated = SimulatedPlant(plant, seed=1)
    outputs = np.array([simulated.step(*row) for row in zip(inputs, measured, strict=True)])
    log = drsls.Log(inputs, outputs, disturbances=measured if measured.size else None)
    cost = drsls.QuadraticCost(
        output_weights=1, output_reference=REFERENCE, input_rate_weights=SMOOTHING
    )
    found = drsls.identify(log, horizon=horizon).problem
    return found.replace(cost=cost, limits=LIMITS, cvar_tail=TAIL)


class SimulatedPlant:
    def __init__(self, plant: drsls.Plant, seed: int) -> None:
        self._plant, self._random = plant, np.random.default_rng(seed)
        self._state = np.zeros(plant.n_states)
        self._noise = self._random.normal(0, NOISE, plant.n_outputs)

    def read(self) -> np.ndarray:
        return self._plant.C @ self._state + self._noise

    def step(self, inputs: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
        plant, outputs = self._plant, self.read()
        self._noise = self._random.normal(0, NOISE, plant.n_outputs)
        self._state = plant.next_state(self._state, inputs, outputs, disturbances)
        return outputs


# It is given the step's number, and returns the call to time. That takes a reading and a forecast.
Step = Callable[[int], Callable[[np.ndarray, np.ndarray], np.ndarray]]


def ours(problem: drsls.Problem, margins: str, *, updates: bool = False) -> Step:
    controller = drsls.RecedingHorizonController(problem, margins=margins, readings="current")

    def step(measured: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return controller.step(measured, forecast=forecast if forecast.size else None).input

    def updated(number: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        wave = np.sin(0.2 * (number + np.indices((problem.horizon + 1, problem.n_inputs))[0]))
        cost = problem.cost + drsls.LinearCost(input_weights=0.02 + 0.01 * wave)
        limits = drsls.BoxLimits(output_max=LIMIT + 0.05 * wave, input_min=0, input_max=MOST_INPUT)
        return lambda *given: controller.update(cost=cost, limits=limits) or step(*given)

    return updated if updates else lambda _: step


def peer(problem: drsls.Problem, solver: str) -> Step:
    controller = NominalMPC(problem, 1.0, SMOOTHING, solver=solver)
    controller.aim(REFERENCE, 0.0, -np.inf, LIMIT, 0.0, MOST_INPUT)
    return lambda _: controller.step


CASES = {"15": (FIRST_ORDER, 15), "96": (FIRST_ORDER, 96), "2x2": (TWO_BY_TWO, 48)}
PEERS = ("daqp", "osqp", "daqp, cold")
ROWS: dict[str, Callable[[drsls.Problem], Step]] = {
    **{name: lambda problem, x=name: peer(problem, x) for name in PEERS},
    "adaptive": lambda problem: ours(problem, "adaptive"),
    "adaptive, updated": lambda problem: ours(problem, "adaptive", updates=True),
    "certified": lambda problem: ours(problem, "certified"),
    "certified, updated": lambda problem: ours(problem, "certified", updates=True),
}


class TimedLoop:
    def __init__(self, case: str, name: str) -> None:
        self._plant, self._horizon = CASES[case]
        self._step = ROWS[name](identified(*CASES[case]))
        self._simulated, self._steps = SimulatedPlant(self._plant, seed=2), 0

    def advance(self) -> float:
        """The seconds that the controller took."""
        forecast = weather(self._plant, self._steps, self._horizon + 1)
        call, measured = self._step(self._steps), self._simulated.read()
        started = time.perf_counter()
        inputs = call(measured, forecast)
        seconds = time.perf_counter() - started
        self._simulated.step(inputs, forecast[0])
        self._steps += 1
        return seconds


def timed(case: str, names: list[str], steps: int, profile: cProfile.Profile | None) -> None:
    loops = {name: TimedLoop(case, name) for name in names}
    seconds = {name: [loop.advance()] for name, loop in loops.items()}
    for _ in range(steps // 50):
        for name, loop in loops.items():
            with profile or contextlib.nullcontext():
                seconds[name] += [loop.advance() for _ in range(50)]
    medians = {name: np.median(x[1:]) for name, x in seconds.items()}
    fastest = min(medians.get(name, np.inf) for name in PEERS)
    rows = [
        [
            name,
            *(round(1e3 * float(x), 3) for x in (medians[name], max(times[1:]), times[0])),
            *(
                round(medians[name] / x, 1)
                for x in (fastest, medians.get(name.split(",")[0], np.nan))
            ),
        ]
        for name, times in seconds.items()
    ]
    headers = "controller", "median, ms", "slowest, ms", "first, ms", "over the peer", "over plain"
    print_table(headers, rows, f"{case}: T = {CASES[case][1]}, {steps:,} steps")


def memory(name: str, steps: int) -> None:
    loop, held = TimedLoop("15", name), []
    tracemalloc.start()
    for _ in range(10):
        for _ in range(steps // 10):
            loop.advance()
        held.append(round(tracemalloc.get_traced_memory()[0] / 1e3))
    print(f"{name}: kB held after each tenth of {steps:,} steps: {held}")
    tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--steps", type=int, default=1000, help="after the first")
    parser.add_argument("--profile", action="store_true", help="profile the later steps")
    parser.add_argument("--memory", action="store_true", help="trace memory in place of time")
    arguments = parser.parse_args()
    profile = cProfile.Profile() if arguments.profile else None
    for name in arguments.only if arguments.memory else ():
        memory(name, arguments.steps)
    for case in () if arguments.memory else arguments.cases:
        timed(case, arguments.only, arguments.steps, profile)
    if profile is not None:
        pstats.Stats(profile).sort_stats("tottime").print_stats(30)


if __name__ == "__main__":
    main()
