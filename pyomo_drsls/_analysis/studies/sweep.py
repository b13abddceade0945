"""The price of robustness: the jointly tuned cost as a radius or the calibration changes."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._bounds import BOUNDS
from ..._bounds.guarantee import choose_bound, finite_or_none
from ..._errors import InputError
from ..._io.atomic import PathLike
from ..._plots.figures import finish, new_figure
from ..._plots.notebook import significant
from ..._problem.arrays import as_array, as_choice, as_instance, as_number, describe_shape
from ..._problem.problem import Problem
from ..._problem.uncertainty import RADII, Calibration, Uncertainty
from .parallel import Progress, check_time_limit, run_cases, solve_case

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FACTORS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0)
_MAX_VALUES = 1_000
# A radius that is zero has no size of its own, so it starts from this share of what it bounds.
_SHARE_IF_ZERO = 0.01
_KAPPA_IF_ZERO = 0.2
_SYMBOLS = {"gamma1": "γ₁", "gamma2": "γ₂", "gamma3": "γ₃", "kappa": "κ"}
_PARTS = {"sample_mean": "sample mean"} | _SYMBOLS | {"model_error": "model error"}
_PART_COLOURS = ("0.8", "C2", "C4", "C8", "C9", "C2")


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
    """The outcome of :func:`sweep`.

    Attributes:
        radius: the name of what was varied.
        stated: its value in the problem itself.
        points: for each value in rising order, a point for each bound, with ``value``, ``bound``,
            ``status``, ``objective``, ``lower_bound``, ``cost_parts`` and ``message``.
    """

    radius: str
    stated: float
    points: tuple[SweepPoint, ...]

    def to_dict(self) -> dict[str, Any]:
        """The same figures, for JSON."""
        points = [asdict(point) for point in self.points]
        return {"radius": self.radius, "stated": self.stated, "points": points}

    def plot(self, path: PathLike | None = None) -> Figure:
        """The guaranteed cost against the radius, and its split under each bound.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
        """
        return finish(_draw(self), path)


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
    bound: str | None = None,
) -> Sweep:
    """Solve jointly at each of ``values`` of one radius, or of one part of the calibration.

    Args:
        problem: the problem.
        radius: ``"gamma1"``, ``"gamma2"``, ``"gamma3"`` or ``"kappa"``; the others stay as they
            are. Under the calibrated bound, ``"kappa"``, or ``"model_error"`` for a factor on the
            ellipsoids. With ``"all"``, the values are factors on all of them.
        values: by default six, from zero to twice the problem's own value.
        gap: the relative gap of each solve, as in :func:`solve_joint`.
        time_limit: seconds for each solve.
        jobs: local worker processes.
        scheduler: the address of a Dask cluster, in their place.
        progress: called with a line of text as solves finish.
        bound: one bound to solve under. By default both that use the radii, or the calibrated
            one where that is the problem's default.

    Returns:
        A point for each value and bound. One that fails is recorded, and the rest go on.

    Raises:
        InputError: if the bound does not support the problem, or has no such radius.

    Example:
        >>> import pyomo_drsls as drsls
        >>> found = sweep(drsls.load_problem("tiny"), "kappa", [0, 0.01], bound="sharp")
        >>> found.points[0].objective < found.points[1].objective
        True
    """
    as_instance(problem, "problem", Problem)
    as_choice(radius, "radius", (*RADII, "model_error", "all"))
    chosen = choose_bound(problem, bound)
    entry = BOUNDS[chosen]
    bounds = (chosen, entry.tighter) if bound is None and entry.tighter else (chosen,)
    stated, unit = (_in_calibration if entry.uses_calibration else _in_radii)(problem, radius)
    as_number(gap, "gap", minimum=0)
    check_time_limit(time_limit)
    if values is None:
        values = np.multiply(_FACTORS, unit)
    cases = [(value, bound) for value in _as_values(values) for bound in bounds]
    work = functools.partial(_solve, problem, radius, gap, time_limit)
    outcomes = run_cases(work, cases, jobs, scheduler, progress, noun="solves")
    points = (
        outcome.value or SweepPoint(*case, "failed", message=str(outcome.error))
        for case, outcome in zip(cases, outcomes, strict=True)
    )
    return Sweep(radius, stated, tuple(points))


def _solve(
    problem: Problem, radius: str, gap: float, time_limit: float | None, case: tuple[float, str]
) -> SweepPoint:
    value, bound = case
    if BOUNDS[bound].uses_calibration:
        changed = problem.replace(calibration=_changed(problem.calibration, radius, value))
    else:
        radii = problem.uncertainty
        radii = radii.scaled(value) if radius == "all" else replace(radii, **{radius: value})
        changed = problem.replace(uncertainty=radii)
    result = solve_case(changed, bound=bound, gap=gap, time_limit=time_limit)
    parts = None if result.guarantee is None else dict(result.guarantee.cost_parts)
    lower_bound = finite_or_none(result.lower_bound)
    return SweepPoint(*case, result.status, result.objective, lower_bound, parts, result.message)


def _changed(calibration: Calibration | None, radius: str, value: float) -> Calibration:
    calibration = calibration or Calibration()
    if radius == "kappa":
        return replace(calibration, kappa=value)
    scaled = calibration._scaled_by(value)
    return scaled if radius == "all" else replace(scaled, kappa=calibration.kappa)


def _in_calibration(problem: Problem, radius: str) -> tuple[float, float]:
    """The value in the problem itself, and the one that default values are multiples of."""
    if radius not in ("kappa", "model_error", "all"):
        reason = f"the calibrated bound has no {radius}; expected kappa, model_error or all"
        raise InputError(reason, "radius")
    calibration = problem.calibration or Calibration()
    if radius == "kappa":
        return calibration.kappa, calibration.kappa or _KAPPA_IF_ZERO
    if not calibration._shape[1] and not (radius == "all" and calibration.kappa):
        raise InputError("expected kappa: this problem has no model error to scale", "radius")
    return 1.0, 1.0


def _in_radii(problem: Problem, radius: str) -> tuple[float, float]:
    if radius == "model_error":
        raise InputError("only the calibrated bound has a model_error; expected a radius", "radius")
    if radius == "all" and problem.uncertainty == Uncertainty():
        raise InputError("expected one radius by name: all four are zero in this problem", "radius")
    stated = 1.0 if radius == "all" else getattr(problem.uncertainty, radius)
    if stated:
        return stated, stated
    scaled = problem._scaled
    norms = np.linalg.norm(scaled.G, 1), np.linalg.norm(scaled.Theta, 1)
    size = (*norms, scaled.mean_disturbance_norm, scaled.innovation_norm)[RADII.index(radius)]
    return stated, significant(_SHARE_IF_ZERO * float(size or 1.0), 1)


def _as_values(values: ArrayLike) -> list[float]:
    array = as_array(values, "values")
    if array.ndim > 1 or not 1 <= array.size <= _MAX_VALUES:
        got = describe_shape(array.shape)
        raise InputError(f"expected a list of 1 to {_MAX_VALUES:,} numbers, got {got}", "values")
    if array.min() < 0:
        raise InputError(f"expected numbers of at least 0, got {array.min():g}", "values")
    return np.unique(array).tolist()


def _draw(found: Sweep) -> Figure:
    """The cost under each bound, and beside it each bound's split into its sources."""
    bounds = list(dict.fromkeys(x.bound for x in found.points))
    figure = new_figure(4.0 * (1 + len(bounds)), 4.2)
    total, *splits = figure.subplots(1, 1 + len(bounds))
    for index, (panel, bound) in enumerate(zip(splits, bounds, strict=True)):
        points = [x for x in found.points if x.bound == bound]
        _draw_cost(total, bound, points, index)
        _draw_split(panel, bound, points)
        if index:
            panel.sharey(splits[0])
    total.axvline(found.stated, color="0.5", linestyle=":", label="as stated")
    total.set(title="guaranteed cost", ylabel="cost")
    total.margins(y=0.15)
    total.grid(alpha=0.25)
    total.legend(fontsize="small")
    figure.legend(*splits[0].get_legend_handles_labels(), loc="outside right center", reverse=True)
    everything = "κ and the model error" if BOUNDS[bounds[0]].uses_calibration else "all four radii"
    scaled = everything if found.radius == "all" else "the model error"
    for panel in (total, *splits):
        panel.set_xlabel(_SYMBOLS.get(found.radius, f"factor on {scaled}"))
    return figure


