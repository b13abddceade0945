"""The cost with Q and R."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import Array, describe_shape, freeze_arrays, per_channel, per_step
from .atoms import Square
from .costs import Cost, require_any
from .functions import ConvexFunction
from .layout import Layout

_WEIGHTS = ("output_weights", "input_weights", "terminal_weights", "input_rate_weights")


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticCost(Cost):
    """Σₜ (yₜ − rₜ)ᵀQ(yₜ − rₜ) + (uₜ − vₜ)ᵀR(uₜ − vₜ) + ΔuₜᵀWΔuₜ, over steps 0 to T.

    Signals are in their own units. Each weight is a scalar, a value per channel (a diagonal), or
    a symmetric positive semidefinite matrix. Only the calibrated bound can price this cost.

    Args:
        output_weights: Q, q × q.
        input_weights: R, m × m.
        output_reference: r. A scalar, one per output, or T+1 rows of them.
        input_reference: v. A scalar, one per input, or T+1 rows of them.
        terminal_weights: q × q, in place of Q at step T.
        input_rate_weights: W, m × m, on Δuₜ = uₜ − uₜ₋₁. Step 0 counts when the problem knows
            the input before it.

    Raises:
        InputError: if there is no weight, or one is not symmetric or not positive semidefinite.

    Example:
        >>> import pyomo_drsls as drsls
        >>> cost = drsls.QuadraticCost(output_weights=1, input_weights=0.1, output_reference=0.5)
        >>> problem = drsls.load_problem("tiny").replace(cost=cost)
    """

    output_weights: ArrayLike | None = None
    input_weights: ArrayLike | None = None
    output_reference: ArrayLike = 0.0
    input_reference: ArrayLike = 0.0
    terminal_weights: ArrayLike | None = None
    input_rate_weights: ArrayLike | None = None

    def __post_init__(self) -> None:
        require_any(self, _WEIGHTS)
        freeze_arrays(self, *_WEIGHTS, "output_reference", "input_reference")
        for key in _WEIGHTS:
            if (weights := getattr(self, key)) is not None:
                _factor(weights, key, len(np.atleast_1d(weights)))

    def _has_rates(self) -> bool:
        return self.input_rate_weights is not None

    def _function(self, layout: Layout) -> ConvexFunction:
        steps, q, m = layout.steps, layout.n_outputs, layout.n_inputs
        Q, R, terminal, W = (
            _factor(getattr(self, key), key, count)
            for key, count in zip(_WEIGHTS, (q, m, q, m), strict=True)
        )
        r = per_step(np.asarray(self.output_reference), "output_reference", steps, q)
        v = per_step(np.asarray(self.input_reference), "input_reference", steps, m)
        last = Q if self.terminal_weights is None else terminal
        blocks = [
            (layout.on_outputs(_spread(np.eye(steps - 1), Q)), -(r[:-1] @ Q.T).ravel()),
            (layout.on_outputs(last, steps - 1), -last @ r[-1]),
            (layout.on_inputs(_spread(np.eye(steps), R)), -(v @ R.T).ravel()),
        ]
        if len(W):
            changes = layout.on_inputs(_spread(np.diff(np.eye(steps), axis=0), W))
            blocks.append((changes, np.zeros(len(changes))))
            if first := layout.on_input_change(W, 0):
                blocks.append(first)
        rows, offset = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return ConvexFunction((Square.from_rows(rows, offset),) if len(rows) else ())


def _spread(over_steps: Array, factor: Array) -> Array:
    return np.kron(over_steps, factor).astype(float, copy=False)


def _factor(value: Array | None, key: str, count: int) -> Array:
    """F with FᵀF = the weights, and no row of zeros."""
    weights = np.zeros(()) if value is None else value
    if weights.ndim < 2:
        weights = np.diag(per_channel(weights, key, count))
    if weights.shape != (count, count) or not count:
        raise InputError(
            f"expected a {count} × {count} matrix, got {describe_shape(weights.shape)}", key
        )
    diagonal = np.diag(weights)
    if diagonal.min() < 0:
        raise InputError(f"expected weights that are not negative, got {diagonal.min():g}", key)
    roots = np.sqrt(diagonal)
    if np.count_nonzero(weights) == np.count_nonzero(diagonal):
        return np.diag(roots)[roots > 0]
    # With a unit diagonal, neither the tests nor the factor depend on the channels' units.
    units = np.where(roots > 0, roots, 1.0)
    unit = weights / np.outer(units, units)
    if np.abs(unit - unit.T).max() > 1e-8:
        raise InputError("expected a symmetric matrix", key)
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if values[0] < -1e-8 or weights[roots == 0].any():
        least = np.linalg.eigvalsh(weights)[0]
        raise InputError(
            f"expected a positive semidefinite matrix, got an eigenvalue of {least:.3g}", key
        )
    kept = values > 1e-14
    return (vectors[:, kept] * np.sqrt(values[kept])).T * roots
