"""What a wrong model does to the closed loop: Theorem 2, Lemmas 1 and 2, and Proposition 1."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular

from .._bounds.guarantee import evaluate_policy, finite_or_none
from .._errors import InputError, SolverError
from .._policy.policy import Policy, check_policy_fits
from .._policy.responses import Responses, responses_of
from .._problem.arrays import Array, as_array, as_number, describe_shape, induced_norm
from .._problem.costs import NormCost
from .._problem.plant import Plant, StackedPlant
from .._problem.problem import Problem
from .true_plant import as_sequences, model_errors

_MAX_ASSIGNMENT = 5_000
_MAX_TRANSPORT_PAIRS = 1_000_000
# Up to here, repeating samples until the counts agree is quicker than the linear program.
_MAX_REPEATED = 1_000


@dataclass(frozen=True)
class DistributionShift:
    """How far the true distribution of η = (y, u) is from the predicted one, in scaled units.

    Attributes:
        model_bound: Lemma 1, the bound on the shift that the wrong model causes.
        sampling_bound: Lemma 2, the bound on the shift that the finite sample causes.
        measured: the Wasserstein distance itself, if the true innovations were given.
        epsilon: Theorem 3's radius for this policy. It is at least ``bound`` when the true
            plant and distribution are within the problem's radii.
    """

    model_bound: float
    sampling_bound: float
    measured: float | None
    epsilon: float

    @property
    def bound(self) -> float:
        """Proposition 1: the sum of the two lemmas."""
        return self.model_bound + self.sampling_bound

    def to_dict(self) -> dict[str, Any]:
        """The values for strict JSON: what is not finite becomes None."""
        values = asdict(self) | {"bound": self.bound}
        return {key: finite_or_none(value) for key, value in values.items()}


def true_responses(problem: Problem, policy: Policy, plant: Plant | StackedPlant) -> Responses:
    """Theorem 2: the responses of ``policy`` on the true ``plant``, in scaled units.

    With Δ the error in G and R = (I − ΔΦu)⁻¹, they are ΦR and φ + ΦRΔφu. They act on the true
    plant's own w = y₀ + Θe.

    Args:
        problem: the problem, with the nominal model.
        policy: a policy of the same horizon and channels.
        plant: the true plant, in the signals' own units.

    Returns:
        Φy, Φu, φy and φu of the true closed loop.

    Raises:
        InputError: if the policy or the plant does not fit the problem.
    """
    check_policy_fits(problem, policy)
    return _under_error(responses_of(problem._scaled, policy), model_errors(problem, plant).G)


def distribution_shift(
    problem: Problem,
    policy: Policy,
    plant: Plant | StackedPlant,
    *,
    innovations: ArrayLike | None = None,
    kappa: float | None = None,
) -> DistributionShift:
    """Proposition 1's bound on the shift for one true ``plant``, and the shift itself.

    Args:
        problem: the problem, with the nominal model and the samples.
        policy: a policy of the same horizon and channels.
        plant: the true plant, in the signals' own units.
        innovations: equally likely sequences that make up the true distribution, one a row, in
            the units of the problem's samples. With them the shift is also measured.
        kappa: without ``innovations``, the distance from the samples to the true distribution.
            By default it is the problem's κ.

    Returns:
        The bound's two parts, the measured shift and Theorem 3's ε, in scaled units.

    Raises:
        InputError: if the policy, the plant or the innovations do not fit the problem, or both
            ``innovations`` and ``kappa`` are given.
    """
    check_policy_fits(problem, policy)
    if innovations is not None and kappa is not None:
        raise InputError("expected none: the innovations determine this distance", "kappa")
    scaled, errors = problem._scaled, model_errors(problem, plant)
    nominal = responses_of(scaled, policy)
    true = _under_error(nominal, errors.G)
    true_theta = scaled.Theta + errors.Theta

    from_loop = (true.phi - nominal.phi) @ scaled.disturbances
    from_start_and_noise = true.phi @ (errors.y0[:, None] + errors.Theta @ scaled.samples.T)
    model_bound = (np.abs(from_loop) + np.abs(from_start_and_noise)).sum(axis=0).mean()
    model_bound += np.abs(true.bias - nominal.bias).sum()

    measured = None
    if innovations is None:
        distance = scaled.radii.kappa if kappa is None else as_number(kappa, "kappa", minimum=0)
    else:
        noise = as_sequences(problem, innovations, "innovations")
        noise = noise / scaled.layout.scale[: scaled.layout.output_size]
        distance = _distance(scaled.samples, noise, "innovations")
        reached = true.trajectories((scaled.y0 + errors.y0)[:, None] + true_theta @ noise.T)
        measured = _distance(nominal.trajectories(scaled.disturbances).T, reached.T, "innovations")
    # ε does not depend on the cost, which may be one that Theorem 3 refuses.
    priced = problem.replace(cost=NormCost(output_weights=1), limits=())
    epsilon = evaluate_policy(priced, policy, bound="theorem").epsilon or 0.0
    sampling_bound = induced_norm(true.phi @ true_theta) * distance
    return DistributionShift(float(model_bound), sampling_bound, measured, epsilon)


def wasserstein_distance(samples_a: ArrayLike, samples_b: ArrayLike) -> float:
    """The exact 1-Wasserstein distance between two sets of equally likely samples.

    Args:
        samples_a: N × k, a sample to a row, or N values for scalar samples.
        samples_b: M × k, in the same units. M may differ from N.

    Returns:
        The distance in those units, where moving mass costs the 1-norm of the move.

    Raises:
        InputError: if the widths differ, or the sets are too large to match exactly.

    Example:
        >>> round(wasserstein_distance([[0, 0]], [[1, 1], [0, 3]]), 9)
        2.5
    """
    first, second = _as_rows(samples_a, "samples_a"), _as_rows(samples_b, "samples_b")
    if first.shape[1] != second.shape[1]:
        reason = f"expected {first.shape[1]} column(s), as in samples_a, got {second.shape[1]}"
        raise InputError(reason, "samples_b")
    return _distance(first, second, "samples_b")


def _under_error(nominal: Responses, error: Array) -> Responses:
    loop = np.eye(len(error)) - error @ nominal.phi_u
    phi = solve_triangular(loop, nominal.phi.T, trans="T", lower=True, unit_diagonal=True).T
    bias = nominal.bias + phi @ (error @ nominal.bias_u)
    split = len(error)
    return Responses(phi[:split], phi[split:], bias[:split], bias[split:])


def _as_rows(value: ArrayLike, key: str) -> Array:
    array = as_array(value, key)
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"expected one sample a row, got {describe_shape(array.shape)}", key)
    return array.reshape(len(array), -1)


def _distance(first: Array, second: Array, key: str) -> float:
    # Importing these takes longer than most calls, and most commands never need them.
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if first.shape[1] == 1:
        from scipy.stats import wasserstein_distance as on_a_line

        return float(on_a_line(first[:, 0], second[:, 0]))
    rows, columns = len(first), len(second)
    common = math.lcm(rows, columns)
    fits_transport = rows * columns <= _MAX_TRANSPORT_PAIRS
    if not fits_transport and common > _MAX_ASSIGNMENT:
        equal = f"{_MAX_ASSIGNMENT:,} samples in each of two equal sets"
        most = f"{equal}, or {_MAX_TRANSPORT_PAIRS:,} pairs from unequal ones"
        raise InputError(f"expected at most {most}, got {rows:,} and {columns:,}", key)
    costs = cdist(first, second, "cityblock")
    if rows != columns and common > _MAX_REPEATED and fits_transport:
        return _transport(costs)
    # Between equal counts, some optimal plan is a permutation.
    square = costs.repeat(common // rows, axis=0).repeat(common // columns, axis=1)
    return float(square[linear_sum_assignment(square)].mean())


def _transport(costs: Array) -> float:
    """The transport problem with whole masses and costs of order one, for the solver's sake."""
    from scipy.optimize import linprog

    rows, columns = costs.shape
    unit = float(costs.mean())
    if unit == 0 or 1 in costs.shape:
        return unit
    leaving = sparse.kron(sparse.eye(rows), np.ones((1, columns)))
    arriving = sparse.kron(np.ones((1, rows)), sparse.eye(columns))
    balance, masses = sparse.vstack([leaving, arriving]), np.repeat([columns, rows], costs.shape)
    options = {"dual_feasibility_tolerance": 1e-10, "presolve": False}
    plan = linprog(costs.ravel() / unit, A_eq=balance, b_eq=masses, options=options)
    if not plan.success:
        raise SolverError(f"the transport problem was not solved: {plan.message}")
    return float(plan.x @ costs.ravel()) / (rows * columns)
