"""A compiled model as a cone program: products become tangents, and samples become cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ..._errors import ModelError
from ..._model.formulation import ScalarAverage
from ..._problem.arrays import Array, Indices, sums_at
from ..._problem.calibrated import CalibratedProblem
from ..compiler import Compiled
from ..core import core_of, least_defined
from .cone_program import ConeProgram

# So many samples on each side of a kink get a cell each, as they are the likeliest to cross it.
_NEAR_A_KINK = 3


class ConicRelaxation:
    """Linearises each product |Φ|·δ, which only ever makes a row harder to meet.

    The tangent at the factors' lower bounds is a relaxation, and exact once one factor is fixed.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, program, metadata = compiled, compiled.program, compiled.metadata
        assert isinstance(metadata.scaled, CalibratedProblem)
        rows, columns = core_of(compiled)
        is_row = np.isin(np.arange(len(compiled.roles)), np.setdiff1d(rows, list(program.cones)))
        for row in np.flatnonzero(is_row & program.has_products & (compiled.roles == "user")):
            raise ModelError(
                f"{compiled.constraints[row].name} is quadratic and not a cone over plain "
                "variables; solve this model with gurobi, scip or ipopt"
            )
        self._is_column = np.isin(np.arange(len(program.cost)), columns)
        whitened = metadata.scaled.errors.whitened()
        self._partitions = [Partition(compiled, x, whitened) for x in metadata.scalar_averages]
        self._rows = program.with_rows(np.flatnonzero(is_row))
        own = compiled.rows(compiled.model.constraints.limit.values())
        self._limits = (np.cumsum(is_row) - 1)[own]
        self._cones = list(program.cones.values())
        self.pairs = self._rows.pairs

    def cone_program(self, bounds: Array, point: Array) -> tuple[ConeProgram, Indices]:
        """The program within ``bounds``, linearised at ``point``, and the rows of its limits."""
        rows, (first, second) = self._rows, self.pairs.T
        width, count = len(rows.cost), len(self.pairs)
        slopes = np.column_stack([point[second], point[first], -rows.products(point)]).ravel()
        columns = np.column_stack([first, second, np.full(count, width)]).ravel()
        tangents = sparse.csr_array((slopes, columns, 3 * np.arange(count + 1)), (count, width + 1))
        identity = sparse.eye_array(width, width + 1, format="csr")
        forms = sparse.vstack([rows.linear @ identity + rows.quadratic @ tangents, identity], "csr")
        lower, upper = np.r_[rows.row_lower, bounds[0]], np.r_[rows.row_upper, bounds[1]]
        is_used = np.r_[np.ones(len(rows.row_lower), dtype=bool), self._is_column]
        is_equal = lower == upper
        one = sparse.eye_array(1, width + 1, k=width, format="csr")

        def less(ends: Array, which: np.ndarray) -> sparse.csr_array:
            which = np.flatnonzero(which & is_used & np.isfinite(ends))
            return forms[which] - sparse.csr_array(ends[which, None]) @ one

        equalities = less(lower, is_equal)
        is_limit = np.isin(np.arange(len(upper)), self._limits)
        uppers = [-less(upper, is_limit), -less(upper, ~is_equal & ~is_limit)]
        sides = sparse.vstack([*uppers, less(lower, ~is_equal)])
        places = [x for cone in self._cones for x in (cone.axis, *cone.sides)]
        stretch = np.array([x for cone in self._cones for x in (1.0, *cone.stretch)])
        cones = sparse.diags_array(stretch) @ identity[places]
        sampled = [partition.rows() for partition in self._partitions]
        on_x = sparse.vstack([equalities, sides, *(x for x, _ in sampled), cones], "csc")
        before, after = equalities.shape[0] + sides.shape[0], cones.shape[0]
        above, below = sparse.csr_array((before, 0)), sparse.csr_array((after, 0))
        on_cells = sparse.block_diag([above, *(x for _, x in sampled), below], "csc")
        matrix = sparse.hstack([on_x[:, np.flatnonzero(self._is_column)], on_cells], "csc")
        matrix.eliminate_zeros()
        program = ConeProgram(
            cost=np.r_[rows.cost[self._is_column], np.zeros(on_cells.shape[1])],
            squares=np.zeros(matrix.shape[1]),
            matrix=matrix,
            constant=on_x[:, [width]].toarray().ravel(),
            equalities=equalities.shape[0],
            inequalities=matrix.shape[0] - equalities.shape[0] - after,
            cones=[1 + len(cone.sides) for cone in self._cones],
        )
        return program, equalities.shape[0] + np.arange(len(self._limits))

    def underestimates(self, x: Array, needed: Array, bounds: Array) -> Array:
        """For each δ, how far its products at ``x`` fall short of those with δ at ``needed``."""
        shortfalls = (needed - bounds[0])[self.pairs] * self.least_factors(x)[self.pairs[:, ::-1]]
        totals = sums_at(self.pairs.ravel(), shortfalls.ravel(), len(x))
        return totals[self._compiled.tunable_columns["delta"]]

    def position(self, column: int) -> int:
        """Where a column of the compiled program is in the cone program."""
        return int(self._is_column[:column].sum())

    def in_model(self, solution: Array) -> Array:
        """A point of the compiled program, with zeros for the samples that were left out."""
        x = np.zeros(len(self._is_column))
        x[self._is_column] = solution[: self._is_column.sum()]
        return x

    def refine(self, x: Array, tolerance: float) -> bool:
        """Split cells where an average errs by over ``tolerance`` at ``x``; say if any was."""
        return sum(partition.refine(np.r_[x, 1.0], tolerance) for partition in self._partitions) > 0

    def least_factors(self, x: Array) -> Array:
        """Reduce each bound on a magnitude to that magnitude; a solver leaves slack in them."""
        compiled, x = self._compiled, x.copy()
        plus, minus = compiled.split_columns
        shared = np.minimum(x[plus], x[minus])
        x[plus] -= shared
        x[minus] -= shared
        helpers = np.setdiff1d(self.pairs, np.r_[plus, minus])
        rows = np.flatnonzero(np.isin(compiled.defined, helpers))
        return least_defined(compiled, x, rows, 1) if len(rows) else x


