"""The time of a controller's step beside do-mpc's, on simulated plants that ride a limit.

Times are the process's CPU time, the mean over a closed loop after its first step. Steps of the
controllers that are compared alternate, so that they share the machine's state. It needs
``pip install do-mpc``.
"""

from __future__ import annotations

import argparse
import cProfile
import pstats
import resource
import time
from collections import Counter
from collections.abc import Callable

import numpy as np
from closed_loop_scenarios import TAIL, Task
from mpc_peers import MultiStageMPC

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


def with_radii(horizon: int) -> drsls.Problem:
    """For the bounds that need a Lipschitz cost."""
    return drsls.Problem(
        horizon=horizon,
        plant=FIRST_ORDER,
        initial=drsls.InitialState(0),
        samples=np.random.default_rng(0).normal(0, NOISE, (100, horizon + 1)),
        uncertainty=drsls.Uncertainty(gamma1=1e-3, gamma2=1e-3, gamma3=1e-3, kappa=1e-3),
        cost=drsls.NormCost(output_weights=1, output_reference=REFERENCE, input_weights=0.01),
        limits=LIMITS,
        cvar_tail=TAIL,
    )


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

    def step(self, inputs: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
        plant = self._plant
        outputs = plant.C @ self._state + self._random.normal(0, NOISE, plant.n_outputs)
        self._state = plant.next_state(self._state, inputs, outputs, disturbances)
        return outputs


Step = Callable[[np.ndarray | None, np.ndarray], tuple[np.ndarray, str]]


def ours(problem: drsls.Problem, bound: str) -> Step:
    controller = drsls.RecedingHorizonController(problem, bound=bound)

    def step(measured: np.ndarray | None, forecast: np.ndarray) -> tuple[np.ndarray, str]:
        taken = controller.step(measured, forecast=forecast if forecast.size else None)
        return taken.input, taken.status

    return step


def do_mpc(horizon: int) -> Step:
    level = np.ones(horizon + 1)
    task = Task(
        -np.inf * level, LIMIT * level, REFERENCE * level, 0 * level, 1.0, SMOOTHING, MOST_INPUT
    )
    peer = MultiStageMPC(with_radii(horizon), task)

    def step(measured: np.ndarray | None, forecast: np.ndarray) -> tuple[np.ndarray, str]:
        return np.array([peer.step(measured and measured[0], forecast, task)]), "solved"

    return step


# Each row: its plant, horizon and controller, the row that it is set against, and the target.
ROWS: dict[str, tuple[drsls.Plant, int, Callable[[], Step], str, float | None]] = {
    "do-mpc": (FIRST_ORDER, 15, lambda: do_mpc(15), "do-mpc", None),
    "theorem": (FIRST_ORDER, 15, lambda: ours(with_radii(15), "theorem"), "do-mpc", None),
    "sharp": (FIRST_ORDER, 15, lambda: ours(with_radii(15), "sharp"), "do-mpc", 5),
    "calibrated": (
        *(FIRST_ORDER, 15, lambda: ours(identified(FIRST_ORDER, 15), "calibrated")),
        *("do-mpc", 1),
    ),
    "day": (
        *(FIRST_ORDER, 96, lambda: ours(identified(FIRST_ORDER, 96), "calibrated")),
        *("calibrated", 100),
    ),
    "2x2": (
        *(TWO_BY_TWO, 48, lambda: ours(identified(TWO_BY_TWO, 48), "calibrated")),
        *("calibrated", 100),
    ),
}


class TimedLoop:
    def __init__(self, name: str) -> None:
        self._plant, self._horizon, make = ROWS[name][:3]
        self._step, self._simulated = make(), SimulatedPlant(self._plant, seed=2)
        self.seconds: list[float] = []
        self.outputs: list[np.ndarray] = []
        self.statuses: Counter[str] = Counter()

    def advance(self) -> None:
        forecast = weather(self._plant, len(self.seconds), self._horizon + 1)
        started = time.process_time()
        inputs, status = self._step(self.outputs[-1] if self.outputs else None, forecast)
        self.seconds.append(time.process_time() - started)
        self.statuses[status] += 1
        self.outputs.append(self._simulated.step(inputs, forecast[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--steps", type=int, default=40, help="after the first (default 40)")
    parser.add_argument("--profile", action="store_true", help="profile the later steps")
    arguments = parser.parse_args()
    loops = {name: TimedLoop(name) for name in arguments.only}
    profile = cProfile.Profile()
    for step in range(arguments.steps + 1):
        if step == 1 and arguments.profile:
            profile.enable()
        for loop in loops.values():
            loop.advance()
    profile.disable()
    means = {name: float(np.mean(loop.seconds[1:])) for name, loop in loops.items()}
    rows = []
    for name, loop in loops.items():
        _, horizon, _, against, target = ROWS[name]
        ratio = f"{means[name] / means[against]:.2f} × {against}" if against in means else None
        times = (loop.seconds[0], means[name], np.median(loop.seconds[1:]), max(loop.seconds[1:]))
        riding = round(float(np.mean(loop.outputs[len(loop.outputs) // 2 :])), 3)
        statuses = ", ".join(f"{count} {status}" for status, count in loop.statuses.items())
        figures = (round(1e3 * float(x), 1) for x in times)
        rows.append([name, horizon, *figures, ratio, target, riding, statuses])
    headers = ("controller", "T", "first, ms", "mean, ms", "median, ms", "worst, ms", "mean over")
    print_table((*headers, "target", f"mean y (limit {LIMIT:g})", "statuses"), rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Peak memory of all rows together: {peak:.0f} MB")
    if arguments.profile:
        pstats.Stats(profile).sort_stats("cumulative").print_stats(45)


if __name__ == "__main__":
    main()
