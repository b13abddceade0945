"""The planner of the bounds that the search solves, on models that stay loaded."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._design.budget import Budget
from .._design.elastic import compile_elastic, relax_limits, relaxations_at
from .._design.persistent_model import Checked, PersistentModel, compile_source
from .._problem.limits import INPUT_RELAXATION_PRICE
from .._problem.problem import Problem
from .held_feedback import HeldFeedback
from .plan import Plan
from .restart import carried_over, restarted

_RECOVERY_GAP = 1e-2
_RECOVERY_NODES = 200


class SearchPlanner:
    """Keeps a model for the cost and, once it has been needed, one for the least violation."""

    def __init__(self, bound: str, gap: float, prove: bool) -> None:
        self._bound, self._gap, self._prove = bound, gap, prove
        self._live: PersistentModel | None = None
        self._elastic: PersistentModel | None = None
        self._last: Checked | None = None
        self._held = HeldFeedback(bound, gap)

    def __reduce__(self) -> tuple[Any, ...]:
        """HiGHS cannot be copied, so a copy starts with no model."""
        return type(self), (self._bound, self._gap, self._prove)

    def plan(self, problem: Problem, budget: Budget, gap: float | None = None) -> Plan | None:
        kept = self._held.plan(problem, budget) if gap is None else None
        self._pass_on_interrupt(budget)
        if kept is not None:
            return Plan(kept.policy, kept.guarantee, "feasible", kept.guarantee.cost, "")
        live = restarted(self._live, problem)
        if live is None:
            live = PersistentModel(compile_source(problem, self._bound))
            self._last = carried_over(self._last, self._live, live)
        self._live = live
        wanted = self._gap if gap is None else gap
        search = live.search({}, wanted, budget, near=self._last, prove=self._prove)
        self._pass_on_interrupt(budget)
        if search.best is None:
            return None
        self._last = search.best
        # Only the sharp bound's larger models take long enough for a second one to pay.
        if self._bound == "sharp" and live.relaxation.prefers_newton and not self._prove:
            self._held.review(problem, search.best, budget)
            self._pass_on_interrupt(budget)
        found, cost = (search.best.policy, search.best.guarantee), search.best.guarantee.cost
        if search.is_closed and gap is None:
            return Plan(*found, "optimal", cost, "")
        if search.is_stationary and gap is None and not self._prove:
            return Plan(*found, "locally_optimal", cost, "")
        return Plan(*found, "feasible", cost, "the policy is checked, but not proved optimal")

    def recover(self, problem: Problem, budget: Budget) -> Plan | None:
        """Relax the limits as little as possible, then minimise the cost within them."""
        elastic = self._elastic = restarted(self._elastic, problem) or PersistentModel(
            compile_elastic(problem, self._bound, input_price=INPUT_RELAXATION_PRICE)
        )
        best = elastic.search({}, _RECOVERY_GAP, budget, most_nodes=_RECOVERY_NODES).best
        self._pass_on_interrupt(budget)
        if best is None:
            return None
        amounts = relaxations_at(elastic.compiled, best.x)
        relaxed = relax_limits(problem, [1.001 * amount for amount in amounts])
        if not budget.stop:
            # The first node brings a descent, and a cost with no guarantee needs no proof.
            within = PersistentModel(compile_source(relaxed, self._bound))
            best = within.search({}, _RECOVERY_GAP, budget, most_nodes=1).best or best
            self._pass_on_interrupt(budget)
        names = [
            group.members[member].name
            for group, own in zip(problem._scaled.groups, amounts, strict=True)
            for member in np.flatnonzero(own)
        ]
        which = "the limits" if not names else names[0]
        which += f" and {len(names) - 1} more" if len(names) > 1 else ""
        message = f"{which} cannot be met: steering back with the least violation"
        message += "; the guarantee is off"
        return Plan(best.policy, best.guarantee, "recovery", None, message)

    def _pass_on_interrupt(self, budget: Budget) -> None:
        if budget.interrupted:
            # Ctrl-C may have come halfway through a change of a model.
            self._live = self._elastic = None
            self._held = HeldFeedback(self._bound, self._gap)
            raise KeyboardInterrupt
