"""The price of robustness: the jointly tuned cost under both bounds as a radius changes."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._files.atomic import PathLike
from .._plots.sweep import plot_sweep
from .._problem.arrays import (
    as_array,
    as_choice,
    as_instance,
    as_number,
    describe_shape,
    induced_norm,
)
from .._problem.problem import Problem
from .._problem.uncertainty import RADII, Uncertainty
from .._theory.guarantee import finite_or_none
from .parallel import Progress, run_cases
from .solving import check_time_limit, solve_case

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FACTORS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0)
_MAX_VALUES = 1_000
BOUNDS = ("theorem", "sharp")
# A radius that is zero has no size of its own, so it starts from this share of what it bounds.
_SHARE_IF_ZERO = 0.01


@dataclass(frozen=True)
class SweepPoint:
    """One solve. ``status`` is a result's, or ``"failed"`` with the reason in ``message``."""

    value: float
    bound: str
    status: str
    objective: float | None = None
    lower_bound: float | None = None
    cost_parts: Mapping[str, float] | None = None
    message: str = ""


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of :func:`sweep`: for each value in rising order, a point for each bound.

    A point has ``value``, ``bound``, ``status``, ``objective``, ``lower_bound``, ``cost_parts``
    and ``message``. ``stated`` is the value in the problem itself.
    """

    radius: str
    stated: float
    points: tuple[SweepPoint, ...]

    def to_dict(self) -> dict[str, Any]:
        points = [asdict(point) for point in self.points]
        return {"radius": self.radius, "stated": self.stated, "points": points}

    def plot(self, path: PathLike | None = None) -> Figure:
        """The guaranteed cost against the radius, and its split under each bound."""
        curves = {
            bound: [(x.value, x.status, x.cost_parts) for x in self.points if x.bound == bound]
            for bound in BOUNDS
        }
        return plot_sweep(self.radius, self.stated, curves, path=path)


def sweep(
    problem: Problem,
    radius: str = "all",
    values: ArrayLike | None = None,
    *,
    gap: float = 1e-4,
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Solve jointly, under both bounds, at each of ``values`` of one radius.

    Args:
        radius: ``"gamma1"``, ``"gamma2"``, ``"gamma3"`` or ``"kappa"``; the others stay as they
            are. With ``"all"``, the values are factors on all four.
        values: by default six, from zero to twice the problem's own value.
        gap, time_limit: for each solve, as in :func:`solve_joint`.
    """
    as_instance(problem, "problem", Problem)
    as_choice(radius, "radius", (*RADII, "all"))
    if radius == "all" and problem.uncertainty == Uncertainty():
        raise InputError("expected one radius by name: all four are zero in this problem", "radius")
    as_number(gap, "gap", minimum=0)
    check_time_limit(time_limit)
    stated = 1.0 if radius == "all" else getattr(problem.uncertainty, radius)
    if values is None:
        values = np.multiply(_FACTORS, stated or _starting_value(problem, radius))
    cases = [(value, bound) for value in _as_values(values) for bound in BOUNDS]
    work = functools.partial(_solve, problem, radius, gap, time_limit)
    outcomes = run_cases(
        work, cases, jobs=jobs, scheduler=scheduler, progress=progress, noun="solves"
    )
    points = (
        outcome.value or SweepPoint(*case, "failed", message=str(outcome.error))
        for case, outcome in zip(cases, outcomes, strict=True)
    )
    return Sweep(radius, stated, tuple(points))


def _solve(
    problem: Problem, radius: str, gap: float, time_limit: float | None, case: tuple[float, str]
) -> SweepPoint:
    value, bound = case
    radii = problem.uncertainty
    radii = radii.scaled(value) if radius == "all" else replace(radii, **{radius: value})
    changed = problem.replace(uncertainty=radii)
    result = solve_case(changed, bound=bound, gap=gap, time_limit=time_limit)
    parts = None if result.guarantee is None else dict(result.guarantee.cost_parts)
    lower_bound = finite_or_none(result.lower_bound)
    return SweepPoint(
        value, bound, result.status, result.objective, lower_bound, parts, result.message
    )


def _starting_value(problem: Problem, radius: str) -> float:
    scaled = problem._scaled
    size = {
        "gamma1": induced_norm(scaled.G),
        "gamma2": induced_norm(scaled.Theta),
        "gamma3": scaled.disturbance_size,
        "kappa": scaled.innovation_size,
    }[radius]
    return float(f"{_SHARE_IF_ZERO * (size or 1.0):.1g}")


def _as_values(values: ArrayLike) -> list[float]:
    array = as_array(values, "values")
    if array.ndim > 1 or not 1 <= array.size <= _MAX_VALUES:
        got = describe_shape(array.shape)
        raise InputError(f"expected a list of 1 to {_MAX_VALUES:,} numbers, got {got}", "values")
    if array.min() < 0:
        raise InputError(f"expected numbers of at least 0, got {array.min():g}", "values")
    return np.unique(array).tolist()
