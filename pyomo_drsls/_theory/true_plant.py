"""Another plant in the place of a problem's nominal one: where it starts, and how far off it is."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import Array, as_instance
from .._problem.plant import InitialState, Plant, StackedPlant
from .._problem.problem import Problem, _as_samples, _start


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """A plant's G, Θ and y₀ minus the nominal ones, in the units of the radii."""

    G: Array
    Theta: Array
    y0: Array

    @property
    def norms(self) -> tuple[float, float, float]:
        """The least γ₁, γ₂ and γ₃ that admit the plant."""
        first, second, third = (abs(x).sum(axis=0).max() for x in (self.G, self.Theta, self.y0))
        return float(first), float(second), float(third)


def start_plant(
    problem: Problem, plant: Plant | StackedPlant, state: ArrayLike | None = None
) -> tuple[Array | None, StackedPlant]:
    """The state at step 0 and the stacked form of ``plant``.

    Unless ``state`` is given, a state-space plant takes the problem's initial state, or runs its
    own predictor over the problem's past window.
    """
    as_instance(plant, "plant", Plant, StackedPlant)
    wanted, got = (f"{x.n_outputs} output(s) and {x.n_inputs} input(s)" for x in (problem, plant))
    if wanted != got:
        raise InputError(f"expected {wanted}, as in the problem, got {got}", "plant")
    if isinstance(plant, StackedPlant):
        if state is not None:
            raise InputError("expected none: y0 is a stacked plant's initial condition", "state")
        if plant.horizon != problem.horizon:
            raise InputError(
                f"expected horizon {problem.horizon}, as in the problem, got {plant.horizon}",
                "plant",
            )
        return None, plant
    if state is not None:
        start = InitialState(state).state
        return start, plant.stacked(problem.horizon, start)
    if plant is problem.plant:
        return problem._state, problem.stacked
    initial = problem.initial
    if initial is None or (
        isinstance(initial, InitialState) and len(initial.state) != plant.n_states
    ):
        raise InputError(
            f"the problem has no initial condition for a plant with {plant.n_states} state(s); "
            "pass plant.stacked(horizon, state)",
            "plant",
        )
    return _start(plant, initial, problem.channels, problem.horizon)


def model_errors(problem: Problem, plant: Plant | StackedPlant) -> ModelErrors:
    true, nominal = start_plant(problem, plant)[1], problem.stacked
    layout = problem._scaled.layout
    on_y, on_u = layout.scale[: layout.output_size], layout.scale[layout.output_size :]
    return ModelErrors(
        (true.G - nominal.G) * on_u / on_y[:, None],
        (true.Theta - nominal.Theta) * on_y / on_y[:, None],
        (true.y0 - nominal.y0) / on_y,
    )


def as_sequences(problem: Problem, value: ArrayLike, key: str) -> Array:
    """Sequences of innovations, one a row, checked as the problem's samples are."""
    try:
        return _as_samples(value, problem.horizon, problem.n_outputs, problem.n_inputs)
    except InputError as error:
        raise InputError(error.reason, key) from None
