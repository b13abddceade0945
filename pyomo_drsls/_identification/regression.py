"""Logs as rows of a least-squares problem, and the one-step predictor fitted to them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .._logs.holes import usable_rows
from .._logs.log import Log
from .._problem.arrays import Array, Indices, Mask
from .._problem.plant import Plant

# Signals are scaled to unit spread. A noise-free log makes surplus lags exactly collinear, and
# this much ridge picks the smallest of the exact fits without moving any other.
_RIDGE = 1e-8
# Below this share of the outputs' spread, residuals are rounding and more lags gain nothing.
RESIDUAL_FLOOR = 1e-6
_VALUES_IN_CACHE = 100_000


@dataclass(frozen=True, eq=False)
class Signals:
    """``values`` has a column per name: the outputs, the inputs, then the measured disturbances.

    Each of its rows is row ``step`` of one ``log``, and follows ``depth`` rows with no hole.
    """

    values: Array
    names: tuple[str, ...]
    n_outputs: int
    n_disturbances: int
    log: Indices
    step: Indices
    depth: Indices

    @classmethod
    def of(cls, logs: Sequence[Log]) -> Signals:
        values, places = [], [np.empty((3, 0), dtype=np.intp)]
        for index, log in enumerate(logs):
            parts = [np.arange(x.start, x.stop) for x in usable_rows(log).stretches]
            places += [np.array([np.full(len(x), index), x, x - x[0]]) for x in parts]
            values.append(log._signals[np.concatenate([np.arange(0), *parts])])
        first = logs[0]
        counts = len(first.output_names), len(first.disturbance_names)
        return cls(np.vstack(values), first._names, *counts, *np.hstack(places))

    @property
    def n_inputs(self) -> int:
        return len(self.names) - self.n_outputs - self.n_disturbances

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.names[self.n_outputs : self.n_outputs + self.n_inputs]

    def kind(self, column: int) -> str:
        if column < self.n_outputs:
            return "output"
        return "input" if column < self.n_outputs + self.n_inputs else "disturbance"

    def split(self, values: Array) -> list[Array]:
        """The outputs, inputs and disturbances of anything with a last axis like ``names``."""
        return np.split(values, [self.n_outputs, self.n_outputs + self.n_inputs], axis=-1)

    def with_values(self, values: Array) -> Signals:
        return dataclasses.replace(self, values=values)

    def count(self, lags: int) -> int:
        """How many rows follow ``lags`` others."""
        return int(np.count_nonzero(self.depth >= lags))

    def longest_stretch(self, log: int) -> int:
        return int(self.depth[self.log == log].max(initial=-1)) + 1

    def last_window(self, length: int) -> slice:
        """Where in ``values`` the last ``length`` unbroken rows are."""
        last = int(np.flatnonzero(self.depth >= length - 1)[-1])
        return slice(last + 1 - length, last + 1)

    def rows(self, lags: int) -> Rows:
        kept = np.flatnonzero(self.depth >= lags)
        return Rows(
            outputs=self.values[kept, : self.n_outputs],
            inputs=self.values[kept, self.n_outputs :],
            past=self.values[kept[:, None] - np.arange(1, lags + 1)],
            n_disturbances=self.n_disturbances,
            log=self.log[kept],
            step=self.step[kept],
            stretch=np.cumsum(self.depth == 0)[kept],
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """Each instant of the logs that has a full past, in scaled units.

    The measured disturbances are the last of the ``inputs``, since a fit treats them alike.
    ``past[i, k]`` holds the outputs and then the inputs, k + 1 steps before row i.
    ``log`` and ``step`` say where the row comes from, and no hole parts the rows of a ``stretch``.
    """

    outputs: Array
    inputs: Array
    past: Array
    n_disturbances: int
    log: Indices
    step: Indices
    stretch: Indices

    def __len__(self) -> int:
        return len(self.log)

    def __getitem__(self, part: slice | Mask) -> Rows:
        return Rows(**{k: x[part] if np.ndim(x) else x for k, x in vars(self).items()})

    @property
    def n_inputs(self) -> int:
        """Without the disturbances."""
        return int(self.inputs.shape[1]) - self.n_disturbances

    def present(self, feedthrough: bool) -> Array:
        """What acts on the outputs of its own row. A disturbance always may."""
        return self.inputs[:, 0 if feedthrough else self.n_inputs :]

    def regressors(self, feedthrough: bool) -> Array:
        """A constant, the present, and the past."""
        past = self.past.reshape(len(self), -1)
        return np.hstack([np.ones((len(self), 1)), self.present(feedthrough), past])

    def window_starts(self, steps: int) -> Indices:
        """The rows from which ``steps`` rows in a row belong to one stretch."""
        starts = np.arange(len(self) - steps + 1)
        return starts[self.stretch[starts] == self.stretch[starts + steps - 1]]


@dataclass(frozen=True, eq=False)
class Predictor:
    """yₜ = intercept + D uₜ + Σₖ lags[k−1] (yₜ₋ₖ, uₜ₋ₖ) + eₜ.

    Any leading axes of the arrays hold several predictors, which are then run together.
    """

    intercept: Array
    D: Array
    lags: Array

    @classmethod
    def unpack(cls, coefficients: Array, rows: Rows, feedthrough: bool) -> Predictor:
        """From coefficients with a row per regressor of ``rows`` and a column per output."""
        *batch, _, q = coefficients.shape
        width, present = rows.inputs.shape[1], rows.present(feedthrough).shape[1]
        direct = np.zeros((*batch, q, width))
        direct[..., width - present :] = coefficients[..., 1 : 1 + present, :].swapaxes(-1, -2)
        lags = coefficients[..., 1 + present :, :].reshape(*batch, -1, q + width, q)
        return cls(coefficients[..., 0, :], direct, lags.swapaxes(-1, -2))

    @property
    def n_lags(self) -> int:
        return int(self.lags.shape[-3])

    @property
    def n_outputs(self) -> int:
        return int(self.lags.shape[-2])

    def residuals(self, rows: Rows) -> Array:
        from_past = np.tensordot(rows.past[:, : self.n_lags], self.lags, axes=([1, 2], [0, 2]))
        return rows.outputs - self.intercept - rows.inputs @ self.D.T - from_past

    def respond(self, forcing: Array) -> Array:
        """Θ times ``forcing``, whose last three axes are steps, outputs and cases."""
        q = self.n_outputs
        shape = np.broadcast_shapes((*self.lags.shape[:-3], 1, 1, 1), forcing.shape)
        response = np.array(np.broadcast_to(forcing, shape))
        for step in range(1, shape[-3]):
            for lag in range(min(step, self.n_lags)):
                earlier = response[..., step - 1 - lag, :, :]
                response[..., step, :, :] += self.lags[..., lag, :, :q] @ earlier
        return response

    def input_response(self, steps: int) -> Array:
        """The blocks of G's first block column, and beside them those of the disturbances."""
        used = min(self.n_lags, steps - 1)
        forcing = np.zeros((*self.D.shape[:-2], steps, *self.D.shape[-2:]))
        forcing[..., 0, :, :] = self.D
        forcing[..., 1 : used + 1, :, :] = self.lags[..., :used, :, self.n_outputs :]
        return self.respond(forcing)

    def noise_response(self, steps: int) -> Array:
        """The blocks of Θ's first block column."""
        forcing = np.zeros((steps, self.n_outputs, self.n_outputs))
        forcing[0] = np.eye(self.n_outputs)
        return self.respond(forcing)

    def free_response(self, past: Array, steps: int) -> Array:
        """The outputs that follow ``past`` (newest first) with no input or noise, as one case."""
        forcing = self.intercept[..., None, :] + np.zeros((*past.shape[:-2], steps, 1))
        for step in range(min(steps, self.n_lags)):
            lags, reached = self.lags[..., step:, :, :], past[..., : self.n_lags - step, :]
            forcing[..., step, :] += np.einsum("...kij,...kj->...i", lags, reached)
        return self.respond(forcing[..., None])

    def past_response(self, steps: int) -> Array:
        """The response to each value of a past window, oldest row first, and to the intercept."""
        *batch, lags, q, width = self.lags.shape
        forcing = np.zeros((*batch, steps, q, lags * width + 1))
        forcing[..., -1] = self.intercept[..., None, :]
        oldest_first = self.lags[..., ::-1, :, :].swapaxes(-2, -3).reshape(*batch, q, -1)
        for step in range(min(steps, lags)):
            forcing[..., step, :, step * width : -1] = oldest_first[..., : (lags - step) * width]
        return self.respond(forcing)

    def plant(self, scale: Array, n_inputs: int) -> Plant:
        """The same dynamics in the signals' own units, without the intercept."""
        q, m = self.n_outputs, n_inputs
        lags, direct = self.lags * scale[:q, None] / scale, self.D * scale[:q, None] / scale[q:]
        on_y, on_u, on_v = np.split(lags, [q, q + m], axis=-1)
        D, F = np.hsplit(direct, [m])
        return Plant.from_predictor(on_y, on_u, D, disturbance_lags=on_v, F=F)


