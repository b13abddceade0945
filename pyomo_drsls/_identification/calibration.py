"""The calibration of a fit: error samples, κ, and a confidence ellipsoid for each output row."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri, stdtrit

from .._problem.arrays import LARGEST_MAGNITUDE, Array, Indices
from .._problem.plant import block_toeplitz
from .._problem.uncertainty import Calibration
from .bootstrap import jackknife, refits
from .fit import Fit
from .regression import RESIDUAL_FLOOR, Predictor, Rows, evenly_spaced
from .validation import prediction_errors

_MOST_ERROR_VALUES = 1_000_000
_PARTS = 5
_MOST_CANDIDATES = 5_000
_MOST_EXCHANGES = 100
_MOST_STEPS_MATCHED = 25
_TAILS_MATCHED = (0.01, 0.05, 0.25)
_REFITS = 200
_RUNS = 20
# Directions are dropped while the constant that replaces them is under this share of the noise.
_DROPPED = 0.1
_MOST_VALUES = 50_000_000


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


def noise_windows(rows: Rows, predictor: Predictor, feedthrough: bool, steps: int) -> Array:
    """The noise response over windows of the rows, one a row and in order of time.

    These are the fit's own errors, enlarged by the share of the noise that it absorbed. Errors
    on held-out rows would also hold the model's error, for which the ellipsoids already answer.
    """
    starts, size = rows.window_starts(steps), steps * predictor.n_outputs
    starts = evenly_spaced(starts, min(len(starts), max(_MOST_ERROR_VALUES // size, 4 * size)))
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
    parts = np.array_split(errors, _PARTS)
    distances = [np.hypot(part.mean(axis=0) - mean, part.std(axis=0) - spread) for part in parts]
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
    n_candidates = min(len(errors), max(_MOST_CANDIDATES, 2 * count))
    candidates = evenly_spaced(np.arange(len(errors)), n_candidates)
    chosen = innovations[candidates[_balanced(features[candidates], count)]]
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


def row_ellipsoids(
    rows: Rows, nominal: Predictor, feedthrough: bool, noise: Array, confidence: float, seed: int
) -> Array | None:
    """F, output rows × directions × columns, with ‖F[r] z‖ a confidence bound on row r's error.

    z holds the inputs and disturbances of each step, the past window from its oldest row, and 1.
    ``noise`` is each row's standard deviation. None if F would overflow, or be too large to keep.

    The bootstrap covers every direction, but takes the rows as independent. The jackknife leaves
    out whole runs of rows, and so also sees a plant that is not linear or that drifts. The smallest
    directions are replaced by a constant that bounds them within the logged range.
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
    peaks = np.abs(np.vstack([rows.past[:, 0], np.hstack([rows.outputs, rows.inputs])])).max(axis=0)
    column_peaks = np.r_[np.tile(peaks[q:], steps), np.tile(peaks, lags), 1.0]

    parts, needed = [], 1
    for row, allowed in enumerate(_DROPPED * np.maximum(noise, RESIDUAL_FLOOR)):
        step, output = divmod(row, q)
        columns = np.r_[: (step + 1) * width, len(column_peaks) - known : len(column_peaks)]
        on_inputs = pulses[:, step::-1, output].reshape(len(size), -1)
        errors = np.hstack([on_inputs, free[:, step, output]])
        # Exact zeros stay so: rounding must not give a row an input that cannot reach it.
        is_used = errors.any(axis=0)
        columns = columns[is_used]
        scaled = size * errors[:, is_used] * column_peaks[columns]
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        # A bound on what the remaining directions add, with every signal in its logged range.
        left_over = np.r_[sizes * np.sqrt(len(columns)), 0.0]
        needed = max(needed, int(np.argmax(left_over <= allowed)))
        if (needed + 1) * len(noise) * len(column_peaks) > _MOST_VALUES:
            return None
        parts.append((columns, (sizes[:, None] * axes / column_peaks[columns])[:needed], left_over))

    factors = np.zeros((len(noise), needed + 1, len(column_peaks)))
    for factor, (columns, directions, left_over) in zip(factors, parts, strict=True):
        factor[: len(directions), columns] = directions
        factor[-1, -1] = left_over[len(directions)]
    return factors
