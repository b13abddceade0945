"""Coordinates in which a program has no equality rows."""

import numpy as np
from scipy import linalg, sparse

from ...._problem.arrays import Array, Indices

# The most numbers in any one array, which keeps the whole under about a gigabyte.
MOST_ENTRIES = 16_000_000
# How far one coordinate may move an entry of y, before rounding spoils the steps or the basis.
_HARMLESS_GROWTH, _MOST_GROWTH = 1e3, 1e10


class UnsuitableError(Exception):
    """The model is too large, or of a form that only the cuts can take."""


class Space:
    """The LP's columns are ``to_columns @ (y, a)``, with y = ``origin`` + ``basis`` @ θ.

    Each pair of a positive and a negative part becomes its difference, in y, and its sum, in a.
    ``place`` is each column's entry of y, which ends with ``extra`` entries of no column.
    """

    def __init__(self, count: int, plus: Indices, minus: Indices, extra: int) -> None:
        own = np.setdiff1d(np.arange(count), minus)
        self.n_y, self.n_sums = len(own) + extra, len(plus)
        self._plus, self._minus = plus, minus
        self.place = np.zeros(count, dtype=np.intp)
        self.place[own] = np.arange(len(own))
        self.differences = self.place[minus] = self.place[plus]
        shares = np.ones(count)
        shares[plus], shares[minus] = 0.5, -0.5
        sums = self.n_y + np.arange(len(plus))
        values = np.append(shares, np.full(2 * len(plus), 0.5))
        entries = np.r_[np.arange(count), plus, minus], np.r_[self.place, sums, sums]
        self.to_columns = sparse.csr_array((values, entries), (count, self.n_y + len(plus)))

    def eliminate(
        self, rows: sparse.csr_array, values: Array, defined: Indices, keep: Indices
    ) -> Indices:
        """Eliminate ``rows @ x = values``, and return the places in θ of the columns ``keep``.

        A row is solved for the column that it has ``defined``, or for any other if that is −1.
        """
        rows = sparse.csr_array(rows @ self.to_columns)
        if np.any(rows.data[rows.indices >= self.n_y]):
            raise UnsuitableError
        affine = sparse.hstack([rows[:, : self.n_y], -values[:, None]], format="csr")
        pivots = self.place[defined[defined >= 0]]
        free = np.setdiff1d(np.arange(self.n_y + 1), pivots)
        solved = affine[defined >= 0]
        inverses = 1 / solved[np.arange(len(pivots)), pivots]
        entries, shape = (pivots, np.arange(len(pivots))), (self.n_y + 1, len(pivots))
        step = sparse.eye_array(self.n_y + 1, format="csr")
        step = step - sparse.csr_array((inverses, entries), shape) @ solved
        # Definitions rest on one another at most four deep: Φu, Φy, ΦΘ, a cone's side.
        for _ in range(2):
            step = step @ step
        mapping = step[:, free]
        kept = np.searchsorted(free, self.place[keep])
        if (defined < 0).any():
            narrowing, left = _solve_for_some((affine[defined < 0] @ mapping).toarray(), kept)
            mapping, kept, free = mapping @ narrowing, np.searchsorted(left, kept), free[left]
        if np.abs((affine @ mapping).data).max(initial=0.0) > 1e-9:
            raise UnsuitableError
        self._free = free[:-1]
        is_split = self.to_columns[keep].nnz > len(keep)
        if is_split or not np.array_equal(free[kept], self.place[keep]):
            raise UnsuitableError
        self.basis = sparse.csr_array(mapping[:-1, :-1])
        self.origin = mapping[:-1, [-1]].toarray().ravel()
        self._rotated, self._rotation = np.zeros(0, dtype=np.intp), np.zeros((self.n_y, 0))
        growth = np.abs(self.basis.data).max()
        if growth > _MOST_GROWTH or self.n_y * len(self._free) > MOST_ENTRIES:
            raise UnsuitableError
        if growth > _HARMLESS_GROWTH:
            self._orthonormalise(kept)
        return kept

    def coordinates(self, y: Array) -> Array:
        """The θ of a point y."""
        theta = y[self._free]
        theta[self._rotated] = y @ self._rotation
        return theta

    def with_sums(self, on_theta: Array, on_u: Array) -> Array:
        """A vector over θ and a, from one over θ and one over u."""
        return np.concatenate([on_theta, on_u[self.n_y : self.n_y + self.n_sums]])

    def on_entries(self, vector: Array) -> Array:
        """A vector over θ and a as one over y and a, where a coordinate is an entry of y."""
        on_y, on_theta = np.zeros(self.n_y), vector[: len(self._free)].copy()
        on_theta[self._rotated] = 0.0
        on_y[self._free] = on_theta
        return np.concatenate([on_y, vector[len(on_theta) :]])

    def bounds(self, of_columns: Array) -> tuple[Array, np.ndarray]:
        """What bounds on the columns imply for θ and a, and which entries of y they bound."""
        on_y = np.repeat([[-np.inf], [np.inf]], self.n_y, axis=1)
        on_y[:, self.place] = of_columns
        plus, minus = of_columns[:, self._plus], of_columns[:, self._minus]
        on_y[:, self.differences] = plus - minus[::-1]
        largest = np.abs(on_y).max(axis=0)
        is_bounded, on_theta = np.isfinite(largest), on_y[:, self._free]
        if len(self._rotated):
            on_theta[:, self._rotated] = np.outer([-1, 1], self._rotated_bounds(largest))
        return np.hstack([on_theta, plus + minus]), is_bounded

    def _rotated_bounds(self, largest: Array) -> Array:
        """Bounds on the orthonormalised θ, by weighted least squares on the bounds of y."""
        rows = np.flatnonzero(self._rotation.any(axis=1) & np.isfinite(largest))
        weighted = self._rotation[rows] / (largest + np.abs(self.origin) + 1e-6)[rows, None]
        inverse = np.linalg.pinv(weighted, 1e-15)
        error = np.abs(inverse @ weighted - np.eye(len(inverse))).sum(axis=1).max()
        reach = np.abs(inverse).sum(axis=1)
        return reach + 2 * error * reach.max() if error < 0.5 else reach + np.inf

    def _orthonormalise(self, kept: Indices) -> None:
        """Orthonormalise the basis by QR, since an unstable plant amplifies rounding in Φu."""
        basis = self.basis.toarray()
        self._rotated = np.setdiff1d(np.flatnonzero(np.count_nonzero(basis, axis=0) > 1), kept)
        rows = np.flatnonzero(basis[:, self._rotated].any(axis=1))
        block = np.ix_(rows, self._rotated)
        basis[block] = linalg.qr(basis[block], mode="economic")[0]
        self._rotation, self.basis = basis[:, self._rotated], sparse.csr_array(basis)
        self.origin -= self._rotation @ (self.origin @ self._rotation)


def _solve_for_some(rows: Array, kept: Indices) -> tuple[sparse.csr_array, Indices]:
    """Solve ``rows @ (θ, 1) = 0`` for entries of θ that are not ``kept``, in terms of the rest."""
    candidates = rows.copy()
    candidates[:, kept] = candidates[:, -1] = 0.0
    q, r, order = linalg.qr(candidates, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(r)) > 1e-10).sum())
    left = np.sort(order[rank:])
    narrowing = np.eye(rows.shape[1])[:, left]
    if rank:
        right = q[:, :rank].T @ rows[:, left]
        narrowing[order[:rank]] = -linalg.solve_triangular(r[:rank, :rank], right)
    return sparse.csr_array(narrowing * (np.abs(narrowing) > 1e-14)), left
