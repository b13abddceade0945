"""The whole problem, checked as one."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError, keys_within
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
from .calibrated import CalibratedProblem, calibrate
from .channels import Channels, Layout, complete_channels
from .costs import Cost
from .feedback import Feedback
from .forecast import as_forecast_errors, as_schedule, first_rows, joined
from .functions import ConvexFunction
from .labels import by_name, in_channel_order
from .limits import GROUPINGS, Inequality, LimitGroup, Limits, group_limits, set_apart_distant
from .plant import InitialState, PastWindow, Plant, StackedPlant, spectral_radius
from .scaled import ScaledProblem
from .sizes import check_size
from .uncertainty import Calibration, Uncertainty, short_window, too_few_samples

Initial = InitialState | PastWindow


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
        forecast: the measured disturbances from step 0 on, in their own units: a value per
            channel, or rows, of which the last is held and a solve uses the first T+1. By default
            the last row of a past window is held, or else the operating point.
        forecast_errors: M samples of the truth minus the forecast, M × (T+1) × d. Their effect
            joins the noise, sample by sample. Without them the forecast is taken as exact.
        calibration: the model error and the noise, as the calibrated bound needs them.
        feedback: its memory, delay and pattern. By default an input may use every earlier output.

    Attributes:
        stacked: the nominal G, Θ and y₀ in the signals' own units, as deviations. Its y₀ includes
            the effect of the forecast.

    Raises:
        InputError: if an argument is wrong, or does not fit the others. The error names it.

    Example:
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.Problem(
        ...     horizon=2,
        ...     plant=drsls.Plant(A=0.5, B=1, C=1, L=0),
        ...     initial=drsls.InitialState(4),
        ...     samples=[[0.1, 0, -0.1], [-0.1, 0, 0.1]],
        ...     uncertainty=drsls.Uncertainty(gamma1=0.01),
        ...     cost=drsls.NormCost(output_weights=1, input_weights=0.1),
        ... )
        >>> problem.stacked.y0
        array([4., 2., 1.])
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
    forecast: Array | None
    forecast_errors: Array | None
    calibration: Calibration | None
    feedback: Feedback | None
    stacked: StackedPlant = field(init=False)
    _state: Array | None = field(init=False)
    _forecast: Array = field(init=False)
    _free_maps: tuple[Array, Array] = field(init=False)
    _shared: dict[str, Any] = field(init=False)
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
        forecast: ArrayLike | None = None,
        forecast_errors: ArrayLike | None = None,
        calibration: Calibration | None = None,
        feedback: Feedback | None = None,
    ) -> None:
        horizon = as_integer(horizon, "horizon", minimum=1)
        as_instance(plant, "plant", Plant, StackedPlant)
        as_instance(uncertainty, "uncertainty", Uncertainty)
        as_instance(cost, "cost", Cost)
        channels = Channels() if channels is None else channels
        as_instance(channels, "channels", Channels)
        q, m = plant.n_outputs, plant.n_inputs
        check_size(horizon, q, m)
        with keys_within("channels"):
            channels = complete_channels(channels, q, m, plant.n_disturbances)
        if previous_input is not None:
            previous_input = by_name(previous_input, channels.inputs, "previous_input")
            previous_input = per_channel(previous_input, "previous_input", m)
        limits = tuple(limits) if isinstance(limits, Sequence) else (limits,)
        initial, cost, limits = in_channel_order((initial, cost, limits), channels)
        if calibration is not None:
            as_instance(calibration, "calibration", Calibration)
        if feedback is not None:
            as_instance(feedback, "feedback", Feedback)
            with keys_within("feedback"):
                feedback = feedback._completed(channels)
        if isinstance(initial, InitialState) and initial._is_scalar and isinstance(plant, Plant):
            initial = InitialState(np.repeat(initial.state, plant.n_states))
        state, stacked = _start(plant, initial, channels, horizon)
        nothing = np.zeros((len(stacked.y0), 0))
        set_fields(
            self,
            horizon=horizon,
            plant=plant,
            initial=initial,
            samples=_as_samples(samples, horizon, q, m, "samples"),
            uncertainty=uncertainty,
            cost=cost,
            limits=limits,
            grouping=as_choice(grouping, "grouping", GROUPINGS),
            cvar_tail=_as_tail(cvar_tail),
            channels=channels,
            previous_input=previous_input,
            forecast=_given_forecast(forecast, channels),
            forecast_errors=as_forecast_errors(forecast_errors, horizon + 1, plant.n_disturbances),
            calibration=calibration,
            feedback=feedback,
            stacked=stacked,
            _free_maps=(nothing, nothing) if state is None else plant._free_maps(horizon),  # type: ignore[union-attr]
            _shared={},
        )
        self._begin_at(state, 0.0)
        set_fields(self, _scaled=_scale(self))

    @property
    def n_outputs(self) -> int:
        """q, the number of outputs."""
        return self.plant.n_outputs

    @property
    def n_inputs(self) -> int:
        """m, the number of inputs."""
        return self.plant.n_inputs

    @property
    def n_disturbances(self) -> int:
        """d, the number of measured disturbances."""
        return self.plant.n_disturbances

    @property
    def n_samples(self) -> int:
        """N, the number of sampled noise sequences."""
        return len(self.samples)

    @cached_property
    def _calibrated(self) -> CalibratedProblem:
        # On demand, so that a calibration that does not fit leaves the other bounds usable.
        return calibrate(self)

    def _failed_assumptions(self, uses_calibration: bool) -> tuple[str, ...]:
        """The known reasons why a bound's guarantee does not apply. It is quick after one call."""
        reasons = [short_window(self, uses_calibration)]
        if uses_calibration:
            if "too few samples" not in self._shared:
                self._shared["too few samples"] = too_few_samples(self)
            reasons.append(self._shared["too few samples"])
        return tuple(filter(None, reasons))

    def __copy__(self) -> Problem:
        """A shallow copy without the cached calibrated view, which a change would make stale."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        vars(copied).pop("_calibrated", None)
        return copied

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed, checked again.

        Args:
            **changes: any of the arguments of :class:`Problem`.

        Returns:
            The new problem. This one stays as it is.
        """
        kept = {key: getattr(self, key) for key, x in self.__dataclass_fields__.items() if x.init}
        return Problem(**(kept | changes))

    def _moved(
        self,
        initial: InitialState | PastWindow,
        *,
        previous_input: Array | None = None,
        forecast: ArrayLike | None = None,
        output_shift: ArrayLike = 0.0,
        cost: Cost | None = None,
        limits: tuple[Limits, ...] | None = None,
    ) -> Problem:
        """Like :meth:`replace`, but quick, as only what has changed is worked out again.

        ``output_shift`` is added to the predicted outputs: one per channel, or a row per step.
        """
        assert isinstance(self.plant, Plant)
        initial, cost, limits = in_channel_order((initial, cost, limits), self.channels)
        moved = copy.copy(self)
        forecast = _given_forecast(forecast, self.channels)
        set_fields(moved, initial=initial, previous_input=previous_input, forecast=forecast)
        set_fields(moved, cost=cost or self.cost, limits=self.limits if limits is None else limits)
        moved._begin_at(_initial_state(self.plant, initial, self.channels), output_shift)
        layout = _layout(moved)
        changes: dict[str, Any] = {"layout": layout}
        if moved.cost is not self.cost or self.cost._has_rates():
            changes["cost"] = _scaled_cost(moved, layout)
        if moved.limits is not self.limits or any(x._has_rates() for x in self.limits):
            changes["groups"] = set_apart_distant(_scaled_groups(moved, layout), self._scaled)
        y0 = moved.stacked.y0 / layout.scale[: layout.output_size]
        set_fields(moved, _scaled=replace(self._scaled, y0=y0, **changes))
        return moved

    def _begin_at(self, state: Array | None, output_shift: ArrayLike) -> None:
        steps, offset = self.horizon + 1, self.channels.disturbance_offset
        latest = self.initial.disturbances[-1] if isinstance(self.initial, PastWindow) else offset
        given = latest if self.forecast is None else self.forecast
        forecast = first_rows(as_schedule(given, "forecast", len(offset)), steps)
        set_fields(self, _state=state, _forecast=forecast)
        if state is not None:
            from_state, from_forecast = self._free_maps
            y0 = from_state @ state + from_forecast @ (self._forecast - offset).ravel()
            y0 += np.broadcast_to(output_shift, (steps, self.n_outputs)).ravel()
            stacked = copy.copy(self.stacked)
            set_fields(stacked, y0=as_array(y0, "initial"))
            set_fields(self, stacked=stacked)

    def __repr__(self) -> str:
        return (
            f"Problem(horizon={self.horizon}, outputs={self.channels.outputs}, "
            f"inputs={self.channels.inputs}, {self.n_samples} samples, {self.uncertainty})"
        )


