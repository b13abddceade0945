"""The noise over one horizon: a few samples that stand for all, and how far to trust them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from .._problem.arrays import Array, Indices
from .._problem.plant import block_toeplitz
from .regression import RESIDUAL_FLOOR, Predictor, Rows, evenly_spaced
from .validation import prediction_errors

_MOST_VALUES = 1_000_000
_PARTS = 5
_OFFERED = 5_000
_MOST_EXCHANGES = 100
_MOST_STEPS_MATCHED = 25
_TAILS_MATCHED = (0.01, 0.05, 0.25)


def noise_windows(rows: Rows, predictor: Predictor, feedthrough: bool, steps: int) -> Array:
    """The noise response over windows of the rows, one a row and in order of time.

    These are the fit's own errors, enlarged by the share of the noise that it absorbed. Errors
    on held-out rows would also hold the model's error, for which the ellipsoids already answer.
    """
    starts, size = rows.window_starts(steps), steps * predictor.n_outputs
    starts = evenly_spaced(starts, min(len(starts), max(_MOST_VALUES // size, 4 * size)))
    errors = prediction_errors(predictor, rows, starts, steps).reshape(len(starts), -1)
    coefficients = rows[:1].regressors(feedthrough).shape[1]
    return np.asarray(errors * np.sqrt(len(rows) / (len(rows) - coefficients)))


def noise_radius(errors: Array, n_outputs: int, confidence: float) -> float:
    """κ: a confidence bound on how far ``errors`` are from the noise, by the method of batch means.

    Each fifth of the log is a batch. Its distance from the whole is that in mean and standard
    deviation, which is the 2-Wasserstein distance between distributions of one shape. Chance
    gives a κ that falls with the length of the log, and noise that changes gives one that stays.
    The steps of an output are pooled, and the worst output decides.
    """
    mean, spread = errors.mean(axis=0), errors.std(axis=0)
    distances = [
        np.hypot(part.mean(axis=0) - mean, part.std(axis=0) - spread)
        for part in np.array_split(errors, _PARTS)
    ]
    squares = (distances / np.maximum(spread, RESIDUAL_FLOOR)) ** 2
    variance = squares.reshape(-1, n_outputs).mean(axis=0).max() / (_PARTS - 1)
    return float(stdtrit(_PARTS - 1, confidence) * np.sqrt(variance))


def representative(errors: Array, noise_response: Array, count: int) -> Array:
    """``count`` samples with the mean and covariance of all ``errors``, and nearly their tails.

    A random few would miss a rare error or be ruled by it, and feedback could be fitted to their
    chance correlations. So windows are chosen to match the tails, and then moved as little as
    makes the first two moments exact.
    """
    if len(errors) <= count:
        return errors
    mean = errors.mean(axis=0)
    # In terms of innovations, an unstable plant's growth does not swamp the small directions.
    theta = block_toeplitz(noise_response)
    innovations = solve_triangular(theta, (errors - mean).T, lower=True).T
    steps = len(noise_response)
    matched_steps = evenly_spaced(np.arange(steps), min(steps, _MOST_STEPS_MATCHED))
    by_step = (errors - mean).reshape(len(errors), steps, -1)[:, matched_steps]
    features = _tail_features(by_step.reshape(len(errors), -1))
    offered = evenly_spaced(np.arange(len(errors)), min(len(errors), max(_OFFERED, 2 * count)))
    chosen = innovations[offered[_balanced(features[offered], count)]]
    chosen -= chosen.mean(axis=0)
    left, _, right = np.linalg.svd(chosen, full_matrices=False)
    _, sizes, axes = np.linalg.svd(innovations, full_matrices=False)
    root = (axes.T * sizes) @ axes * np.sqrt(count / len(errors))
    matched = left @ right @ root
    return np.asarray(mean + (matched - matched.mean(axis=0)) @ theta.T)


def _tail_features(errors: Array) -> Array:
    """Values whose means fix each column's mean, spread and CVaRs, centred and of unit spread."""
    features = [errors, errors**2]
    for side in (errors, -errors):
        for level in np.quantile(side, 1 - np.array(_TAILS_MATCHED), axis=0):
            features.append(np.maximum(side - level, 0))
    joined = np.hstack(features)
    return np.asarray((joined - joined.mean(axis=0)) / np.maximum(joined.std(axis=0), 1e-300))


def _balanced(features: Array, count: int) -> Indices:
    """Rows whose ``features`` nearly sum to zero: evenly spaced, then exchanged while it helps."""
    chosen = evenly_spaced(np.arange(len(features)), count)
    sizes, total = (features**2).sum(axis=1), features[chosen].sum(axis=0)
    products = features[chosen] @ features.T
    for _ in range(_MOST_EXCHANGES):
        pull = 2 * features @ total
        # What each exchange adds to the squared length of the sum.
        change = (sizes - pull)[chosen, None] + (sizes + pull) - 2 * products
        change[:, chosen] = 0
        place, other = np.unravel_index(change.argmin(), change.shape)
        if change[place, other] > -1e-9 * len(total):
            break
        total += features[other] - features[chosen[place]]
        chosen[place], products[place] = other, features @ features[other]
    return np.sort(chosen)
