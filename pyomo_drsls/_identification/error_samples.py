"""Prediction errors on held-out rows: a few that stand for all, and how far they can be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from .._problem.arrays import Array
from .._problem.plant import block_toeplitz
from .regression import RESIDUAL_FLOOR, Rows, evenly_spaced
from .validation import hold_out, prediction_errors

_MOST_WINDOWS_PER_FOLD = 2_000
_TAILS_MATCHED = (0.01, 0.05, 0.25)


def held_out_errors(rows: Rows, feedthrough: bool, steps: int) -> list[Array]:
    """For each fold, the errors over its windows of a predictor that was fitted without it."""
    by_fold = []
    for fold in hold_out(rows, feedthrough, steps):
        starts = evenly_spaced(fold.starts, min(len(fold.starts), _MOST_WINDOWS_PER_FOLD))
        errors = prediction_errors(fold.predictor, rows, starts, steps)
        by_fold.append(errors.reshape(len(starts), -1))
    return by_fold


def noise_radius(by_fold: Sequence[Array]) -> float:
    """κ: how far the errors of one fold typically are from those of the others."""
    spread = np.maximum(np.vstack(by_fold).std(axis=0), RESIDUAL_FLOOR)
    distances = []
    for index, own in enumerate(by_fold):
        others = np.vstack([*by_fold[:index], *by_fold[index + 1 :]])
        distances.append(np.sqrt(np.mean((_distances(own, others) / spread) ** 2)))
    return float(np.median(distances))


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
    chosen = innovations[_herded(_tail_features(errors - mean), count)]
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


def _herded(features: Array, count: int) -> list[int]:
    """Rows whose ``features`` nearly sum to zero, each chosen to bring the sum closest to it."""
    price, chosen = (features**2).sum(axis=1), []
    for _ in range(count):
        chosen.append(best := int(price.argmin()))
        price += 2 * features @ features[best]
        price[best] = np.inf
    return sorted(chosen)


def _distances(first: Array, second: Array) -> Array:
    """The 2-Wasserstein distance between the samples in each column."""
    edges = np.union1d(np.linspace(0, 1, len(first) + 1), np.linspace(0, 1, len(second) + 1))
    middles = (edges[:-1] + edges[1:]) / 2
    ours, theirs = (
        np.sort(x, axis=0)[np.minimum((middles * len(x)).astype(int), len(x) - 1)]
        for x in (first, second)
    )
    return np.asarray(np.sqrt(np.diff(edges) @ (ours - theirs) ** 2))
