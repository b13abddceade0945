"""A model that stays loaded in HiGHS, so that one search after another shares its cuts."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from threadpoolctl import ThreadpoolController

from .._bounds.guarantee import TOLERANCE, Guarantee, certify
from .._errors import DRSLSWarning, InputError
from .._model.model import build_core, restart
from .._policy.policy import Policy
from .._policy.responses import policy_of
from .._problem.arrays import Array
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .._solvers.compiler import Compiled, Ranges
from .._solvers.search.inspection import Point
from .._solvers.search.relaxation import Relaxation
from .._solvers.search.tree import COST_ROUNDING, Search
from .budget import Budget

# A fixed solve has no gap of its own to set. Cuts close in on a 2-norm only slowly.
_LINEAR_GAP, _CONIC_GAP = 1e-6, 1e-5
# Where the LP's tolerance is in the way of those, it makes do with joint mode's default.
_WIDEST_GAP = 1e-4
_MOST_GROWTH = 1e6


@dataclass(frozen=True, eq=False)
class Checked:
    """A policy with its guarantee from NumPy, and the model's point that gave it."""

    policy: Policy
    guarantee: Guarantee
    x: Array


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """NumPy and SciPy each bring a BLAS. On matrices this small their threads only contend.

    That made a search six times slower on two cores.
    """
    return _blas().limit(limits=1, user_api="blas")


def compile_source(source: Any, bound: str, *, elastic: bool = False) -> Compiled:
    """Compile a user's model, or the core model of a problem."""
    with PauseGC():
        is_problem = isinstance(source, Problem)
        return Compiled(build_core(source, bound, elastic=elastic) if is_problem else source)


def check_point(compiled: Compiled, x: Array, fixed: Mapping[str, float]) -> Checked | None:
    """The policy at a point of the program, whatever its guarantee turns out to be."""
    scaled = compiled.metadata.scaled
    # A user's row may rest on the values that the tunables have here, so those are kept.
    held: dict[str, Any] = {
        name: (x * compiled.scales)[compiled.tunables.get(name, columns)].tolist()
        for name, columns in compiled.tunable_columns.items()
        if compiled.edited[columns].any()
    }
    with np.errstate(all="ignore"):
        try:
            policy = policy_of(scaled, *compiled.responses(x))
        except InputError:  # K has overflowed.
            return None
        guarantee = certify(scaled, policy, compiled.metadata.bound, held | {**fixed})
    return Checked(policy, guarantee, x)


def warn_of_growth(scaled: ScaledProblem) -> None:
    layout = scaled.layout
    by_step = np.abs(scaled.G[:, : layout.n_inputs]).reshape(layout.steps, -1).max(axis=1)
    # The first few steps of the response, since the very first can be all but zero.
    early = by_step[np.argmax(by_step > 0) :][:4].max()
    if by_step.max() > _MOST_GROWTH * early:
        cause = f"the plant's response grows {by_step.max() / early:.0e}-fold over the horizon"
        effect = "rounding may keep the gap from closing; shorten the horizon, or set a time limit"
        warnings.warn(f"{cause}, so {effect}", DRSLSWarning, stacklevel=4)


class PersistentModel:
    """Runs searches on one relaxation. Tunables come in the model's units, not the program's."""

    def __init__(self, compiled: Compiled, solver: str = "auto") -> None:
        self.compiled, self.solver = compiled, solver
        warn_of_growth(compiled.metadata.scaled)
        self.relaxation = Relaxation(compiled, solver)
        self.typical_signals = compiled.metadata.scaled.typical_signals

    @property
    def problem(self) -> Problem:
        return self.compiled.metadata.problem

    @property
    def engines(self) -> tuple[str, ...]:
        """Those that have worked on this model so far."""
        return tuple(sorted(self.relaxation.engines))

    @property
    def has_faster_engine(self) -> bool:
        return self.relaxation.prefers_newton

    @cached_property
    def fixed_gap(self) -> float:
        atoms = (atom for function in self.problem._scaled.functions for atom in function.atoms)
        return _CONIC_GAP if any(atom.kind == "norm2" for atom in atoms) else _LINEAR_GAP

    def restart(self, problem: Problem) -> None:
        """Move to a problem that differs only in its initial condition."""
        rows, averages = restart(self.compiled.model, problem)
        self.relaxation.update(self.compiled.reread(rows), averages)

    def search(
        self,
        fixed: Mapping[str, float],
        gap: float,
        budget: Budget,
        *,
        within: Ranges | None = None,
        near: Checked | None = None,
        prove: bool = True,
        most_nodes: float = np.inf,
        report: Callable[[Search[Checked]], None] | None = None,
    ) -> Search[Checked]:
        """Tune what is not ``fixed``, over the ranges in ``within`` where there are any.

        The search starts ``near`` an earlier answer if there is one. Unless it has to ``prove``
        its answer, it ends at a local optimum found from there.
        """
        core = self.relaxation.core
        factors = core.columns[core.factors]
        search = Search(
            self.relaxation,
            self.compiled.bounds_at(fixed, within)[:, factors],
            lambda point: self._check(point, fixed),
            gap,
            budget.deadline,
            most_nodes,
            report,
            widest_gap=_WIDEST_GAP if fixed else 0.0,
            rounding=COST_ROUNDING / max(self.compiled.objective_scale, 1.0),
        )
        with one_blas_thread():
            if near is not None:
                search.descend(near.x[factors])
            if not search.stop and (prove or not search.is_stationary):
                search.explore()
        budget.note(search.stop)
        return search

    def _check(self, point: Point, fixed: Mapping[str, float]) -> tuple[float, Checked] | None:
        compiled = self.compiled
        x = self.relaxation.core.in_model(point.repaired)
        if compiled.metadata.is_elastic:
            checked = check_point(compiled, x, fixed) if point.violation <= TOLERANCE / 2 else None
            if checked is None or not np.isfinite(checked.guarantee.cost):
                return None
            return float(compiled.program.cost @ x), checked
        is_edited = compiled.edited.any()
        # The guarantee knows nothing of a user's rows, so the model's own point must be feasible.
        if is_edited and (point.violation > TOLERANCE or compiled.user_violation(x) > TOLERANCE):
            return None
        checked = check_point(compiled, x, fixed)
        if checked is None or not checked.guarantee.holds:
            return None
        value = checked.guarantee.cost / compiled.objective_scale
        if is_edited:
            value = max(value, float(compiled.program.cost @ x) + compiled.program.offset)
        return value, checked
