"""The conic program Gu + s = h, with s in the cones, and its Newton system GᵀΩG.

u holds y, the sums a and each sample's t. A row with one entry of a is short, and the other rows
with any, and the averages' totals, are long. Eliminating a and t leaves a matrix in θ.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ...._problem.arrays import Array, Indices, sums_at
from ...duality import shrinking
from .cones import Lorentz, Orthant
from .samples import SampleRows
from .space import Space

# Above this share of nonzeros, a dense product is the faster one.
_DENSE = 0.06
# The barrier's weight on a CVaR's sample rows. At full weight, the many samples that are far from
# the tail pull the central path away from the limit, and a box takes three times the steps.
_RISK_WEIGHT = 0.1


class System:
    """``rows`` are inequalities; the last of them are the totals of ``blocks``, in order.

    The cones are ``cone_scales[k] · y[cone_places[k]]``, each with its axis first. ``fixed`` are
    the places in θ that a box holds still.
    """

    def __init__(
        self,
        space: Space,
        rows: sparse.csr_array,
        limits: Array,
        blocks: list[SampleRows],
        data: Array,
        cone_places: Indices,
        cone_scales: Array,
    ) -> None:
        self.space, self.rows, self.blocks = space, rows, blocks
        self._transposed = rows.T  # A view, so it follows the rows that change with the box.
        self._cone_places, self._cone_scales = cone_places, cone_scales
        self._outer = (data.T[:, :, None] * data.T[:, None]).reshape(data.shape[1], -1)
        self.fixed = np.zeros(0, dtype=np.intp)
        self._lay_out(limits)
        self._find_patterns()
        self._prepare_products()

    def _lay_out(self, limits: Array) -> None:
        """Give each block its spans of u and of s, with all of the orthant's rows first."""
        count, width = self.rows.shape
        total = count - sum(block.shape[0] for block in self.blocks)
        self._totals = np.arange(total, count)
        self.lorentz: list[Lorentz] = []
        for block in self.blocks:
            block.totals = np.arange(total, total := total + block.shape[0])
            block.own = slice(width, width := width + block.shape[0] * block.shape[2])
        self.n_variables, ordered = width, sorted(self.blocks, key=lambda block: block.is_norm)
        n_linear = count + sum(np.prod(x.shape) for x in ordered if not x.is_norm)
        self.orthant = Orthant(np.ones(n_linear))
        for block in ordered:
            if block.is_norm:
                block.cone = Lorentz(count, block.shape)
                self.lorentz.append(block.cone)
            block.span = slice(count, count := count + int(np.prod(block.shape)))
            if block.tail < 1:
                self.orthant.weights[block.span] = _RISK_WEIGHT
        cones, length = self._cone_places.shape
        self._cone = Lorentz(count, (cones, length, 1)) if cones else None
        self.lorentz += [self._cone] if self._cone else []
        cone_limits = np.zeros(self._cone_places.size)
        self.limits = np.concatenate([limits, *(x.offsets() for x in ordered), cone_limits])
        self.cones: list[Orthant | Lorentz] = [self.orthant, *self.lorentz]
        n_cones = sum(x.shape[0] * x.shape[2] for x in self.lorentz)
        self.degree = self.orthant.weights.sum() + n_cones

    def _find_patterns(self) -> None:
        """Precompute the index patterns of the Schur complement, so that ``factor`` only sums.

        The short rows give a diagonal D on a, a coupling B from a to y, and a Gram matrix on y.
        Eliminating a takes BᵀD⁻¹B from that matrix. It takes LD⁻¹B from the long rows, whose part
        on a is L, and adds LD⁻¹Lᵀ to their compliance 1/Ω.
        """
        n_y, rows = self.space.n_y, self.rows
        owners = self.owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        on_sums = rows.indices >= n_y
        is_long = np.bincount(owners[on_sums], minlength=rows.shape[0]) > 1
        is_long[self._totals] = True
        self._long = np.flatnonzero(is_long)
        long = rows[self._long]
        self._long_y, self._long_a = long[:, :n_y].toarray(), long[:, n_y:]
        self._long_a_transposed = self._long_a.T
        by_sum = sparse.csr_array(self._long_a.T)
        long_sums = np.repeat(np.arange(by_sum.shape[0]), np.diff(by_sum.indptr))

        short_y = np.flatnonzero(~is_long[owners] & ~on_sums)
        short_a = np.flatnonzero(~is_long[owners] & on_sums)
        self._diagonal = owners[short_a], rows.indices[short_a] - n_y, rows.data[short_a] ** 2
        left, right = _matches(owners[short_y], owners[short_y])
        self._gram = short_y[left], short_y[right], owners[short_y[left]]
        left, right = _matches(owners[short_a], owners[short_y])
        keys = (rows.indices[short_a[left]] - n_y) * np.int64(n_y) + rows.indices[short_y[right]]
        keys, slots = np.unique(keys, return_inverse=True)
        products = rows.data[short_a[left]] * rows.data[short_y[right]]
        self._coupling = slots, owners[short_a[left]], products
        self._sums, self._others = sums, others = np.divmod(keys, n_y)
        self._through = _matches(sums, sums)
        left, right = _matches(long_sums, sums)
        self._into_long = by_sum.indices[left] * n_y + others[right], by_sum.data[left], right
        left, right = _matches(long_sums, long_sums)
        cells = by_sum.indices[left] * len(self._long) + by_sum.indices[right]
        self._compliance = cells, by_sum.data[left] * by_sum.data[right], long_sums[left]

    def _prepare_products(self) -> None:
        """Precompute each term's place in the Hessian on y, and choose dense or sparse storage."""
        n_y, places = self.space.n_y, self._cone_places
        patterns = [
            [self.rows.indices[entries] for entries in self._gram[:2]],
            [self._others[entries] for entries in self._through],
            *(block.pattern for block in self.blocks),
            [x.ravel() for x in np.broadcast_arrays(places[:, :, None], places[:, None])],
        ]
        cells = np.concatenate([first * np.int64(n_y) + second for first, second in patterns])
        self._hessian: sparse.csr_array | None = None
        self._slots = cells
        if len(cells) < _DENSE * n_y**2:
            cells, self._slots = np.unique(cells, return_inverse=True)
            starts = np.searchsorted(cells, n_y * np.arange(n_y + 1))
            pattern = np.zeros(len(cells)), cells % n_y, starts
            self._hessian = sparse.csr_array(pattern, (n_y, n_y))
        basis = self.space.basis
        self._basis = basis.toarray()
        is_sparse = basis.nnz < _DENSE * self._basis.size
        self._project = sparse.csr_array(basis.T) if is_sparse else self._basis.T
        self._expand = basis if is_sparse else self._basis

    def apply(self, u: Array, pieces: list[Array] | None = None) -> Array:
        """The product Gu."""
        out = np.empty(len(self.limits))
        out[: self.rows.shape[0]] = self.rows @ u[: self.rows.shape[1]]
        for index, block in enumerate(self.blocks):
            block.apply(u, block.pieces(u) if pieces is None else pieces[index], out)
        if self._cone:
            out[self._cone.span] = -(self._cone_scales * u[self._cone_places]).ravel()
        return out

    def gradient(self, cost: Array | float, z: Array) -> Array:
        """c + Gᵀz, over y and a."""
        total, multipliers = self._transpose(cost, z)
        n_y = self.space.n_y
        for block, own in zip(self.blocks, multipliers, strict=True):
            total[:n_y] += block.gather(own, n_y)
        return total[: self.rows.shape[1]]

    def gradient_terms(self, cost: Array | float, z: Array) -> Array:
        """|c| + |G|ᵀ|z|, over y and a."""
        width, terms = self.rows.shape[1], self.rows.data * z[self.owners]
        total = np.abs(cost) + sums_at(self.rows.indices, np.abs(terms), width)
        if self._cone:
            on_cones = np.abs(self._cone_scales.ravel() * z[self._cone.span])
            total += sums_at(self._cone_places.ravel(), on_cones, width)
        for block in self.blocks:
            total += block.gather_terms(z, width)
        return total

    def project(self, on_y: Array) -> Array:
        """A gradient over y as one over θ."""
        return self._project @ on_y[: self.space.n_y]

    def balance(self, z: Array) -> None:
        """Move z into the cones, and make its gradient zero along each t and threshold."""
        for cone in self.cones:
            cone.clip_dual(z)
        for block in self.blocks:
            block.balance(z)

    def shrink(self, z: Array, unwanted: Array) -> bool:
        """Scale down the rows and the cones behind an ``unwanted`` gradient over y and a."""
        count, cones = self.rows.shape[0], len(self._cone_places)
        on_cones = self._cone.view(z)[:, :, 0] if self._cone else np.zeros((0, 1))
        rows = np.append(self.owners, count + np.arange(cones))
        columns = np.append(self.rows.indices, self._cone_places[:, 0])
        terms = np.append(self.rows.data * z[self.owners], -on_cones[:, 0])
        factors = shrinking(rows, columns, terms, unwanted, count + cones)
        z[:count] *= factors[:count]
        on_cones *= factors[count:, None]
        return bool((factors < 1).any())

    def weigh(self, change: Array) -> Array:
        """Ω times a change in s."""
        out = np.empty(len(change))
        for cone in self.cones:
            cone.weigh(change, out)
        return out

    def factor(self, s: Array, z: Array) -> bool:
        """Factor GᵀΩG for the scaling at s and z, with the ``fixed`` θ held still."""
        for cone in self.cones:
            cone.scale(s, z)
        omega, n_y, count = self.orthant.omega, self.space.n_y, len(self._long)
        owners, sums, squares = self._diagonal
        self._inverse = inverse = 1 / sums_at(sums, squares * omega[owners], self.space.n_sums)
        slots, owners, products = self._coupling
        coupling = sums_at(slots, products * omega[owners], len(self._sums))
        self._pull = pull = coupling * inverse[self._sums]
        left, right, owners = self._gram
        values = [
            self.rows.data[left] * self.rows.data[right] * omega[owners],
            -coupling[self._through[0]] * pull[self._through[1]],
            *(block.factor(omega, self._outer) for block in self.blocks),
        ]
        if self._cone:
            u, scales = self._cone.u[:, :, 0] * self._cone_scales, self._cone_scales**2
            local = 2 * u[:, :, None] * u[:, None]
            sides = np.arange(u.shape[1])
            local[:, sides, sides] += np.where(sides, scales, -scales)
            values.append((self._cone.weight * local).ravel())
        if self._hessian is None:
            hessian = sums_at(self._slots, np.concatenate(values), n_y**2).reshape(n_y, n_y)
            matrix = self._project @ np.ascontiguousarray((self._project @ hessian).T)
        else:
            self._hessian.data = sums_at(self._slots, np.concatenate(values), self._hessian.nnz)
            matrix = self._project @ (self._hessian @ self._basis)

        cells, products, entries = self._into_long
        through_sums = sums_at(cells, products * pull[entries], count * n_y)
        long = self._long_y - through_sums.reshape(count, n_y)
        cells, products, sums = self._compliance
        compliance = sums_at(cells, products * inverse[sums], count**2).reshape(count, count)
        diagonal = 1 / omega[self._long]
        for block in self.blocks:
            rows, extra = block.total_rows(n_y)
            long[block.totals - self.rows.shape[0]] += rows
            diagonal[block.totals - self.rows.shape[0]] += extra
        root = _cholesky(compliance + np.diag(diagonal))
        if root is None:
            return False
        self._whiten = lapack.dtrtri(root, lower=True)[0] if count else root
        self._long_rows = self._whiten @ (self._project @ long.T).T
        matrix += self._long_rows.T @ self._long_rows
        matrix[self.fixed] = matrix[:, self.fixed] = 0.0
        matrix[self.fixed, self.fixed] = 1.0
        self._root = _cholesky(matrix)
        return self._root is not None

    def solve(self, cost: Array | float, z: Array) -> tuple[Array, Array]:
        """The Δu with GᵀΩG Δu = c + Gᵀz, and G Δu."""
        right, multipliers = self._transpose(cost, z)
        n_y, count = self.space.n_y, self.rows.shape[0]
        sums = slice(n_y, n_y + self.space.n_sums)
        on_y = right[:n_y] - sums_at(self._others, self._pull * right[sums][self._sums], n_y)
        on_long = self._long_a @ (right[sums] * self._inverse)
        for block, own in zip(self.blocks, multipliers, strict=True):
            moved, totals = block.reduce(right, own)
            on_y += block.gather(moved, n_y)
            on_long[block.totals - count] += totals
        on_long = self._whiten @ on_long
        reduced = self._project @ on_y - on_long @ self._long_rows
        reduced[self.fixed] = 0.0
        half = blas.dtrsv(self._root, reduced, lower=True)
        theta = blas.dtrsv(self._root, half, lower=True, trans=True)
        forces = (on_long + self._long_rows @ theta) @ self._whiten
        step = np.empty(self.n_variables)
        step[:n_y] = self._expand @ theta
        step[sums] = (right[sums] - self._long_a_transposed @ forces) * self._inverse
        step[sums] -= sums_at(self._sums, self._pull * step[self._others], self.space.n_sums)
        pieces = [block.pieces(step) for block in self.blocks]
        for block, own in zip(self.blocks, pieces, strict=True):
            block.recover(right, own, forces[block.totals - count], step)
        return step, self.apply(step, pieces)

    def _transpose(self, cost: Array | float, z: Array) -> tuple[Array, list[Array]]:
        """c + Gᵀz without the sample rows' part in y, and each block's multipliers for that."""
        total = np.empty(self.n_variables)
        count, width = self.rows.shape
        total[:width] = cost + self._transposed @ z[:count]
        if self._cone:
            on_cones = self._cone_scales.ravel() * z[self._cone.span]
            total[:width] -= sums_at(self._cone_places.ravel(), on_cones, width)
        return total, [block.transpose(z, total) for block in self.blocks]


def _matches(left: Indices, right: Indices) -> tuple[Indices, Indices]:
    """All (i, j) with left[i] = right[j], where ``right`` is sorted."""
    starts = np.searchsorted(right, left)
    counts = np.searchsorted(right, left, side="right") - starts
    first = np.repeat(np.arange(len(left)), counts)
    return first, np.arange(len(first)) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def _cholesky(matrix: Array) -> Array | None:
    """The lower factor, with the diagonal raised as little as rounding makes necessary."""
    if not matrix.size:
        return matrix
    diagonal = np.abs(matrix.diagonal())
    for share in (1e-15, 1e-13, 1e-11, 1e-8):
        np.fill_diagonal(matrix, diagonal * (1 + share) + share)
        root, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            return root
    return None
