"""One interface to the general solvers: choose a route, and try again after an abort."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from ..._errors import SolverMissingError
from ..._problem.arrays import Array
from ..program import Program
from ..routes import Route
from .messages import Answer, Task, Watcher
from .process import SolverAbortedError, run_task


def solve_program(
    routes: Sequence[Route],
    program: Program,
    *,
    start: Array | None = None,
    gap: float = 1e-4,
    time_limit: float = math.inf,
    progress: Watcher | None = None,
) -> Answer:
    """Solve ``program`` by the first route that loads, from the feasible point ``start`` if any.

    ``gap`` is relative to the objective, offset included. ``progress`` is shown the answer so
    far, about once a second. If no route loads, this raises SolverMissingError, and if a licence
    refuses the program SolverLicenceError.
    """
    deadline = None if time_limit == math.inf else time.time() + time_limit
    reasons = []
    for route in routes:
        try:
            answer = _attempt(Task(route, program, start, gap, deadline), progress)
        except SolverMissingError as error:
            reasons.append(f"{route.name}: {error}")
        else:
            return replace(answer, route=route.name)
    raise SolverMissingError(
        f"the solver cannot be loaded ({'; '.join(reasons)}); run: {routes[-1].install}"
    )


def _attempt(task: Task, progress: Watcher | None) -> Answer:
    try:
        return run_task(task, progress)
    except SolverAbortedError as abort:
        if not task.route.retries or task.after_abort:
            return Answer("failed", abort.x, message=str(abort))
        start = task.start if abort.x is None else abort.x
        second = _attempt(replace(task, start=start, after_abort=True), progress)
        return replace(
            second,
            x=abort.x if second.x is None else second.x,
            message=f"{abort}; on a second attempt, {second.message}",
        )
