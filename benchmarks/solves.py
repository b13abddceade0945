"""Time the solvers against CVXPY, SCIP and Ipopt, as ratios within one run.

Each time runs from a loaded problem to a checked policy, with model building, in a process of its
own. A solve that two tables share is measured once. Objectives that should agree are compared, and
a disagreement is exit code 1. ``--only family`` takes about three minutes.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import benchmark_problems as problems
import joblib
import numpy as np
import peers  # noqa: F401
from threadpoolctl import threadpool_limits

import pyomo_drsls as drsls
from pyomo_drsls._plots.figures import finish, new_figure

# A solve gives its objective, and names the engines that did the work.
Solve = Callable[..., tuple[float, str]]

# Quick work is repeated until it has taken this long, and its best time counts.
_SECONDS_OF_REPEATS, _MOST_REPEATS = 1.5, 7
# A forked server has not loaded what this process has, so the peak memory is the work's own.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["pyomo_drsls._design.solve", "pyomo_drsls._design.own_search"])
_MEASURED: dict[str, Measurement] = {}
_POINT = dict(zip(("rho", "sigma"), problems.FAMILY["unstable"][1:], strict=True))


@dataclass(frozen=True)
class Measurement:
    seconds: float
    objective: float
    engines: str
    megabytes: float


def fixed(problem: drsls.Problem, **settings: Any) -> tuple[float, str]:
    return _checked(drsls.solve_fixed(problem, **settings))


def joint(problem: drsls.Problem, **settings: Any) -> tuple[float, str]:
    return _checked(drsls.solve_joint(problem, **settings))


def cvxpy(
    problem: drsls.Problem, bound: str = "theorem", unit: float = 1.0, **point: Any
) -> tuple[float, str]:
    """One point, or the best of a grid, which CVXPY compiles once with Parameters."""
    from cvxpy_peer import Peer

    grid = point.pop("grid", [{}])
    peer = Peer(problem, bound, parameters=len(grid) > 1)
    best = min(x for settings in grid if (x := peer.solve(**point, **settings)) is not None)
    if len(grid) == 1:
        drsls.evaluate_policy(problem, peer.policy(), bound=bound)
    return unit * best, f"CVXPY, {point.get('solver', 'clarabel').lower()}"


def _checked(result: drsls.Result) -> tuple[float, str]:
    if result.objective is None or result.status not in ("optimal", "locally_optimal"):
        raise RuntimeError(f"{result}: {result.message}")
    return result.objective, "+".join(result.engines)


def _timed(solve: Solve, problem: drsls.Problem, settings: dict[str, Any]) -> Measurement:
    # Imports are not part of the work, and BLAS threads only slow either side down.
    (cvxpy if solve is cvxpy else fixed)(drsls.load_problem("tiny"), rho=0.0, sigma=1.0)
    threadpool_limits(limits=1)
    times: list[float] = []
    while sum(times) < _SECONDS_OF_REPEATS and len(times) < _MOST_REPEATS:
        started = time.perf_counter()
        objective, engines = solve(problem, **settings)
        times.append(time.perf_counter() - started)
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return Measurement(min(times), objective, engines, megabytes)


def measure(solve: Solve, problem: drsls.Problem, **settings: Any) -> Measurement:
    key = joblib.hash((solve.__name__, problem._scaled.G, problem.samples, settings))
    key += repr((problem.cost, problem.limits, problem.uncertainty))
    if key not in _MEASURED:
        with ProcessPoolExecutor(1, _PROCESSES) as pool:
            _MEASURED[key] = pool.submit(_timed, solve, problem, settings).result()
    return _MEASURED[key]


def print_table(headers: tuple[str, ...], rows: list[list[Any]], title: str) -> None:
    """In Markdown, as docs/explanation/validation.md has it."""
    print(f"{title}\n")
    for row in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def _seconds(measured: Measurement) -> str:
    return f"{float(f'{measured.seconds:.2g}'):g}"


def _beside(ours: Measurement, other: Measurement) -> str:
    return f"{_seconds(ours)} ({float(f'{other.seconds / ours.seconds:.2g}'):g}×) {ours.engines}"


def _disagreement(work: str, ours: Measurement, other: Measurement, within: float) -> list[str]:
    differs = abs(ours.objective / other.objective - 1) > within
    return [f"{work}: {ours.objective} against {other.objective}"] * differs


def family(arguments: argparse.Namespace) -> list[str]:
    rows, disagreements = [], []
    for name in arguments.problems:
        make, rho, sigma = problems.FAMILY[name]
        problem = theirs = make()
        point: dict[str, Any] = {"rho": rho, "sigma": sigma}
        units: dict[str, Any] = {}
        if make is problems.badly_scaled:
            # Clarabel calls this one unbounded, so it gets it in units near 1.
            theirs, units = problems.badly_scaled(1.0), {"unit": problems.LARGE_UNIT}
        peer = measure(cvxpy, theirs, **units, **point)
        row = [name, _seconds(peer)]
        for solver in ("highs", "auto"):
            ours = measure(fixed, problem, solver=solver, **point)
            row.append(_beside(ours, peer))
            disagreements += _disagreement(f"{name}, fixed on {solver}", ours, peer, 2e-5)
        row.append(_beside(measure(joint, problem), peer))
        # With more samples, CVXPY would take minutes under the sharp bound.
        if problem.n_samples <= 100:
            delta = drsls.solve_joint(theirs, bound="sharp").delta
            peer = measure(cvxpy, theirs, **units, bound="sharp", delta=delta)
            ours = measure(joint, problem, bound="sharp")
            row += [_seconds(peer), _beside(ours, peer)]
            disagreements += _disagreement(f"{name}, sharp", ours, peer, 1e-4)
        rows.append([*row, "", ""][:7])
        print(f"{name}: done", file=sys.stderr, flush=True)
    headers = ("Problem", "CVXPY", "Fixed, `highs`", "Fixed, `auto`", "Joint")
    print_table((*headers, "CVXPY, sharp", "Joint, sharp"), rows, "\nAgainst one CVXPY solve")
    return disagreements


def rivals(_: argparse.Namespace) -> list[str]:
    problem = problems.unstable()
    rhos, sigmas = np.linspace(0, 0.009, 10).tolist(), np.linspace(1, 4, 10).tolist()
    one, best = measure(fixed, problem, solver="highs", **_POINT), measure(joint, problem)
    grid = measure(cvxpy, problem, grid=[{"rho": x, "sigma": y} for x in rhos for y in sigmas])
    # Each comes with the solve whose objective it must have.
    found = [("fixed", measure(cvxpy, problem, solver="HIGHS", **_POINT), one)]
    found.append(("10 × 10 grid", grid, grid))
    for solver in ("highs", "auto"):
        ours = measure(fixed, problem, solver=solver, rho=rhos, sigma=sigmas)
        found.append((f"10 × 10 grid, `{solver}`", ours, grid))
    for info in drsls.list_solvers():
        if info.installed and info.name in ("highs", "ipopt", "scip"):
            found.append((f"joint, `{info.name}`", measure(joint, problem, solver=info.name), best))
    rows = [[work, x.engines, _seconds(x)] for work, x, _ in found]
    print_table(("Solve", "Engines", "Seconds"), rows, "\nOther routes, on the unstable example")
    return [line for work, *pair in found for line in _disagreement(work, *pair, 2e-4)]


def scaling(arguments: argparse.Namespace) -> list[str]:
    counts, horizons = (100, 300, 1000, 3000, 10_000), (7, 15, 30, 45, 60)
    at_point = {"solver": "auto", "rho": 0.002, "sigma": 2.0}
    by_count = {
        "fixed, highs": [
            measure(fixed, problems.unstable(n), solver="highs", **_POINT) for n in counts
        ],
        "joint": [measure(joint, problems.unstable(n)) for n in counts],
        "joint, sharp": [measure(joint, problems.unstable(n), bound="sharp") for n in counts],
    }
    by_horizon = {
        "fixed, auto": [measure(fixed, problems.stable(1000, t), **at_point) for t in horizons]
    }
    figure = new_figure(8.0, 3.4)
    panels = (
        ("N", counts, by_count, "unstable plant, T = 15"),
        ("T", horizons, by_horizon, "stable plant, N = 1,000"),
    )
    for panel, (symbol, sizes, series, title) in zip(figure.subplots(1, 2), panels, strict=True):
        for name, found in series.items():
            panel.loglog(sizes, [x.seconds for x in found], "o-", label=name)
        rows = [
            [name, *(f"{_seconds(x)} {x.engines}" for x in found), round(found[-1].megabytes)]
            for name, found in series.items()
        ]
        headers = (symbol, *(f"{size:,}" for size in sizes), "MB at the last")
        print_table(headers, rows, f"\n{title}")
        panel.set(title=title, xlabel=symbol, ylabel="seconds")
        panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        panel.set_xticks([], minor=True)
        panel.legend(frameon=False)
    finish(figure, arguments.plot)
    return []


def controller(_: argparse.Namespace) -> list[str]:
    rows, disagreements = [], []
    for name in ("unstable", "paper", "CVaR"):
        for bound in ("theorem", "sharp"):
            problem = problems.FAMILY[name][0]()
            warm, fresh, worst = _closed_loop(problem, bound, steps=20)
            figures = (float(f"{x:.3g}") for x in (warm, fresh, fresh / warm))
            rows.append([name, bound, *figures, float(f"{worst:.1g}")])
            disagreements += [f"controller, {name}, {bound}: {worst:.1g}"] * (worst > 1e-4)
    headers = ("problem", "bound", "step, s", "fresh, s", "times faster", "differ by")
    print_table(
        headers, rows, "\nA receding-horizon step against a fresh joint solve, over 20 steps"
    )
    return disagreements


def _closed_loop(problem: drsls.Problem, bound: str, steps: int) -> tuple[float, float, float]:
    plant, state = problem.plant, problem._state
    assert isinstance(plant, drsls.Plant) and state is not None
    loop = drsls.RecedingHorizonController(problem, bound=bound)
    step, times, worst = loop.step(), [], 0.0
    for noise in problem.samples[:steps, : problem.n_outputs]:
        measured = plant.C @ state + plant.D @ step.input + noise
        state = plant.next_state(state, step.input, measured)
        step = loop.step(measured)
        # As the step saw it: without the limits that no input can reach.
        fresh = drsls.solve_joint(loop._base, bound=bound)
        # Noise can take the plant past a limit. Both must then agree that there is no policy.
        if (step.status, fresh.status) != ("recovery", "infeasible"):
            times.append((step.seconds, fresh.seconds))
            worst = max(worst, abs((step.objective or np.inf) / _checked(fresh)[0] - 1))
    warm, cold = np.mean(times, axis=0).tolist()
    return warm, cold, worst


PARTS = {part.__name__: part for part in (family, rivals, scaling, controller)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    names = list(problems.FAMILY)
    parser.add_argument("--problems", nargs="+", choices=names, default=names, help="of family")
    parser.add_argument("--plot", metavar="FILE", help="draw the time against N and T")
    arguments = parser.parse_args()
    disagreements = [line for name in arguments.only for line in PARTS[name](arguments)]
    for line in disagreements:
        print(f"objectives disagree: {line}", file=sys.stderr)
    return 1 if disagreements else 0


if __name__ == "__main__":
    raise SystemExit(main())
