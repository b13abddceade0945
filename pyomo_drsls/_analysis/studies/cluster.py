"""Cases on a Dask cluster.

joblib's Dask backend is not used: it waits for ever once a task loses its worker, and runs
everything in the calling process if the cluster has a single thread.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

from ..._errors import InputError, MissingExtraError, SolverError, install_hint
from ..._problem.arrays import as_instance

CONNECT_SECONDS = 10

# It makes the calls, and yields their results in any order.
Runner = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]


class ClusterError(SolverError):
    """The cluster cannot run cases: it has gone away, or cannot load the work."""


def _run(client: Any, calls: Sequence[Callable[[], Any]]) -> Iterator[Any]:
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
def cluster_runner(address: str) -> Iterator[Runner]:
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
        yield partial(_run, client)
