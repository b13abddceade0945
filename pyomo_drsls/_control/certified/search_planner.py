"""The planner of the bounds that the search solves, on models that stay loaded."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._bounds import BOUNDS
from ..._design.budget import Budget
from ..._design.elastic import compile_elastic, relax_limits, relaxations_at
from ..._design.persistent_model import Checked, PersistentModel, compile_source
from ..._model.model import build_core
from ..._problem.channels import Layout
from ..._problem.functions import Atom
from ..._problem.limits import INPUT_RELAXATION_PRICE
from ..._problem.problem import Problem
from ..._problem.scaled import ScaledProblem
from ..._solvers.compiler import Compiled
from ..step import first_and_more
from .horizon import Horizon, Solution, solution_of

_RECOVERY_GAP = 1e-2
_RECOVERY_NODES = 200


class SearchPlanner:
    """Keeps a model for the cost and, once it has been needed, one for the least violation."""

    def __init__(self, bound: str, gap: float, prove: bool) -> None:
        self._bound, self._gap, self._prove = bound, gap, prove
        self._model: PersistentModel | None = None
        self._elastic: PersistentModel | None = None
        self._last: Checked | None = None
        self._held = HeldFeedback(bound, gap)

    def __reduce__(self) -> tuple[Any, ...]:
        """HiGHS cannot be copied, so a copy starts with no model."""
        return type(self), (self._bound, self._gap, self._prove)

    def plan(self, horizon: Horizon, budget: Budget, gap: float | None) -> Solution | None:
        problem = horizon.problem
        kept = self._held.plan(problem, budget) if gap is None else None
        self._pass_on_interrupt(budget)
        if kept is not None:
            return solution_of(problem._scaled, kept.guarantee, "feasible")
        model = restarted(self._model, problem)
        if model is None:
            model = PersistentModel(compile_source(problem, self._bound))
            self._last = carried_over(self._last, self._model, model)
        self._model = model
        wanted = self._gap if gap is None else gap
        search = model.search({}, wanted, budget, near=self._last, prove=self._prove)
        self._pass_on_interrupt(budget)
        if search.best is None:
            return None
        self._last = search.best
        # Only the sharp bound's larger models take long enough for a second one to pay.
        is_tightest = BOUNDS[self._bound].tighter is None
        if is_tightest and model.relaxation.prefers_newton and not self._prove:
            self._held.review(problem, search.best, budget)
            self._pass_on_interrupt(budget)
        found = problem._scaled, search.best.guarantee
        if search.is_closed and gap is None:
            return solution_of(*found, "optimal")
        if search.is_stationary and gap is None and not self._prove:
            return solution_of(*found, "locally_optimal")
        return solution_of(*found, "feasible", "the policy is checked, but not proved optimal")

    def recover(self, horizon: Horizon, budget: Budget) -> Solution | None:
        """Relax the limits as little as possible, then minimise the cost within them."""
        problem = horizon.problem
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
        which = first_and_more(names or ["the limits"])
        message = f"{which} cannot be met: steering back with the least violation"
        message += "; the guarantee is off"
        return solution_of(problem._scaled, best.guarantee, "recovery", message)

    def _pass_on_interrupt(self, budget: Budget) -> None:
        if budget.interrupted:
            # Ctrl-C may have come halfway through a change of a model.
            self._model = self._elastic = None
            self._held = HeldFeedback(self._bound, self._gap)
            raise KeyboardInterrupt


# The steps between two full solves grow by this factor while the feedback stays as good as new.
_GROWTH, _MOST_STEPS = 4, 16
# Allowed suboptimality of the reused gain, as a share of the gap. The rest is for later steps.
_SHARE = 0.5
# A limit binds if it has less room than this share of what the bound adds to its sample value.
_BINDING = 1e-2


class HeldFeedback:
    """The best feedback seldom changes while the same limits bind, though the plan does.

    It is trusted only for sets of binding limits under which a full solve has found nothing
    better by half of ``gap``, and only for a few steps at a time. Every policy is checked.
    """

    def __init__(self, bound: str, gap: float) -> None:
        self._bound, self._gap = bound, gap
        self._model: PersistentModel | None = None
        self._last: Checked | None = None
        self._candidate: Checked | None = None
        self._trusted: set[tuple[bool, ...]] = set()
        self._interval, self._steps_left = 1, 0

    def plan(self, problem: Problem, budget: Budget) -> Checked | None:
        """A policy with the held feedback, or None if a full solve is due."""
        self._model, self._candidate = restarted(self._model, problem), None
        if self._model is None:
            return None
        found = self._model.search({}, self._gap / 10, budget, near=self._last, prove=False).best
        self._last = self._candidate = found
        self._steps_left -= 1
        is_due = found is None or self._steps_left < 0 or _binding(found) not in self._trusted
        return None if is_due else found

    def review(self, problem: Problem, best: Checked, budget: Budget) -> None:
        """Compare this step's policy with the full solve's, and take its feedback if need be."""
        candidate, cost = self._candidate, best.guarantee.cost
        allowed = cost + _SHARE * self._gap * abs(cost)
        if candidate is not None and candidate.guarantee.cost <= allowed:
            self._trusted.add(_binding(candidate))
            self._steps_left = self._interval = min(_GROWTH * self._interval, _MOST_STEPS)
        elif not budget.stop:
            model = build_core(problem, self._bound, held=best.guarantee.responses.phi_u)
            self._model, self._last = PersistentModel(Compiled(model), "highs"), None
            self._trusted, self._interval, self._steps_left = set(), 1, 0


def _binding(checked: Checked) -> tuple[bool, ...]:
    limits = checked.guarantee.limits
    return tuple(x.margin <= _BINDING * (x.value - x.sample_value) + 1e-9 for x in limits)


# A model is scaled for the signals that it was built with, and serves this far from their size.
_MOST_DRIFT = 30.0


def restarted(model: PersistentModel | None, problem: Problem) -> PersistentModel | None:
    """``model``, moved on to ``problem``; or None if a new model is needed."""
    if model is None:
        return None
    drift = problem._scaled.typical_signals / model.typical_signals
    if drift.max() > _MOST_DRIFT or drift.min() < 1 / _MOST_DRIFT:
        return None
    if not _differs_only_in_offsets(model.problem._scaled, problem._scaled):
        return None
    model.restart(problem)
    return model


def carried_over(
    last: Checked | None, old: PersistentModel | None, new: PersistentModel
) -> Checked | None:
    """An answer of ``old`` as a start for ``new``, if that has as many columns."""
    if last is None or old is None or len(last.x) != len(new.compiled.scales):
        return None
    return replace(last, x=last.x * old.compiled.scales / new.compiled.scales)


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
