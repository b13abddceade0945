"""drsls sweep: the guaranteed cost as one radius changes."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .._bounds import BOUNDS
from . import options
from .output import check_plot, print_json, print_table, progress_line

if TYPE_CHECKING:
    from .._analysis.studies.sweep import Sweep

_SYMBOLS = {"gamma1": "γ₁", "gamma2": "γ₂", "gamma3": "γ₃", "kappa": "κ", "model_error": "model"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    words = "the radius to change, or under the calibrated bound kappa or a factor on model_error; "
    words += "all (the default) multiplies them all by a factor"
    parser.add_argument("--radius", choices=(*_SYMBOLS, "all"), default="all", help=words)
    options.add_bound(parser, "theorem and sharp, or calibrated where the problem needs it")
    words = "values of the radius, or factors (default: from 0 to twice the problem's)"
    parser.add_argument("--values", type=float, nargs="+", metavar="V", help=words)
    words = "where to write the plot (default %(default)s)"
    parser.add_argument("--plot", default="results/sweep.png", metavar="FILE", help=words)
    options.add_gap(parser)
    options.add_time_limit(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    check_plot(arguments.plot)
    problem = options.read_problem(arguments)

    from .._analysis.studies.sweep import sweep

    names = ("radius", "values", "gap", "time_limit", "jobs", "scheduler", "bound")
    with progress_line() as progress:
        result = sweep(problem, progress=progress, **options.keywords(arguments, *names))
    result.plot(arguments.plot)
    if arguments.json:
        print_json(result.to_dict() | {"plot": arguments.plot})
    else:
        _print_points(result)
        print(f"Wrote {arguments.plot}")
    if any(point.objective is not None for point in result.points):
        return 0
    proved = all(point.status == "infeasible" for point in result.points)
    return options.EXIT_INFEASIBLE if proved else options.EXIT_NO_POLICY


def _print_points(result: Sweep) -> None:
    is_calibrated = BOUNDS[result.points[0].bound].uses_calibration
    names = list(_SYMBOLS)[-2:] if is_calibrated else list(_SYMBOLS)[:-1]
    rows = []
    for point in result.points:
        parts = point.cost_parts or {}
        total = sum(parts.get(name, 0.0) for name in names)
        total *= total > 1e-9 * abs(point.objective or 0.0)
        # Shares keep the table within a terminal's width; --json has the amounts.
        shares = [round(100 * parts[name] / total) if total else None for name in names]
        start = [point.value, point.bound, point.status, point.objective]
        rows.append([*start, parts.get("sample_mean"), *shares])
    varied = "factor" if result.radius in ("all", "model_error") else result.radius
    headers = [varied, "bound", "status", "cost", "mean", *(_SYMBOLS[name] for name in names)]
    title = "Guaranteed cost, its sample mean, and each source's share of the rest (%)"
    print_table(headers, rows, title)
    for point in result.points:
        if point.status in ("failed", "unknown"):
            print(f"No answer at {point.value:g} ({point.bound}): {point.message}")
