"""A state-space form for a transfer matrix, and the Kalman predictor's gain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal

from .._errors import InputError
from .._problem.arrays import Array, as_array, as_matrix, per_channel
from .._problem.plant import spectral_radius

Matrices = tuple[Array, Array, Array, Array]
Polynomials = Sequence[Sequence[Array]]

_RANK_TOLERANCE = 1e-10


def realise(numerators: Polynomials, denominators: Polynomials) -> Matrices:
    """A, B, C and D. python-control needs Slycot to do this for more than one channel."""
    q, m = len(numerators), len(numerators[0])
    a, b, c, d = np.zeros((0, 0)), np.zeros((0, m)), np.zeros((q, 0)), np.zeros((q, m))
    for row, column in np.ndindex(q, m):
        numerator, denominator = numerators[row][column], denominators[row][column]
        if not numerator.any():
            continue
        if len(numerator) > len(denominator):
            raise InputError(
                f"expected a proper (causal) transfer function, but that from input {column + 1} "
                f"to output {row + 1} has more zeros than poles",
                "system",
            )
        # SciPy drops small leading coefficients, whatever the units.
        gain = np.abs(numerator).max() / abs(denominator[0])
        own_a, own_b, own_c, own_d = signal.tf2ss(numerator / gain, denominator)
        d[row, column] = gain * own_d.item()
        if len(denominator) > 1:
            a = linalg.block_diag(a, own_a)
            b = np.vstack([b, own_b * np.eye(m)[column]])
            c = np.hstack([c, gain * np.eye(q)[:, [row]] * own_c])
    if q * m > 1 and len(a):
        # An integrator that two entries share would be a state that no predictor can follow.
        a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
        b, c = b / scale[:, None], c * scale
        kept = _reachable(a, b)
        a, b, c = kept.T @ a @ kept, kept.T @ b, c @ kept
        kept = _reachable(a.T, c.T)
        a, b, c = kept.T @ a @ kept, kept.T @ b, c @ kept
    return a, b, c, d


def kalman_gain(
    matrices: Matrices,
    process_noise: ArrayLike | None,
    input_noise: ArrayLike | None,
    measurement_noise: ArrayLike | None,
) -> Array:
    """The steady-state predictor's gain L, for which A − LC is stable."""
    a, b, c, d = matrices
    if measurement_noise is None:
        raise InputError("missing; expected the covariance of the sensors", "measurement_noise")
    on_inputs = _as_covariance(input_noise, "input_noise", b.shape[1])
    on_states = _as_covariance(process_noise, "process_noise", len(a)) + b @ on_inputs @ b.T
    on_outputs = (
        _as_covariance(measurement_noise, "measurement_noise", len(c)) + d @ on_inputs @ d.T
    )
    cross = b @ on_inputs @ d.T
    try:
        error = linalg.solve_discrete_are(a.T, c.T, on_states, on_outputs, s=cross)
        gain = np.linalg.solve(c @ error @ c.T + on_outputs, (a @ error @ c.T + cross).T).T
        if spectral_radius(a - gain @ c) < 1 - 1e-12:
            return gain
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise InputError(
        "these covariances give no stable predictor; every output needs some noise, every "
        "integrator needs process or input noise, and the outputs must show every unstable mode"
    )


def _as_covariance(value: ArrayLike | None, key: str, size: int) -> Array:
    array = as_array(0.0 if value is None else value, key)
    if array.ndim < 2:
        array = np.diag(per_channel(array, key, size))
    matrix = as_matrix(array, key, size, size)
    # As correlations, so that a channel in small units is checked like the others.
    spread = np.sqrt(np.abs(np.diag(matrix)))
    spread[spread == 0] = spread.max() or 1.0
    relative = matrix / np.outer(spread, spread)
    if np.abs(relative - relative.T).max() > 1e-9 or np.linalg.eigvalsh(relative)[0] < -1e-9:
        raise InputError("expected a covariance: symmetric, with no negative variance", key)
    return (matrix + matrix.T) / 2


def _reachable(a: Array, b: Array) -> Array:
    """An orthonormal basis of the states that the columns of ``b`` can reach."""
    sizes = np.linalg.norm(b, axis=0)
    basis, new = np.zeros((len(a), 0)), b[:, sizes > 0] / sizes[sizes > 0]
    step = a / (np.linalg.norm(a) or 1.0)
    while new.size and basis.shape[1] < len(a):
        # Once is not enough to keep the basis orthogonal in floating point.
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        directions, strengths, _ = np.linalg.svd(new, full_matrices=False)
        found = directions[:, strengths > _RANK_TOLERANCE]
        basis, new = np.hstack([basis, found]), step @ found
    return basis