class Partition:
    """One sample average, taken over cells of samples that are split until none spans a kink.

    A convex function of a cell's mean is at most its mean over the cell, so every partition gives a
    relaxation, and one whose cells each lie on a single piece is exact (Song and Luedtke, 2015).
    """

    def __init__(self, compiled: Compiled, average: ScalarAverage, whitened: Array) -> None:
        scalar, self._whitened, self._tail = average.scalar, whitened, average.tail
        self._slopes = average.slopes / average.scale
        pieces = zip(average.slopes.tolist(), average.rests, strict=True)
        at_mean = [slope * scalar.mean + rest for slope, rest in pieces]
        forms = _affine(compiled, [*scalar.noise_map, *at_mean, average.variable])
        self._columns = np.unique(forms.indices)
        dense = forms[:, self._columns].toarray()
        self._noise_map, rest = np.split(dense, [len(scalar.noise_map)])
        self._at_mean, self._variable = rest[:-1] / average.scale, rest[-1] / average.scale
        self._cells = np.zeros(len(whitened), dtype=np.intp)
        self._width = forms.shape[1]

    def rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Rows that must not be negative: their coefficients of (x, 1), and of the cells."""
        counts, samples = np.bincount(self._cells), np.arange(len(self._cells))
        members = sparse.csr_array((1 / counts[self._cells], (self._cells, samples)))
        moves = members @ self._whitened @ self._noise_map
        pieces = self._at_mean[:, None] + self._slopes[:, None, None] * moves
        dense = sparse.csr_array(np.vstack([*-pieces, self._variable / self._tail]))
        shape = dense.shape[0], self._width
        on_x = sparse.csr_array((dense.data, self._columns[dense.indices], dense.indptr), shape)
        count = len(counts)
        weights = np.r_[np.ones(shape[0] - 1), -counts / (len(self._cells) * self._tail)]
        places = np.tile(np.arange(count), len(pieces) + 1)
        return on_x, sparse.csr_array((weights, places, np.r_[: shape[0], len(weights)]))

    def refine(self, x: Array, tolerance: float) -> bool:
        """Split cells if the true average exceeds its variable at ``x``, which ends in a 1."""
        x = x[self._columns]
        moves = self._whitened @ (self._noise_map @ x)
        order = np.argsort(moves)
        pieces = (self._at_mean @ x)[:, None] + self._slopes[:, None] * moves[order]
        if pieces.max(axis=0).mean() - self._variable @ x <= tolerance * self._tail:
            return False
        deciding = pieces.argmax(axis=0)
        ranks = np.arange(len(order))
        labels = np.cumsum(np.r_[0, np.diff(deciding) != 0])
        kinks = np.flatnonzero(np.diff(labels)) + 1
        if self._tail < 1 and not self._cells.any():
            # A first answer knows nothing of the tails, but that is where the kinks will be.
            edge, has_side = self._tail * len(order), [min(self._slopes) < 0, max(self._slopes) > 0]
            kinks = np.array([edge, len(order) - edge])[has_side]
            labels = np.searchsorted(kinks, ranks)
        is_near = (np.abs(ranks[:, None] + 0.5 - kinks) < _NEAR_A_KINK).any(axis=1)
        labels = np.where(is_near & (np.ptp(moves) > 0), len(order) + ranks, labels)
        before = self._cells.max()
        keys = self._cells[order] * 2 * len(order) + labels
        self._cells[order] = np.unique(keys, return_inverse=True)[1]
        return bool(self._cells.max() > before)


def _affine(compiled: Compiled, expressions: Sequence[Any]) -> sparse.csr_array:
    """Linear expressions or numbers, as rows over the program's columns and a 1."""
    width, values, columns, starts = len(compiled.scales), [], [], [0]
    for expression in expressions:
        form = generate_standard_repn(expression, compute_values=True)
        places = compiled.columns(form.linear_vars)
        values += [*(form.linear_coefs * compiled.scales[places]), float(form.constant)]
        columns += [*places, width]
        starts.append(len(values))
    return sparse.csr_array((values, columns, starts), (len(expressions), width + 1))
