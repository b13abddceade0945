"""drsls reproduce: the paper's study."""

import argparse
from typing import Any

from .options import EXIT_NO_POLICY, add_number, add_seed, add_workers, keywords
from .output import check_folder, print_json, print_table, progress_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_number(parser, "--models", "N", 50, "perturbed models")
    add_number(parser, "--runs", "N", 200, "runs per model and method")
    words = "where to write (default results)"
    parser.add_argument("-o", "--output", default="results", metavar="DIR", help=words)
    words = "draw new samples and a past for each model, in place of the bundled example's"
    parser.add_argument("--fresh-data", action="store_true", help=words)
    words = "add the sample-average design (much slower)"
    parser.add_argument("--sample-average", action="store_true", help=words)
    add_seed(parser)
    add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    from .._analysis.studies.reproduce import reproduce

    check_folder(arguments.output)
    names = ("models", "runs", "seed", "fresh_data", "sample_average", "jobs", "scheduler")
    with progress_line() as progress:
        study = reproduce(progress=progress, **keywords(arguments, *names))
        files = study.save(arguments.output, jobs=arguments.jobs)
    summary = study.to_dict()
    if arguments.json:
        print_json(summary | {"output": arguments.output, "files": files})
    else:
        _print_summary(summary)
        print(f"Wrote {', '.join(files)} in {arguments.output}")
    return 0 if summary["methods"]["dr-sls"]["models_solved"] else EXIT_NO_POLICY


def _print_summary(summary: dict[str, Any]) -> None:
    methods = summary["methods"]
    rows = []
    for name, x in methods.items():
        row = [name, x["models_solved"]]
        if x["models_solved"]:
            figures = (x["predicted_cost"], x["closed_loop_cost"], 100 * x["violation_rate"])
            row += [round(figure, 3) for figure in (*figures, x["feedback_norm"])]
        rows.append(row + [None] * (6 - len(row)))
    headers = ["method", "models", "predicted", "closed loop", "violating %", "‖Φu‖"]
    size = f"{summary['models']} model(s), {summary['runs']} run(s) each, seed {summary['seed']}"
    print_table(headers, rows, f"Simulated costs and runs: {size}")
    for name, x in methods.items():
        for failure in x["failures"]:
            print(f"{name} has no policy for model {failure['model']}: {failure['reason']}")
    if summary["sample_distance"] is not None:
        print(
            f"The innovations of the runs are {summary['sample_distance']:.3g} from the samples, "
            f"against the paper's κ = {summary['kappa']:g}.\nThe closed-loop cost of dr-sls is "
            f"above its prediction on {methods['dr-sls']['models_above_prediction']} model(s)."
        )
