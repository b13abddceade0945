"""What a bound says of the outputs that no input can change any more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._bounds.certificate import TOLERANCE, Caps, Certificate
from .._policy.responses import Responses
from .._problem.arrays import Array
from .._problem.atoms import Maximum
from .._problem.functions import ConvexFunction
from .._problem.limits import Inequality, LimitGroup, group_limits
from .._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Outlook:
    """The band of the next measurement, and the limits out of reach that are not guaranteed."""

    lower: Array
    upper: Array
    at_risk: tuple[str, ...]


def look_ahead(
    problem: Problem,
    certificate: Certificate,
    responses: Responses,
    unreachable: Sequence[Inequality],
    band_tail: float,
) -> Outlook:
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
    return Outlook(offset - scale * values[:q], offset + scale * values[q : 2 * q], tuple(at_risk))


def _side(row: int, sign: float) -> LimitGroup:
    atom = Maximum(np.array([[sign]]), np.zeros(1), np.array([row]))
    return LimitGroup("band", ConvexFunction((atom,)), (), np.ones(1))
