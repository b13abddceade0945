"""Small dense quadratic programs, solved by DAQP's dual active-set method."""

from typing import Any

import daqp
import numpy as np

from .._problem.arrays import Array, Rows

# DAQP's own infinity. With a true one, a warm start from a bound that was lifted gives NaN.
NO_LIMIT = 1e30
# How far a row may pass its bound, in the typical size of its signal.
ROW_TOLERANCE = 1e-9
# The weight on the square of a soft row's excess, against a cost whose largest weight is 1.
SOFT_WEIGHT = 1e5
_SOFT = 8


class ParametricQP:
    """Minimise ½‖``squares`` @ (z, p)‖² + zᵀ``slope`` @ p, with bounds on ``rows`` @ (z, p).

    Only p and the bounds change between solves. The matrices are factored once, so that
    z = ``gain`` @ p + ``inverse`` @ w and the cost is ½‖w‖². The rows are then
    ``free`` @ p + ``moved`` @ w. A solve leaves ``multipliers``, with w = −``moved``ᵀ times them.
    """

    def __init__(self, squares: Array, slope: Array, rows: Array, weights: Array) -> None:
        size = len(slope)
        orthogonal, triangle = np.linalg.qr(squares[:, :size])
        self.inverse = np.linalg.inv(triangle)
        self.gain = -self.inverse @ (orthogonal.T @ squares[:, size:] + self.inverse.T @ slope)
        self.free, self.moved = self.split(rows)
        self.weights, self.is_soft = weights, weights > 0
        self._solver: Any = None
        self.multipliers: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """DAQP cannot be copied. The answer is unique, so a cold start gives the same."""
        return vars(self) | {"_solver": None}

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Rows on (z, p), as their parts on p and on w."""
        on_z, on_p = rows[:, : len(self.gain)], rows[:, len(self.gain) :]
        return on_z @ self.gain + on_p, on_z @ self.inverse

    def solve(self, bounds: Array) -> Array | None:
        """w, if one is found with ``moved`` @ w within ``bounds``, which is 2 × rows."""
        solver, flag = self._solver, 0
        if solver is not None and solver.update(None, None, None, bounds[1], bounds[0]) >= 0:
            w, _, flag, found = solver.solve()
        if flag <= 0:
            # At the first solve, or where the warm start has failed.
            solver, cost = daqp.Model(), np.eye(len(self.gain))
            solver.settings, kinds = {"primal_tol": ROW_TOLERANCE}, self.is_soft * np.intc(_SOFT)
            if solver.setup(cost, 0 * cost[0], self.moved, bounds[1], bounds[0], kinds)[0] >= 0:
                solver.soft_weights(*[1 / np.where(self.is_soft, self.weights, 1.0)] * 2)
                w, _, flag, found = solver.solve()
        self._solver, self.multipliers = (solver, found["lam"]) if flag > 0 else (None, None)
        return w if flag > 0 else None


def nearest_point(
    point: list[float], box: Rows, rows: Array, upper: Array, scale: Array
) -> list[float]:
    """The projection on a box and ``rows @ x ≤ upper``, in units of ``scale``, if they meet."""
    start = np.clip(np.array(point), box[0], box[1])
    room, sizes = upper - rows @ start, np.abs(rows) @ scale
    if room.min() >= 0:
        return point
    lower, top = (np.array(box) - start) / scale
    cost, sides = np.eye(len(start)), (np.r_[top, room / sizes], np.r_[lower, 0 * room - NO_LIMIT])
    rows = rows * scale / sizes[:, None]
    step, _, flag, _ = daqp.solve(cost, 0 * cost[0], rows, *sides, primal_tol=1e-14)
    return (start + scale * step).tolist() if flag > 0 else point
