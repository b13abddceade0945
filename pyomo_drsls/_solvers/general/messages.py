"""What passes between the calling process and a solver's process."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..._problem.arrays import Array
from ..program import Program

Status = Literal["optimal", "locally_optimal", "stopped", "infeasible", "failed"]

TASK_FILE = "task.pickle"
REPLY_FILE = "reply.pickle"


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's claim, not yet checked.

    ``lower_bound`` is in the program's objective; it and ``"infeasible"`` come only from a
    global solver. A stopped or failed solve still has the best ``x`` that is known.
    ``interrupted`` tells Ctrl-C from a time limit.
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

    route: str
    program: Program
    start: Array | None
    gap: float
    deadline: float | None
    after_abort: bool = False

    def seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.time(), 0.0)


@dataclass(frozen=True)
class Caller:
    """A solver's line to the calling process.

    ``report(x, lower_bound)`` saves a better point or bound, in case the solver never returns.
    ``folder`` is for scratch files; the caller removes it.
    """

    folder: Path
    wants_stop: Callable[[], bool]
    report: Callable[[Array | None, float | None], None]
