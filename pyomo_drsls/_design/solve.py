"""The two modes: joint, which also optimises ρ and σ (or δ), and fixed, which is given them."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from numpy.typing import ArrayLike

from .._bounds import BOUNDS
from .._model.model import bound_of, checked_settings
from .._problem.problem import Problem
from .budget import Budget, Progress, as_gap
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
            first of these that supports the problem.
        gap: the relative distance to the lower bound at which a policy counts as optimal.
        time_limit: seconds, building the model included. At the limit, or on Ctrl-C, the best
            checked policy is returned.
        progress: called now and then with a line of text.

    Returns:
        The status, and a policy with its guarantee if one passed the check in NumPy. Infeasibility
        is a status, not an error.

    Raises:
        InputError: if an argument is wrong, or the bound does not support the problem.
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
    solver = BOUNDS[bound].fixed_solver if solver is None else solver
    return find_solver(solver, bound).solve_fixed(problem, bound, given, budget)
