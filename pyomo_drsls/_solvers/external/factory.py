"""Any solver of Pyomo's SolverFactory, on the scaled program restated as a flat Pyomo model."""

from __future__ import annotations

import math
import subprocess
from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.opt import OptSolver, SolverStatus
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..._errors import SolverError
from ..._problem.arrays import Array
from ..program import Cone, Program
from .factory_route import FactoryRoute
from .messages import Answer, Caller, Task, row_terms

_CONVERGED = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)


def solve(task: Task, caller: Caller) -> Answer:
    assert isinstance(task.route, FactoryRoute)
    name, program, seconds = task.route.name, task.program, task.seconds_left()
    model = restate(program, task.start, {})
    try:
        solver = task.route.make()
        if isinstance(solver, PersistentSolver):
            solver.set_instance(model)
        # One that takes no time limit is ended from outside.
        timed = isinstance(solver, OptSolver) or "timelimit" in signature(solver.solve).parameters
        limit = {"timelimit": math.ceil(seconds)} if seconds is not None and timed else {}
        x, ending, reason = run(solver, model, caller, **limit)
    except Exception as error:  # Each of Pyomo's interfaces refuses a model in its own way.
        raise SolverError(f"{name} cannot solve this model: {error}{_hint(program)}") from None
    # We do not know whether this solver is global. On a linear program, every solver is.
    is_linear = not len(program.pairs)
    if ending in _CONVERGED and x is not None:
        if is_linear:
            return Answer("optimal", x, float(program.cost @ x) + program.offset)
        return Answer("locally_optimal", x)
    if ending == Ending.infeasible and is_linear:
        return Answer("infeasible", message=f"{name} found no feasible point")
    if caller.wants_stop() or ending == Ending.maxTimeLimit:
        return Answer("stopped", x)
    return Answer("failed", x, message=f"{name} did not converge: {reason}")


def run(solver: Any, model: Any, caller: Caller, **settings: Any) -> tuple[Array | None, Any, str]:
    """The point that the solver leaves, if any, its termination condition, and its reason."""
    if caller.wants_stop():
        return None, Ending.userInterrupt, ""
    try:
        results = solver.solve(model, load_solutions=False, **settings)
    except subprocess.TimeoutExpired:
        return None, Ending.maxTimeLimit, ""
    except ApplicationError as error:
        last_words = getattr(solver, "_log", None) or ""
        return None, Ending.error, ": ".join([str(error), *last_words.strip().splitlines()[-1:]])
    ending = results.solver.termination_condition
    message = results.solver.message
    reason = message.replace("\\x3a", ":") if isinstance(message, str) else str(ending)
    if not len(results.solution) or not len(results.solution(0).variable):
        return None, ending, reason
    # Pyomo would not load the last iterate of a solve that failed. Our check decides on it.
    results.solver.status = SolverStatus.ok
    model.solutions.load_from(results)
    return np.array([variable.value for variable in model.x.values()], dtype=float), ending, reason


def restate(program: Program, start: Array | None, divided: Mapping[int, Cone]) -> Any:
    """The program as a model. Each row in ``divided`` is divided by its cone's axis."""
    first = np.zeros(len(program.cost)) if start is None else start
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(first)),
        bounds=lambda _, k: (float(program.lower[k]), float(program.upper[k])),
        initialize=dict(enumerate(np.clip(first, program.lower, program.upper).tolist())),
    )
    x = list(model.x.values())
    cost = pyo.quicksum(float(program.cost[k]) * x[k] for k in np.flatnonzero(program.cost))
    model.objective = pyo.Objective(expr=cost + program.offset)
    model.rows = pyo.ConstraintList()
    for index, row in enumerate(row_terms(program)):
        body = pyo.quicksum(value * x[column] for value, column in row.linear)
        curved = pyo.quicksum(value * x[i] * x[j] for value, i, j in row.quadratic)
        if index in divided:
            curved = curved / x[divided[index].axis]
        model.rows.add(
            (row.lower, body + curved if row.linear or row.quadratic else 0 * x[0], row.upper)
        )
    return model


def _hint(program: Program) -> str:
    curved = np.count_nonzero(np.diff(program.quadratic.indptr))
    if curved > len(program.cones):
        return " (the model is bilinear; fixed mode makes it convex)"
    return " (the model has second-order cones)" if curved else ""
