"""One plan after another under the calibrated bound, with a feedback that changes only slowly."""

from __future__ import annotations

import math

import numpy as np

from .._design.budget import Budget
from .._design.plans.lqg_family import FAMILY_SIZE, Choice, best_of_family, is_quick_to_optimise
from .._design.plans.program import best_plan
from .._problem.arrays import Array
from .._problem.problem import Problem
from .planners import Plan

# One other feedback is tried this often, so that all have had their turn within fifty steps.
_STEPS_BETWEEN_TRIALS = 7


class CalibratedPlanner:
    """Plans the mean input for the feedback in use, and checks the whole policy in NumPy.

    The feedback is the best of a small family at the first step, and whenever the one in use
    cannot meet the limits. In between, it gives way to any member that turns out cheaper. With
    ``prove``, every step solves the whole model instead.
    """

    def __init__(self, gap: float, prove: bool) -> None:
        self._gap, self._prove = gap, prove
        self._phi_u: Array | None = None
        self._sizes = np.zeros(0)
        self._steps = 0

    def plan(self, problem: Problem, budget: Budget, gap: float | None = None) -> Plan | None:
        """A checked policy that meets the limits, if one is found in time."""
        scaled, best = problem._calibrated, None
        if self._prove and gap is None and (plan := self._solve(problem, budget, self._gap)):
            return plan
        turn, rest = divmod(self._steps, _STEPS_BETWEEN_TRIALS)
        self._steps += 1
        if self._phi_u is not None and (
            found := best_plan(scaled, self._phi_u, self._sizes, budget)
        ):
            best = Choice(*found, self._phi_u)
        if best is None or not rest:
            members = range(FAMILY_SIZE) if best is None else [turn % FAMILY_SIZE]
            best, self._sizes = (
                best_of_family(scaled, budget, members, best=best),
                scaled.typical_signals,
            )
        if best is None:
            # Limits can be so tight that only a feedback made for them will do.
            is_worth_it = self._steps == 1 and is_quick_to_optimise(scaled)
            return self._solve(problem, budget, math.inf) if is_worth_it else None
        self._phi_u = best.phi_u
        return Plan(best.policy, best.guarantee, "feasible", best.guarantee.cost, "")

    def recover(self, problem: Problem, budget: Budget) -> Plan | None:
        """The policy that breaks the limits least with the feedback in use, if found in time."""
        scaled = problem._calibrated
        phi_u = np.zeros(scaled.feedback_mask.shape) if self._phi_u is None else self._phi_u
        found = best_plan(scaled, phi_u, scaled.typical_signals, budget, elastic=True)
        if found is None:
            return None
        names = [limit.name for limit in found[1].limits if not limit.met]
        if not names:
            return Plan(*found, "feasible", found[1].cost, "")
        which = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        message = f"no plan was found that meets {which}: steering back with the least violation"
        return Plan(*found, "recovery", None, message + "; the guarantee is off")

    def _solve(self, problem: Problem, budget: Budget, gap: float) -> Plan | None:
        # Imported here, since most controllers never need Pyomo.
        from .._design.models import load_model
        from .._design.outcome import status_of
        from .._design.persistent_model import compile_source

        search = load_model(compile_source(problem, "calibrated")).search({}, gap, budget)
        if budget.interrupted:
            raise KeyboardInterrupt
        if search.best is None:
            return None
        guarantee = search.best.guarantee
        self._phi_u, self._sizes = guarantee.responses.phi_u, problem._calibrated.typical_signals
        status = status_of(search) if gap < math.inf else "feasible"
        return Plan(search.best.policy, guarantee, status, guarantee.cost, "")
