"""Joint and fixed mode on our own search. The points of a grid share their cuts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from .budget import Budget
from .conic import Model, Outcome, load_model
from .elastic import compile_elastic
from .grid import Grid, Settings, grid_point
from .outcome import make_result, status_of, stop_message
from .persistent_model import Checked
from .result import Result

# Enough to rank the points of the default grid. Those that may be best are solved again.
_RANKING_GAP = 1e-3
# After this many seconds on HiGHS alone, a faster engine is worth mentioning.
_SLOW = 5.0


def tune(model: Model, gap: float, budget: Budget) -> Result:
    scale = model.compiled.objective_scale

    def report(search: Outcome) -> None:
        best = "none yet" if search.best is None else f"{search.value * scale:.6g}"
        line = f"node {search.nodes}: best {best}, lower bound {search.lower_bound * scale:.6g}"
        budget.say("; ".join(filter(None, [line, _slow_note(model, budget)])))

    search = model.search({}, gap, budget, report=report if budget.progress else None)
    status, compiled = status_of(search), model.compiled
    return make_result(
        compiled,
        status,
        search.best,
        search.lower_bound,
        budget,
        solver=model.solver,
        engines=model.engines,
        message=_message(model, status, [search], budget),
        fixed=compiled.fixed_tunables,
        gap=gap,
    )


def solve_grid(model: Model, given: Mapping[str, Sequence[float]], budget: Budget) -> Result:
    run = GridRun(model, given, budget)
    searches = list(run.searches.values())
    best = min(searches, key=lambda search: search.value, default=None)
    lower_bound = min((search.lower_bound for search in searches), default=-math.inf)
    if run.is_cut_short:
        lower_bound = -math.inf
    if best is None or best.best is None:
        status = "infeasible" if lower_bound == math.inf else "unknown"
    else:
        status = "optimal" if best.is_closed_by(lower_bound) else "feasible"
    return make_result(
        model.compiled,
        status,
        run.best,
        lower_bound,
        budget,
        solver=model.solver,
        engines=model.engines,
        message=_message(model, status, searches, budget),
        grid=tuple(grid_point(dict(key), status_of(x), x.best) for key, x in run.searches.items()),
        fixed=run.grid.common,
    )


def _message(model: Model, status: str, searches: list[Outcome], budget: Budget) -> str:
    """Why the searches ended with ``status``, where that needs saying."""
    message, is_open = stop_message(status, budget), status in ("feasible", "unknown")
    if status == "infeasible" and len(searches) > 1:
        message = f"none of the {len(searches)} points of the grid is feasible"
    elif is_open and not budget.stop and any(search.has_unproved_claim for search in searches):
        message = (
            f"the solver finds no {'policy' if status == 'unknown' else 'better policy'}, but its "
            "proof does not rule out one with huge inputs; limits or weights on the inputs would "
            "settle it"
        )
    elif status == "unknown" and not budget.stop and model.compiled.metadata.formulation.is_conic:
        message = (
            "no policy was found, and none is ruled out; the limits may be just beyond what this "
            "bound can meet, so try relaxing them"
        )
    return "; ".join(filter(None, [message, _slow_note(model, budget)]))


def _slow_note(model: Model, budget: Budget) -> str:
    is_slow = budget.seconds > _SLOW or budget.stop == "the time limit"
    if model.solver == "highs" and is_slow and model.has_faster_engine:
        return 'HiGHS alone is slow on this model: solver="auto" (--solver auto) may be faster'
    return ""


class GridRun:
    """The searches at a grid's points."""

    def __init__(
        self,
        model: Model,
        given: Mapping[str, Sequence[float]],
        budget: Budget,
        *,
        refine: bool = True,
    ) -> None:
        self._model, self._budget = model, budget
        self.searches: dict[tuple[tuple[str, float], ...], Outcome] = {}
        self.is_cut_short = False
        grid = self.grid = Grid(model.compiled, given)
        self._gap = _RANKING_GAP if grid.is_default else model.fixed_gap
        try:
            for settings in grid.coarse():
                self._cost(settings)
            if not refine:
                return
            grid.refine(self._cost)
            if self.best is None and grid.is_default and model.problem._scaled.groups:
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
            self.searches[key] = self._model.search(
                settings, self._gap, self._budget, report=self._mention_slowness
            )
            if self._budget.progress:
                cost = "none yet" if self.best is None else f"{self.best.guarantee.cost:.6g}"
                self._budget.say(f"grid point {len(self.searches)}: best {cost}")
        return self.searches[key].value

    def _mention_slowness(self, _: object) -> None:
        if note := _slow_note(self._model, self._budget):
            self._budget.say(f"grid point {len(self.searches) + 1}: {note}")

    def _find_narrow_region(self, grid: Grid) -> None:
        """Look for feasible points between the coarse ones, by minimising the limits' violation."""
        elastic = load_model(
            compile_elastic(self._model.problem, self._model.bound), self._model.solver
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
        """Solve again, to the full accuracy, each point that may be the best."""
        gap = self._model.fixed_gap
        if gap == self._gap:
            return
        for key, rough in sorted(self.searches.items(), key=lambda item: item[1].value):
            leader = min(self.searches.values(), key=lambda search: search.value)
            leader.gap = gap
            may_lead = rough.best is not None and rough.lower_bound < leader.cutoff
            if may_lead and not self._budget.stop:
                fine = self._model.search(dict(key), gap, self._budget)
                self.searches[key] = fine if fine.value <= rough.value or fine.is_closed else rough
