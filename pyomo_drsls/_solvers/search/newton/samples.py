"""The rows that a batch of averages has for each sample, and their elimination."""

import numpy as np

from ...._problem.arrays import Array, Indices, sums_at
from ...averages import AffineForm
from .cones import Lorentz


class SampleRows:
    """t[k, i] ≥ the maximum, or the 2-norm, of average k's pieces on sample i.

    The pieces are ``(matrix @ (scales · y[places]) + constant) @ data``, where ``data`` has a
    column (1, dᵢ) per sample. Row ``totals[k]`` of the program gains ``share · Σᵢ t[k, i]``.
    """

    span: slice
    own: slice
    totals: Indices
    cone: Lorentz | None = None

    def __init__(self, is_norm: bool, form: AffineForm, data: Array, tail: float) -> None:
        matrix, constant, places, scales = form
        self.is_norm, self.tail, self.share = is_norm, tail, 1 / (tail * data.shape[1])
        self._matrix, self._constant, self._data = matrix, constant, data
        self._back = np.ascontiguousarray(matrix.transpose(0, 2, 1))
        self._places, self._scales = places, scales
        count, pieces, _ = matrix.shape
        self.shape = count, pieces + is_norm, data.shape[1]
        self._squares = (self._back[:, :, None] * self._back[:, None]).reshape(count, -1, pieces)
        # The Hessian is computed as [average, signal, signal, datum, datum], and kept where free.
        products = scales[:, :, None, :, None] * scales[:, None, :, None, :]
        self._kept = np.flatnonzero(products)
        self._products = products.ravel()[self._kept]
        self.pattern = [
            np.broadcast_to(side, products.shape).ravel()[self._kept]
            for side in (places[:, :, None, :, None], places[:, None, :, None, :])
        ]

    def offsets(self) -> Array:
        """The rows' right-hand sides."""
        constant = self._constant @ self._data
        if self.is_norm:
            return np.concatenate([np.zeros_like(constant[:, :1]), constant], axis=1).ravel()
        return -constant.ravel()

    def pieces(self, y: Array) -> Array:
        gains = self._matrix @ (self._scales * y[self._places])
        return (gains.reshape(-1, len(self._data)) @ self._data).reshape(*gains.shape[:2], -1)

    def apply(self, u: Array, pieces: Array, out: Array) -> None:
        t, rows = self._epigraph(u), out[self.span].reshape(self.shape)
        if self.is_norm:
            rows[:, 0], rows[:, 1:] = -t, -pieces
        else:
            np.subtract(pieces, t[:, None], out=rows)
        out[self.totals] += self.share * t.sum(axis=1)

    def transpose(self, z: Array, out: Array) -> Array:
        """Write the part of Gᵀz along t into ``out``, and return the pieces' multipliers."""
        rows = z[self.span].reshape(self.shape)
        spent = rows[:, 0] if self.is_norm else rows.sum(axis=1)
        np.subtract(self.share * z[self.totals][:, None], spent, out=self._epigraph(out))
        return -rows[:, 1:] if self.is_norm else rows

    def gather(self, multipliers: Array, n_y: int) -> Array:
        """The transpose of :meth:`pieces`."""
        return sums_at(self._places.ravel(), self._local(multipliers).ravel(), n_y)

    def gather_terms(self, z: Array, width: int) -> Array:
        """The magnitudes of the terms that :meth:`gather` sums, for the multipliers in z."""
        rows = np.abs(z[self.span]).reshape(self.shape)[:, int(self.is_norm) :]
        local = np.abs(self._scales) * (np.abs(self._back) @ (rows @ np.abs(self._data.T)))
        return sums_at(self._places.ravel(), local.ravel(), width)

    def balance(self, z: Array) -> None:
        """Make each sample's multipliers add up to its share of the total's.

        Under CVaR, the last piece is zero, and the others must get the fraction ``tail`` in all.
        """
        rows = z[self.span].reshape(self.shape)
        if not self.is_norm:
            rows += 1e-150
        rows /= np.maximum(rows[:, :1] if self.is_norm else rows.sum(axis=1, keepdims=True), 1e-150)
        if self.is_norm:
            rows[:, 0] = 1.0
        if self.tail < 1:
            above, below = rows[:, :-1].sum(axis=1), rows[:, -1]
            on_above = np.minimum(self.tail / above.mean(axis=1, keepdims=True), 1.0)
            on_below = np.minimum((1 - self.tail) / below.mean(axis=1, keepdims=True), 1.0)
            moved = above * (1 - on_above) - below * (1 - on_below)
            rows[:, :-1] *= (1 - moved / above)[:, None]
            rows[:, -1] += moved
        rows *= self.share * z[self.totals][:, None, None]

    def factor(self, omega: Array, outer: Array) -> Array:
        """Eliminate t, and give the Hessian at ``pattern``. ``outer`` is each datum's square."""
        if self.cone is None:
            diagonal = along = omega[self.span].reshape(self.shape)
            self._inverse = rank_one = 1 / diagonal.sum(axis=1)
            self._pull = diagonal * self._inverse[:, None]
        else:
            u, weight = self.cone.u, self.cone.weight[:, 0]
            stiffness, along = 2 * u[:, 0] ** 2 - 1, u[:, 1:]
            diagonal = np.broadcast_to(weight[:, None], along.shape)
            self._inverse, rank_one = 1 / (weight * stiffness), 2 * weight / stiffness
            self._pull = along * (-2 * u[:, 0] / stiffness)[:, None]
        moved = self._back @ along
        curvature = self._squares @ diagonal
        products = (moved * rank_one[:, None])[:, :, None] * moved[:, None]
        curvature -= products.reshape(curvature.shape)
        hessian = curvature.reshape(-1, self.shape[2]) @ outer
        return hessian.ravel()[self._kept] * self._products

    def total_rows(self, n_y: int) -> tuple[Array, Array]:
        """What the elimination adds to the totals' rows, and to their compliance."""
        count = self.shape[0]
        places = self._places + n_y * np.arange(count)[:, None, None]
        rows = sums_at(places.ravel(), self._local(self._pull).ravel(), count * n_y)
        return self.share * rows.reshape(count, n_y), self.share**2 * self._inverse.sum(axis=1)

    def reduce(self, right: Array, multipliers: Array) -> tuple[Array, Array]:
        """Move t's right-hand side onto the pieces' multipliers and onto the totals."""
        own = self._epigraph(right)
        totals = self.share * (own * self._inverse).sum(axis=1)
        return multipliers + self._pull * own[:, None], totals

    def recover(self, right: Array, pieces: Array, forces: Array, out: Array) -> None:
        own = (self._epigraph(right) - self.share * forces[:, None]) * self._inverse
        np.add(own, np.einsum("krn,krn->kn", self._pull, pieces), out=self._epigraph(out))

    def start_inside(self, u: Array, room: float) -> None:
        """Put each t ``room`` above its least value."""
        pieces = self.pieces(u) + self._constant @ self._data
        least = np.linalg.norm(pieces, axis=1) if self.is_norm else pieces.max(axis=1)
        self._epigraph(u)[:] = least + room

    def _local(self, multipliers: Array) -> Array:
        moments = multipliers.reshape(-1, self.shape[2]) @ self._data.T
        return self._scales * (self._back @ moments.reshape(*multipliers.shape[:2], -1))

    def _epigraph(self, u: Array) -> Array:
        return u[self.own].reshape(self.shape[0], -1)
