"""Any solver of Pyomo's SolverFactory: finding it, and giving it the program as a flat model."""

import math
import pickle
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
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
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT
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
        if not signature(solver.available).parameters:
            solver = _with_classic_interface(solver)
        name = choice if is_name else _name_of(solver)
        if not solver.available(exception_flag=False):
            raise InputError(f"Pyomo cannot find or start {name}; install it", "solver")
    make = _constructor(solver)
    try:
        pickle.dumps(make)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"{name} cannot be copied to another process: {error}", "solver") from None
    return FactoryRoute(name, make=make)


def _with_classic_interface(solver: Any) -> Any:
    """Pyomo's wrapper around one of its APPSI or new solver objects, with the same settings."""
    kind = type(solver)
    entries = [name for name in SolverFactory if kind in SolverFactory.get_class(name).__bases__]
    if not entries:
        raise InputError(f"{kind.__name__} is not in Pyomo's SolverFactory; register it", "solver")
    return _configure(SolverFactory(entries[0]), *_settings(solver))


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
    executable = solver.executable() if isinstance(solver, SystemCallSolver) else None
    return partial(_remake, entry, executable, *_settings(solver))


def _settings(solver: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for the solver itself, and what was changed in Pyomo's ``config`` of it."""
    config: Any = getattr(solver, "config", None)
    changed = config.user_values() if isinstance(config, ConfigDict) else ()
    own = [x for x in changed if isinstance(x, ConfigValue) and config.get(x.name()) is x]
    # The classic interface, APPSI and the new one each keep them in another place.
    places = [
        (solver, "options"),
        (solver, f"{type(solver).__name__.lower()}_options"),
        (config, "solver_options"),
    ]
    options: Any = next(filter(None, (getattr(*place, None) for place in places)), {})
    return dict(options), {x.name(): x.value() for x in own}


def _remake(entry: str, executable: str | None, *settings: dict[str, Any]) -> Any:
    solver = SolverFactory(entry, **({"executable": executable} if executable else {}))
    return _configure(solver, *settings)


def _configure(solver: Any, options: dict[str, Any], config: dict[str, Any]) -> Any:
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
        with own_time_limit(solver, seconds):
            x, ending, reason = run(solver, model, caller, **limit)
    except Exception as error:  # Each of Pyomo's interfaces refuses a model in its own way.
        raise SolverError(f"{name} cannot solve this model: {error}{_hint(program)}") from None
    # We do not know whether this solver is global. On a linear program, every solver is.
    is_linear = not len(program.pairs)
    if ending in _CONVERGED and x is not None:
        # Its own cost is no lower bound, since "optimal" is within tolerances that we do not know.
        return Answer("optimal" if is_linear else "locally_optimal", x)
    if ending == Ending.infeasible and is_linear:
        return Answer("infeasible", message=f"{name} found no feasible point")
    if caller.wants_stop() or ending == Ending.maxTimeLimit or task.seconds_left() == 0:
        return Answer("stopped", x)
    return Answer("failed", x, message=f"{name} did not converge: {reason}")


@contextmanager
def own_time_limit(solver: Any, seconds: float | None) -> Iterator[None]:
    """Let an Ipopt executable stop by its own limit, at which it writes out its iterate."""
    handler = signal.getsignal(signal.SIGINT)
    if isinstance(solver, IPOPT) and seconds is not None:
        version = solver.version() or ()
        name = "max_wall_time" if version >= (3, 14) else "max_cpu_time"
        solver.options[name] = min(max(seconds, 1e-3), float(solver.options.get(name, math.inf)))
        # Older ones die of the SIGINT that is sent at the deadline, unless they inherit SIG_IGN.
        if version < (3, 14, 17):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) != handler:
            signal.signal(signal.SIGINT, handler)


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
    # Pyomo calls the .sol codes 100 to 199 optimal. They mean "solved, but an error is likely".
    if ending == Ending.optimal and results.solver.status == SolverStatus.warning:
        ending = Ending.other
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
        total = body + curved if row.linear or row.quadratic else 0 * x[0]
        model.rows.add((row.lower, total, row.upper))
    return model


def _hint(program: Program) -> str:
    curved = program.has_products.sum()
    if curved > len(program.cones):
        return " (the model is bilinear; fixed mode makes it convex)"
    return " (the model has second-order cones)" if curved else ""
