"""How large the core's columns can be at any point whose cost is not above some level."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._problem.arrays import Array
from ..core import Core
from ..linear import RowBlock
from .propagation import implied_bounds

# Levels are powers of this, so that a search needs the bounds of only one or two.
_RATIO = 8.0


class SublevelBounds:
    """They hold for the model itself, products included, and so in every box."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._known: dict[float, Array] = {}

    def __call__(self, cost: float) -> tuple[float, Array]:
        """A level of at least ``cost``, which has no offset and may be infinite, and its bounds."""
        level = cost if cost > 1e100 else _RATIO ** math.ceil(math.log(max(2 * cost, 0.1), _RATIO))
        if level not in self._known:
            core, (matrix, limits) = self._core, self._rows
            bounds = np.array([core.lower, core.upper])
            values = core.averages.columns
            bounds[0, values] = np.maximum(bounds[0, values], core.averages.floors())
            products = np.column_stack([core.program.pairs, core.envelopes.columns])
            # Taking the same from both parts harms nothing, unless a user's row needs them.
            parts = np.column_stack(core.compiled.split_columns)
            parts = core.position[parts[~core.compiled.edited[parts].any(axis=1)]]
            limits = np.append(limits, level)
            self._known[level] = implied_bounds(matrix, limits, bounds, products, parts)
        return level, self._known[level]

    @cached_property
    def _rows(self) -> tuple[sparse.csr_array, Array]:
        """Each side as a row ≤ its limit, and last the cost, without one."""
        core, program, lazy = self._core, self._core.program, self._core.lazy
        jensen = core.averages.first_cuts(np.ones(len(core.averages.columns), dtype=bool))
        blocks = [
            RowBlock.of(core.matrix, program.row_lower, program.row_upper),
            RowBlock.of(lazy.linear, lazy.row_lower, lazy.row_upper),
            *(block for block, _ in jensen),
            *core.averages.spread_cuts(),
        ]
        if core.cones:
            pairs = np.array([(side, cone.axis) for cone in core.cones for side in cone.sides])
            stretch = np.concatenate([cone.stretch for cone in core.cones])
            for sign in (1, -1):
                values = np.column_stack([sign * stretch, -np.ones(len(pairs))])
                blocks.append(RowBlock.at_most(pairs, values, np.zeros(len(pairs))))
        rows = RowBlock.join(blocks)
        matrix, floored = rows.matrix(len(core.cost)), rows.lower > -np.inf
        sides = [matrix, -matrix[floored], sparse.csr_array(core.cost[None])]
        return sparse.vstack(sides, format="csr"), np.append(rows.upper, -rows.lower[floored])
