"""Joint and fixed mode on a general solver, which gets the model with every sample written out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pyomo.common.gc_manager import PauseGC

from .._errors import ModelError
from .._model.model import build_model
from .._model.settings import checked_settings
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .budget import Budget
from .external_run import GeneralRun
from .grid import Grid, Settings
from .models import Model, load_model
from .outcome import make_result, stop_message
from .result import GridPoint, Result

if TYPE_CHECKING:
    from .solvers import Solver, Values

_FIXED_GAP = 1e-5

# The extensive model, and the same in our own search where that can take it.
Loaded = tuple[Compiled, Model | None]


def solve_jointly(solver: Solver, loaded: Loaded, gap: float, budget: Budget) -> Result:
    compiled, own = loaded
    run = GeneralRun(solver, compiled, own, {}, gap, budget)
    return make_result(
        compiled,
        run.status,
        run.best,
        run.lower,
        budget,
        solver=solver.name,
        engines=tuple(dict.fromkeys(run.engines)),
        message="; ".join(filter(None, run.notes)),
        fixed=compiled.fixed_tunables,
        gap=gap,
    )


def solve_on_grid(solver: Solver, loaded: Loaded, given: Values, budget: Budget) -> Result:
    compiled, own = loaded
    values = {**checked_settings(compiled.metadata.bound, **compiled.fixed_tunables), **given}
    runs: dict[tuple[tuple[str, float], ...], GeneralRun] = {}

    def cost(settings: Settings) -> float:
        key = tuple(sorted(settings.items()))
        if key not in runs and not budget.stop:
            runs[key] = GeneralRun(solver, compiled, own, settings, _FIXED_GAP, budget)
            budget.say(f"grid point {len(runs)}: {runs[key].status}")
        return runs[key].cost if key in runs else math.inf

    grid = Grid(compiled.metadata, values)
    for settings in grid.coarse():
        cost(settings)
    grid.refine(cost)

    leader = min(runs.values(), key=lambda run: run.cost)
    status = _grid_status({run.status for run in runs.values()}, leader, budget)
    lowers = [
        -math.inf if run.lower is None else run.lower
        for run in runs.values()
        if run.status != "infeasible"
    ]
    notes = leader.notes if leader.best else [x for run in runs.values() for x in run.notes]
    if budget.stop:
        notes = [*(x for x in notes if not x.startswith("stopped")), stop_message(status, budget)]
    return make_result(
        compiled,
        status,
        leader.best,
        None if budget.stop else min(lowers, default=None),
        budget,
        solver=solver.name,
        engines=tuple(dict.fromkeys(x for run in runs.values() for x in run.engines)),
        message="; ".join(filter(None, dict.fromkeys(notes))),
        grid=tuple(_grid_point(dict(key), run) for key, run in runs.items()),
        fixed={name: listed[0] for name, listed in values.items() if len(listed) == 1},
    )


def load_extensive(source: Any, bound: str) -> Loaded:
    with PauseGC():
        model = build_model(source, bound=bound) if isinstance(source, Problem) else source
        compiled = Compiled(model)
        try:
            return compiled, load_model(compiled)
        except ModelError:  # A user's row that only a general solver takes.
            return compiled, None


def _grid_status(statuses: set[str], leader: GeneralRun, budget: Budget) -> str:
    """The weakest claim of any point, since the result speaks of them all."""
    is_open = bool(budget.stop or statuses & {"feasible", "unknown"})
    if leader.best is None:
        return "unknown" if is_open else "infeasible"
    if is_open:
        return "feasible"
    return "locally_optimal" if "locally_optimal" in statuses else "optimal"


def _grid_point(settings: Mapping[str, float], run: GeneralRun) -> GridPoint:
    rho, sigma, delta = map(settings.get, ("rho", "sigma", "delta"))
    return GridPoint(rho, sigma, delta, run.status, None if run.best is None else run.cost)
