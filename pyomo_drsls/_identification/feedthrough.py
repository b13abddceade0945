"""Whether an input that moves with the output of its own row is its cause or its effect."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._problem.arrays import Array
from .regression import Rows, criterion_by_lags, fit_predictor
from .signals import Signals

# In units of BIC. Weak feedback can pass for this much evidence of D, and show no other trace.
_CLEAR_EVIDENCE = 30.0
# The share of an input's news that its own row's outputs leave unexplained.
_TIED_TO_OUTPUTS = 0.2

_REMEDY = "If you know which it is, give --feedthrough or --no-feedthrough."


@dataclass(frozen=True)
class Verdict:
    """Whether to fit D, and the choices that the radii must cover."""

    fitted: bool
    covered: tuple[bool, ...]
    concerns: tuple[str, ...] = ()


def judge_feedthrough(signals: Signals, lags: int) -> Verdict:
    rows = signals.rows(lags)
    outputs, inputs, none = rows.outputs, rows.inputs[:, : rows.n_inputs], rows.inputs[:, :0]

    def bic(targets: Array, others: Array) -> float:
        present = np.hstack([others, rows.present(feedthrough=False)])
        return float(criterion_by_lags(targets, present, rows.past, math.log(len(rows))).min())

    evidence = bic(outputs, none) - bic(outputs, inputs)
    if evidence <= 0:
        return Verdict(False, (True,))
    evidence_in_inputs = bic(inputs, none) - bic(inputs, outputs)
    is_tied = evidence_in_inputs > -2 * len(rows) * math.log(_TIED_TO_OUTPUTS)
    if is_tied and not _is_test_signal(rows):
        concern = (
            "The inputs follow closely from the outputs of the same row. This was read as a "
            "plant with feedthrough and little noise. If a controller ran with no test signal, the "
            "model is the inverse of that controller, and says nothing of the plant. "
        )
        return Verdict(True, (True,), (concern + _REMEDY,))
    if not _is_under_feedback(signals, rows):
        return Verdict(True, (True,) if evidence > _CLEAR_EVIDENCE else (True, False))
    # A controller that acts at once and a plant that does explain the same correlation. The
    # wrong explanation tends to spend more lags on it.
    is_plant = evidence > evidence_in_inputs + 1e-6
    reading = "feedthrough in the plant" if is_plant else "the controller's doing, with D = 0"
    concern = (
        "The inputs seem to be under feedback, and move with the outputs of the same row. This "
        f"was read as {reading}, and the calibration takes that as right; only the radii are "
        "widened to cover the other reading. "
    )
    return Verdict(is_plant, (True, False), (concern + _REMEDY,))


def _is_test_signal(rows: Rows) -> bool:
    """Whether the inputs are held steps or white noise, which a controller alone does not give."""
    q, inputs = rows.outputs.shape[1], rows.inputs[:, : rows.n_inputs]
    unchanged = inputs == rows.past[:, 0, q : q + rows.n_inputs]
    by_lags = criterion_by_lags(inputs, inputs[:, :0], rows.past, math.log(len(rows)))
    return bool(np.all(unchanged.mean(axis=0) > 0.4) or np.argmin(by_lags) == 0)


def _is_under_feedback(signals: Signals, rows: Rows) -> bool:
    """Whether the inputs answer to earlier noise.

    Earlier outputs would not do: in open loop too they sum up old inputs, which foretell new ones.
    """
    lags, q = rows.past.shape[1], rows.outputs.shape[1]
    noise = np.zeros((len(signals.values), q))
    noise[signals.depth >= lags] = fit_predictor(rows, feedthrough=True).residuals(rows)
    known = np.hstack([rows.past[..., q:].reshape(len(rows), -1), rows.present(feedthrough=False)])
    inputs, earlier_noise = rows.inputs[:, : rows.n_inputs], signals.holding(noise).rows(lags).past
    by_lags = criterion_by_lags(inputs, known, earlier_noise, math.log(len(rows)))
    return bool(np.argmin(by_lags))
