"""Whether the residuals still hold something that the past could predict."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh
from scipy.special import fdtrc

from .._problem.arrays import Array, Indices, read_only

_LAGS_BEYOND_THE_FIT = 20
# A direction with less than this share of the largest one's energy is rounding.
_RANK_TOLERANCE = 1e-11


def breusch_godfrey(
    residuals: Array, stretch: Indices, fitted_lags: int, regressors: Array
) -> tuple[Array, Array]:
    """Each output's autocorrelation from lag 1 on, and the p-value of its Breusch–Godfrey test.

    The test asks whether earlier residuals of the same ``stretch`` explain anything that the fit's
    ``regressors`` do not. Ljung–Box would have to assume how many lags the fit has flattened,
    which depends on the dead time and on the signal-to-noise ratio.
    """
    count = len(residuals)
    lags = fitted_lags + max(min(_LAGS_BEYOND_THE_FIT, count // 5), 1)
    fitted = _orthonormal(regressors, float((regressors**2).sum(axis=0).max()))
    correlations, p_values = [], []
    for column in (residuals - residuals.mean(axis=0)).T:
        energy = max(float(column @ column), np.finfo(float).tiny)
        earlier = np.zeros((count, lags))
        for lag in range(1, lags + 1):
            earlier[lag:, lag - 1] = column[:-lag] * (stretch[lag:] == stretch[:-lag])
        correlations.append(column @ earlier / energy)
        left, earlier = (x - fitted @ (fitted.T @ x) for x in (column, earlier))
        tested = _orthonormal(earlier, energy)
        explained = tested.T @ left
        added, spare = len(explained), count - fitted.shape[1] - len(explained)
        unexplained = float(np.sum((left - tested @ explained) ** 2))
        if added and spare > 0:
            ratio = explained @ explained / max(unexplained, 1e-30 * energy, np.finfo(float).tiny)
            p_values.append(fdtrc(added, spare, ratio * spare / added))
        else:
            p_values.append(1.0)
    return read_only(np.column_stack(correlations)), read_only(np.array(p_values))


def _orthonormal(columns: Array, energy: float) -> Array:
    """A basis of the columns' span, without the directions that are nothing beside ``energy``."""
    energies, directions = eigh(columns.T @ columns)
    kept = energies > _RANK_TOLERANCE * energy
    return columns @ (directions[:, kept] / np.sqrt(energies[kept]))
