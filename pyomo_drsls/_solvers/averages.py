"""Supporting hyperplanes of the sample averages, computed for many averages at once.

A trajectory is ηᵢ = η̄ + Φdᵢ with dᵢ = Θ(eᵢ − ē). Cuts are stated in η̄ and Φ, so they hold for
every ρ, σ and δ, and for every y₀.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._model.formulation import Average
from .._problem.arrays import Array, Indices
from .._problem.functions import ATOMS, tail_weights
from .compiler import Compiled
from .linear import RowBlock

AffineForm = tuple[Array, Array, Indices, Array]


@dataclass(frozen=True, eq=False)
class Batch:
    """Averages of one shape, along the first axis. ``spans`` says which pieces each atom has."""

    members: Indices
    spans: list[tuple[str, slice]]
    tail: float
    support: Indices
    matrix: Array
    offset: Array
    shifts: Indices
    shift_scales: Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Averages at one point, and what is needed to make their cuts there."""

    values: Array
    parts: list[tuple[Batch, Indices, Array, Array | None]]


class SampleAverages:
    """The averages of a compiled model. ``position`` maps the model's columns to the LP's."""

    def __init__(self, compiled: Compiled, position: Indices) -> None:
        metadata = compiled.metadata
        scaled = metadata.scaled
        self._compiled, self._position = compiled, position
        self.spread = scaled.Theta @ (scaled.samples - scaled.samples.mean(axis=0)).T
        self._covariance = self.spread @ self.spread.T / len(scaled.samples)
        self._constant = metadata.phi.constant
        self._plus, self._minus = np.zeros((2, *self._constant.shape), dtype=np.intp)
        self._phi_scales = np.zeros(self._constant.shape)
        plus, minus = compiled.phi_columns
        free = metadata.phi.free
        self._plus[free], self._minus[free] = position[plus], position[minus]
        self._phi_scales[free] = compiled.scales[plus]
        self._mean, self._mean_scales = self._locate(compiled.model.response.mean.values())
        self.columns, self._scales = self._locate(x.variable for x in metadata.averages)
        self.all = np.ones(len(self.columns), dtype=bool)
        self.restate()

    @property
    def n_samples(self) -> int:
        return self.spread.shape[1]

    def restate(self) -> None:
        """Read the functions that the metadata holds now."""
        alike = defaultdict(list)
        for index, average in enumerate(self._compiled.metadata.averages):
            atoms = average.function.atoms
            support = sorted({row for atom in atoms for row in atom.support.tolist()})
            shape = tuple((atom.kind, len(atom.offset)) for atom in atoms)
            key = shape, average.tail, len(support), len(average.shifts)
            alike[key].append((index, average, support))
        self.batches = [self._batch(members) for members in alike.values()]

    def first_cuts(self, wanted: np.ndarray) -> list[tuple[RowBlock, Indices]]:
        """Jensen's inequality: an average is at least its function of the mean trajectory."""
        cuts = []
        for batch in self.batches:
            chosen = np.flatnonzero(wanted[batch.members])
            slopes = _first_slopes(batch)
            owners = np.repeat(chosen, len(slopes))
            if len(owners):
                means = np.tile(slopes, (len(chosen), 1))
                cuts.append(self._rows(batch, owners, means, None))
        return cuts

    def floors(self) -> Array:
        """Zero for the average of an ∞-norm, whose pieces come in opposite pairs; else −∞."""
        floors = np.full(len(self.columns), -np.inf)
        for batch in self.batches:
            if [kind for kind, _ in batch.spans] == ["max"] and not batch.shifts.size:
                pieces, half = np.dstack([batch.matrix, batch.offset]), batch.offset.shape[1] // 2
                if pieces.shape[1] == 2 * half:
                    is_norm = (pieces[:, :half] == -pieces[:, half:]).all(axis=(1, 2))
                    floors[batch.members[is_norm]] = 0.0
        return floors

    def spread_cuts(self) -> list[RowBlock]:
        """A norm's average bounds each gain of its signals, if the samples span all directions.

        With weights sᵢ of mean zero that pick column j out of the dᵢ, Φ[r, j] is the mean of
        sᵢηᵢ[r], and so at most maxᵢ|sᵢ| times the mean of |ηᵢ[r] − any constant|.
        """
        largest, cuts = self._largest_weights, []
        for batch in self.batches:
            if all(kind in ("norm1", "norm2") for kind, _ in batch.spans):
                is_alone = (batch.matrix != 0).sum(axis=2, keepdims=True) == 1
                weights = (np.abs(batch.matrix) * is_alone).max(axis=1)
                sizes = self._phi_scales[batch.support] * weights[:, :, None] / largest
                member, signal, column = np.nonzero(sizes)
                row, owners = batch.support[member, signal], batch.members[member]
                slopes = sizes[member, signal, column] / self._scales[owners]
                parts = self._plus[row, column], self._minus[row, column]
                columns, ones = np.column_stack([*parts, self.columns[owners]]), np.ones(len(row))
                for sign in (ones, -ones):
                    values = np.column_stack([sign, -sign, -1 / slopes])
                    cuts.append(RowBlock.at_most(columns, values, 0 * ones))
        return cuts

    @cached_property
    def _largest_weights(self) -> Array:
        picks = np.linalg.pinv(self.spread)
        is_exact = np.abs(self.spread @ picks - np.eye(len(self.spread))).max() < 1e-8
        # Twice what is needed, which leaves room for the rounding in the weights.
        return np.where(is_exact, 2 * self.n_samples * np.abs(picks).max(axis=0), np.inf)

    def ceilings(self, x: Array) -> Array:
        """Upper bounds on the averages from the covariance alone, in the LP's units."""
        values = np.empty(len(self.columns))
        phi = self._phi(x)
        for batch in self.batches:
            centre, gains = self._affine(batch, slice(None), x, phi)
            variances = np.maximum(((gains @ self._covariance) * gains).sum(axis=2), 0.0)
            at_mean = _outcomes(batch, centre[:, :, None])[:, 0]
            values[batch.members] = at_mean + np.sqrt(variances / batch.tail).sum(axis=1)
        return values / self._scales

    def evaluate(self, x: Array, wanted: np.ndarray) -> Evaluation:
        """The ``wanted`` averages at x, in the LP's units; the others are left at zero."""
        values, phi, parts = np.zeros(len(self.columns)), self._phi(x), []
        for batch in self.batches:
            chosen = np.flatnonzero(wanted[batch.members])
            if not len(chosen):
                continue
            centre, gains = self._affine(batch, chosen, x, phi)
            pieces = gains.reshape(centre.size, -1) @ self.spread
            pieces += centre.reshape(-1, 1)
            pieces = pieces.reshape(*centre.shape, -1)
            outcomes = _outcomes(batch, pieces)
            weights = tail_weights(outcomes, batch.tail) if batch.tail < 1 else None
            means = outcomes.mean(axis=1) if weights is None else (outcomes * weights).sum(axis=1)
            values[batch.members[chosen]] = means
            parts.append((batch, chosen, pieces, weights))
        return Evaluation(values / self._scales, parts)

    def cuts(self, at: Evaluation, wanted: np.ndarray) -> list[tuple[RowBlock, Indices]]:
        """Cuts that touch the ``wanted`` averages, each block with the averages that it bounds."""
        cuts = []
        for batch, chosen, pieces, weights in at.parts:
            kept = wanted[batch.members[chosen]]
            if not kept.any():
                continue
            slopes = _slopes(batch, pieces if kept.all() else pieces[kept])
            share = 1 / self.n_samples
            if weights is not None:
                slopes *= weights[kept][:, None, :]
                share = 1.0
            moments = slopes.reshape(-1, self.n_samples) @ self.spread.T * share
            moments = moments.reshape(*slopes.shape[:2], -1)
            cuts.append(self._rows(batch, chosen[kept], slopes.sum(axis=2) * share, moments))
        return cuts

    def affine_form(self, batch: Batch, chosen: Indices) -> AffineForm:
        """The pieces, in each average's own unit, as ``(matrix @ X + constant) @ (1, dᵢ)``.

        X is ``scales`` times the ``columns``, where a positive part stands for the whole entry.
        """
        support, sizes = batch.support[chosen], self._scales[batch.members[chosen], None, None]
        matrix = batch.matrix[chosen]
        columns = np.column_stack([self._mean, self._plus])[support]
        scales = np.column_stack([self._mean_scales, self._phi_scales])[support]
        constant = np.dstack([batch.offset[chosen], matrix @ self._constant[support]])
        if shifted := batch.shifts.shape[1]:
            lowered = np.tile(-np.eye(matrix.shape[1], shifted), (len(matrix), 1, 1))
            matrix, first = np.dstack([matrix, lowered]), np.arange(columns.shape[2]) == 0
            columns = np.hstack([columns, batch.shifts[chosen][:, :, None] * first])
            scales = np.hstack([scales, batch.shift_scales[chosen][:, :, None] * first])
        return matrix / sizes, constant / sizes, columns, scales

    def sample_pieces(self, batch: Batch, width: int) -> tuple[sparse.csr_array, Array]:
        """The pieces as a matrix over ``width`` columns and a constant: by average, then sample."""
        matrix, constant, columns, scales = self.affine_form(batch, np.arange(len(batch.members)))
        data = np.vstack([np.ones(self.n_samples), self.spread])
        values = np.einsum("kps,ksd,di->kipsd", matrix, scales, data)
        places = np.nonzero(values)
        rows = np.ravel_multi_index(places[:3], values.shape[:3])
        entries = values[places], (rows, columns[places[0], *places[3:]])
        on_plus = sparse.csr_array(entries, (np.prod(values.shape[:3]), width))
        free = self._phi_scales != 0
        parts = np.ones(free.sum()), (self._plus[free], self._minus[free])
        on_minus = on_plus @ sparse.csr_array(parts, (width, width))
        return on_plus - on_minus, (constant @ data).transpose(0, 2, 1).ravel()

    def _rows(
        self, batch: Batch, chosen: Indices, means: Array, moments: Array | None
    ) -> tuple[RowBlock, Indices]:
        """Rows for subgradients sᵢ with Σωᵢsᵢ = ``means`` and Σωᵢsᵢdᵢᵀ = ``moments``."""
        owners, support = batch.members[chosen], batch.support[chosen]
        back = batch.matrix[chosen].transpose(0, 2, 1)
        count, shifted = len(chosen), batch.shifts.shape[1]
        constant = (means * batch.offset[chosen]).sum(axis=1)
        columns = [self.columns[owners, None], self._mean[support], batch.shifts[chosen]]
        values = [
            -self._scales[owners, None],
            (back @ means[:, :, None])[:, :, 0] * self._mean_scales[support],
            -means[:, :shifted] * batch.shift_scales[chosen],
        ]
        if moments is not None:
            on_phi = back @ moments
            constant += (on_phi * self._constant[support]).sum(axis=(1, 2))
            on_plus = (on_phi * self._phi_scales[support]).reshape(count, -1)
            columns += [part[support].reshape(count, -1) for part in (self._plus, self._minus)]
            values += [on_plus, -on_plus]
        sizes = self._scales[owners]
        scaled = np.concatenate(values, axis=1) / sizes[:, None]
        return RowBlock.at_most(np.concatenate(columns, axis=1), scaled, -constant / sizes), owners

    def _affine(
        self, batch: Batch, chosen: Indices | slice, x: Array, phi: Array
    ) -> tuple[Array, Array]:
        """Each piece is ``centre + gains @ dᵢ``."""
        matrix, support = batch.matrix[chosen], batch.support[chosen]
        mean = x[self._mean] * self._mean_scales
        centre = (matrix @ mean[support][:, :, None])[:, :, 0] + batch.offset[chosen]
        if shifted := batch.shifts.shape[1]:
            centre[:, :shifted] -= x[batch.shifts[chosen]] * batch.shift_scales[chosen]
        return centre, matrix @ phi[support]

    def _phi(self, x: Array) -> Array:
        return self._constant + (x[self._plus] - x[self._minus]) * self._phi_scales

    def _locate(self, variables: Iterable[object]) -> tuple[Indices, Array]:
        columns = self._compiled.columns(variables)
        return self._position[columns], self._compiled.scales[columns]

    def _batch(self, members: list[tuple[int, Average, list[int]]]) -> Batch:
        indices, averages, supports = zip(*members, strict=True)
        atoms = averages[0].function.atoms
        ends = np.cumsum([0, *(len(atom.offset) for atom in atoms)]).tolist()
        spans = [(atom.kind, slice(*ends[at : at + 2])) for at, atom in enumerate(atoms)]
        support = np.array(supports, dtype=np.intp)
        matrix = np.zeros((len(members), ends[-1], support.shape[1]))
        offset = np.zeros(matrix.shape[:2])
        for at, average in enumerate(averages):
            for atom, (_, span) in zip(average.function.atoms, spans, strict=True):
                matrix[at, span][:, support[at].searchsorted(atom.support)] = atom.matrix
                offset[at, span] = atom.offset
        shifts, sizes = self._locate(shift for average in averages for shift in average.shifts)
        shape, tail = (len(members), len(averages[0].shifts)), averages[0].tail
        shifts, sizes = shifts.reshape(shape), sizes.reshape(shape)
        return Batch(np.array(indices), spans, tail, support, matrix, offset, shifts, sizes)


def _outcomes(batch: Batch, pieces: Array) -> Array:
    """The function of each average (first axis) on each sample (last axis)."""
    values = [ATOMS[kind].value(pieces[:, span], 1) for kind, span in batch.spans]
    return sum(values[1:], values[0])


def _slopes(batch: Batch, pieces: Array) -> Array:
    """A subgradient with respect to the pieces, on each sample."""
    slopes = [ATOMS[kind].slope(pieces[:, span], 1) for kind, span in batch.spans]
    return slopes[0] if len(slopes) == 1 else np.concatenate(slopes, axis=1)


def _first_slopes(batch: Batch) -> Array:
    """Each atom's first slopes in turn, while every other atom keeps one subgradient."""
    atoms = [(ATOMS[kind], span) for kind, span in batch.spans]
    firsts = [atom.first_slopes(span.stop - span.start) for atom, span in atoms]
    kept = [own[0] * (not atom.is_even) for (atom, _), own in zip(atoms, firsts, strict=True)]
    slopes = [np.tile(np.concatenate(kept), (len(own), 1)) for own in firsts]
    for rows, own, (_, span) in zip(slopes, firsts, atoms, strict=True):
        rows[:, span] = own
    return np.vstack(slopes)
