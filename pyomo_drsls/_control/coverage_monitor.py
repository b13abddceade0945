"""Each measurement against the band that the guarantee predicted for it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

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

    def _after(self, measured: Array, lower: Array, upper: Array) -> Watch:
        """NaN in a reading or in its band leaves that output as it was."""
        is_read = ~np.isnan(measured + np.sign(lower))
        rounding = 1e-9 * (1 + np.abs(measured))
        below, above = measured < lower - rounding, measured > upper + rounding
        # The log of the likelihood ratio, whose exponential has a mean of at most 1 by chance.
        score = (below | above) * math.log(_ODDS) - math.log1p(2 * self.tail * (_ODDS - 1))
        threshold = math.log(STEPS_TO_FALSE_ALARM * len(measured))
        evidence = np.clip(self.evidence + is_read * score / threshold, 0.0, 1.0)
        return replace(
            self,
            readings=self.readings + is_read,
            below=self.below + below,
            above=self.above + above,
            evidence=evidence,
            alarms=(evidence == 1) | (self.alarms & (evidence > 0)),
        )


def new_watch(outputs: int, cvar_tail: float | None) -> Watch:
    none = np.zeros(outputs, dtype=np.intp)
    return Watch(
        tail=cvar_tail if cvar_tail is not None and cvar_tail < _WIDEST_TAIL else USUAL_TAIL,
        readings=none,
        below=none,
        above=none,
        evidence=np.zeros(outputs),
        alarms=np.zeros(outputs, dtype=bool),
    )
