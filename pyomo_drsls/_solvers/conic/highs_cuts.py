"""A cone program on HiGHS alone: each cone is replaced by ever more of its tangents."""

from __future__ import annotations

import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from ..._problem.arrays import Array, Indices, sums_at
from .cone_program import ConeProgram, ConeSolution

_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    # Steepest-edge weights would be computed afresh after each new batch of cuts.
    "simplex_dual_edge_weight_strategy": 1,
}
_MOST_ROUNDS = 200
# A few tangents can leave the LP unbounded, although the cones do not.
_BOX = 1e7
_Status = highspy.HighsModelStatus


class HighsCuts:
    """Solves programs that have the same cones, and starts each from the last one's cuts.

    ‖s‖ ≤ t holds when sⱼ² ≤ τⱼt and Στⱼ ≤ t, and the cuts are τⱼ ≥ 2αsⱼ − α²t, as in ``cone_cuts``.
    """

    def __init__(self) -> None:
        self._kept: tuple[Indices, Array] = np.zeros(0, dtype=np.intp), np.zeros(0)

    def __call__(self, program: ConeProgram, seconds: float, accuracy: float) -> ConeSolution:
        deadline, width = time.monotonic() + seconds, len(program.cost)
        leaders, sides, owners = program.cone_places
        count, linear = len(program.constant), program.equalities + program.inequalities
        # The LP's columns are x and τ. Each of its rows is a combination of these values.
        values = sparse.block_diag([program.matrix, sparse.eye_array(len(sides))], format="csr")
        constants = np.r_[program.constant, np.zeros(len(sides))]
        shares, shape = count + np.arange(len(sides)), (len(leaders), len(constants))
        budgets = sparse.csr_array(
            (np.ones(len(leaders)), (np.arange(len(leaders)), leaders)), shape
        )
        budgets -= sparse.csr_array((np.ones(len(sides)), (owners, shares)), shape)
        highs: Any = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        lower = np.r_[np.full(width, -np.inf), np.zeros(len(sides))]
        highs.addVars(len(lower), lower, np.full(len(lower), np.inf))
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), program.cost)
        rows: list[sparse.csr_array] = []

        def add(block: sparse.csr_array, equalities: int = 0) -> None:
            rows.append(block)
            matrix, least = block @ values, -(block @ constants)
            most = np.where(np.arange(len(least)) < equalities, least, np.inf)
            starts, columns = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
            highs.addRows(len(least), least, most, matrix.nnz, starts, columns, matrix.data)

        def tangents(which: Indices, slopes: Array) -> sparse.csr_array:
            places = np.column_stack([sides[which], leaders[owners[which]], shares[which]]).ravel()
            weights = np.column_stack([-2 * slopes, slopes**2, np.ones(len(which))]).ravel()
            starts = 3 * np.arange(len(which) + 1)
            return sparse.csr_array((weights, places, starts), (len(which), len(constants)))

        add(sparse.eye_array(linear, len(constants), format="csr"), program.equalities)
        add(budgets)
        evenly = 1 / np.sqrt(np.bincount(owners))[owners]
        add(tangents(np.tile(np.arange(len(sides)), 2), np.r_[evenly, -evenly]))
        cuts = [self._kept]
        for _ in range(_MOST_ROUNDS):
            add(tangents(*cuts[-1]))
            status = _run(highs, deadline)
            if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
                box = np.full(width, _BOX)
                highs.changeColsBounds(width, np.arange(width, dtype=np.int32), -box, box)
                status = _run(highs, deadline)
            if status != _Status.kOptimal:
                break
            x = np.array(highs.getSolution().col_value)
            at = values @ x + constants
            lengths = np.sqrt(sums_at(owners, np.square(at[sides]), len(leaders)))
            slopes = at[sides] / np.maximum(lengths, 1e-150)[owners]
            broken = 2 * slopes * at[sides] - slopes**2 * at[leaders[owners]] - at[shares] > 2e-9
            which = np.flatnonzero(broken & (lengths - at[leaders] > accuracy)[owners])
            if not len(which):
                break
            cuts.append((which, slopes[which]))
        if status == _Status.kInfeasible:
            x, duals, outcome = np.zeros(width), np.array(highs.getDualRay()[2]), "infeasible"
        elif status == _Status.kOptimal:
            duals = np.array(highs.getSolution().row_dual)
            reduced = np.array(highs.getSolution().col_dual)[:width]
            is_boxed = np.abs(reduced[np.abs(x[:width]) >= _BOX]).max(initial=0.0) > 1e-7
            outcome = "unbounded" if is_boxed else "solved"
            first = sum(block.shape[0] for block in rows[:3])
            is_used = np.flatnonzero(duals[first:])
            which, slopes = map(np.concatenate, zip(*cuts, strict=True))
            self._kept = which[is_used], slopes[is_used]
        else:
            outcome = "the time limit" if status == _Status.kTimeLimit else "failed"
            return ConeSolution(outcome, np.zeros(width), np.zeros(count))
        return ConeSolution(outcome, x[:width], (duals @ sparse.vstack(rows))[:count])


def _run(highs: Any, deadline: float) -> Any:
    for _ in range(2):
        # HiGHS counts its time limit over all runs.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline - time.monotonic(), 0))
        highs.run()
        status = highs.getModelStatus()
        if status in (_Status.kOptimal, _Status.kInfeasible, _Status.kTimeLimit):
            break
        highs.clearSolver()
    return status
