"""``drsls joint``."""

from __future__ import annotations

import argparse

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument("--solver", default="auto", help=options.solver_help("auto"))
    options.add_bound(parser)
    options.add_gap(parser)
    options.add_time_limit(parser)
    options.add_destinations(parser, "the predicted trajectories")


def run(arguments: argparse.Namespace) -> int:
    from .._io.problem_file import load_problem
    from .output import progress_line
    from .report import check_destinations, deliver

    check_destinations(arguments)
    problem = load_problem(arguments.problem)

    from .._design.solve import solve_joint

    with progress_line() as progress:
        result = solve_joint(
            problem,
            arguments.solver,
            bound=arguments.bound,
            gap=arguments.gap,
            time_limit=arguments.time_limit,
            progress=progress,
        )
    return deliver(result, arguments)
