"""One plan after another under the calibrated bound, with a feedback that changes only slowly."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._problem.arrays import Array
from .._problem.calibrated import CalibratedProblem
from .._problem.problem import Problem
from .._theory.guarantee import certify
from .._theory.responses import policy_of
from .._tuning.budget import Budget
from .feedback_family import FAMILY_SIZE, family_member
from .plan import Plan
from .plan_program import Guess, PlanProgram

# One other feedback is tried this often, so that all have had their turn within fifty steps.
_STEPS_BETWEEN_TRIALS = 7


class CalibratedPlanner:
    """Plans the mean input exactly for the feedback in use, and checks the whole policy in NumPy.

    The feedback is the best of a small family at the first step, and whenever the one in use
    cannot meet the limits. In between, it gives way to any member that turns out cheaper.
    """

    def __init__(self, gap: float) -> None:
        self._gap = gap
        self._phi_u: Array | None = None
        self._sizes = np.zeros(0)
        self._guess: Guess = []
        self._steps = 0

    def plan(self, problem: Problem, budget: Budget, gap: float | None = None) -> Plan | None:
        """A checked policy that meets the limits, if one is found in time."""
        scaled, best = problem._calibrated, None
        turn, rest = divmod(self._steps, _STEPS_BETWEEN_TRIALS)
        self._steps += 1
        if not rest:
            self._sizes = scaled.signal_sizes
        gap = self._gap if gap is None else gap
        if self._phi_u is not None:
            best = self._better(None, scaled, self._phi_u, budget, gap)
        if best is None:
            self._sizes = scaled.signal_sizes
        trials = range(FAMILY_SIZE) if best is None else [] if rest else [turn % FAMILY_SIZE]
        for phi_u in _members(scaled, trials):
            if budget.stop or (best is not None and math.isinf(gap)):
                break
            best = self._better(best, scaled, phi_u, budget, gap)
        return best

    def recover(self, problem: Problem, budget: Budget) -> Plan | None:
        """The policy that breaks the limits least with the feedback in use, if found in time."""
        scaled = problem._calibrated
        phi_u = np.zeros(scaled.feedback_mask.shape) if self._phi_u is None else self._phi_u
        program = PlanProgram(scaled, phi_u, scaled.signal_sizes, elastic=True)
        mean_input = program.solve(budget, self._gap, self._guess)
        if mean_input is None:
            return None
        plan = _checked(scaled, phi_u, mean_input)
        names = [limit.name for limit in plan.guarantee.limits if not limit.met]
        if not names:
            return plan
        which = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        message = f"no plan was found that meets {which}: steering back with the least violation"
        return Plan(
            plan.policy, plan.guarantee, "recovery", None, message + "; the guarantee is off"
        )

    def _better(
        self, best: Plan | None, scaled: CalibratedProblem, phi_u: Array, budget: Budget, gap: float
    ) -> Plan | None:
        """The plan with this feedback, which is then kept, unless ``best`` is as good."""
        program = PlanProgram(scaled, phi_u, self._sizes)
        mean_input = program.solve(budget, gap, self._guess)
        plan = None if mean_input is None else _checked(scaled, phi_u, mean_input)
        if plan is None or not plan.guarantee.holds:
            return best
        if best is not None and best.guarantee.cost <= plan.guarantee.cost:
            return best
        self._phi_u, self._guess = phi_u, program.guess
        return plan


def _members(scaled: CalibratedProblem, indices: range | list[int]) -> Iterator[Array]:
    return (x for index in indices if (x := family_member(scaled, index)) is not None)


def _checked(scaled: CalibratedProblem, phi_u: Array, mean_input: Array) -> Plan:
    policy = policy_of(scaled, phi_u, mean_input - phi_u @ scaled.mean_disturbance)
    guarantee = certify(scaled, policy, "calibrated", {})
    return Plan(policy, guarantee, "feasible", guarantee.cost, "")
