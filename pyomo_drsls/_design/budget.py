"""The time that one call may take, and where it reports progress."""

import math
import time
from collections.abc import Callable

from .._errors import InputError
from .._problem.arrays import as_array, as_number

Progress = Callable[[str], None]


class Budget:
    """``stop`` says what ended the work early, once something has."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        if progress is not None and not callable(progress):
            raise InputError("expected a function that takes one line of text", "progress")
        self.time_limit = as_time_limit(time_limit, "time_limit")
        self.started = time.monotonic()
        self.deadline = self.started + self.time_limit
        self.progress = progress
        self.stop = ""

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def interrupted(self) -> bool:
        return self.stop == "Ctrl-C"

    def note(self, stop: str) -> None:
        if stop in ("Ctrl-C", "the time limit") and not self.interrupted:
            self.stop = stop

    def is_spent(self) -> bool:
        """Whether the work must end. It notes the time limit if that has passed."""
        if not self.seconds_left:
            self.note("the time limit")
        return bool(self.stop)

    def say(self, message: str) -> None:
        if self.progress is not None:
            self.progress(message)


def as_time_limit(value: float | None, key: str) -> float:
    if value is None or as_array(value, key, allow_inf=True).tolist() == math.inf:
        return math.inf
    return as_number(value, key, minimum=0)


def as_gap(value: float) -> float:
    return as_number(value, "gap", minimum=0)
