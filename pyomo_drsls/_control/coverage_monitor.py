"""Each measurement against the band that was predicted for it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._problem.arrays import Array, Indices, Mask

USUAL_TAIL = 0.05
# A band at this tail or more may miss half of all readings, which no count can refute.
_WIDEST_TAIL = 0.25
# The alarm is quickest for a plant whose odds of a reading outside are this many times too high.
_ODDS = 6.0
STEPS_TO_FALSE_ALARM = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Watch:
    """How a controller's measurements compare with the bands that it predicted one step ahead.

    While the plant is as the bound assumes, a reading passes each side of its band with a
    probability of at most ``tail``. A CUSUM test (Page, 1954) of each output raises an alarm when
    readings fall outside more often. The mean time to a false alarm is at least 10,000 steps.

    Attributes:
        tail: that of the bands: the problem's ``cvar_tail`` if it is under 0.25, or else 0.05.
        readings: how many were compared, for each of the q outputs. Missed ones are not, nor
            those that come while the estimate still rests on a missed one.
        below: how many of them were under their band.
        above: how many were over it.
        evidence: the q test statistics, from 0 to 1. An alarm starts at 1, and ends at 0.
        alarms: whether each output has left its calibration.

    Example:
        >>> import pyomo_drsls as drsls
        >>> controller = drsls.RecedingHorizonController(drsls.load_problem("tiny"))
        >>> first = controller.step()
        >>> second = controller.step((first.lower + first.upper) / 2)
        >>> controller.watch.coverage, controller.watch.left_calibration
        (array([1.]), False)
    """

    tail: float
    readings: Indices
    below: Indices
    above: Indices
    evidence: Array
    alarms: Mask

    @property
    def coverage(self) -> Array:
        """The share of each output's readings inside their bands; NaN before the first."""
        inside = self.readings - self.below - self.above
        return np.where(self.readings > 0, inside / np.maximum(self.readings, 1), np.nan)

    @property
    def left_calibration(self) -> bool:
        """Whether the alarm of any output is on."""
        return bool(self.alarms.any())


class Coverage(NamedTuple):
    """One output's entries of a :class:`Watch`."""

    readings: int = 0
    below: int = 0
    above: int = 0
    evidence: float = 0.0
    alarms: bool = False


class CoverageMonitor:
    """The CUSUM test, for any of ``outputs`` outputs."""

    def __init__(self, outputs: int, cvar_tail: float | None) -> None:
        self.tail = cvar_tail if cvar_tail is not None and cvar_tail < _WIDEST_TAIL else USUAL_TAIL
        # The log of the likelihood ratio, whose exponential has a mean of at most 1 by chance.
        threshold = math.log(STEPS_TO_FALSE_ALARM * outputs)
        inside = -math.log1p(2 * self.tail * (_ODDS - 1))
        self._scores = inside / threshold, (inside + math.log(_ODDS)) / threshold

    def after(self, old: Coverage, is_below: bool, is_above: bool) -> Coverage:
        evidence = min(max(old.evidence + self._scores[is_below or is_above], 0.0), 1.0)
        alarm = evidence == 1 or (old.alarms and evidence > 0)
        below, above = old.below + is_below, old.above + is_above
        return Coverage(old.readings + 1, below, above, evidence, alarm)

    def watch(self, outputs: list[Coverage]) -> Watch:
        columns = map(np.array, zip(*outputs, strict=True))
        return Watch(tail=self.tail, **dict(zip(Coverage._fields, columns, strict=True)))
