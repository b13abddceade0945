"""drsls export-c: the controller with adaptive margins, as C."""

import argparse

from .options import add_problem
from .output import print_json
from .run import add_controller, make_controller, naming_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="where to write it")
    add_controller(parser)


def run(arguments: argparse.Namespace) -> int:
    from .._io.problem_file import load_problem

    problem = load_problem(arguments.problem)

    from .._control.c_export.export import export_controller

    with naming_flags():
        controller = make_controller(problem, arguments, margins="adaptive")
        folder = export_controller(controller, arguments.output)
    if arguments.json:
        print_json({"folder": str(folder)})
    else:
        print(f"Wrote {folder}. There, drsls.h is the interface, and make builds replay.")
    return 0
