"""``drsls compare``."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

from . import options
from .output import print_json, print_table
from .report import await_diagnosis, exit_code, save_policy_of, solving

if TYPE_CHECKING:
    from .._design.compare import Comparison
    from .._design.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument(
        "--solver",
        "--solvers",
        nargs="+",
        action="extend",
        help=f"the joint solvers to run: {options.solver_help('auto')}",
    )
    options.add_grid(parser)
    options.add_bound(parser)
    options.add_gap(parser)
    options.add_time_limit(parser)
    options.add_destinations(parser, "the cost over the grid")


def run(arguments: argparse.Namespace) -> int:
    with solving(arguments) as keywords:
        from .._design.compare import compare

        comparison = compare(solvers=arguments.solver or "auto", **keywords)
    await_diagnosis(comparison.joint)
    if arguments.json:
        print_json(comparison.to_dict())
    else:
        _print_comparison(comparison)
    best = comparison.joint if comparison.joint.policy is not None else comparison.fixed
    save_policy_of(best, arguments)
    if arguments.plot is not None:
        comparison.plot(arguments.plot)
    for reason in comparison.refusals.values():
        print(f"drsls: error: {reason}", file=sys.stderr)
    if comparison.refusals:
        return options.EXIT_NO_POLICY
    return 0 if best.policy is not None else exit_code(comparison.joint)


def _print_comparison(comparison: Comparison) -> None:
    from .._model.formulation import formulation_of

    fixed, joint, sharp = comparison.fixed, comparison.joint, comparison.sharp
    labelled = [(f"grid of {len(fixed.grid)}", fixed)]
    labelled += [(f"joint, {result.solver}", result) for result in comparison.joints]
    if sharp is not None:
        labelled.append(("joint, sharp bound", sharp))
    tunables = formulation_of(fixed.bound).tunables
    tuned, symbols = tuple(tunables), [tunable.symbol for tunable in tunables.values()]
    print_table(
        ("mode", "engines", "status", "cost", *symbols, "lower bound", "gap", "seconds"),
        [_row(label, result, tuned) for label, result in labelled],
    )
    print()
    if (gap := comparison.gap) is not None:
        # Within the search's own gap, or after a time limit, a grid point can come out ahead.
        apart = f"{abs(gap):.2%} {'more' if gap > 0 else 'less'} than"
        verdict = apart if abs(gap) >= 1e-4 else "the same as"
        print(f"The best grid point costs {verdict} joint mode.")
    if (saving := comparison.sharp_saving) is not None:
        print(f"The sharp bound would save {max(saving, 0.0):.1%}: use --bound sharp.")
    for label, result in labelled:
        if result.message:
            print(f"Note ({label}): {result.message}")
    if joint.diagnosis is not None:
        print(joint.diagnosis)


def _row(label: str, result: Result, tuned: tuple[str, ...]) -> list[object]:
    # A grid's bound covers its own points only, so it would mislead beside the others.
    lower, gap = (None, None) if result.grid else (result.lower_bound, result.gap)
    values = [_digits(getattr(result, name, None), 4) for name in tuned]
    engines, seconds = "+".join(result.engines), round(result.seconds, 2)
    return [
        label,
        engines,
        result.status,
        result.objective,
        *values,
        lower,
        _digits(gap, 2),
        seconds,
    ]


def _digits(value: float | None, count: int) -> float | None:
    return None if value is None else float(f"{value:.{count}g}")
