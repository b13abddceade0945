"""The least relaxation of the limits that makes a problem feasible."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._problem.arrays import Array, set_fields
from .._problem.functions import ConvexFunction
from .._problem.groups import LimitGroup
from .._problem.problem import Problem
from .._solvers.inspection import Point
from .._theory.guarantee import TOLERANCE
from .live import Checked, LiveModel, check_point, compile_source


class ElasticModel(LiveModel):
    """Minimises the sum of the relaxations, each relative to the typical size of its signals.

    Limits on the inputs alone cost ``input_price`` times as much to relax as the others.
    """

    def __init__(self, problem: Problem, bound: str, *, input_price: float = 1.0) -> None:
        compiled = compile_source(problem, bound, elastic=True)
        block, scaled = compiled.model.constraints, compiled.ledger.scaled
        self._keys = list(block.relaxation)
        self._columns = compiled.columns(block.relaxation.values())
        for (group, member), size in zip(self._keys, compiled.sizes[self._columns], strict=True):
            atoms = scaled.groups[group].members[member].function.atoms
            on_inputs = all((atom.support >= scaled.layout.output_size).all() for atom in atoms)
            block.price[group, member] = (input_price if on_inputs else 1.0) / size
        compiled.reread_objective(size=1.0)
        super().__init__(compiled)

    def amounts(self, checked: Checked) -> list[Array]:
        """For each group, how far each of its limits is relaxed, in scaled units."""
        amounts = [np.zeros(len(group.members)) for group in self.compiled.ledger.scaled.groups]
        x = checked.x[self._columns]
        relaxed = np.where(x > TOLERANCE / 10, x, 0.0) * self.compiled.sizes[self._columns]
        for (group, member), amount in zip(self._keys, relaxed, strict=True):
            amounts[group][member] = amount
        return amounts

    def _check(self, point: Point, fixed: Mapping[str, float]) -> tuple[float, Checked] | None:
        if point.violation > TOLERANCE / 2:
            return None
        checked = check_point(self.compiled, self.relaxation.core.in_model(point.repaired), fixed)
        if checked is None or not np.isfinite(checked.guarantee.cost):
            return None
        return float(self.compiled.program.cost @ checked.x), checked


def relax_limits(problem: Problem, amounts: list[Array]) -> Problem:
    """A problem for the solvers only: its public ``limits`` are still the original ones."""
    groups = map(_relaxed, problem._scaled.groups, amounts)
    relaxed = copy.copy(problem)
    set_fields(relaxed, _scaled=replace(problem._scaled, groups=tuple(groups)))
    return relaxed


def _relaxed(group: LimitGroup, amounts: Array) -> LimitGroup:
    first, *others = group.function.atoms
    lowered = replace(first, offset=first.offset - amounts)
    return replace(group, function=ConvexFunction((lowered, *others)))
