"""The nominal plant and its initial condition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import (
    LARGEST_MAGNITUDE,
    Array,
    as_array,
    as_integer,
    as_matrix,
    describe_shape,
    read_only,
    set_fields,
)
from .sizes import MAX_PAST, MAX_STATES, check_size

# Feedback cancels an unstable plant's growth by subtraction, which keeps 4 of 16 digits here.
_LARGEST_GROWTH = 1e12


@dataclass(frozen=True, eq=False, init=False)
class Plant:
    """A plant in innovation form, with n states, m inputs and q outputs.

    x⁺ = Ax + Bu + Le and y = Cx + Du + e. A scalar stands for a 1 × 1 matrix, a flat list for
    a single row or column, and D defaults to zero.
    """

    A: Array
    B: Array
    C: Array
    L: Array
    D: Array

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike, L: ArrayLike, D: ArrayLike | None = None
    ) -> None:
        if isinstance(A, np.ndarray) and A.ndim:
            _check_states(len(A), "A")
        a = as_matrix(A, "A")
        states = len(a)
        if a.shape[1] != states:
            raise InputError(f"expected a square matrix, got {describe_shape(a.shape)}", "A")
        _check_states(states, "A")
        b = as_matrix(B, "B", rows=states)
        c = as_matrix(C, "C", columns=states)
        shape = (len(c), b.shape[1])
        check_size(1, *shape)
        set_fields(self, A=a, B=b, C=c, L=as_matrix(L, "L", states, len(c)))
        set_fields(self, D=_as_feedthrough(D, *shape))

    @classmethod
    def from_predictor(
        cls, output_lags: ArrayLike, input_lags: ArrayLike, D: ArrayLike | None = None
    ) -> Plant:
        """The plant yₜ = Σₖ output_lags[k−1] yₜ₋ₖ + Σₖ input_lags[k−1] uₜ₋ₖ + Duₜ + eₜ.

        The lags have shapes (τ, q, q) and (τ, q, m). A past window of τ rows gives the state of
        this plant exactly.
        """
        on_outputs = as_array(output_lags, "output_lags")
        on_inputs = as_array(input_lags, "input_lags")
        if (
            on_outputs.ndim != 3
            or on_outputs.size == 0
            or on_outputs.shape[1] != on_outputs.shape[2]
        ):
            got = describe_shape(on_outputs.shape)
            raise InputError(f"expected one square matrix per lag, got {got}", "output_lags")
        lags, outputs, _ = on_outputs.shape
        if on_inputs.ndim != 3 or on_inputs.size == 0 or on_inputs.shape[:2] != (lags, outputs):
            got = describe_shape(on_inputs.shape)
            raise InputError(
                f"expected {lags} matrices with {outputs} row(s), got {got}", "input_lags"
            )
        states = lags * outputs
        _check_states(states, "output_lags")
        feedthrough = _as_feedthrough(D, outputs, on_inputs.shape[2])
        gain, c = on_outputs.reshape(states, outputs), np.eye(outputs, states)
        a = np.eye(states, k=outputs) + gain @ c
        return cls(a, on_inputs.reshape(states, -1) + gain @ feedthrough, c, gain, feedthrough)

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def n_outputs(self) -> int:
        return len(self.C)

    def next_state(self, state: Array, applied: Array, measured: Array) -> Array:
        """One step of the predictor, from an input and an output as deviations."""
        innovation = measured - self.C @ state - self.D @ applied
        return self.A @ state + self.B @ applied + self.L @ innovation

    def stacked(self, horizon: int, state: ArrayLike | None = None) -> StackedPlant:
        """G, Θ and y₀ over steps 0 to ``horizon``, from ``state`` (zero by default)."""
        horizon = as_integer(horizon, "horizon", minimum=1)
        check_size(horizon, self.n_outputs, self.n_inputs)
        start = np.zeros(self.n_states) if state is None else as_array(state, "state").ravel()
        if len(start) != self.n_states:
            raise InputError(
                f"expected {self.n_states} value(s), one per state, got {len(start)}", "state"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            powers = [self.C]
            for _ in range(horizon):
                powers.append(powers[-1] @ self.A)
            observability = np.array(powers)
            from_input = np.concatenate([[self.D], observability[:-1] @ self.B])
            from_noise = np.concatenate([[np.eye(self.n_outputs)], observability[:-1] @ self.L])
            free = observability @ start
            for response in (from_input, from_noise, free):
                self._check_growth(response, horizon)
        return StackedPlant(
            block_toeplitz(from_input), block_toeplitz(from_noise), free.ravel(), horizon
        )

    def _check_growth(self, response: Array, horizon: int) -> None:
        sizes = np.abs(response).reshape(horizon + 1, -1).max(axis=1)
        overflows = not np.all(sizes <= LARGEST_MAGNITUDE)
        if not overflows and sizes.max() <= _LARGEST_GROWTH * sizes[np.argmax(sizes > 0)]:
            return
        radius = spectral_radius(self.A)
        if overflows or horizon * np.log(max(radius, 1.0)) > np.log(_LARGEST_GROWTH) / 2:
            raise InputError(
                f"over {horizon} steps the response of this unstable plant (spectral radius "
                f"{radius:.4g}) {'overflows' if overflows else 'outruns'} double precision; "
                "shorten the horizon, or stabilise the plant with an inner loop first",
                "horizon",
            )


@dataclass(frozen=True, eq=False, init=False)
class StackedPlant:
    """A plant over one horizon, with no state-space model: y = Gu + y₀ + Θe.

    Signals are stacked step by step. G and ``Theta`` are block lower triangular.
    """

    G: Array
    Theta: Array
    y0: Array
    horizon: int

    def __init__(self, G: ArrayLike, Theta: ArrayLike, y0: ArrayLike, horizon: int) -> None:
        steps = as_integer(horizon, "horizon", minimum=1) + 1
        g = as_matrix(G, "G")
        if g.shape[0] % steps or g.shape[1] % steps:
            raise InputError(
                f"expected rows and columns in multiples of horizon + 1 = {steps}, "
                f"got {describe_shape(g.shape)}",
                "G",
            )
        check_size(steps - 1, g.shape[0] // steps, g.shape[1] // steps)
        theta = as_matrix(Theta, "Theta", len(g), len(g))
        free = as_array(y0, "y0").ravel()
        if len(free) != len(g):
            raise InputError(f"expected {len(g)} values, as G has rows, got {len(free)}", "y0")
        check_causal(g, steps, "G")
        check_causal(theta, steps, "Theta")
        set_fields(self, G=g, Theta=theta, y0=free, horizon=steps - 1)

    @property
    def n_inputs(self) -> int:
        return int(self.G.shape[1]) // (self.horizon + 1)

    @property
    def n_outputs(self) -> int:
        return len(self.G) // (self.horizon + 1)


@dataclass(frozen=True, eq=False, init=False)
class InitialState:
    """The predictor's state at step 0, as a deviation from the operating point."""

    state: Array

    def __init__(self, state: ArrayLike) -> None:
        set_fields(self, state=as_array(state, "state").ravel())


