"""drsls export: the model as a file for another solver."""

import argparse

from .options import add_bound, add_problem, keywords, read_problem
from .output import check_file, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    words = "a name ending in .nl, .lp or .mps"
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=words)
    add_bound(parser)
    parser.add_argument("--rho", type=float, metavar="R", help="fix ρ (default: free)")
    parser.add_argument("--sigma", type=float, metavar="S", help="fix σ (default: free)")
    words = "fix δ, under the other bounds (default: free)"
    parser.add_argument("--delta", type=float, metavar="D", help=words)


def run(arguments: argparse.Namespace) -> int:
    check_file(arguments.output)
    problem = read_problem(arguments)

    from .._model.export import write_model
    from .._model.formulation import formulation_of
    from .._model.model import bound_of

    bound = bound_of(problem, arguments.bound)
    given = keywords(arguments, "rho", "sigma", "delta")
    files, free = write_model(problem, arguments.output, bound, **given)
    values = {name: given.get(name) for name in formulation_of(bound).tunables}
    if arguments.json:
        print_json({"files": list(map(str, files)), "bound": bound, **values})
        return 0
    print(f"Wrote {', '.join(map(str, files))}")
    if free:
        print(
            f"With {' and '.join(free)} free, the model is bilinear and needs a nonconvex solver. "
            f"For a convex one, give {' and '.join(f'--{name}' for name in free)}."
        )
    return 0
