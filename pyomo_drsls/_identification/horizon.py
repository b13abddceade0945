"""A horizon that suits a model, from its step response."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._problem.plant import Plant
from .._problem.problem import Problem

_MOST_STEPS = 3_000
_RISEN = 0.9
# A horizon is far from the rise time if it is this many times shorter or longer.
_FAR = 4
# Up to here a horizon is cheap. Beyond the second, a coarser step is the better remedy.
_SHORT, _LONG = 20, 100


def rise_time(problem: Problem, rows: int) -> int | None:
    """The steps until each output first makes 90% of its response to its strongest input.

    That is 90% of both its peak and its final value, so that neither an overshoot nor an inverse
    response cuts it short. None if an output is still moving after as many steps as ``rows``.
    """
    plant, steps = problem.plant, min(rows, _MOST_STEPS)
    assert isinstance(plant, Plant)
    state, response = np.zeros_like(plant.B), np.empty((steps, *plant.D.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            response[step] = (plant.C @ state + plant.D) * problem.channels.input_scale
            state = plant.A @ state + plant.B
    if not np.isfinite(response).all():
        return None
    times = [1]
    for by_input in response.transpose(1, 0, 2):
        curve = by_input[:, np.abs(by_input).max(axis=0).argmax()]
        peak, final = curve[np.abs(curve).argmax()], curve[steps // 2 :].mean()
        for level in (peak, final) if abs(final) > abs(peak) / 4 else (peak,):
            times.append(int(np.argmax(np.sign(level) * curve >= _RISEN * abs(level))))
    return max(times) if max(times) < steps // 2 else None


def horizon_notes(horizon: int, rise: int | None) -> Iterator[str]:
    """A sentence, if the horizon is far from the rise time."""
    if rise is None or (rise <= _FAR * horizon and horizon <= max(_FAR * rise, _SHORT)):
        return
    if horizon > rise:
        verdict = "far longer than the plant needs, unless prices or limits must be seen early"
    else:
        verdict = "far shorter than the plant's response. If plans must see more of it, lengthen it"
        verdict += ", or take longer steps with --resample" * (rise > _LONG)
    yield f"90% of a step response takes {rise} step(s). The horizon of {horizon} is {verdict}."
