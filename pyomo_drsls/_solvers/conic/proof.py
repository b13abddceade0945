"""From a solver's multipliers to a lower bound, or to a proof that no point exists.

Weak duality needs Aᵀz = c exactly, and a solver meets that only to its tolerance. What is left
could be worth any amount at a distant point, so it is projected away, down to rounding.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._problem.arrays import Array
from ..duality import ROUNDING
from .cone_program import FAR, ConeProgram, ConeSolution

_MOST_FACTORISATIONS, _STEPS_EACH = 8, 5
# Some multipliers must be exactly zero, and no projection gets there. So those below this share
# of the largest are dropped; if that fails or weakens the bound, other shares are tried.
_NEGLIGIBLE = (1e-8, 1e-6, 0.0, 1e-10, 1e-4)


def proved_bound(program: ConeProgram, found: ConeSolution) -> float:
    """A lower bound on the linear cost: +∞ if infeasibility is proved, and −∞ if nothing is."""
    if found.outcome not in ("solved", "infeasible"):
        return -np.inf
    is_ray = found.outcome == "infeasible"
    cost, b, z = program.cost * (not is_ray), program.constant, found.duals
    if not np.isfinite(z).all() or (is_ray and not z.any()):
        return -np.inf
    z = program.into_dual_cones(z / np.abs(z).max() if is_ray else z)
    leaders, sides, owners = program.cone_places
    sizes = np.abs(z)
    sizes[sides] = z[leaders[owners]]
    # A far limit that the solver left out must not gain a multiplier, however small.
    sizes[(sizes == 0) & (b > FAR)] = -1.0
    claimed, best = -float(b @ z), -np.inf
    for share in _NEGLIGIBLE:
        if (repaired := _repair(program, cost, z, sizes >= share * sizes.max())) is None:
            continue
        value = -b @ repaired - ROUNDING * np.abs(b) @ np.abs(repaired)
        if is_ray and value > 1e4 * ROUNDING:
            return np.inf
        if not is_ray:
            best = max(best, float(value + (cost - program.matrix.T @ repaired) @ found.x))
        if best >= claimed - 1e-6 * abs(claimed) - 1e-9:
            break
    return best


def _repair(program: ConeProgram, cost: Array, z: Array, kept: np.ndarray) -> Array | None:
    """Project z onto Aᵀz = c by affine scaling, so that it stays in its cones. None on failure."""
    A = sparse.csr_array(program.matrix)
    magnitudes, z = abs(A).T, z * kept
    for _ in range(_MOST_FACTORISATIONS):
        solve = None
        for _ in range(_STEPS_EACH):
            residual = cost - A.T @ z
            if np.all(np.abs(residual) <= ROUNDING * (1 + magnitudes @ np.abs(z))):
                return z
            if solve is None:
                moves = _scaling(program, z, kept) @ A
                normal = A.T @ moves
                scale = 1 / np.sqrt(normal.diagonal() + 1e-60)
                normal = normal * scale * scale[:, None] + 1e-15 * sparse.eye_array(len(scale))
                try:
                    solve = splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
                except RuntimeError:
                    return None
            z = program.into_dual_cones(z + moves @ (scale * solve(scale * residual)))
    return None


def _scaling(program: ConeProgram, z: Array, kept: np.ndarray) -> sparse.csr_array:
    """The affine scaling: z on the diagonal, and in each cone the arrow matrix of z."""
    leaders, sides, owners = program.cone_places
    diagonal = z.copy()
    diagonal[: program.equalities] = np.abs(z[: program.equalities]) + 1e-2
    diagonal[sides] = z[leaders[owners]]
    arrow = sparse.csr_array((z[sides], (sides, leaders[owners])), (len(z), len(z)))
    return sparse.diags_array((diagonal + 1e-18) * kept) + arrow + arrow.T
