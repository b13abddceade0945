"""drsls backtest: a problem's margins, beside what the plant really did in a log."""

import argparse

from .._errors import InputError
from . import options
from .output import check_plot, print_json, print_paragraphs, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    words = "a log of the plant, best one not used to fit it; or a file for each of its signals"
    parser.add_argument("log", nargs="+", metavar="LOG", help=words)
    options.add_log_options(parser, required=False)
    words = "the share of rows that may pass each side of the band"
    options.add_number(parser, "--tail", "A", 0.05, words)
    words = f"fail, with exit code {options.EXIT_BAND_FAILED}, if the band does not hold"
    parser.add_argument("--strict", action="store_true", help=words)
    options.add_plot(parser, "the band over the measurements")


def run(arguments: argparse.Namespace) -> int:
    check_plot(arguments.plot or None)
    problem = options.read_problem(arguments)
    # Imported late, so that a faulty problem file is reported before SciPy loads.
    from .._analysis.backtest import backtest

    log, *others = options.read_logs(arguments.log, arguments, problem.channels)
    if others:
        raise InputError("expected one log, got several that each have all the signals")
    with options.keys_as_flags(["tail"]):
        found = backtest(problem, log, arguments.tail, drop_outliers=arguments.drop_outliers)
    if arguments.plot:
        found.plot(arguments.plot)
    code = options.EXIT_BAND_FAILED if arguments.strict and not found.held else 0
    if arguments.json:
        print_json(found.to_dict() | {"plot": arguments.plot})
        return code
    print_table(*found._table(), "Windows outside the band, and its width in the log's units")
    caveat = "This is coverage under the logged inputs. It is no proof for plans unlike them, "
    caveat += "above all if the log was taken under feedback."
    print_paragraphs(*found.notes, caveat, found.verdict)
    if arguments.plot:
        print(f"\nWrote {arguments.plot}.")
    return code
