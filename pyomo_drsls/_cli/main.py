"""Argument parsing, and the one place where errors become messages and exit codes."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .._errors import DRSLSError, SolverError
from .._version import __version__
from .options import DEFAULT_EXAMPLE, EXIT_BAD_INPUT, EXIT_INTERRUPTED, EXIT_NO_POLICY

# Each module has add_arguments(parser) and run(arguments). It imports its work in run, after it
# has read the problem, so that a mistake there is reported at once.
_COMMANDS = {
    "compare": "solve on a grid and jointly, and report the gap",
    "joint": "tune ρ and σ (or δ) together with the policy",
    "fixed": "solve at fixed ρ and σ (or δ): one point or a grid",
    "export": "write the model as .nl, .lp or .mps",
    "simulate": "run a policy in closed loop on admissible plants",
    "run": "run a receding-horizon controller on a simulated plant",
    "export-c": "write a controller with adaptive margins as C",
    "verify": "search for the worst case of a policy",
    "sweep": "follow the guaranteed cost as one radius changes",
    "identify": "make a problem from measured logs",
    "backtest": "check a problem's margins against a log",
    "reproduce": "repeat the paper's study",
    "init": "copy an example to edit",
    "solvers": "list the solvers, and how to get the missing ones",
}
_MODULES = dict.fromkeys(("compare", "joint", "fixed"), "solve") | {"export-c": "export_c"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``drsls`` command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console with a narrow code page must not fail on ρ or ≤.
            stream.reconfigure(errors="backslashreplace")
    if argv is None:
        # The process ends with the command. A last collection of all that it imported would take
        # as long as a small solve.
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = _parser(words[0] if words else "").parse_args(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(arguments.run(arguments))
    except DRSLSError as error:
        print(f"drsls: error: {error}", file=sys.stderr)
        return EXIT_NO_POLICY if isinstance(error, SolverError) else EXIT_BAD_INPUT
    except KeyboardInterrupt:
        print("drsls: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has seen enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def run_on_example(command: str) -> int:
    """Run one command with this process's arguments, on an example if they name no problem."""
    words = sys.argv[1:]
    names_problem = bool(words) and not words[0].startswith("-")
    return main([command, *([] if names_problem else [DEFAULT_EXAMPLE]), *words])


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="drsls",
        description="Distributionally robust system level synthesis.",
        epilog="Exit codes: 0 done, 2 bad input, 3 infeasible, 4 no usable solver or no policy, "
        "5 a band that failed backtest --strict.",
    )
    parser.add_argument("--version", action="version", version=f"drsls {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f".{_MODULES.get(name, name)}", __package__)
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print one JSON object")
            command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_where: object, **_more: object) -> None:
    print(f"drsls: warning: {message}", file=sys.stderr)
