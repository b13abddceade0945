"""The sharp bound, which docs/explanation/sharp-bound.md states and proves."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from ..._model.algebra import Epigraphs, Expression, SplitMatrix, Variable, dot, is_number
from ..._model.averages import Averages, add_samples, function_scale
from ..._model.formulation import Axis, Formulation, ModelMetadata, Tunable
from ..._model.response import gain_scales, hint_gains
from ..._problem.functions import Atom, ConvexFunction, Maximum, Norm1
from ..._problem.scaled import ScaledProblem
from ..radii.formulation import add_cost, add_limits, hint_small_gain, norm_at_most

# The weights of one piece of an atom, each with the row of X that it applies to.
_Piece = tuple[tuple[float, int], ...]


class SharpFormulation(Formulation):
    """Each margin is δ·Lip(f, Φ) + κ·Lip(f, ΦΘ). Bilinear in δ."""

    tunables: ClassVar = {"delta": Tunable("δ", 0.0, math.inf, "at least 0")}
    cut_work = 2.0

    def build(self, model: Any, metadata: ModelMetadata) -> None:
        scaled, phi = metadata.scaled, metadata.phi
        n_y, gamma1, kappa = scaled.layout.output_size, scaled.radii.gamma1, scaled.radii.kappa
        model.rho = pyo.Var(bounds=(0, 1), doc="ρ ≥ γ₁‖Φu‖")
        model.delta = pyo.Var(bounds=(scaled.least_delta, None), doc="δ ≥ the mean model error")
        averages = Averages(model, metadata)
        radius = model.radius = pyo.Block(doc="the bound on the model error, and the slopes")
        radius.rho_cap = norm_at_most(abs(phi)[n_y:], model.rho, "γ₁‖Φu‖ ≤ ρ", weight=gamma1)

        radius.through_phi = pyo.Block(doc="Lip(f, Φ)")
        slopes = LipschitzBounds(radius.through_phi, metadata, phi)
        margins = [model.delta * slopes.of(f) for f in range(len(scaled.functions))]
        if kappa:
            noise_map = _add_noise_map(radius, metadata)
            radius.through_noise = pyo.Block(doc="Lip(f, ΦΘ)")
            slopes = LipschitzBounds(radius.through_noise, metadata, noise_map)
            margins = [margin + kappa * slopes.of(f) for f, margin in enumerate(margins)]

        if gamma1:
            effort = averages.of_inputs()
            if kappa:
                gain = radius.noise_gain = pyo.Var(bounds=(0, None), doc="at least ‖ΦuΘ‖")
                radius.noise_gain_cap = norm_at_most(abs(noise_map)[n_y:], gain, "‖ΦuΘ‖ ≤ gain")
                effort = effort + kappa * gain
            row = gamma1 * effort + scaled.least_delta <= model.delta * (1 - model.rho)
            doc = "γ₁(mean‖uᵢ‖ + κ‖ΦuΘ‖) + γ₂(mean‖eᵢ‖ + κ) + γ₃ ≤ δ(1 − ρ)"
            radius.definition = pyo.Constraint([0], rule={0: row}, doc=doc)

        # A variable keeps the objective linear, which every solver and file format takes.
        add_cost(model, metadata, averages, pyo.Var(bounds=(0, None), doc="the cost's margin"))
        if not metadata.is_elastic:
            row, doc = margins[0] <= model.cost.margin, "δ·Lip(h, Φ) + κ·Lip(h, ΦΘ)"
            model.cost.margin_cap = pyo.Constraint([0], rule={0: row}, doc=doc)
        add_limits(model, metadata, averages, margins[1:])
        if metadata.is_extensive:
            add_samples(model, metadata)

    def hint(self, model: Any, metadata: ModelMetadata) -> None:
        scaled, hints, radius = metadata.scaled, metadata.hints, model.radius
        typical = scaled.least_delta + scaled.radii.gamma1 * scaled.typical_input
        hint_small_gain(model, metadata)
        hints.scale(model.delta, typical or 1e-3 * scaled.typical_output)
        hints.scale(model.cost.margin, function_scale(scaled.cost, scaled))
        if radius.component("noise_gain") is not None:
            hints.scale(radius.noise_gain, gain_scales(scaled)[scaled.layout.output_size :].max())
            hints.defines(radius.noise_gain_cap, radius.noise_gain)

    def grid(self, scaled: ScaledProblem) -> Mapping[str, Axis | float]:
        least, step = scaled.least_delta, scaled.radii.gamma1 * scaled.typical_input / 4
        return {"delta": Axis(least, step, 2.0, 12) if step else least}

    def count_coefficients(self, scaled: ScaledProblem) -> float:
        layout = scaled.layout
        return layout.output_size**2 * layout.size / 3 if scaled.radii.kappa else 0.0


def _add_noise_map(block: Any, metadata: ModelMetadata) -> SplitMatrix:
    """ΦΘ, the response to the innovations."""
    phi, Theta = metadata.phi, metadata.scaled.Theta
    free = phi.free @ np.abs(Theta) > 0
    noise_map = SplitMatrix(block, "noise_map", phi.constant @ Theta, free, "ΦΘ")

    @block.Constraint(block.noise_map_free, doc="noise_map = ΦΘ")
    def noise_map_definition(_: Any, row: int, column: int) -> Expression:
        return noise_map[row, column] == dot(Theta[:, column], phi[row])

    hint_gains(metadata, noise_map)
    metadata.hints.defines(block.noise_map_definition, noise_map.minus)
    return noise_map


class LipschitzBounds:
    """Variables that bound Lip(f, X), the Lipschitz constant of f along the columns of X.

    They state ``ConvexFunction.lipschitz``, the largest f(±X[:, c]) without f's offsets.
    """

    def __init__(self, block: Any, metadata: ModelMetadata, matrix: SplitMatrix) -> None:
        self._block, self._metadata, self._matrix = block, metadata, matrix
        self._columns = range(matrix.free.shape[1])
        self._epigraphs = Epigraphs(block, metadata.hints)
        self._known: dict[frozenset[_Piece], Variable] = {}
        block.value = pyo.Var(pyo.Any, dense=False, doc="Lip(f, X), for the cost and each group")
        block.cap = pyo.Constraint(pyo.Any, doc="f's slope along a column of X ≤ value")

    def of(self, index: int) -> Variable:
        """The bound for one of the problem's functions: the cost (0), or a group (from 1)."""
        scaled = self._metadata.scaled
        function = scaled.functions[index]
        self._epigraphs.start((index,), function_scale(function, scaled) / scaled.typical_output)
        if len(function.atoms) != 1 or not isinstance(function.atoms[0], Maximum):
            return self._cap(index, self._slopes_of_sum(function))
        # Limits that differ only in sign or in their bound share one variable.
        pieces = frozenset(_up_to_sign(piece) for piece in _pieces(function.atoms[0]) if piece)
        if pieces not in self._known:
            slopes = [x for p in sorted(pieces) for c in self._columns for x in self._sides(p, c)]
            self._known[pieces] = self._cap(index, slopes)
        return self._known[pieces]

    def _cap(self, index: int, slopes: list[Expression]) -> Variable:
        value, hints = self._block.value[index], self._metadata.hints
        value.setlb(max([0.0, *filter(is_number, slopes)]))
        hints.scale(value, self._epigraphs.scale)
        for number, slope in enumerate(slopes):
            if not is_number(slope):
                row = self._block.cap.add((index, number), slope <= value)
                hints.defines(row, value)
                if index:
                    hints.role(row, "lazy")
        return value

    def _slopes_of_sum(self, function: ConvexFunction) -> list[Expression]:
        atoms = [(atom, _pieces(atom)) for atom in function.atoms]
        even = [(atom, pieces) for atom, pieces in atoms if atom.is_even or _is_mirrored(atom)]
        others = [(atom, pieces) for atom, pieces in atoms if (atom, pieces) not in even]
        slopes = []
        for column in self._columns:
            shared = sum(self._even_slope(atom, pieces, column) for atom, pieces in even)
            for sign in (1.0, -1.0) if others else (1.0,):
                slopes.append(shared + sum(self._slope(*x, column, sign) for x in others))
        return slopes

    def _even_slope(self, atom: Atom, pieces: list[_Piece], column: int) -> Expression:
        """The slope of an even atom, from the variables for |X| where a piece is one entry."""
        largest = self._epigraphs.largest
        if isinstance(atom, Norm1):
            return sum(largest(self._sides(piece, column)) for piece in pieces)
        if isinstance(atom, Maximum):
            halves = sorted(set(map(_up_to_sign, pieces)))
            return largest([largest(self._sides(piece, column)) for piece in halves])
        return self._slope(atom, pieces, column, 1.0)

    def _slope(self, atom: Atom, pieces: list[_Piece], column: int, sign: float) -> Expression:
        return atom.epigraph([sign * self._along(x, column) for x in pieces], self._epigraphs)

    def _along(self, piece: _Piece, column: int) -> Expression:
        return sum(weight * self._matrix[row, column] for weight, row in piece)

    def _sides(self, piece: _Piece, column: int) -> list[Expression]:
        """Expressions whose largest is at least the magnitude of a piece along a column."""
        if len(piece) == 1:
            ((weight, row),) = piece
            return [abs(weight) * abs(self._matrix)[row, column]]
        value = self._along(piece, column)
        return [value, -value]


def _pieces(atom: Atom) -> list[_Piece]:
    return [
        tuple(zip(row[used].tolist(), atom.support[used].tolist(), strict=True))
        for row, used in zip(atom.matrix, np.not_equal(atom.matrix, 0), strict=True)
    ]


def _negated(piece: _Piece) -> _Piece:
    return tuple((-weight, row) for weight, row in piece)


def _up_to_sign(piece: _Piece) -> _Piece:
    return max(piece, _negated(piece))


def _is_mirrored(atom: Atom) -> bool:
    """Whether this is a maximum that holds each piece with both signs."""
    pieces = set(_pieces(atom))
    return isinstance(atom, Maximum) and pieces == set(map(_negated, pieces))
