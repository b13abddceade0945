"""The worst case that a search can find for a policy, set beside what the bounds promise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import as_integer
from .._problem.problem import Problem
from .guarantee import TOLERANCE, Guarantee, evaluate_policy, finite_or_none
from .policy import Policy, check_policy_fits
from .worst_case_search import WorstCaseSearch
from .worst_case_witness import Witness, check_admissible, replay, witness_of


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The cost, or one group of limits g(η) ≤ 0 in scaled units.

    Attributes:
        name: ``"cost"``, or the group's name.
        sample_value: the expectation or CVaR over the samples, on the nominal plant.
        reached: the same under ``witness``. The true worst case is at least this.
        sharp, theorem: the two guarantees. The true worst case is at most these.
        tolerance: differences up to this are rounding.
        witness: the ``plant``, and the ``innovations`` with their ``probabilities``.
    """

    name: str
    sample_value: float
    reached: float
    sharp: float
    theorem: float
    tolerance: float
    witness: Witness

    @property
    def exceeded(self) -> tuple[str, ...]:
        """The bounds that the witness disproves. There should be none."""
        return tuple(
            key
            for key in ("theorem", "sharp")
            if self.reached > getattr(self, key) + self.tolerance
        )

    def to_dict(self) -> dict[str, Any]:
        numbers = ("sample_value", "reached", "sharp", "theorem", "tolerance")
        return {
            "name": self.name,
            **{key: finite_or_none(getattr(self, key)) for key in numbers},
            "exceeded": list(self.exceeded),
            "witness": self.witness.to_dict(),
        }


@dataclass(frozen=True, eq=False)
class Verification:
    """The worst cases found for the cost and each group of limits, and both guarantees in full."""

    cost: WorstCase
    limits: tuple[WorstCase, ...]
    sharp: Guarantee
    theorem: Guarantee

    @property
    def consistent(self) -> bool:
        """Whether every value reached stays within both guarantees."""
        return not any(case.exceeded for case in (self.cost, *self.limits))

    @property
    def broken_limits(self) -> tuple[str, ...]:
        """The groups that a witness breaks, although neither bound promised them."""
        return tuple(
            case.name
            for case, promised in zip(self.limits, self.sharp.limits, strict=True)
            if case.reached > case.tolerance and not promised.met
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything, for strict JSON: what is not finite becomes None."""
        return {
            "consistent": self.consistent,
            "broken_limits": list(self.broken_limits),
            "cost": self.cost.to_dict(),
            "limits": [case.to_dict() for case in self.limits],
            "sharp": self.sharp.to_dict(),
            "theorem": self.theorem.to_dict(),
        }


def verify(
    problem: Problem,
    policy: Policy,
    *,
    seed: int = 0,
    starts: int = 12,
    progress: Callable[[str], None] | None = None,
) -> Verification:
    """Search for the admissible plant and noise that hurt a policy most.

    The cost and each group of limits get a search of their own, from ``starts`` starting plants.
    It is local, so it can disprove a guarantee but never prove one. A disproved guarantee
    raises a :class:`DRSLSWarning`, and the result is then not ``consistent``.
    """
    check_policy_fits(problem, policy)
    rng = np.random.default_rng(as_integer(seed, "seed", minimum=0))
    starts = as_integer(starts, "starts", minimum=1)
    scaled, cases = problem._scaled, []
    with np.errstate(over="ignore", invalid="ignore"):
        sharp = evaluate_policy(problem, policy, bound="sharp")
        theorem = evaluate_policy(problem, policy, bound="theorem")
        claims = [("cost", sharp.cost_parts["sample_mean"], sharp.cost, theorem.cost)] + [
            (ours.name, ours.sample_value, ours.value, papers.value)
            for ours, papers in zip(sharp.limits, theorem.limits, strict=True)
        ]
        search = WorstCaseSearch(problem, policy, rng)
        for index, function in enumerate(scaled.functions):
            name, sample_value, by_sharp, by_theorem = claims[index]
            if progress:
                progress(f"worst case {index + 1} of {len(claims)}: {name}")
            tail = scaled.tail if index else 1.0
            witness = witness_of(problem, search.maximise(function, tail, starts), tail)
            check_admissible(problem, witness)
            reached, size = replay(problem, policy, witness, function, tail)
            if not math.isfinite(reached + size):
                raise InputError("the closed loop overflows double precision", "policy")
            tolerance = TOLERANCE * size + 1e-12 * abs(reached)
            cases.append(
                WorstCase(name, sample_value, reached, by_sharp, by_theorem, tolerance, witness)
            )
    verification = Verification(cases[0], tuple(cases[1:]), sharp, theorem)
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
