"""A second-order cone program in standard form, and its solution by Clarabel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from ..._problem.arrays import Array

_OUTCOMES = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "the time limit",
}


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

    def objective(self, x: Array) -> float:
        return float(self.cost @ x + self.squares @ np.square(x))


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """What a solver says, unchecked. ``duals`` has a multiplier for each value, or is a ray.

    ``outcome`` is solved, infeasible, unbounded, the time limit, or failed.
    """

    outcome: str
    x: Array
    duals: Array


def solve_with_clarabel(
    program: ConeProgram, seconds: float = math.inf, tolerance: float = 1e-8, refine: bool = True
) -> ConeSolution:
    """``refine`` asks for iterative refinement of each step, which can double the time."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.iterative_refinement_enable = refine
    cones = [
        clarabel.ZeroConeT(program.equalities),
        clarabel.NonnegativeConeT(program.inequalities),
    ]
    cones += map(clarabel.SecondOrderConeT, program.cones)
    curved = np.flatnonzero(program.squares)
    starts = np.r_[0, np.cumsum(program.squares != 0)]
    hessian = sparse.csc_array(
        (2 * program.squares[curved], curved, starts), (len(starts) - 1,) * 2
    )
    found = clarabel.DefaultSolver(
        hessian, program.cost, -program.matrix.tocsc(), program.constant, cones, settings
    ).solve()
    outcome = _OUTCOMES.get(str(found.status), "failed")
    return ConeSolution(outcome, np.array(found.x), np.array(found.z))
