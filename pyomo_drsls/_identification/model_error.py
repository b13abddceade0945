"""A confidence ellipsoid for the predictor of each output row, from refits of it."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .._problem.arrays import LARGEST_MAGNITUDE, Array
from .bootstrap import jackknife, refits
from .regression import RESIDUAL_FLOOR, Predictor, Rows

_REFITS = 200
_RUNS = 20
# Directions are dropped while the constant that replaces them is under this share of the noise.
_DROPPED = 0.1
_MOST_VALUES = 50_000_000


def row_ellipsoids(
    rows: Rows, nominal: Predictor, feedthrough: bool, noise: Array, confidence: float, seed: int
) -> Array | None:
    """F, output rows × directions × columns, with ‖F[r] z‖ a confidence bound on row r's error.

    z holds the inputs and disturbances of each step, the past window from its oldest row, and 1.
    ``noise`` is each row's standard deviation. None if F would overflow, or be too large to keep.

    The bootstrap reaches every direction, but takes the rows as independent. The jackknife leaves
    out whole runs of rows, and so also sees a plant that is not linear or that drifts. The least
    directions give way to a constant, which is no smaller than they are within the logged range.
    """
    q, lags, width = nominal.n_outputs, nominal.n_lags, rows.inputs.shape[1]
    steps, known = len(noise) // q, lags * (q + width) + 1
    if _REFITS * len(noise) * known > _MOST_VALUES:
        return None
    batches = list(refits(rows, feedthrough, _REFITS, steps, np.random.default_rng(seed)))
    batches.append(jackknife(rows, feedthrough, _RUNS))
    # The mean of the two variances, which agree for a linear plant that does not change.
    weights = np.repeat([1 / _REFITS, (_RUNS - 1) / _RUNS], [_REFITS, _RUNS])[:, None] / 2
    size = ndtri((1 + confidence) / 2) * np.sqrt(weights)
    pulses = np.vstack([x.input_response(steps) for x in batches]) - nominal.input_response(steps)
    free = np.vstack([x.past_response(steps) for x in batches]) - nominal.past_response(steps)
    if not all(np.all(np.abs(x) < np.sqrt(LARGEST_MAGNITUDE)) for x in (pulses, free)):
        return None
    reach = np.abs(np.vstack([rows.past[:, 0], np.hstack([rows.outputs, rows.inputs])])).max(axis=0)
    reaches = np.r_[np.tile(reach[q:], steps), np.tile(reach, lags), 1.0]

    parts, needed = [], 1
    for row, allowed in enumerate(_DROPPED * np.maximum(noise, RESIDUAL_FLOOR)):
        step, output = divmod(row, q)
        columns = np.r_[: (step + 1) * width, len(reaches) - known : len(reaches)]
        errors = np.hstack(
            [pulses[:, step::-1, output].reshape(len(size), -1), free[:, step, output]]
        )
        # Exact zeros stay so: rounding must not give a row an input that cannot reach it.
        is_used = errors.any(axis=0)
        columns = columns[is_used]
        scaled = size * errors[:, is_used] * reaches[columns]
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        # The most that the directions from each on can add, while no signal passes its reach.
        left_over = np.r_[sizes * np.sqrt(len(columns)), 0.0]
        needed = max(needed, int(np.argmax(left_over <= allowed)))
        if (needed + 1) * len(noise) * len(reaches) > _MOST_VALUES:
            return None
        parts.append((columns, (sizes[:, None] * axes / reaches[columns])[:needed], left_over))

    factors = np.zeros((len(noise), needed + 1, len(reaches)))
    for factor, (columns, directions, left_over) in zip(factors, parts, strict=True):
        factor[: len(directions), columns] = directions
        factor[-1, -1] = left_over[len(directions)]
    return factors
