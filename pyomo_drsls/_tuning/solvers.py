"""The table of solvers, and the one place where a name becomes a solver."""

from __future__ import annotations

import pickle
import reprlib
import shutil
from dataclasses import dataclass
from typing import Any

from .._bounds import BOUNDS
from .._errors import InputError, install_hint
from .._solvers.routes import ADAPTERS, FactoryRoute, IpoptExecutable, Route
from .solver import GeneralSolver, SearchSolver, Solver

_HIGHS = (Route("highspy", install="pip install highspy"),)
_CLARABEL = (Route("clarabel", install="pip install clarabel"),)
_GUROBI = (Route("gurobipy", f"{ADAPTERS}.gurobi", substitutes=True),)
_SCIP = (Route("pyscipopt", f"{ADAPTERS}.scip", retries=True),)
_IPOPT = (
    IpoptExecutable(),
    Route("cyipopt", f"{ADAPTERS}.ipopt_cyipopt", install_hint("cyipopt")),
    Route("casadi", f"{ADAPTERS}.ipopt_casadi"),
)

SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        SearchSolver("highs", "MIT", _HIGHS),
        GeneralSolver("gurobi", "commercial; size-limited from pip", _GUROBI),
        GeneralSolver("ipopt", "EPL 2.0", _IPOPT, is_global=False),
        GeneralSolver("scip", "Apache 2.0", _SCIP),
        SearchSolver("auto", "MIT", _HIGHS),
        SearchSolver("clarabel", "Apache 2.0", _CLARABEL, bounds=("calibrated",)),
    )
}


@dataclass(frozen=True)
class SolverInfo:
    """One solver that :func:`solve_joint` and :func:`solve_fixed` know by name.

    Attributes:
        name: what ``solver=`` takes.
        installed: whether it is there.
        route: the Python package through which it is reached, or ``"executable"``; None for a
            missing solver.
        version: that route's version, if known.
        is_global: whether it gives a lower bound in joint mode.
        licence: its licence, in a few words.
        install: the command that adds it, if it is missing.
        bounds: the bounds that it takes.
    """

    name: str
    installed: bool
    route: str | None
    version: str | None
    is_global: bool
    licence: str
    install: str | None
    bounds: tuple[str, ...] = ()


def list_solvers(bound: str | None = "theorem") -> list[SolverInfo]:
    """The solvers that have names here, installed or not. Pyomo's other solvers are not listed.

    Args:
        bound: list those that take this bound, or all of them for None.

    Returns:
        One entry for each solver.

    Raises:
        InputError: the bound is unknown, or ``DRSLS_IPOPT`` names no route to Ipopt.

    Example:
        >>> {"auto", "highs"} <= {solver.name for solver in list_solvers() if solver.installed}
        True
    """
    if bound not in (None, *BOUNDS):
        raise InputError(f"expected one of {', '.join(BOUNDS)}, got {bound!r}", "bound")
    return [_info(solver) for solver in SOLVERS.values() if bound is None or solver.takes(bound)]


def _info(solver: Solver) -> SolverInfo:
    route = next(iter(solver.present_routes()), None)
    return SolverInfo(
        name=solver.name,
        installed=route is not None,
        route=None if route is None else route.name,
        version=None if route is None else route.version(),
        is_global=solver.is_global,
        licence=solver.licence,
        install=solver.install if route is None else None,
        bounds=tuple(filter(solver.takes, BOUNDS)),
    )


def find_solver(choice: Any, bound: str) -> Solver:
    """The solver for a name in the table, or for a name or an object of Pyomo's SolverFactory.

    It is installed, and takes ``bound``.
    """
    if isinstance(choice, Solver):
        solver = choice
    elif isinstance(choice, str) and choice in SOLVERS:
        solver = SOLVERS[choice]
    else:
        solver = _from_factory(choice)
    if not solver.takes(bound):
        others = ", ".join(name for name, other in SOLVERS.items() if other.takes(bound))
        raise InputError(f"{solver.name} does not take the {bound} bound; use {others}", "solver")
    solver.require()
    return solver


def _from_factory(choice: Any) -> Solver:
    from joblib import wrap_non_picklable_objects
    from pyomo.common.log import LoggingIntercept
    from pyomo.environ import SolverFactory

    is_name = isinstance(choice, str)
    unknown = InputError(
        f"expected one of {', '.join(SOLVERS)}, or a solver of Pyomo's SolverFactory, "
        f"got {reprlib.repr(choice)}",
        "solver",
    )
    # Pyomo takes a name that it does not know for an executable that reads .nl files.
    if is_name and choice.split(":")[0] not in SolverFactory and not shutil.which(choice):
        raise unknown
    with LoggingIntercept(module="pyomo"):
        found = SolverFactory(choice) if is_name else choice
        if not all(hasattr(type(found), method) for method in ("solve", "available")):
            raise unknown
        name = choice if is_name else _name_of(found)
        if not found.available(exception_flag=False):
            reason = f"Pyomo cannot find or start {name}; install it, or use {', '.join(SOLVERS)}"
            raise InputError(reason, "solver")
    # It goes to the solver's process, also where its class is defined in a script or a notebook.
    portable = wrap_non_picklable_objects(found, keep_wrapper=False)
    try:
        pickle.dumps(portable)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"{name} cannot be copied to a process of its own ({error}); pass its name, or an "
            "object that has not solved anything yet",
            "solver",
        ) from None
    return GeneralSolver(name, "", (FactoryRoute(name, solver=portable),), is_global=False)


def _name_of(solver: Any) -> str:
    known = (vars(solver).get("type"), getattr(type(solver), "name", None))
    return next((name for name in known if isinstance(name, str)), type(solver).__name__.lower())
