"""A few feedback laws in closed form, from none at all to nearly deadbeat."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import solve_triangular

from ..._problem.arrays import Array
from ..._problem.calibrated import CalibratedProblem
from ..budget import Budget
from .program import Choice, PlanShape, best_plan

# Weights on the inputs against the outputs, with each signal in its typical size.
_INPUT_WEIGHTS = (100.0, 10.0, 1.0, 0.1, 0.01)


def is_quick_to_optimise(scaled: CalibratedProblem) -> bool:
    """Whether the whole model solves in seconds. Its time grows with the cube of Φu's entries."""
    return bool(scaled.feedback_mask.sum() <= 350)


def best_of_family(
    scaled: CalibratedProblem,
    budget: Budget,
    feedbacks: Iterable[Array],
    shape: PlanShape | None = None,
) -> Choice | None:
    """The cheapest policy that meets the limits with one of these ``feedbacks``."""
    distinct = {id(phi_u): phi_u for phi_u in feedbacks}.values()
    found = (best_plan(scaled, phi_u, budget, shape) for phi_u in distinct if not budget.stop)
    return min(filter(None, found), key=lambda choice: choice.value, default=None)


def family(scaled: CalibratedProblem) -> list[Array]:
    """Each member's Φu: the open loop, the cost's own LQG law or else the same, and others."""
    sizes, scalars = scaled.typical_signals, scaled.cost_scalars
    own = [x.slopes[:, None] * scalars.directions[x.directions] for x in scalars.squares]
    is_output = np.arange(len(sizes)) < scaled.layout.output_size
    weighted = [np.diag(np.sqrt(np.where(is_output, 1.0, x)) / sizes) for x in _INPUT_WEIGHTS]
    weighted = [np.vstack(own), *weighted] if own else weighted
    laws = [_least_squares_feedback(scaled, x) for x in weighted]
    return [np.zeros(scaled.feedback_mask.shape)] * (1 if own else 2) + laws


def _least_squares_feedback(scaled: CalibratedProblem, rows: Array) -> Array:
    """The Φu that makes the variance of ``rows @ η`` least, cut down to the entries that are free.

    With AᵀA = LᵀL and the covariance FFᵀ, both lower triangular, LΦuF is causal exactly when Φu
    is. So ‖(AΦu + B)F‖ is least when LΦuF cancels the causal part of L⁻ᵀAᵀBF.
    """
    sizes, split = scaled.typical_signals, scaled.layout.output_size
    A, B = rows @ scaled.through_inputs, rows[:, :split]
    # The model error counts as white noise here, which keeps the law from differencing it.
    white = np.linalg.norm(scaled.s, axis=1) + 1e-7 * sizes[:split]
    F = np.linalg.qr(np.vstack([scaled.errors.factor.T, np.diag(white)])).R.T
    ridge = np.diag(1e-6 * np.abs(rows * sizes).max() / sizes[split:])
    Q, R = np.linalg.qr(np.vstack([A, ridge])[:, ::-1])
    L, projected = R[::-1, ::-1], (Q[: len(A)].T @ B)[::-1] @ F
    # A delay is honoured exactly; a short memory or a pattern only by the final cut.
    causal = np.logical_or.accumulate(scaled.feedback_mask[:, ::-1], axis=1)[:, ::-1]
    shaped = solve_triangular(L, -projected * causal, lower=True)
    return solve_triangular(F, shaped.T, lower=True, trans="T").T * scaled.feedback_mask
