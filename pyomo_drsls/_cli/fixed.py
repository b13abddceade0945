"""``drsls fixed``."""

from __future__ import annotations

import argparse

from . import options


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
    from .._io.problem_file import load_problem
    from .output import progress_line
    from .report import check_destinations, deliver

    check_destinations(arguments)
    problem = load_problem(arguments.problem)

    from .._design.solve import solve_fixed

    with progress_line() as progress:
        result = solve_fixed(
            problem,
            rho=arguments.rho,
            sigma=arguments.sigma,
            delta=arguments.delta,
            bound=arguments.bound,
            solver=arguments.solver,
            time_limit=arguments.time_limit,
            progress=progress,
        )
    return deliver(result, arguments)
