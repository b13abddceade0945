"""``drsls fixed``."""

from __future__ import annotations

import argparse

from . import options
from .report import report_result, solving


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument(
        "--solver", help=options.solver_help("highs under the theorem, otherwise auto")
    )
    options.add_grid(parser)
    options.add_bound(parser)
    options.add_time_limit(parser)
    options.add_destinations(parser, "the predicted trajectories")


def run(arguments: argparse.Namespace) -> int:
    with solving(arguments) as keywords:
        from .._design.solve import solve_fixed

        result = solve_fixed(solver=arguments.solver, **keywords)
    return report_result(result, arguments)
