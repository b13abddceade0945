"""The table of solvers, and the one place where a name becomes a solver."""

from __future__ import annotations

import reprlib
from dataclasses import dataclass
from typing import Any

from .._bounds import BOUNDS
from .._errors import InputError, install_hint
from .._solvers.routes import ADAPTERS, IpoptExecutable, Route
from .solver import AutoSolver, GeneralSolver, SearchSolver, Solver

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
        AutoSolver("auto", "MIT", _HIGHS),
        SearchSolver("clarabel", "Apache 2.0", _CLARABEL, is_global=False, bounds=("calibrated",)),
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
        is_global: whether it can prove the global optimum in joint mode. Under the calibrated
            bound, ``auto`` and ``highs`` find a local one, with a lower bound.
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
    from .._solvers.external.factory_route import factory_route

    known = ", ".join(SOLVERS)
    try:
        route = factory_route(choice)
    except InputError as error:
        raise InputError(f"{error.reason}, or use one of {known}", "solver") from None
    if route is None:
        wanted = f"one of {known}, or a solver of Pyomo's SolverFactory"
        raise InputError(f"expected {wanted}, got {reprlib.repr(choice)}", "solver")
    return GeneralSolver(route.name, "", (route,), is_global=False)
