"""Exit codes, and the arguments that several commands share."""

from __future__ import annotations

import argparse

EXIT_BAD_INPUT = 2
EXIT_INFEASIBLE = 3
EXIT_NO_POLICY = 4
EXIT_INTERRUPTED = 130


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", metavar="PROBLEM", help="a TOML file, or the name of a bundled example"
    )


def add_bound(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bound",
        choices=("theorem", "sharp"),
        default="theorem",
        help="the paper's Theorem 3 (default), or the tighter sharp bound",
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="seed of the random draws (default 0)")


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="local worker processes (default 1)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
