"""Exact reductions of a program, and the way back to all its variables."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._problem.arrays import Array, Indices
from ..program import Program

# Dividing by a smaller share of a row's largest coefficient would magnify the solver's errors.
_SMALLEST_PIVOT = 0.01
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Reduced:
    """A program over ``columns`` of the original, whose variables are ``matrix @ x + shift``."""

    program: Program
    columns: Indices
    matrix: sparse.csr_array
    shift: Array

    def restore(self, x: Array) -> Array:
        return self.matrix @ x + self.shift


def presolve(program: Program, *, substitute: bool) -> Reduced:
    """Remove fixed variables, and free ones that an equality defines and no other row uses.

    With ``substitute``, those that other rows do use are written out in them as well. Variables
    of products and cones stay, unless a fixed one makes its product linear.
    """
    program = _with_fixed_factors_linear(program)
    count = len(program.cost)
    identity = sparse.eye_array(count, format="csr")
    reduced = Reduced(program, np.arange(count), identity, np.zeros(count))
    while (step := _eliminate(reduced.program, substitute)) is not None:
        columns, matrix = reduced.columns[step.columns], reduced.matrix @ step.matrix
        reduced = Reduced(step.program, columns, matrix, reduced.restore(step.shift))
    return reduced


def _with_fixed_factors_linear(program: Program) -> Program:
    fixed = program.lower == program.upper
    for cone in program.cones.values():
        fixed[cone.sides] = fixed[cone.axis] = False
    first, second = program.pairs.T
    is_linear = fixed[first] | fixed[second]
    known = np.where(fixed[first], first, second)[is_linear]
    other = np.where(fixed[first], second, first)[is_linear]
    entries = program.lower[known], (np.flatnonzero(is_linear), other)
    products = sparse.csr_array(entries, (len(first), len(fixed)))
    linear = sparse.csr_array(program.linear + program.quadratic @ products)
    linear.eliminate_zeros()
    quadratic, pairs = program.quadratic[:, np.flatnonzero(~is_linear)], program.pairs[~is_linear]
    return replace(program, linear=linear, quadratic=quadratic, pairs=pairs)


def _eliminate(program: Program, substitute: bool) -> Reduced | None:
    """One round of removals, or None if there is nothing left to remove."""
    count = len(program.cost)
    plain = np.ones(count, dtype=bool)
    plain[program.pairs.ravel()] = False
    fixed = plain & (program.lower == program.upper)
    free = plain & (program.lower == -np.inf) & (program.upper == np.inf)
    rows, defined, pivots = _definitions(program, free, substitute)
    columns = np.setdiff1d(np.flatnonzero(~fixed), defined)
    if len(columns) in (0, count):
        return None

    # Each definition, solved for its variable, is added to the identity.
    solve = sparse.csr_array((1 / pivots, (defined, rows)), (count, len(program.row_lower)))
    whole = sparse.eye_array(count, format="csr") - solve @ program.linear
    shift = whole @ np.where(fixed, program.lower, 0.0) + solve @ program.row_upper
    matrix = sparse.csr_array(whole[:, columns])

    linear = sparse.csr_array(program.linear @ matrix)
    linear = linear.multiply(abs(linear) > _ROUNDING * (abs(program.linear) @ abs(matrix))).tocsr()
    linear.eliminate_zeros()
    moved = program.linear @ shift
    smaller = replace(
        program.with_columns(columns),
        cost=program.cost @ matrix,
        offset=program.offset + float(program.cost @ shift),
        linear=linear,
        row_lower=program.row_lower - moved,
        row_upper=program.row_upper - moved,
    )
    # An empty row stays only if it is broken, so that the solver finds the program infeasible.
    needed = (np.diff(linear.indptr) > 0) | program.has_products
    slack = _ROUNDING * (1 + np.abs(moved))
    needed |= (smaller.row_lower > slack) | (smaller.row_upper < -slack)
    needed[rows] = False
    return Reduced(smaller.with_rows(np.flatnonzero(needed)), columns, matrix, shift)


def _definitions(
    program: Program, free: np.ndarray, substitute: bool
) -> tuple[Indices, Indices, Array]:
    """Equality rows, the free variable that each defines, and its coefficient there.

    No chosen row holds another's variable, so all can be solved at once.
    """
    linear = program.linear
    uses = np.bincount(linear.indices, minlength=len(free))
    candidates = free if substitute else free & (uses == 1)
    is_equality = (program.row_lower == program.row_upper) & ~program.has_products
    is_defined, is_seen = np.zeros((2, len(free)), dtype=bool)
    rows, columns, pivots = [], [], []
    for row in np.flatnonzero(is_equality & (abs(linear) @ candidates > 0)):
        span = slice(linear.indptr[row], linear.indptr[row + 1])
        members, values = linear.indices[span], linear.data[span]
        usable = candidates[members] & ~is_seen[members]
        usable &= np.abs(values) >= _SMALLEST_PIVOT * np.abs(values).max()
        if usable.any() and not is_defined[members].any():
            at = np.flatnonzero(usable)[np.argmin(uses[members[usable]])]
            is_defined[members[at]] = is_seen[members] = True
            rows.append(row)
            columns.append(members[at])
            pivots.append(values[at])
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp), np.array(pivots)
