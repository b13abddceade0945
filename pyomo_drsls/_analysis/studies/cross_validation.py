"""The paper's Remark 4: κ from cross-validation over the samples."""

from __future__ import annotations

import functools
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..._bounds import BOUNDS
from ..._bounds.guarantee import Guarantee, choose_bound, evaluate_policy
from ..._errors import InputError
from ..._policy.policy import Policy
from ..._problem.arrays import Array, as_instance, as_integer
from ..._problem.problem import Problem
from ..._problem.uncertainty import Calibration, Uncertainty
from ..._uncertainty.admissible import prediction_errors
from ..._uncertainty.mismatch import wasserstein_distance
from ..._uncertainty.true_plant import joined_samples
from .parallel import Progress, check_time_limit, run_cases, solve_case

# A margin this far below the largest one is rounding, as on an input that uses no feedback.
_NEGLIGIBLE = 1e-9
# Enough to estimate a distance, and few enough for its transport problem to be quick.
_MOST_MATCHED = 200
_KAPPA_STEP = 1e-4


@dataclass(frozen=True)
class Fold:
    """One held-out part. ``status`` is its design's, or ``"failed"`` with a ``message``."""

    status: str
    kappa: float | None = None
    distance: float | None = None
    message: str = ""


@dataclass(frozen=True)
class CrossValidation:
    """The outcome of :func:`cross_validate_kappa`, in the units of the bound's κ.

    Attributes:
        bound: the bound whose κ was estimated.
        folds: for each fold, its ``status``, ``kappa``, ``distance`` and ``message``.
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

        This estimates the κ that Assumption 3 asks for. Under the calibrated bound it is taken
        along single output rows, from all samples, in standard deviations.
        """
        return max((x.distance for x in self.folds if x.distance is not None), default=None)

    def to_dict(self) -> dict[str, Any]:
        """The same figures, for JSON."""
        folds = [asdict(fold) for fold in self.folds]
        return {"bound": self.bound, "kappa": self.kappa, "distance": self.distance, "folds": folds}


def cross_validate_kappa(
    problem: Problem,
    *,
    folds: int = 5,
    bound: str | None = None,
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> CrossValidation:
    """Design without each part of the samples in turn, and see what κ that part would need.

    The parts are consecutive, since neighbouring samples from a log overlap. Each design uses the
    problem's present radii or calibration, and is scored on the nominal plant. The margins for
    model error are not counted, since a wrong model may use them up.

    Args:
        problem: the problem.
        folds: how many parts.
        bound: the bound whose κ is wanted; by default the problem's. The calibrated bound's is in
            standard deviations, and its samples are the prediction errors.
        time_limit: seconds for each solve.
        jobs: local worker processes.
        scheduler: the address of a Dask cluster, in their place.
        progress: called with a line of text as folds finish.

    Returns:
        The κ that each part needs, and its distance from the rest.

    Raises:
        InputError: if the bound does not support the problem, or there are more folds than samples.
    """
    as_instance(problem, "problem", Problem)
    bound = choose_bound(problem, bound)
    check_time_limit(time_limit)
    samples = (prediction_errors if BOUNDS[bound].uses_calibration else joined_samples)(problem)
    if len(samples) < 2:
        raise InputError("expected at least 2 samples, so that one can be held out", "problem")
    as_integer(folds, "folds", minimum=2, maximum=len(samples))
    parts = np.array_split(np.arange(len(samples)), folds)
    joined = problem.replace(forecast_errors=None)
    work = functools.partial(_validate, joined, samples, bound, time_limit)
    outcomes = run_cases(work, parts, jobs, scheduler, progress, noun="folds")
    found = tuple(x.value or Fold("failed", message=str(x.error)) for x in outcomes)
    return CrossValidation(bound, found)


def _validate(
    problem: Problem, samples: Array, bound: str, time_limit: float | None, part: np.ndarray
) -> Fold:
    split = np.delete(samples, part, axis=0), samples[part]
    if is_calibrated := BOUNDS[bound].uses_calibration:
        whole = problem.calibration or Calibration()
        kept, held_out = (problem.replace(calibration=replace(whole, errors=x)) for x in split)
        distance = _largest_row_distance(*split)
    else:
        kept, held_out = (problem.replace(samples=x) for x in split)
        distance = wasserstein_distance(*(_thinned(x._scaled.samples) for x in (kept, held_out)))
    result = solve_case(kept, bound=bound, time_limit=time_limit)
    if result.policy is None:
        return Fold(result.status, None, distance, result.message)
    if is_calibrated:
        kappa = _kappa_by_bisection(problem, *split, result.policy, bound)
    else:
        kappa = _kappa_by_slope(kept, held_out, result.policy, bound)
    return Fold(result.status, kappa, distance, result.message)


def _kappa_by_bisection(
    problem: Problem, kept: Array, held_out: Array, policy: Policy, bound: str
) -> float:
    """The calibrated margins rise with κ, but not in proportion, so it is found by bisection."""

    def guarantee(errors: Array, kappa: float) -> Guarantee:
        only_kappa = problem.replace(calibration=Calibration(kappa=kappa, errors=errors))
        return evaluate_policy(only_kappa, policy, bound=bound)

    seen = guarantee(held_out, 0.0)
    wanted = np.array([seen.cost_parts["sample_mean"], *(x.sample_value for x in seen.limits)])
    slopes = _values(guarantee(kept, 1.0)) - _values(guarantee(kept, 0.0))
    moving = slopes > _NEGLIGIBLE * slopes.max()

    def covers(kappa: float) -> bool:
        return bool(np.all((_values(guarantee(kept, kappa)) >= wanted)[moving]))

    if covers(0.0):
        return 0.0
    low, high = 0.0, 1.0
    while not covers(high):
        low, high = high, 2 * high
    while high - low > _KAPPA_STEP * max(high, 1.0):
        middle = (low + high) / 2
        low, high = (low, middle) if covers(middle) else (middle, high)
    return high


def _largest_row_distance(kept: Array, held_out: Array) -> float:
    """The 2-Wasserstein distance along the worst single output row, in standard deviations."""
    edges = np.union1d(*(np.linspace(0, 1, len(x) + 1) for x in (kept, held_out)))
    middles = (edges[:-1] + edges[1:]) / 2
    first, second = (np.quantile(x, middles, 0, method="inverted_cdf") for x in (kept, held_out))
    distances, spreads = np.sqrt(np.diff(edges) @ np.square(first - second)), kept.std(axis=0)
    return float((distances[spreads > 0] / spreads[spreads > 0]).max(initial=0.0))


def _kappa_by_slope(kept: Problem, held_out: Problem, policy: Policy, bound: str) -> float:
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
