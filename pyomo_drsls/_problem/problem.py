"""The whole problem, checked as one."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError
from .arrays import (
    Array,
    as_array,
    as_choice,
    as_instance,
    as_integer,
    as_number,
    describe_shape,
    per_channel,
    read_only,
    set_fields,
)
from .channels import Channels, complete_channels
from .costs import Cost
from .groups import GROUPINGS, group_limits
from .layout import Layout
from .limits import Inequality, Limits
from .plant import InitialState, PastWindow, Plant, StackedPlant, spectral_radius
from .scaled import ScaledProblem
from .sizes import check_size
from .uncertainty import Uncertainty


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """A DR-SLS problem over steps 0 to ``horizon``. It cannot change; see :meth:`replace`.

    Args:
        horizon: T.
        plant: the nominal model. A :class:`StackedPlant` carries its own initial condition.
        initial: a state or a past window, for a :class:`Plant`.
        samples: N innovation sequences, N × (T+1)q step by step, or N × (T+1) × q.
        uncertainty: the four radii.
        cost: what to minimise in the worst case.
        limits: any number of limits.
        grouping: ``"step"`` constrains the worst limit of each step, as the paper does,
            ``"each"`` every limit alone, and ``"horizon"`` the worst of all.
        cvar_tail: α, for limits that hold in CVaR over the worst fraction α of outcomes.
            By default they hold in expectation.
        channels: names, offsets and scales.
        previous_input: the input before step 0, for rate costs and limits. By default it is
            the last row of a past window.

    ``stacked`` holds the nominal G, Θ and y₀ in the signals' own units, as deviations.
    """

    horizon: int
    plant: Plant | StackedPlant
    initial: InitialState | PastWindow | None
    samples: Array
    uncertainty: Uncertainty
    cost: Cost
    limits: tuple[Limits, ...]
    grouping: str
    cvar_tail: float | None
    channels: Channels
    previous_input: Array | None
    stacked: StackedPlant = field(init=False)
    _state: Array | None = field(init=False)
    _scaled: ScaledProblem = field(init=False)

    def __init__(
        self,
        *,
        horizon: int,
        plant: Plant | StackedPlant,
        samples: ArrayLike,
        uncertainty: Uncertainty,
        cost: Cost,
        initial: InitialState | PastWindow | None = None,
        limits: Limits | Sequence[Limits] = (),
        grouping: str = "step",
        cvar_tail: float | None = None,
        channels: Channels | None = None,
        previous_input: ArrayLike | None = None,
    ) -> None:
        horizon = as_integer(horizon, "horizon", minimum=1)
        as_instance(plant, "plant", Plant, StackedPlant)
        as_instance(uncertainty, "uncertainty", Uncertainty)
        as_instance(cost, "cost", Cost)
        channels = Channels() if channels is None else channels
        as_instance(channels, "channels", Channels)
        q, m = plant.n_outputs, plant.n_inputs
        check_size(horizon, q, m)
        try:
            channels = complete_channels(channels, q, m)
        except InputError as error:
            raise error.within("channels") from None
        if previous_input is not None:
            previous_input = per_channel(previous_input, "previous_input", m)
        state, stacked = _start(plant, initial, channels, horizon)
        set_fields(
            self,
            horizon=horizon,
            plant=plant,
            initial=initial,
            samples=_as_samples(samples, horizon, q, m),
            uncertainty=uncertainty,
            cost=cost,
            limits=tuple(limits) if isinstance(limits, Sequence) else (limits,),
            grouping=as_choice(grouping, "grouping", GROUPINGS),
            cvar_tail=_as_tail(cvar_tail),
            channels=channels,
            previous_input=previous_input,
            stacked=stacked,
            _state=state,
        )
        set_fields(self, _scaled=_scale(self))

    @property
    def n_outputs(self) -> int:
        return self.plant.n_outputs

    @property
    def n_inputs(self) -> int:
        return self.plant.n_inputs

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed, checked again."""
        kept = {key: getattr(self, key) for key, x in self.__dataclass_fields__.items() if x.init}
        return Problem(**(kept | changes))

    def __repr__(self) -> str:
        return (
            f"Problem(horizon={self.horizon}, outputs={self.channels.outputs}, "
            f"inputs={self.channels.inputs}, {self.n_samples} samples, {self.uncertainty})"
        )


def _as_tail(value: float | None) -> float | None:
    if value is None:
        return None
    tail = as_number(value, "cvar_tail")
    if not 1e-9 <= tail <= 1:
        raise InputError(f"expected a fraction above 0 and at most 1, got {tail:g}", "cvar_tail")
    return tail


