"""The solver's process: read a task, presolve, solve, and write the reply."""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

from ..._errors import SolverError, SolverMissingError
from ..._problem.arrays import Array
from .messages import REPLY_FILE, TASK_FILE, Answer, Caller, Task
from .presolve import presolve
from .process import GRACE_SECONDS, kill_group

# Each of these modules has solve(task, caller) -> Answer.
_ADAPTERS = {
    "gurobipy": "gurobi",
    "pyscipopt": "scip",
    "executable": "ipopt_executable",
    "cyipopt": "ipopt_cyipopt",
    "casadi": "ipopt_casadi",
}
# Substitution makes rows dense, so it is kept for programs that it may fit into Gurobi's licence.
_MOST_COLUMNS_TO_SUBSTITUTE = 5000
_SECONDS_BETWEEN_BOUNDS = 0.2


def main(folder: Path) -> None:
    stop = threading.Event()
    threading.Thread(target=_watch_caller, args=(stop,), daemon=True).start()
    task = pickle.loads((folder / TASK_FILE).read_bytes())
    try:
        _reply(folder, solve_task(task, folder, stop))
    except SolverError as error:
        _reply(folder, error)


def solve_task(task: Task, folder: Path, stop: threading.Event) -> Answer:
    try:
        adapter = importlib.import_module(f".{_ADAPTERS[task.route]}", __package__)
    except (ImportError, OSError) as error:
        raise SolverMissingError(str(error)) from None
    is_small = len(task.program.cost) <= _MOST_COLUMNS_TO_SUBSTITUTE
    reduced = presolve(task.program, substitute=is_small and task.route == "gurobipy")
    best, saved = Answer("stopped"), 0.0

    def report(x: Array | None, lower_bound: float | None) -> None:
        nonlocal best, saved
        if x is not None:
            best = replace(best, x=reduced.restore(x))
        if lower_bound is not None:
            best = replace(best, lower_bound=lower_bound)
        if x is not None or time.monotonic() - saved > _SECONDS_BETWEEN_BOUNDS:
            saved = time.monotonic()
            # Windows refuses while the caller is reading the file; the next report makes up for it.
            with contextlib.suppress(PermissionError):
                _reply(folder, best)

    start = None if task.start is None else task.start[reduced.columns]
    answer = adapter.solve(
        replace(task, program=reduced.program, start=start), Caller(folder, stop.is_set, report)
    )
    return replace(answer, x=None if answer.x is None else reduced.restore(answer.x))


def _watch_caller(stop: threading.Event) -> None:
    os.read(0, 1)
    stop.set()
    # A caller that is still alive ends this process sooner.
    time.sleep(2 * GRACE_SECONDS)
    kill_group(os.getpid())


def _reply(folder: Path, content: Answer | SolverError) -> None:
    scratch = folder / "reply.part"
    scratch.write_bytes(pickle.dumps(content))
    scratch.replace(folder / REPLY_FILE)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
