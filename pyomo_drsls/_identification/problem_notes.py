"""The comments that turn an identified problem's file into a form to fill in."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import tomlkit

from .._io.problem_writer import ProblemDocument, problem_document
from .._logs.log import label
from .._problem.arrays import Array
from .validation import KAPPA_PROMISES

if TYPE_CHECKING:
    from .identification import Identification

_LINE_LENGTH = 98


def annotated_document(found: Identification) -> ProblemDocument:
    """The problem's files, with the units explained and a commented line for each limit."""
    problem, logs, sample_time = found.problem, found.logs, found._sample_time_text
    sources = ", ".join(label(logs, index) for index in range(len(logs)))
    step = f"one row of the log ({sample_time})" if sample_time else "one row of the log"
    heading = _wrap(f"Identified from {sources}.") + _wrap(
        f"A step is {step}, and step 0 follows {logs[-1]._place(found._start - 1)}. Set the "
        "reference in [cost] and the limits in [constraints], in the log's own units. Solve with "
        f"--bound {found._bound}."
    )
    document = problem_document(problem, heading="\n".join(heading))
    tables = document.toml
    (other,) = (method for method in found.kappas if method != found.kappa_method)
    _explain(
        tables["uncertainty"],
        "For Theorem 3 and the sharp bound, in 1-norms of (signal - offset) / scale. The gammas "
        f"hold together at {100 * found.confidence:g}% confidence.",
    )
    _explain(
        tables["uncertainty"],
        f'This is the "{found.kappa_method}" kappa. {KAPPA_PROMISES[found.kappa_method]} '
        f'The "{other}" kappa is {found.kappas[other]:.6g}.',
    )
    _explain(
        tables["cost"],
        "This holds the operating point. Each weight is 1 / scale, and a tenth of that for inputs.",
    )
    if found.margins is None:
        room = f"at least {_listed(found.least_margins)} inside their limits, from step 0 on"
    else:
        room = (
            f"about {_listed(found.margins[0])} inside their limits at step 0, and with no "
            f"feedback {_listed(found.margins[-1])} at step {problem.horizon}, at the tail below"
        )
    _explain(
        tables["constraints"],
        "Remove a # to set a limit: one value per channel, with inf or -inf for none. These "
        f"values are the range that the logs cover. A plan must keep the outputs {room}.",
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
    _explain(tables["constraints"], "Limits hold on average, or with this in all but this share:")
    tables["constraints"].add(tomlkit.comment(f"cvar_tail = {found.tail!r}"))
    if problem.n_disturbances:
        held = [[float(f"{x:.6g}") for x in problem._forecast[0]]]
        _explain(
            tables["forecast"],
            f"{', '.join(problem.channels.disturbances)} from step 0 on, as rows or a file; the "
            "last row is held. It is taken as exact, unless errors names samples of its error.",
        )
        tables["forecast"].add(tomlkit.comment(f"values = {held}"))
    return document


def _listed(values: Array) -> str:
    return f"[{', '.join(f'{x:.3g}' for x in values)}]"


def _explain(table: Any, note: str) -> None:
    for line in _wrap(note):
        table.add(tomlkit.comment(line))


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_LENGTH, break_long_words=False, break_on_hyphens=False)


def _rounded_range(values: Array) -> tuple[float, float]:
    """The least and the largest value, to about a thousandth of the distance between them."""
    values = values[~np.isnan(values)]
    digits = 4 - math.ceil(math.log10(np.ptp(values)))
    return round(float(values.min()), digits) + 0.0, round(float(values.max()), digits) + 0.0
