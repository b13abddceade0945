"""A cone program on HiGHS alone: each cone is replaced by ever more of its tangents."""

import time

import numpy as np
from scipy import sparse

from ..._deadline import OutOfTimeError
from ..cuts import ConeCuts
from ..linear import LinearProgram, RowBlock
from ..program import Cone
from .cone_program import ConeProgram, ConeSolution

_MOST_ROUNDS = 200
# A few tangents can leave the LP unbounded, although the cones do not.
_BIG_M = 1e7


class HighsCuts:
    """Solves programs that have the same cones, and starts each from the last one's active cuts.

    The LP's columns are the cones' values, their shares, and x. Its first rows are the program's.
    """

    def __init__(self) -> None:
        self._active: list[RowBlock] = []

    def __call__(self, program: ConeProgram, seconds: float, accuracy: float) -> ConeSolution:
        deadline, (lp, cones) = time.monotonic() + seconds, _outer_approximation(program)
        own = np.arange(len(lp.cost) - len(program.cost), len(lp.cost))
        first_cut, count, cuts = lp.n_rows, len(program.constant), self._active.copy()
        for block in cuts:
            lp.add_rows(block)
        try:
            for _ in range(_MOST_ROUNDS):
                found = lp.solve(np.inf, deadline, threshold=np.inf)
                if found.status == "unbounded":
                    lp.confine(own, _BIG_M)
                    found = lp.solve(np.inf, deadline, threshold=np.inf)
                if found.status != "solved":
                    break
                block = cones.cuts(found.x, cones.lengths(found.x) - found.x[cones.axes] > accuracy)
                cuts.append(block)
                if not len(lp.add_rows(block)):
                    break
        except OutOfTimeError:
            return ConeSolution("the time limit", np.zeros(len(own)), np.zeros(count))
        if found.claim == np.inf:
            return ConeSolution("infeasible", np.zeros(len(own)), found.duals[:count])
        if found.status != "solved":
            return ConeSolution("failed", np.zeros(len(own)), np.zeros(count))
        active = RowBlock.join(cuts).matrix(own[0])[np.flatnonzero(found.duals[first_cut:])]
        zeros = np.zeros(active.shape[0])
        self._active = [RowBlock.of(active, zeros - np.inf, zeros)]
        x, duals = found.x[own], found.duals[:count]
        reduced = program.cost - program.matrix.T @ duals
        is_unbounded = (np.abs(reduced[np.abs(x) >= _BIG_M]) > 1e-7).any()
        return ConeSolution("unbounded" if is_unbounded else "solved", x, duals)


def _outer_approximation(program: ConeProgram) -> tuple[LinearProgram, ConeCuts]:
    """The program's LP, with two opposite tangents for each side of a cone."""
    count, linear = len(program.constant), program.equalities + program.inequalities
    places = np.split(np.arange(count - linear), np.cumsum(program.cones, dtype=np.intp))[:-1]
    cones = ConeCuts([Cone(x[0], x[1:], np.ones(len(x) - 1)) for x in places], count - linear)
    added = count - linear + len(cones.shares)
    cost = np.r_[np.zeros(added), program.cost]
    lower = np.where(np.isin(np.arange(len(cost)), cones.shares), 0.0, -np.inf)
    lp = LinearProgram(cost, lower, np.full(len(cost), np.inf))
    matrix = sparse.hstack([-sparse.eye_array(count, added, k=-linear), program.matrix], "csr")
    upper = -program.constant
    upper[program.equalities : linear] = np.inf
    lp.add_rows(RowBlock.of(matrix, -program.constant, upper))
    lp.add_rows(RowBlock.join([cones.budgets(), cones.first_cuts()]))
    return lp, cones
