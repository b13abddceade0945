"""drsls init: copy an example to edit."""

import argparse
import shlex

from .._errors import InputError
from .._io.examples import PROBLEM_FILE, SCHEDULE_FILE, copy_example, describe_example, examples
from .options import DEFAULT_EXAMPLE
from .output import print_json, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    example, words = DEFAULT_EXAMPLE, f"one of {', '.join(examples())} (default %(default)s)"
    parser.add_argument("example", nargs="?", default=example, metavar="EXAMPLE", help=words)
    words = "where to put it (default: ./EXAMPLE)"
    parser.add_argument("folder", nargs="?", metavar="DIR", help=words)
    parser.add_argument("-o", "--output", metavar="DIR", help="another way to give DIR")
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    parser.add_argument("--list", action="store_true", help="list the examples and copy nothing")


def run(arguments: argparse.Namespace) -> int:
    from .._io.reading import as_path

    if arguments.list:
        descriptions = {name: describe_example(folder) for name, folder in examples().items()}
        if arguments.json:
            print_json({"examples": descriptions})
        else:
            print_table(["example", "description"], descriptions.items())
        return 0

    given = [name for name in (arguments.folder, arguments.output) if name is not None]
    if len(given) > 1:
        raise InputError(f"expected one folder, got {given[0]} and -o {given[1]}")
    folder = as_path(given[0] if given else arguments.example)
    written = copy_example(arguments.example, folder, overwrite=arguments.force)
    problem = str(folder / PROBLEM_FILE) if folder / PROBLEM_FILE in written else None
    if arguments.json:
        files = [str(path) for path in written]
        print_json({"example": arguments.example, "problem": problem, "files": files})
    else:
        print(f"Wrote {', '.join(map(str, written))}")
        if problem:
            command = "run" if folder / SCHEDULE_FILE in written else "compare"
            print(f"Edit the problem, then run\n  drsls {command} {shlex.quote(problem)}")
    return 0
