"""Whether the residuals still hold something that the past could predict."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from .._problem.arrays import Array, Indices, read_only

_LAGS_BEYOND_THE_FIT = 20


def ljung_box(residuals: Array, log: Indices, fitted_lags: int) -> tuple[Array, Array]:
    """Each output's autocorrelation from lag 1 on, and the p-value of its Ljung–Box test.

    Only rows of the same ``log`` are paired. The fit has flattened the first ``fitted_lags``
    lags, so they add no degrees of freedom.
    """
    count = len(residuals)
    freedom = max(min(_LAGS_BEYOND_THE_FIT, count // 5), 1)
    lags = np.arange(1, fitted_lags + freedom + 1)
    centred = residuals - residuals.mean(axis=0)
    power = np.maximum((centred**2).sum(axis=0), np.finfo(float).tiny)
    paired = [np.flatnonzero(log[lag:] == log[:-lag]) for lag in lags]
    products = [
        (centred[earlier] * centred[earlier + lag]).sum(axis=0)
        for lag, earlier in zip(lags, paired, strict=True)
    ]
    correlation = np.array(products) / power
    pairs = np.array([max(len(earlier), 1) for earlier in paired])
    statistic = count * (count + 2) * (correlation**2 / pairs[:, None]).sum(axis=0)
    return read_only(correlation), read_only(chdtrc(freedom, statistic))
