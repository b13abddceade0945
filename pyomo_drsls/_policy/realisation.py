"""The second half of Theorem 1: the policy that realises chosen responses."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import as_array, as_instance, as_matrix
from .._problem.plant import check_causal
from .._problem.problem import Problem
from .policy import Policy
from .responses import policy_of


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
