"""The equilibrium about which the fitted plant is written."""

from __future__ import annotations

import numpy as np

from .._problem.arrays import Array
from .regression import Predictor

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
