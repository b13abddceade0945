"""A second-order cone program in standard form: building it, and solving it with Clarabel."""

import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._problem.arrays import Array, Indices, sums_at

_OUTCOMES = {
    "Solved": "solved",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "MaxTime": "the time limit",
}
# Programs come scaled, so an inequality with a larger constant is a limit that is far away.
FAR = 1e4
_RAY_TOLERANCE = 1e-7

# The column that stands for the number 1.
ONE = 0


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise ``cost @ x + squares @ x**2``, with the values ``matrix @ x + constant`` in cones.

    The first ``equalities`` values are zero, and the next ``inequalities`` are not negative.
    The rest come in runs of the lengths in ``cones``, each led by a bound on its others' 2-norm.
    """

    cost: Array
    squares: Array
    matrix: sparse.sparray
    constant: Array
    equalities: int
    inequalities: int
    cones: Sequence[int]

    @cached_property
    def cone_places(self) -> tuple[Indices, Indices, Indices]:
        """The row of each cone's axis, the cones' other rows, and the cone that each belongs to."""
        lengths, first = np.array(self.cones, dtype=np.intp), self.equalities + self.inequalities
        leaders = first + np.cumsum(lengths) - lengths
        sides = np.setdiff1d(np.arange(first, len(self.constant)), leaders)
        return leaders, sides, np.repeat(np.arange(len(lengths)), lengths - 1)

    def least_shortfall(self, values: Indices) -> Self:
        """The phase-one program: minimise a slack, added as a last column, on rows ``values``."""
        entries = np.ones(len(values)), values, [0, len(values)]
        matrix = sparse.hstack([self.matrix, sparse.csc_array(entries, (len(self.constant), 1))])
        cost = np.r_[np.zeros(len(self.cost)), 1.0]
        return replace(self, cost=cost, squares=0 * cost, matrix=matrix)

    def least_column(self, column: int, cutoff: float) -> Self:
        """The program that minimises one column, where the linear cost is at most ``cutoff``."""
        program = replace(self, cost=np.eye(1, len(self.cost), column)[0])
        if cutoff == np.inf:
            return program
        rows, at = sparse.csr_array(self.matrix), self.equalities + self.inequalities
        matrix = sparse.vstack([rows[:at], sparse.csr_array(-self.cost[None]), rows[at:]])
        constant, count = np.insert(self.constant, at, cutoff), self.inequalities + 1
        return replace(program, matrix=matrix, constant=constant, inequalities=count)

    def without(self, rows: Indices) -> Self:
        """The relaxation that leaves out these inequalities."""
        kept = np.delete(np.arange(len(self.constant)), rows)
        matrix, count = sparse.csr_array(self.matrix)[kept], self.inequalities - len(rows)
        return replace(self, matrix=matrix, constant=self.constant[kept], inequalities=count)

    def is_descent_ray(self, x: Array) -> bool:
        """Whether the cost falls along ``x``, and each row stays in its cone to its own scale."""
        (leaders, sides, owners), values = self.cone_places, self.matrix @ x
        # The cones are self-dual, so this is how far each value lies outside.
        outside = self.into_dual_cones(values) - values
        outside[: self.equalities] = np.abs(values[: self.equalities])
        sizes = abs(self.matrix) @ np.abs(x)
        sizes[leaders] += sums_at(owners, sizes[sides], len(leaders))
        falls = self.cost @ x < -_RAY_TOLERANCE * np.abs(self.cost) @ np.abs(x)
        return bool(falls and not self.squares @ x**2 and np.all(outside <= _RAY_TOLERANCE * sizes))

    def into_dual_cones(self, duals: Array) -> Array:
        """Raise ``duals`` into the dual cones, where weak duality holds."""
        (leaders, sides, owners), z = self.cone_places, duals.copy()
        signed = slice(self.equalities, self.equalities + self.inequalities)
        z[signed] = np.maximum(z[signed], 0.0)
        lengths = np.sqrt(sums_at(owners, np.square(z[sides]), len(leaders)))
        z[leaders] = np.maximum(z[leaders], lengths)
        return z


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """What a solver says, unchecked. ``duals`` has a multiplier for each value, or is a ray.

    ``outcome`` is solved, infeasible, unbounded, the time limit, or failed.
    """

    outcome: str
    x: Array
    duals: Array


def solve_with_clarabel(
    program: ConeProgram, seconds: float, accuracy: float, *, rescale: bool = True
) -> ConeSolution:
    """``accuracy`` is for the duality gap. Rows are met to that, and to 1e-8 unless it stalls.

    Clarabel's tolerances are relative to the largest constant, so a limit of 10¹⁵ would ruin the
    answer. Such rows are left out until an answer breaks them. "unbounded" has been checked.
    """
    deadline, first = time.monotonic() + seconds, program.equalities
    far = first + np.flatnonzero(program.constant[first : first + program.inequalities] > FAR)
    while len(far):
        found = _solve(program.without(far), deadline, accuracy, rescale)
        if found.outcome == "solved":
            is_needed = (program.matrix @ found.x + program.constant)[far] < 0
        else:
            # The nearest come back first, since they may be all that is missing.
            is_near = program.constant[far] <= FAR * program.constant[far].min()
            is_needed = is_near & (found.outcome in ("unbounded", "failed"))
        if not is_needed.any():
            return replace(found, duals=np.insert(found.duals, far - np.arange(len(far)), 0.0))
        far = far[~is_needed]
    return _solve(program, deadline, accuracy, rescale)


def _solve(program: ConeProgram, deadline: float, accuracy: float, rescale: bool) -> ConeSolution:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.equilibrate_enable = False, 1, rescale
    # Only a large model with Φ in it has dense blocks on which faer is the quicker.
    is_dense = program.equalities and program.matrix.nnz > 30_000
    settings.direct_solve_method = "faer" if is_dense else "qdldl"
    cones = [clarabel.ZeroConeT(program.equalities)]
    cones += [clarabel.NonnegativeConeT(program.inequalities)]
    cones += map(clarabel.SecondOrderConeT, program.cones)
    curved, starts = np.flatnonzero(program.squares), np.r_[0, np.cumsum(program.squares != 0)]
    shape = len(program.cost), len(program.cost)
    hessian = sparse.csc_array((2 * program.squares[curved], curved, starts), shape)
    data = hessian, program.cost, -program.matrix.tocsc(), program.constant, cones
    # Refining each step down to rounding takes a quarter of the time, and is seldom needed.
    # Steps towards the last digits can undo the rows, so the second attempt stops before them.
    for floor, refinement, step in ((0, 1e-10, 0.99), (1e-6, 1e-10, 0.99), (0, 1e-14, 0.9)):
        settings.tol_gap_abs = settings.tol_gap_rel = max(accuracy, floor)
        settings.tol_feas = max(min(accuracy, 1e-8), floor)
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = refinement
        settings.max_step_fraction = step
        settings.time_limit = max(deadline - time.monotonic(), 0.0)
        found = _run_interruptibly(clarabel.DefaultSolver(*data, settings))
        outcome = _OUTCOMES.get(str(found.status).removeprefix("Almost"))
        if outcome and (outcome != "unbounded" or _has_ray(program, np.array(found.x))):
            break
    else:
        # Near the end Clarabel's slacks can drift while x stays good, and every x is checked.
        gap = abs(found.obj_val - found.obj_val_dual) / (1 + abs(found.obj_val))
        outcome = "solved" if max(gap, found.r_dual) < 1e-5 else "failed"
    return ConeSolution(outcome, np.array(found.x), np.array(found.z))


def _has_ray(program: ConeProgram, x: Array) -> bool:
    """An interior point has no exact zeros, so try it without its smallest entries."""
    cuts = np.abs(x).max() * np.array([0, 1e-9, 1e-7, 1e-5, 1e-3])
    return any(program.is_descent_ray(x * (np.abs(x) >= cut)) for cut in cuts)


def _run_interruptibly(solver: Any) -> Any:
    """Python sees Ctrl-C only in a callback, and Clarabel discards what a callback raises.

    A function would be interrupted before it entered its ``try``; a generator resumes inside it.
    """
    raised: list[BaseException] = []

    def should_stop() -> Generator[bool, object, None]:
        try:
            while True:
                yield False
        except GeneratorExit:
            raise
        except BaseException as error:
            raised.append(error)
        yield True

    callback = should_stop()
    next(callback)
    solver.set_termination_callback(callback.send)
    found = None if raised else solver.solve()
    if raised:
        raise raised[0]
    return found


class ConeBuilder:
    """Builds a cone program from arrays of terms. A row's value is the sum of its terms."""

    def __init__(self) -> None:
        self._width = 1
        self._in_cone: list[bool] = []
        self._cones: list[int] = []
        self._terms: list[Sequence[np.ndarray]] = []

    def variables(self, count: int) -> Indices:
        self._width += count
        return np.arange(self._width - count, self._width)

    def not_negative(self, count: int) -> Indices:
        self._in_cone += [False] * count
        return np.arange(len(self._in_cone) - count, len(self._in_cone))

    def cones(self, lengths: Sequence[int]) -> Indices:
        """The rows of some cones, one after another. Each starts with its axis."""
        first = len(self._in_cone)
        self._cones += lengths
        self._in_cone += [True] * sum(lengths)
        return np.arange(first, len(self._in_cone))

    def add(self, rows: ArrayLike, columns: ArrayLike, weights: ArrayLike = 1.0) -> None:
        """The three arrays are broadcast against each other."""
        self._terms.append([x.ravel() for x in np.broadcast_arrays(rows, columns, weights)])

    def add_forms(self, rows: Indices, forms: Array) -> None:
        """Each row of ``forms`` has the coefficients of the first columns, from ``ONE`` on."""
        which, columns = np.nonzero(forms)
        self._terms.append((rows[which], columns, forms[which, columns]))

    def program(self, cost: tuple[Indices, Array], squares: tuple[Indices, Array]) -> ConeProgram:
        """The program, without the column ``ONE``. Each argument is (columns, weights)."""
        rows, columns, weights = map(np.concatenate, zip(*self._terms, strict=True))
        count = len(self._in_cone)
        rows = np.argsort(np.argsort(self._in_cone, kind="stable"))[rows]
        is_constant = columns == ONE
        kept = ~is_constant & (weights != 0)
        entries = weights[kept], (rows[kept], columns[kept] - 1)
        return ConeProgram(
            cost=sums_at(*cost, self._width)[1:],
            squares=sums_at(*squares, self._width)[1:],
            matrix=sparse.csc_array(entries, (count, self._width - 1)),
            constant=sums_at(rows[is_constant], weights[is_constant], count),
            equalities=0,
            inequalities=count - sum(self._cones),
            cones=self._cones,
        )
