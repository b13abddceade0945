"""Helper variables that bound a magnitude, a maximum or a 2-norm from above."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .._deadline import check_deadline
from .algebra import Expression, Variable, is_number
from .metadata import Hints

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
