"""A program's rows as plain lists, for solvers that are given one row at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..program import Program


class RowTerms(NamedTuple):
    """lower ≤ Σ value·x[column] + Σ value·x[first]·x[second] ≤ upper."""

    lower: float
    upper: float
    linear: list[tuple[float, int]]
    quadratic: list[tuple[float, int, int]]


def row_terms(program: Program) -> Iterator[RowTerms]:
    linear, quadratic = program.linear, program.quadratic
    singles = list(zip(linear.data.tolist(), linear.indices.tolist(), strict=True))
    first, second = program.pairs[quadratic.indices].T.tolist()
    products = list(zip(quadratic.data.tolist(), first, second, strict=True))
    for row in range(len(program.row_lower)):
        yield RowTerms(
            float(program.row_lower[row]),
            float(program.row_upper[row]),
            singles[linear.indptr[row] : linear.indptr[row + 1]],
            products[quadratic.indptr[row] : quadratic.indptr[row + 1]],
        )
