"""A state-space form for a transfer matrix, and the Kalman predictor's gain."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._errors import InputError
from .._problem.arrays import Array, as_array, as_matrix, per_channel
from .._problem.plant import spectral_radius

Matrices = tuple[Array, Array, Array, Array]
Polynomials = Sequence[Sequence[Array]]

_RANK_TOLERANCE = 1e-10


def realise(numerators: Polynomials, denominators: Polynomials, unit: float = 1.0) -> Matrices:
    """A, B, C and D, with time counted in ``unit``s.

    python-control needs Slycot for more than one channel, and SciPy drops coefficients that are
    small only because of the unit of time.
    """
    q, m = len(numerators), len(numerators[0])
    a, b, c, d = np.zeros((0, 0)), np.zeros((0, m)), np.zeros((q, 0)), np.zeros((q, m))
    for row, column in np.ndindex(q, m):
        numerator, denominator = numerators[row][column], denominators[row][column]
        order = len(denominator) - 1
        if not numerator.any():
            continue
        if len(numerator) > len(denominator):
            raise InputError(
                f"expected a proper (causal) transfer function, but that from input {column + 1} "
                f"to output {row + 1} has more zeros than poles",
                "system",
            )
        powers = unit ** np.arange(order + 1.0) / denominator[0]
        top = powers * np.pad(numerator, (order + 1 - len(numerator), 0))
        bottom = powers * denominator
        d[row, column] = top[0]
        if order:
            own_a = linalg.companion(bottom)
            own_b = np.eye(order, 1)
            own_c = (top - top[0] * bottom)[None, 1:]
            if q * m > 1:
                sizes = state_sizes(own_a, own_b, own_c)
                own_a, own_b, own_c, _ = rescaled((own_a, own_b, own_c, d), sizes)
            a = linalg.block_diag(a, own_a)
            b = np.vstack([b, own_b * np.eye(m)[column]])
            c = np.hstack([c, np.eye(q)[:, [row]] * own_c])
    if q * m > 1 and len(a):
        # An integrator that two entries share would be a state that no predictor can follow.
        if len((kept := _reachable(a, b)).T) < len(a):
            a, b, c = kept.T @ a @ kept, kept.T @ b, c @ kept
        if len((kept := _reachable(a.T, c.T)).T) < len(a):
            a, b, c = kept.T @ a @ kept, kept.T @ b, c @ kept
    return a, b, c, d


def state_sizes(a: Array, b: Array, c: Array) -> Array:
    """Units for the states in which A's rows and columns are alike in size, and so are B and C."""
    # The loop from the outputs back to the inputs ties in states that A alone leaves free.
    loop = np.abs(b).sum(axis=1)[:, None] * np.abs(c).sum(axis=0)
    rates = np.abs(np.linalg.eigvals(a)).max() or 1.0
    off_diagonal = np.abs(a - np.diag(np.diag(a)))
    gain = np.abs(np.linalg.eigvals(loop + off_diagonal)).max() or 1.0
    tied = off_diagonal + loop * min(rates / gain, 1.0)
    # SciPy casts the sizes to integers, for a permutation that is not asked for.
    with np.errstate(invalid="ignore"):
        _, (sizes, _) = linalg.matrix_balance(tied, permute=False, separate=True)
    reach, view = np.abs(b / sizes[:, None]).max(), np.abs(c * sizes).max()
    return sizes * (2 ** np.round(np.log2(reach / view) / 2) if reach and view else 1.0)


def rescaled(matrices: Matrices, sizes: Array) -> Matrices:
    """The same system, with each state divided by its size."""
    a, b, c, d = matrices
    return a * sizes / sizes[:, None], b / sizes[:, None], c * sizes, d


def sampled(matrices: Matrices, step: float) -> Matrices:
    """With a zero-order hold. The states are kept, but their units do not affect the rounding."""
    a, b, c, d = matrices
    sizes = state_sizes(step * a, step * b, c)
    a, b, c, d = rescaled((step * a, step * b, c, d), sizes)
    gains = np.where(b.any(axis=0), np.abs(b).max(axis=0), 1.0)
    held = linalg.expm(np.pad(np.hstack([a, b / gains]), ((0, len(gains)), (0, 0))))[: len(a)]
    return rescaled((held[:, : len(a)], held[:, len(a) :] * gains, c, d), 1 / sizes)


def kalman_gain(
    matrices: Matrices,
    process_noise: ArrayLike | None,
    input_noise: ArrayLike | None,
    measurement_noise: ArrayLike | None,
) -> Array:
    """The steady-state predictor's gain L, for which A − LC is stable."""
    sizes = state_sizes(matrices[0] - np.eye(len(matrices[0])), *matrices[1:3])
    a, b, c, d = rescaled(matrices, sizes)
    if measurement_noise is None:
        raise InputError("missing; expected the covariance of the sensors", "measurement_noise")
    on_inputs = _as_covariance(input_noise, "input_noise", b.shape[1])
    on_states = _as_covariance(process_noise, "process_noise", len(a)) / np.outer(sizes, sizes)
    on_states += b @ on_inputs @ b.T
    on_outputs = _as_covariance(measurement_noise, "measurement_noise", len(c))
    on_outputs += d @ on_inputs @ d.T
    # SciPy loses covariances that are far from 1, so each output is measured in its own noise,
    # and the states in theirs.
    units = np.sqrt(np.diag(on_outputs) + np.diag(c @ on_states @ c.T))
    units[units == 0] = units.max() or 1.0
    unit = 1 / (np.abs(c / units[:, None]).max() or 1.0)
    c, cross = c * unit / units[:, None], b @ on_inputs @ d.T / units / unit
    on_states, on_outputs = on_states / unit**2, on_outputs / np.outer(units, units)
    try:
        error = linalg.solve_discrete_are(a.T, c.T, on_states, on_outputs, s=cross)
        gain = np.linalg.solve(c @ error @ c.T + on_outputs, (a @ error @ c.T + cross).T).T
        if spectral_radius(a - gain @ c) < 1 - 1e-12:
            return gain * unit / units * sizes[:, None]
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