def _given_forecast(value: ArrayLike | None, channels: Channels) -> Array | None:
    if value is None:
        return None
    names = channels.disturbances
    return as_array(by_name(value, names, "forecast") if names else value, "forecast")


def _as_tail(value: float | None) -> float | None:
    if value is None:
        return None
    tail = as_number(value, "cvar_tail")
    if not 1e-9 <= tail <= 1:
        raise InputError(f"expected a fraction above 0 and at most 1, got {tail:g}", "cvar_tail")
    return tail


def _as_samples(value: ArrayLike, horizon: int, outputs: int, inputs: int, key: str) -> Array:
    if isinstance(value, np.ndarray) and value.ndim > 1:
        check_size(horizon, outputs, inputs, len(value), key)
    samples = as_array(value, key)
    width = (horizon + 1) * outputs
    if samples.shape == (width,) or samples.shape[1:] == (horizon + 1, outputs):
        samples = samples.reshape(-1, width)
    if samples.ndim != 2 or samples.shape[1] != width or not len(samples):
        wanted = f"one sample a row, with (horizon + 1) × outputs = {width} columns"
        hint = "; the samples look transposed" * (samples.ndim == 2 and len(samples) == width)
        raise InputError(f"expected {wanted}, got {describe_shape(samples.shape)}{hint}", key)
    check_size(horizon, outputs, inputs, len(samples), key)
    return samples


