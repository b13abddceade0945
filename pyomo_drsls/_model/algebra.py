"""What rows are built from: inner products, matrices with |·|, epigraphs, and solvers' hints."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from .._deadline import check_deadline
from .._problem.arrays import Array

# A Pyomo variable or expression. A plain number stands for a constant one.
Variable: TypeAlias = Any
Expression: TypeAlias = Any
_DOCS = {
    "magnitude": "at least the magnitude of a piece",
    "above": "piece ≤ magnitude",
    "below": "−piece ≤ magnitude",
    "maximum": "at least each of several pieces",
    "piece": "piece ≤ maximum",
    "length": "at least the 2-norm of several pieces",
    "side": "one piece of a 2-norm",
    "side_definition": "side = piece",
    "cone": "Σ side² ≤ length²",
}


def dot(weights: Array, entries: Iterable[Expression]) -> Expression:
    """Σ weight·entry, without the terms whose weight is zero."""
    check_deadline()
    pairs = zip(weights.tolist(), entries, strict=True)
    return sum(weight * entry for weight, entry in pairs if weight)


def is_number(expression: Expression) -> bool:
    return isinstance(expression, int | float)


def as_vector(variables: Variable) -> np.ndarray:
    """The entries of an indexed variable, as an array that can be sliced."""
    return np.fromiter(variables.values(), dtype=object)


def entries(mask: np.ndarray) -> list[tuple[int, int]]:
    """The places where ``mask`` is true, row by row."""
    return [(row, column) for row, column in np.argwhere(mask).tolist()]


class SplitMatrix:
    """A matrix X whose ``free`` entries are X⁺ − X⁻ ≥ 0 each, so that X⁺ + X⁻ is at least |X|.

    ``X[rows, columns]`` and ``abs(X)[rows, columns]`` slice as NumPy does. They hold expressions
    at the free entries, and the numbers of ``constant`` elsewhere.
    """

    def __init__(self, block: Any, name: str, constant: Array, free: np.ndarray, doc: str) -> None:
        self.constant, self.free = np.where(free, 0.0, constant), free
        index = pyo.Set(initialize=entries(free), dimen=2, doc=f"the free entries of {doc}")
        self.plus = pyo.Var(index, bounds=(0, None), doc=f"the positive part of {doc}")
        self.minus = pyo.Var(index, bounds=(0, None), doc=f"the negative part of {doc}")
        for suffix, component in (("free", index), ("plus", self.plus), ("minus", self.minus)):
            block.add_component(f"{name}_{suffix}", component)
        plus, minus = as_vector(self.plus), as_vector(self.minus)
        self._values = self.constant.astype(object)
        self._magnitudes = np.abs(self.constant).astype(object)
        self._values[free], self._magnitudes[free] = plus - minus, plus + minus

    def __getitem__(self, key: Any) -> Expression:
        return self._values[key]

    def __abs__(self) -> np.ndarray:
        return self._magnitudes


@dataclass
class Hints:
    """What solvers may know beyond the algebra. Hints are optional, and change no feasible set.

    Each method takes an indexed component, or one entry of it.
    """

    scales: list[tuple[Variable, float]] = field(default_factory=list)
    defined: list[tuple[Any, Variable]] = field(default_factory=list)
    roles: list[tuple[Any, str]] = field(default_factory=list)
    splits: list[tuple[Variable, Variable]] = field(default_factory=list)

    def scale(self, variables: Variable, scales: ArrayLike) -> None:
        """The typical magnitude of variables, which solvers measure them in. It is 1 otherwise."""
        if variables.is_indexed():
            listed = np.broadcast_to(np.asarray(scales, dtype=float), len(variables)).tolist()
            self.scales += zip(variables.values(), listed, strict=True)
        else:
            self.scales.append((variables, float(scales)))  # type: ignore[arg-type]

    def defines(self, rows: Any, variable: Variable | Sequence[Variable]) -> None:
        """The variable that linear rows are solved for, or that they bound from below.

        It is one variable, or else an indexed one or a list, which the rows' keys index.
        """
        if not rows.is_indexed():
            self.defined.append((rows, variable))
        elif isinstance(variable, Sequence) or variable.is_indexed():
            self.defined += [(row, variable[key]) for key, row in rows.items()]
        else:
            self.defined += [(row, variable) for row in rows.values()]

    def role(self, component: Any, role: Literal["lazy", "sampled"]) -> None:
        """Mark rows that a solver may hold back, or rows and variables that cuts can replace.

        A ``"lazy"`` row seldom binds, and must define a variable. ``"sampled"`` ones only bound
        the metadata's averages from below.
        """
        entries = component.values() if component.is_indexed() else [component]
        self.roles += [(entry, role) for entry in entries]

    def split(self, plus: Variable, minus: Variable, scales: ArrayLike) -> None:
        """The positive and the negative parts of one variable, of which one can be zero."""
        self.splits.append((plus, minus))
        self.scale(plus, scales)
        self.scale(minus, scales)


class Epigraphs:
    """The ``EpigraphWriter`` of a block. Pieces are linear expressions, or numbers.

    Each kind of helper is one indexed component of the block, made on first use.
    """

    def __init__(self, block: Any, hints: Hints) -> None:
        self._block, self._hints = block, hints
        self._components: dict[str, Any] = {}
        self.start(())

    def start(self, key: tuple[int, ...], scale: float = 1.0) -> None:
        """Index the next helpers by ``key`` and a count, and give them this typical magnitude."""
        self._key, self._count, self.scale = key, 0, scale

    def magnitude(self, piece: Expression) -> Expression:
        if is_number(piece):
            return abs(piece)
        key = self._next_key()
        magnitude = self._variable("magnitude", key, lower=0.0)
        self._row("above", key, piece <= magnitude, magnitude)
        self._row("below", key, -piece <= magnitude, magnitude)
        return magnitude

    def largest(self, pieces: Sequence[Expression]) -> Expression:
        if len(pieces) == 1:
            return pieces[0]
        least = max(filter(is_number, pieces), default=None)
        if all(map(is_number, pieces)):
            return least
        key = self._next_key()
        maximum = self._variable("maximum", key, lower=least)
        for number, piece in enumerate(pieces):
            if not is_number(piece):
                self._row("piece", (*key, number), piece <= maximum, maximum)
        return maximum

    def length(self, pieces: Sequence[Expression]) -> Expression:
        constant = float(np.linalg.norm(list(filter(is_number, pieces))))
        varying = [piece for piece in pieces if not is_number(piece)]
        if not varying:
            return constant
        # Solvers recognise a cone only when it is written over plain variables.
        key, sides = self._next_key(), []
        for number, piece in enumerate(varying + [constant] * (constant > 0)):
            sides.append(side := self._variable("side", (*key, number)))
            self._row("side_definition", (*key, number), side == piece, side)
        length = self._variable("length", key, lower=constant)
        self._component("cone", pyo.Constraint).add(key, sum(x**2 for x in sides) <= length**2)
        return length

    def _next_key(self) -> tuple[int, ...]:
        check_deadline()
        self._count += 1
        return (*self._key, self._count - 1)

    def _variable(self, name: str, key: tuple[int, ...], lower: float | None = None) -> Variable:
        variable = self._component(name, pyo.Var, dense=False)[key]
        variable.setlb(lower)
        self._hints.scale(variable, self.scale)
        return variable

    def _row(self, name: str, key: tuple[int, ...], row: Expression, defined: Variable) -> None:
        self._hints.defines(self._component(name, pyo.Constraint).add(key, row), defined)

    def _component(self, name: str, kind: Any, **options: Any) -> Any:
        if name not in self._components:
            self._components[name] = kind(pyo.Any, doc=_DOCS[name], **options)
            self._block.add_component(name, self._components[name])
        return self._components[name]
