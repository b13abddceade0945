"""A result as text, as a stored policy and as an exit code."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .options import EXIT_INFEASIBLE, EXIT_NO_POLICY
from .output import check_file, format_cell, print_json, print_table, progress_line

if TYPE_CHECKING:
    from .._bounds.guarantee import Guarantee
    from .._design.result import Result


def exit_code(result: Result) -> int:
    if result.policy is not None:
        return 0
    return EXIT_INFEASIBLE if result.status == "infeasible" else EXIT_NO_POLICY


@contextmanager
def solving(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Check ``-o`` and ``--plot``, read the problem, and yield the keywords of the solve."""
    from .._io.problem_file import load_problem
    from .._plots.figures import check_figure_path

    if arguments.output is not None:
        # The suffix keeps a slip from replacing the problem or its data.
        if not arguments.output.lower().endswith(".json"):
            raise InputError("expected a name ending in .json for the policy", arguments.output)
        check_file(arguments.output)
    if arguments.plot is not None:
        check_figure_path(arguments.plot)
        check_file(arguments.plot)
    problem = load_problem(arguments.problem)
    names = ("rho", "sigma", "delta", "bound", "gap", "time_limit")
    given = {name: value for name, value in vars(arguments).items() if name in names}
    with progress_line() as progress:
        yield {"problem": problem, "progress": progress, **given}


def report_result(result: Result, arguments: argparse.Namespace) -> int:
    """Print a result, write what was asked for, and give the exit code."""
    show_result(result, arguments)
    save_policy_of(result, arguments)
    if arguments.plot is not None and result.policy is not None:
        result.plot(arguments.plot)
    return exit_code(result)


def save_policy_of(result: Result, arguments: argparse.Namespace) -> None:
    from .._io.policy_file import save_policy

    if arguments.output is not None and result.policy is not None:
        save_policy(result.policy, arguments.output)
        if not arguments.json:
            print(f"\nThe policy is in {arguments.output}.")


def await_diagnosis(result: Result) -> None:
    """A diagnosis takes several solves, so say that it is under way."""
    if result.status == "infeasible":
        with progress_line() as progress:
            progress("infeasible: working out why")
            _ = result.diagnosis


def show_result(result: Result, arguments: argparse.Namespace) -> None:
    await_diagnosis(result)
    if arguments.json:
        print_json(result.to_dict())
        return
    solver = result.solver
    if result.engines not in ((), (solver,)):
        solver += f" on {' + '.join(result.engines)}"
    details = [f"{solver}, {result.bound} bound, {result.seconds:.2f} s"]
    if len(result.grid) > 1:
        details.append(f"best of {len(result.grid)} grid points")
    print(f"Status: {result.status} ({'; '.join(details)})")
    if result.message:
        print(f"Note: {result.message}")
    if result.guarantee is not None:
        print(f"Guaranteed cost: {format_cell(result.objective)}")
    if result.lower_bound is not None and not result.grid:
        gap = "" if result.gap is None else f" (gap {result.gap:.2g})"
        print(f"Lower bound: {format_cell(result.lower_bound)}{gap}")
    if result.guarantee is not None:
        _print_guarantee(result.guarantee)
    if result.diagnosis is not None:
        print(f"\n{result.diagnosis}")


def _print_guarantee(guarantee: Guarantee) -> None:
    values = {
        "ρ": guarantee.rho,
        "σ": guarantee.sigma,
        "δ": guarantee.delta,
        "ε": guarantee.epsilon,
    }
    print(", ".join(f"{name} = {format_cell(x)}" for name, x in values.items() if x is not None))
    for header, rows in guarantee._tables():
        print()
        print_table(header, rows)
