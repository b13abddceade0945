"""The comments that turn an identified problem's file into a form to fill in."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import tomlkit

from .._files.problem_writer import ProblemDocument, problem_document
from .._problem.arrays import Array
from .._problem.problem import Problem
from .concerns import least_margins
from .logs import Log, label

_LINE_LENGTH = 98


def annotated_document(
    problem: Problem, logs: Sequence[Log], sample_time: float | None, radii_notes: Sequence[str]
) -> ProblemDocument:
    """The problem's files, with the units explained and a commented line for each limit."""
    sources = ", ".join(label(logs, index) for index in range(len(logs)))
    step = f"one row of the log ({sample_time:.4g})" if sample_time else "one row of the log"
    heading = _wrap(f"Identified from {sources}.") + _wrap(
        f"A step is {step}, and step 0 follows the last row. Set the reference in [cost] and the "
        "limits in [constraints], in the log's own units. Solve with --bound sharp."
    )
    document = problem_document(problem, heading="\n".join(heading))
    tables = document.toml
    for note in radii_notes:
        _explain(tables["uncertainty"], note)
    _explain(
        tables["cost"],
        "This holds the operating point. Each weight is 1 / scale, and a tenth of that for inputs.",
    )
    margins = ", ".join(f"{margin:.3g}" for margin in least_margins(problem))
    _explain(
        tables["constraints"],
        "Remove a # to set a limit: one value per channel, with inf or -inf for none. These "
        "values are the range that the logs cover. With the radii above, a plan must keep the "
        f"outputs at least [{margins}] inside their limits, from step 0 on.",
    )
    for kind, values in (
        ("output", np.vstack([log.outputs for log in logs])),
        ("input", np.vstack([log.inputs for log in logs])),
    ):
        lower, upper = zip(*map(_rounded_range, values.T), strict=True)
        tables["constraints"].add(tomlkit.comment(f"{kind}_min = {list(lower)}"))
        tables["constraints"].add(tomlkit.comment(f"{kind}_max = {list(upper)}"))
    _explain(
        tables["constraints"],
        "The limits of a step share one margin. This gives each its own, and so frees the inputs:",
    )
    tables["constraints"].add(tomlkit.comment('grouping = "each"'))
    return document


def _explain(table: Any, note: str) -> None:
    for line in _wrap(note):
        table.add(tomlkit.comment(line))


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_LENGTH, break_long_words=False, break_on_hyphens=False)


def _rounded_range(values: Array) -> tuple[float, float]:
    """The least and the largest value, to about a thousandth of the distance between them."""
    digits = 4 - math.ceil(math.log10(np.ptp(values)))
    return round(float(values.min()), digits) + 0.0, round(float(values.max()), digits) + 0.0
