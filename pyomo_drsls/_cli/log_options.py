"""The options that say how a log is read, for every command that takes one."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from .._errors import InputError

if TYPE_CHECKING:
    from .._logs.log import Log
    from .._problem.channels import Channels

_KINDS = ("inputs", "outputs", "disturbances")
# Each is an argument of read_log, with its placeholder and its help.
_OPTIONS = {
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
    for key, (metavar, words) in _OPTIONS.items():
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

    options = {key: getattr(arguments, key) for key in ("time", "missing", "hold", *_OPTIONS)}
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
