"""The cost and the limits that a controller works to, as they change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._problem.arrays import Array, Mask, as_instance
from .._problem.costs import Cost
from .._problem.labels import in_channel_order
from .._problem.layout import Layout
from .._problem.limits import Limits
from .._problem.problem import Problem
from .input_delay import SplitLimits, moved_signals, split_limits
from .schedules import varying_schedules, with_reference


@dataclass(frozen=True, eq=False)
class Task:
    """What has not changed stays the same object, which spares a problem and a planner the work.

    Attributes:
        cost: with ``reference`` in it, if there is one.
        limits: as the user gave them.
        split: the same by reach, as the ``limits`` of the problem that is planned for.
        reference: a row per step, if one was given since the cost was.
        varying: the schedules of ``"cost"`` and of ``"limits"`` that differ between steps.
        is_moved: which entries of a trajectory the inputs can reach.
        is_used: which of the cost and the limits have served a step already.
    """

    cost: Cost
    limits: tuple[Limits, ...]
    split: tuple[SplitLimits]
    reference: Array | None
    varying: dict[str, tuple[str, ...]]
    is_moved: Mask
    is_used: frozenset[str] = frozenset()

    @classmethod
    def of(cls, problem: Problem) -> Task:
        empty = cls(problem.cost, (), (SplitLimits((), ()),), None, {}, moved_signals(problem))
        return empty.updated(problem, problem.cost, problem.limits)

    def updated(
        self, problem: Problem, cost: Cost | None, limits: Limits | Sequence[Limits] | None
    ) -> Task:
        task = self
        if cost is not None:
            as_instance(cost, "cost", Cost)
            cost = in_channel_order(cost, problem.channels)
            task = replace(task, cost=cost, reference=None)._renewed("cost", [cost], problem)
        if limits is not None:
            listed = tuple(limits) if isinstance(limits, Sequence) else (limits,)
            listed = in_channel_order(listed, problem.channels)
            split = split_limits(listed, self.is_moved, problem._scaled.layout)
            task = replace(task, limits=listed, split=(split,))._renewed("limits", listed, problem)
        return task

    def at_step(self, problem: Problem, reference: Array | None, previous: Array | None) -> Task:
        """With a step's reference, and rates at step 0 counted from the ``previous`` input."""
        task = self
        if reference is not None and not np.array_equal(reference, self.reference):  # type: ignore[arg-type]
            task = replace(task, cost=with_reference(self.cost, reference), reference=reference)
        if previous is not None and any(x._has_rates() for x in self.limits):
            layout = Layout(problem.horizon + 1, problem.channels, previous)
            task = replace(task, split=(split_limits(self.limits, self.is_moved, layout),))
        return task

    def used(self) -> Task:
        return replace(self, is_used=frozenset(self.varying))

    @property
    def stale(self) -> list[str]:
        """The schedules that vary, and are about to serve a second step without having moved."""
        names = [name for part in sorted(self.is_used) for name in self.varying[part]]
        return [x for x in names if x != "output_reference" or self.reference is None]

    def _renewed(self, part: str, items: Sequence[Cost | Limits], problem: Problem) -> Task:
        names = dict.fromkeys(x for item in items for x in varying_schedules(item, problem))
        varying = self.varying | {part: tuple(names)}
        return replace(self, varying=varying, is_used=self.is_used - {part})
