"""Any solver of Pyomo's SolverFactory: finding it, and giving it the program as a flat model."""

from __future__ import annotations

import math
import pickle
import shutil
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.environ import SolverFactory
from pyomo.opt import OptSolver, SolverStatus
from pyomo.opt import TerminationCondition as Ending
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..._errors import InputError, SolverError
from ..._problem.arrays import Array
from ..program import Cone, Program
from ..routes import ADAPTERS, Route
from .process import Answer, Caller, Task, row_terms

_CONVERGED = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)


@dataclass(frozen=True)
class FactoryRoute(Route):
    """A solver that was found to be available. ``make()`` gives it, in any process."""

    adapter: str = f"{ADAPTERS}.factory"
    make: Callable[[], Any] = SolverFactory

    def is_present(self) -> bool:
        return True


def factory_route(choice: Any) -> FactoryRoute | None:
    """The route to a solver's name or object, or None if ``choice`` is neither."""
    is_name = isinstance(choice, str)
    # Pyomo takes a name that it does not know for an executable that reads .nl files.
    if is_name and choice.split(":")[0] not in SolverFactory and not shutil.which(choice):
        return None
    with LoggingIntercept(module="pyomo"):
        solver = SolverFactory(choice) if is_name else choice
        if not all(hasattr(type(solver), method) for method in ("solve", "available")):
            return None
        name = choice if is_name else _name_of(solver)
        if not solver.available(exception_flag=False):
            raise InputError(f"Pyomo cannot find or start {name}; install it", "solver")
    make = _constructor(solver)
    try:
        pickle.dumps(make)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"{name} cannot be copied to another process: {error}", "solver") from None
    return FactoryRoute(name, make=make)


def _name_of(solver: Any) -> str:
    known = (vars(solver).get("type"), getattr(solver, "name", None))
    return next((name for name in known if isinstance(name, str)), type(solver).__name__.lower())


def _constructor(solver: Any) -> Callable[[], Any]:
    """Most of Pyomo's own solvers cannot be pickled, so they are made again with their settings."""
    kind = type(solver)
    entry = next((name for name in SolverFactory if SolverFactory.get_class(name) is kind), None)
    if entry is None or not kind.__module__.startswith("pyomo."):
        from joblib import wrap_non_picklable_objects

        # This also carries a class that is defined in a script or a notebook.
        return wrap_non_picklable_objects(lambda: solver, keep_wrapper=False)
    config: Any = getattr(solver, "config", None)
    changed = config.user_values() if isinstance(config, ConfigDict) else ()
    own = [x for x in changed if isinstance(x, ConfigValue) and config.get(x.name()) is x]
    return partial(
        _remake,
        entry,
        solver.executable() if isinstance(solver, SystemCallSolver) else None,
        dict(getattr(solver, "options", None) or {}),
        {x.name(): x.value() for x in own},
    )


def _remake(
    entry: str, executable: str | None, options: dict[str, Any], config: dict[str, Any]
) -> Any:
    solver = SolverFactory(entry, **({"executable": executable} if executable else {}))
    for key, value in options.items():
        solver.options[key] = value
    for key, value in config.items():
        solver.config[key] = value
    return solver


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