def _draw_cost(panel: Axes, bound: str, points: list[SweepPoint], index: int) -> None:
    costs = [np.nan if x.cost_parts is None else sum(x.cost_parts.values()) for x in points]
    panel.plot([x.value for x in points], costs, "o-", color=f"C{index}", label=bound)
    unsolved = [x for x in points if x.cost_parts is None]
    for proved, marker, label in ((True, "x", "infeasible"), (False, "$?$", "no answer")):
        if marked := [x.value for x in unsolved if (x.status == "infeasible") == proved]:
            # These have no cost, so they sit along the top edge.
            heights, edge = [0.97 - 0.05 * index] * len(marked), panel.get_xaxis_transform()
            style: dict[str, Any] = {"linestyle": "", "marker": marker, "color": f"C{index}"}
            panel.plot(marked, heights, transform=edge, label=f"{bound}: {label}", **style)


def _draw_split(panel: Axes, bound: str, points: list[SweepPoint]) -> None:
    places, base = np.arange(len(points)), np.zeros(len(points))
    for (key, label), colour in zip(_PARTS.items(), _PART_COLOURS, strict=True):
        if key == "sample_mean" or any(key in (x.cost_parts or ()) for x in points):
            heights = np.array([x.cost_parts[key] if x.cost_parts else 0.0 for x in points])
            panel.bar(places, heights, bottom=base, color=colour, label=label)
            base += heights
    panel.use_sticky_edges = False
    for place, x in enumerate(points):
        if x.cost_parts is None:
            edge = panel.get_xaxis_transform()
            panel.text(place, 0.06, x.status, rotation=90, ha="center", color="0.3", transform=edge)
    shown = slice(None, None, -(-len(points) // 7))
    panel.set_xticks(places[shown], [f"{x.value:.3g}" for x in points[shown]], fontsize="small")
    panel.set_title(f"split under the {bound} bound")
