"""drsls verify: search for the worst case of a policy, and set it beside the guarantees."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from typing import TYPE_CHECKING

from .._errors import DRSLSWarning
from .options import EXIT_NO_POLICY, add_bound, add_problem, add_seed
from .policy_source import add_policy, obtain_policy

if TYPE_CHECKING:
    from .._theory.worst_case import Verification


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add_policy(parser)
    add_bound(parser)
    parser.add_argument(
        "--starts",
        type=int,
        default=12,
        metavar="N",
        help="starting plants for the cost and for each group of limits (default 12)",
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    from .._files.problem_file import load_problem
    from .._problem.arrays import as_integer
    from .output import print_json, progress_line

    # Checked here as well, so that a slip does not cost a whole solve.
    as_integer(arguments.starts, "--starts", minimum=1)
    as_integer(arguments.seed, "--seed", minimum=0)
    problem = load_problem(arguments.problem)
    policy = obtain_policy(problem, arguments)
    if isinstance(policy, int):
        return policy

    from .._theory.worst_case import describe_excess, verify

    with progress_line() as progress, warnings.catch_warnings():
        # A disproved guarantee is reported below, as an error.
        warnings.simplefilter("ignore", DRSLSWarning)
        verification = verify(
            problem, policy, seed=arguments.seed, starts=arguments.starts, progress=progress
        )
    if arguments.json:
        print_json(verification.to_dict())
    else:
        _print_report(verification, problem.cvar_tail)
    if verification.consistent:
        return 0
    print(f"drsls: error: {describe_excess(verification)}", file=sys.stderr)
    return EXIT_NO_POLICY


def _print_report(verification: Verification, tail: float | None) -> None:
    from .output import print_table

    headers = ["on the samples", "worst found", "sharp bound", "Theorem 3"]
    cost, sharp, theorem = verification.cost, verification.sharp, verification.theorem
    print_table(
        ["", *headers],
        [["expected cost", cost.sample_value, cost.reached, cost.sharp, cost.theorem]],
    )
    if verification.limits:
        rows = []
        for case, by_sharp, by_theorem in zip(
            verification.limits, sharp.limits, theorem.limits, strict=True
        ):
            if case.exceeded:
                verdict = "BOUND EXCEEDED"
            elif by_sharp.met:
                verdict = "guaranteed" if by_theorem.met else "guaranteed by the sharp bound"
            else:
                verdict = "can be broken" if case.reached > case.tolerance else "not guaranteed"
            values = [case.sample_value, case.reached, case.sharp, case.theorem]
            rows.append([case.name, *values, verdict])
        measure = "expectation" if tail is None else f"CVaR over the worst {100 * tail:g}%"
        title = f"\nLimits ({measure}, in scaled units; met at 0 or below)"
        print_table(["group", *headers, "verdict"], rows, title)

    print()
    if not math.isfinite(cost.sharp):
        print(f"Neither bound applies: γ₁‖Φu‖ is {sharp.rho:.4g}, and both need it below 1.")
    elif verification.consistent:
        print("The search passed neither bound.")
        if cost.sharp:
            short = max(cost.sharp - cost.reached, 0) / abs(cost.sharp)
            print(f"Its worst cost is {short:.2%} below the sharp bound.")
    if unmet := sum(not limit.met for limit in sharp.limits):
        print(
            f"{unmet} of {len(sharp.limits)} group(s) of limits have no guarantee, and the search "
            f"broke {len(verification.broken_limits)} of them."
        )
