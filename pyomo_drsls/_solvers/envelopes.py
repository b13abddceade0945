"""McCormick's envelopes of the products, over a box of their factors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._problem.arrays import Array, Indices
from .linear import LinearProgram, RowBlock
from .program import Program

# A corner beyond this would only harm the LP's conditioning.
_FARTHEST = 1e9


@dataclass(frozen=True, eq=False)
class Region:
    """A box of the factors, and the ``corners`` for its envelopes.

    These are the box's own or, to replace each product by a tangent, one point twice.
    """

    box: Array
    corners: Array


class Envelopes:
    """Each product w = xy is an LP column, numbered from ``first_column``.

    A corner (a, b) of the box gives the row w − bx − ay ≥ −ab or ≤ −ab. A product gets only the
    side from which its rows could exploit it.
    """

    def __init__(self, program: Program, first_column: int) -> None:
        self.factors, places = np.unique(program.pairs, return_inverse=True)
        self.places: Indices = places.reshape(-1, 2)
        self.columns = first_column + np.arange(len(program.pairs))
        entries = program.quadratic.tocoo()
        capped, floored = (
            np.isfinite(x[entries.row]) for x in (program.row_upper, program.row_lower)
        )
        rising, falling = entries.data > 0, entries.data < 0
        under = np.unique(entries.col[rising & capped | falling & floored])
        over = np.unique(entries.col[rising & floored | falling & capped])
        self._products = np.concatenate([under, under, over, over]).astype(np.intp)
        corners = np.array([[0, 0], [1, 1], [1, 0], [0, 1]])
        self._corners = np.repeat(corners, [len(under)] * 2 + [len(over)] * 2, axis=0)
        self._is_under = self._corners[:, 0] == self._corners[:, 1]
        self._sides = [np.isin(np.arange(len(self.columns)), side) for side in (under, over)]

    def violations(self, differences: Array) -> Array:
        """The part of xy − w that lies on a side which a row can exploit."""
        return np.maximum(differences * self._sides[0], -differences * self._sides[1])

    def impose(self, lp: LinearProgram, columns: Indices, rows: Indices, region: Region) -> None:
        """Move an LP whose first ``rows`` are envelopes, and whose ``columns`` are the factors."""
        block = self.rows(region.corners)
        lp.set_bounds(columns, *region.box)
        lp.set_first_entries(block.values)
        lp.set_row_bounds(rows, block.lower, block.upper)

    def repeats(self, box: Array) -> np.ndarray:
        """Which rows say nothing new, because a factor is fixed."""
        has_fixed = (box[0] == box[1])[self.places[self._products]].any(axis=1)
        return has_fixed & self._corners.all(axis=1)

    def rows(self, box: Array) -> RowBlock:
        """The rows for ``box[0] ≤ factors ≤ box[1]``. Their pattern is the same for every box."""
        places = self.places[self._products]
        corners = box[self._corners, places]
        usable = (np.abs(corners) < _FARTHEST).all(axis=1) | (self._corners == 0).all(axis=1)
        a, b = np.where(usable[:, None], corners, 0.0).T
        return RowBlock(
            np.full(len(a), 3),
            np.column_stack([self.factors[places], self.columns[self._products]]).ravel(),
            np.column_stack([-b, -a, np.ones(len(a))]).ravel(),
            np.where(usable & self._is_under, -a * b, -np.inf),
            np.where(usable & ~self._is_under, -a * b, np.inf),
        )
