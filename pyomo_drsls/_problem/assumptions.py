"""Checks of a bound's assumptions against what the problem itself shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .arrays import Array
from .plant import PastWindow, Plant

if TYPE_CHECKING:
    from .problem import Problem

# A bias below this many standard deviations of the noise is not reported.
_NEGLIGIBLE_BIAS = 0.2
# A window at rest shows nothing, so signals count as at least this share of their typical size.
_LEAST_SIGNAL = 0.1
_MOST_EARLIER_ROWS = 2_000


def too_few_samples(problem: Problem) -> str:
    """Why no κ covers the true noise, or "". κ is a share of the samples' spread."""
    errors = problem._calibrated.errors
    samples = np.unique(errors.samples, axis=0)
    # An output that is the same in many samples is free of noise, as far as anyone can tell.
    varying = np.ptp(samples, axis=0) > 0
    needed = int(varying.sum()) if len(errors.samples) > 1 else len(varying)
    if not errors.kappa or not needed or len(samples) > 2 * needed:
        return ""
    deviations = (samples - samples.mean(axis=0))[:, varying]
    rank = 0
    if deviations.size:
        rank = min(np.linalg.matrix_rank(deviations / deviations.std(axis=0)), len(samples) - 1)
    # Many samples of a low rank show noise of that rank. Mirrored pairs count as one sample.
    if rank == needed or len(samples) > max(needed, 2 * rank):
        return ""
    return (
        f"too few samples: the {len(errors.samples)} samples vary in only {rank} of the {needed} "
        "directions of an output trajectory, and κ covers no noise in the others; give well over "
        f"{needed} independent samples, or shorten the horizon"
    )


def short_window(problem: Problem, uses_calibration: bool) -> str:
    """Why the past window does not determine y₀, or "". The predictor starts it from zero.

    The rows before the window are taken to be as large as those in it. γ₃, or the calibration's
    ``constant``, may cover what they leave out.
    """
    past, plant, channels = problem.initial, problem.plant, problem.channels
    if not isinstance(past, PastWindow) or not isinstance(plant, Plant):
        return ""
    key = f"effect of the rows before {len(past.inputs)}"
    if key not in problem._shared:
        problem._shared[key] = _earlier_effect(problem, plant, len(past.inputs))
    if (effect := problem._shared[key]) is None:
        return ""
    scaled = problem._calibrated if uses_calibration else problem._scaled
    layout, on_y = scaled.layout, scaled.layout.scale[: len(effect)]
    typical = np.concatenate([x[0] for x in layout.split(scaled.typical_signals * layout.scale)])
    offset = np.r_[channels.output_offset, channels.input_offset, channels.disturbance_offset]
    sizes = np.abs(np.hstack([past.outputs, past.inputs, past.disturbances]) - offset).mean(axis=0)
    sizes[: len(typical)] = np.maximum(sizes[: len(typical)], _LEAST_SIGNAL * typical)
    bias = effect @ sizes / on_y
    noise = np.maximum(scaled.disturbances.std(axis=1), 1e-6 * scaled.typical_signals[: len(bias)])
    excess = np.maximum(bias - _NEGLIGIBLE_BIAS * noise, 0)
    constant = None if problem.calibration is None else problem.calibration.constant
    allowed = 0.0 if constant is None else np.linalg.norm(constant[: len(bias)], axis=1) / on_y
    if np.all(excess <= allowed) if uses_calibration else excess.sum() <= scaled.radii.gamma3:
        return ""
    return (
        f"the past window of {len(past.inputs)} row(s) is too short for the predictor to forget "
        "what came before, which biases every prediction; lengthen it (see past_window_length), "
        "or start from a state"
    )


def _earlier_effect(problem: Problem, plant: Plant, rows: int) -> Array | None:
    """Σₖ |O(A − LC)ᵏ[L, B − LD, E − LF]| over k ≥ ``rows``; None if the predictor forgets all."""
    (predictor, drive), from_state = plant._predictor(), problem._free_maps[0]
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.linalg.matrix_power(predictor, rows)
        if np.abs(power).max() < 1e-14:
            return None
        state, total = power @ drive, np.zeros((len(from_state), drive.shape[1]))
        for age in range(_MOST_EARLIER_ROWS):
            total += (effect := np.abs(from_state @ state))
            if age >= plant.n_states and not np.any(effect > 1e-4 * total):
                break
            state = predictor @ state
    return np.nan_to_num(total, nan=1e100, posinf=1e100)
