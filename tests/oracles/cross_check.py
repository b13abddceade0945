"""Check the solvers against independent answers on random problems, under the bounds with radii.

    python tests/oracles/cross_check.py                 seeds 0 to 199
    python tests/oracles/cross_check.py --first 17 --count 1
    python tests/oracles/cross_check.py --edges         the same, each pushed to a degenerate case

Fixed solves must agree with the extensive Pyomo model and with the CVXPY peer, both solved by
Clarabel. No solve may end ``unknown``, and no lower bound or claim of infeasibility may be
contradicted by a policy that the peer finds. The exit code is 1 if anything fails.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy_peer import Peer
from edge_problems import Case, edge_case
from extensive_oracle import ExtensiveOracle, OracleFailure
from joblib import Parallel, delayed
from random_problems import features, random_case

import pyomo_drsls as drsls

BOUNDS = ("theorem", "sharp")
GAP = 1e-4
SECONDS_PER_SOLVE = 60
# Relative tolerances. The peer is solved in the problem's own units, which costs it digits.
LINEAR_TOLERANCE, CONE_TOLERANCE, PEER_TOLERANCE, BOUND_TOLERANCE = 1e-5, 2e-4, 2e-4, 1e-6

Point = dict[str, Any]


@dataclass
class Findings:
    """What went wrong, what was covered, and the largest relative differences that were seen."""

    failures: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    largest: dict[str, float] = field(default_factory=dict)
    times: list[tuple[float, str, str]] = field(default_factory=list)

    def record(self, name: str, difference: float) -> None:
        self.largest[name] = max(self.largest.get(name, -math.inf), difference)

    def absorb(self, other: Findings) -> None:
        self.failures += other.failures
        self.counts += other.counts
        self.times += other.times
        for name, difference in other.largest.items():
            self.record(name, difference)


class BoundCheck:
    """Every check of one problem under one bound."""

    def __init__(self, case: Case, label: str, bound: str, findings: Findings) -> None:
        self.problem, fitted = case
        self.bound, self.findings, self.label = bound, findings, f"{label}, {bound}"
        self.rng = np.random.default_rng(list(self.label.encode()))
        self.options: dict[str, Any] = {"bound": bound, "time_limit": SECONDS_PER_SOLVE}
        self.peer = Peer(self.problem, bound)
        self.extensive = ExtensiveOracle(self.problem, bound)
        self.tolerance = CONE_TOLERANCE if "2-norm" in features(self.problem) else LINEAR_TOLERANCE
        self.fixed_options = self.options | {
            "solver": "highs" if self.tolerance == CONE_TOLERANCE else None
        }
        self.fitted = drsls.evaluate_policy(self.problem, fitted, bound=bound)
        # The least guaranteed cost of any policy seen so far, and where that policy came from.
        self.known = (self.fitted.cost if self.fitted.holds else math.inf, "the fitted policy")
        # A cost with terms of both signs can pass through zero, where ratios mean nothing.
        self.floor = 1e-2 * abs(self.fitted.cost_parts["sample_mean"])

    def run(self, thorough: bool) -> drsls.Result:
        joint = drsls.solve_joint(self.problem, gap=GAP, **self.options)
        self._check_result(joint, "joint")
        self.findings.counts[f"joint solves, {joint.status}"] += 1
        for point in self._fixed_points(joint)[: None if thorough else 2]:
            self._check_fixed(point)
        if thorough:
            self._check_result(
                drsls.solve_fixed(self.problem, **self.fixed_options), "default grid"
            )
        for point in self._probe_points(joint, 12 if thorough else 2):
            self._ask_peer(point)
        self._check_joint(joint)
        return joint

    def _fail(self, message: str) -> None:
        self.findings.failures.append(f"{self.label}: {message}")

    def _excess(self, value: float, reference: float) -> float:
        return (value - reference) / max(abs(reference), self.floor)

    def learn(self, policy: drsls.Policy, source: str) -> drsls.Guarantee:
        guarantee = drsls.evaluate_policy(self.problem, policy, bound=self.bound)
        if guarantee.holds:
            self.known = min(self.known, (guarantee.cost, source))
        return guarantee

    def _check_result(self, result: drsls.Result, name: str) -> None:
        # A relative gap cannot close on a cost that is all but zero.
        is_zero = result.lower_bound is not None and result.objective is not None
        is_zero = is_zero and -self._excess(result.lower_bound, result.objective) <= BOUND_TOLERANCE
        if result.status not in ("optimal", "infeasible") and not is_zero:
            self._fail(f"{name} ended {result.status}: {result.message}")
        if result.policy is None or result.objective is None:
            return
        guarantee = self.learn(result.policy, name)
        if not guarantee.holds or self._excess(guarantee.cost, result.objective) > BOUND_TOLERANCE:
            self._fail(f"the policy of {name} does not carry its guarantee of {result.objective}")

    def _check_fixed(self, point: Point) -> None:
        name = f"fixed at {point}"
        started = time.process_time()
        result = drsls.solve_fixed(self.problem, **self.fixed_options, **point)
        self.findings.times.append((time.process_time() - started, self.label, result.solver))
        self._check_result(result, name)
        self.findings.counts[f"fixed solves, {result.status}"] += 1
        try:
            expected = self.extensive.solve(**point)
        except OracleFailure:
            self.findings.counts["points that Clarabel could not solve, extensive model"] += 1
        else:
            kind = "cones" if self.tolerance == CONE_TOLERANCE else "linear"
            self._compare(name, result, f"extensive model ({kind})", expected, self.tolerance)
            if expected is not None and result.lower_bound is not None:
                self._check_below(f"the lower bound of {name}", result.lower_bound, expected)
        if (answer := self._ask_peer(point)) is None or not math.isnan(answer):
            self._compare(name, result, "peer", answer, PEER_TOLERANCE)

    def _compare(
        self, name: str, result: drsls.Result, other: str, expected: float | None, tolerance: float
    ) -> None:
        if expected is None or result.objective is None:
            agrees = expected is None and result.objective is None
        else:
            difference = abs(self._excess(result.objective, expected))
            self.findings.record(f"fixed solve against the {other}", difference)
            agrees = difference <= tolerance
        if not agrees:
            self._fail(f"{name} gives {result.objective}, and the {other} {expected}")

    def _ask_peer(self, point: Point) -> float | None:
        """The peer's optimum: None if there is none, and NaN if it cannot tell."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Solution may be inaccurate")
                value = self.peer.solve(**point)
        except (cp.SolverError, UserWarning):
            self.findings.counts["points that Clarabel could not solve, peer"] += 1
            return math.nan
        self.findings.counts["points solved by the peer"] += 1
        if value is not None:
            self.learn(self.peer.policy(), f"the peer at {point}")
        return value

    def _check_below(self, name: str, lower: float, cost: float) -> None:
        excess = self._excess(lower, cost)
        self.findings.record("lower bound above a feasible cost", excess)
        if excess > BOUND_TOLERANCE:
            self._fail(f"{name} is {lower}, above the feasible cost {cost}")

    def _check_joint(self, joint: drsls.Result) -> None:
        cost, source = self.known
        if joint.status == "infeasible" and math.isfinite(cost):
            self._fail(f"joint ended infeasible, but {source} is feasible at cost {cost}")
        if joint.status != "optimal":
            return
        if joint.objective is None or joint.lower_bound is None:
            self._fail("joint ended optimal without an objective and a lower bound")
            return
        gap = -self._excess(joint.lower_bound, joint.objective)
        self.findings.record("gap of a joint solve", gap)
        if gap > GAP * (1 + 1e-6):
            self._fail(f"joint ended optimal with a gap of {gap:.3g}")
        if math.isfinite(cost):
            self._check_below(f"the joint lower bound (against {source})", joint.lower_bound, cost)

    def _point(self, guarantee: drsls.Guarantee, factors: float | np.ndarray) -> Point:
        """The guarantee's own point, moved away from no feedback by ``factors``."""
        if self.bound == "sharp":
            radii = self.problem.uncertainty
            delta = guarantee.delta if guarantee.rho < 1 else radii.gamma1 + radii.gamma3
            return {"delta": float(np.max(factors) * (delta or 0.0))}
        on_rho, on_sigma = np.broadcast_to(factors, 2).tolist()
        return {
            "rho": min(on_rho * guarantee.rho, 0.9),
            "sigma": 1 + on_sigma * (guarantee.sigma - 1),
        }

    def _fixed_points(self, joint: drsls.Result) -> list[Point]:
        """Beside the joint optimum, anywhere, and beside the fitted policy."""
        beside = [] if joint.guarantee is None else [self._point(joint.guarantee, 1.001)]
        anywhere = self._point(self.fitted, 10 ** self.rng.uniform(-1, 0.5, 2))
        return [*beside, anywhere, self._point(self.fitted, 1.01)]

    def _probe_points(self, joint: drsls.Result, count: int) -> Iterator[Point]:
        """Where a better policy might hide: near the joint optimum, and far from it."""
        for index in range(count):
            if index % 2 and joint.guarantee is not None:
                yield self._point(joint.guarantee, np.exp(self.rng.normal(0, 0.1, 2)))
            else:
                yield self._point(self.fitted, 10 ** self.rng.uniform(-1.5, 0.7, 2))