def triangular_factor(*blocks: Array) -> Array:
    """R of the blocks side by side. Its diagonal holds what earlier columns leave unexplained."""
    count = len(blocks[0])
    factor = _RIDGE * np.sqrt(count) * np.eye(sum(block.shape[1] for block in blocks))
    # A run of rows at a time stays in the cache, so the time grows only as the log does.
    length = max(_VALUES_IN_CACHE // len(factor), 8 * len(factor))
    for start in range(0, count, length):
        run = np.hstack([block[start : start + length] for block in blocks])
        factor = np.linalg.qr(np.vstack([run, factor]), mode="r")
    return factor


def least_squares(regressors: Array, targets: Array) -> Array:
    count = regressors.shape[1]
    factor = triangular_factor(regressors, targets)
    return solve_triangular(factor[:count, :count], factor[:count, count:])


def fit_predictor(rows: Rows, feedthrough: bool, among: Indices | None = None) -> Predictor:
    """The least-squares predictor of all rows, or of those ``among`` them."""
    chosen = slice(None) if among is None else among
    coefficients = least_squares(rows.regressors(feedthrough)[chosen], rows.outputs[chosen])
    return Predictor.unpack(coefficients, rows, feedthrough)


def criterion_by_lags(targets: Array, present: Array, past: Array, penalty: float) -> Array:
    """An information criterion for the fit of ``targets`` with 0, 1, … lags of ``past``."""
    count, lags, width = past.shape
    size = targets.shape[1]
    factor = triangular_factor(np.ones((count, 1)), present, past.reshape(count, -1), targets)
    values = []
    for used in 1 + present.shape[1] + width * np.arange(lags + 1):
        unexplained = factor[used:, -size:]
        covariance = unexplained.T @ unexplained / count + RESIDUAL_FLOOR**2 * np.eye(size)
        # The usual small-sample correction keeps a short log from buying lags it cannot afford.
        price = penalty * used * size * count / max(count - used - size - 1, 1)
        values.append(count * np.linalg.slogdet(covariance)[1] + price)
    return np.array(values)


def evenly_spaced(values: Indices, count: int) -> Indices:
    """``count`` of the values from first to last, with repeats if there are too few."""
    return values[np.linspace(0, len(values) - 1, count).round().astype(int)]
