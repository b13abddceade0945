"""A compiled model as a cone program: products become tangents, and samples become cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._errors import ModelError
from ..._problem.arrays import Array, Indices
from ..._problem.calibrated import CalibratedProblem
from ..compiler import Compiled
from ..core import core_of
from .cone_program import ConeProgram
from .partitions import Partition


class ConicRelaxation:
    """The model's own products have factors with lower bounds, and only ever count against a row.

    Their tangent at those bounds is thus a relaxation, and exact once one factor is fixed.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, program, metadata = compiled, compiled.program, compiled.metadata
        assert isinstance(metadata.scaled, CalibratedProblem)
        rows, columns = core_of(compiled)
        is_row = np.isin(np.arange(len(compiled.roles)), np.setdiff1d(rows, list(program.cones)))
        has_products = np.diff(program.quadratic.indptr) > 0
        for row in np.flatnonzero(is_row & has_products & (compiled.roles == "user")):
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
        """Within ``bounds``, with tangents at ``point``; and which of its values are the limits."""
        rows, (first, second) = self._rows, self.pairs.T
        width, count = len(rows.cost), len(self.pairs)
        tangents = sparse.csr_array(
            (
                np.column_stack([point[second], point[first], -rows.products(point)]).ravel(),
                np.column_stack([first, second, np.full(count, width)]).ravel(),
                3 * np.arange(count + 1),
            ),
            (count, width + 1),
        )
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
        blocks = [
            sparse.csr_array((before, 0)),
            *(x for _, x in sampled),
            sparse.csr_array((after, 0)),
        ]
        on_cells = sparse.block_diag(blocks, "csc")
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

    def in_model(self, solution: Array) -> Array:
        """A point of the compiled program, with zeros for the samples that were left out."""
        x = np.zeros(len(self._is_column))
        x[self._is_column] = solution[: self._is_column.sum()]
        return x

    def refine(self, x: Array, tolerance: float) -> bool:
        """Split the cells that hide more than ``tolerance`` at ``x``, and say if there were any."""
        return sum(partition.refine(np.r_[x, 1.0], tolerance) for partition in self._partitions) > 0

    def least_factors(self, x: Array) -> Array:
        """``x`` with each magnitude at its least. Where it costs nothing, a solver inflates it."""
        compiled, x = self._compiled, x.copy()
        plus, minus = compiled.split_columns
        shared = np.minimum(x[plus], x[minus])
        x[plus] -= shared
        x[minus] -= shared
        helpers = np.setdiff1d(self.pairs, np.r_[plus, minus])
        rows = np.flatnonzero(np.isin(compiled.defined, helpers))
        if len(rows):
            columns, matrix = compiled.defined[rows], compiled.program.linear[rows]
            room = compiled.program.row_upper[rows] - matrix @ x
            needed = x[columns] + room / matrix[np.arange(len(rows)), columns]
            x[columns] = 0.0
            np.maximum.at(x, columns, needed)
        return x
