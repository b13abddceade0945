"""Independent cases on local processes or a Dask cluster, with the same results either way.

joblib's Dask backend is not used: it waits for ever once a task loses its worker, and runs
everything in the calling process if the cluster has a single thread.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be limited)
from threadpoolctl import threadpool_limits

from ..._errors import DRSLSError, InputError, MissingExtraError, SolverError, install_hint
from ..._problem.arrays import as_instance, as_integer, as_number
from ..._problem.problem import Problem

if TYPE_CHECKING:
    from ..._design.result import Result

Case = TypeVar("Case")
Value = TypeVar("Value")
Progress = Callable[[str], None]

MAX_JOBS = 256

# A Dask worker may have several threads, but BLAS limits and Pyomo's state are process-wide.
_ONE_CASE_AT_A_TIME = threading.RLock()
CONNECT_SECONDS = 10

# It makes the calls, and yields their results in any order.
Runner = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """What one case returned, or why it failed."""

    value: Value | None = None
    error: str | None = None


def case_seeds(seed: int, count: int) -> list[np.random.SeedSequence]:
    """Independent seeds. The i-th does not depend on ``count``, or on who runs its case."""
    return np.random.SeedSequence(as_integer(seed, "seed", minimum=0)).spawn(count)


def run_cases(
    work: Callable[[Case], Value],
    cases: Iterable[Case],
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    noun: str = "cases",
) -> list[Outcome[Value]]:
    """``work(case)`` for each case, in order. A failure is recorded and the rest go on.

    Each case runs with one BLAS thread, since the number of threads changes the rounding.
    ``progress`` receives messages such as "3 of 50 cases done".
    """
    listed = list(cases)
    jobs = as_integer(jobs, "jobs", minimum=1, maximum=MAX_JOBS)
    if scheduler is not None and jobs != 1:
        raise InputError("expected either local jobs or a scheduler, got both", "jobs")
    outcomes: dict[int, Outcome[Value]] = {}

    def record(index: int, outcome: Outcome[Value]) -> None:
        outcomes[index] = outcome
        if progress is not None:
            progress(f"{len(outcomes)} of {len(listed)} {noun} done")

    workers = _local_runner(jobs, len(listed)) if scheduler is None else _cluster_runner(scheduler)
    with workers as run:
        crashed = False
        while pending := [index for index in range(len(listed)) if index not in outcomes]:
            # A dead process takes the pool with it, so only a case that runs alone is blamed.
            alone, crashed = crashed, False
            try:
                chosen = pending[:1] if alone else pending
                for index, outcome in run([partial(_run_case, work, x, listed[x]) for x in chosen]):
                    record(index, outcome)
            except BrokenProcessPool:
                if alone:
                    record(pending[0], Outcome(error="the worker process died"))
                crashed = not alone
            except ClusterError as error:
                # What was finished before the cluster failed is kept.
                outcomes = dict.fromkeys(pending, Outcome(error=str(error))) | outcomes
    return [outcomes[index] for index in range(len(listed))]


def _run_case(work: Callable[[Case], Value], index: int, case: Case) -> tuple[int, Outcome[Value]]:
    with _ONE_CASE_AT_A_TIME, threadpool_limits(limits=1):
        try:
            return index, Outcome(work(case))
        except DRSLSError as error:
            return index, Outcome(error=str(error))
        except Exception as error:
            return index, Outcome(error=f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def _local_runner(jobs: int, cases: int) -> Iterator[Runner]:
    with joblib.parallel_config(
        "loky",
        n_jobs=max(min(jobs, cases), 1),
        inner_max_num_threads=1,
        # Ctrl-C reaches the workers too. Only this process should answer, by ending them.
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    ):
        yield lambda calls: joblib.Parallel(
            return_as="generator_unordered", batch_size=1, max_nbytes=None
        )(joblib.delayed(call)() for call in calls)


def solve_case(problem: Problem, **options: Any) -> Result:
    """:func:`solve_joint`, for one case of a study."""
    # Imported here so that a process which only hands out the cases never loads Pyomo.
    from ..._design.solve import solve_joint

    return uninterrupted(solve_joint(problem, **options))


def uninterrupted(result: Result) -> Result:
    """Pass on a Ctrl-C that a solve has caught, so that it stops the study and not one case."""
    if result.interrupted:
        raise KeyboardInterrupt
    return result


def check_time_limit(seconds: float | None) -> None:
    """Checked before the cases start, or each would fail for the same reason."""
    if seconds is not None and as_number(seconds, "time_limit") <= 0:
        raise InputError(f"expected a positive number of seconds, got {seconds}", "time_limit")


class ClusterError(SolverError):
    """The cluster cannot run cases: it has gone away, or cannot load the work."""


def _run_on_cluster(client: Any, calls: Sequence[Callable[[], Any]]) -> Iterator[Any]:
    import cloudpickle
    from distributed import KilledWorker, as_completed

    # A case catches its own errors, so whatever is raised here is about the cluster.
    try:
        # A worker shuts down if it cannot unpickle a task, as when it lacks this package. Bytes and
        # a lambda, which travels by value, turn that into an error of the task.
        packed = [cloudpickle.dumps(call) for call in calls]
        futures = client.map(lambda task: pickle.loads(task)(), packed, pure=False)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    except KilledWorker as error:
        raise BrokenProcessPool(str(error)) from None
    except (Exception, CancelledError) as error:
        raise ClusterError(f"the cluster failed: {type(error).__name__}: {error}") from None


@contextlib.contextmanager
def _cluster_runner(address: str) -> Iterator[Runner]:
    """A runner that is connected to the scheduler at ``address``."""
    as_instance(address, "scheduler", str)
    if not address.strip():
        raise InputError("expected an address such as tcp://host:8786", "scheduler")
    try:
        import distributed
    except ImportError:
        raise MissingExtraError(f"a scheduler needs Dask: {install_hint('dask')}") from None
    logger = logging.getLogger("distributed")
    level = logger.level
    try:
        # Dask logs a traceback for a bad address before it raises.
        logger.setLevel(logging.CRITICAL)
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot connect to {address}: {error}", "scheduler") from None
    finally:
        logger.setLevel(level)
    with contextlib.closing(client):
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(f"the cluster at {address} has no workers", "scheduler") from None
        yield partial(_run_on_cluster, client)
