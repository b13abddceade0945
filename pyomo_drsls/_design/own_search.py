"""Joint and fixed mode on our own search. The points of a grid share their cuts."""

import math

from .budget import Budget
from .conic import Model, Outcome, load_model
from .elastic import compile_elastic
from .grid import Grid, Settings, Values, grid_point
from .outcome import Solve, status_of, stop_message
from .persistent_model import Checked
from .result import Result

# Enough to rank the points of the default grid. Those that may be best are solved again.
_RANKING_GAP = 1e-3
# After this many seconds on HiGHS alone, a faster engine is worth mentioning.
_SLOW = 5.0


class OwnSearch(Solve):
    """``searches`` has those at a grid's points."""

    def __init__(self, model: Model, budget: Budget) -> None:
        super().__init__(model.compiled, model.solver, budget)
        self._model, self._is_cut_short = model, False
        self.searches: dict[tuple[tuple[str, float], ...], Outcome] = {}

    def tune(self, gap: float) -> Result:
        self._gap, budget, scale = gap, self.budget, self.compiled.objective_scale

        def report(search: Outcome) -> None:
            best = "none yet" if search.best is None else f"{search.value * scale:.6g}"
            line = f"node {search.nodes}: best {best}, lower bound {search.lower_bound * scale:.6g}"
            budget.say("; ".join(filter(None, [line, self._slow_note()])))

        search = self._model.search({}, gap, budget, report=report if budget.progress else None)
        status, engines = status_of(search), self._model.engines
        notes = self._notes(status, [search])
        return self._result(status, search.best, search.lower_bound, notes, engines=engines)

    def solve_grid(self, given: Values) -> Result:
        found, searches = self.search_grid(given), list(self.searches.values())
        best = min(searches, key=lambda search: search.value, default=None)
        lower = min((search.lower_bound for search in searches), default=-math.inf)
        if self._is_cut_short:
            lower = -math.inf
        if best is None or best.best is None:
            status = "infeasible" if lower == math.inf else "unknown"
        else:
            status = "optimal" if best.is_closed_by(lower) else "feasible"
        grid = tuple(grid_point(dict(at), status_of(x), x.best) for at, x in self.searches.items())
        notes, engines = self._notes(status, searches), self._model.engines
        return self._result(status, found, lower, notes, engines=engines, grid=grid)

    def _notes(self, status: str, searches: list[Outcome]) -> list[str]:
        """Why the searches ended with ``status``, where that needs saying."""
        message = stop_message(status, self.budget)
        is_stuck = status in ("feasible", "unknown") and not self.budget.stop
        if status == "infeasible" and len(searches) > 1:
            message = f"none of the {len(searches)} points of the grid is feasible"
        elif is_stuck and any(search.has_unproved_claim for search in searches):
            message = (
                f"the solver finds no {'policy' if status == 'unknown' else 'better policy'}, but "
                "its proof does not rule out one with huge inputs; limits or weights on the inputs "
                "would settle it"
            )
        elif is_stuck and status == "unknown" and self.compiled.metadata.formulation.is_conic:
            message = (
                "no policy was found, and none is ruled out; the limits may be just beyond what "
                "this bound can meet, so try relaxing them"
            )
        return [message, self._slow_note()]

    def _slow_note(self) -> str:
        is_slow = self.budget.seconds > _SLOW or self.budget.stop == "the time limit"
        if self.name == "highs" and is_slow and self._model.has_faster_engine:
            return 'HiGHS alone is slow on this model: solver="auto" (--solver auto) may be faster'
        return ""

    def search_grid(self, given: Values, *, refine: bool = True) -> Checked | None:
        """Fill ``searches``, and return the best policy."""
        grid = Grid(self.compiled, given)
        self._held = grid.common
        self._point_gap = _RANKING_GAP if grid.is_default else self._model.fixed_gap
        try:
            for settings in grid.coarse():
                self._cost(settings)
            if refine:
                grid.refine(self._cost)
                if self.best is None and grid.is_default and self.compiled.metadata.scaled.groups:
                    self._find_narrow_region(grid)
                self._polish()
        except KeyboardInterrupt:
            self.budget.note("Ctrl-C")
            self._is_cut_short = True
        return self.best

    @property
    def best(self) -> Checked | None:
        found = [search for search in self.searches.values() if search.best is not None]
        return min(found, key=lambda search: search.value).best if found else None

    def _cost(self, settings: Settings) -> float:
        key = tuple(sorted(settings.items()))
        if key not in self.searches:
            if self.budget.stop:
                self._is_cut_short = True
                return math.inf
            gap, report = self._point_gap, self._mention_slowness
            self.searches[key] = self._model.search(settings, gap, self.budget, report=report)
            if self.budget.progress:
                cost = "none yet" if self.best is None else f"{self.best.guarantee.cost:.6g}"
                self.budget.say(f"grid point {len(self.searches)}: best {cost}")
        return self.searches[key].value

    def _mention_slowness(self, _: object) -> None:
        if note := self._slow_note():
            self.budget.say(f"grid point {len(self.searches) + 1}: {note}")

    def _find_narrow_region(self, grid: Grid) -> None:
        """Look for feasible points between the coarse ones, by minimising the limits' violation."""
        metadata = self.compiled.metadata
        elastic = load_model(compile_elastic(metadata.problem, metadata.bound), self.name)
        shortfalls: dict[tuple[float, ...], float] = {}

        def shortfall(settings: Settings) -> float:
            key = tuple(settings.values())
            if key not in shortfalls and not self.budget.stop:
                shortfalls[key] = elastic.search(settings, _RANKING_GAP, self.budget).value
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
        if gap == self._point_gap:
            return
        for key, rough in sorted(self.searches.items(), key=lambda item: item[1].value):
            leader = min(self.searches.values(), key=lambda search: search.value)
            leader.gap = gap
            may_lead = rough.best is not None and rough.lower_bound < leader.cutoff
            if may_lead and not self.budget.stop:
                fine = self._model.search(dict(key), gap, self.budget)
                self.searches[key] = fine if fine.value <= rough.value or fine.is_closed else rough
