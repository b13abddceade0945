"""Steps that keep an earlier step's feedback, and solve only for the plan."""

from __future__ import annotations

from .._design.budget import Budget
from .._design.persistent_model import Checked, PersistentModel
from .._model.model import build_core
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .restart import restarted

# The steps between two full solves grow by this factor while the feedback stays as good as new.
_GROWTH, _MOST_STEPS = 4, 16
# What it may lose when it is compared, as a share of the gap. The rest is for the steps between.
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
        self._live: PersistentModel | None = None
        self._last: Checked | None = None
        self._rival: Checked | None = None
        self._trusted: set[tuple[bool, ...]] = set()
        self._interval, self._steps_left = 1, 0

    def plan(self, problem: Problem, budget: Budget) -> Checked | None:
        """A policy with the held feedback, or None if a full solve is due."""
        self._live, self._rival = restarted(self._live, problem), None
        if self._live is None:
            return None
        found = self._live.search({}, self._gap / 10, budget, near=self._last, prove=False).best
        self._last = self._rival = found
        self._steps_left -= 1
        is_due = found is None or self._steps_left < 0 or _binding(found) not in self._trusted
        return None if is_due else found

    def review(self, problem: Problem, best: Checked, budget: Budget) -> None:
        """Compare this step's policy with the full solve's, and take its feedback if need be."""
        rival, cost = self._rival, best.guarantee.cost
        if rival is not None and rival.guarantee.cost <= cost + _SHARE * self._gap * abs(cost):
            self._trusted.add(_binding(rival))
            self._steps_left = self._interval = min(_GROWTH * self._interval, _MOST_STEPS)
        elif not budget.stop:
            model = build_core(problem, self._bound, held=best.guarantee.responses.phi_u)
            self._live, self._last = PersistentModel(Compiled(model), "highs"), None
            self._trusted, self._interval, self._steps_left = set(), 1, 0


def _binding(checked: Checked) -> tuple[bool, ...]:
    limits = checked.guarantee.limits
    return tuple(x.margin <= _BINDING * (x.value - x.sample_value) + 1e-9 for x in limits)
