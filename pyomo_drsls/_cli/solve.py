"""drsls fixed, joint and compare, and the policy that simulate and verify read or design."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import TYPE_CHECKING

from .._errors import InputError
from .._plots.notebook import significant
from . import options
from .output import check_file, check_plot, format_cell, print_json, print_table, progress_line

if TYPE_CHECKING:
    from .._design.result import Result
    from .._design.solve import Comparison
    from .._policy.policy import Policy
    from .._problem.problem import Problem

_TUNABLES = {"rho": "ρ", "sigma": "σ", "delta": "δ"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    from .._design.solvers import SOLVERS

    mode = parser.prog.split()[-1]
    parser.set_defaults(mode=mode)
    options.add_problem(parser)
    default = "highs under the theorem, otherwise auto" if mode == "fixed" else "auto"
    solvers = (
        f"{', '.join(SOLVERS)}, or any that Pyomo knows, such as glpk; highs is HiGHS alone, and "
        f"auto chooses among our engines (default: {default})"
    )
    if mode == "compare":
        solvers = f"the joint solvers to run: {solvers}"
        parser.add_argument("--solver", "--solvers", nargs="+", action="extend", help=solvers)
    else:
        parser.add_argument("--solver", default="auto" if mode == "joint" else None, help=solvers)
    add_values = partial(parser.add_argument, type=float, nargs="+", action="extend")
    for name, symbol in _TUNABLES.items() if mode != "joint" else ():
        bound = "sharp or calibrated" if name == "delta" else "theorem"
        words = f"values of {symbol} for the {bound} bound (default: scaled to the problem)"
        add_values(f"--{name}", metavar=name[0].upper(), help=words)
    options.add_bound(parser)
    if mode != "fixed":
        options.add_gap(parser)
    options.add_time_limit(parser)
    parser.add_argument("-o", "--output", metavar="FILE.json", help="save the policy")
    plotted = "the cost over the grid" if mode == "compare" else "the predicted trajectories"
    options.add_plot(parser, plotted)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        # The suffix keeps a slip from replacing the problem or its data.
        if not arguments.output.lower().endswith(".json"):
            raise InputError("expected a name ending in .json for the policy", arguments.output)
        check_file(arguments.output)
    check_plot(arguments.plot)
    problem = options.read_problem(arguments)

    from .._design.solve import compare, solve_fixed, solve_joint

    keywords = options.keywords(arguments, *_TUNABLES, "bound", "gap", "time_limit")
    if arguments.mode == "compare":
        with progress_line() as progress:
            comparison = compare(problem, arguments.solver or "auto", progress=progress, **keywords)
        return _report_comparison(comparison, arguments)
    solve = solve_fixed if arguments.mode == "fixed" else solve_joint
    with progress_line() as progress:
        result = solve(problem, solver=arguments.solver, progress=progress, **keywords)
    _show_result(result, arguments)
    _save_policy(result, arguments)
    if arguments.plot is not None and result.policy is not None:
        result.plot(arguments.plot)
    return _exit_code(result)


def _exit_code(result: Result) -> int:
    if result.policy is not None:
        return 0
    return options.EXIT_INFEASIBLE if result.status == "infeasible" else options.EXIT_NO_POLICY


def _show_result(result: Result, arguments: argparse.Namespace) -> None:
    _await_diagnosis(result)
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
        values = {x: getattr(result, name) for name, x in (_TUNABLES | {"epsilon": "ε"}).items()}
        print(", ".join(f"{key} = {format_cell(x)}" for key, x in values.items() if x is not None))
        for header, rows in result.guarantee._tables():
            print()
            print_table(header, rows)
    if result.diagnosis is not None:
        print(f"\n{result.diagnosis}")


def _await_diagnosis(result: Result) -> None:
    """A diagnosis takes several solves, so say that it is under way."""
    if result.status == "infeasible":
        with progress_line() as progress:
            progress("infeasible: working out why")
            _ = result.diagnosis


def _save_policy(result: Result, arguments: argparse.Namespace) -> None:
    from .._io.policy_file import save_policy

    if arguments.output is not None and result.policy is not None:
        save_policy(result.policy, arguments.output)
        if not arguments.json:
            print(f"\nThe policy is in {arguments.output}.")


def _report_comparison(comparison: Comparison, arguments: argparse.Namespace) -> int:
    _await_diagnosis(comparison.joint)
    if arguments.json:
        print_json(comparison.to_dict())
    else:
        _print_comparison(comparison)
    best = comparison.joint if comparison.joint.policy is not None else comparison.fixed
    _save_policy(best, arguments)
    if arguments.plot is not None:
        comparison.plot(arguments.plot)
    for reason in comparison.refusals.values():
        print(f"drsls: error: {reason}", file=sys.stderr)
    if comparison.refusals:
        return options.EXIT_NO_POLICY
    return 0 if best.policy is not None else _exit_code(comparison.joint)


def _print_comparison(comparison: Comparison) -> None:
    from .._model.formulation import formulation_of

    tunables, rows = formulation_of(comparison.fixed.bound).tunables, []
    for label, result in comparison._labelled():
        # A grid's bound covers its own points only, so it would mislead beside the others.
        gap = result.gap and significant(result.gap, 2)
        proof = (None, None) if result.grid else (result.lower_bound, gap)
        values = [(x := getattr(result, name, None)) and significant(x, 4) for name in tunables]
        engines, seconds = "+".join(result.engines), round(result.seconds, 2)
        rows.append([label, engines, result.status, result.objective, *values, *proof, seconds])
    symbols = [tunable.symbol for tunable in tunables.values()]
    headers = ("mode", "engines", "status", "cost", *symbols, "lower bound", "gap", "seconds")
    print_table(headers, rows)
    print()
    if (gap := comparison.gap) is not None:
        # Within the search's own gap, or after a time limit, a grid point can come out ahead.
        apart = f"{abs(gap):.2%} {'more' if gap > 0 else 'less'} than"
        verdict = apart if abs(gap) >= 1e-4 else "the same as"
        print(f"The best grid point costs {verdict} joint mode.")
    if (saving := comparison.sharp_saving) is not None:
        print(f"The sharp bound would save {max(saving, 0.0):.1%}: use --bound sharp.")
    for label, result in comparison._labelled():
        if result.message:
            print(f"Note ({label}): {result.message}")
    if comparison.joint.diagnosis is not None:
        print(comparison.joint.diagnosis)


def add_policy(parser: argparse.ArgumentParser) -> None:
    words = "a policy file; without one, the problem is first solved jointly under --bound"
    parser.add_argument("policy_file", nargs="?", metavar="POLICY", help=words)
    parser.add_argument("--policy", metavar="FILE", help="the same as POLICY")
    options.add_bound(parser, "the policy's own, or else the problem's")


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
        _show_result(result, arguments)
        return _exit_code(result)
    if not arguments.json:
        print(f"Policy: tuned jointly under the {result.bound} bound ({result.status}).\n")
    return result.policy
