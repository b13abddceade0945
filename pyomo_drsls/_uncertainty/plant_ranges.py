"""Proved bounds on a plant's response, from entry-wise bounds on the errors in its matrices."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import LARGEST_MAGNITUDE, Array, as_array, as_instance, as_matrix
from .._problem.plant import PastWindow, Plant, block_toeplitz
from .._problem.problem import Problem

TOO_WIDE = "within these bounds the response overflows; narrow them, or shorten the horizon"

_MAX_OPERATIONS = 2e11
_MAX_STORED = 5e7


class PlantRanges:
    """The plants within entry-wise bounds of a problem's nominal one, with the same L.

    The last axis of every error holds its linear part, entry by entry for errors scaled to ±1,
    and then a bound on the remainder. Measured disturbances count as further inputs.
    """

    def __init__(self, problem: Problem, **given: ArrayLike) -> None:
        as_instance(problem, "problem", Problem)
        if not isinstance(problem.plant, Plant):
            raise InputError(
                "expected a state-space plant: a stacked one has no A, B, C, D", "problem"
            )
        self.plant, self.bounds = problem.plant, {}
        for key in "ABCDEF":
            shape, array = getattr(self.plant, key).shape, as_array(given.get(key, 0.0), key)
            if array.any() and 0 in shape:
                raise InputError("expected none: the plant has no measured disturbances", key)
            self.bounds[key] = (
                as_matrix(array, key, *shape) if array.ndim else np.full(shape, array)
            )
            if array.min() < 0:
                raise InputError(f"expected bounds of at least 0, got {array.min():g}", key)
        self._steps = problem.horizon + 1
        self._window = len(problem.initial.inputs) if isinstance(problem.initial, PastWindow) else 0
        # Row i gives entry i of (Ax + Bu + Ev, Cx + Du + Fv).
        self._system, self._widths = (
            np.block([[source[key] for key in row] for row in ("ABE", "CDF")])
            for source in (vars(self.plant), self.bounds)
        )
        self.n_entries = int(np.count_nonzero(self._widths))

    def check_effort(self, starts: int, advice: str = "") -> None:
        """Refuse to follow ``starts`` initial conditions, and the pulses, if that is too slow."""
        plant, steps, entries = self.plant, self._steps, self.n_entries
        size, length = plant.n_states + plant.n_outputs, self._window + steps
        pulses = plant.n_outputs + plant.n_inputs + plant.n_disturbances
        operations = size**2 * (
            starts * length * (entries + length * size) + pulses * steps * (entries + steps * size)
        )
        if operations > _MAX_OPERATIONS or entries * (size + steps * plant.n_outputs) > _MAX_STORED:
            raise InputError(
                f"too large to prove: {plant.n_states:,} states, {entries:,} uncertain entries "
                f"and {length:,} steps; bound fewer entries, shorten the past window{advice}"
            )

    def pulse_errors(self) -> tuple[Array, Array, Array]:
        """The errors after a unit input, disturbance or innovation at step 0.

        Each is steps × outputs × channels × (entries + 1).
        """
        plant, width = self.plant, self.plant.n_inputs + self.plant.n_disturbances
        first = np.eye(self._steps, 1)
        pulses = [self.output_error(np.zeros(plant.n_states), first * x) for x in np.eye(width)]
        later = [self.output_error(x, np.zeros((self._steps - 1, width))) for x in plant.L.T]
        on_inputs, on_forecast = np.split(np.stack(pulses, axis=2), [plant.n_inputs], axis=2)
        return on_inputs, on_forecast, np.insert(np.stack(later, axis=2), 0, 0.0, axis=0)

    def stacked_errors(self) -> list[Array]:
        """The errors in G, in the forecast's map and in Θ: rows × columns × (entries + 1)."""
        return [
            np.stack([block_toeplitz(x) for x in np.moveaxis(errors, -1, 0)], axis=-1)
            for errors in self.pulse_errors()
        ]

    def start_errors(self) -> Array:
        """The same for the map from the state, or from the past window as a calibration has it."""
        n, q = self.plant.n_states, self.plant.n_outputs
        width = self.plant.n_inputs + self.plant.n_disturbances
        columns = []
        if not self._window:
            columns = [self.output_error(x, np.zeros((self._steps, width))) for x in np.eye(n)]
        for age in range(self._window, 0, -1):
            for pulse in np.eye(q + width):
                measured, inputs = np.split(np.eye(age + self._steps, 1) * pulse, [q], axis=1)
                columns.append(self.output_error(np.zeros(n), inputs, measured[:age]))
        return np.stack(columns, axis=2).reshape(self._steps * q, len(columns), -1)

    def output_error(self, state: Array, inputs: Array, measured: Array | None = None) -> Array:
        """The error in the outputs that follow ``measured``: steps × outputs × (entries + 1).

        While there are measurements the state follows the predictor, and then the plant alone:
        with M = L and then M = 0, x⁺ = Ax + Bu + M(y − Cx − Du). Its error ε obeys, exactly,

            ε⁺ = (A − MC)ε + [δA x + δB u − M(δC x + δD u)] + [δA ε − M δC ε].

        The first bracket drives the linear part. The second is at most Ā|ε| and C̄|ε| in size,
        and reaches later steps through nominal matrices, whose products are formed before their
        absolute values are taken.
        """
        plant, system, widths = self.plant, self._system, self._widths
        n, q = plant.n_states, plant.n_outputs
        rows, columns = np.nonzero(widths)
        slope = np.zeros((n, len(rows)))
        carriers, drives, errors = np.zeros((n, 0)), np.zeros(0), []
        with np.errstate(over="ignore", invalid="ignore"):
            for step, applied in enumerate(inputs):
                signals = np.concatenate([state, applied])
                direct = np.zeros((n + q, len(rows)))
                direct[rows, np.arange(len(rows))] = widths[rows, columns] * signals[columns]
                changes = system[:, :n] @ slope + direct
                state_error = np.abs(slope).sum(axis=1) + np.abs(carriers) @ drives
                drive = widths[:, :n] @ state_error
                if measured is not None and step < len(measured):
                    mix, state = np.hstack([np.eye(n), -plant.L]), plant.L @ measured[step]
                else:
                    mix, state = np.eye(n, n + q), np.zeros(n)
                    rest = np.abs(plant.C @ carriers) @ drives + drive[n:]
                    errors.append(np.column_stack([changes[n:], rest]))
                state = state + mix @ (system @ signals)
                slope = mix @ changes
                carriers = np.hstack([mix @ system[:, :n] @ carriers, mix])
                drives = np.concatenate([drives, drive])
        if not np.all(np.abs(errors) <= LARGEST_MAGNITUDE):
            raise InputError(TOO_WIDE)
        return np.array(errors)