def _as_samples(value: ArrayLike, horizon: int, outputs: int, inputs: int) -> Array:
    if isinstance(value, np.ndarray) and value.ndim > 1:
        check_size(horizon, outputs, inputs, len(value))
    samples = as_array(value, "samples")
    width = (horizon + 1) * outputs
    if samples.shape == (width,) or samples.shape[1:] == (horizon + 1, outputs):
        samples = samples.reshape(-1, width)
    if samples.ndim != 2 or samples.shape[1] != width or not len(samples):
        transposed = samples.ndim == 2 and len(samples) == width
        raise InputError(
            f"expected one sample a row, with (horizon + 1) × outputs = {width} columns, got "
            + describe_shape(samples.shape)
            + ("; the samples look transposed" if transposed else ""),
            "samples",
        )
    check_size(horizon, outputs, inputs, len(samples))
    return samples


def _start(
    plant: Plant | StackedPlant,
    initial: InitialState | PastWindow | None,
    channels: Channels,
    horizon: int,
) -> tuple[Array | None, StackedPlant]:
    """The state at step 0, where there is a state-space model, and the stacked plant."""
    if isinstance(plant, StackedPlant):
        if initial is not None:
            raise InputError("expected none: y0 is a stacked plant's initial condition", "initial")
        if plant.horizon != horizon:
            raise InputError(f"expected {plant.horizon}, as in the plant, got {horizon}", "horizon")
        return None, plant
    as_instance(initial, "initial", InitialState, PastWindow)
    assert initial is not None
    state = (
        initial.state if isinstance(initial, InitialState) else _filter(plant, initial, channels)
    )
    try:
        return state, plant.stacked(horizon, state)
    except InputError as error:
        raise (error.within("initial") if error.key == "state" else error) from None


def _filter(plant: Plant, past: PastWindow, channels: Channels) -> Array:
    """The paper's Ψ(u⁻, y⁻): the predictor run over the window from a zero state."""
    got = (past.inputs.shape[1], past.outputs.shape[1])
    if got != (plant.n_inputs, plant.n_outputs):
        raise InputError(
            f"expected {plant.n_inputs} input and {plant.n_outputs} output column(s), "
            f"got {got[0]} and {got[1]}",
            "initial.past",
        )
    predictor = plant.A - plant.L @ plant.C
    state = np.zeros(plant.n_states)
    with np.errstate(over="ignore", invalid="ignore"):
        for applied, measured in zip(
            past.inputs - channels.input_offset, past.outputs - channels.output_offset, strict=True
        ):
            state = plant.next_state(state, applied, measured)
        # Rounding scatters a nilpotent matrix's eigenvalues, so ask its powers first.
        forgets = np.abs(np.linalg.matrix_power(predictor, len(past.inputs))).sum(axis=0).max() < 1
    if not forgets and (radius := spectral_radius(predictor)) >= 1:
        cause = f"A − LC is unstable (spectral radius {radius:.4g})"
        if not np.all(np.abs(state) < 1e100):
            raise InputError(f"{cause}, and the state overflows over this window", "initial.past")
        warnings.warn(
            f"{cause}, so the past window does not determine the state; check L, or give a state",
            DRSLSWarning,
            stacklevel=4,
        )
    return read_only(state)


def _scale(problem: Problem) -> ScaledProblem:
    previous = problem.previous_input
    if previous is None and isinstance(problem.initial, PastWindow):
        previous = problem.initial.inputs[-1]
    layout = Layout(problem.horizon + 1, problem.channels, previous)
    try:
        cost = problem.cost._function(layout)
    except InputError as error:
        raise error.within("cost") from None
    inequalities: list[Inequality] = []
    for index, limits in enumerate(problem.limits):
        as_instance(limits, f"limits[{index}]", Limits)
        try:
            inequalities += limits._inequalities(layout)
        except InputError as error:
            raise error.within(f"limits[{index}]") from None
    on_y, on_u = np.split(layout.scale, [layout.output_size])
    return ScaledProblem(
        layout=layout,
        G=problem.stacked.G * on_u / on_y[:, None],
        Theta=problem.stacked.Theta * on_y / on_y[:, None],
        y0=problem.stacked.y0 / on_y,
        samples=problem.samples / on_y,
        radii=problem.uncertainty,
        cost=cost.in_units(layout.offset, layout.scale),
        groups=group_limits(inequalities, problem.grouping, layout),
        tail=problem.cvar_tail or 1.0,
    )
