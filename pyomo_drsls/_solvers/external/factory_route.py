"""Finding a solver in Pyomo's SolverFactory, and describing it so that a process can make it."""

from __future__ import annotations

import pickle
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.log import LoggingIntercept
from pyomo.environ import SolverFactory
from pyomo.opt.solver import SystemCallSolver

from ..._errors import InputError
from ..routes import ADAPTERS, Route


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
