"""Limits, split by whether any input can still reach them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._problem.arrays import as_instance
from .._problem.layout import Layout
from .._problem.limits import Inequality, Limits
from .._problem.problem import Problem

# A response this far below a row's largest is rounding, as in a dead time that was converted.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class SplitLimits(Limits):
    """As limits of a problem, these are the ``reachable`` ones alone."""

    reachable: tuple[Inequality, ...]
    unreachable: tuple[Inequality, ...]

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        return iter(self.reachable)


def split_limits(limits: tuple[Limits, ...], problem: Problem, layout: Layout) -> SplitLimits:
    """A limit is out of reach if it rests only on outputs that come before any input acts."""
    by_row = np.abs(problem._scaled.G).max(axis=1)
    largest = by_row.reshape(layout.steps, -1).max(axis=0)
    is_moved = np.ones(layout.size, dtype=bool)
    is_moved[: layout.output_size] = by_row > _ROUNDING * np.tile(largest, layout.steps)
    reachable: list[Inequality] = []
    unreachable: list[Inequality] = []
    for index, own in enumerate(limits):
        as_instance(own, f"limits[{index}]", Limits)
        try:
            for limit in own._inequalities(layout):
                is_reached = limit.step is None or is_moved[limit.function.atoms[0].support].any()
                (reachable if is_reached else unreachable).append(limit)
        except InputError as error:
            raise error.within(f"limits[{index}]") from None
    return SplitLimits(tuple(reachable), tuple(unreachable))
