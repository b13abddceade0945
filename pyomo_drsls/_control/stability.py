"""The loop with no limit active, which is linear under a quadratic cost."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._problem.arrays import Array
from .._problem.plant import spectral_radius
from .nominal_cost import NominalCost, Regulator
from .prediction import Prediction
from .quadratic_program import ParametricQP

# An input that nothing weighs stays where it is, which is an eigenvalue of 1 up to rounding.
UNSTABLE = 1 + 1e-6
# A loop is far worse without the terminal cost if a change of reference costs this much more.
_FAR_WORSE = 3.0
_FREQUENCIES = np.exp(1j * np.pi * np.r_[0, np.geomspace(1e-3, 0.1, 30), np.linspace(0.11, 1, 90)])
# The signals run away if they double this often, with at most so many steps between.
_DOUBLINGS, _STEPS_TO_DOUBLE = 6, 100


class LinearLoop:
    """The controller's law u₀ = Kθ, closed on the model. Its state is (x, u₋₁, load)."""

    def __init__(self, model: Prediction, cost: NominalCost) -> None:
        self._model, plant, gain = model, model.plant, model.estimator.load_gain
        n, m, q = plant.n_states, plant.n_inputs, plant.n_outputs
        first = cost.trajectory[model.layout.output_size :][:m]
        law = ParametricQP(cost.squares, cost.slope, first, np.zeros(m)).free
        x, last, load, e = np.split(np.eye(n + m + 2 * q), np.cumsum([n, m, q]))
        new_load = (load + gain * (e - load)) * (gain > 0)
        u = law[:, model.state] @ x + law[:, model.previous] @ last + law[:, model.innovation] @ e
        u += law[:, model.load] @ (new_load if model.estimator.is_current else load)
        # Rows on the state and the innovation e.
        self._next = np.vstack([plant.A @ x + plant.B @ u + plant.L @ e, u, new_load])
        self._signals = np.vstack([plant.C @ x + plant.D @ u + e, u])
        self._law, self._matrix = u[:, : n + m], self._next[: n + m, : n + m]
        self.radius = max(map(spectral_radius, (self._matrix, model.estimator.transition)))

    def is_far_worse(self, other: "LinearLoop", lq: Regulator) -> bool:
        """Whether it is unstable or, on steps between steady states, costs far more."""
        if other.radius > UNSTABLE or self.radius > UNSTABLE:
            return other.radius < self.radius
        return bool(np.any(self._step_costs(lq) > _FAR_WORSE * other._step_costs(lq)))

    def worst_radius(self) -> float:
        """The largest spectral radius that is found among plants that the calibration admits."""
        radii = [self.radius]
        for A, into, out in self._uncertain_loops():
            # The plant ξ, with ‖ξ‖ ≤ 1, has a pole at z if ξᵀh(z) = 1.
            A, (sizes, _) = linalg.matrix_balance(A, permute=False, separate=True)
            into, out = into / sizes, out * sizes
            T, U = linalg.schur(A, output="complex")
            start, found = U.conj().T @ into, []
            for z in UNSTABLE * _FREQUENCIES:
                h = out @ (U @ linalg.solve_triangular(z * np.eye(len(T)) - T, start))
                # With one direction, no real ξ gives exactly 1 on a grid, so try the nearest.
                parts = np.array([h.real, h.imag])
                xi = np.linalg.lstsq(parts, [1.0, 0.0], rcond=1e-9)[0]
                found.append((np.linalg.norm(xi) + np.linalg.norm(parts @ xi - [1, 0]), xi))
            xi = min(found, key=lambda x: x[0] if x[1].any() else math.inf)[1]
            xi = xi / (np.linalg.norm(xi) or 1.0)
            radii += [spectral_radius(A + np.outer(into, sign * xi @ out)) for sign in (1, -1)]
        return max(radii)

    def _step_costs(self, lq: Regulator) -> Array:
        m, sizes = len(self._law), lq.sizes
        A = self._matrix * sizes / sizes[:, None]
        stage = lq.stage @ np.vstack([np.eye(len(A)), self._law * sizes / sizes[-m:, None]])
        total = stage.T @ stage
        for _ in range(12):
            total, A = total + A.T @ total @ A, A @ A
        return np.diag(lq.steady.T @ total @ lq.steady) + 1e-9 * np.abs(lq.stage).max() ** 2

    def _uncertain_loops(self) -> Iterator[tuple[Array, Array, Array]]:
        """Each is A + ``into``·ξᵀ``out``: an error in one output's lags, or in one input's gain."""
        model, calibration = self._model, self._model.calibration
        if calibration is None:
            return
        plant, size = model.plant, len(self._next)
        m, q = plant.n_inputs, plant.n_outputs
        (A, on_error), signals = np.split(self._next, [size], axis=1), self._signals
        if (on_past := calibration.on_past) is not None:
            by_row = on_past[:q].reshape(q, on_past.shape[1], -1, q + m + plant.n_disturbances)
            lags = by_row[..., : q + m].reshape(q, on_past.shape[1], -1)
            whole = linalg.block_diag(A, np.eye(lags.shape[2], k=q + m))
            whole[-(q + m) :, :size] = signals[:, :size]
            into = np.vstack([on_error, np.zeros((lags.shape[2] - q - m, q)), signals[:, size:]])
            for output in range(q):
                yield whole, into[:, output], np.pad(lags[output], ((0, 0), (size, 0)))
        elif calibration.on_inputs is not None:
            # The extra input moves the predictor's error, which the innovation shows.
            whole = linalg.block_diag(A, model.estimator.transition)
            whole[:size, size:] = on_error @ plant.C
            inputs = np.hstack([signals[q:, :size], signals[q:, size:] @ plant.C])
            into = np.vstack([on_error @ plant.D, plant.B - plant.L @ plant.D])
            G = np.abs(model.problem.stacked.G[:, :m])
            errors = np.linalg.norm(calibration.on_inputs[: len(G), :, :m], axis=1)
            shares = np.divide(errors, G, out=np.full(G.shape, np.inf), where=G > 0).min(axis=0)
            for index in np.flatnonzero(np.isfinite(shares)):
                yield whole, into[:, index], shares[index] * inputs[[index]]


class Growth(NamedTuple):
    """How often the signals' distance from the operating point has doubled lately."""

    level: float = 1.0
    doublings: int = 0
    step: int = 0

    def after(self, size: float, wanted: float, step: int) -> "Growth":
        """``size`` is the largest signal and ``wanted`` the largest reference, as typical sizes."""
        is_counted = step - self.step <= _STEPS_TO_DOUBLE and size > 2 * wanted
        return Growth(size, 1 + self.doublings * is_counted, step)

    @property
    def runs_away(self) -> bool:
        return self.doublings >= _DOUBLINGS
