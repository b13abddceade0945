"""drsls identify: a problem from measured logs, and a report on the fit."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from .log_options import add_log_options, add_tail, keys_as_flags, read_logs
from .options import add_seed
from .output import check_folder, print_json, print_paragraph, print_table

if TYPE_CHECKING:
    from .._analysis.backtest import Backtest
    from .._identification.identification import Identification
    from .._identification.validation import PredictionScore

_OPTIONS = (
    *("horizon", "past_horizon", "feedthrough", "drop_outliers"),
    *("confidence", "kappa", "samples", "seed", "tail"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs", nargs="+", metavar="LOG", help="logs of one plant, or a file for each signal"
    )
    add_log_options(parser)
    parser.add_argument("--horizon", type=int, required=True, metavar="T", help="steps to plan")
    parser.add_argument(
        "-o", "--output", required=True, metavar="DIR", help="the folder for problem.toml"
    )
    add_tail(parser, "how often a limit may be passed, for the margins that are reported")
    parser.add_argument("--force", action="store_true", help="replace files that are in DIR")
    parser.add_argument(
        "--past-horizon", type=int, metavar="N", help="rows to look back (default: chosen by AIC)"
    )
    parser.add_argument(
        "--feedthrough",
        action=argparse.BooleanOptionalAction,
        help="whether an input acts on the output in its own row (default: chosen by BIC)",
    )
    parser.add_argument(
        "--confidence",
        type=float,
        default=0.95,
        metavar="C",
        help="of the model's error (default 0.95)",
    )
    parser.add_argument(
        "--kappa",
        choices=("cross-validated", "distance"),
        default="cross-validated",
        help="for Theorem 3 and the sharp bound: the paper's suggestion (default), or the larger "
        "distance that they assume",
    )
    parser.add_argument(
        "--samples", type=int, default=100, metavar="N", help="innovation samples (default 100)"
    )
    parser.add_argument(
        "--validate",
        nargs="+",
        default=[],
        metavar="LOG",
        help="other logs to predict and backtest, which the fit does not use",
    )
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
    else:
        _print_margins(found, backtests)
        _print_fit(found, scores)
        _print_radii(found)
        _print_verdict(found, written, folder / PLOT_FILE)
    return 0


def _print_margins(found: Identification, backtests: dict[str, Backtest]) -> None:
    if found.margins is not None:
        print_table(*found._margins_table(), found._title())
    verdicts = [f"On {path}: {tried.verdict}" for path, tried in backtests.items()]
    for text in (found._verdict(), *verdicts, *found.notes):
        print_paragraph(text)


def _print_fit(found: Identification, scores: dict[str, PredictionScore]) -> None:
    import numpy as np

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
    print_table(
        ["channel", "kind", "operating point", "scale"],
        (
            [name, kind, float(offset), _rounded(scale)]
            for kind, *columns in (
                ("output", channels.outputs, channels.output_offset, channels.output_scale),
                ("input", channels.inputs, channels.input_offset, channels.input_scale),
                ("disturbance", channels.disturbances, channels.disturbance_offset, spreads),
            )
            for name, offset, scale in zip(*columns, strict=True)
        ),
    )
    titled = [("held-out rows", found.prediction), *scores.items()]
    for title, score in titled:
        headers = ["output", "model", "persistence", "ratio"]
        errors = (score.model_error, score.persistence_error)
        figures = [*(np.sqrt(np.mean(error**2, axis=0)) for error in errors), score.error_ratio]
        if score is found.prediction:
            headers.append("whiteness p")
            figures.append(found.whiteness)
        print_table(
            headers,
            (
                [name, *map(_rounded, values)]
                for name, *values in zip(channels.outputs, *figures, strict=True)
            ),
            f"\nRMS prediction error over steps 0 to {problem.horizon}, on {title}",
        )


def _print_radii(found: Identification) -> None:
    from .._identification.concerns import radii_concerns
    from .._identification.validation import KAPPA_PROMISES

    radii = found.problem.uncertainty
    bootstrap = f"bootstrap, {100 * found.confidence:g}% confidence for the three together"
    print_table(
        ["radius", "value", "from"],
        [[key, _rounded(getattr(radii, key)), bootstrap] for key in ("gamma1", "gamma2", "gamma3")]
        + [
            [
                "kappa",
                _rounded(value),
                f"{method} (in use)" if method == found.kappa_method else f"--kappa {method}",
            ]
            for method, value in found.kappas.items()
        ],
        "\nFor Theorem 3 and the sharp bound: radii, in 1-norms of (signal − offset) / scale",
    )
    margins = zip(found.problem.channels.outputs, found.least_margins, strict=True)
    listed = ", ".join(f"{margin:.3g} for {name}" for name, margin in margins)
    sentences = [
        f'The "{found.kappa_method}" κ is in use. {KAPPA_PROMISES[found.kappa_method]}',
        f"With these radii, the least margin inside an output limit is {listed}.",
        # With no calibration these are among the concerns.
        *(radii_concerns(found.problem) if found.margins is not None else ()),
    ]
    print_paragraph(" ".join(sentences))


def _print_verdict(found: Identification, problem: Path, plot: Path) -> None:

    concerns = [f"Concern: {concern}" for concern in found.concerns]
    none = "No concerns: the model beats persistence, and its residuals look white."
    for text in concerns or [none]:
        print_paragraph(text)
    print(f"\nWrote {problem} and {plot}. In the first, set your reference, limits and cvar_tail.")
    print("docs/choosing.md says which bound and margins to use.")
    if found.margins is not None:
        print("To control the plant step after step, simulate the loop:")
        print(f"  drsls run {shlex.quote(str(problem))} --margins adaptive")
    print(f"For a guarantee over one horizon, solve it with the {found._bound} bound:")
    print(f"  drsls joint {shlex.quote(str(problem))} --bound {found._bound}")


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
