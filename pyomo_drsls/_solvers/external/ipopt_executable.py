"""An Ipopt executable, which is one more solver of Pyomo's SolverFactory."""

import pyomo.environ as pyo

from ..._errors import SolverMissingError
from ..routes import IpoptExecutable
from .factory import own_time_limit, restate, run
from .ipopt import OPTIONS, prepare, verdict
from .process import Answer, Caller, Task


def solve(task: Task, caller: Caller) -> Answer:
    route = IpoptExecutable()
    if route.version() is None:
        raise SolverMissingError(f"{route.path()} does not start: {route.greeting()}")
    program, start = prepare(task)
    model = restate(program, start, program.cones)
    solver = pyo.SolverFactory("ipopt", executable=route.path(), options=OPTIONS)
    try:
        with own_time_limit(solver, task.seconds_left()):
            x, ending, reason = run(solver, model, caller)
    except (ValueError, LookupError):
        x, ending, reason = None, None, "its .sol cannot be read"
    stopped = caller.wants_stop() or task.seconds_left() == 0
    return verdict(x, reason, converged=ending == pyo.TerminationCondition.optimal, stopped=stopped)
