"""The kinds of solver, and the table of their names. The work is imported on first use."""

from __future__ import annotations

import os
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from .._bounds import BOUNDS, CALIBRATED
from .._deadline import OutOfTimeError, until
from .._errors import InputError, SolverMissingError, install_hint
from .._solvers.routes import ADAPTERS, IpoptExecutable, Route

if TYPE_CHECKING:
    from .budget import Budget
    from .grid import Values
    from .outcome import Solve
    from .result import Result


@dataclass(frozen=True)
class Solver(ABC):
    """One choice of ``solver=``. A ``source`` is a problem, or a model from ``build_model``.

    Attributes:
        routes: the ways to reach it, best first.
        is_global: whether it can prove the optimum of a model that is not convex.
        bounds: the bounds that it takes, or None for all.
    """

    name: str
    licence: str
    routes: tuple[Route, ...]
    is_global: bool = True
    bounds: tuple[str, ...] | None = None

    @abstractmethod
    def load(self, source: Any, bound: str, budget: Budget) -> Solve:
        """Build and compile the model, for either mode. The time limit cuts it short."""

    def solve_fixed(self, source: Any, bound: str, given: Values, budget: Budget) -> Result:
        return self._solve(source, bound, budget, lambda loaded: loaded.solve_grid(given))

    def solve_joint(self, source: Any, bound: str, gap: float, budget: Budget) -> Result:
        return self._solve(source, bound, budget, lambda loaded: loaded.tune(gap))

    def _solve(
        self, source: Any, bound: str, budget: Budget, solve: Callable[[Solve], Result]
    ) -> Result:
        from .._model.formulation import metadata_of
        from .._problem.problem import Problem
        from .result import Result

        try:
            with until(budget.deadline):
                loaded = self.load(source, bound, budget)
        except OutOfTimeError:
            return Result(
                problem=source if isinstance(source, Problem) else metadata_of(source).problem,
                status="unknown",
                bound=bound,
                solver=self.name,
                seconds=budget.seconds,
                message="stopped by the time limit while the model was being built",
            )
        return solve(loaded)

    def takes(self, bound: str) -> bool:
        return self.bounds is None or bound in self.bounds

    @property
    def install(self) -> str:
        """The command that adds it."""
        return self._allowed_routes()[-1].install

    def present_routes(self) -> list[Route]:
        return [route for route in self._allowed_routes() if route.is_present()]

    def require(self) -> None:
        """Raise SolverMissingError unless a route is installed."""
        if self.present_routes():
            return
        if (allowed := self._allowed_routes()) != self.routes:
            raise SolverMissingError(
                f"{self._variable} asks for the {allowed[0].name} route to {self.name}, which is "
                f"not installed; unset it, or run: {self.install}"
            )
        raise SolverMissingError(f"{self.name} is not installed; run: {self.install}")

    @property
    def _variable(self) -> str:
        """The environment variable that chooses among several routes."""
        return f"DRSLS_{self.name.upper()}"

    def _allowed_routes(self) -> tuple[Route, ...]:
        forced = os.environ.get(self._variable, "").strip().lower()
        if not forced or len(self.routes) == 1:
            return self.routes
        if allowed := tuple(route for route in self.routes if route.name == forced):
            return allowed
        names = ", ".join(route.name for route in self.routes)
        raise InputError(f"expected one of {names}, got {forced!r}", self._variable)


class SearchSolver(Solver):
    """Our own search, on the engines that its name allows."""

    def load(self, source: Any, bound: str, budget: Budget) -> Solve:
        from .conic import load_model
        from .own_search import OwnSearch
        from .persistent_model import compile_source

        return OwnSearch(load_model(compile_source(source, bound), self.name), budget)


class AutoSolver(SearchSolver):
    """Whichever of our methods suits the problem."""

    def solve_joint(self, source: Any, bound: str, gap: float, budget: Budget) -> Result:
        from .plans.lqg_fallback import solve_or_shorten

        solve = partial(super().solve_joint, source, bound, gap, budget)
        is_calibrated = BOUNDS[bound].uses_calibration
        return solve_or_shorten(source, budget, solve) if is_calibrated else solve()


class GeneralSolver(Solver):
    """Another program, which gets the extensive model through a route's adapter."""

    def load(self, source: Any, bound: str, budget: Budget) -> Solve:
        from .external import GeneralSolve

        budget.say(f"{self.name}: writing out every sample")
        return GeneralSolve(self, source, bound, budget)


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
        SearchSolver("clarabel", "Apache 2.0", _CLARABEL, is_global=False, bounds=(CALIBRATED,)),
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
    solver = SOLVERS.get(choice, choice) if isinstance(choice, str) else choice
    if not isinstance(solver, Solver):
        solver = _from_factory(choice)
    if not solver.takes(bound):
        others = ", ".join(name for name, other in SOLVERS.items() if other.takes(bound))
        raise InputError(f"{solver.name} does not take the {bound} bound; use {others}", "solver")
    solver.require()
    return solver


def _from_factory(choice: Any) -> Solver:
    from .._solvers.external.factory import factory_route

    known = ", ".join(SOLVERS)
    try:
        route = factory_route(choice)
    except InputError as error:
        raise InputError(f"{error.reason}, or use one of {known}", "solver") from None
    if route is None:
        wanted = f"one of {known}, or a solver of Pyomo's SolverFactory"
        raise InputError(f"expected {wanted}, got {reprlib.repr(choice)}", "solver")
    return GeneralSolver(route.name, "", (route,), is_global=False)
