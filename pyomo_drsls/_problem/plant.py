"""The nominal plant and its initial condition."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import (
    LARGEST_MAGNITUDE,
    Array,
    as_array,
    as_instance,
    as_integer,
    as_matrix,
    as_number,
    induced_norm,
    read_only,
    set_fields,
    wrong_shape,
)
from .labels import remember_labels
from .sizes import MAX_CHANNELS, MAX_PAST, MAX_STATES, check_size

# Feedback cancels an unstable plant's growth by subtraction, which keeps 4 of 16 digits here.
_LARGEST_GROWTH = 1e12
_LONGEST_WINDOW = 10_000


@dataclass(frozen=True, eq=False, init=False)
class Plant:
    """A plant in innovation form, with n states, m inputs, q outputs and d measured disturbances.

    x⁺ = Ax + Bu + Ev + Le and y = Cx + Du + Fv + e, where v is measured but cannot be moved.
    Signals are in their own units, as deviations from the operating point. A scalar stands for a
    1 × 1 matrix, and a flat list for a single row or column.

    Args:
        A: n × n.
        B: n × m.
        C: q × n.
        L: n × q, the predictor's gain.
        D: q × m; zero by default.
        E: n × d. Without E and F there are no measured disturbances.
        F: q × d; zero by default.

    Raises:
        InputError: if a matrix has the wrong shape, or an entry that is not finite.

    Example:
        >>> room = Plant(A=0.9, B=0.5, C=1, L=0.6, E=0.1)
        >>> room.n_inputs, room.n_disturbances
        (1, 1)
    """

    A: Array
    B: Array
    C: Array
    L: Array
    D: Array
    E: Array
    F: Array

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        L: ArrayLike,
        D: ArrayLike | None = None,
        *,
        E: ArrayLike | None = None,
        F: ArrayLike | None = None,
    ) -> None:
        if isinstance(A, np.ndarray) and A.ndim:
            _check_states(len(A), "A")
        a = as_matrix(A, "A")
        states = len(a)
        if a.shape[1] != states:
            raise wrong_shape("a square matrix", a, "A")
        _check_states(states, "A")
        b = as_matrix(B, "B", rows=states)
        c = as_matrix(C, "C", columns=states)
        shape = (len(c), b.shape[1])
        check_size(1, *shape)
        set_fields(self, A=a, B=b, C=c, L=as_matrix(L, "L", states, len(c)))
        if E is not None and as_array(E, "E").size:
            e = as_matrix(E, "E", rows=states)
        else:
            has_direct = F is not None and as_array(F, "F").size
            count = as_matrix(F, "F", rows=len(c)).shape[1] if has_direct else 0
            e = read_only(np.zeros((states, count)))
        if e.shape[1] > MAX_CHANNELS:
            raise InputError(f"expected at most {MAX_CHANNELS} columns, got {e.shape[1]}", "E")
        set_fields(self, D=_as_feedthrough(D, *shape), E=e)
        set_fields(self, F=_as_feedthrough(F, len(c), e.shape[1], "F"))

    @classmethod
    def from_predictor(
        cls,
        output_lags: ArrayLike,
        input_lags: ArrayLike,
        D: ArrayLike | None = None,
        *,
        disturbance_lags: ArrayLike | None = None,
        F: ArrayLike | None = None,
    ) -> Plant:
        """The plant yₜ = Σₖ output_lags[k−1] yₜ₋ₖ + Σₖ input_lags[k−1] uₜ₋ₖ + Duₜ + eₜ.

        Measured disturbances add Σₖ disturbance_lags[k−1] vₜ₋ₖ + Fvₜ.

        Args:
            output_lags: τ × q × q.
            input_lags: τ × q × m.
            D: q × m; zero by default.
            disturbance_lags: τ × q × d; none by default.
            F: q × d; zero by default.

        Returns:
            A plant with τq states, which a past window of τ rows gives exactly.

        Raises:
            InputError: if the shapes do not agree.
        """
        on_outputs = as_array(output_lags, "output_lags")
        shape = on_outputs.shape
        if len(shape) != 3 or 0 in shape or shape[1] != shape[2]:
            raise wrong_shape("one square matrix per lag", on_outputs, "output_lags")
        lags, outputs, _ = shape
        states = lags * outputs
        _check_states(states, "output_lags")
        gain, c = on_outputs.reshape(states, outputs), np.eye(outputs, states)

        def driven_by(value: Any, key: str, direct: Any, direct_key: str) -> tuple[Array, Array]:
            by_lag = as_array(value, key)
            if by_lag.ndim != 3 or by_lag.size == 0 or by_lag.shape[:2] != (lags, outputs):
                raise wrong_shape(f"{lags} matrices with {outputs} row(s)", by_lag, key)
            now = _as_feedthrough(direct, outputs, by_lag.shape[2], direct_key)
            return by_lag.reshape(states, -1) + gain @ now, now

        b, d = driven_by(input_lags, "input_lags", D, "D")
        e = f = None
        if disturbance_lags is not None and as_array(disturbance_lags, "disturbance_lags").size:
            e, f = driven_by(disturbance_lags, "disturbance_lags", F, "F")
        elif F is not None and as_array(F, "F").size:
            f = as_matrix(F, "F", rows=outputs)
            e = gain @ f
        return cls(np.eye(states, k=outputs) + gain @ c, b, c, gain, d, E=e, F=f)

    @property
    def n_states(self) -> int:
        """n, the number of states."""
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        """m, the number of inputs."""
        return int(self.B.shape[1])

    @property
    def n_outputs(self) -> int:
        """q, the number of outputs."""
        return len(self.C)

    @property
    def n_disturbances(self) -> int:
        """d, the number of measured disturbances."""
        return int(self.E.shape[1])

    def next_state(
        self, state: Array, applied: Array, measured: Array, disturbance: Array | None = None
    ) -> Array:
        """One step of the predictor. All signals are deviations from the operating point.

        Args:
            state: n values, or n × k for k runs at once, with k columns in the others too.
            applied: the m inputs of this step.
            measured: its q outputs.
            disturbance: its d measured disturbances; zero by default.

        Returns:
            The n states of the next step.
        """
        resting = np.zeros((self.n_disturbances, *np.shape(state)[1:]))
        v = resting if disturbance is None else disturbance
        innovation = measured - self.C @ state - self.D @ applied - self.F @ v
        return self.A @ state + self.B @ applied + self.E @ v + self.L @ innovation

    def stacked(self, horizon: int, state: ArrayLike | None = None) -> StackedPlant:
        """This plant over one horizon, with its measured disturbances at the operating point.

        Args:
            horizon: T.
            state: the n states at step 0; zero by default.

        Returns:
            G, Θ and y₀ over steps 0 to T.

        Raises:
            InputError: if the response grows beyond what double precision can cancel.
        """
        horizon = as_integer(horizon, "horizon", minimum=1)
        check_size(horizon, self.n_outputs, self.n_inputs)
        start = np.zeros(self.n_states) if state is None else as_array(state, "state").ravel()
        if len(start) != self.n_states:
            wanted = f"{self.n_states} value(s), one per state"
            raise InputError(f"expected {wanted}, got {len(start)}", "state")
        with np.errstate(over="ignore", invalid="ignore"):
            observability = self._observability(horizon)
            from_input = np.concatenate([[self.D], observability[:-1] @ self.B])
            from_noise = np.concatenate([[np.eye(self.n_outputs)], observability[:-1] @ self.L])
            free = observability @ start
            for response in (from_input, from_noise, free):
                self._check_growth(response, horizon)
        G, Theta = block_toeplitz(from_input), block_toeplitz(from_noise)
        return StackedPlant(G, Theta, free.ravel(), horizon)

    def _predictor(self) -> tuple[Array, Array]:
        """A − LC, and the map from one step's (y, u, v) to the predictor's next state."""
        drive = np.hstack([self.L, self.B - self.L @ self.D, self.E - self.L @ self.F])
        return self.A - self.L @ self.C, drive

    def _observability(self, horizon: int) -> Array:
        """CAᵗ for each step t."""
        powers = [self.C]
        for _ in range(horizon):
            powers.append(powers[-1] @ self.A)
        return np.array(powers)

    def _free_maps(self, horizon: int) -> tuple[Array, Array]:
        """O and H in y₀ = Ox₀ + Hv, with the measured disturbances v stacked step by step."""
        observability = self._observability(horizon)
        pulses = np.concatenate([[self.F], observability[:-1] @ self.E])
        return observability.reshape(-1, self.n_states), block_toeplitz(pulses)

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

    Signals are stacked step by step, in their own units, as deviations from the operating point.

    Args:
        G: (T+1)q × (T+1)m, block lower triangular.
        Theta: Θ, (T+1)q × (T+1)q, block lower triangular.
        y0: the (T+1)q outputs that follow with no input and no noise.
        horizon: T.

    Raises:
        InputError: if the shapes do not agree, or a matrix is not causal.
    """

    G: Array
    Theta: Array
    y0: Array
    horizon: int

    def __init__(self, G: ArrayLike, Theta: ArrayLike, y0: ArrayLike, horizon: int) -> None:
        steps = as_integer(horizon, "horizon", minimum=1) + 1
        g = as_block_matrix(G, "G", steps)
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
        """m, the number of inputs."""
        return int(self.G.shape[1]) // (self.horizon + 1)

    @property
    def n_outputs(self) -> int:
        """q, the number of outputs."""
        return len(self.G) // (self.horizon + 1)

    @property
    def n_disturbances(self) -> int:
        """d, the number of measured disturbances."""
        return 0


