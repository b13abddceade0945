"""Variables for the sample averages, which samples or cuts bound, and for relaxed limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .._problem.atoms import Norm1
from .._problem.functions import ConvexFunction
from .._problem.scaled import ScaledProblem
from .algebra import Expression, Variable
from .metadata import Average, ModelMetadata


class Averages:
    """Hands out sample averages as linear expressions, in as many separate parts as possible.

    Cuts on separate parts combine freely, so they converge much faster than cuts on their sum.
    """

    def __init__(self, model: Any, metadata: ModelMetadata) -> None:
        self._block = model.averages = pyo.Block(doc="the sample averages")
        self._block.value = pyo.Var(pyo.Any, dense=False, doc="at least one mean or CVaR")
        self._metadata = metadata
        self._input_means: dict[int, Variable] = {}

    def of_inputs(self) -> Expression:
        """mean‖uᵢ‖."""
        layout = self._metadata.scaled.layout
        for row in range(layout.output_size, layout.size):
            atom = Norm1(np.ones((1, 1)), np.zeros(1), np.array([row]))
            self._input_means[row] = self._add(ConvexFunction((atom,)), 1.0)
        return sum(self._input_means.values())

    def of(self, number: int, shifts: Sequence[Variable] = ()) -> Expression:
        """The mean of the cost (number 0), or the mean or CVaR of a group (from 1)."""
        scaled = self._metadata.scaled
        tail = scaled.tail if number else 1.0
        total = 0.0
        for index, (weight, part) in enumerate(_parts(scaled.functions[number], tail)):
            variable = self._shared(part) if tail == 1 else None
            if variable is None:
                variable = self._add(part, tail, () if index else shifts, (number, index))
            total += weight * variable
        return total

    def _shared(self, part: ConvexFunction) -> Variable | None:
        """The variable for mean |uₜ|, if ``part`` is that and the sharp bound has made one."""
        atom = part.atoms[0]
        if not isinstance(atom, Norm1) or len(atom.support) != 1 or atom.offset.any():
            return None
        layout = self._metadata.scaled.layout
        row = int(atom.support[0])
        # A rate at step 0 can look like |u₀|, but changes when the model is restarted.
        return self._input_means.get(row) if row >= layout.output_size + layout.n_inputs else None

    def _add(
        self,
        function: ConvexFunction,
        tail: float,
        shifts: Sequence[Variable] = (),
        origin: tuple[int, int] | None = None,
    ) -> Variable:
        metadata = self._metadata
        variable = self._block.value[len(metadata.averages)]
        if all(atom.is_even for atom in function.atoms):
            variable.setlb(0.0)
        metadata.hints.scale(variable, function_scale(function, metadata.scaled))
        metadata.averages.append(Average(variable, function, tail, shifts, origin))
        return variable


def restate_averages(metadata: ModelMetadata) -> list[int]:
    """Update the averages whose offsets a new previous input has moved; return their places."""
    functions = metadata.scaled.functions
    parts: dict[int, list[tuple[float, ConvexFunction]]] = {}
    moved = []
    for position, average in enumerate(metadata.averages):
        if average.origin is None:
            continue
        number, index = average.origin
        if number not in parts:
            parts[number] = list(_parts(functions[number], average.tail))
        part = parts[number][index][1]
        pairs = zip(part.atoms, average.function.atoms, strict=True)
        if any((new.offset != old.offset).any() for new, old in pairs):
            metadata.averages[position] = replace(average, function=part)
            moved.append(position)
    return moved


def add_relaxations(model: Any, metadata: ModelMetadata) -> list[list[Variable]]:
    """Make the model elastic: minimise Σ price·relaxation. Return each group's relaxations.

    The bound subtracts relaxation j from piece j of the group's first atom.
    """
    block, groups = model.constraints, metadata.scaled.groups
    keys = [[(g, j) for j in range(len(group.members))] for g, group in enumerate(groups)]
    block.members = pyo.Set(initialize=list(chain(*keys)), dimen=2, doc="each group's limits")
    block.relaxation = pyo.Var(block.members, bounds=(0, None), doc="how far a limit gives way")
    block.price = pyo.Param(block.members, initialize=1.0, mutable=True, doc="its cost per unit")
    model.objective = pyo.Objective(
        expr=pyo.sum_product(block.price, block.relaxation), doc="the weighted relaxation"
    )
    scales = [function_scale(group.function, metadata.scaled) for group in groups]
    metadata.hints.scale(block.relaxation, [scales[g] for g, _ in block.members])
    return [[block.relaxation[key] for key in own] for own in keys]


def function_scale(function: ConvexFunction, scaled: ScaledProblem) -> float:
    """How much ``function`` changes over typical signals."""
    total = sum(atom.resolution(scaled.typical_signals) for atom in function.atoms)
    return total or max((float(np.abs(atom.offset).max()) for atom in function.atoms), default=0.0)


def _parts(function: ConvexFunction, tail: float) -> Iterator[tuple[float, ConvexFunction]]:
    """Weighted parts whose averages add up. A CVaR does not split."""
    if tail < 1:
        yield 1.0, function
        return
    for atom in function.atoms:
        if not atom.is_separable:
            yield 1.0, ConvexFunction((atom,))
            continue
        for row, offset in zip(atom.matrix, atom.offset, strict=True):
            used = np.flatnonzero(row)
            weight = float(np.abs(row).max(initial=0.0)) or 1.0
            single = type(atom)(
                row[None, used] / weight, np.array([offset / weight]), atom.support[used]
            )
            yield weight**atom.degree, ConvexFunction((single,))
