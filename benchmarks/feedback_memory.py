"""What a short feedback memory costs in guaranteed cost, and saves in time, within one run."""

from __future__ import annotations

import argparse
import time

import benchmark_problems as problems
from threadpoolctl import threadpool_limits

import pyomo_drsls as drsls
from pyomo_drsls._cli.output import print_table

MEMORIES = (8, 4, 2, 0)


def cases(horizon: int) -> dict[str, tuple[drsls.Problem, str]]:
    stable = problems.stable(100, horizon)
    # Much beyond this horizon, the default solver does not optimise a whole calibrated Φu.
    calibrated = problems.stable(100, 20).replace(
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=1, input_weights=0.1),
    )
    plants = [drsls.Plant(A=a, B=b, C=1.0, L=0.8) for a in (0.945, 0.955) for b in (0.97, 1.03)]
    calibrated = calibrated.replace(calibration=drsls.calibration_from_plants(calibrated, plants))
    tank = problems.resampled(drsls.load_problem("quadruple-tank"), 100)
    return {
        f"stable, T = {horizon}, Theorem 3": (stable, "theorem"),
        f"stable, T = {horizon}, sharp": (stable, "sharp"),
        "stable, T = 20, calibrated": (calibrated, "calibrated"),
        "unstable, T = 15, sharp": (problems.unstable(), "sharp"),
        f"quadruple tank, T = {tank.horizon}, sharp": (tank, "sharp"),
    }


def solve(problem: drsls.Problem, bound: str, memory: int | None) -> tuple[float | None, float]:
    """The guaranteed cost of a joint solve, and its CPU seconds."""
    started = time.process_time()
    result = drsls.solve_joint(problem.replace(feedback=drsls.Feedback(memory)), bound=bound)
    return result.objective, time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizon", type=int, default=30, help="of the stable plant (default 30)")
    horizon = parser.parse_args().horizon
    threadpool_limits(limits=1)
    drsls.solve_joint(drsls.load_problem("tiny"))
    rows = []
    for name, (problem, bound) in cases(horizon).items():
        best, whole = solve(problem, bound, None)
        row = [name]
        for memory in MEMORIES:
            cost, seconds = solve(problem, bound, memory)
            loss = "no policy" if cost is None or best is None else f"{cost / best - 1:+.1%}"
            row.append(f"{loss}, {whole / seconds:.1f}×")
        rows.append(row)
    print_table(("more cost, times faster", *(f"memory {x}" for x in MEMORIES)), rows)


if __name__ == "__main__":
    main()
