"""Every error and warning that the package raises on purpose, and the hints that they give."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Callable, Iterable, Iterator


class DRSLSError(Exception):
    """The base of all errors of this package."""


class InputError(DRSLSError, ValueError):
    """An argument or a file is wrong.

    ``key`` names the argument where there is one, and ``reason`` says what was expected,
    so that a file reader can restate the error in terms of its own keys.
    """

    def __init__(self, reason: str, key: str | None = None) -> None:
        super().__init__(reason, key)
        self.reason = reason
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason

    def within(self, parent: str) -> InputError:
        """The same error, with its key placed under ``parent``."""
        return type(self)(self.reason, f"{parent}.{self.key}" if self.key else parent)


class ModelError(InputError):
    """A part of a Pyomo model that the chosen solver or file format cannot honour."""


class SolverError(DRSLSError, RuntimeError):
    """A solver cannot be used, or gave no policy where one is needed."""


class SolverMissingError(SolverError):
    """The solver is not installed."""


class SolverLicenceError(SolverError):
    """The solver is installed, but its licence does not cover this model."""


class MissingExtraError(DRSLSError, ImportError):
    """An optional dependency is not installed."""


class DRSLSWarning(UserWarning):
    """The work goes on, but its result may not mean what the user expects."""


@contextlib.contextmanager
def keys_within(parent: str) -> Iterator[None]:
    """Place the key of any :class:`InputError` from this block under ``parent``."""
    try:
        yield
    except InputError as error:
        raise error.within(parent) from None


def install_hint(extra: str) -> str:
    """The command that adds an extra to an existing installation."""
    return f'pip install "pyomo-drsls[{extra}]"'


def nearest_name(
    name: str, known: Iterable[str], *, cutoff: float = 0.6, key: Callable[[str], str] = str.lower
) -> str | None:
    """The known name most like ``name``, or None if none has a similarity of ``cutoff``.

    Names are compared as ``key`` writes them, and returned as they are in ``known``.
    """
    by_key = {key(option): option for option in known}
    matches = difflib.get_close_matches(key(name), by_key, n=1, cutoff=cutoff)
    return by_key[matches[0]] if matches else None
