"""The problem as the calibrated bound sees it: y = Gu + y₀ + w + d(u), scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError, keys_within
from .arrays import Array, wrong_shape
from .forecast import joined, paired
from .functions import ConvexFunction
from .limits import LimitGroup
from .plant import PastWindow, causal_mask
from .scalars import Scalars, as_scalars
from .scaled import ScaledProblem
from .uncertainty import RADII, Calibration

if TYPE_CHECKING:
    from .problem import Problem

_MOST_SPLITS_KEPT = 8


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The part of a calibration that stays the same as the initial state and the forecast move.

    Attributes:
        samples: one w a row.
        basis, S: row r's ``on_inputs`` is ``basis[r] @ S[r, :-1]``. S[r] is triangular, so it has
            no more nonzero rows than there are inputs up to r. Its last row is zero.
        forecast_bias: the mean of the forecast's errors ε, stacked step by step.
        forecast_spread: for each row, the RMS of ‖on_forecast[r] @ (ε − forecast_bias)‖₂.
    """

    kappa: float
    samples: Array
    basis: Array
    S: Array
    forecast_bias: Array
    forecast_spread: Array

    @cached_property
    def mean(self) -> Array:
        return self.samples.mean(axis=0)

    @cached_property
    def deviations(self) -> Array:
        """ŵᵢ − w̄, one per column."""
        return (self.samples - self.mean).T

    @cached_property
    def factor(self) -> Array:
        """R, lower triangular, with RRᵀ the covariance of the samples."""
        return np.linalg.qr(self.deviations.T / np.sqrt(len(self.samples))).R.T

    def forecast_margin(self, tail: float) -> Array:
        """What the spread of the forecast's errors adds to δ in each row."""
        return (1 + self.kappa) / tail**0.5 * self.forecast_spread

    def whitened(self) -> Array:
        """ξᵢ with Rξᵢ = ŵᵢ − w̄, one per row."""
        root = np.sqrt(len(self.samples))
        return root * np.linalg.qr(self.deviations.T / root)[0]

    @cached_property
    def sensitivity(self) -> Array:
        """‖Sᵣ[:, i]‖₂: how fast the model error in row r can grow with input i."""
        return np.linalg.norm(self.S, axis=1)


@dataclass(frozen=True, eq=False)
class CalibratedProblem(ScaledProblem):
    """Θ is the identity, ``samples`` are those of w, and |dᵣ(u)| ≤ ‖errors.S[r] u + s[r]‖₂.

    That is at the mean of the forecast's errors. ``forecast_margin`` covers their spread.
    """

    errors: ErrorModel
    s: Array
    # Shared by the problems of a running controller, whose cost and limits seldom change.
    _splits: dict[tuple[int, float], tuple[object, Scalars]] = field(repr=False)

    def probe(self, groups: tuple[LimitGroup, ...], tail: float) -> CalibratedProblem:
        return replace(self, cost=ConvexFunction(()), groups=groups, tail=tail, _splits={})

    @cached_property
    def disturbances(self) -> Array:
        return self.y0[:, None] + self.samples.T

    @cached_property
    def mean_disturbance(self) -> Array:
        return self.y0 + self.errors.mean

    @cached_property
    def through_inputs(self) -> Array:
        """[G; I], the effect of the inputs on the trajectory."""
        return np.vstack([self.G, np.eye(self.G.shape[1])])

    @property
    def column_scales(self) -> Array:
        """No norm compares the outputs here, so their units may be far apart."""
        return np.minimum(self.typical_output, 10 * self.typical_signals[: len(self.y0)])

    @property
    def cost_scalars(self) -> Scalars:
        return self._split(self.cost, [self.cost], ["cost"], 1.0)

    @property
    def limit_scalars(self) -> Scalars:
        names = [group.name for group in self.groups]
        return self._split(self.groups, self.functions[1:], names, self.tail)

    @cached_property
    def tuned_rows(self) -> np.ndarray:
        """The output rows that may be fed back and whose δ depends on the policy."""
        return np.asarray(self.feedback_mask.any(axis=0) & self.errors.sensitivity.any(axis=1))

    @property
    def forecast_margin(self) -> Array:
        return self.errors.forecast_margin(self.tail)

    def feedback_entries(self, directions: Array) -> np.ndarray:
        """Which entries of ``directions @ Φ`` depend on the feedback."""
        return (directions @ self.through_inputs != 0) @ self.feedback_mask

    def least_model_errors(self) -> Array:
        """For each row, the least that ‖Sᵣu + sᵣ‖₂ can be, whatever u is."""
        return np.linalg.norm(self.s * ~self.errors.S.any(axis=2), axis=1)

    def typical_model_errors(self) -> Array:
        """For each row, a guess at δ for inputs of a typical size."""
        inputs = self.typical_signals[len(self.y0) :]
        from_inputs = np.linalg.norm(self.errors.S * inputs, axis=(1, 2))
        typical = np.hypot(np.linalg.norm(self.s, axis=1), from_inputs) + self.forecast_margin
        return np.maximum(typical, 1e-6 * self.typical_signals[: len(self.y0)])

    def _split(
        self, source: object, functions: Sequence[ConvexFunction], names: Sequence[str], tail: float
    ) -> Scalars:
        # After unpickling, a key may be the address of another object.
        known = self._splits.pop((id(source), tail), None)
        if known is None or known[0] is not source:
            known = source, as_scalars(functions, names, self.layout.size, tail)
        self._splits[id(source), tail] = known
        for oldest in list(self._splits)[:-_MOST_SPLITS_KEPT]:
            self._splits.pop(oldest, None)
        return known[1]


