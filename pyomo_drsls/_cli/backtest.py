"""drsls backtest: a problem's margins, beside what the plant really did in a log."""

from __future__ import annotations

import argparse

from .log_options import add_log_options, add_tail, keys_as_flags, read_log_file
from .options import add_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument(
        "log", metavar="LOG", help="a log of the plant, best one not used to fit it"
    )
    add_log_options(parser, required=False)
    add_tail(parser, "the share of rows that may pass each side of the band")
    parser.add_argument(
        "--plot",
        nargs="?",
        const="backtest.png",
        metavar="FILE",
        help="draw the band over the measurements as .png, .pdf or .svg (default name: %(const)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    from .._io.problem_file import load_problem
    from .._plots.figures import check_figure_path
    from .output import check_file, print_json, print_paragraph, print_table

    if arguments.plot:
        check_figure_path(arguments.plot)
        check_file(arguments.plot)
    problem = load_problem(arguments.problem)
    # Imported late, so that a faulty problem file is reported before SciPy loads.
    from .._analysis.backtest import backtest

    log = read_log_file(arguments.log, arguments, problem.channels)
    with keys_as_flags(["tail"]):
        found = backtest(problem, log, arguments.tail, drop_outliers=arguments.drop_outliers)
    if arguments.plot:
        found.plot(arguments.plot)
    if arguments.json:
        print_json(found.to_dict() | {"plot": arguments.plot})
        return 0
    print_table(*found._table(), "Windows outside the band, and its width in the log's units")
    for text in (
        *found.notes,
        "This is coverage under the logged inputs. It is no proof for plans unlike them, above all "
        "if the log was taken under feedback.",
        found.verdict,
    ):
        print_paragraph(text)
    if arguments.plot:
        print(f"\nWrote {arguments.plot}.")
    return 0
