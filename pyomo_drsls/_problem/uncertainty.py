"""How far the truth may be from the model and the samples, and signs that it is farther."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, as_array, as_number, set_fields, wrong_shape
from .plant import PastWindow, Plant

if TYPE_CHECKING:
    from .problem import Problem

RADII = ("gamma1", "gamma2", "gamma3", "kappa")
PARTS = ("on_inputs", "on_past", "on_state", "on_forecast", "constant")
# A bias below this many standard deviations of the noise is not reported.
_NEGLIGIBLE_BIAS = 0.2
# A window at rest shows nothing, so signals count as at least this share of their typical size.
_LEAST_SIGNAL = 0.1
_MOST_EARLIER_ROWS = 2_000


@dataclass(frozen=True)
class Uncertainty:
    """The radii of the paper's Assumptions 3 and 4, in 1-norms of the scaled signals.

    Args:
        gamma1: γ₁, the largest error in G, the response to the inputs.
        gamma2: γ₂, the largest error in Θ, the response to the innovations.
        gamma3: γ₃, the largest error in y₀, the free response.
        kappa: κ, the largest 1-Wasserstein distance from the samples to the true distribution of
            the innovations.

    Raises:
        InputError: if a radius is negative, or is not a finite number.

    Example:
        >>> Uncertainty(gamma1=0.01, kappa=0.05).scaled(2)
        Uncertainty(gamma1=0.02, gamma2=0.0, gamma3=0.0, kappa=0.1)
    """

    gamma1: float = 0.0
    gamma2: float = 0.0
    gamma3: float = 0.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        set_fields(self, **{key: as_number(getattr(self, key), key, minimum=0) for key in RADII})

    def scaled(self, factor: float) -> Uncertainty:
        """Multiply all four radii.

        Args:
            factor: a number that is not negative.

        Returns:
            The new radii.
        """
        return Uncertainty(*(factor * getattr(self, key) for key in RADII))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Calibration:
    """The two assumptions of the calibrated bound, about y = Gu + y₀ + w + d(u).

    :func:`identify` makes one from a log. There are R = (T+1)q output rows, and the model error
    in row r is at most the 2-norm of the k values

        on_inputs[r] @ u + on_past[r] @ past + on_state[r] @ x₀ + on_forecast[r] @ v + constant[r]

    Signals are stacked step by step, in their own units, as deviations from the operating point.
    v is the true disturbance: the forecast, plus its error if the problem has samples of that.
    A part that is left out is zero. A calibration also serves a shorter horizon than its own.

    Args:
        kappa: κ. In every direction, the true w is within this many standard deviations of the
            samples, in the 2-Wasserstein distance.
        errors: N × R samples of w, the prediction errors over one horizon. By default they are
            Θ times the problem's samples.
        on_inputs: R × k × (T+1)m. No row may depend on a later input.
        on_past: R × k × τ(q+m+d), on the last τ rows of the past window, oldest first. Each has
            the outputs, then the inputs, then the measured disturbances.
        on_state: R × k × n, on the predictor's state at step 0.
        on_forecast: R × k × (T+1)d.
        constant: R × k.
        sample_time: the step of the log that it was made from, in seconds if that log's unit is
            known. A backtest refuses a log with another step.

    Raises:
        InputError: if the parts do not agree on R and k.

    Example:
        Over two steps, the gain from u₀ to y₁ is known to ±0.1:

        >>> Calibration(kappa=0.2, on_inputs=[[[0, 0]], [[0.1, 0]]])
        Calibration(kappa=0.2, 2 rows, 1 direction(s))
    """

    kappa: float
    errors: Array | None
    on_inputs: Array | None
    on_past: Array | None
    on_state: Array | None
    on_forecast: Array | None
    constant: Array | None
    sample_time: float | None

    def __init__(
        self,
        *,
        kappa: float = 0.0,
        errors: ArrayLike | None = None,
        on_inputs: ArrayLike | None = None,
        on_past: ArrayLike | None = None,
        on_state: ArrayLike | None = None,
        on_forecast: ArrayLike | None = None,
        constant: ArrayLike | None = None,
        sample_time: float | None = None,
    ) -> None:
        set_fields(self, kappa=as_number(kappa, "kappa", minimum=0), errors=None)
        if sample_time is not None:
            sample_time = as_number(sample_time, "sample_time", minimum=0)
        set_fields(self, sample_time=sample_time)
        shape = None
        given = on_inputs, on_past, on_state, on_forecast, constant
        for key, value in zip(PARTS, given, strict=True):
            part = None if value is None else as_array(value, key)
            if part is not None:
                if part.ndim != (2 if key == "constant" else 3) or 0 in part.shape[:2]:
                    wanted = "rows × directions" + ("" if key == "constant" else " × columns")
                    raise wrong_shape(wanted, part, key)
                shape = shape or part.shape[:2]
                if part.shape[:2] != shape:
                    wanted = f"{shape[0]} rows and {shape[1]} direction(s), as in the other parts"
                    raise wrong_shape(wanted, part, key)
            set_fields(self, **{key: part if part is not None and part.size else None})
        if errors is not None:
            samples = as_array(errors, "errors")
            if samples.ndim == 3 and samples.size:
                samples = samples.reshape(len(samples), -1)
            if samples.ndim != 2 or not samples.size or (shape and samples.shape[1] != shape[0]):
                wanted = "one sample a row, with a column per output and step"
                raise wrong_shape(wanted, samples, "errors")
            set_fields(self, errors=samples)

    @property
    def _shape(self) -> tuple[int, int]:
        """R and k: the output rows, and the directions of each. Zero where no part gives them."""
        for key in PARTS:
            if (part := getattr(self, key)) is not None:
                return part.shape[0], part.shape[1]
        return (0 if self.errors is None else self.errors.shape[1]), 0

    def _scaled_by(self, factor: float) -> Calibration:
        """The same samples, with κ and the model error multiplied."""
        parts = {key: factor * x for key in PARTS if (x := getattr(self, key)) is not None}
        parts |= {"errors": self.errors, "sample_time": self.sample_time}
        return Calibration(kappa=factor * self.kappa, **parts)

    def __repr__(self) -> str:
        rows, count = self._shape
        samples = "" if self.errors is None else f", {len(self.errors)} error samples"
        return f"Calibration(kappa={self.kappa:.3g}, {rows} rows, {count} direction(s){samples})"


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
