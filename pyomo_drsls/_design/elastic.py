"""The least relaxation of the limits that makes a problem feasible."""

import copy
from dataclasses import replace

import numpy as np

from .._bounds.guarantee import TOLERANCE
from .._problem.arrays import Array, set_fields
from .._problem.functions import ConvexFunction
from .._problem.limits import LimitGroup
from .._problem.problem import Problem
from .._solvers.compiler import Compiled
from .persistent_model import compile_source


def compile_elastic(problem: Problem, bound: str, *, input_price: float = 1.0) -> Compiled:
    """A model that minimises the sum of the relaxations, each over the size of its signals.

    Limits on the inputs alone cost ``input_price`` times as much to relax as the others.
    """
    compiled = compile_source(problem, bound, elastic=True)
    block, scaled = compiled.model.constraints, compiled.metadata.scaled
    scales = compiled.scales[compiled.columns(block.relaxation.values())]
    for (group, member), size in zip(block.relaxation, scales, strict=True):
        atoms = scaled.groups[group].members[member].function.atoms
        on_inputs = all((atom.support >= scaled.layout.output_size).all() for atom in atoms)
        block.price[group, member] = (input_price if on_inputs else 1.0) / size
    compiled.reread_objective(size=1.0)
    return compiled


def relaxations_at(compiled: Compiled, x: Array) -> list[Array]:
    """For each group, how far each of its limits is relaxed, in scaled units."""
    columns = compiled.columns(compiled.model.constraints.relaxation.values())
    amounts = np.where(x > TOLERANCE / 10, x * compiled.scales, 0.0)[columns]
    counts = [len(group.members) for group in compiled.metadata.scaled.groups]
    return np.split(amounts, np.cumsum(counts)[:-1])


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
