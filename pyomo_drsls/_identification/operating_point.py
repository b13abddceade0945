"""The equilibrium about which the fitted plant is written, and each log's own level."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._problem.arrays import Array
from .regression import Predictor, criterion_by_lags, least_squares
from .signals import Signals
from .structure import Shape

# In standard deviations of the log. Farther out, an equilibrium is no place the plant has been.
_FARTHEST = 3.0


def nearest_equilibrium(predictor: Predictor) -> tuple[Array, bool]:
    """The steady outputs and inputs that are closest to zero, and whether they are steady.

    The outputs and inputs are sought together. Solving for the outputs at the mean input would
    divide by nearly nothing on a plant that integrates. A drift that no input can hold has no
    equilibrium nearby; its direction is left alone.
    """
    q = predictor.n_outputs
    balance = np.hstack([np.eye(q), -predictor.D]) - predictor.lags.sum(axis=0)
    left, gains, right = np.linalg.svd(balance, full_matrices=False)
    drift = left.T @ predictor.intercept
    held = np.abs(drift) < _FARTHEST * gains
    return right[held].T @ (drift[held] / gains[held]), bool(held.all())


def log_levels(signals: Signals, n_logs: int, shape: Shape) -> Array:
    """How far each log's equilibrium is from the last one's, with a row per log.

    Another day has another ambient temperature or sensor zero, which a common fit would take for
    slow dynamics. The levels are all zero unless BIC finds that they differ.
    """
    levels = np.zeros((n_logs, len(signals.names)))
    rows = signals.rows(shape.lags)
    earlier = np.unique(rows.log)[:-1]
    if not len(earlier):
        return levels
    markers = (rows.log[:, None] == earlier).astype(float)
    regressors = rows.regressors(shape.feedthrough)
    common, separate = criterion_by_lags(
        rows.outputs, regressors[:, 1:], markers[:, None], math.log(len(rows))
    )
    if common <= separate:
        return levels
    coefficients = least_squares(np.hstack([regressors, markers]), rows.outputs)
    shared, intercepts = np.split(coefficients, [regressors.shape[1]])
    predictor = Predictor.unpack(shared, rows, shape.feedthrough)
    for index, intercept in zip(earlier, intercepts, strict=True):
        levels[index], _ = nearest_equilibrium(dataclasses.replace(predictor, intercept=intercept))
    return levels
