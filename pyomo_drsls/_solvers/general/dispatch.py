"""One interface to the general solvers: choose a route, retry, and keep the best point."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from ..._errors import InputError, SolverMissingError
from ..._problem.arrays import Array
from ..program import Program
from ..registry import install_command, require_solver
from .messages import Answer, Task, Watcher
from .process import SolverAbortedError, run_task

_FEASIBLE = 1e-6


def solve_program(
    name: str,
    program: Program,
    *,
    start: Array | None,
    gap: float,
    time_limit: float | None,
    progress: Watcher | None = None,
) -> Answer:
    """Solve ``program`` with gurobi, scip or ipopt, from the feasible point ``start`` if any.

    ``gap`` is relative to the objective, offset included. ``progress`` is shown the answer so
    far, about once a second. A solver that cannot be loaded raises SolverMissingError, and one
    whose licence refuses the program SolverLicenceError.
    """
    routes = require_solver(name)
    if name == "highs":
        raise InputError("highs has a search of its own, and takes no whole program", "solver")
    deadline = None if time_limit in (None, np.inf) else time.time() + (time_limit or 0.0)
    reasons = []
    for route in routes:
        try:
            answer = _attempt(Task(route, program, start, gap, deadline), progress)
        except SolverMissingError as error:
            reasons.append(f"{route}: {error}")
        else:
            return replace(answer, route=route)
    raise SolverMissingError(
        f"{name} cannot be loaded ({'; '.join(reasons)}); run: {install_command(name)}"
    )


def _attempt(task: Task, progress: Watcher | None) -> Answer:
    try:
        answer = run_task(task, progress)
    except SolverAbortedError as abort:
        best = _best(task.program, abort.x, task.start)
        if task.route != "pyscipopt" or task.after_abort:
            return Answer("failed", best, message=str(abort))
        # SCIP's aborts have come from its NLP heuristics, which the second attempt leaves out.
        second = _attempt(replace(task, start=best, after_abort=True), progress)
        return replace(second, message=f"{abort}; with nlp/disable set, {second.message}")
    if answer.status == "infeasible" and _best(task.program, task.start) is not None:
        message = f"{answer.message}, but the starting point is feasible"
        return Answer("failed", task.start, message=message)
    if answer.status in ("stopped", "failed"):
        best = _best(task.program, answer.x, task.start)
        return replace(answer, x=task.start if best is None else best)
    return answer


def _best(program: Program, *points: Array | None) -> Array | None:
    feasible = [
        x
        for x in points
        if x is not None
        and np.isfinite(x).all()
        and program.violation(x).max(initial=0.0) <= _FEASIBLE
        and np.all((program.lower - _FEASIBLE <= x) & (x <= program.upper + _FEASIBLE))
    ]
    return min(feasible, key=lambda x: float(program.cost @ x), default=None)
