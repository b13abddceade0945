"""drsls solvers: what is installed, and how to get the rest."""

import argparse
from dataclasses import asdict

from .output import print_json, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command has none of its own."""


def run(arguments: argparse.Namespace) -> int:
    from .._design.solvers import list_solvers

    solvers = list_solvers(None)
    if arguments.json:
        print_json({"solvers": [asdict(solver) for solver in solvers]})
        return 0
    rows, missing = [], dict[str, list[str]]()
    for solver in solvers:
        installed = "yes" if solver.installed else "no"
        route = " ".join(filter(None, [solver.route, solver.version])) or None
        optimum, bounds = "global" if solver.is_global else "local", ", ".join(solver.bounds)
        rows.append([solver.name, installed, route, optimum, bounds, solver.licence])
        if solver.install is not None:
            missing.setdefault(solver.install, []).append(solver.name)
    print_table(["solver", "installed", "through", "optimum", "bounds", "licence"], rows)
    for command, names in missing.items():
        print(f"To add {', '.join(names)}: {command}")
    print("--solver also takes any other solver that Pyomo knows, such as glpk or cbc.")
    return 0
