"""The policy that a command judges: one from a file, or else one that is tuned on the spot."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .._errors import InputError
from .options import add_bound
from .output import progress_line
from .solve import exit_code, show_result

if TYPE_CHECKING:
    from .._policy.policy import Policy
    from .._problem.problem import Problem


def add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policy_file",
        nargs="?",
        metavar="POLICY",
        help="a policy file; without one, the problem is first solved jointly under --bound",
    )
    parser.add_argument("--policy", metavar="FILE", help="the same as POLICY")
    add_bound(parser, "the policy's own, or else the problem's")


def given_policy(problem: Problem, arguments: argparse.Namespace) -> tuple[Policy | None, str]:
    """The policy in a file, if one is named, and the bound that it is to be judged by."""
    from .._analysis.simulation import judging_bound
    from .._io.policy_file import load_policy

    paths = [path for path in (arguments.policy_file, arguments.policy) if path is not None]
    if len(paths) > 1:
        raise InputError("give the policy once: as POLICY, or with --policy")
    policy = load_policy(paths[0]) if paths else None
    return policy, judging_bound(problem, policy, arguments.bound)


def tuned_policy(problem: Problem, bound: str, arguments: argparse.Namespace) -> Policy | int:
    """The policy of a joint solve or, once a solve without one has been reported, the exit code."""
    from .._design.solve import solve_joint

    with progress_line() as progress:
        result = solve_joint(problem, bound=bound, progress=progress)
    if result.interrupted:
        raise KeyboardInterrupt
    if result.policy is None:
        show_result(result, arguments)
        return exit_code(result)
    if not arguments.json:
        print(f"Policy: tuned jointly under the {result.bound} bound ({result.status}).\n")
    return result.policy
