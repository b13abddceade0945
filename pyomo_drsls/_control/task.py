"""The cost and the limits that a controller works to, as they change."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array, Mask, as_instance, read_only, set_fields
from .._problem.costs import Cost, CostSum, LinearCost
from .._problem.labels import in_channel_order
from .._problem.layout import Layout
from .._problem.limits import CostLimit, Limits
from .._problem.problem import Problem
from .input_delay import SplitLimits, moved_signals, split_limits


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


_SCHEDULES = (
    *("output_reference", "input_reference", "offsets", "bounds"),
    *("output_min", "output_max", "input_min", "input_max", "input_rate_min", "input_rate_max"),
)
_PRICES = ("output_weights", "input_weights")


def advanced(schedule: Array) -> Array:
    """A schedule one step later. Its last row is held."""
    return read_only(np.vstack([schedule[1:], schedule[-1]]))


def tracks(cost: Cost, kind: str = "output") -> bool:
    """Whether any term weighs the distance of the outputs, or the inputs, from a reference."""
    if isinstance(cost, CostSum):
        return any(tracks(term, kind) for _, term in cost.terms)
    keys = ("output_weights", "terminal_weights") if kind == "output" else ("input_weights",)
    is_weighed = any(np.any(getattr(cost, key, None)) for key in keys)
    return hasattr(cost, f"{kind}_reference") and is_weighed


def with_reference(cost: Cost, reference: Array) -> Cost:
    """``cost`` with this reference, a row per step, in every term that tracks the outputs."""
    if not tracks(cost):
        raise InputError(
            "the cost has no term that tracks the outputs; add a QuadraticCost or a NormCost "
            "with output_weights",
            "reference",
        )
    if isinstance(cost, CostSum):
        return CostSum(
            tuple(
                (weight, with_reference(term, reference) if tracks(term) else term)
                for weight, term in cost.terms
            )
        )
    changed = copy.copy(cost)
    set_fields(changed, output_reference=reference)
    return changed


def varying_schedules(item: Cost | Limits, problem: Problem) -> Iterator[str]:
    """The names of the arguments of a cost or a limit that differ between steps."""
    if isinstance(item, CostSum):
        for _, term in item.terms:
            yield from varying_schedules(term, problem)
    elif isinstance(item, CostLimit):
        yield from varying_schedules(item.cost, problem)
    for key in _PRICES if isinstance(item, LinearCost) else _SCHEDULES:
        values = getattr(item, key, None)
        if values is None or not np.ndim(values):
            continue
        is_by_step = values.ndim == 2 or len(values) != _width(item, key, problem)
        if is_by_step and (values != values[0]).any():
            yield key


def _width(item: Cost | Limits, key: str, problem: Problem) -> int:
    """How many values a schedule has at each step."""
    if key.startswith(("output", "input")):
        return problem.n_outputs if key.startswith("output") else problem.n_inputs
    on_outputs, on_inputs = vars(item)["outputs"], vars(item)["inputs"]
    rows = on_inputs if on_outputs is None else on_outputs
    if rows.ndim == 2:
        return len(rows)
    columns = problem.n_inputs if on_outputs is None else problem.n_outputs
    return rows.size // (columns * (1 if getattr(item, "per_step", True) else problem.horizon + 1))
