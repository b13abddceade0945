"""Bounds on a plant's response, and γ₁, γ₂ and γ₃, from entry-wise bounds on its matrices."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import LARGEST_MAGNITUDE, Array, as_array, as_instance, as_integer, as_matrix
from .._problem.plant import PastWindow, Plant, block_toeplitz
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty
from .true_plant import model_errors

_MAX_DRAWS = 1_000_000
# With more uncertain entries than this, the corners of their box are too many to list.
_MOST_ENUMERATED = 12
# Far above the rounding of the sums below, and far below anything that matters.
_ROUNDING = 1e-9
TOO_WIDE = "within these bounds the response overflows; narrow them, or shorten the horizon"

_MAX_OPERATIONS = 2e11
_MAX_STORED = 5e7


@dataclass(frozen=True)
class ModelRadii:
    """γ₁, γ₂ and γ₃ in a problem's scaled units, and how far to trust them.

    Attributes:
        gamma1, gamma2, gamma3: the 1-norms of the errors in G, Θ and y₀.
        method: ``"proved"`` if every plant within the entry-wise bounds is within these radii, and
            ``"estimated"`` if they are the largest errors seen in a sample, and so may be too
            small.
    """

    gamma1: float
    gamma2: float
    gamma3: float
    method: str

    def uncertainty(self, *, kappa: float) -> Uncertainty:
        """Complete these radii with a κ.

        Args:
            kappa: the radius for the noise, in scaled units.

        Returns:
            All four, ready for ``problem.replace(uncertainty=...)``.
        """
        return Uncertainty(self.gamma1, self.gamma2, self.gamma3, kappa)

    def to_dict(self) -> dict[str, Any]:
        """The same figures, for JSON."""
        return asdict(self)


def estimate_radii(
    problem: Problem,
    *,
    A: ArrayLike = 0.0,
    B: ArrayLike = 0.0,
    C: ArrayLike = 0.0,
    D: ArrayLike = 0.0,
    draws: int = 1000,
    seed: int = 0,
) -> ModelRadii:
    """The largest errors among random plants within given bounds. This is no upper bound.

    Three draws in four are corners of the box, where the errors tend to be largest. L and the
    initial state or past window are taken as exact.

    Args:
        problem: a problem with a state-space plant.
        A, B, C, D: the largest absolute error of each entry of that matrix, in the matrix's own
            units: one number for all its entries, or a matrix of its shape.
        draws: how many plants to try.
        seed: of the draws.

    Returns:
        γ₁, γ₂ and γ₃ in the problem's scaled units, marked ``"estimated"``.

    Raises:
        InputError: if the plant is stacked, or a bound is negative, of the wrong shape, or so wide
            that the response overflows.
    """
    ranges = _ranges(problem, A=A, B=B, C=C, D=D)
    nominal, bounds = ranges.plant, ranges.bounds
    as_integer(draws, "draws", minimum=1, maximum=_MAX_DRAWS)
    random = np.random.default_rng(as_integer(seed, "seed", minimum=0))
    largest = np.zeros(3)
    for draw in range(draws):
        moved = {}
        for key, bound in bounds.items():
            shares = random.uniform(-1, 1, bound.shape)
            corner = draw % 4 != 3
            moved[key] = getattr(nominal, key) + bound * (np.sign(shares) if corner else shares)
        try:
            with warnings.catch_warnings(action="ignore", category=DRSLSWarning):
                errors = model_errors(problem, Plant(L=nominal.L, **moved))
        except InputError:
            raise InputError(TOO_WIDE) from None
        largest = np.maximum(largest, errors.norms)
    gamma1, gamma2, gamma3 = largest.tolist()
    return ModelRadii(gamma1, gamma2, gamma3, method="estimated")


def bound_radii(
    problem: Problem,
    *,
    A: ArrayLike = 0.0,
    B: ArrayLike = 0.0,
    C: ArrayLike = 0.0,
    D: ArrayLike = 0.0,
) -> ModelRadii:
    """Radii that are proved to contain every plant whose matrices are within given bounds.

    Each error is split into its part that is linear in the matrices' errors and a remainder,
    which is bounded step by step. L and the initial state or past window are taken as exact.

    Args:
        problem: a problem with a state-space plant.
        A, B, C, D: the largest absolute error of each entry of that matrix, in the matrix's own
            units: one number for all its entries, or a matrix of its shape.

    Returns:
        γ₁, γ₂ and γ₃ in the problem's scaled units, marked ``"proved"``.

    Raises:
        InputError: if the plant is stacked, or a bound is negative, of the wrong shape, or so wide
            that the response overflows.
    """
    ranges = _ranges(problem, A=A, B=B, C=C, D=D)
    ranges.check_effort(1, ", or use estimate_radii")
    channels, past, state = problem.channels, problem.initial, problem._state
    idle = np.tile(channels.input_offset, (problem.horizon + 1, 1))
    inputs, measured = np.hstack([idle, problem._forecast]), None
    if isinstance(past, PastWindow):
        inputs = np.vstack([np.hstack([past.inputs, past.disturbances]), inputs])
        measured, state = past.outputs - channels.output_offset, np.zeros(ranges.plant.n_states)
    assert state is not None
    inputs = inputs - np.r_[channels.input_offset, channels.disturbance_offset]

    def size(error: Array) -> float:
        scaled = np.vstack(list(error / channels.output_scale[:, None]))
        return float(_largest_norm(scaled[:, :-1]) + scaled[:, -1].sum()) * (1 + _ROUNDING)

    # The errors in G and Θ are block Toeplitz, so their first block column has the largest sums.
    on_inputs, _, on_noise = ranges.pulse_errors()
    return ModelRadii(
        gamma1=max(size(x * on_inputs[:, :, j]) for j, x in enumerate(channels.input_scale)),
        gamma2=max(size(x * on_noise[:, :, j]) for j, x in enumerate(channels.output_scale)),
        gamma3=size(ranges.output_error(state, inputs, measured)),
        method="proved",
    )


def _largest_norm(matrix: Array) -> float:
    """A bound on ‖matrix @ d‖ for entries of d within ±1; exact for few columns."""
    matrix = matrix[:, matrix.any(axis=0)]
    if not 0 < matrix.shape[1] <= _MOST_ENUMERATED:
        return float(np.abs(matrix).sum())
    corners = np.array(list(itertools.product([1.0], *[[-1.0, 1.0]] * (matrix.shape[1] - 1))))
    return float(np.abs(corners @ matrix.T).sum(axis=1).max())


def _ranges(problem: Problem, **given: ArrayLike) -> PlantRanges:
    ranges = PlantRanges(problem, **given)
    if problem.forecast_errors is not None:
        fault = "the radii cannot say how another plant passes on the forecast's errors"
        remedy = "use calibration_from_ranges and the calibrated bound"
        raise InputError(f"{fault}; {remedy}", "problem")
    return ranges


class PlantRanges:
    """The plants within entry-wise bounds of a problem's nominal one, with the same L.

    The last axis of every error holds its linear part, entry by entry for errors scaled to ±1,
    and then a bound on the remainder. Measured disturbances count as further inputs.
    """

    def __init__(self, problem: Problem, **given: ArrayLike) -> None:
        as_instance(problem, "problem", Problem)
        if not isinstance(problem.plant, Plant):
            reason = "expected a state-space plant: a stacked one has no A, B, C, D"
            raise InputError(reason, "problem")
        self.plant, self.bounds = problem.plant, {}
        for key in "ABCDEF":
            shape, array = getattr(self.plant, key).shape, as_array(given.get(key, 0.0), key)
            if array.any() and 0 in shape:
                raise InputError("expected none: the plant has no measured disturbances", key)
            bound = as_matrix(array, key, *shape) if array.ndim else np.full(shape, array)
            self.bounds[key] = bound
            if array.min() < 0:
                raise InputError(f"expected bounds of at least 0, got {array.min():g}", key)
        self._steps = problem.horizon + 1
        self._window = len(problem.initial.inputs) if isinstance(problem.initial, PastWindow) else 0
        # Row i gives entry i of (Ax + Bu + Ev, Cx + Du + Fv).
        self._system, self._widths = (
            np.block([[source[key] for key in row] for row in ("ABE", "CDF")])
            for source in (vars(self.plant), self.bounds)
        )
        self.n_entries = int(np.count_nonzero(self._widths))

    def check_effort(self, starts: int, advice: str = "") -> None:
        """Refuse to follow ``starts`` initial conditions, and the pulses, if that is too slow."""
        plant, steps, entries = self.plant, self._steps, self.n_entries
        size, length = plant.n_states + plant.n_outputs, self._window + steps
        pulses = plant.n_outputs + plant.n_inputs + plant.n_disturbances
        for_starts = starts * length * (entries + length * size)
        operations = size**2 * (for_starts + pulses * steps * (entries + steps * size))
        if operations > _MAX_OPERATIONS or entries * (size + steps * plant.n_outputs) > _MAX_STORED:
            raise InputError(
                f"too large to prove: {plant.n_states:,} states, {entries:,} uncertain entries "
                f"and {length:,} steps; bound fewer entries, shorten the past window{advice}"
            )

    def pulse_errors(self) -> tuple[Array, Array, Array]:
        """The errors after a unit input, disturbance or innovation at step 0.

        Each is steps × outputs × channels × (entries + 1).
        """
        plant, width = self.plant, self.plant.n_inputs + self.plant.n_disturbances
        first = np.eye(self._steps, 1)
        pulses = [self.output_error(np.zeros(plant.n_states), first * x) for x in np.eye(width)]
        later = [self.output_error(x, np.zeros((self._steps - 1, width))) for x in plant.L.T]
        on_inputs, on_forecast = np.split(np.stack(pulses, axis=2), [plant.n_inputs], axis=2)
        return on_inputs, on_forecast, np.insert(np.stack(later, axis=2), 0, 0.0, axis=0)

    def stacked_errors(self) -> list[Array]:
        """The errors in G, in the forecast's map and in Θ: rows × columns × (entries + 1)."""
        by_entry = (np.moveaxis(errors, -1, 0) for errors in self.pulse_errors())
        return [np.stack([block_toeplitz(x) for x in errors], axis=-1) for errors in by_entry]

    def start_errors(self) -> Array:
        """The same for the map from the state, or from the past window as a calibration has it."""
        n, q = self.plant.n_states, self.plant.n_outputs
        width = self.plant.n_inputs + self.plant.n_disturbances
        columns = []
        if not self._window:
            columns = [self.output_error(x, np.zeros((self._steps, width))) for x in np.eye(n)]
        for age in range(self._window, 0, -1):
            for pulse in np.eye(q + width):
                measured, inputs = np.split(np.eye(age + self._steps, 1) * pulse, [q], axis=1)
                columns.append(self.output_error(np.zeros(n), inputs, measured[:age]))
        return np.stack(columns, axis=2).reshape(self._steps * q, len(columns), -1)

    def output_error(self, state: Array, inputs: Array, measured: Array | None = None) -> Array:
        """The error in the outputs that follow ``measured``: steps × outputs × (entries + 1).

        While there are measurements the state follows the predictor, and then the plant alone:
        with M = L and then M = 0, x⁺ = Ax + Bu + M(y − Cx − Du). Its error ε obeys, exactly,

            ε⁺ = (A − MC)ε + [δA x + δB u − M(δC x + δD u)] + [δA ε − M δC ε].

        The first bracket drives the linear part. The second is at most Ā|ε| and C̄|ε| in size,
        and reaches later steps through nominal matrices, whose products are formed before their
        absolute values are taken.
        """
        plant, system, widths = self.plant, self._system, self._widths
        n, q = plant.n_states, plant.n_outputs
        rows, columns = np.nonzero(widths)
        slope = np.zeros((n, len(rows)))
        carriers, drives, errors = np.zeros((n, 0)), np.zeros(0), []
        with np.errstate(over="ignore", invalid="ignore"):
            for step, applied in enumerate(inputs):
                signals = np.concatenate([state, applied])
                direct = np.zeros((n + q, len(rows)))
                direct[rows, np.arange(len(rows))] = widths[rows, columns] * signals[columns]
                changes = system[:, :n] @ slope + direct
                state_error = np.abs(slope).sum(axis=1) + np.abs(carriers) @ drives
                drive = widths[:, :n] @ state_error
                if measured is not None and step < len(measured):
                    mix, state = np.hstack([np.eye(n), -plant.L]), plant.L @ measured[step]
                else:
                    mix, state = np.eye(n, n + q), np.zeros(n)
                    rest = np.abs(plant.C @ carriers) @ drives + drive[n:]
                    errors.append(np.column_stack([changes[n:], rest]))
                state = state + mix @ (system @ signals)
                slope = mix @ changes
                carriers = np.hstack([mix @ system[:, :n] @ carriers, mix])
                drives = np.concatenate([drives, drive])
        if not np.all(np.abs(errors) <= LARGEST_MAGNITUDE):
            raise InputError(TOO_WIDE)
        return np.array(errors)
