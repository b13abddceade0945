"""Cutting the building and compiling of a model short at a time limit."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A small model is always built, so that its faults and warnings show whatever the limit.
_LEAST_CPU_SECONDS = 0.5

# The deadline on the clock, and the CPU time before which it does not count.
_DEADLINE = ContextVar("deadline", default=(math.inf, math.inf))


class OutOfTimeError(Exception):
    """A deadline has passed."""


def check_deadline() -> None:
    """Loops whose length grows with the model call this. Outside ``until`` it never raises."""
    deadline, earliest = _DEADLINE.get()
    if time.monotonic() > deadline and time.thread_time() > earliest:
        raise OutOfTimeError


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Have ``check_deadline`` raise once ``time.monotonic`` has passed ``deadline``."""

    def is_news(_record: logging.LogRecord) -> bool:
        # Pyomo logs each exception that leaves a rule, to standard output.
        return not isinstance(sys.exception(), OutOfTimeError | KeyboardInterrupt)

    token = _DEADLINE.set((deadline, time.thread_time() + _LEAST_CPU_SECONDS))
    logger = logging.getLogger("pyomo.core")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)
        _DEADLINE.reset(token)
