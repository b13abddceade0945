"""What a running controller knows of its plant: the past window or state, and a steady load."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._problem.arrays import Array, Mask, Rows
from .._problem.plant import InitialState, PastWindow, Plant
from .._problem.problem import Problem

# The guarantee returns once an error in the state adds under the first share to every output's
# variance, which is 3% of its standard deviation. The coverage monitor can bear the second.
_FORGOTTEN, _BEARABLE = 1e-3, 0.05
# Under adaptive margins, the errors' size and bias are running means with these gains. An error
# counts for at most LARGEST_ERROR times that size, so that a spike is soon forgotten.
SIZE_GAIN, BIAS_GAIN, LARGEST_ERROR = 0.05, 0.125, 10.0
# There the load's gain follows the bias over the size (Trigg and Leach, 1967), between these
# multiples of the nominal gain. So noise hardly moves the load, and a change does so at once.
LEAST_GAIN, MOST_GAIN, FULL_BIAS, BIAS_POWER = 0.15, 2.0, 0.9, 6
_KEPT_ROWS = 300

_Entry = tuple[list[float], list[float] | None]


class Estimate(NamedTuple):
    """Signals are plain lists in their own units, since NumPy is slow on so few numbers.

    Attributes:
        memory: the rows (y, u, v) of the past window, joined; or else the state.
        state: the predictor's, before the present reading.
        outputs: what that state predicts, before any feedthrough.
        innovation: the error of the present reading; zero unless readings are current.
        load: the innovations' running mean.
        error_size: their running mean distance from it.
        error_bias: their running mean difference from it.
        missed_error: the covariance of the error that missed readings have left in the state.
        outlier_error: the same for readings that were far outside their band.
    """

    memory: list[float]
    state: list[float]
    outputs: list[float]
    innovation: list[float]
    load: list[float]
    error_size: list[float]
    error_bias: list[float]
    missed_error: Array | None = None
    outlier_error: Array | None = None


def starting_point(problem: Problem) -> InitialState | PastWindow:
    """The problem's own; but a plant at rest gets the past window that its calibration reads."""
    initial, channels = problem.initial, problem.channels
    assert initial is not None
    length = _calibrated_rows(problem)
    if isinstance(initial, PastWindow) or initial.state.any() or not length:
        return initial
    rest = channels.input_offset, channels.output_offset, channels.disturbance_offset
    return PastWindow(*(np.tile(offset, (length, 1)) for offset in rest))


class History(NamedTuple):
    """The latest rows (y, u, v), each with its innovation if it had one, for a new model."""

    older: tuple[_Entry, ...]
    newer: tuple[_Entry, ...]
    length: int

    @classmethod
    def of(cls, past: InitialState | PastWindow | None) -> "History":
        if not isinstance(past, PastWindow):
            return cls((), (), _KEPT_ROWS)
        rows = np.hstack([past.outputs, past.inputs, past.disturbances]).tolist()
        return cls(tuple((row, None) for row in rows), (), max(len(rows), _KEPT_ROWS))

    def after(self, row: list[float], innovation: list[float]) -> "History":
        """Most steps copy only the short list."""
        older, newer, length = self
        if len(newer) < 16:
            return History(older, (*newer, (row, innovation)), length)
        return History((*older, *newer)[-length:], ((row, innovation),), length)

    def rows(self) -> Rows:
        return [row for row, _ in self.older + self.newer]

    def with_last_input(self, inputs: list[float], q: int) -> "History":
        row = self.older[-1][0]
        last = row[:q] + inputs + row[q + len(inputs) :]
        return self._replace(older=(*self.older[:-1], (last, None)))


def window_of(rows: Sequence[Sequence[float]] | Array, problem: Problem) -> PastWindow:
    q, m = problem.n_outputs, problem.n_inputs
    outputs, inputs, disturbances = np.split(np.array(rows), [q, q + m], axis=1)
    return PastWindow(inputs, outputs, disturbances)