@dataclass(frozen=True, eq=False, init=False)
class InitialState:
    """The predictor's state at step 0, as a deviation from the operating point.

    Args:
        state: n values, or one number for every state.

    Raises:
        InputError: if a value is not a finite number.
    """

    state: Array
    _is_scalar: bool = field(init=False, repr=False)

    def __init__(self, state: ArrayLike) -> None:
        set_fields(self, state=as_array(state, "state").ravel(), _is_scalar=np.ndim(state) == 0)


@dataclass(frozen=True, eq=False, init=False)
class PastWindow:
    """The last τ rows of the signals before step 0, oldest first, in their own units.

    Args:
        inputs: τ × m.
        outputs: τ × q.
        disturbances: τ × d, for a plant with measured disturbances.

    Raises:
        InputError: if their numbers of rows differ.
    """

    inputs: Array
    outputs: Array
    disturbances: Array

    def __init__(
        self, inputs: ArrayLike, outputs: ArrayLike, disturbances: ArrayLike | None = None
    ) -> None:
        measured = () if disturbances is None else disturbances
        for key, value in (("inputs", inputs), ("outputs", outputs), ("disturbances", measured)):
            array = as_array(value, key)
            if key == "disturbances" and not array.size:
                rows = read_only(np.zeros((len(self.inputs), 0)))
            else:
                rows = as_matrix(array, key, columns=1 if array.ndim < 2 else None)
            set_fields(self, **{key: rows})
            remember_labels(self, key, value)
            if len(rows) != (wanted := len(self.inputs)):
                raise InputError(f"expected {wanted} rows, as in inputs, got {len(rows)}", key)
        if (got := len(self.inputs)) > MAX_PAST:
            raise InputError(f"expected at most {MAX_PAST:,} rows, got {got:,}", "inputs")