def calibrate(problem: Problem) -> CalibratedProblem:
    """``problem`` with its calibration in scaled units.

    Raises:
        InputError: it has radii but no calibration, or its calibration does not fit it.
    """
    scaled, calibration = problem._scaled, problem.calibration
    if calibration is None:
        if given := [key for key in RADII if getattr(problem.uncertainty, key)]:
            raise InputError(
                f"the calibrated bound does not use the radii ({', '.join(given)}), and this "
                "problem has no calibration in their place; get one from a log with identify, "
                "from plants with calibration_from_plants or calibration_from_ranges, or set the "
                "radii to zero if the model and the samples are exact",
                "calibration",
            )
        calibration = Calibration()
    with keys_within("calibration"):
        if "errors" not in problem._shared:
            problem._shared["errors"] = _error_model(problem, calibration)
        errors = problem._shared["errors"]
        offsets = _offsets(problem, calibration, errors.forecast_bias)
    inside = np.einsum("rkj,rk->rj", errors.basis, offsets)
    outside = np.linalg.norm(offsets - np.einsum("rkj,rj->rk", errors.basis, inside), axis=1)
    kept = {key: getattr(scaled, key) for key in ScaledProblem.__dataclass_fields__}
    kept.update(Theta=np.eye(len(scaled.y0)), samples=errors.samples)
    s, splits = np.column_stack([inside, outside]), problem._shared.setdefault("scalars", {})
    return CalibratedProblem(**kept, errors=errors, s=s, _splits=splits)


def _error_model(problem: Problem, calibration: Calibration) -> ErrorModel:
    scaled, layout = problem._scaled, problem._scaled.layout
    rows, (covered, count) = layout.output_size, calibration._shape
    if covered and (covered < rows or covered % layout.n_outputs):
        raise InputError(
            f"expected (horizon + 1) × outputs = {rows} rows or more, got {covered}; "
            "calibrate again for this horizon"
        )
    on_y, on_u = layout.halves(layout.scale)
    samples = scaled.samples @ scaled.Theta.T
    if calibration.errors is not None:
        samples = calibration.errors[:, :rows]
        if problem.forecast_errors is not None:
            samples = joined(samples, problem.forecast_errors, problem._free_maps[1])
        samples = samples / on_y
    for key, channels in (("on_inputs", layout.n_inputs), ("on_forecast", problem.n_disturbances)):
        if (part := getattr(calibration, key)) is not None:
            _check_causal(part, key, covered // layout.n_outputs, channels)
    basis, S = np.zeros((rows, count, 0)), np.zeros((rows, 1, len(on_u)))
    if calibration.on_inputs is not None:
        on_inputs = calibration.on_inputs[:rows, :, : len(on_u)] * on_u / on_y[:, None, None]
        basis, triangles = np.linalg.qr(on_inputs)
        S = np.concatenate([triangles, S], axis=1)
    bias, spread = np.zeros(problem._forecast.size), np.zeros(rows)
    if problem.forecast_errors is not None and calibration.on_forecast is not None:
        errors = paired(samples, problem.forecast_errors)[1].reshape(len(samples), -1)
        bias = errors.mean(axis=0)
        root = np.linalg.qr((errors - bias) / np.sqrt(len(errors))).R.T
        moves = calibration.on_forecast[:rows, :, : len(bias)] @ root
        spread = np.linalg.norm(moves, axis=(1, 2)) / on_y
    return ErrorModel(calibration.kappa, samples, basis, S, bias, spread)


def _check_causal(part: Array, key: str, steps: int, channels: int) -> None:
    if part.shape[2] != steps * channels:
        raise wrong_shape(f"{steps * channels} columns, one for each channel and step", part, key)
    ahead = part.any(axis=1) & ~causal_mask(steps, len(part) // steps, channels)
    for row, column in np.argwhere(ahead)[:1]:
        raise InputError(f"row {row} depends on column {column}, which is a later step", key)


def _offsets(problem: Problem, calibration: Calibration, forecast_bias: Array) -> Array:
    """sᵣ: the part of each row's ellipsoid that the inputs to come do not change."""
    layout, channels = problem._scaled.layout, problem.channels
    rows = layout.output_size
    total = np.zeros((rows, calibration._shape[1]))
    if calibration.constant is not None:
        total += calibration.constant[:rows]
    if calibration.on_forecast is not None:
        forecast = (problem._forecast - channels.disturbance_offset).ravel() + forecast_bias
        total += calibration.on_forecast[:rows, :, : len(forecast)] @ forecast
    if calibration.on_past is not None:
        total += calibration.on_past[:rows] @ _past(problem, calibration.on_past.shape[2])
    if calibration.on_state is not None:
        states = calibration.on_state.shape[2]
        if problem._state is None or len(problem._state) != states:
            raise InputError(f"expected a Plant with {states} state(s), as it has", "on_state")
        total += calibration.on_state[:rows] @ problem._state
    return total / layout.scale[:rows, None]


def _past(problem: Problem, size: int) -> Array:
    channels, past = problem.channels, problem.initial
    offset = np.r_[channels.output_offset, channels.input_offset, channels.disturbance_offset]
    length, rest = divmod(size, len(offset))
    if rest:
        raise InputError(f"expected {len(offset)} columns for each past row, got {size}", "on_past")
    if isinstance(past, PastWindow) and len(past.inputs) >= length:
        window = np.hstack([past.outputs, past.inputs, past.disturbances])[-length:]
        return (window - offset).ravel()
    if not isinstance(past, PastWindow) and problem._state is not None and not problem._state.any():
        return np.zeros(size)
    raise InputError(
        f"the model error depends on the last {length} row(s) before step 0, so the problem must "
        "start from a PastWindow of at least that length, or at rest with InitialState(0)",
        "on_past",
    )
