"""Ipopt through cyipopt."""

import cyipopt

from .ipopt import OPTIONS, Derivatives, prepare, verdict
from .process import Answer, Caller, Task

_SOLVED, _ACCEPTABLE = 0, 1


def solve(task: Task, caller: Caller) -> Answer:
    program, start = prepare(task)

    class Watched(Derivatives):
        def intermediate(self, *_progress: float) -> bool:
            return not caller.wants_stop()

    problem = cyipopt.Problem(
        n=len(start),
        m=len(program.row_lower),
        problem_obj=Watched(program),
        lb=program.lower,
        ub=program.upper,
        cl=program.row_lower,
        cu=program.row_upper,
    )
    for key, value in OPTIONS.items():
        problem.add_option(key, value)
    x, outcome = problem.solve(start)
    converged, reason = outcome["status"] in (_SOLVED, _ACCEPTABLE), outcome["status_msg"].decode()
    return verdict(x, reason, converged=converged, stopped=caller.wants_stop())
