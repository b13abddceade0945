"""Fixed mode: convex solves at given ρ and σ, or δ, that share their cuts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from numpy.typing import ArrayLike

from .._model.settings import bound_of, checked_settings
from .._problem.problem import Problem
from .budget import Budget, Progress
from .elastic import compile_elastic
from .grid import Grid, Settings
from .models import Model, Outcome, load_model
from .outcome import search_result, slow_note, status_of, unproved_message
from .persistent_model import Checked
from .result import GridPoint, Result
from .solvers import find_solver

# Enough to rank the points of the default grid. Those that may be best are solved again.
_RANKING_GAP = 1e-3


def solve_fixed(
    problem: Problem | pyo.ConcreteModel,
    *,
    rho: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    bound: str | None = None,
    solver: str | Any | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Solve the convex problem at one point or on a grid, and return the best point.

    Args:
        problem: a problem, or a model from :func:`build_model` with constraints of your own.
        rho: under Theorem 3, a value or a list of values of ρ, from 0 to below 1. Every combination
            of the lists is solved. A tunable that is left out runs over a default grid that is
            scaled to the problem, unless it is fixed in a model that you pass.
        sigma: the same for σ, at least 1.
        delta: the same for δ in scaled units, under the other bounds.
        bound: as for :func:`solve_joint`.
        solver: as for :func:`solve_joint`. The default is ``"highs"`` (HiGHS alone) under Theorem
            3, and ``"auto"`` otherwise.
        time_limit: seconds for the whole grid. At the limit, or on Ctrl-C, the best checked policy
            is returned.
        progress: called now and then with a line of text.

    Returns:
        The best point's result, with every point in ``grid``. Its status and lower bound speak only
        of those points.

    Raises:
        InputError: if a value is out of range or belongs to another bound, or the solver is
            unknown.
        ModelError: if the solver cannot honour a part of the model, which is named.
        SolverError: if the solver is not installed, or refuses the model.

    Example:
        >>> result = solve_fixed(load_problem("tiny"), rho=0.003, sigma=[1.5, 2])
        >>> result.status, result.engines, len(result.grid)
        ('optimal', ('highs',), 2)
    """
    bound = bound_of(problem, bound)
    given = checked_settings(bound, rho=rho, sigma=sigma, delta=delta)
    budget = Budget(time_limit, progress)
    if solver is None:
        solver = "highs" if bound == "theorem" else "auto"
    return find_solver(solver, bound).solve_fixed(problem, bound, given, budget)


def solve_grid(live: Model, given: Mapping[str, Sequence[float]], budget: Budget) -> Result:
    run = GridRun(live, given, budget)
    searches = list(run.searches.values())
    best = min(searches, key=lambda search: search.value, default=None)
    lower_bound = min((search.lower_bound for search in searches), default=-math.inf)
    if run.is_cut_short:
        lower_bound = -math.inf
    if best is None or best.best is None:
        status = "infeasible" if lower_bound == math.inf else "unknown"
    else:
        status = "optimal" if best.is_closed_by(lower_bound) else "feasible"
    message = ""
    if status == "infeasible" and len(searches) > 1:
        message = f"none of the {len(searches)} points of the grid is feasible"
    elif any(search.has_unproved_claim for search in searches):
        message = unproved_message(status, budget)
    return search_result(
        live,
        status,
        run.best,
        lower_bound,
        budget,
        message=message,
        grid=tuple(_grid_point(dict(key), search) for key, search in run.searches.items()),
        fixed=run.common,
    )


class GridRun:
    """The searches at a grid's points."""

    def __init__(
        self,
        live: Model,
        given: Mapping[str, Sequence[float]],
        budget: Budget,
        *,
        refine: bool = True,
    ) -> None:
        self._live, self._budget = live, budget
        self.searches: dict[tuple[tuple[str, float], ...], Outcome] = {}
        self.is_cut_short = False
        held = live.compiled.fixed_tunables
        values = {**checked_settings(live.bound, **held), **given}
        self.common = {name: listed[0] for name, listed in values.items() if len(listed) == 1}
        grid = Grid(live.compiled.metadata, values)
        self._gap = _RANKING_GAP if grid.is_default else live.fixed_gap
        try:
            for settings in grid.coarse():
                self._cost(settings)
            if not refine:
                return
            grid.refine(self._cost)
            if self.best is None and grid.is_default and live.problem._scaled.groups:
                self._find_narrow_region(grid)
            self._polish()
        except KeyboardInterrupt:
            budget.note("Ctrl-C")
            self.is_cut_short = True

    @property
    def best(self) -> Checked | None:
        found = [search for search in self.searches.values() if search.best is not None]
        return min(found, key=lambda search: search.value).best if found else None

    def _cost(self, settings: Settings) -> float:
        key = tuple(sorted(settings.items()))
        if key not in self.searches:
            if self._budget.stop:
                self.is_cut_short = True
                return math.inf
            self.searches[key] = self._live.search(
                settings, self._gap, self._budget, report=self._mention_slowness
            )
            if self._budget.progress:
                cost = "none yet" if self.best is None else f"{self.best.guarantee.cost:.6g}"
                self._budget.say(f"grid point {len(self.searches)}: best {cost}")
        return self.searches[key].value

    def _mention_slowness(self, _: object) -> None:
        if note := slow_note(self._live, self._budget):
            self._budget.say(f"grid point {len(self.searches) + 1}: {note}")

    def _find_narrow_region(self, grid: Grid) -> None:
        """Feasible points can hide between coarse ones, so follow the shortfall down to them."""
        elastic = load_model(
            compile_elastic(self._live.problem, self._live.bound), self._live.solver
        )
        shortfalls: dict[tuple[float, ...], float] = {}

        def shortfall(settings: Settings) -> float:
            key = tuple(settings.values())
            if key not in shortfalls and not self._budget.stop:
                shortfalls[key] = elastic.search(settings, _RANKING_GAP, self._budget).value
            return shortfalls.get(key, math.inf)

        def merit(settings: Settings) -> float:
            # Any feasible point ranks before every infeasible one.
            if (missing := shortfall(settings)) > 1e-7:
                return missing
            return math.atan(self._cost(settings)) - 2

        grid.refine(merit)

    def _polish(self) -> None:
        gap = self._live.fixed_gap
        if gap == self._gap:
            return
        for key, rough in sorted(self.searches.items(), key=lambda item: item[1].value):
            leader = min(self.searches.values(), key=lambda search: search.value)
            leader.gap = gap
            may_lead = rough.best is not None and rough.lower_bound < leader.cutoff
            if may_lead and not self._budget.stop:
                fine = self._live.search(dict(key), gap, self._budget)
                self.searches[key] = fine if fine.value <= rough.value or fine.is_closed else rough


def _grid_point(settings: Settings, search: Outcome) -> GridPoint:
    objective = None if search.best is None else search.best.guarantee.cost
    rho, sigma, delta = map(settings.get, ("rho", "sigma", "delta"))
    return GridPoint(rho, sigma, delta, status_of(search), objective)