def past_window_length(plant: Plant, *, tolerance: float = 1e-3) -> int:
    """The least τ with ‖(A − LC)^τ‖ ≤ ``tolerance``.

    A window of τ steps gives the predictor's state up to (A − LC)^τ times the state before it.

    Args:
        plant: the model, with its predictor's gain L.
        tolerance: the share of that earlier state that may remain, above 0 and below 1.

    Returns:
        τ, in steps.

    Raises:
        InputError: if A − LC forgets too slowly or not at all, or the tolerance is out of range.

    Example:
        >>> past_window_length(Plant(A=0.9, B=1, C=1, L=0.4))
        10
    """
    as_instance(plant, "plant", Plant)
    tolerance = as_number(tolerance, "tolerance")
    if not 0 < tolerance < 1:
        raise InputError(f"expected a number above 0 and below 1, got {tolerance:g}", "tolerance")
    power = predictor = plant.A - plant.L @ plant.C
    radius = spectral_radius(predictor)
    # No norm of a power is below that power of the spectral radius.
    if radius <= tolerance ** (1 / _LONGEST_WINDOW):
        with np.errstate(over="ignore", invalid="ignore"):
            for length in range(1, _LONGEST_WINDOW + 1):
                if induced_norm(power) <= tolerance:
                    return length
                power = power @ predictor
    raise InputError(
        f"A − LC (spectral radius {radius:.6g}) does not forget its start within "
        f"{_LONGEST_WINDOW:,} steps; check L, or give a state in place of a past window",
        "plant",
    )


def as_block_matrix(value: ArrayLike, key: str, steps: int) -> Array:
    matrix = as_matrix(value, key)
    if matrix.shape[0] % steps or matrix.shape[1] % steps:
        raise wrong_shape(f"rows and columns in multiples of horizon + 1 = {steps}", matrix, key)
    return matrix


def causal_mask(steps: int, rows: int, columns: int, *, strict: bool = False) -> np.ndarray:
    """Where a block lower triangular matrix with ``rows`` × ``columns`` blocks may be nonzero."""
    row_step = np.repeat(np.arange(steps), rows)[:, None]
    column_step = np.repeat(np.arange(steps), columns)
    return row_step > column_step if strict else row_step >= column_step


def check_causal(matrix: Array, steps: int, key: str, *, strict: bool = False) -> None:
    mask = causal_mask(steps, matrix.shape[0] // steps, matrix.shape[1] // steps, strict=strict)
    for row, column in np.argwhere((matrix != 0) & ~mask)[:1]:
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


def _as_feedthrough(value: ArrayLike | None, outputs: int, inputs: int, key: str = "D") -> Array:
    if value is not None and inputs:
        array = as_array(value, key)
        if array.ndim or array != 0:
            return as_matrix(array, key, outputs, inputs)
    return read_only(np.zeros((outputs, inputs)))