def check_seed(seed: int, *, edge: bool = False, thorough: bool = False) -> Findings:
    """Check the joint solve and some fixed ones, under both bounds."""
    # Short past windows keep the problems small. The solvers are checked at the stated radii.
    warnings.filterwarnings("ignore", "the guarantee does not apply")
    name, case = edge_case(seed) if edge else ("", random_case(seed))
    label = f"seed {seed} ({name})" if edge else f"seed {seed}"
    findings = Findings(counts=Counter(f"problems: {x}" for x in features(case[0])))
    results: dict[str, drsls.Result] = {}
    for bound in BOUNDS:
        check = BoundCheck(case, label, bound, findings)
        by_theorem = results.get("theorem")
        if by_theorem is not None and by_theorem.policy is not None:
            check.learn(by_theorem.policy, "the optimum of Theorem 3")
        try:
            results[bound] = check.run(thorough)
        except drsls.DRSLSError as error:
            findings.failures.append(f"{check.label}: {error!r}")
    return findings


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--count", type=int, default=200, help="problems (default 200)")
    parser.add_argument(
        "--thorough", action="store_true", help="add the default grid, and more points"
    )
    parser.add_argument("--edges", action="store_true", help="use the degenerate problems")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes (default 1)")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    work = (
        delayed(check_seed)(seed, edge=arguments.edges, thorough=arguments.thorough)
        for seed in seeds
    )
    total = Findings()
    for findings in Parallel(arguments.jobs, return_as="generator")(work):
        for failure in findings.failures:
            print(failure, flush=True)
        total.absorb(findings)
    for name, count in sorted(total.counts.items()):
        print(f"{count:9d}  {name}")
    for name, difference in sorted(total.largest.items()):
        print(f"{difference:9.1e}  largest relative {name}")
    for seconds, label, solver in sorted(total.times)[-5:]:
        print(f"{seconds:9.1f}  processor seconds for a fixed solve on {solver} ({label})")
    print(f"{len(total.failures)} failure(s) on {len(seeds)} problem(s)")
    return 1 if total.failures else 0


if __name__ == "__main__":
    sys.exit(main())
