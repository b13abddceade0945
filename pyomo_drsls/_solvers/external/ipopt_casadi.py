"""The Ipopt that ships inside the casadi wheel."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from ..._errors import SolverMissingError
from ..program import Program
from .ipopt import OPTIONS, prepare, verdict
from .process import Answer, Caller, Task

_CONVERGED = "Solve_Succeeded", "Solved_To_Acceptable_Level"


def solve(task: Task, caller: Caller) -> Answer:
    if not casadi.has_nlpsol("ipopt"):
        raise SolverMissingError("this build of casadi has no Ipopt")
    program, start = prepare(task)
    x, no_parameters = casadi.MX.sym("x", len(start)), casadi.MX.sym("p", 0)
    linear, curved = _matrix(program.linear), _curved_part(program, x)
    rows = linear @ x + curved
    # Differentiating the linear part as well would take longer than the solve.
    jacobian = linear + casadi.jacobian(curved, x)
    watcher = _Watcher(caller)
    cost = casadi.dot(casadi.DM(program.cost), x) + program.offset
    statement: dict[str, Any] = {"x": x, "f": cost, "g": rows}
    options: dict[str, Any] = {
        "ipopt": OPTIONS,
        "jac_g": casadi.Function("jac_g", [x, no_parameters], [rows, jacobian]),
        "iteration_callback": watcher,
        "print_time": False,
    }
    solver = casadi.nlpsol("drsls", "ipopt", statement, options)
    found = solver(
        x0=start, lbx=program.lower, ubx=program.upper, lbg=program.row_lower, ubg=program.row_upper
    )
    status = solver.stats()["return_status"]
    point, reason = np.array(found["x"].elements()), status.replace("_", " ").lower()
    return verdict(point, reason, converged=status in _CONVERGED, stopped=caller.wants_stop())


def _curved_part(program: Program, x: Any) -> Any:
    if not len(program.pairs):
        return casadi.MX(len(program.row_lower), 1)
    first, second = program.pairs.T.tolist()
    axes = [x.numel()] * len(program.row_lower)
    for row, cone in program.cones.items():
        axes[row] = cone.axis
    return (_matrix(program.quadratic) @ (x[first] * x[second])) / casadi.vertcat(x, 1)[axes]


def _matrix(matrix: sparse.csr_array) -> Any:
    columns = matrix.tocsc()
    height, width = columns.shape
    pattern = casadi.Sparsity(height, width, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.DM(pattern, columns.data.tolist())


class _Watcher(casadi.Callback):
    """Called after each iteration. It takes none of the iterate, and returns 1 to stop."""

    def __init__(self, caller: Caller) -> None:
        casadi.Callback.__init__(self)
        self._caller = caller
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _index: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, _iterate: Any) -> list[int]:
        return [int(self._caller.wants_stop())]
