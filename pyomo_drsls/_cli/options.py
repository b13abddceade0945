"""Exit codes, and the arguments that several commands share."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .._bounds import BOUNDS

if TYPE_CHECKING:
    from .._problem.problem import Problem

EXIT_BAD_INPUT = 2
EXIT_INFEASIBLE = 3
EXIT_NO_POLICY = 4
EXIT_BAND_FAILED = 5
EXIT_INTERRUPTED = 130


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", metavar="PROBLEM", help="a TOML file, or the name of a bundled example"
    )


def add_bound(
    parser: argparse.ArgumentParser, default: str = "the first that supports the problem"
) -> None:
    listed = "; ".join(f"{name}: {entry.summary}" for name, entry in BOUNDS.items())
    parser.add_argument("--bound", choices=tuple(BOUNDS), help=f"{listed} (default: {default})")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="seed of the random draws (default 0)")


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="local worker processes (default 1)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_gap(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--gap", type=float, default=1e-4, metavar="G", help="relative gap to prove (default 1e-4)"
    )


def add_time_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="S",
        help="seconds for each solve, after which its best checked policy is returned",
    )


def add_plot(parser: argparse.ArgumentParser, plotted: str) -> None:
    parser.add_argument(
        "--plot",
        nargs="?",
        const=f"{parser.prog.split()[-1]}.png",
        metavar="FILE",
        help=f"draw {plotted} as .png, .pdf or .svg (default name: %(const)s)",
    )


def read_problem(arguments: argparse.Namespace) -> Problem:
    from .._io.problem_file import load_problem

    return load_problem(arguments.problem)


def keywords(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of ``names`` that the command has, to pass on to the function of the same options."""
    return {name: getattr(arguments, name) for name in names if name in arguments}
