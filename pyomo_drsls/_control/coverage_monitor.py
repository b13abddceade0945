"""The prediction interval of the next measurement, and a test of its coverage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._bounds.certificate import TOLERANCE, Caps, Certificate
from .._policy.responses import Responses
from .._problem.arrays import Array, Indices, Mask
from .._problem.atoms import Maximum
from .._problem.functions import ConvexFunction
from .._problem.limits import Inequality, LimitGroup, group_limits
from .._problem.problem import Problem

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


@dataclass(frozen=True, eq=False)
class PredictionInterval:
    """The band of the next measurement, and the limits out of reach that are not guaranteed."""

    lower: Array
    upper: Array
    at_risk: tuple[str, ...]


def predict_interval(
    problem: Problem,
    certificate: Certificate,
    responses: Responses,
    unreachable: Sequence[Inequality],
    band_tail: float,
) -> PredictionInterval:
    """Bands and limits go through the certificate, so that they are the guarantee's own."""
    scaled, q = certificate.scaled(problem), problem.n_outputs
    trajectories = responses.trajectories(scaled.disturbances)

    def bounds(groups: tuple[LimitGroup, ...], tail: float) -> Array:
        found = certificate.assess(scaled.probe(groups, tail), responses, trajectories, Caps())
        return np.array(found.limit_values)

    sides = tuple(_side(row, sign) for sign in (-1.0, 1.0) for row in range(q))
    limits = group_limits(unreachable, "each", scaled.layout)
    if limits and band_tail != scaled.tail:
        values = np.concatenate([bounds(sides, band_tail), bounds(limits, scaled.tail)])
    else:
        values = bounds(sides + limits, band_tail)
    offset, scale = problem.channels.output_offset, problem.channels.output_scale
    at_risk = (
        x.name for x, value in zip(limits, values[2 * q :], strict=True) if value > TOLERANCE
    )
    return PredictionInterval(
        offset - scale * values[:q], offset + scale * values[q : 2 * q], tuple(at_risk)
    )


def _side(row: int, sign: float) -> LimitGroup:
    atom = Maximum(np.array([[sign]]), np.zeros(1), np.array([row]))
    return LimitGroup("band", ConvexFunction((atom,)), (), np.ones(1))
