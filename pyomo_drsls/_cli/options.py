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
DEFAULT_EXAMPLE = "unstable"


def add_problem(parser: argparse.ArgumentParser) -> None:
    words = "a TOML file, or the name of a bundled example"
    parser.add_argument("problem", metavar="PROBLEM", help=words)


def add_bound(
    parser: argparse.ArgumentParser, default: str = "the first that supports the problem"
) -> None:
    listed = "; ".join(f"{name}: {entry.summary}" for name, entry in BOUNDS.items())
    parser.add_argument("--bound", choices=tuple(BOUNDS), help=f"{listed} (default: {default})")


def add_number(
    parser: argparse.ArgumentParser, flag: str, metavar: str, default: float, meaning: str
) -> None:
    """An option of its default's type, whose help ends with that default."""
    words = f"{meaning} (default {default})"
    parser.add_argument(flag, type=type(default), default=default, metavar=metavar, help=words)


def add_seed(parser: argparse.ArgumentParser) -> None:
    add_number(parser, "--seed", "SEED", 0, "seed of the random draws")


def add_workers(parser: argparse.ArgumentParser) -> None:
    add_number(parser, "--jobs", "N", 1, "local worker processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_gap(parser: argparse.ArgumentParser) -> None:
    words = "relative gap to prove (default 1e-4)"
    parser.add_argument("--gap", type=float, default=1e-4, metavar="G", help=words)


def add_time_limit(parser: argparse.ArgumentParser) -> None:
    words = "seconds for each solve, after which its best checked policy is returned"
    parser.add_argument("--time-limit", type=float, metavar="S", help=words)


def add_plot(parser: argparse.ArgumentParser, plotted: str) -> None:
    name = f"{parser.prog.split()[-1]}.png"
    words = f"draw {plotted} as .png, .pdf or .svg (default name: {name})"
    parser.add_argument("--plot", nargs="?", const=name, metavar="FILE", help=words)


def read_problem(arguments: argparse.Namespace) -> Problem:
    from .._io.problem_file import load_problem

    return load_problem(arguments.problem)


def keywords(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of ``names`` that the command has, to pass on to the function of the same options."""
    return {name: getattr(arguments, name) for name in names if name in arguments}
