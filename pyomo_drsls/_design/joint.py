"""Joint mode: the policy is optimised together with ρ and σ, or with δ."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from .._model.settings import bound_of
from .._problem.problem import Problem
from .budget import Budget, Progress, as_gap
from .models import Model, Outcome
from .outcome import search_result, slow_note, status_of, unproved_message
from .result import Result
from .solvers import find_solver


def solve_joint(
    problem: Problem | pyo.ConcreteModel,
    solver: str | Any = "auto",
    *,
    bound: str | None = None,
    gap: float = 1e-4,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the policy with the least guaranteed cost over all ρ and σ, or all δ.

    Args:
        problem: a problem, or a model from :func:`build_model` with constraints of your own.
            The model is left as it is, and what you fixed in it stays fixed.
        solver: ``"auto"`` (the fastest of our engines for the model), ``"highs"`` (HiGHS alone),
            another name from :func:`list_solvers`, or any solver of Pyomo's ``SolverFactory``, as a
            name or as an object with its options.
        bound: ``"theorem"``, ``"sharp"`` or ``"calibrated"``. By default, the model's own, or the
            first of these that can price the problem.
        gap: the relative distance to the lower bound at which a policy counts as optimal.
        time_limit: seconds, building the model included. At the limit, or on Ctrl-C, the best
            checked policy is returned.
        progress: called now and then with a line of text.

    Returns:
        The status, and a policy with its guarantee if one passed the check in NumPy. Infeasibility
        is a status, not an error.

    Raises:
        InputError: if an argument is wrong, or the bound cannot price the problem.
        ModelError: if the solver cannot honour a part of the model, which is named.
        SolverError: if the solver is not installed, or it or its licence refuses the model.

    Example:
        >>> result = solve_joint(load_problem("tiny"))
        >>> result.status, round(result.objective, 2), result.K.shape
        ('optimal', 1.64, (4, 4))
    """
    bound, gap = bound_of(problem, bound), as_gap(gap)
    budget = Budget(time_limit, progress)
    return find_solver(solver, bound).solve_joint(problem, bound, gap, budget)


def tune(live: Model, gap: float, budget: Budget) -> Result:
    scale = live.compiled.objective_scale

    def report(search: Outcome) -> None:
        best = "none yet" if search.best is None else f"{search.value * scale:.6g}"
        line = f"node {search.nodes}: best {best}, lower bound {search.lower_bound * scale:.6g}"
        budget.say("; ".join(filter(None, [line, slow_note(live, budget)])))

    search = live.search({}, gap, budget, report=report if budget.progress else None)
    status, fixed = status_of(search), live.compiled.fixed_tunables
    message = unproved_message(status, budget) if search.has_unproved_claim else ""
    return search_result(
        live, status, search.best, search.lower_bound, budget, message=message, fixed=fixed, gap=gap
    )
