"""drsls identify: a problem from measured logs, and a report on the fit."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from .._plots.notebook import significant
from .options import add_log_options, add_number, add_seed, keys_as_flags, read_logs
from .output import check_folder, print_json, print_paragraphs, print_table

if TYPE_CHECKING:
    from .._identification.identification import Identification
    from .._identification.validation import PredictionScore

_OPTIONS = (
    *("horizon", "past_horizon", "feedthrough", "drop_outliers"),
    *("confidence", "kappa", "samples", "seed", "tail"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    words = "logs of one plant, or a file for each signal"
    parser.add_argument("logs", nargs="+", metavar="LOG", help=words)
    add_log_options(parser)
    parser.add_argument("--horizon", type=int, required=True, metavar="T", help="steps to plan")
    words = "the folder for problem.toml"
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help=words)
    words = "how often a limit may be passed, for the margins that are reported"
    add_number(parser, "--tail", "A", 0.05, words)
    parser.add_argument("--force", action="store_true", help="replace files that are in DIR")
    words = "rows to look back (default: chosen by AIC)"
    parser.add_argument("--past-horizon", type=int, metavar="N", help=words)
    words = "whether an input acts on the output in its own row (default: chosen by BIC)"
    parser.add_argument("--feedthrough", action=argparse.BooleanOptionalAction, help=words)
    add_number(parser, "--confidence", "C", 0.95, "of the model's error")
    kappas = ("cross-validated", "distance")
    words = "for Theorem 3 and the sharp bound: the paper's suggestion (default), or the larger "
    words += "distance that they assume"
    parser.add_argument("--kappa", choices=kappas, default=kappas[0], help=words)
    add_number(parser, "--samples", "N", 100, "innovation samples")
    words = "other logs to predict and backtest, which the fit does not use"
    parser.add_argument("--validate", nargs="+", default=[], metavar="LOG", help=words)
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    from .._analysis.backtest import backtest
    from .._identification.identification import PLOT_FILE
    from .._identification.identify import identify
    from .._io.atomic import refuse_existing
    from .._io.examples import PROBLEM_FILE
    from .._io.reading import as_path

    folder = as_path(arguments.output)
    check_folder(folder)
    if not arguments.force:
        refuse_existing([folder / PROBLEM_FILE])
    logs = read_logs(arguments.logs, arguments)
    others = {str(log.source): log for log in read_logs(arguments.validate, arguments)}
    if len(others) == len(arguments.validate):
        # The keys of the report are the files as they were typed.
        others = dict(zip(arguments.validate, others.values(), strict=True))
    with keys_as_flags(_OPTIONS):
        found = identify(logs, **{key: getattr(arguments, key) for key in _OPTIONS})
    scores = {path: found.score(log) for path, log in others.items()}
    backtests = {
        path: backtest(found.problem, log, found.tail, drop_outliers=arguments.drop_outliers)
        for path, log in others.items()
        if found.margins is not None
    }
    written = found._save(folder, arguments.force, [*logs, *others.values()])
    if arguments.json:
        validation = {path: score.to_dict() for path, score in scores.items()}
        for path, tried in backtests.items():
            validation[path]["backtest"] = tried.to_dict()
        files = {"problem": str(written), "plot": str(folder / PLOT_FILE)}
        print_json(found.to_dict() | {"validation": validation} | files)
        return 0
    if found.margins is not None:
        print_table(*found._margins_table(), found._title())
    verdicts = [f"On {path}: {tried.verdict}" for path, tried in backtests.items()]
    print_paragraphs(found._verdict(), *verdicts, *found.notes)
    _print_fit(found, scores)
    _print_radii(found)
    _print_verdict(found, written, folder / PLOT_FILE)
    return 0


def _print_fit(found: Identification, scores: dict[str, PredictionScore]) -> None:
    problem, channels = found.problem, found.problem.channels
    spreads = found._fit.signals.split(found._fit.scale)[2]
    rows = " + ".join(f"{len(log):,}" for log in found.logs)
    spacing = f"sample time {found._sample_time_text}" if found.sample_time else "no time column"
    print(
        f"\n{rows} rows, {spacing}. Past horizon {found.past_horizon}, "
        f"{'with' if found.feedthrough else 'no'} feedthrough, {problem.n_samples} samples."
    )
    if found.recommended_horizon is None:
        print("No horizon is recommended, since a step response does not settle within the logs.\n")
    else:
        print(f"Recommended horizon: {found.recommended_horizon}, for 90% of a step response.\n")
    kinds = (
        ("output", channels.outputs, channels.output_offset, channels.output_scale),
        ("input", channels.inputs, channels.input_offset, channels.input_scale),
        ("disturbance", channels.disturbances, channels.disturbance_offset, spreads),
    )
    by_channel = [
        [name, kind, float(offset), significant(scale)]
        for kind, *columns in kinds
        for name, offset, scale in zip(*columns, strict=True)
    ]
    print_table(["channel", "kind", "operating point", "scale"], by_channel)
    for source, score in [("held-out rows", found.prediction), *scores.items()]:
        errors = {"model": score.model_error, "persistence": score.persistence_error}
        figures = {key: (x**2).mean(axis=0) ** 0.5 for key, x in errors.items()}
        figures["ratio"] = score.error_ratio
        if score is found.prediction:
            figures["whiteness p"] = found.whiteness
        by_output = zip(channels.outputs, *figures.values(), strict=True)
        cells = [[name, *map(significant, values)] for name, *values in by_output]
        title = f"\nRMS prediction error over steps 0 to {problem.horizon}, on {source}"
        print_table(["output", *figures], cells, title)


def _print_radii(found: Identification) -> None:
    from .._identification.concerns import radii_concerns
    from .._identification.validation import KAPPA_PROMISES

    radii = found.problem.uncertainty
    bootstrap = f"bootstrap, {100 * found.confidence:g}% confidence for the three together"
    rows = [[x, significant(getattr(radii, x)), bootstrap] for x in ("gamma1", "gamma2", "gamma3")]
    for method, value in found.kappas.items():
        source = f"{method} (in use)" if method == found.kappa_method else f"--kappa {method}"
        rows.append(["kappa", significant(value), source])
    title = "\nFor Theorem 3 and the sharp bound: radii, in 1-norms of (signal − offset) / scale"
    print_table(["radius", "value", "from"], rows, title)
    margins = zip(found.problem.channels.outputs, found.least_margins, strict=True)
    listed = ", ".join(f"{margin:.3g} for {name}" for name, margin in margins)
    kappa = f'The "{found.kappa_method}" κ is in use. {KAPPA_PROMISES[found.kappa_method]}'
    least = f"With these radii, the least margin inside an output limit is {listed}."
    # With no calibration these are among the concerns.
    doubts = radii_concerns(found.problem) if found.margins is not None else ()
    print_paragraphs(" ".join([kappa, least, *doubts]))


def _print_verdict(found: Identification, problem: Path, plot: Path) -> None:
    concerns = [f"Concern: {concern}" for concern in found.concerns]
    none = "No concerns: the model beats persistence, and its residuals look white."
    print_paragraphs(*(concerns or [none]))
    print(f"\nWrote {problem} and {plot}. In the first, set your reference, limits and cvar_tail.")
    print("docs/choosing.md says which bound and margins to use.")
    if found.margins is not None:
        print("To control the plant step after step, simulate the loop:")
        print(f"  drsls run {shlex.quote(str(problem))} --margins adaptive")
    print(f"For a guarantee over one horizon, solve it with the {found._bound} bound:")
    print(f"  drsls joint {shlex.quote(str(problem))} --bound {found._bound}")
