"""Joint mode, which also optimises ρ and σ (or δ), fixed mode, and the two side by side."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from numpy.typing import ArrayLike

from .._bounds import BOUNDS
from .._errors import InputError, SolverError
from .._io.atomic import PathLike
from .._model.formulation import formulation_of
from .._model.model import bound_of, checked_settings
from .._plots.design import plot_landscape
from .._plots.notebook import summary_html
from .._problem.problem import Problem
from .budget import Budget, Progress, as_gap
from .result import Result, relative_excess
from .solvers import find_solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The best grid point and the joint optimum.

    Attributes:
        fixed: the result of the grid.
        joints: one result for each solver, in the order asked for.
        sharp: the joint result under the sharp bound, where a problem was compared under the
            theorem.
        refusals: why a solver could not take the model, by its name.
    """

    fixed: Result
    joints: tuple[Result, ...]
    sharp: Result | None
    refusals: dict[str, str]

    @property
    def joint(self) -> Result:
        """The first solver's result or, if it has no policy, the first that has one."""
        return next((x for x in self.joints if x.policy is not None), self.joints[0])

    @property
    def gap(self) -> float | None:
        """``(fixed − joint) / |joint|``: what the grid loses."""
        return relative_excess(self.fixed.objective, self.joint.objective, self.joint.objective)

    @property
    def sharp_saving(self) -> float | None:
        """``(joint − sharp) / |joint|``."""
        sharp = None if self.sharp is None else self.sharp.objective
        return relative_excess(self.joint.objective, sharp, self.joint.objective)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        return {
            "format_version": 1,
            "fixed": self.fixed.to_dict(),
            "joint": self.joint.to_dict(),
            "gap": self.gap,
            "joints": [result.to_dict() for result in self.joints],
            "sharp": None if self.sharp is None else self.sharp.to_dict(),
            "sharp_saving": self.sharp_saving,
            "refusals": dict(self.refusals),
        }

    def _labelled(self) -> list[tuple[str, Result]]:
        modes = [(f"grid of {len(self.fixed.grid)}", self.fixed)]
        modes += [(f"joint, {result.solver}", result) for result in self.joints]
        return modes + ([("joint, sharp bound", self.sharp)] if self.sharp else [])

    def _repr_html_(self) -> str:
        rows = [
            (name, x.status, x.objective, x.lower_bound, round(x.seconds, 2))
            for name, x in self._labelled()
        ]
        return summary_html(
            f"Fixed and joint mode, under the {self.fixed.bound} bound",
            {"the grid costs more by": None if self.gap is None else f"{self.gap:.2%}"},
            (("mode", "status", "guaranteed cost", "lower bound", "seconds"), rows),
            notes=[f"{name}: {why}" for name, why in self.refusals.items()],
        )

    def plot(self, path: PathLike | None = None) -> Figure:
        """The cost over the grid, with its infeasible points and the joint optimum marked.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
        """
        over_delta = "delta" in formulation_of(self.fixed.bound).tunables
        return plot_landscape(self.fixed, self.joint, over_delta=over_delta, path=path)


def compare(
    problem: Problem | pyo.ConcreteModel,
    solvers: str | Any | Sequence[str | Any] = "auto",
    *,
    rho: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    bound: str | None = None,
    gap: float = 1e-4,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run :func:`solve_fixed`, then :func:`solve_joint`, to see what a grid loses.

    Args:
        problem: a problem, or a model from :func:`build_model`.
        solvers: one solver or several, for the joint solves. With ``"highs"`` alone every solve is
            on HiGHS; otherwise the grid has its default.
        rho, sigma, delta: the grid, as for :func:`solve_fixed`.
        bound: as for :func:`solve_joint`.
        gap: the relative gap that the joint solves prove.
        time_limit: seconds for each solve. Ctrl-C ends the comparison with what there is.
        progress: called now and then with a line of text.

    Returns:
        The results side by side. A solver that refuses the model is listed in ``refusals``.

    Raises:
        InputError: if an argument is wrong, or the bound does not support the problem.
        SolverError: if a solver is not installed, or all of them refuse the model.

    Example:
        >>> comparison = compare(load_problem("tiny"), rho=0.003, sigma=2)
        >>> f"{comparison.gap:.1%}"
        '1.3%'
    """
    bound, gap = bound_of(problem, bound), as_gap(gap)
    is_list = isinstance(solvers, Iterable) and not isinstance(solvers, str)
    found = [find_solver(choice, bound) for choice in (solvers if is_list else [solvers])]
    chosen = {solver.name: solver for solver in found}
    if not (names := list(chosen)):
        raise InputError("expected at least one solver", "solvers")
    shared: dict[str, Any] = {"time_limit": time_limit, "progress": progress}
    own = "highs" if names == ["highs"] else None
    grid: dict[str, Any] = {"rho": rho, "sigma": sigma, "delta": delta}
    fixed = solve_fixed(problem, bound=bound, solver=own, **(grid | shared))
    joints: list[Result] = []
    refusals = {}
    if fixed.interrupted:
        skipped = Result(
            problem=fixed.problem, status="unknown", bound=bound, solver=names[0], seconds=0.0
        )
        message = "stopped by Ctrl-C before it began"
        joints.append(replace(skipped, message=message, interrupted=True))
    for name in names:
        if any(result.interrupted for result in joints):
            break
        try:
            joints.append(solve_joint(problem, chosen[name], bound=bound, gap=gap, **shared))
        except SolverError as error:
            # One solver's licence must not cost the user the other solvers' results.
            refusals[name] = str(error)
            if len(refusals) == len(names):
                raise
    sharp, tighter = None, BOUNDS[bound].tighter
    if tighter and isinstance(problem, Problem) and not joints[-1].interrupted:
        sharp = solve_joint(problem, own or "auto", bound=tighter, gap=gap, **shared)
    return Comparison(fixed=fixed, joints=tuple(joints), sharp=sharp, refusals=refusals)
