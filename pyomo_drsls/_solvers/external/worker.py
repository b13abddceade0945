"""The solver's process: read a task, presolve, solve, and write the reply."""

import importlib
import os
import pickle
import signal
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from ..._errors import SolverError, SolverMissingError
from ..._io.atomic import with_retries
from ..._problem.arrays import Array
from .presolve import presolve
from .process import REPLY_FILE, TASK_FILE, Answer, Caller, Task, kill_group

# Substitution makes rows dense, so it is kept for programs that it may fit into Gurobi's licence.
_MOST_COLUMNS_TO_SUBSTITUTE = 5000
_SECONDS_BETWEEN_BOUNDS = 0.2


def main(folder: Path) -> None:
    # On Windows, loading a DLL hangs while a thread waits on standard input. So the caller's pipe
    # is moved elsewhere, and is not read until the adapter has been imported.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # A handler, unlike SIG_IGN, is not handed down to an executable.
    signal.signal(signal.SIGINT, lambda *_: None)
    task, stop = pickle.loads((folder / TASK_FILE).read_bytes()), threading.Event()
    try:
        _adapter(task)
        threading.Thread(target=_watch_caller, args=(pipe, task, stop), daemon=True).start()
        _reply(folder, solve_task(task, folder, stop))
    except SolverError as error:
        _reply(folder, error)


def solve_task(task: Task, folder: Path, stop: threading.Event) -> Answer:
    is_small = len(task.program.cost) <= _MOST_COLUMNS_TO_SUBSTITUTE
    reduced = presolve(task.program, substitute=is_small and task.route.substitutes)
    best, saved = Answer("stopped"), 0.0
    if stop.is_set():
        return best

    def report(x: Array | None, lower_bound: float | None) -> None:
        nonlocal best, saved
        if x is not None:
            best = replace(best, x=reduced.restore(x))
        if lower_bound is not None:
            best = replace(best, lower_bound=lower_bound)
        if x is not None or time.monotonic() - saved > _SECONDS_BETWEEN_BOUNDS:
            saved = time.monotonic()
            _reply(folder, best)

    start = None if task.start is None else task.start[reduced.columns]
    smaller = replace(task, program=reduced.program, start=start)
    answer = _adapter(task).solve(smaller, Caller(stop.is_set, report))
    return replace(answer, x=None if answer.x is None else reduced.restore(answer.x))


def _adapter(task: Task) -> ModuleType:
    try:
        return importlib.import_module(task.route.adapter)
    except (ImportError, OSError) as error:
        raise SolverMissingError(str(error)) from None


def _watch_caller(pipe: int, task: Task, stop: threading.Event) -> None:
    os.read(pipe, 1)
    stop.set()
    if sys.platform != "win32":
        # This process leads a group of its own, which holds any executable that it started.
        os.killpg(os.getpid(), signal.SIGINT)
    # A caller that is still alive ends this process sooner.
    time.sleep(2 * task.grace_seconds)
    kill_group(os.getpid())


def _reply(folder: Path, content: Answer | SolverError) -> None:
    scratch = folder / "reply.part"
    scratch.write_bytes(pickle.dumps(content))
    with_retries(lambda: scratch.replace(folder / REPLY_FILE))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
