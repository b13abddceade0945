"""The samples block of the extensive model: every sample average, written out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._problem.atoms import Atom
from .._problem.functions import ConvexFunction
from .algebra import Linear, Variable
from .averages import function_size
from .ledger import Average, Ledger


def add_samples(model: Any, ledger: Ledger) -> None:
    """One trajectory ``eta[i, :]`` per sample, and the rows that tie each average to them."""
    writer = _Writer(model.samples, ledger, _add_trajectories(model, ledger))
    for index, average in enumerate(ledger.averages):
        writer.add_average(index, average)


def _add_trajectories(model: Any, ledger: Ledger) -> list[list[Variable]]:
    scaled, response = ledger.scaled, model.response
    split, size = scaled.layout.output_size, scaled.layout.size
    count = len(scaled.samples)
    index = [(sample, row) for sample in range(count) for row in range(size)]
    eta = ledger.add_variables(model.samples, "eta", index, np.tile(scaled.signal_sizes, count))
    trajectories = [[eta[sample, row] for row in range(size)] for sample in range(count)]
    gains = [
        [response.phi_u[row, column] for column in np.flatnonzero(free).tolist()]
        for row, free in enumerate(ledger.phi.free[split:])
    ]
    rows = {}
    for sample, (own, w) in enumerate(zip(trajectories, scaled.disturbances.T, strict=True)):
        for row in range(split):
            rows[sample, row] = Linear.of(scaled.G[row], own[split:], w[row]).equals(
                (1.0, own[row])
            )
        for row, gain in enumerate(gains):
            rows[sample, split + row] = Linear.of(w[: len(gain)], gain).equals(
                (-1.0, response.bias_u[row]), (1.0, own[split + row])
            )
    ledger.add_rows(model.samples, "trajectory", rows)
    return trajectories


class _Writer:
    def __init__(self, block: Any, ledger: Ledger, trajectories: list[list[Variable]]) -> None:
        self._block = block
        self._ledger = ledger
        self._trajectories = trajectories

    def add_average(self, index: int, average: Average) -> None:
        """mean gᵢ ≤ value or, for CVaR, z + mean (gᵢ − z)₊ / α ≤ value."""
        count = len(self._trajectories)
        size = function_size(average.function, self._ledger)
        outcomes = [Linear() for _ in range(count)]
        for number, atom in enumerate(average.function.atoms):
            for sample, outcome in enumerate(outcomes):
                outcome.add(self._atom(atom, (index, sample, number), size))
        total = Linear()
        if average.tail < 1:
            threshold = self._helper("threshold", index, size)
            total.terms.append((1.0, threshold))
            for sample, outcome in enumerate(outcomes):
                excess = self._helper("excess", (index, sample), size, 0.0)
                outcome.terms.append((-1.0, threshold))
                self._row("above_threshold", (index, sample), outcome.at_most(excess))
                total.terms.append((1 / (average.tail * count), excess))
        else:
            for outcome in outcomes:
                total.add(outcome, 1 / count)
        self._row("average", index, total.at_most(average.variable))

    def _atom(self, atom: Atom, key: tuple[int, int, int], size: float) -> Linear:
        own = [self._trajectories[key[1]][row] for row in atom.support]
        pieces = [Linear.of(row, own, x) for row, x in zip(atom.matrix, atom.offset, strict=True)]
        if not atom.is_polyhedral:
            size = function_size(ConvexFunction((atom,)), self._ledger)
        self._key, self._size, self._count = key, size, 0
        return atom.epigraph(pieces, self)

    def magnitude(self, piece: Linear) -> Linear:
        key = self._next_key()
        magnitude = self._helper("magnitude", key, self._size, 0.0)
        self._row("above", key, piece.at_most(magnitude))
        self._row("below", key, (-piece).at_most(magnitude))
        return Linear(terms=[(1.0, magnitude)])

    def largest(self, pieces: Sequence[Linear]) -> Linear:
        key = self._next_key()
        value = self._helper("maximum", key, self._size)
        for row, piece in enumerate(pieces):
            self._row("piece", (*key, row), (Linear() + piece).at_most(value))
        return Linear(terms=[(1.0, value)])

    def length(self, pieces: Sequence[Linear]) -> Linear:
        # Solvers recognise a cone only when it is written over plain variables.
        key = self._next_key()
        length = self._helper("length", key, self._size, 0.0)
        sides = [self._helper("side", (*key, row), self._size) for row in range(len(pieces))]
        for row, (piece, side) in enumerate(zip(pieces, sides, strict=True)):
            self._row("side_definition", (*key, row), piece.equals((1.0, side)))
        self._row("cone", key, sum(side**2 for side in sides) - length**2 <= 0)
        return Linear(terms=[(1.0, length)])

    def _next_key(self) -> tuple[int, ...]:
        self._count += 1
        return (*self._key, self._count - 1)

    def _helper(self, name: str, key: Any, size: float, lower: float | None = None) -> Variable:
        return self._ledger.add_variable(
            self._block, name, size, lower=lower, role="sampled", key=key
        )

    def _row(self, name: str, key: Any, row: Any) -> None:
        self._ledger.add_rows(self._block, name, {key: row}, "sampled")
