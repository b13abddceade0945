"""``drsls joint``."""

from __future__ import annotations

import argparse

from . import options
from .report import report_result, solving


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument("--solver", default="auto", help=options.solver_help("auto"))
    options.add_bound(parser)
    options.add_gap(parser)
    options.add_time_limit(parser)
    options.add_destinations(parser, "the predicted trajectories")


def run(arguments: argparse.Namespace) -> int:
    with solving(arguments) as keywords:
        from .._design.solve import solve_joint

        result = solve_joint(solver=arguments.solver, **keywords)
    return report_result(result, arguments)
