"""Theorem 1: the map between a policy (K, p) and its closed-loop responses (Φ, φ)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from .._errors import InputError
from .._problem.arrays import Array, as_array, as_instance, as_matrix
from .._problem.plant import check_causal
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .policy import Policy


@dataclass(frozen=True, eq=False)
class Responses:
    """y = phi_y w + bias_y and u = phi_u w + bias_u, where w = y₀ + Θe.

    Signals are scaled deviations from the operating point, stacked step by step.

    Attributes:
        phi_y: the paper's Φy, (T+1)q × (T+1)q.
        phi_u: Φu, (T+1)m × (T+1)q.
        bias_y: φy, (T+1)q values.
        bias_u: φu, (T+1)m values.
    """

    phi_y: Array
    phi_u: Array
    bias_y: Array
    bias_u: Array

    @property
    def phi(self) -> Array:
        """Φ = [Φy; Φu]."""
        return np.vstack([self.phi_y, self.phi_u])

    @property
    def bias(self) -> Array:
        """φ = [φy; φu]."""
        return np.concatenate([self.bias_y, self.bias_u])

    def trajectories(self, disturbances: Array) -> Array:
        """The closed loop under each of N disturbances.

        Args:
            disturbances: (T+1)q × N, with one scaled w to a column.

        Returns:
            (T+1)(q + m) × N, with one scaled η = (y, u) to a column.
        """
        return self.phi @ disturbances + self.bias[:, None]


def close_loop(G: Array, K: Array, p: Array) -> Responses:
    """The responses of u = Ky + p on y = Gu + w."""
    identity = np.eye(len(G))
    solved = _solve_unit_lower(identity - G @ K, np.column_stack([identity, G @ p]))
    phi_y, bias_y = solved[:, :-1], solved[:, -1]
    return Responses(phi_y, K @ phi_y, bias_y, K @ bias_y + p)


def responses_of(scaled: ScaledProblem, policy: Policy) -> Responses:
    """The nominal responses of a policy that is stated in the signals' own units."""
    layout = scaled.layout
    (y_offset, u_offset), (y_scale, u_scale) = map(layout.halves, (layout.offset, layout.scale))
    gain = policy.K * y_scale / u_scale[:, None]
    return close_loop(scaled.G, gain, (policy.K @ y_offset + policy.p - u_offset) / u_scale)


def policy_of(scaled: ScaledProblem, phi_u: Array, bias_u: Array) -> Policy:
    """K = Φu Φy⁻¹ and p = φu − Kφy, restated in the signals' own units."""
    G = scaled.G
    gain = _solve_unit_lower(np.eye(len(G)) + G @ phi_u, phi_u.T, trans="T").T
    bias = bias_u - gain @ (G @ bias_u)
    layout = scaled.layout
    (y_offset, u_offset), (y_scale, u_scale) = map(layout.halves, (layout.offset, layout.scale))
    K = gain * u_scale[:, None] / y_scale
    p = u_offset + u_scale * bias - K @ y_offset
    # Adding zero turns -0.0 into 0.0, which reads better in files.
    return Policy(K + 0.0, p + 0.0, layout.steps - 1, channels=layout.channels)


def _solve_unit_lower(matrix: Array, right: Array, trans: str = "N") -> Array:
    return solve_triangular(
        matrix, right, trans=trans, lower=True, unit_diagonal=True, check_finite=False
    )


def policy_from_responses(problem: Problem, phi_u: ArrayLike, bias_u: ArrayLike) -> Policy:
    """The policy whose nominal input response is u = phi_u w + bias_u, in scaled units.

    Any strictly causal Φu and any φu can be realised. They fix Φy = I + GΦu and φy = Gφu, and
    with them K = ΦuΦy⁻¹ and p = φu − Kφy.

    Args:
        problem: the problem, which gives G and the scales.
        phi_u: Φu, (T+1)m × (T+1)q and strictly block lower triangular.
        bias_u: φu, (T+1)m values.

    Returns:
        The policy, in the signals' own units.

    Raises:
        InputError: if a shape does not fit the problem, or Φu is not strictly causal.
    """
    as_instance(problem, "problem", Problem)
    outputs, inputs = problem.stacked.G.shape
    feedback, bias = as_matrix(phi_u, "phi_u", inputs, outputs), as_array(bias_u, "bias_u").ravel()
    check_causal(feedback, problem.horizon + 1, "phi_u", strict=True)
    if len(bias) != inputs:
        raise InputError(f"expected {inputs} values, as phi_u has rows, got {len(bias)}", "bias_u")
    return policy_of(problem._scaled, feedback, bias)