def _start(
    plant: Plant | StackedPlant, initial: Initial | None, channels: Channels, horizon: int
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
    state = _initial_state(plant, initial, channels)
    try:
        return state, plant.stacked(horizon, state)
    except InputError as error:
        raise (error.within("initial") if error.key == "state" else error) from None


def _initial_state(plant: Plant, past: Initial, channels: Channels) -> Array:
    """A given state, or the paper's Ψ(u⁻, y⁻): the predictor run over the window from zero."""
    if isinstance(past, InitialState):
        return past.state
    got = (past.inputs.shape[1], past.outputs.shape[1])
    if got != (plant.n_inputs, plant.n_outputs):
        wanted = f"{plant.n_inputs} input and {plant.n_outputs} output column(s)"
        raise InputError(f"expected {wanted}, got {got[0]} and {got[1]}", "initial.past")
    if (count := past.disturbances.shape[1]) != plant.n_disturbances:
        wanted = f"{plant.n_disturbances} column(s) of measured disturbances"
        raise InputError(f"expected {wanted}, got {count}", "initial.past")
    predictor = plant.A - plant.L @ plant.C
    state = np.zeros(plant.n_states)
    with np.errstate(over="ignore", invalid="ignore"):
        u, y = past.inputs - channels.input_offset, past.outputs - channels.output_offset
        for row in zip(u, y, past.disturbances - channels.disturbance_offset, strict=True):
            state = plant.next_state(state, *row)
        # Rounding scatters a nilpotent matrix's eigenvalues, so ask its powers first.
        forgets = np.linalg.norm(np.linalg.matrix_power(predictor, len(past.inputs)), 1) < 1
    if not forgets and (radius := spectral_radius(predictor)) >= 1:
        cause = f"A − LC is unstable (spectral radius {radius:.4g})"
        if not np.all(np.abs(state) < 1e100):
            raise InputError(f"{cause}, and the state overflows over this window", "initial.past")
        effect = "the past window does not determine the state; check L, or give a state"
        warnings.warn(f"{cause}, so {effect}", DRSLSWarning, stacklevel=4)
    return read_only(state)


def _layout(problem: Problem) -> Layout:
    previous = problem.previous_input
    if previous is None and isinstance(problem.initial, PastWindow):
        previous = problem.initial.inputs[-1]
    return Layout(problem.horizon + 1, problem.channels, previous)


def _scaled_cost(problem: Problem, layout: Layout) -> ConvexFunction:
    with keys_within("cost"):
        return problem.cost._function(layout).in_units(layout.offset, layout.scale)


def _scaled_groups(problem: Problem, layout: Layout) -> tuple[LimitGroup, ...]:
    inequalities: list[Inequality] = []
    for index, limits in enumerate(problem.limits):
        as_instance(limits, f"limits[{index}]", Limits)
        with keys_within(f"limits[{index}]"):
            inequalities += limits._inequalities(layout)
    return group_limits(inequalities, problem.grouping, layout)


def _scale(problem: Problem) -> ScaledProblem:
    layout, stacked, samples = _layout(problem), problem.stacked, problem.samples
    if problem.forecast_errors is not None:
        # The innovations that would have had the same effect on the outputs.
        effect = np.linalg.solve(stacked.Theta, problem._free_maps[1]).astype(float)
        samples = joined(samples, problem.forecast_errors, effect)
    on_y, on_u = layout.halves(layout.scale)
    scaled = ScaledProblem(
        layout=layout,
        G=stacked.G * on_u / on_y[:, None],
        Theta=stacked.Theta * on_y / on_y[:, None],
        y0=stacked.y0 / on_y,
        samples=samples / on_y,
        radii=problem.uncertainty,
        cost=_scaled_cost(problem, layout),
        groups=_scaled_groups(problem, layout),
        tail=problem.cvar_tail or 1.0,
        feedback_mask=(problem.feedback or Feedback())._mask(layout.steps, problem.channels),
    )
    groups = set_apart_distant(scaled.groups, scaled)
    return scaled if groups is scaled.groups else replace(scaled, groups=groups)
