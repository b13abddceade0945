"""Limits, split by whether any input can still reach them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._problem.arrays import Mask, as_instance
from .._problem.layout import Layout
from .._problem.limits import Inequality, Limits
from .._problem.problem import Problem

# A response this far below a row's largest is rounding, as in a dead time that was converted.
_ROUNDING = 1e-10
# A fit leaves small gains in a dead time, and a controller that trusted them would swing its inputs
# from end to end. They are within a few of their own errors of zero, and far below later gains.
_ERRORS, _SMALL = 2.0, 0.1


@dataclass(frozen=True, eq=False)
class SplitLimits(Limits):
    """As limits of a problem, these are the ``reachable`` ones alone."""

    reachable: tuple[Inequality, ...]
    unreachable: tuple[Inequality, ...]

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        return iter(self.reachable)


def moved_signals(problem: Problem) -> Mask:
    """Which entries of a trajectory some input acts on: all but the outputs within a dead time."""
    layout, gains = problem._scaled.layout, np.abs(problem._scaled.G)
    by_output = gains.reshape(layout.steps, layout.n_outputs, -1).max(axis=(0, 2))
    largest = np.tile(by_output, layout.steps)[:, None]
    is_real = gains > _ROUNDING * largest
    spread = None if problem.calibration is None else problem.calibration.on_inputs
    if spread is not None and spread.shape[0] >= len(gains) and spread.shape[2] >= gains.shape[1]:
        errors = np.linalg.norm(spread[: len(gains), :, : gains.shape[1]], axis=1)
        is_real &= (gains > _SMALL * largest) | (np.abs(problem.stacked.G) > _ERRORS * errors)
    return np.concatenate([is_real.any(axis=1), np.ones(gains.shape[1], dtype=bool)])


def split_limits(limits: tuple[Limits, ...], is_moved: Mask, layout: Layout) -> SplitLimits:
    """A limit is out of reach if it rests only on outputs that come before any input acts."""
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
