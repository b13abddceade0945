"""What an adapter is given, and what it hands back to the calling process."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..._problem.arrays import Array
from ..program import Program
from ..routes import Route

Status = Literal["optimal", "locally_optimal", "stopped", "infeasible", "failed"]

TASK_FILE = "task.pickle"
REPLY_FILE = "reply.pickle"


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's claim, not yet checked.

    ``lower_bound`` is in the program's objective; it and ``"infeasible"`` come only from a
    solver that is global on this program. A stopped or failed solve has its last ``x``, if any.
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
    for row in range(len(program.row_lower)):
        yield RowTerms(
            float(program.row_lower[row]),
            float(program.row_upper[row]),
            singles[linear.indptr[row] : linear.indptr[row + 1]],
            products[quadratic.indptr[row] : quadratic.indptr[row + 1]],
        )
