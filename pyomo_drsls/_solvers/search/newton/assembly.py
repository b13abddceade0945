"""A core's relaxation as a conic program, with the samples of some averages written out."""

import numpy as np
from scipy import sparse

from ...._problem.arrays import Array, Indices, Mask, sums_at
from ...averages import Batch
from ...core import Core, Proof, Region
from ...linear import RowBlock
from .method import DualBound
from .samples import SampleRows
from .space import MOST_ENTRIES, Space, UnsuitableError
from .system import System

# A bound beyond this would only harm the conditioning. Leaving it out is a relaxation.
_FARTHEST = 1e7


class ConicProgram:
    """The averages and caps whose columns are ``working`` are exact; the others are relaxed.

    ``system``'s first rows hold the envelopes and the box, and change with the box.
    ``bounds`` keeps what ``space.bounds`` gave at each level of the cost.
    """

    def __init__(self, core: Core, working: np.ndarray) -> None:
        self._core = core
        compiled, averages = core.compiled, core.averages
        exact = working[averages.columns]
        chosen = [(x, np.flatnonzero(exact[x.members])) for x in averages.batches]
        chosen = [(batch, members) for batch, members in chosen if len(members)]
        thresholds = sum(len(members) for batch, members in chosen if batch.tail < 1)
        plus, minus = (core.position[columns] for columns in compiled.split_columns)
        space = self.space = Space(len(core.cost), plus, minus, thresholds)
        self._factors = self._eliminate_equalities()

        data = np.vstack([np.ones(averages.n_samples), averages.spread])
        blocks, totals, last = [], [], space.n_y
        for batch, members in chosen:
            own = last - 1 - np.arange(len(members) if batch.tail < 1 else 0)
            last -= len(own)
            blocks.append(self._sample_rows(batch, members, own, data))
            values = space.place[averages.columns[batch.members[members]]]
            totals.append(self._rows_in_y(np.column_stack([values, own] if len(own) else [values])))

        box_rows = self._box_rows(Region(core.root, core.root))
        self.box_span = slice(len(box_rows.upper))
        rows, limits = self._inequalities(working)
        in_y = [box_rows.matrix(space.to_columns.shape[1]), rows @ space.to_columns, *totals]
        limits = np.concatenate([box_rows.upper, limits, np.zeros(exact.sum())])
        stacked = sparse.vstack(in_y, format="csr")
        self.system = System(space, stacked, limits, blocks, data, *self._cones())
        self.cost = core.cost @ space.to_columns
        self.bounds: dict[float, tuple[Array, Mask]] = {}

    def restrict(self, region: Region, u: Array) -> None:
        """Load a box's rows. The factors that it fixes are set in ``u``, and held from now on."""
        rows, box = self._box_rows(region), region.box
        self.system.rows.data[: len(rows.values)] = rows.values
        self.system.limits[self.box_span] = rows.upper
        fixed, space = box[0] == box[1], self.space
        theta = space.coordinates(u[: space.n_y])
        theta[self._factors[fixed]] = box[0, fixed]
        u[: space.n_y] = space.origin + space.basis @ theta
        self.system.fixed = self._factors[fixed]

    def proof(self, bound: DualBound, level: float, region: Region) -> Proof:
        """The bound with one multiplier per row. Merging a row's two sides keeps it valid."""
        own, box = bound.z[self.box_span] * self.box_used, region.box
        envelopes, lower, upper = np.split(own, [len(self._signs), len(own) - box.shape[1]])
        on_factors = lower - upper
        on_factors[box[0] == box[1]] = bound.slopes
        multipliers = on_factors, -self._signs * envelopes, self.duals(bound.z)
        offset = self._core.program.offset
        return Proof(min(bound.value, level) + offset, level + offset, region, *multipliers)

    def point(self, u: Array, tight: np.ndarray) -> Array:
        """The core's columns at u, where one part of each ``tight`` split variable is zero."""
        space, own = self.space, u[: len(self.cost)].copy()
        own[space.n_y :][tight] = np.abs(own[space.differences[tight]])
        return space.to_columns @ own

    def duals(self, z: Array) -> Array:
        """The multipliers of the core's inequality rows, positive on a lower side."""
        rows, places, signs = self._sources
        return sums_at(rows, -signs * z[self.box_span.stop + places], len(self._core.rows))

    def _eliminate_equalities(self) -> Indices:
        core, program = self._core, self._core.program
        rows = np.flatnonzero(program.row_lower == program.row_upper)
        defined = core.defined[rows]
        matrix, values = core.matrix[rows], program.row_upper[rows]
        fixed = np.setdiff1d(np.flatnonzero(core.lower == core.upper), core.factors)
        if len(fixed):
            matrix = sparse.vstack([matrix, sparse.eye_array(len(core.cost), format="csr")[fixed]])
            values = np.concatenate([values, core.lower[fixed]])
            defined = np.concatenate([defined, np.full(len(fixed), -1)])
        return self.space.eliminate(matrix, values, defined, core.factors)

    def _inequalities(self, working: np.ndarray) -> tuple[sparse.csr_array, Array]:
        """The rows and bounds that every box shares, each side as a row ≤ its limit."""
        core = self._core
        bounds = RowBlock.of(sparse.eye_array(len(core.cost), format="csr"), core.lower, core.upper)
        jensen = [block for block, _ in core.averages.first_cuts(~working[core.averages.columns])]
        rows = RowBlock.join([core.own_rows(), core.lazy_rows(), bounds, *jensen])
        first_lazy, first_bound = len(core.rows), len(core.rows) + len(core.caps)
        counted = rows.lower != rows.upper
        counted[first_lazy:first_bound] = working[core.caps]
        counted[first_bound + core.factors] = False
        capped, floored = counted & (rows.upper < _FARTHEST), counted & (rows.lower > -_FARTHEST)
        sources = np.concatenate([np.flatnonzero(capped), np.flatnonzero(floored)])
        signs = np.repeat([1.0, -1.0], [capped.sum(), floored.sum()])
        own = np.flatnonzero(sources < first_lazy)
        self._sources = sources[own], own, signs[own]
        matrix = rows.matrix(len(core.cost))[sources]
        matrix.data *= np.repeat(signs, np.diff(matrix.indptr))
        return matrix, np.concatenate([rows.upper[capped], -rows.lower[floored]])

    def _box_rows(self, region: Region) -> RowBlock:
        """Envelopes and bounds as rows in y, in a pattern that every box shares."""
        core, box = self._core, region.box
        envelopes, count = core.envelopes.rows(region.corners), len(core.factors)
        signs = self._signs = np.where(envelopes.lower > -np.inf, -1.0, 1.0)
        limits = np.where(signs < 0, -envelopes.lower, envelopes.upper)
        limits = np.concatenate([limits, -box[0], box[1]])
        counts = np.concatenate([envelopes.counts, np.ones(2 * count, dtype=np.intp)])
        values = np.append(envelopes.values * np.repeat(signs, 3), np.repeat([-1.0, 1.0], count))
        used = np.abs(limits) < _FARTHEST
        used[len(signs) :] &= np.tile(box[0] != box[1], 2)
        # With a factor fixed, the second corner of an envelope repeats the first.
        used[: len(signs)] &= ~core.envelopes.repeats(region.corners)
        columns = self.space.place[np.concatenate([envelopes.columns, core.factors, core.factors])]
        limits, self.box_used = np.where(used, limits, 1.0), used
        return RowBlock(counts, columns, values * np.repeat(used, counts), limits - np.inf, limits)

    def _rows_in_y(self, places: Indices) -> sparse.csr_array:
        """Rows −y[first] + y[second], or just the first term."""
        count, length = places.shape
        values, starts = np.tile([-1.0, 1.0][:length], count), length * np.arange(count + 1)
        width = self.space.to_columns.shape[1]
        return sparse.csr_array((values, places.ravel(), starts), (count, width))

    def _sample_rows(
        self, batch: Batch, members: Indices, thresholds: Indices, data: Array
    ) -> SampleRows:
        kind, is_risk = batch.spans[0][0], batch.tail < 1
        if kind not in ("norm1", "norm2", "max"):
            raise UnsuitableError
        matrix, constant, columns, scales = self._core.averages.affine_form(batch, members)
        places = self.space.place[columns]
        count, pieces, signals = matrix.shape
        is_norm = kind == "norm2" and pieces > 1
        if len(batch.spans) > 1 or (is_risk and is_norm) or (kind == "norm1" and pieces > 1):
            raise UnsuitableError
        width, samples = data.shape
        hessians = count * (signals + 1) ** 2 * max(width**2, samples)
        if max(hessians, width**2 * samples) > MOST_ENTRIES:
            raise UnsuitableError
        if kind != "max" and not is_norm:
            matrix, constant = (np.concatenate([x, -x], axis=1) for x in (matrix, constant))
        if is_risk:
            # The excess over the threshold z is the maximum of each piece less z, and of zero.
            matrix = np.concatenate([matrix, -np.ones((*matrix.shape[:2], 1))], axis=2)
            one_more = (0, 0), (0, 1), (0, 0)
            matrix, constant = np.pad(matrix, one_more), np.pad(constant, one_more)
            places, scales = np.pad(places, one_more), np.pad(scales, one_more)
            places[:, -1, 0], scales[:, -1, 0] = thresholds, 1.0
        return SampleRows(is_norm, (matrix, constant, places, scales), data, batch.tail)

    def _cones(self) -> tuple[Indices, Array]:
        """The core's cones, padded with zeros to one length."""
        cones = self._core.cones
        shape = len(cones), 1 + max((len(cone.sides) for cone in cones), default=0)
        columns, scales = np.zeros(shape, dtype=np.intp), np.zeros(shape)
        for index, cone in enumerate(cones):
            columns[index] = cone.axis
            columns[index, 1 : 1 + len(cone.sides)] = cone.sides
            scales[index, : 1 + len(cone.sides)] = 1.0, *cone.stretch
        return self.space.place[columns], scales
