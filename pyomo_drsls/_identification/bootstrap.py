"""γ₁, γ₂ and γ₃ from a bootstrap of the regression."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from .._errors import InputError
from .._problem.arrays import LARGEST_MAGNITUDE, Array
from .fit import Fit
from .regression import Predictor, Rows, least_squares, triangular_factor
from .structure import Order

_FEWEST_REPLICATES = 500
_REPLICATES_IN_TAIL = 10
_VALUES_PER_BATCH = 4_000_000
_REFITS_AT_ONCE = 16
# A γ₁ above both this and ten times ‖G‖ says that the logs may hold no model at all.
_LARGEST_USEFUL_GAMMA = 1e3


def model_radii(fit: Fit, error_ratio: Array, confidence: float, seed: int) -> list[float]:
    """γ₁, γ₂ and γ₃ that cover each of the fit's reference orders."""
    signals, steps = fit.signals, fit.steps
    by_reference = [_radii(fit, order, confidence, seed) for order in fit.structure.references]
    gammas = np.max(by_reference, axis=0)
    pulses = fit.predictor.input_response(steps)[..., : signals.n_inputs]
    limit = max(_LARGEST_USEFUL_GAMMA, 10 * np.abs(pulses).sum(axis=(0, 1)).max())
    if not gammas[0] <= limit and not np.any(error_ratio < 1):
        names = " and ".join(map(repr, signals.input_names))
        raise InputError(
            f"the logs do not determine the effect of {names} over the horizon (γ₁ would be "
            f"{gammas[0]:.2g}, and the model predicts no better than the last measured value): an "
            "input is nearly collinear with the rows before it, as with a single sine wave or "
            "feedback with no test signal, or the logs are too short; add random steps, log for "
            "longer, or shorten the horizon"
        )
    return np.fmin(gammas, LARGEST_MAGNITUDE).tolist()


def _radii(fit: Fit, reference: Order, confidence: float, seed: int) -> tuple[float, float, float]:
    """Radii about the fit that a share ``confidence`` of the replicates meet all at once.

    The replicates have the ``reference`` order, so the radii take in the terms that the nominal
    predictor leaves out as well as its noise. γ₃ serves both the end of the last log and a past
    window drawn from anywhere in the logs, where a receding horizon may go. The disturbances are
    held after the first, and go on as they were logged after the second.
    """
    signals, nominal, steps = fit.signals, fit.predictor, fit.steps
    rows, m = signals.rows(reference.lags), signals.n_inputs
    random = np.random.default_rng(seed)
    count = max(_FEWEST_REPLICATES, math.ceil(_REPLICATES_IN_TAIL / (1 - confidence)))
    last_window = signals.values[signals.last_window(reference.lags)][::-1]
    held = np.tile(signals.split(last_window[0])[2], (1, steps, 1))
    to_input, to_noise = nominal.input_response(steps), nominal.noise_response(steps)
    linear = dataclasses.replace(nominal, intercept=np.zeros(nominal.n_outputs))
    batches = []
    with np.errstate(over="ignore", invalid="ignore"):
        for truth in refits(rows, reference.feedthrough, count, steps, random):
            # The samples carry the nominal intercept, so y₀ answers only for the rest.
            truth = dataclasses.replace(truth, intercept=truth.intercept - nominal.intercept)
            in_pulses = truth.input_response(steps) - to_input
            errors = [in_pulses[..., :m], truth.noise_response(steps) - to_noise]
            drawn = random.integers(len(rows), size=len(truth.D))
            logged = rows.inputs[np.minimum(drawn[:, None] + np.arange(steps), len(rows) - 1), m:]
            for past, forecast in ((last_window, held), (rows.past[drawn], logged)):
                free = truth.free_response(past, steps) - linear.free_response(past, steps)
                errors.append(free + _convolved(in_pulses[..., m:], forecast))
            # The first block column of a block Toeplitz matrix has its largest column sum.
            batches.append([np.abs(error).sum(axis=(1, 2)).max(axis=1) for error in errors])
    radii = _joint_quantile(np.hstack(batches), confidence)
    return float(radii[0]), float(radii[1]), float(radii[2:].max())


def _convolved(pulses: Array, signal: Array) -> Array:
    """The response to ``signal``, cases × steps × channels, of each case's pulse response."""
    steps = pulses.shape[1]
    response = np.zeros((*pulses.shape[:3], 1))
    for step in range(steps if signal.size else 0):
        response[:, step:] += pulses[:, : steps - step] @ signal[:, None, step, :, None]
    return response


def refits(
    rows: Rows, feedthrough: bool, count: int, steps: int, random: np.random.Generator
) -> Iterator[Predictor]:
    """Batches of refits, each with the same regressors and redrawn residuals.

    Keeping the regressors needs no model of whatever controller ran during the log. A residual
    stays in its row with a random sign, so noise that varies over the log is kept. The share of
    it that the fit absorbed, the row's leverage, is made up from another row: after a rare step
    that share is nearly all of it.
    """
    regressors = rows.regressors(feedthrough)
    size, width = regressors.shape
    q, m = rows.outputs.shape[1], rows.inputs.shape[1]
    coefficients = least_squares(regressors, rows.outputs)
    by_output = np.ascontiguousarray((rows.outputs - regressors @ coefficients).T)
    factor = triangular_factor(regressors)
    basis = solve_triangular(factor, regressors.T, trans="T")
    absorbed = np.sqrt(np.einsum("ij,ij->j", basis, basis) * size / (size - width))
    refit = solve_triangular(factor, basis)
    batch = max(_VALUES_PER_BATCH // (q * max(size, steps * (q + m))), 1)
    for done in range(0, count, batch):
        shape = (min(batch, count - done), size)
        signs = 2 * random.integers(2, size=shape, dtype=np.int8) - 1
        moves = np.empty((shape[0], width, q))
        # A few at a time, since the memory for many long logs at once is slow to come by.
        for part in np.array_split(np.arange(shape[0]), -(-shape[0] // _REFITS_AT_ONCE)):
            noise = by_output.take(random.integers(size, size=(len(part), size)), axis=1)
            noise *= absorbed
            noise += signs[part] * by_output[:, None]
            moved = noise.reshape(-1, size) @ refit.T
            moves[part] = moved.reshape(q, -1, width).transpose(1, 2, 0)
        yield Predictor.unpack(coefficients + moves, rows, feedthrough)


def jackknife(rows: Rows, feedthrough: bool, count: int) -> Predictor:
    """``count`` refits, each without one run of the rows."""
    regressors = rows.regressors(feedthrough)
    runs = zip(*(np.array_split(x, count) for x in (regressors, rows.outputs)), strict=True)
    # A run's triangular factor stands in for its rows.
    factors = [triangular_factor(*run) for run in runs]
    coefficients = [
        least_squares(*np.hsplit(np.vstack(factors[:x] + factors[x + 1 :]), [regressors.shape[1]]))
        for x in range(count)
    ]
    return Predictor.unpack(np.array(coefficients), rows, feedthrough)


def _joint_quantile(errors: Array, confidence: float) -> Array:
    """The same quantile of each row, at the lowest level that covers enough whole columns."""
    count = errors.shape[1]
    worst_ranks = np.sort(errors.argsort(axis=1).argsort(axis=1).max(axis=0))
    level = worst_ranks[min(math.ceil(confidence * (count + 1)), count) - 1]
    return np.sort(errors, axis=1)[:, level]
