"""Reasons not to trust a fit, as sentences for its report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._problem.arrays import Array, induced_norm
from .._problem.problem import Problem
from .logs import Log, label
from .regression import Rows
from .validation import PredictionScore

WHITENESS_LEVEL = 0.01
# In standard deviations of the residuals. Gaussian noise never gets near it.
_SPIKE = 8.0
# As a share of the output's spread. Below it a log is free of noise, and residuals are rounding.
_ROUNDING = 1e-5
# In standard deviations of the log. A wider margin leaves no room within the range that it covers.
_WIDEST_MARGIN = 2.0


def least_margins(problem: Problem) -> Array:
    """How far inside any limit each output must plan to stay, whatever the policy, in its units.

    Under the sharp bound the margin is at least δ, and δ at least its part from γ₂ and γ₃.
    """
    return problem._scaled.least_delta * problem.channels.output_scale


def fit_concerns(problem: Problem, prediction: PredictionScore, whiteness: Array) -> Iterator[str]:
    scaled = problem._scaled
    noise = scaled.samples.reshape(-1, problem.n_outputs).std(axis=0)
    for name, ratio, p_value, size in zip(
        problem.channels.outputs, prediction.error_ratio, whiteness, noise, strict=True
    ):
        if ratio >= 1:
            yield (
                f"On held-out rows the model predicts {name!r} no better than its last "
                "measured value. Check the choice of inputs, or move them more often: a single "
                "step cannot be both fitted and held out."
            )
        if p_value < WHITENESS_LEVEL and size > _ROUNDING:
            yield (
                f"The residuals of {name!r} are not white (p = {p_value:.1g}), so the radii may "
                "be too small. Try a longer past horizon, or look for an input that is not logged."
            )
    if scaled.radii.gamma1 >= (gain := induced_norm(scaled.G)):
        yield (
            f"γ₁ = {scaled.radii.gamma1:.3g} is above ‖G‖ = {gain:.3g}: for all that the logs "
            "show, the inputs may have no effect within the horizon, so plans will hardly use "
            "them. Log for longer, step the inputs more often, or lengthen the horizon."
        )
    if np.any(least_margins(problem) > _WIDEST_MARGIN * problem.channels.output_scale):
        yield (
            "The least margin on output limits is as wide as the logs' own range, so only distant "
            "limits can be guaranteed. Log for longer, or shorten the horizon."
        )


def spike_concerns(logs: Sequence[Log], rows: Rows, residuals: Array) -> Iterator[str]:
    """The worst residual of each output, if it looks like a fault of the logger."""
    for name, column in zip(logs[0].output_names, residuals.T, strict=True):
        worst = int(np.abs(column).argmax())
        size = abs(column[worst]) / max(np.delete(column, worst).std(), _ROUNDING)
        if size > _SPIKE:
            index = int(rows.log[worst])
            yield (
                f"{name!r} in row {logs[index]._row_numbers[rows.step[worst]]} of "
                f"{label(logs, index)} is {size:.0f} standard deviations from its prediction. If "
                "that is a fault, correct it or split the log there: it distorts the fit."
            )


def level_concerns(logs: Sequence[Log], levels: Array) -> Iterator[str]:
    """``levels`` has a row per log, with the outputs and then the inputs in their own units."""
    names = logs[0].output_names + logs[0].input_names
    for index in np.flatnonzero(levels.any(axis=1)).tolist():
        moved = ", ".join(f"{n!r} {x:+.3g}" for n, x in zip(names, levels[index], strict=True))
        yield (
            f"{label(logs, index)} settles at another level than the last log ({moved}), and was "
            "shifted to it. The radii do not cover a further change of level."
        )
