"""Try to refute the solvers' proofs on the hard problems, with policies known by construction.

    python tests/oracles/witness_check.py --count 2000 --record run.jsonl

Seeds take the kinds of plant and the three bounds in turn. Each problem gets a joint solve and a
fixed one with the default solvers, and every policy that they find joins the witnesses. A status is
false if a witness that passes ``evaluate_policy`` contradicts it, which is exit code 1. Seeds that
are in the record are not run again.
"""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hard_problems import hard_case

import pyomo_drsls as drsls

BOUNDS = ("theorem", "sharp", "calibrated")
GAP = 1e-4
# Of the processor, so that the count of undecided problems does not depend on the machine's load.
SECONDS_PER_SOLVE = 3.0
# A witness may use its limits' tolerance, and so cost a little less than the optimum.
TOLERANCE = 1e-5


def check_seed(seed: int, solver: str | None = None) -> dict[str, Any]:
    """The statuses of one problem's solves, and what is false in them."""
    bound, started = BOUNDS[seed % len(BOUNDS)], time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind, problem, policies = hard_case(seed, bound)
        known = [drsls.evaluate_policy(problem, x, bound=bound) for x in policies]
        joint = _solve(drsls.solve_joint, problem, bound=bound, solver=solver or "auto", gap=GAP)
        best = min((x for x in known if x.holds), key=lambda x: x.cost, default=known[-1])
        point = _point(best)
        fixed = _solve(drsls.solve_fixed, problem, bound=bound, solver=solver, **point)
        found = [x.policy for x in (joint, fixed) if x.policy is not None]
        checked = [drsls.evaluate_policy(problem, x, bound=bound) for x in found]
    least = min((x.cost for x in known + checked if x.holds), default=math.inf)
    false = [f"joint: {x}" for x in _contradictions(joint, least)]
    if not all(x.holds for x in checked):
        false.append("a returned policy does not hold")
    false += [f"fixed: {x}" for x in _contradictions(fixed, _cost_at(best, point))]
    statuses = {"joint": joint.status, "fixed": fixed.status}
    return {
        "seed": seed,
        "bound": bound,
        "kind": kind,
        **statuses,
        "false": false,
        "why": joint.message,
        "seconds": round(time.process_time() - started, 2),
    }


def _solve(
    solve: Callable[..., drsls.Result], problem: drsls.Problem, **options: Any
) -> drsls.Result:
    end = time.process_time() + SECONDS_PER_SOLVE

    def stop_in_time(_: str) -> None:
        if time.process_time() > end:
            raise KeyboardInterrupt

    try:
        return solve(problem, progress=stop_in_time, time_limit=10 * SECONDS_PER_SOLVE, **options)
    except drsls.DRSLSError as error:
        names = {"bound": options["bound"], "solver": "", "seconds": 0.0}
        return drsls.Result(problem=problem, status="refused", message=str(error), **names)


def _point(witness: drsls.Guarantee) -> dict[str, float]:
    """The witness's own tunables, where they are in range."""
    if witness.bound == "theorem":
        return {"rho": min(witness.rho, 0.9), "sigma": min(witness.sigma, 1e11)}
    return {"delta": min(witness.delta, 1e11)}


def _cost_at(witness: drsls.Guarantee, point: dict[str, float]) -> float:
    """What the witness is known to achieve in fixed mode."""
    is_there = all(getattr(witness, name) == value for name, value in point.items())
    # The calibrated bound's one δ stands for every row's, which costs a policy with feedback more.
    if witness.bound == "calibrated" and witness.delta and witness.responses.phi_u.any():
        return math.inf
    return witness.cost if witness.holds and is_there else math.inf


def _contradictions(result: drsls.Result, cost: float) -> list[str]:
    """``cost`` is that of a policy which is known to be feasible, or infinite."""
    # These costs are never negative, so not even "has no minimum" is a fair refusal.
    found = [result.message] if result.status == "refused" else []
    if result.status == "infeasible" and cost < math.inf:
        found.append(f"infeasible, but a policy holds at cost {cost}")
    if (result.lower_bound or -math.inf) > cost + TOLERANCE * abs(cost) + 1e-9:
        found.append(f"the lower bound {result.lower_bound} is above the cost {cost}")
    if result.status == "optimal" and not (result.gap is not None and result.gap <= GAP):
        found.append(f"optimal with a gap of {result.gap}")
    return found


def summary(records: list[dict[str, Any]]) -> str:
    lines = []
    for key in ("bound", "kind"):
        for value in dict.fromkeys(record[key] for record in records):
            own = [record for record in records if record[key] == value]
            counts = {mode: dict(Counter(x[mode] for x in own)) for mode in ("joint", "fixed")}
            lines.append(f"{value}: {len(own)} problems, {counts}")
    false = [f"seed {record['seed']}: {x}" for record in records for x in record["false"]]
    return "\n".join([*lines, *false, f"{len(false)} false claim(s) on {len(records)} problem(s)"])


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--count", type=int, default=2000, help="problems (default 2000)")
    parser.add_argument("--bounds", nargs="+", choices=BOUNDS, default=BOUNDS, help="only these")
    parser.add_argument("--solver", help="in place of the defaults")
    parser.add_argument("--record", type=Path, help="a file that keeps a line of JSON per seed")
    arguments = parser.parse_args()
    path = arguments.record
    lines = path.read_text().splitlines() if path and path.exists() else []
    records = {record["seed"]: record for record in map(json.loads, lines)}
    for seed in range(arguments.first, arguments.first + arguments.count):
        if seed not in records and BOUNDS[seed % len(BOUNDS)] in arguments.bounds:
            records[seed] = check_seed(seed, arguments.solver)
            if path:
                with path.open("a") as file:
                    print(json.dumps(records[seed]), file=file)
    print(summary(list(records.values())))
    return int(any(record["false"] for record in records.values()))


if __name__ == "__main__":
    sys.exit(main())
