"""What a running controller knows of its plant: the past window or state, and a steady load."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._problem.arrays import Array
from .._problem.plant import InitialState, PastWindow, Plant
from .._problem.problem import Problem

# Missed readings count as forgotten once they add less than this share to any output's variance.
_FORGOTTEN = 0.05


def starting_point(problem: Problem) -> InitialState | PastWindow:
    """The problem's own; but a plant at rest gets the past window that its calibration reads."""
    initial, calibration, channels = problem.initial, problem.calibration, problem.channels
    assert initial is not None
    if calibration is None or calibration.on_past is None:
        return initial
    if isinstance(initial, PastWindow) or initial.state.any():
        return initial
    rest = channels.input_offset, channels.output_offset, channels.disturbance_offset
    length = max(calibration.on_past.shape[2] // sum(map(len, rest)), 1)
    return PastWindow(*(np.tile(offset, (length, 1)) for offset in rest))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where the next horizon starts.

    Attributes:
        initial: the past window or the state.
        load: the innovations' running mean, by output. It stays at zero if ``gain`` is zero.
        gain: the share of each new innovation that goes into ``load``.
        covariance: that of the error which missed readings have left in the state, if any.
    """

    initial: InitialState | PastWindow
    load: Array
    gain: float
    covariance: Array | None = None

    def after(self, problem: Problem, applied: Array, measured: Array) -> tuple[Estimate, Array]:
        """The estimate one step after ``problem``, and the outputs with NaN predicted through."""
        plant, channels, state = problem.plant, problem.channels, problem._state
        assert isinstance(plant, Plant) and state is not None
        present, missed = problem._forecast[0], np.isnan(measured)
        u, v = applied - channels.input_offset, present - channels.disturbance_offset
        predicted = plant.C @ state + plant.D @ u + plant.F @ v + channels.output_offset
        outputs = np.where(missed, predicted + self.load, measured)
        initial = self.initial
        if isinstance(initial, PastWindow):
            initial = PastWindow(
                np.vstack([initial.inputs[1:], applied]),
                np.vstack([initial.outputs[1:], outputs]),
                np.vstack([initial.disturbances[1:], present]),
            )
        else:
            initial = InitialState(plant.next_state(state, u, outputs - channels.output_offset, v))
        load = self.load + self.gain * (outputs - predicted - self.load)
        return Estimate(initial, load, self.gain, self._spread(problem, missed)), outputs

    def with_last_input(self, applied: Array) -> Estimate:
        past = self.initial
        if not isinstance(past, PastWindow):
            return self
        inputs = np.vstack([past.inputs[:-1], applied])
        return replace(self, initial=PastWindow(inputs, past.outputs, past.disturbances))

    def _spread(self, problem: Problem, missed: np.ndarray) -> Array | None:
        """The error x̃ moves as x̃⁺ = (A − LMC)x̃ + L(I − M)e, where M keeps what was read."""
        if self.covariance is None and not missed.any():
            return None
        plant, q = problem.plant, problem.n_outputs
        assert isinstance(plant, Plant)
        noise = problem.samples[:, :q].T @ problem.samples[:, :q] / problem.n_samples
        unseen, transition = plant.L * missed, plant.A - (plant.L * ~missed) @ plant.C
        covariance = unseen @ noise @ unseen.T
        if self.covariance is not None:
            covariance += transition @ self.covariance @ transition.T
        from_state = problem._free_maps[0]
        added = ((from_state @ covariance) * from_state).sum(axis=1)
        usual = np.mean((problem.samples @ problem.stacked.Theta.T) ** 2, axis=0)
        return covariance if missed.any() or (added > _FORGOTTEN * usual).any() else None
