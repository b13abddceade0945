"""Exit codes, and the arguments that several commands share."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from .._bounds import BOUNDS
from .._errors import InputError

if TYPE_CHECKING:
    from .._logs.log import Log
    from .._problem.channels import Channels
    from .._problem.problem import Problem

EXIT_BAD_INPUT = 2
EXIT_INFEASIBLE = 3
EXIT_NO_POLICY = 4
EXIT_BAND_FAILED = 5
EXIT_INTERRUPTED = 130
DEFAULT_EXAMPLE = "unstable"
_KINDS = ("inputs", "outputs", "disturbances")
# Each is an argument of read_log, with its placeholder and its help.
_LOG_OPTIONS = {
    "start": ("TIME", "the first time to read: such as 2024-03-01T08:00, or a number in the log"),
    "end": ("TIME", "the last time to read; a date alone includes that day"),
    "resample": ("STEP", "a coarser, even step, such as 15min, or a number in the log's unit"),
    "delimiter": ("CHAR", "what separates the columns, or tab or space (default: found)"),
    "decimal": ("MARK", "the decimal mark, . or , (default: found)"),
    "time_format": (
        "FORMAT",
        "such as '%%d/%%m/%%Y %%H:%%M'; or what numbers count: ms, s, min, h, d, unix, excel or "
        "matlab (default: found)",
    ),
    "sheet": ("NAME", "the worksheet, or the variable of a .mat file, that holds the log"),
}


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


def add_log_options(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Unless they are ``required``, the columns default to the problem's channels."""
    group = parser.add_argument_group("reading a log")
    add_list = partial(group.add_argument, nargs="+", action="extend")
    for kind in _KINDS:
        what = "measured disturbances" if kind == "disturbances" else kind
        words = f"the columns of the {what}, by header name or by position from 1"
        words += "" if required else " (default: the problem's names)"
        is_required = required and kind != "disturbances"
        add_list(f"--{kind}", required=is_required, metavar="COL", help=words)
    clock = group.add_mutually_exclusive_group()
    words = "the time column, or DATE,TIME for two (default: found)"
    clock.add_argument("--time", metavar="COL", help=words)
    words = "take the rows as evenly spaced"
    clock.add_argument("--no-time", dest="time", action="store_const", const=False, help=words)
    for key, (metavar, words) in _LOG_OPTIONS.items():
        group.add_argument("--" + key.replace("_", "-"), metavar=metavar, help=words)
    words = "more words or numbers that stand for no value, such as -9999"
    add_list("--missing", default=[], metavar="VALUE", help=words)
    words = "a value stands until the next of its signal, as when only changes are logged "
    words += "(default: in a table of time, name and value)"
    group.add_argument("--hold", action=argparse.BooleanOptionalAction, help=words)
    words = "how long a value may stand, such as 2h; or room=2h, once for each signal"
    group.add_argument("--max-hold", action="append", metavar="[NAME=]SPAN", help=words)
    words = "leave out the outliers that the report names"
    group.add_argument("--drop-outliers", action="store_true", help=words)


def read_logs(
    paths: Sequence[str], arguments: argparse.Namespace, channels: Channels | None = None
) -> list[Log]:
    """A log from each file, or from all joined by time if none has every signal.

    ``channels`` names the columns that the options do not.
    """
    from .._io.table import NoColumnError
    from .._logs.log_file import read_log

    options = {key: getattr(arguments, key) for key in ("time", "missing", "hold", *_LOG_OPTIONS)}
    for kind in _KINDS:
        options[kind] = getattr(arguments, kind) or getattr(channels, kind, ())
    limits = dict(text.rpartition("=")[::2] for text in arguments.max_hold or ())
    if "" in limits and len(limits) > 1:
        raise InputError("expected one span for all signals, or NAME=SPAN for each", "--max-hold")
    options["max_hold"] = limits.get("", limits or None)
    logs, errors = [], []
    with keys_as_flags(options):
        for path in paths:
            try:
                logs.append(read_log(path, **options))
            except NoColumnError as error:
                errors.append(error)
        if errors and (logs or len(paths) == 1):
            raise errors[0]
        return [read_log(paths, **options)] if errors else logs


@contextmanager
def keys_as_flags(keys: Collection[str]) -> Iterator[None]:
    """Name an error in one of these arguments by its flag, such as --past-horizon."""
    try:
        yield
    except InputError as error:
        if error.key is None or error.key not in keys:
            raise
        raise InputError(error.reason, "--" + error.key.replace("_", "-")) from None