class Estimator:
    """The predictor as matrices, which move an :class:`Estimate` on.

    Attributes:
        n_rows: how many rows of the past window still matter; 0 if the state is kept instead.
        on_memory: gives (state, outputs) from (memory, a new row, 1).
        on_present: what (u, v, 1) adds to those outputs.
        noise: the covariance of the one-step errors.
    """

    def __init__(
        self, problem: Problem, errors: Array, is_current: bool, load_gain: float, is_adaptive: bool
    ) -> None:
        """``errors`` has a sample of the prediction errors over a horizon in each column."""
        plant, channels, q = problem.plant, problem.channels, problem.n_outputs
        assert isinstance(plant, Plant)
        self.is_current, self.load_gain, self._is_adaptive = is_current, load_gain, is_adaptive
        self._problem, self._plant, self._initial = problem, plant, starting_point(problem)
        self.noise = errors[:q] @ errors[:q].T / errors.shape[1]
        self._variances = (errors**2).mean(1)
        self._first_load = errors[:q].mean(axis=1) * (load_gain > 0)
        sizes = np.abs(errors[:q] - errors[:q].mean(axis=1, keepdims=True)).mean(axis=1)
        typical = problem._scaled.typical_signals[:q] * channels.output_scale
        self.usual_size = np.maximum(sizes, 1e-4 * typical).tolist()

        self.transition, self.on_row = plant._predictor()
        direct = np.hstack([plant.D, plant.F])
        offset = np.r_[channels.output_offset, channels.input_offset, channels.disturbance_offset]
        self._width, self._has_direct = len(offset), bool(direct.any())
        self.on_present = np.column_stack([direct, -direct @ offset[q:]])
        lags = self._lags() if isinstance(self._initial, PastWindow) else []
        self.n_rows = len(lags)
        is_whole = len(lags) == len(getattr(self._initial, "inputs", ()))
        self.is_window_short = bool(lags and is_whole and (self.transition @ lags[-1]).any())
        parts = [0 * self.on_row, *lags[::-1]] if lags else [self.transition, self.on_row]
        state = np.column_stack([*parts, -sum(lags or [self.on_row]) @ offset])
        self.on_memory = np.vstack([state, plant.C @ state])
        self.on_memory[-q:, -1] += channels.output_offset

    def first(self, rows: Rows) -> Estimate:
        """From the last ``rows`` of a past window, or else from the problem's state."""
        none = [0.0] * len(self.noise)
        estimate = Estimate([], [], none, none, self._first_load.tolist(), self.usual_size, none)
        if isinstance(self._initial, InitialState):
            state = self._initial.state
            outputs = self._plant.C @ state + self._problem.channels.output_offset
            return Estimate(state.tolist(), state.tolist(), outputs.tolist(), *estimate[3:])
        # The row in front falls out of the window at once.
        rows = ([rows[0]] * self.n_rows + rows)[-self.n_rows - 1 :]
        memory = [value for row in rows[:-1] for value in row]
        return self.advanced(estimate._replace(memory=memory), rows[-1])

    def taken_over(
        self, old: Estimate, history: History, outputs: list[float], present: list[float] | None
    ) -> tuple[Estimate, History]:
        """This model's estimate after another's. The load moves by the innovations' difference.

        ``outputs`` are the latest. ``present`` is their (u, v), if there has been a step.
        """
        entries, q = list(history.older + history.newer), len(old.load)
        if not entries:
            entries = list(History.of(self._initial).older)
        estimate = self.first([row for row, _ in entries[:1]])
        change, weight = np.zeros(q), 0.0
        for index, (row, earlier) in enumerate(entries[bool(self.n_rows) :], bool(self.n_rows)):
            innovation = np.subtract(row[:q], self.predicted(estimate, row[q:]))
            if earlier is not None and index >= self.n_rows:
                change += self.load_gain * (innovation - earlier - change)
                weight += self.load_gain * (1 - weight)
                entries[index] = row, innovation.tolist()
            estimate = self.advanced(estimate, row)
        latest = old.innovation
        if self.is_current and present is not None:
            latest = np.subtract(outputs, self.predicted(estimate, present)).tolist()
            change += self.load_gain * (np.subtract(latest, old.innovation) - change)
            weight += self.load_gain * (1 - weight)
        load = (old.load + change / weight).tolist() if weight else estimate.load
        sizes = estimate.error_size if present is None else old.error_size
        doubts = [x if x is not None and len(x) == len(estimate.state) else None for x in old[7:]]
        history = History(tuple(entries), (), max(history.length, self.n_rows))
        return Estimate(*estimate[:3], latest, load, sizes, old.error_bias, *doubts), history

    def advanced(self, estimate: Estimate, row: list[float]) -> Estimate:
        """One step later, after the ``row`` (y, u, v)."""
        known, q = estimate.memory + row, len(estimate.load)
        found = self.on_memory.dot([*known, 1.0]).tolist()
        memory = known[self._width :] if self.n_rows else found[:-q]
        return Estimate(memory, found[:-q], found[-q:], *estimate[3:])

    def predicted(self, estimate: Estimate, present: list[float]) -> list[float]:
        """The outputs with no load, at the ``present`` (u, v)."""
        if not self._has_direct:
            return estimate.outputs
        return (self.on_present.dot([*present, 1.0]) + estimate.outputs).tolist()

    def corrected(self, estimate: Estimate, innovation: list[float]) -> Estimate:
        """With the load moved towards a new ``innovation``. A missed reading's is the load."""
        loads, sizes, biases = [], [], []
        by_output = zip(innovation, *estimate[4:7], self.usual_size, strict=True)
        for error, load, size, bias, usual in by_output:
            change, gain = error - load, self.load_gain
            if self._is_adaptive and change:
                most = LARGEST_ERROR * max(size, usual)
                change = min(max(change, -most), most)
                size += SIZE_GAIN * (abs(change) - size)
                bias += BIAS_GAIN * (change - bias)
                tracking = bias / (FULL_BIAS * max(size, usual))
                gain *= min(LEAST_GAIN + tracking**BIAS_POWER, MOST_GAIN)
            loads.append(load + min(gain, 1.0) * change)
            sizes.append(size)
            biases.append(bias)
        present = innovation if self.is_current else estimate.innovation
        return Estimate(*estimate[:3], present, loads, sizes, biases, *estimate[7:])

    def with_doubts(self, estimate: Estimate, is_missed: Mask, outliers: Array) -> Estimate:
        """A state error x̃ moves as x̃⁺ = (A − LMC)x̃ + L(I − M)e, where M keeps what was read."""
        L, C = self._plant.L, self._plant.C
        unseen, transition, jump = L * is_missed, self._plant.A - (L * ~is_missed) @ C, L @ outliers
        from_state, covariances = self._problem._free_maps[0], []
        for old, new, is_new in (
            (estimate.missed_error, unseen @ self.noise @ unseen.T, is_missed.any()),
            (estimate.outlier_error, np.outer(jump, jump), outliers.any()),
        ):
            total = new if old is None else new + transition @ old @ transition.T
            added = ((from_state @ total) * from_state).sum(axis=1)
            is_felt = is_new or (added > _FORGOTTEN * self._variances).any()
            covariances.append(total if is_felt else None)
        return estimate._replace(missed_error=covariances[0], outlier_error=covariances[1])

    def unsure_outputs(self, estimate: Estimate) -> list[bool]:
        """For each output, whether missed readings have widened its next prediction's error."""
        if estimate.missed_error is None:
            return [False] * len(estimate.load)
        added = np.diag(self._plant.C @ estimate.missed_error @ self._plant.C.T)
        return (added > _BEARABLE * np.diag(self.noise)).tolist()

    def initial(self, estimate: Estimate) -> InitialState | PastWindow:
        if not self.n_rows:
            return InitialState(estimate.state)
        return window_of(np.reshape(estimate.memory, (self.n_rows, -1)), self._problem)

    def _lags(self) -> list[Array]:
        """The effect of each past row on the state, newest first, while there is any."""
        assert isinstance(self._initial, PastWindow)
        lags, peak = [self.on_row], np.abs(self.on_row)
        while len(lags) < len(self._initial.inputs):
            older = self.transition @ lags[-1]
            peak = np.maximum(peak, np.abs(older))
            is_forgotten = np.all(np.abs(older) <= 1e-16 * peak)
            if is_forgotten and len(lags) >= _calibrated_rows(self._problem):
                break
            lags.append(older)
        return lags


def _calibrated_rows(problem: Problem) -> int:
    """How many rows of the past window the model error depends on."""
    if problem.calibration is None or problem.calibration.on_past is None:
        return 0
    width = problem.n_outputs + problem.n_inputs + problem.n_disturbances
    return max(problem.calibration.on_past.shape[2] // width, 1)
