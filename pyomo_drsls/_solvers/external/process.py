"""Running a general solver in a child process, which can abort or print without harm.

The task and the reply are files in a private folder. Closing the child's standard input asks it
to stop; that also happens by itself if the caller is killed.
"""

import contextlib
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

from ..._errors import SolverError, SolverMissingError
from ..._io.atomic import with_retries
from ..._problem.arrays import Array
from ..program import Program
from ..routes import Route

Status = Literal["optimal", "locally_optimal", "stopped", "infeasible", "failed", "aborted"]

TASK_FILE = "task.pickle"
REPLY_FILE = "reply.pickle"
_SECONDS_BETWEEN_REPORTS = 1.0


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's claim, not yet checked.

    ``lower_bound`` is in the program's objective; it and ``"infeasible"`` come only from a
    solver that is global on this program. A stopped or failed solve has its last ``x``, if any.
    ``interrupted`` tells Ctrl-C from a time limit. Only ``run_task`` says ``"aborted"``.
    """

    status: Status
    x: Array | None = None
    lower_bound: float | None = None
    message: str = ""
    route: str = ""
    interrupted: bool = False


Watcher = Callable[[Answer], None]


@dataclass(frozen=True, eq=False)
class Task:
    """One attempt by one route. ``deadline`` is on ``time.time``, which processes share."""

    route: Route
    program: Program
    start: Array | None
    gap: float
    deadline: float | None
    after_abort: bool = False

    def seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.time(), 0.0)

    @property
    def grace_seconds(self) -> float:
        """How long a solver that is asked to stop has, to end an iteration and hand it back."""
        return 2.0 + self.program.linear.nnz / 50_000


@dataclass(frozen=True)
class Caller:
    """An adapter's callbacks to the calling process.

    ``report(x, lower_bound)`` saves a better point or bound, in case the solver never returns.
    """

    wants_stop: Callable[[], bool]
    report: Callable[[Array | None, float | None], None]


class RowTerms(NamedTuple):
    """lower ≤ Σ value·x[column] + Σ value·x[first]·x[second] ≤ upper."""

    lower: float
    upper: float
    linear: list[tuple[float, int]]
    quadratic: list[tuple[float, int, int]]


def row_terms(program: Program) -> Iterator[RowTerms]:
    linear, quadratic = program.linear, program.quadratic
    singles = list(zip(linear.data.tolist(), linear.indices.tolist(), strict=True))
    first, second = program.pairs[quadratic.indices].T.tolist()
    products = list(zip(quadratic.data.tolist(), first, second, strict=True))
    lower, upper = program.row_lower.tolist(), program.row_upper.tolist()
    for row in range(len(lower)):
        own, curved = (slice(*matrix.indptr[row : row + 2]) for matrix in (linear, quadratic))
        yield RowTerms(lower[row], upper[row], singles[own], products[curved])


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
    why = "; ".join(reasons)
    raise SolverMissingError(f"the solver cannot be loaded ({why}); run: {routes[-1].install}")


def _attempt(task: Task, progress: Watcher | None) -> Answer:
    first = run_task(task, progress)
    if first.status != "aborted":
        return first
    if not task.route.retries or task.after_abort:
        return replace(first, status="failed")
    start = task.start if first.x is None else first.x
    second = _attempt(replace(task, start=start, after_abort=True), progress)
    message = f"{first.message}; on a second attempt, {second.message}"
    return replace(second, x=first.x if second.x is None else second.x, message=message)


def run_task(task: Task, progress: Watcher | None) -> Answer:
    """The solver's answer or, at the deadline or on Ctrl-C, the best that it has so far."""
    if task.seconds_left() == 0:
        return Answer("stopped", message="stopped at the time limit")
    with tempfile.TemporaryDirectory(prefix="drsls-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        (folder / TASK_FILE).write_bytes(pickle.dumps(task))
        log = folder / "log.txt"

        def report() -> None:
            if progress is not None and isinstance(so_far := _latest_reply(folder), Answer):
                progress(so_far)

        code, interrupted = _supervise(_launch(task, folder, log), task, report)
        reply = _latest_reply(folder)
        if isinstance(reply, SolverError):
            raise reply
        if reply.status != "stopped":
            return replace(reply, interrupted=interrupted)
        if code not in (0, None):
            return Answer("aborted", reply.x, message=_describe_exit(code, log))
    message = "stopped by Ctrl-C" if interrupted else reply.message or "stopped at the time limit"
    return replace(reply, message=message, interrupted=interrupted)


def _describe_exit(code: int, log: Path) -> str:
    """How a process ended, with the last line that it printed."""
    ending = f"died ({signal.strsignal(-code)})" if code < 0 else f"ended with exit code {code}"
    lines = log.read_bytes()[-2000:].decode(errors="replace").strip().splitlines()
    return f"the solver's process {ending}" + (f": {lines[-1].strip()}" if lines else "")


def _latest_reply(folder: Path) -> Answer | SolverError:
    file = folder / REPLY_FILE
    return pickle.loads(with_retries(file.read_bytes)) if file.exists() else Answer("stopped")


def _launch(task: Task, folder: Path, log: Path) -> subprocess.Popen[bytes]:
    # The child must find the same packages, even where a script has changed sys.path.
    paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    try:
        with log.open("wb") as output:
            return subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.worker", str(folder)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                # Its scratch files go with the folder, even if it is killed.
                env=task.route.environment() | {"PYTHONPATH": paths, "TMPDIR": str(folder)},
                # In a group of its own, it is not hit by the terminal's Ctrl-C.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
    except OSError as error:
        raise SolverError(f"cannot start a process for the solver: {error}") from None


def _supervise(
    child: subprocess.Popen[bytes], task: Task, report: Callable[[], None]
) -> tuple[int | None, bool]:
    """The exit code, which is None if the child had to be stopped, and whether Ctrl-C did that."""
    assert child.stdin is not None
    interrupted = False
    try:
        try:
            while (left := task.seconds_left()) != 0:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return child.wait(min(left or math.inf, _SECONDS_BETWEEN_REPORTS)), False
                report()
        except KeyboardInterrupt:
            interrupted = True
        child.stdin.close()
        child.wait(task.grace_seconds)
    except subprocess.TimeoutExpired:
        pass
    except KeyboardInterrupt:
        interrupted = True
    finally:
        if child.poll() is None:
            kill_group(child.pid)
        child.wait()
        child.stdin.close()
    return None, interrupted


def kill_group(leader: int) -> None:
    """End a solver's process, and any executable that it started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)
