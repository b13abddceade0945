"""The policy that a command judges: one from a file, or else one that is tuned on the spot."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .._errors import InputError

if TYPE_CHECKING:
    from .._problem.problem import Problem
    from .._theory.policy import Policy


def add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policy_file",
        nargs="?",
        metavar="POLICY",
        help="a policy file; without one, the problem is first solved jointly under --bound",
    )
    parser.add_argument("--policy", metavar="FILE", help="the same as POLICY")


def obtain_policy(problem: Problem, arguments: argparse.Namespace) -> Policy | int:
    """The policy or, once a solve without one has been reported, the exit code."""
    from .._files.policy_file import load_policy

    paths = [path for path in (arguments.policy_file, arguments.policy) if path is not None]
    if len(paths) > 1:
        raise InputError("give the policy once: as POLICY, or with --policy")
    if paths:
        return load_policy(paths[0])

    from .._tuning.joint import solve_joint
    from .output import progress_line
    from .report import exit_code, show_result

    with progress_line() as progress:
        result = solve_joint(problem, bound=arguments.bound, progress=progress)
    if result.interrupted:
        raise KeyboardInterrupt
    if result.policy is None:
        show_result(result, arguments)
        return exit_code(result)
    if not arguments.json:
        print(f"Policy: tuned jointly under the {result.bound} bound ({result.status}).\n")
    return result.policy
