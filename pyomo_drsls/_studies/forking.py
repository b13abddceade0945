"""Workers for the command line that start at once, as copies of a process with its imports done.

New interpreters would each load SciPy and Pyomo again, which takes as long as ten small cases.
Forking is safe only before threads or solvers have run, so Python callers get joblib's workers.
"""

from __future__ import annotations

import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextvars import ContextVar
from typing import Any

import joblib

_PRELOADED = ("pyomo_drsls._studies.baselines", "matplotlib.figure")


class _Backend(joblib.ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, pool: ProcessPoolExecutor, workers: int) -> None:
        super().__init__(nesting_level=0)
        self._pool, self._workers = pool, workers

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        return self._workers

    def submit(self, func: Callable[[], Any], callback: Callable[[Any], None]) -> Future[Any]:
        try:
            future = self._pool.submit(func)
        except BrokenProcessPool as error:
            # joblib also submits from callbacks, where an exception would be lost.
            future = Future()
            future.set_exception(error)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future[Any]) -> Any:
        return out.result()


# The backend of the enclosing `forked_workers`, until one of its workers dies.
FORKED: ContextVar[_Backend | None] = ContextVar("forked", default=None)


@contextlib.contextmanager
def forked_workers(count: int) -> Iterator[None]:
    """Run the local cases inside this block on ``count`` forked workers, where that is safe."""
    is_alone = threading.active_count() == 1 and not multiprocessing.active_children()
    untouched = is_alone and "highspy" not in sys.modules
    if count < 2 or sys.platform != "linux" or not untouched:
        yield
        return
    for module in _PRELOADED:
        importlib.import_module(module)
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_worker)
    token = FORKED.set(_Backend(pool, count))
    try:
        # The first task forks them all, before the caller can start a thread.
        pool.submit(int)
        yield
    finally:
        FORKED.reset(token)
        # After Ctrl-C they may be in the middle of a long solve.
        for worker in multiprocessing.active_children():
            if isinstance(worker, multiprocessing.context.ForkProcess):
                worker.kill()
        pool.shutdown()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
