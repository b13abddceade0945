"""drsls verify: search for the worst case of a policy, and set it beside the guarantees."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from typing import TYPE_CHECKING

from .._bounds import BOUNDS
from .._errors import DRSLSWarning
from .options import EXIT_NO_POLICY, add_number, add_problem, add_seed, keywords, read_problem
from .output import print_json, print_table, progress_line
from .solve import add_policy, given_policy, tuned_policy

if TYPE_CHECKING:
    from .._analysis.worst_case.verify import Verification, WorstCase


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add_policy(parser)
    words = "starting points for the cost and for each group of limits"
    add_number(parser, "--starts", "N", 12, words)
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    from .._problem.arrays import as_integer

    # Checked here as well, so that a slip does not cost a whole solve.
    as_integer(arguments.starts, "--starts", minimum=1)
    as_integer(arguments.seed, "--seed", minimum=0)
    problem = read_problem(arguments)
    given, bound = given_policy(problem, arguments)
    policy = given or tuned_policy(problem, bound, arguments)
    if isinstance(policy, int):
        return policy

    from .._analysis.worst_case.verify import describe_excess, verify

    # A disproved guarantee is reported below, as an error.
    quiet = warnings.catch_warnings(action="ignore", category=DRSLSWarning)
    with progress_line() as progress, quiet:
        search = keywords(arguments, "seed", "starts")
        verification = verify(problem, policy, bound=bound, progress=progress, **search)
    if arguments.json:
        print_json(verification.to_dict())
    else:
        _print_report(verification, problem.cvar_tail)
    if verification.consistent:
        return 0
    print(f"drsls: error: {describe_excess(verification)}", file=sys.stderr)
    return EXIT_NO_POLICY


def _print_report(verification: Verification, tail: float | None) -> None:
    cost, tightest, theorem = verification.cost, verification._tightest, verification.theorem
    bounds = {x: BOUNDS[x].label for x in reversed(BOUNDS) if getattr(verification, x, None)}
    headers = ["on the samples", "worst found", *bounds.values()]

    def values(case: WorstCase) -> list[float]:
        return [case.sample_value, case.reached, *(getattr(case, key) for key in bounds)]

    print_table(["", *headers], [["expected cost", *values(cost)]])
    if verification.limits:
        rows = []
        for index, case in enumerate(verification.limits):
            if case.exceeded:
                verdict = "BOUND EXCEEDED"
            elif not tightest.limits[index].met:
                verdict = "can be broken" if case.reached > case.tolerance else "not guaranteed"
            elif theorem and not theorem.limits[index].met:
                verdict = "guaranteed by the sharp bound"
            else:
                verdict = "guaranteed"
            rows.append([case.name, *values(case), verdict])
        measure = "expectation" if tail is None else f"CVaR over the worst {100 * tail:g}%"
        title = f"\nLimits ({measure}, in scaled units; met at 0 or below)"
        print_table(["group", *headers, "verdict"], rows, title)

    print()
    if theorem and not math.isfinite(tightest.cost):
        print(f"Neither bound applies: γ₁‖Φu‖ is {tightest.rho:.4g}, and both need it below 1.")
    elif verification.consistent:
        print("The search", "passed neither bound." if theorem else "stayed within the bound.")
        if tightest.cost and math.isfinite(tightest.cost):
            short = max(tightest.cost - cost.reached, 0) / abs(tightest.cost)
            print(f"Its worst cost is {short:.2%} below the {BOUNDS[tightest.bound].label}.")
    if tightest.failed_assumptions:
        print(f"The guarantee does not apply: {'; '.join(tightest.failed_assumptions)}.")
    if unmet := sum(not limit.met for limit in tightest.limits):
        print(
            f"{unmet} of {len(tightest.limits)} group(s) of limits have no guarantee, and the "
            f"search broke {len(verification.broken_limits)} of them."
        )
