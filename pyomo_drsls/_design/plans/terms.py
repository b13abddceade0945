"""The rows that bound a plan's cost or limits, once Φu is fixed.

Each scalar is then a mean that moves with the plan, plus deviations that do not. So an average
over the samples is a convex function of one variable, and a few of its chords lie just above it.
"""

from __future__ import annotations

import numpy as np

from ..._problem.arrays import Array, Indices
from ..._problem.functions import tail_widths
from ..._problem.scalars import Scalars, Squares
from ..._solvers.conic.cone_program import ONE, ConeBuilder

# The most knots over a tail, and over all the samples. With no more samples, chords are exact.
_TAIL_KNOTS, _KNOTS = 6, 12


class PlanTerms:
    """``means`` and ``margins`` have a form for each scalar, as ``ConeBuilder.add_forms`` takes.

    Attributes:
        maximum_scales: the typical magnitude of each maximum, in which its helpers are measured.
    """

    def __init__(
        self,
        builder: ConeBuilder,
        scalars: Scalars,
        tail: float,
        typical_signals: Array,
        parts: tuple[Array, Array, Array],
    ) -> None:
        self._builder, self.scalars, self._tail = builder, scalars, tail
        self._means, self._margins, self._deviations = parts
        self._sizes = np.abs(scalars.directions) @ typical_signals
        self.branch_scales = scalars.steepness * self._sizes[scalars.branch_directions]
        self.branch_scales[self.branch_scales == 0] = 1.0
        self.maximum_scales = np.full(len(scalars.maximum_functions), np.inf)
        np.minimum.at(self.maximum_scales, scalars.branch_maxima, self.branch_scales)

    def subtract_maxima(
        self, totals: Indices, weights: Array, *, is_cost: bool, slacks: Indices | None = None
    ) -> None:
        """Take each maximum's bound, times its weight, from its row in ``totals``.

        ``slacks`` has a column for each branch, which lowers it in units of its size.
        """
        builder, scalars = self._builder, self.scalars
        owners, is_piece = scalars.branch_maxima, scalars.is_piece
        sizes, rows = self.maximum_scales[owners], totals[owners]
        weights = (weights * self.maximum_scales)[owners]
        margins = (scalars.steepness / sizes)[:, None] * self._margins[scalars.branch_directions]
        is_shared = np.bincount(owners)[owners] > 1
        builder.add_forms(rows[~is_shared], -(weights[:, None] * margins)[~is_shared])

        branch = np.nonzero(is_piece)[0]
        along, slopes = scalars.branch_directions[branch], scalars.slopes[is_piece] / sizes[branch]
        pieces = slopes[:, None] * self._means[along]
        pieces[:, ONE] += scalars.offsets[is_piece] / sizes[branch]
        widths = tail_widths(self._deviations.shape[1], self._tail)
        worst = -np.sort(-slopes[:, None] * self._deviations[along], axis=1)[:, : len(widths)]
        # One piece alone needs only its CVaR. The others are z + Σ mean (piece + θ − z)₊/α + toll.
        is_alone = np.bincount(owners[branch])[owners[branch]] == 1
        pieces[is_alone, ONE] += worst[is_alone] @ widths
        places, factors = rows[branch], weights[branch]
        places[~is_alone], factors[~is_alone] = builder.not_negative((~is_alone).sum()), 1.0
        builder.add_forms(places, -factors[:, None] * pieces)
        if slacks is not None:
            builder.add(places, slacks[branch], factors * (self.branch_scales / sizes)[branch])
        if is_alone.all():
            return
        branch, caps, worst = branch[~is_alone], places[~is_alone], worst[~is_alone]
        _, first, number = np.unique(owners[branch], return_index=True, return_inverse=True)
        thresholds, levels = builder.variables(len(first)), builder.variables(len(branch))
        builder.add(rows[branch[first]], thresholds, -weights[branch[first]])
        builder.add(caps, [thresholds[number], levels])

        split = np.flatnonzero(is_shared & margins.any(axis=1))
        lifts, tolls = builder.variables(len(split)), builder.variables(len(split))
        cones = builder.cones([3] * len(split)).reshape(-1, 3)
        builder.add(cones[:, :2], lifts[:, None])
        builder.add(cones[:, :2], tolls[:, None], [1.0, -1.0])
        builder.add_forms(cones[:, 2], margins[split])
        builder.add(rows[split], tolls, -weights[split])
        is_lifted = np.isin(branch, split)
        builder.add(caps[is_lifted], lifts[np.searchsorted(split, branch[is_lifted])], -1.0)

        # Pieces of one slope share an excess. For the cost, which needs no proof here, those of
        # one sign do: adding theirs up would overstate it far more than this understates it.
        kinds = branch + 1j * (np.sign(slopes) if is_cost else slopes)[~is_alone]
        _, first, number = np.unique(kinds, return_index=True, return_inverse=True)
        excesses = builder.variables(len(first))
        builder.add(builder.not_negative(len(first)), excesses)
        builder.add(rows[branch[first]], excesses, -weights[branch[first]])
        self._add_chords(excesses[number], levels, worst, widths)

    def _add_chords(self, excesses: Indices, levels: Indices, worst: Array, widths: Array) -> None:
        """excess ≥ Σᵢ widthᵢ·(worstᵢ + level)₊."""
        count = min(len(widths), _TAIL_KNOTS if self._tail < 0.5 else _KNOTS)
        ranks = np.linspace(0, len(widths) - 1, count).round().astype(int)
        knots = -worst[:, ranks]
        heights = np.cumsum(worst * widths, axis=1)[:, ranks] + np.cumsum(widths)[ranks] * knots
        runs = np.diff(knots, axis=1)
        is_line = np.column_stack([runs > 1e-9, np.ones(len(knots), dtype=bool)])
        slopes = np.ones(knots.shape)
        np.divide(np.diff(heights, axis=1), runs, out=slopes[:, :-1], where=is_line[:, :-1])
        piece, rows = np.nonzero(is_line)[0], self._builder.not_negative(is_line.sum())
        self._builder.add(rows, excesses[piece])
        self._builder.add(rows, levels[piece], -slopes[is_line])
        self._builder.add(rows, ONE, (slopes * knots - heights)[is_line])

    def roots(self, squares: Squares) -> tuple[Indices, Array]:
        """A column above RMS + m for each piece, and the size in which it is measured."""
        builder, along = self._builder, squares.directions
        sizes = np.abs(squares.slopes) * self._sizes[along]
        sizes[sizes == 0] = sizes.max()
        slopes, roots = squares.slopes / sizes, builder.variables(len(sizes))
        cones = builder.cones([3] * len(sizes)).reshape(-1, 3)
        builder.add(cones[:, 0], roots)
        builder.add_forms(cones[:, 0], -np.abs(slopes)[:, None] * self._margins[along])
        builder.add_forms(cones[:, 1], slopes[:, None] * self._means[along])
        spreads = slopes * self._deviations.std(axis=1)[along]
        builder.add(cones[:, 1:], ONE, np.column_stack([squares.offsets / sizes, spreads]))
        return roots, sizes

    def total(self, squares: Squares) -> tuple[Indices, float]:
        """A column above the bound on ``squares``, and the size in which it is measured."""
        builder, (roots, sizes) = self._builder, self.roots(squares)
        size, total = float(np.linalg.norm(sizes)), builder.variables(1)
        cone = builder.cones([len(roots) + 1 + (not squares.is_root)])
        builder.add(cone[-len(roots) :], roots, sizes / size)
        if squares.is_root:
            builder.add(cone[0], total)
            return total, size
        builder.add(cone[:2], total, 0.5)
        builder.add(cone[:2], ONE, [0.5, -0.5])
        return total, size**2
