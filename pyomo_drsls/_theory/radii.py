"""γ₁, γ₂ and γ₃ from entry-wise bounds on the errors in A, B, C and D."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import LARGEST_MAGNITUDE, Array, as_array, as_instance, as_integer, as_matrix
from .._problem.plant import PastWindow, Plant
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty
from .true_plant import model_errors

_MAX_DRAWS = 1_000_000
_MAX_OPERATIONS = 2e11
_MAX_STORED = 5e7
# With more uncertain entries than this, the corners of their box are too many to list.
_MOST_ENUMERATED = 12
# Far above the rounding of the sums below, and far below anything that matters.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ModelRadii:
    """γ₁, γ₂ and γ₃ in a problem's scaled units, and how far to trust them.

    ``method`` is ``"proved"`` if every plant within the entry-wise bounds is within these radii,
    and ``"estimated"`` if they are the largest errors seen in a sample, and so may be too small.
    """

    gamma1: float
    gamma2: float
    gamma3: float
    method: str

    def uncertainty(self, *, kappa: float) -> Uncertainty:
        """These radii with a κ, ready for ``problem.replace(uncertainty=...)``."""
        return Uncertainty(self.gamma1, self.gamma2, self.gamma3, kappa)

    def to_dict(self) -> dict[str, Any]:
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
    """The largest errors among ``draws`` random plants. This is no upper bound.

    ``A`` to ``D`` bound the absolute error of each entry of that matrix: one number for all its
    entries, or a matrix of its shape. L and the initial state or past window are taken as exact.
    Three draws in four are corners of the box, where the errors tend to be largest.
    """
    nominal, bounds = _checked(problem, A=A, B=B, C=C, D=D)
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
            raise InputError(_TOO_WIDE) from None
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
    """Radii that contain every plant within the bounds, given as for :func:`estimate_radii`.

    Each error is split into its part that is linear in the matrices' errors and a remainder,
    which is bounded step by step.
    """
    plant, bounds = _checked(problem, A=A, B=B, C=C, D=D)
    channels, steps = problem.channels, problem.horizon + 1
    n, q, m = plant.n_states, plant.n_outputs, plant.n_inputs
    inputs, outputs, state = np.zeros((steps, m)), np.zeros((0, q)), problem._state
    if isinstance(problem.initial, PastWindow):
        inputs = np.vstack([problem.initial.inputs - channels.input_offset, inputs])
        outputs, state = problem.initial.outputs - channels.output_offset, np.zeros(n)
    assert state is not None
    _check_effort(plant, bounds, len(inputs), steps)

    def size(state: Array, inputs: Array, measured: Array = outputs[:0]) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            linear, rest = _output_error(plant, bounds, state, inputs, measured)
            scale = channels.output_scale
            total = _largest_norm(np.vstack(list(linear / scale[:, None]))) + (rest / scale).sum()
        if not total <= LARGEST_MAGNITUDE:
            raise InputError(_TOO_WIDE)
        return float(total) * (1 + _ROUNDING)

    # The errors in G and Θ are block Toeplitz, so their first block column has the largest sums.
    pulses = [np.outer(np.eye(steps, 1), pulse) for pulse in np.diag(channels.input_scale)]
    after_innovation = (plant.L * channels.output_scale).T
    return ModelRadii(
        gamma1=max(size(np.zeros(n), pulse) for pulse in pulses),
        gamma2=max(size(start, np.zeros((steps - 1, m))) for start in after_innovation),
        gamma3=size(state, inputs, outputs),
        method="proved",
    )


_TOO_WIDE = "within these bounds the response overflows; narrow them, or shorten the horizon"


def _output_error(
    plant: Plant, bounds: dict[str, Array], state: Array, inputs: Array, measured: Array
) -> tuple[Array, Array]:
    """The error in the outputs that follow ``measured``, as a linear part and a bound on the rest.

    While there are measurements the state follows the predictor, and then the plant alone: with
    M = L and then M = 0, x⁺ = Ax + Bu + M(y − Cx − Du). Its error ε obeys, exactly,

        ε⁺ = (A − MC)ε + [δA x + δB u − M(δC x + δD u)] + [δA ε − M δC ε].

    The first bracket drives the linear part. The second is at most Ā|ε| and C̄|ε| in size, and
    reaches later steps through nominal matrices, whose products are formed before their absolute
    values are taken. The linear part has shape (steps, q, entries), for errors scaled to ±1.
    """
    n, q = plant.n_states, plant.n_outputs
    # Row i of `system` gives entry i of (Ax + Bu, Cx + Du).
    system = np.block([[plant.A, plant.B], [plant.C, plant.D]])
    widths = np.block([[bounds["A"], bounds["B"]], [bounds["C"], bounds["D"]]])
    rows, columns = np.nonzero(widths)
    slope = np.zeros((n, len(rows)))
    carriers, drives = np.zeros((n, 0)), np.zeros(0)
    linear, rest = [], []
    for step, applied in enumerate(inputs):
        signals = np.concatenate([state, applied])
        direct = np.zeros((n + q, len(rows)))
        direct[rows, np.arange(len(rows))] = widths[rows, columns] * signals[columns]
        changes = system[:, :n] @ slope + direct
        state_error = np.abs(slope).sum(axis=1) + np.abs(carriers) @ drives
        drive = widths[:, :n] @ state_error
        if step < len(measured):
            mix, state = np.hstack([np.eye(n), -plant.L]), plant.L @ measured[step]
        else:
            mix, state = np.eye(n, n + q), np.zeros(n)
            linear.append(changes[n:])
            rest.append(np.abs(plant.C @ carriers) @ drives + drive[n:])
        state = state + mix @ (system @ signals)
        slope = mix @ changes
        carriers = np.hstack([mix @ system[:, :n] @ carriers, mix])
        drives = np.concatenate([drives, drive])
    return np.array(linear), np.array(rest)


def _largest_norm(matrix: Array) -> float:
    """A bound on ‖matrix @ d‖ for entries of d within ±1; exact for few columns."""
    matrix = matrix[:, matrix.any(axis=0)]
    if not 0 < matrix.shape[1] <= _MOST_ENUMERATED:
        return float(np.abs(matrix).sum())
    corners = np.array(list(itertools.product([1.0], *[[-1.0, 1.0]] * (matrix.shape[1] - 1))))
    return float(np.abs(corners @ matrix.T).sum(axis=1).max())


def _checked(problem: Problem, **given: ArrayLike) -> tuple[Plant, dict[str, Array]]:
    as_instance(problem, "problem", Problem)
    if not isinstance(problem.plant, Plant):
        raise InputError("expected a state-space plant: a stacked one has no A, B, C, D", "problem")
    bounds = {}
    for key, value in given.items():
        shape, array = getattr(problem.plant, key).shape, as_array(value, key)
        bounds[key] = as_matrix(array, key, *shape) if array.ndim else np.full(shape, array)
        if array.min() < 0:
            raise InputError(f"expected bounds of at least 0, got {array.min():g}", key)
    return problem.plant, bounds


def _check_effort(plant: Plant, bounds: dict[str, Array], length: int, steps: int) -> None:
    entries = sum(np.count_nonzero(bound) for bound in bounds.values())
    q, size = plant.n_outputs, plant.n_states + plant.n_outputs
    operations = size**2 * (
        length * (entries + length * size) + (q + plant.n_inputs) * steps * (entries + steps * size)
    )
    if operations > _MAX_OPERATIONS or entries * (size + steps * q) > _MAX_STORED:
        raise InputError(
            f"too large to prove: {plant.n_states:,} states, {entries:,} uncertain entries and "
            f"{length:,} steps; bound fewer entries, shorten the past window, or use estimate_radii"
        )
