"""Closed loops on nonlinear simulated plants: our controller beside three kinds of ordinary MPC.

Every controller has the same identified model, the same forecasts and the same noise. Ours has
default options, the calibrated bound and a tail of 0.05. It needs ``pip install do-mpc``.
"""

from __future__ import annotations

import argparse
import copy
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from closed_loop_scenarios import SCENARIOS, SEEDS, TAIL, Scenario, Task
from mpc_peers import MultiStageMPC, NominalMPC

import pyomo_drsls as drsls
from pyomo_drsls._cli.output import print_table

_BISECTIONS = 8


class Ours:
    def __init__(self, problem: drsls.Problem, scenario: Scenario) -> None:
        problem = problem.replace(
            cvar_tail=TAIL, grouping="each", forecast_errors=scenario.forecast_errors
        )
        self.controller = drsls.RecedingHorizonController(problem, bound="calibrated")
        self.statuses: list[str] = []

    def step(self, measured: float | None, forecast: np.ndarray, task: Task) -> float:
        cost: drsls.Cost = drsls.LinearCost(input_weights=task.price)
        if task.tracking:
            cost = drsls.QuadraticCost(
                output_weights=task.tracking,
                output_reference=task.reference,
                input_rate_weights=task.smoothing,
            )
        limits = drsls.BoxLimits(
            output_min=task.lower, output_max=task.upper, input_min=0, input_max=task.most_input
        )
        self.controller.update(cost=cost, limits=limits)
        step = self.controller.step(measured, forecast=forecast if forecast.size else None)
        self.statuses.append(step.status)
        return float(np.clip(step.input[0], 0, task.most_input))


@dataclass(frozen=True)
class Outcome:
    broken: float
    worst: float
    cost: float
    seconds: float


def close_loop(scenario: Scenario, controller: Any) -> Outcome:
    plant, steps = copy.deepcopy(scenario.plant), len(scenario.forecasts)
    outputs, inputs, measured = np.zeros(steps), np.zeros(steps), None
    started = time.process_time()
    for step, forecast in enumerate(scenario.forecasts):
        task = scenario.task.window(step, scenario.horizon + 1)
        inputs[step] = controller.step(measured, forecast, task)
        outputs[step] = measured = plant.step(inputs[step])
    seconds, task = (time.process_time() - started) / steps, scenario.task.window(0, steps)
    beyond = np.maximum(np.maximum(task.lower - outputs, outputs - task.upper), 0)
    cost = task.cost(outputs, inputs, scenario.log.inputs[-1, 0])
    return Outcome(float(np.mean(beyond > 0)), float(beyond.max()), cost, seconds)


def in_hindsight(
    scenario: Scenario, problem: drsls.Problem, rate: float, start: float
) -> tuple[float, Outcome]:
    """The least back-off, by bisection, with which nominal MPC breaks the limits at ``rate``."""
    low, high = 0.0, start
    for _ in range(_BISECTIONS):
        if (best := close_loop(scenario, NominalMPC(problem, high))).broken <= rate:
            break
        low, high = high, 2 * high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (outcome := close_loop(scenario, NominalMPC(problem, middle))).broken <= rate:
            high, best = middle, outcome
        else:
            low = middle
    return high, best


def compare(name: str, seed: int, with_do_mpc: bool) -> list[list[object]]:
    scenario = SCENARIOS[name](seed)
    problem = drsls.identify(scenario.log, horizon=scenario.horizon).problem
    controller = Ours(problem, scenario)
    ours, nominal = close_loop(scenario, controller), close_loop(scenario, NominalMPC(problem))
    back_off, tuned = in_hindsight(scenario, problem, ours.broken, nominal.worst)
    recovery = controller.statuses.count("recovery") / len(controller.statuses)
    coverage = controller.controller.watch.coverage[0]
    rows = [
        ("ours", ours, f"recovery {recovery:.1%}, coverage {coverage:.1%}"),
        ("nominal", nominal, ""),
        ("hindsight back-off", tuned, f"back-off {back_off:.3g} °C"),
    ]
    if with_do_mpc:
        staged = close_loop(scenario, MultiStageMPC(problem, scenario.task))
        rows.append(("do-mpc multi-stage", staged, ""))
    return [
        [
            *(name, seed, label, f"{x.broken:.1%}", round(x.worst, 2), round(x.cost, 1)),
            *(f"{x.cost / tuned.cost - 1:+.1%}", round(1e3 * x.seconds, 1), note),
        ]
        for label, x, note in rows
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--do-mpc", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    headers = ("plant", "seed", "controller", "steps outside", "worst, °C", "cost")
    for name in arguments.only:
        rows = [row for seed in arguments.seeds for row in compare(name, seed, arguments.do_mpc)]
        print_table((*headers, "over hindsight", "step, ms", "notes"), rows)


if __name__ == "__main__":
    main()
