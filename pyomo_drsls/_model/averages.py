"""The sample averages: their variables, relaxed limits, and the block that writes them out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .._problem.functions import ConvexFunction, Norm1
from .._problem.scaled import ScaledProblem
from .algebra import Epigraphs, Expression, Variable, as_vector, dot
from .formulation import Average, ModelMetadata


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
                own = () if index else shifts
                variable = self._add(part, tail, shifts=own, origin=(number, index))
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

    def _add(self, function: ConvexFunction, tail: float, **other_fields: Any) -> Variable:
        metadata = self._metadata
        variable = self._block.value[len(metadata.averages)]
        if all(atom.is_even for atom in function.atoms):
            variable.setlb(0.0)
        metadata.hints.scale(variable, function_scale(function, metadata.scaled))
        metadata.averages.append(Average(variable, function, tail, **other_fields))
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
    total = pyo.sum_product(block.price, block.relaxation)
    model.objective = pyo.Objective(expr=total, doc="the weighted relaxation")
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
            piece = row[None, used] / weight, np.array([offset / weight])
            single = type(atom)(*piece, atom.support[used])
            yield weight**atom.degree, ConvexFunction((single,))


def add_trajectories(model: Any, metadata: ModelMetadata) -> np.ndarray:
    """ηᵢ = Φwᵢ + φ, as an array with a row for each sample. It needs the named maps."""
    scaled, response = metadata.scaled, model.response
    G, w, n_y = scaled.G, scaled.disturbances.T, scaled.layout.output_size
    block = model.samples = pyo.Block(doc="the closed loop under each sample")
    block.numbers = pyo.RangeSet(0, len(w) - 1, doc="the samples")
    block.eta = pyo.Var(block.numbers, response.signals, doc="ηᵢ = (yᵢ, uᵢ)")
    eta = as_vector(block.eta).reshape(len(w), -1)
    phi_u = np.zeros(scaled.feedback_mask.shape).astype(object)
    phi_u[scaled.feedback_mask] = as_vector(response.phi_u)

    @block.Constraint(block.eta.index_set(), doc="yᵢ = Guᵢ + wᵢ and uᵢ = Φu wᵢ + φu")
    def trajectory(_: Any, i: int, row: int) -> Expression:
        if row < n_y:
            return eta[i, row] == dot(G[row], eta[i, n_y:]) + float(w[i, row])
        return eta[i, row] == dot(w[i], phi_u[row - n_y]) + response.bias_u[row - n_y]

    metadata.hints.scale(block.eta, np.tile(scaled.typical_signals, len(w)))
    metadata.hints.defines(block.trajectory, block.eta)
    return eta


def add_samples(model: Any, metadata: ModelMetadata) -> None:
    """Tie each of the metadata's averages to the trajectories, through f(ηᵢ) ≤ sᵢ."""
    eta, averages = add_trajectories(model, metadata), metadata.averages
    block, count = model.samples, len(eta)
    epigraphs = Epigraphs(block, metadata.hints)
    s = [_outcomes(k, x.function, eta, epigraphs, metadata) for k, x in enumerate(averages)]
    block.averages = pyo.RangeSet(0, len(averages) - 1, doc="the entries of averages.value")
    risks = [k for k, average in enumerate(averages) if average.tail < 1]
    block.risks = pyo.Set(initialize=risks, doc="those that are a CVaR")
    block.threshold = pyo.Var(block.risks, doc="z, the value at risk")
    block.excess = pyo.Var(block.risks, block.numbers, bounds=(0, None), doc="at least (sᵢ − z)₊")

    @block.Constraint(block.risks, block.numbers, doc="sᵢ − z ≤ excess")
    def above_threshold(_: Any, k: int, i: int) -> Expression:
        return s[k][i] - block.threshold[k] <= block.excess[k, i]

    @block.Constraint(block.averages, doc="mean sᵢ ≤ value or, for a CVaR, z + mean excess/α")
    def average(_: Any, k: int) -> Expression:
        if k not in block.risks:
            return 1 / count * sum(s[k]) <= averages[k].variable
        excess = sum(block.excess[k, i] for i in block.numbers)
        return block.threshold[k] + 1 / (averages[k].tail * count) * excess <= averages[k].variable

    _hint_samples(block, metadata)


def _outcomes(
    k: int, function: ConvexFunction, eta: np.ndarray, epigraphs: Epigraphs, metadata: ModelMetadata
) -> list[Expression]:
    """sᵢ for each sample: an expression that the helpers' rows hold above f(ηᵢ)."""
    outcomes: list[Expression] = [0.0] * len(eta)
    for number, atom in enumerate(function.atoms):
        measured = function if atom.is_polyhedral else ConvexFunction((atom,))
        scale = function_scale(measured, metadata.scaled)
        rows = list(zip(atom.matrix, atom.offset.tolist(), strict=True))
        for i, signals in enumerate(eta[:, atom.support].tolist()):
            epigraphs.start((k, i, number), scale)
            outcomes[i] += atom.epigraph([dot(row, signals) + b for row, b in rows], epigraphs)
    return outcomes


def _hint_samples(block: Any, metadata: ModelMetadata) -> None:
    hints, averages = metadata.hints, metadata.averages
    scales = [function_scale(averages[k].function, metadata.scaled) for k in block.risks]
    hints.scale(block.threshold, scales)
    hints.scale(block.excess, np.repeat(scales, len(block.numbers)))
    hints.defines(block.above_threshold, block.excess)
    hints.defines(block.average, [average.variable for average in averages])
    for component in block.component_objects((pyo.Var, pyo.Constraint)):
        if component.local_name not in ("eta", "trajectory"):
            hints.role(component, "sampled")
