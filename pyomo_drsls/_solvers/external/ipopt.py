"""What the three routes to Ipopt share: options, the form of a cone, and reading the outcome.

A cone's row Σ s² − t² ≤ 0 is divided by t. That makes it convex, and keeps its gradient from
vanishing at the apex. Ipopt stays strictly inside the bounds, so t is never 0.
"""

from dataclasses import replace

import numpy as np

from ..._problem.arrays import Array, Indices
from ..program import Program
from .process import Answer, Task

OPTIONS = {
    "print_level": 0,
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
}
_SHORTEST_AXIS = 1e-9


def prepare(task: Task) -> tuple[Program, Array]:
    """The program with each cone's axis kept off 0, and a first point inside its bounds."""
    program = task.program
    axes = [cone.axis for cone in program.cones.values()]
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[axes] = np.maximum(lower[axes], _SHORTEST_AXIS)
    upper[axes] = np.maximum(upper[axes], lower[axes])
    start = np.zeros(len(lower)) if task.start is None else task.start
    return replace(program, lower=lower, upper=upper), np.clip(start, lower, upper)


def verdict(x: Array | None, reason: str, *, converged: bool, stopped: bool) -> Answer:
    """Ipopt proves nothing: where it finds no feasible point, it has only failed."""
    if converged and x is not None:
        return Answer("locally_optimal", x, message="Ipopt converged to a local optimum")
    if stopped:
        return Answer("stopped", x)
    return Answer("failed", x, message=f"Ipopt did not converge: {reason}")


class Derivatives:
    """The callbacks that cyipopt asks for, under its names.

    A curved term is c·xᵢ·xⱼ/t, where t is the axis in a cone's row and 1 in any other.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        linear, curved = program.linear.tocoo(), program.quadratic.tocoo()
        self._slopes, self._weights, self._rows = linear.data, curved.data, curved.row
        i, j = self._i, self._j = program.pairs[curved.col].T
        axes = np.full(len(program.row_lower), -1)
        axes[list(program.cones)] = [cone.axis for cone in program.cones.values()]
        self._in_cone = axes[curved.row] >= 0
        # Outside a cone the derivatives in t are 0, and any column of the term can take them.
        t = self._t = np.where(self._in_cone, axes[curved.row], i)
        self._jacobian = _Pattern([linear.row, *[curved.row] * 3], [linear.col, i, j, t])
        pairs = [(i, j), (i, t), (j, t), (t, t)]
        self._hessian = _Pattern([np.maximum(*x) for x in pairs], [np.minimum(*x) for x in pairs])

    def objective(self, x: Array) -> float:
        return float(self._program.cost @ x) + self._program.offset

    def gradient(self, _x: Array) -> Array:
        return self._program.cost

    def constraints(self, x: Array) -> Array:
        c, xi, xj, _ = self._terms(x)
        linear = self._program.linear @ x
        return linear + np.bincount(self._rows, c * xi * xj, len(linear))

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian.places

    def jacobian(self, x: Array) -> Array:
        c, xi, xj, over_t = self._terms(x)
        return self._jacobian.total([self._slopes, c * xj, c * xi, -c * xi * xj * over_t])

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian.places

    def hessian(self, x: Array, multipliers: Array, _objective_factor: float) -> Array:
        c, xi, xj, over_t = self._terms(x)
        c = c * multipliers[self._rows]
        i, j, t = self._i, self._j, self._t
        # Only the lower triangle is given, so a mixed derivative on the diagonal counts twice.
        with_i, with_j = -c * xj * over_t * (1 + (i == t)), -c * xi * over_t * (1 + (j == t))
        in_t = 2 * c * xi * xj * over_t**2
        return self._hessian.total([c * (1 + (i == j)), with_i, with_j, in_t])

    def _terms(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """c/t, xᵢ, xⱼ, and 1/t in a cone or 0 outside."""
        t = np.where(self._in_cone, x[self._t], 1.0)
        return self._weights / t, x[self._i], x[self._j], self._in_cone / t


class _Pattern:
    """The distinct places of a sparse matrix whose entries are listed with repeats."""

    def __init__(self, rows: list[Indices], columns: list[Indices]) -> None:
        row, column = np.concatenate(rows).astype(np.int64), np.concatenate(columns)
        width = column.max(initial=0) + 1
        keys, self._slots = np.unique(row * width + column, return_inverse=True)
        self.places = np.divmod(keys, width)

    def total(self, values: list[Array]) -> Array:
        return np.bincount(self._slots, np.concatenate(values)).astype(float)
