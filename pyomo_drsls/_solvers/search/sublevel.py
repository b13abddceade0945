"""Feasibility-based bound tightening: bounds on the columns over a sublevel set of the cost."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._problem.arrays import Array, Indices, sums_at
from ..core import Core
from ..linear import RowBlock

# Levels are powers of this, so that a search needs the bounds of only one or two.
_RATIO = 8.0
_MOST_PASSES = 200
# Every derived bound is widened by this share of its row's terms, to stay clear of rounding.
_SAFETY = 1e-9
# A pass is followed by another only if it has cut some range to below this share.
_WORTH_A_PASS = 0.25
_NONE = np.zeros((0, 3), dtype=np.intp)


class SublevelBounds:
    """Cached bounds for each level. They hold for the model itself, and so in every box."""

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


def implied_bounds(
    matrix: sparse.csr_array,
    limits: Array,
    bounds: Array,
    products: Indices = _NONE,
    parts: Indices = _NONE[:, :2],
) -> Array:
    """Tighter ``bounds``, 2 × n, that hold wherever ``matrix @ x ≤ limits``.

    Each row (i, j, k) of ``products`` says that x[k] = x[i]·x[j]. Each row of ``parts`` is a
    positive and a negative part, of which one is zero.
    """
    entries = matrix.tocoo()
    kept = entries.data != 0
    rows, columns, values = entries.row[kept], entries.col[kept], entries.data[kept]
    count, width = matrix.shape
    # With x's lower bounds followed by those of −x, each entry is at its least at one of them.
    floors = np.concatenate([bounds[0], -bounds[1]])
    least_at, caps = columns + width * (values < 0), columns + width * (values > 0)
    rising, partners = _partners(rows, columns, values, parts, width)
    values = np.abs(values)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_PASSES):
            least = values * floors[least_at]
            is_open = np.isinf(least)
            least[is_open] = 0.0
            room = limits - sums_at(rows, least - _SAFETY * np.abs(least), count)
            n_open = np.bincount(rows[is_open], minlength=count)
            # Where a part is at its largest, its partner is zero.
            least[rising] += least[partners]
            is_open[rising] |= is_open[partners]
            alone = np.flatnonzero(n_open[rows] == is_open)
            new = floors.copy()
            np.maximum.at(new, caps[alone], -(room[rows[alone]] + least[alone]) / values[alone])
            _through_products(new[:width], new[width:], products)
            # Bounds that cross say that there is no such point. Any others are then as true.
            new = np.where(np.tile(new[:width] + new[width:] > 0, 2), floors, new)
            before, after = (-x[:width] - x[width:] for x in (floors, new))
            has_gained = (np.isinf(floors) & np.isfinite(new)).any()
            floors = new
            if not has_gained and not (after < _WORTH_A_PASS * before - 1).any():
                break
    return np.array([floors[:width], -floors[width:]])


def _partners(
    rows: Indices, columns: Indices, values: Array, parts: Indices, width: int
) -> tuple[Indices, Indices]:
    """The positive entries of a part whose partner has a negative one in the row, and those."""
    other = np.full(width, -1)
    other[parts] = parts[:, ::-1]
    rising, falling = (np.flatnonzero((other[columns] >= 0) & x) for x in (values > 0, values < 0))
    keys = rows * np.int64(width)
    sought, present = keys[rising] + other[columns[rising]], keys[falling] + columns[falling]
    _, left, right = np.intersect1d(sought, present, assume_unique=True, return_indices=True)
    return rising[left], falling[right]


def _through_products(lower: Array, negated_upper: Array, products: Indices) -> None:
    """Only products of factors that are not negative, as all of the model's own are."""
    first, second, product = products[(lower[products[:, :2]] >= 0).all(axis=1)].T
    np.maximum.at(lower, product, lower[first] * lower[second])
    np.fmax.at(negated_upper, product, -negated_upper[first] * negated_upper[second])
    for one, other in ((first, second), (second, first)):
        np.fmax.at(negated_upper, one, negated_upper[product] / lower[other])