@dataclass(frozen=True, eq=False, init=False)
class PastWindow:
    """The last τ inputs (τ × m) and outputs (τ × q) before step 0, oldest row first."""

    inputs: Array
    outputs: Array

    def __init__(self, inputs: ArrayLike, outputs: ArrayLike) -> None:
        for key, value in (("inputs", inputs), ("outputs", outputs)):
            array = as_array(value, key)
            set_fields(self, **{key: as_matrix(array, key, columns=1 if array.ndim < 2 else None)})
        if len(self.inputs) > MAX_PAST:
            got = len(self.inputs)
            raise InputError(f"expected at most {MAX_PAST:,} rows, got {got:,}", "inputs")
        if len(self.inputs) != len(self.outputs):
            raise InputError(
                f"expected {len(self.inputs)} rows, as in inputs, got {len(self.outputs)}",
                "outputs",
            )


def causal_mask(steps: int, rows: int, columns: int, *, strict: bool = False) -> np.ndarray:
    """Where a block lower triangular matrix with ``rows`` × ``columns`` blocks may be nonzero."""
    row_step = np.repeat(np.arange(steps), rows)[:, None]
    column_step = np.repeat(np.arange(steps), columns)
    return row_step > column_step if strict else row_step >= column_step


def check_causal(matrix: Array, steps: int, key: str, *, strict: bool = False) -> None:
    mask = causal_mask(steps, matrix.shape[0] // steps, matrix.shape[1] // steps, strict=strict)
    ahead = np.argwhere((matrix != 0) & ~mask)
    if len(ahead):
        row, column = ahead[0]
        raise InputError(
            f"expected a {'strictly ' if strict else ''}block lower triangular (causal) matrix, "
            f"got {matrix[row, column]:g} at index [{row}, {column}]",
            key,
        )


def block_toeplitz(blocks: Array) -> Array:
    """The block lower triangular matrix with ``blocks[k]`` on its k-th block subdiagonal."""
    steps, rows, columns = blocks.shape
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    padded = np.concatenate([blocks, np.zeros((1, rows, columns))])
    tiled = padded[np.where(lag >= 0, lag, steps)]
    return tiled.transpose(0, 2, 1, 3).reshape(steps * rows, steps * columns)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _check_states(states: int, key: str) -> None:
    if states > MAX_STATES:
        raise InputError(f"expected at most {MAX_STATES:,} states, got {states:,}", key)


def _as_feedthrough(value: ArrayLike | None, outputs: int, inputs: int) -> Array:
    if value is not None:
        array = as_array(value, "D")
        if array.ndim or array != 0:
            return as_matrix(array, "D", outputs, inputs)
    return read_only(np.zeros((outputs, inputs)))
