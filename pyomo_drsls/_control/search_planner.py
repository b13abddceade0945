"""The planner of the bounds that the search solves, on models that stay loaded."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from .._problem.atoms import Atom
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .._tuning.budget import Budget
from .._tuning.elastic import ElasticModel, relax_limits
from .._tuning.live import Checked, LiveModel, compile_source
from .plan import Plan

# An actuator's limits are usually physical, so they are the last to give way.
_INPUT_PRICE = 1e3
_RECOVERY_GAP = 1e-2
_RECOVERY_NODES = 200
# A model is scaled for the signals that it was built with, and serves this far from their size.
_MOST_DRIFT = 30.0

Live = TypeVar("Live", bound=LiveModel)


class SearchPlanner:
    """Keeps a model for the cost and, once it has been needed, one for the least violation."""

    def __init__(self, bound: str, gap: float, prove: bool) -> None:
        self._bound, self._gap, self._prove = bound, gap, prove
        self._live: LiveModel | None = None
        self._elastic: ElasticModel | None = None
        self._last: Checked | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """HiGHS cannot be copied, so a copy starts with no model."""
        return type(self), (self._bound, self._gap, self._prove)

    def plan(self, problem: Problem, budget: Budget, gap: float | None = None) -> Plan | None:
        live = _moved(self._live, problem)
        if live is None:
            live, self._last = LiveModel(compile_source(problem, self._bound)), None
        self._live = live
        wanted = self._gap if gap is None else gap
        search = live.search({}, wanted, budget, near=self._last, prove=self._prove)
        self._pass_on_interrupt(budget)
        if search.best is None:
            return None
        self._last = search.best
        found, cost = (search.best.policy, search.best.guarantee), search.best.guarantee.cost
        if search.is_closed and gap is None:
            return Plan(*found, "optimal", cost, "")
        if search.is_stationary and gap is None and not self._prove:
            return Plan(*found, "locally_optimal", cost, "")
        return Plan(*found, "feasible", cost, "the policy is checked, but not proved optimal")

    def recover(self, problem: Problem, budget: Budget) -> Plan | None:
        """Relax the limits as little as possible, then minimise the cost within them."""
        elastic = self._elastic = _moved(self._elastic, problem) or ElasticModel(
            problem, self._bound, input_price=_INPUT_PRICE
        )
        best = elastic.search({}, _RECOVERY_GAP, budget, most_nodes=_RECOVERY_NODES).best
        self._pass_on_interrupt(budget)
        if best is None:
            return None
        amounts = elastic.amounts(best)
        relaxed = relax_limits(problem, [1.001 * amount for amount in amounts])
        if not budget.stop:
            # The first node brings a descent, and a cost with no guarantee needs no proof.
            within = LiveModel(compile_source(relaxed, self._bound))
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
            raise KeyboardInterrupt


def _moved(live: Live | None, problem: Problem) -> Live | None:
    """``live``, moved on to ``problem``; or None if a new model is needed."""
    if live is None:
        return None
    drift = problem._scaled.signal_sizes / live.signal_sizes
    if drift.max() > _MOST_DRIFT or drift.min() < 1 / _MOST_DRIFT:
        return None
    if not _differs_only_in_offsets(live.problem._scaled, problem._scaled):
        return None
    live.restart(problem)
    return live


def _differs_only_in_offsets(old: ScaledProblem, new: ScaledProblem) -> bool:
    """As after a new reference, new bounds or a new previous input."""
    if [len(x.atoms) for x in old.functions] != [len(x.atoms) for x in new.functions]:
        return False
    return all(
        type(one) is type(other)
        and np.array_equal(one.support, other.support)
        and np.array_equal(one.matrix, other.matrix)
        and not _gains_input_reference(one, other, old.layout)
        for before, after in zip(old.functions, new.functions, strict=True)
        if before is not after
        for one, other in zip(before.atoms, after.atoms, strict=True)
    )


def _gains_input_reference(old: Atom, new: Atom, layout: Layout) -> bool:
    """A model may share one variable between |uₜ| in a cost and in the sharp bound's radius."""
    on_later_inputs = old.matrix[:, old.support >= layout.output_size + layout.n_inputs].any(axis=1)
    return old.is_even and bool((on_later_inputs & (old.offset == 0) & (new.offset != 0)).any())
