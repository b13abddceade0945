"""What the calibrated bound needs of a fit: error samples, κ, and an ellipsoid for each row."""

from __future__ import annotations

import numpy as np

from .._problem.arrays import LARGEST_MAGNITUDE
from .._problem.uncertainty import Calibration
from .error_samples import noise_radius, noise_windows, representative
from .fit import Fit
from .model_error import row_ellipsoids


def calibrate(
    fit: Fit, *, samples: int, confidence: float, seed: int, sample_time: float | None = None
) -> Calibration | None:
    """The calibration of a fit in the signals' own units, or None if it would be too large."""
    rows, nominal, scale, steps = fit.rows, fit.predictor, fit.scale, fit.steps
    q, m, feedthrough = nominal.n_outputs, rows.n_inputs, fit.structure.nominal.feedthrough
    with np.errstate(over="ignore", invalid="ignore"):
        errors = noise_windows(rows, nominal, feedthrough, steps)
        if not np.all(np.abs(errors) * scale.max() < np.sqrt(LARGEST_MAGNITUDE)):
            return None
        factors = row_ellipsoids(rows, nominal, feedthrough, errors.std(axis=0), confidence, seed)
    if factors is None:
        return None
    kept = representative(errors, nominal.noise_response(steps), max(samples, 2 * steps * q))
    # A plant has no constant term, so a drift that the operating point leaves goes in the errors.
    drift = nominal.free_response(np.zeros_like(rows.past[0]), steps).ravel()
    per_row = np.tile(scale[:q], steps)
    factors *= per_row[:, None, None]
    ahead, past = np.split(factors[..., :-1], [steps * (len(scale) - q)], axis=-1)
    ahead = ahead.reshape(*factors.shape[:2], steps, -1) / scale[q:]
    return Calibration(
        kappa=noise_radius(errors, q, confidence),
        errors=(kept + drift) * per_row,
        on_inputs=ahead[..., :m].reshape(*factors.shape[:2], -1),
        on_forecast=ahead[..., m:].reshape(*factors.shape[:2], -1),
        on_past=past / np.tile(scale, nominal.n_lags),
        constant=factors[..., -1],
        sample_time=sample_time,
    )
