"""Closed loops on simulated plants: adaptive and certified margins beside a tuned back-off.

Every controller has the same identified model, forecasts and noise, and acts on the current
reading. Ours have a tail of 0.05 and no tuning. The peers are nominal MPC, without and with a load
estimate, each with the least back-off that breaks the limits in 5% of steps, found in hindsight.
"""

from __future__ import annotations

import argparse
import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from closed_loop_scenarios import AFTER_CHANGE, SCENARIOS, SEEDS, TAIL, Scenario, Task
from mpc_peers import NominalMPC

import pyomo_drsls as drsls
from pyomo_drsls._cli.output import print_table

Step = Callable[[float, np.ndarray, Task], float]


class Outcome(NamedTuple):
    """``late`` is the share of violations over the steps after the middle."""

    cost: float
    broken: float
    late: float


def ours(problem: drsls.Problem, scenario: Scenario, **options: Any) -> Step:
    def stated(task: Task) -> dict[str, Any]:
        cost: drsls.Cost = drsls.LinearCost(input_weights=task.price)
        if task.tracking:
            cost = drsls.QuadraticCost(
                output_weights=task.tracking,
                output_reference=task.reference,
                input_rate_weights=task.smoothing,
            )
        inputs = {"input_min": task.least_input, "input_max": task.most_input}
        limits = drsls.BoxLimits(output_min=task.lower, output_max=task.upper, **inputs)
        return {"cost": cost, "limits": limits}

    first = stated(scenario.task.window(0, scenario.horizon + 1))
    problem = problem.replace(
        cvar_tail=TAIL, grouping="each", forecast_errors=scenario.forecast_errors, **first
    )
    controller = drsls.RecedingHorizonController(problem, readings="current", **options)

    def step(measured: float, forecast: np.ndarray, task: Task) -> float:
        controller.update(**stated(task))
        return controller.step(measured, forecast=forecast if forecast.size else None).input[0]

    return step


def nominal(problem: drsls.Problem, task: Task, back_off: float, load_steps: float) -> Step:
    peer = NominalMPC(problem, task.tracking, task.smoothing, load_steps=load_steps)

    def step(measured: float, forecast: np.ndarray, task: Task) -> float:
        limits = task.lower, task.upper, task.least_input, task.most_input
        peer.aim(task.reference, task.price, *limits, back_off)
        return peer.step(np.array([measured]), forecast)[0]

    return step


def close_loop(scenario: Scenario, controller: Step, *, changes: bool = False) -> Outcome:
    plant, steps = copy.deepcopy(scenario.plant), len(scenario.forecasts)
    outputs, inputs = np.zeros(steps), np.zeros(steps)
    for step, forecast in enumerate(scenario.forecasts):
        if changes and step == steps // 2:
            plant.change()
        task = scenario.task.window(step, scenario.horizon + 1)
        inputs[step] = controller(plant.read(), forecast, task)
        outputs[step] = plant.step(inputs[step])
    task = scenario.task.window(0, steps)
    broken = (outputs < task.lower) | (outputs > task.upper)
    cost = task.cost(outputs, inputs, scenario.log.inputs[-1, 0])
    return Outcome(cost, broken.mean(), broken[steps // 2 :][:AFTER_CHANGE].mean())


def tuned_back_off(scenario: Scenario, problem: drsls.Problem, load_steps: float) -> float:
    """The least back-off that breaks the limits in at most 5% of steps, by bisection."""

    def is_enough(back_off: float) -> bool:
        peer = nominal(problem, scenario.task, back_off, load_steps)
        return close_loop(scenario, peer).broken <= TAIL

    low, high = 0.0, float(problem.samples.std())
    while not is_enough(high) and high < 1e3 * problem.samples.std():
        low, high = high, 2 * high
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def compare(scenario: Scenario, kinds: list[str]) -> dict[str, list[float]]:
    """For each controller: its cost over each peer's, its violations, and the late ones."""
    problem = drsls.identify(scenario.log, horizon=scenario.horizon, feedthrough=False).problem
    makers: dict[str, Callable[[], Step]] = {}
    for name, steps in (("back-off", np.inf), ("back-off, offset-free", 8.0)):
        back_off = tuned_back_off(scenario, problem, steps)
        makers[name] = lambda x=back_off, y=steps: nominal(problem, scenario.task, x, y)
    for kind in kinds:
        makers[kind] = lambda x=kind: ours(problem, scenario, margins=x, bound="calibrated")
    plain = {name: close_loop(scenario, make()) for name, make in makers.items()}
    peers = np.array([x.cost for x in plain.values()][:2])
    return {
        name: [
            *plain[name].cost / peers,
            plain[name].broken,
            close_loop(scenario, make(), changes=True).late,
        ]
        for name, make in makers.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--margins", nargs="+", default=["adaptive", "certified"])
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("default", drsls.DRSLSWarning)
    for plant in arguments.only:
        runs = [compare(SCENARIOS[plant](seed), arguments.margins) for seed in arguments.seeds]
        for name in runs[0]:
            costs, (broken, late) = np.split(np.mean([x[name] for x in runs], axis=0), 2)
            each = " ".join(f"{x[name][0]:.2f}" for x in runs)
            rows.append(
                [plant, name, *map("{:.3f}".format, costs), f"{broken:.1%}", f"{late:.1%}", each]
            )
    costs = "cost over back-off", "over offset-free"
    print_table(("plant", "controller", *costs, "violations", "after the change", "by seed"), rows)


if __name__ == "__main__":
    main()
