"""Another plant in the place of a problem's nominal one: where it starts, and how far off it is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import Array, as_instance, induced_norm
from .._problem.forecast import joined, paired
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
        return induced_norm(self.G), induced_norm(self.Theta), induced_norm(self.y0)


def start_plant(
    problem: Problem, plant: Plant | StackedPlant, state: ArrayLike | None = None
) -> tuple[Array | None, StackedPlant]:
    """The state at step 0 and the stacked form of ``plant``.

    Unless ``state`` is given, a state-space plant takes the problem's initial state, or runs its
    own predictor over the problem's past window.
    """

    def unlike(wanted: str, got: object) -> InputError:
        return InputError(f"expected {wanted}, as in the problem, got {got}", "plant")

    as_instance(plant, "plant", Plant, StackedPlant)
    wanted, got = (f"{x.n_outputs} output(s) and {x.n_inputs} input(s)" for x in (problem, plant))
    if wanted != got:
        raise unlike(wanted, got)
    if isinstance(plant, Plant) and plant.n_disturbances != problem.n_disturbances:
        raise unlike(f"{problem.n_disturbances} measured disturbance(s)", plant.n_disturbances)
    if isinstance(plant, StackedPlant):
        if state is not None:
            raise InputError("expected none: y0 is a stacked plant's initial condition", "state")
        if plant.horizon != problem.horizon:
            raise unlike(f"horizon {problem.horizon}", plant.horizon)
        return None, plant
    if state is not None:
        start = InitialState(state).state
        return start, _with_forecast(problem, plant, plant.stacked(problem.horizon, start))
    if plant is problem.plant:
        return problem._state, problem.stacked
    initial = problem.initial
    is_other_order = isinstance(initial, InitialState) and len(initial.state) != plant.n_states
    if initial is None or is_other_order:
        fault = f"the problem has no initial condition for a plant with {plant.n_states} state(s)"
        remedy = "start the problem from a PastWindow, or pass plant.stacked(horizon, state)"
        raise InputError(f"{fault}; {remedy}", "plant")
    own, stacked = _start(plant, initial, problem.channels, problem.horizon)
    return own, _with_forecast(problem, plant, stacked)


def _with_forecast(problem: Problem, plant: Plant, stacked: StackedPlant) -> StackedPlant:
    if not plant.n_disturbances:
        return stacked
    forecast = problem._forecast - problem.channels.disturbance_offset
    y0 = stacked.y0 + plant._free_maps(problem.horizon)[1] @ forecast.ravel()
    return StackedPlant(stacked.G, stacked.Theta, y0, problem.horizon)


def noise_samples(problem: Problem, sequences: Array | None = None) -> tuple[Array, Array | None]:
    """The samples or other ``sequences``, each beside a forecast error where there are any."""
    sequences, errors = problem.samples if sequences is None else sequences, problem.forecast_errors
    return (sequences, None) if errors is None else paired(sequences, errors)


def joined_samples(problem: Problem) -> Array:
    """The samples that the radii are about: the problem's, with the forecast's errors in them."""
    if problem.forecast_errors is None:
        return problem.samples
    return joined(problem.samples, problem.forecast_errors, forecast_as_innovations(problem))


def forecast_as_innovations(problem: Problem) -> Array:
    """The map from forecast errors to the innovations with the same effect on the nominal plant."""
    on_forecast = problem._free_maps[1]
    if not on_forecast.size:
        return on_forecast
    return np.asarray(np.linalg.solve(problem.stacked.Theta, on_forecast), dtype=float)


def model_errors(problem: Problem, plant: Plant | StackedPlant) -> ModelErrors:
    true, nominal = start_plant(problem, plant)[1], problem.stacked
    layout = problem._scaled.layout
    on_y, on_u = layout.halves(layout.scale)
    return ModelErrors(
        (true.G - nominal.G) * on_u / on_y[:, None],
        (true.Theta - nominal.Theta) * on_y / on_y[:, None],
        (true.y0 - nominal.y0) / on_y,
    )


def as_sequences(problem: Problem, value: ArrayLike, key: str) -> Array:
    """Sequences of innovations, one a row, checked as the problem's samples are."""
    return _as_samples(value, problem.horizon, problem.n_outputs, problem.n_inputs, key)
