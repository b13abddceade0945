"""The paper's Remark 4: κ from cross-validation over the samples."""

from __future__ import annotations

import functools
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array, as_choice, as_instance, as_integer
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty
from .._theory.guarantee import BOUNDS, Guarantee, evaluate_policy
from .._theory.mismatch import wasserstein_distance
from .._theory.policy import Policy
from .parallel import Progress, run_cases
from .solving import check_time_limit, solve_case

# A margin this far below the largest one is rounding, as on an input that uses no feedback.
_NEGLIGIBLE = 1e-9
# Enough to estimate a distance, and few enough for its transport problem to be quick.
_MOST_MATCHED = 200


@dataclass(frozen=True)
class Fold:
    """One held-out part. ``status`` is its design's, or ``"failed"`` with a ``message``."""

    status: str
    kappa: float | None = None
    distance: float | None = None
    message: str = ""


@dataclass(frozen=True)
class CrossValidation:
    """The outcome of :func:`cross_validate_kappa`, in scaled units.

    Each of ``folds`` has a ``status``, ``kappa``, ``distance`` and ``message``.
    """

    bound: str
    folds: tuple[Fold, ...]

    @property
    def kappa(self) -> float | None:
        """The least κ whose margins cover the held-out cost and limits of every solved fold.

        It is None if no fold has a policy. It is usually far below what Assumption 3 asks, so a
        bound that rests on it is an estimate.
        """
        return max((x.kappa for x in self.folds if x.kappa is not None), default=None)

    @property
    def distance(self) -> float | None:
        """The largest Wasserstein distance from kept to held-out samples (200 of each at most).

        This estimates the κ that Assumption 3 asks for.
        """
        return max((x.distance for x in self.folds if x.distance is not None), default=None)

    def to_dict(self) -> dict[str, Any]:
        return {
            "bound": self.bound,
            "kappa": self.kappa,
            "distance": self.distance,
            "folds": [asdict(fold) for fold in self.folds],
        }


def cross_validate_kappa(
    problem: Problem,
    *,
    folds: int = 5,
    bound: str = "theorem",
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> CrossValidation:
    """Design without each part of the samples in turn, and see what κ that part would need.

    The parts are consecutive, since neighbouring samples from a log overlap. Each design uses the
    problem's present radii, and is scored on the nominal plant. The margins for γ₁, γ₂ and γ₃ are
    not counted, since a wrong model may use them up. ``time_limit`` is in seconds for each solve.
    """
    as_instance(problem, "problem", Problem)
    as_choice(bound, "bound", BOUNDS)
    check_time_limit(time_limit)
    if problem.n_samples < 2:
        raise InputError("expected at least 2 samples, so that one can be held out", "problem")
    as_integer(folds, "folds", minimum=2, maximum=problem.n_samples)
    parts = np.array_split(np.arange(problem.n_samples), folds)
    work = functools.partial(_validate, problem, bound, time_limit)
    outcomes = run_cases(
        work, parts, jobs=jobs, scheduler=scheduler, progress=progress, noun="folds"
    )
    return CrossValidation(
        bound, tuple(x.value or Fold("failed", message=str(x.error)) for x in outcomes)
    )


def _validate(problem: Problem, bound: str, time_limit: float | None, part: np.ndarray) -> Fold:
    kept = problem.replace(samples=np.delete(problem.samples, part, axis=0))
    held_out = problem.replace(samples=problem.samples[part])
    distance = wasserstein_distance(*(_thinned(x._scaled.samples) for x in (kept, held_out)))
    result = solve_case(kept, bound=bound, time_limit=time_limit)
    kappa = None if result.policy is None else _needed(kept, held_out, result.policy, bound)
    return Fold(result.status, kappa, distance, result.message)


def _needed(kept: Problem, held_out: Problem, policy: Policy, bound: str) -> float:
    """With the other radii at zero each margin is proportional to κ, so κ = 1 gives its slope."""

    def values(problem: Problem, kappa: float) -> Array:
        only_kappa = problem.replace(uncertainty=Uncertainty(kappa=kappa))
        return _values(evaluate_policy(only_kappa, policy, bound=bound))

    predicted = values(kept, 0.0)
    gaps, slopes = values(held_out, 0.0) - predicted, values(kept, 1.0) - predicted
    moving = slopes > _NEGLIGIBLE * slopes.max()
    return float((gaps[moving] / slopes[moving]).max(initial=0.0))


def _values(guarantee: Guarantee) -> Array:
    return np.array([guarantee.cost, *(limit.value for limit in guarantee.limits)])


def _thinned(samples: Array) -> Array:
    count = min(len(samples), _MOST_MATCHED)
    return samples[np.linspace(0, len(samples) - 1, count).round().astype(int)]
