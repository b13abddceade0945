"""A Dask cluster as a joblib backend.

joblib's own Dask backend waits for ever once a task loses its worker, and runs everything in the
calling process if the cluster has a single thread. This one does neither.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import joblib

from .._errors import InputError, MissingExtraError, SolverError, install_hint
from .._problem.arrays import as_instance

CONNECT_SECONDS = 10


class ClusterError(SolverError):
    """The cluster cannot run cases: it has gone away, or cannot load the work."""


class _Backend(joblib.ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, client: Any) -> None:
        super().__init__(nesting_level=0)
        self._client = client
        self._threads = sum(client.nthreads().values())
        self._futures: set[Any] = set()

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        # At 1, joblib would bypass the backend.
        return max(self._threads, 2)

    def submit(self, func: Callable[[], Any], callback: Callable[[Any], None]) -> Any:
        import cloudpickle

        # A worker shuts down if it cannot unpickle a task, as when it lacks this package. Bytes and
        # a lambda, which travels by value, turn that into an error of the task.
        with _as_cluster_error():
            future = self._client.submit(
                lambda packed: pickle.loads(packed)(),
                cloudpickle.dumps(func),
                key=f"drsls-{uuid.uuid4().hex}",
            )
        self._futures.add(future)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        self._futures.discard(out)
        with _as_cluster_error():
            return out.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        abandoned, self._futures = self._futures, set()
        for future in list(abandoned):
            future.release()


@contextlib.contextmanager
def _as_cluster_error() -> Iterator[None]:
    """A case catches its own errors, so whatever arrives here is about the cluster."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise BrokenProcessPool(str(error)) from None
    except (Exception, CancelledError) as error:
        raise ClusterError(f"the cluster failed: {type(error).__name__}: {error}") from None


@contextlib.contextmanager
def cluster_backend(address: str) -> Iterator[joblib.ParallelBackendBase]:
    """A backend that is connected to the scheduler at ``address``."""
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
        yield _Backend(client)
