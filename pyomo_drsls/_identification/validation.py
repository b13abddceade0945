"""Checks of a fit: the prediction error and κ on held-out rows, and whiteness of the residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import fdtrc

from .._bounds.guarantee import finite_or_none
from .._problem.arrays import Array, Indices, induced_norm, read_only
from .._problem.plant import block_toeplitz
from .._uncertainty.mismatch import wasserstein_distance
from .regression import Predictor, Rows, evenly_spaced, fit_predictor

_FOLDS = 5
_MOST_WINDOWS_SCORED = 5_000
_MOST_WINDOWS_MATCHED = 500
KAPPA_PROMISES = {
    "cross-validated": (
        "It covers how far mean outputs and errors moved on held-out rows. It is below the "
        "distance that the guarantee assumes, so bounds are estimates and can be exceeded."
    ),
    "distance": (
        "It is the Wasserstein distance from the samples to held-out innovations, which "
        "estimates what the guarantee assumes. Bounds are cautious, and limits need more room."
    ),
}
_LAGS_BEYOND_THE_FIT = 20
# A direction with less than this share of the largest one's energy is rounding.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class PredictionScore:
    """Root-mean-square errors in the log's units, with a row per step and a column per output.

    Row t is for step t of the horizon, t + 1 rows after the last measured output. The model
    knows the inputs to come. Persistence repeats the last measured output.
    """

    model_error: Array
    persistence_error: Array

    @property
    def error_ratio(self) -> Array:
        """The model's error over the whole horizon as a share of persistence's, per output."""
        model, persistence = np.linalg.norm([self.model_error, self.persistence_error], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return model / persistence

    def to_dict(self) -> dict[str, Any]:
        return {
            "model_error": self.model_error.tolist(),
            "persistence_error": self.persistence_error.tolist(),
            "error_ratio": [finite_or_none(ratio) for ratio in self.error_ratio],
        }


@dataclass(frozen=True, eq=False)
class Fold:
    """The ``starts`` of some windows, and a predictor fitted without any of their rows."""

    starts: Indices
    predictor: Predictor


def hold_out(rows: Rows, feedthrough: bool, steps: int) -> list[Fold]:
    """Leave out each fifth of the logs in turn, in one piece."""
    folds = []
    for starts in np.array_split(rows.window_starts(steps), _FOLDS):
        others = np.r_[: starts[0], starts[-1] + steps : len(rows)]
        folds.append(Fold(starts, fit_predictor(rows, feedthrough, others)))
    return folds


def windows(values: np.ndarray, starts: Indices, steps: int) -> np.ndarray:
    """``steps`` rows from each start, as windows × steps × columns."""
    return values[starts[:, None] + np.arange(steps)]


def prediction_errors(predictor: Predictor, rows: Rows, starts: Indices, steps: int) -> Array:
    """Measured minus predicted outputs over each window: Θ times its one-step residuals."""
    residuals = windows(predictor.residuals(rows), starts, steps)
    return predictor.respond(residuals.transpose(1, 2, 0)).transpose(2, 0, 1)


def score_folds(folds: Sequence[Fold], rows: Rows, steps: int, scale: Array) -> PredictionScore:
    by_model, by_persistence = [], []
    for fold in folds:
        starts = evenly_spaced(fold.starts, min(len(fold.starts), _MOST_WINDOWS_SCORED))
        last_measured = rows.past[starts, :1, : len(scale)]
        with np.errstate(over="ignore", invalid="ignore"):
            by_model.append(prediction_errors(fold.predictor, rows, starts, steps))
        by_persistence.append(windows(rows.outputs, starts, steps) - last_measured)

    def root_mean_square(errors: list[Array]) -> Array:
        # A fold's predictor may diverge, and its score must still be a number.
        bounded = np.fmin(np.abs(np.concatenate(errors)), 1e50)
        return read_only(scale * np.sqrt(np.mean(bounded**2, axis=0)))

    return PredictionScore(root_mean_square(by_model), root_mean_square(by_persistence))


def estimate_kappas(
    samples: Array, sample_starts: Indices, nominal: Predictor, folds: Sequence[Fold], rows: Rows
) -> dict[str, float]:
    """Both values of κ, each from the fold that needs the most.

    A fold's held-out innovations are compared with the samples that share no row with it.
    ``distance`` is their Wasserstein distance. ``cross-validated`` is the least κ that accounts
    for the gap in the means of a few test functions. These are 1-Lipschitz, so it is the smaller.
    """
    steps = samples.shape[1]
    theta = block_toeplitz(nominal.noise_response(steps))
    distance = validated = 0.0
    for fold in folds:
        first, last = fold.starts[[0, -1]]
        apart = (sample_starts + steps <= first) | (sample_starts >= last + steps)
        chosen = np.flatnonzero(apart) if apart.any() else np.arange(len(samples))
        count = min(max(len(chosen), 100), _MOST_WINDOWS_MATCHED)
        kept = samples[evenly_spaced(chosen, count)].reshape(count, -1)
        innovations = fold.predictor.residuals(rows) + nominal.intercept
        held_out = windows(innovations, evenly_spaced(fold.starts, count), steps).reshape(count, -1)
        distance = max(distance, wasserstein_distance(kept, held_out))
        gaps = _test_means(held_out, theta) - _test_means(kept, theta)
        validated = max(validated, float(gaps.max()))
    return {"distance": distance, "cross-validated": validated}


def _test_means(innovations: Array, theta: Array) -> Array:
    """Means of what costs and limits see without feedback, each over its Lipschitz constant."""
    outputs = innovations @ theta.T
    single = outputs / np.abs(theta).max(axis=1)
    norms = np.abs(outputs).sum(axis=1) / induced_norm(theta), np.abs(innovations).sum(axis=1)
    return np.column_stack([single, -single, np.abs(single), *norms]).mean(axis=0)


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
