"""The solves inside a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..._errors import InputError
from ..._problem.arrays import as_number
from ..._problem.problem import Problem

if TYPE_CHECKING:
    from ..._design.result import Result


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
