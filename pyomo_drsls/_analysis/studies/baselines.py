"""Designs that ignore the uncertainty, to compare DR-SLS with."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._bounds import BOUNDS
from ..._bounds.guarantee import choose_bound, evaluate_policy
from ..._design.result import Result
from ..._design.solve import solve_fixed, solve_joint
from ..._policy.policy import Policy
from ..._policy.responses import policy_of
from ..._problem.arrays import Array, as_choice, as_instance
from ..._problem.problem import Problem
from ..._problem.uncertainty import Uncertainty
from ..._uncertainty.true_plant import joined_samples

TIE_BREAKS = ("least-gain", "least-norm", "pure-feedback")

_PREDICTION = "the objective is a prediction with all radii at zero, not a guarantee"
# Feedback from a signal this far below its usual size would be feedback from rounding.
_NEGLIGIBLE = 1e-9


def solve_nominal(
    problem: Problem, *, tie_break: str = "least-gain", time_limit: float | None = None
) -> Result:
    """The paper's N-SLS: the nominal model, with the average of the samples as the only noise.

    One sample fixes the planned input Φu w̄ + φu, but not its split into feedback and
    feedforward. ``tie_break`` chooses it, in scaled units, and leaves the prediction as it is.

    Args:
        problem: the problem. Its radii and its calibration are ignored.
        tie_break: ``"least-gain"`` is Φu = 0, which amplifies neither noise nor model error.
            ``"least-norm"`` is the least sum of squares of Φu and φu together.
            ``"pure-feedback"`` is φu = 0 wherever an earlier w̄ is nonzero, then the least
            squares of Φu.
        time_limit: seconds.

    Returns:
        A result whose objective is a prediction, not a guarantee. Its ``problem`` is the reduced
        one; pass the original to :func:`evaluate_policy` or :func:`simulate` to judge the policy.

    Raises:
        InputError: if no bound supports the cost and the limits.
    """
    as_instance(problem, "problem", Problem)
    as_choice(tie_break, "tie_break", TIE_BREAKS)
    reduced = _exact(problem, samples=joined_samples(problem).mean(axis=0), forecast_errors=None)
    is_calibrated = BOUNDS[choose_bound(reduced, None)].uses_calibration
    point: dict[str, Any] = {"delta": 0.0} if is_calibrated else {"rho": 0.0, "sigma": 1.0}
    return break_tie(solve_fixed(reduced, **point, time_limit=time_limit), tie_break)


def solve_sample_average(
    problem: Problem, solver: str = "auto", *, time_limit: float | None = None
) -> Result:
    """The policy with the least mean cost over the samples, on the nominal model.

    A quadratic cost needs the calibrated bound, which is cautious about a group of limits on
    several signals even with no uncertainty.

    Args:
        problem: the problem. Its radii and its calibration are ignored.
        solver: as for :func:`solve_joint`.
        time_limit: seconds.

    Returns:
        A result whose objective is a prediction, not a guarantee. Its ``problem`` has all radii
        at zero, and no calibration.

    Raises:
        InputError: if no bound supports the cost and the limits.
    """
    as_instance(problem, "problem", Problem)
    result = solve_joint(_exact(problem), solver, time_limit=time_limit)
    return result if result.policy is None else _as_prediction(result, result.policy)


def _exact(problem: Problem, **changes: Any) -> Problem:
    return problem.replace(uncertainty=Uncertainty(), calibration=None, **changes)


def break_tie(result: Result, tie_break: str) -> Result:
    """An N-SLS result with the same planned trajectory, and Φu chosen by ``tie_break``."""
    if result.guarantee is None:
        return result
    scaled = result.problem._scaled
    layout, responses, mean = scaled.layout, result.guarantee.responses, scaled.mean_disturbance
    planned = responses.phi_u @ mean + responses.bias_u
    seen = scaled.feedback_mask * mean
    phi_u = _feedback(planned, seen, scaled.typical_signals[: layout.output_size].max(), tie_break)
    policy = policy_of(scaled, phi_u, planned - phi_u @ mean)
    guarantee = evaluate_policy(result.problem, policy)
    return _as_prediction(replace(result, guarantee=guarantee), policy)


def _feedback(planned: Array, seen: Array, usual_size: float, tie_break: str) -> Array:
    """Each row of Φu is the least-squares solution of one equation, so it is a multiple of w̄."""
    if tie_break == "least-gain":
        return np.zeros(seen.shape)
    energy = np.square(seen).sum(axis=1)
    if tie_break == "least-norm":
        return seen * (planned / (energy + 1))[:, None]
    usable = energy > (_NEGLIGIBLE * usual_size) ** 2
    return seen * (planned / np.where(usable, energy, np.inf))[:, None]


def _as_prediction(result: Result, policy: Policy) -> Result:
    # Without a recorded guarantee, a saved copy of the policy promises nothing.
    bare = Policy(policy.K, policy.p, policy.horizon, channels=policy.channels)
    message = "; ".join(part for part in (result.message, _PREDICTION) if part)
    return replace(result, policy=bare, message=message)
