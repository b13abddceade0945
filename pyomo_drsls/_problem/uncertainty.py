"""How far the truth may be from the model and the samples: four radii, or a calibration."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import Array, as_array, as_number, describe_shape, set_fields

RADII = ("gamma1", "gamma2", "gamma3", "kappa")
PARTS = ("on_inputs", "on_past", "on_state", "on_forecast", "constant")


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
        for key, value in zip(
            PARTS, (on_inputs, on_past, on_state, on_forecast, constant), strict=True
        ):
            part = None if value is None else as_array(value, key)
            if part is not None:
                if part.ndim != (2 if key == "constant" else 3) or 0 in part.shape[:2]:
                    wanted = "rows × directions" + ("" if key == "constant" else " × columns")
                    raise InputError(f"expected {wanted}, got {describe_shape(part.shape)}", key)
                shape = shape or part.shape[:2]
                if part.shape[:2] != shape:
                    raise InputError(
                        f"expected {shape[0]} rows and {shape[1]} direction(s), as in the other "
                        f"parts, got {describe_shape(part.shape)}",
                        key,
                    )
            set_fields(self, **{key: part if part is not None and part.size else None})
        if errors is not None:
            samples = as_array(errors, "errors")
            if samples.ndim == 3 and samples.size:
                samples = samples.reshape(len(samples), -1)
            if samples.ndim != 2 or not samples.size or (shape and samples.shape[1] != shape[0]):
                raise InputError(
                    "expected one sample a row, with a column per output and step, got "
                    + describe_shape(samples.shape),
                    "errors",
                )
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
        return Calibration(
            kappa=factor * self.kappa, errors=self.errors, sample_time=self.sample_time, **parts
        )

    def __repr__(self) -> str:
        rows, directions = self._shape
        samples = "" if self.errors is None else f", {len(self.errors)} error samples"
        return (
            f"Calibration(kappa={self.kappa:.3g}, {rows} rows, {directions} direction(s){samples})"
        )
