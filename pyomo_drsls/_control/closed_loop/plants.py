"""The plants that a loop can be closed on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._problem.arrays import Array
from ..._problem.plant import Plant
from ..._problem.problem import Problem

PlantStep = Callable[[Array, Array], ArrayLike]


class LinearPlant:
    """A problem's model from its initial condition, with its samples as noise, drawn whole."""

    def __init__(self, problem: Problem, seed: int) -> None:
        assert isinstance(problem.plant, Plant) and problem._state is not None
        self._problem, self._plant, self._state = problem, problem.plant, problem._state
        self._random = np.random.default_rng(seed)
        self._noise: list[Array] = []

    def read(self, disturbances: Array) -> Array:
        """The present outputs, before any feedthrough of the inputs."""
        problem, plant, channels = self._problem, self._plant, self._problem.channels
        if not self._noise:
            self._noise = list(self._random.choice(problem.samples).reshape(-1, plant.n_outputs))
        v = disturbances - channels.disturbance_offset
        return plant.C @ self._state + plant.F @ v + self._noise[0] + channels.output_offset

    def __call__(self, inputs: Array, disturbances: Array) -> Array:
        plant, channels = self._plant, self._problem.channels
        u, v = inputs - channels.input_offset, disturbances - channels.disturbance_offset
        outputs = self.read(disturbances) + plant.D @ u
        self._noise.pop(0)
        self._state = plant.next_state(self._state, u, outputs - channels.output_offset, v)
        return outputs


def as_plant_step(plant: Any, problem: Problem, seed: int) -> PlantStep:
    if callable(plant):
        return plant
    other = problem if plant is None else plant
    if not isinstance(other, Problem | Plant):
        got = type(plant).__name__
        raise InputError(f"expected a Plant, a Problem or a function, got {got}", "plant")
    wanted, got = (
        f"{x.n_outputs} output(s), {x.n_inputs} input(s) and {x.n_disturbances} disturbance(s)"
        for x in (problem, other)
    )
    if wanted != got:
        raise InputError(f"expected {wanted}, as in the problem, got {got}", "plant")
    if isinstance(other, Plant):
        other = problem.replace(plant=other, calibration=None)
    if not isinstance(other.plant, Plant):
        raise InputError("expected a state-space plant, which can run for many steps", "plant")
    for kind in ("outputs", "inputs", "disturbances"):
        ours, theirs = (getattr(x.channels, kind) for x in (problem, other))
        if ours != theirs and set(ours) == set(theirs):
            raise InputError(f"expected the {kind} in the order {ours}, got {theirs}", "plant")
    return LinearPlant(other, seed)
