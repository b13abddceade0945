"""The worst case that a search can find for a policy, set beside what the bounds promise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._bounds import BOUNDS
from ..._bounds.guarantee import TOLERANCE, Guarantee, evaluate_policy, finite_or_none
from ..._errors import DRSLSWarning, InputError
from ..._policy.policy import Policy, check_policy_fits
from ..._problem.arrays import as_integer
from ..._problem.problem import Problem
from ..simulation import judging_bound
from .calibration_search import CalibratedSearch, CalibratedWitness
from .radii_search import Witness, WorstCaseSearch

# The fields of the results below that hold a guarantee.
_BOUNDS = ("theorem", "sharp", "calibrated")


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The cost, or one group of limits g(η) ≤ 0 in scaled units.

    Attributes:
        name: ``"cost"``, or the group's name.
        sample_value: the expectation or CVaR over the samples, on the nominal plant.
        reached: the same under ``witness``. The true worst case is at least this.
        sharp, theorem, calibrated: the guarantees. The true worst case is at most these. A search
            within the radii has the first two, and one within a calibration the last.
        tolerance: differences up to this are rounding.
        witness: within the radii, the ``plant``, and the ``innovations`` with their
            ``probabilities``. Within a calibration, the ``noise``, ``model_errors`` and
            ``trajectories`` of equally likely runs.
    """

    name: str
    sample_value: float
    reached: float
    sharp: float | None
    theorem: float | None
    tolerance: float
    witness: Witness | CalibratedWitness
    calibrated: float | None = None

    @property
    def exceeded(self) -> tuple[str, ...]:
        """The bounds that the witness disproves. There should be none."""
        bounds = {key: value for key in _BOUNDS if (value := getattr(self, key)) is not None}
        return tuple(key for key, value in bounds.items() if self.reached > value + self.tolerance)

    def to_dict(self) -> dict[str, Any]:
        numbers = ("sample_value", "reached", *_BOUNDS, "tolerance")
        return {
            "name": self.name,
            **{key: finite_or_none(getattr(self, key)) for key in numbers},
            "exceeded": list(self.exceeded),
            "witness": self.witness.to_dict(),
        }


@dataclass(frozen=True, eq=False)
class Verification:
    """The outcome of :func:`verify`.

    Attributes:
        cost, limits: the worst case found for the cost, and for each group of limits. Each has a
            ``name``, its ``sample_value``, the value ``reached``, the ``witness`` that reaches
            it, and its bounds ``sharp``, ``theorem`` and ``calibrated``.
        sharp, theorem: both guarantees in full, after a search within the radii; else None.
        calibrated: the guarantee in full, after a search within a calibration; else None.
    """

    cost: WorstCase
    limits: tuple[WorstCase, ...]
    sharp: Guarantee | None
    theorem: Guarantee | None
    calibrated: Guarantee | None = None

    @property
    def consistent(self) -> bool:
        """Whether every value reached stays within its guarantees."""
        return not any(case.exceeded for case in (self.cost, *self.limits))

    @property
    def broken_limits(self) -> tuple[str, ...]:
        """The groups that no bound promised, and that a witness breaks."""
        pairs = zip(self.limits, self._tightest.limits, strict=True)
        return tuple(x.name for x, promise in pairs if x.reached > x.tolerance and not promise.met)

    @property
    def _tightest(self) -> Guarantee:
        return next(x for x in (self.calibrated, self.sharp) if x is not None)

    def to_dict(self) -> dict[str, Any]:
        """Everything, for strict JSON: what is not finite becomes None."""
        return {
            "consistent": self.consistent,
            "broken_limits": list(self.broken_limits),
            "cost": self.cost.to_dict(),
            "limits": [case.to_dict() for case in self.limits],
            **{key: (x := getattr(self, key)) and x.to_dict() for key in _BOUNDS},
        }


def verify(
    problem: Problem,
    policy: Policy,
    *,
    seed: int = 0,
    starts: int = 12,
    progress: Callable[[str], None] | None = None,
    bound: str | None = None,
) -> Verification:
    """Search for the admissible model errors and noise that hurt a policy most.

    The cost and each group of limits get a search of their own. It is local, so it can disprove a
    guarantee but never prove one. A disproved guarantee gives a :class:`DRSLSWarning`.

    Args:
        problem: the problem.
        policy: u = Ky + p, over the problem's horizon and channels.
        seed: the seed of the random starts.
        starts: how many starting points each search has.
        progress: called with a line of text before each search.
        bound: ``"calibrated"`` searches within the calibration. ``"theorem"`` and ``"sharp"`` both
            search within the radii, and report both. By default the bound that the policy was
            designed for, or else the problem's default.

    Returns:
        The worst cases beside the guarantees. It is ``consistent`` if none is passed.

    Raises:
        InputError: the policy does not fit the problem, the bound does not support it, or the loop
            overflows.

    Example:
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.load_problem("tiny")
        >>> policy = drsls.Policy(-0.5 * np.eye(4, k=-1), np.zeros(4), horizon=3)
        >>> found = verify(problem, policy)
        >>> found.cost.sample_value < found.cost.reached <= found.cost.sharp
        True
    """
    check_policy_fits(problem, policy)
    rng = np.random.default_rng(as_integer(seed, "seed", minimum=0))
    starts = as_integer(starts, "starts", minimum=1)
    is_calibrated = BOUNDS[judging_bound(problem, policy, bound)].uses_calibration
    scaled, cases = problem._scaled, []
    with np.errstate(over="ignore", invalid="ignore"):
        names = [x for x in reversed(_BOUNDS) if BOUNDS[x].uses_calibration == is_calibrated]
        guarantees = {name: evaluate_policy(problem, policy, bound=name) for name in names}
        first = guarantees[names[0]]
        subjects = [("cost", first.cost_parts["sample_mean"])]
        subjects += [(limit.name, limit.sample_value) for limit in first.limits]
        search = (CalibratedSearch if is_calibrated else WorstCaseSearch)(problem, policy, rng)
        for index, (name, sample_value) in enumerate(subjects):
            if progress:
                progress(f"worst case {index + 1} of {len(subjects)}: {name}")
            tail = scaled.tail if index else 1.0
            witness, reached, size = search.worst_case(scaled.functions[index], tail, starts)
            if not math.isfinite(reached + size):
                raise InputError("the closed loop overflows double precision", "policy")
            tolerance = TOLERANCE * size + 1e-12 * abs(reached)
            claims = {
                k: x.limits[index - 1].value if index else x.cost for k, x in guarantees.items()
            }
            theorem, sharp, calibrated = map(claims.get, _BOUNDS)
            values = sample_value, reached, sharp, theorem, tolerance
            cases.append(WorstCase(name, *values, witness, calibrated))
    in_full = {name: guarantees.get(name) for name in _BOUNDS}
    verification = Verification(cases[0], tuple(cases[1:]), **in_full)
    if not verification.consistent:
        warnings.warn(describe_excess(verification), DRSLSWarning, stacklevel=2)
    return verification


def describe_excess(verification: Verification) -> str:
    """What to tell a user whose guarantee has been disproved."""
    found = [
        f"{case.name} reaches {case.reached:.9g}, "
        f"above the {bound} bound {getattr(case, bound):.9g}"
        for case in (verification.cost, *verification.limits)
        for bound in case.exceeded
    ]
    more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
    return (
        f"A GUARANTEE IS WRONG: on an admissible plant and noise, {found[0]}{more}. "
        "Do not rely on it, and please report this as a bug"
    )
