"""γ₁, γ₂ and γ₃ from entry-wise bounds on the errors in A, B, C and D."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import Array, as_integer
from .._problem.plant import PastWindow, Plant
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty
from .plant_ranges import TOO_WIDE, PlantRanges
from .true_plant import model_errors

_MAX_DRAWS = 1_000_000
# With more uncertain entries than this, the corners of their box are too many to list.
_MOST_ENUMERATED = 12
# Far above the rounding of the sums below, and far below anything that matters.
_ROUNDING = 1e-9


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
        raise InputError(
            "the radii cannot say how another plant passes on the forecast's errors; use "
            "calibration_from_ranges and the calibrated bound",
            "problem",
        )
    return ranges
