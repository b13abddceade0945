"""Time this installation beside another one, such as the last release, on the same solves.

    python benchmarks/side_by_side.py OTHER/.venv/bin/python
    python benchmarks/side_by_side.py OTHER        a checkout, run with this interpreter

The two take turns, and the least processor time of each counts. Both get their fastest engines. A
row that is more than 15% slower here, or whose objectives disagree, is exit code 1.
"""

from __future__ import annotations

import argparse
import inspect
import itertools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import benchmark_problems as problems
import numpy as np

import pyomo_drsls as drsls
from pyomo_drsls._cli.output import print_table

_SLOWEST = 1.15
_STEPS = "ten controller steps"
# Each row is repeated until it has taken this long.
_SECONDS_OF_REPEATS, _MOST_REPEATS = 3.0, 7


def rows() -> dict[str, Callable[[], drsls.Result]]:
    has_choice = "solver" in inspect.signature(drsls.solve_fixed).parameters
    fixed = partial(drsls.solve_fixed, **({"solver": "auto"} if has_choice else {}))
    found: dict[str, Callable[[], drsls.Result]] = {}
    for name, (make, rho, sigma) in problems.FAMILY.items():
        problem = make()
        found[f"{name}: fixed"] = partial(fixed, problem, rho=rho, sigma=sigma)
        found[f"{name}: joint"] = partial(drsls.solve_joint, problem)
        found[f"{name}: joint, sharp"] = partial(drsls.solve_joint, problem, bound="sharp")
    grid = {"rho": np.linspace(0, 0.009, 10), "sigma": np.linspace(1, 4, 10)}
    found["unstable: 10 × 10 grid"] = partial(fixed, problems.unstable(), **grid)
    found["stable, T = 30: fixed"] = partial(fixed, problems.stable(1000, 30), rho=0.002, sigma=2)
    for name, bound in itertools.product(("unstable", "paper", "CVaR"), ("theorem", "sharp")):
        found[f"{name}: {_STEPS}, {bound}"] = _steps(problems.FAMILY[name][0](), bound).__next__
    return found


def _steps(problem: drsls.Problem, bound: str) -> Iterator[Any]:
    """Every tenth step of a closed loop. The first turn pays for the start, and does not count."""
    plant, state = problem.plant, problem._state
    loop = drsls.RecedingHorizonController(problem, bound=bound)
    step = loop.step()
    for count, noise in enumerate(problem.samples[:, :1], 1):
        measured = plant.C @ state + plant.D @ step.input + noise
        state = plant.next_state(state, step.input, measured)
        step = loop.step(measured)
        if count % 10 == 0:
            yield step


def serve() -> None:
    """Answer each row's name with its time and objective."""
    work = rows()
    drsls.solve_joint(drsls.load_problem("tiny"))
    for line in sys.stdin:
        started = time.process_time()
        result = work[json.loads(line)]()
        engines = "+".join(getattr(result, "engines", ()))
        print(json.dumps([time.process_time() - started, result.objective, engines]), flush=True)


def _ask(server: subprocess.Popen[str], name: str) -> tuple[float, float, str]:
    assert server.stdin and server.stdout
    print(json.dumps(name), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def _spent(runs: list[list[tuple[float, float, str]]]) -> float:
    return sum(here[0] for here, _ in runs)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", type=Path, help="the other interpreter, or the other checkout")
    parser.add_argument("--match", default="", help="only the rows whose names have this text")
    arguments = parser.parse_args()
    table, failures = [], 0
    options = {"cwd": Path(__file__).parent, "text": True}
    options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    other = arguments.other.absolute()
    sides = [(sys.executable, Path(drsls.__file__).parents[1])]
    sides.append((sys.executable, other) if other.is_dir() else (other, ""))
    with ExitStack() as stack:
        servers = [
            stack.enter_context(
                subprocess.Popen(
                    [python, "-c", "import side_by_side as x; x.serve()"],
                    env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(path)},
                    **options,
                )
            )
            for python, path in sides
        ]
        for name in (name for name in rows() if arguments.match in name):
            runs: list[list[tuple[float, float, str]]] = []
            while len(runs) < 2 or (
                len(runs) < _MOST_REPEATS and _spent(runs) < _SECONDS_OF_REPEATS
            ):
                runs.append([_ask(server, name) for server in servers])
            (here, ours, engines), (there, theirs, _) = (
                min(own, key=lambda run: run[0]) for own in zip(*runs, strict=True)
            )
            # Two closed loops drift apart, so their objectives need not agree.
            difference = 0 if _STEPS in name else abs(ours / theirs - 1)
            failures += here > _SLOWEST * there or difference > 1e-4
            figures = [float(f"{x:.3g}") for x in (here, there, here / there)]
            table.append([name, engines, *figures, float(f"{difference:.1g}")])
    print_table(("work", "engines here", "here, s", "there, s", "ratio", "differ by"), table)
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
