"""Ordinary MPC on a problem's model: one QP on the mean prediction, and nothing else.

It shares no code with the controller. It reads the current output, and its output limits are soft,
at a price that makes them exact where they can be met.
"""

from __future__ import annotations

import daqp
import numpy as np
from scipy import sparse

import pyomo_drsls as drsls

PENALTY, NONE = 1e4, 1e20


class NominalMPC:
    """Minimises Σ tracking·(y − reference)² + smoothing·Δu² + price·u.

    ``load_steps`` adds the usual offset-free estimate. ``solver`` is "daqp", which keeps its
    factors and active set, "daqp, cold", which is set up anew at each step, or "osqp", with
    hard limits.
    """

    def __init__(
        self,
        problem: drsls.Problem,
        tracking: float,
        smoothing: float,
        *,
        load_steps: float = np.inf,
        solver: str = "daqp",
    ) -> None:
        plant, channels, steps = problem.plant, problem.channels, problem.horizon + 1
        self._plant, self._gain, self._solver = plant, 1 / load_steps, solver
        q, m = self._q, self._m = plant.n_outputs, plant.n_inputs
        self._y0, self._u0 = channels.output_offset, channels.input_offset
        self._v0, self._steps = channels.disturbance_offset, steps
        self._state, self._load = problem._state, np.zeros(q)
        self._input = problem.initial.inputs[-1] - self._u0
        # Rows for y₁ … y_T, from the state, the innovation, the load and the forecast.
        Theta, (on_state, on_forecast) = problem.stacked.Theta, problem._free_maps
        on_load = Theta[:, q:].reshape(len(Theta), -1, q).sum(axis=1)
        self._free = np.hstack([on_state, Theta[:, :q], on_load, on_forecast])[q:]
        self._G = G = problem.stacked.G[q:].copy()
        changes = np.eye(steps * m) - np.eye(steps * m, k=-m)
        self._H = 2 * tracking * G.T @ G + 2 * max(smoothing, 1e-6) * changes.T @ changes
        self._on_error, self._smoothing = 2 * tracking * G.T, 2 * smoothing
        self._kinds = np.r_[np.zeros(steps * m), np.full(len(G), 8)].astype(np.intc)
        self._model = None

    def aim(self, reference, price, lower, upper, least, most, back_off=0.0) -> None:
        """Each is a number, or has a row per step."""

        def stacked(values, offset):
            rows = np.reshape(values, (-1, 1)) if np.ndim(values) == 1 else values
            return np.broadcast_to(rows - offset, (self._steps, len(offset))).ravel()

        q, y0, u0 = self._q, self._y0, self._u0
        self._slope = stacked(price, 0 * u0) - self._on_error @ stacked(reference, y0)[q:]
        self._upper = np.r_[stacked(most, u0), stacked(upper, y0)[q:] - back_off].clip(max=NONE)
        self._lower = np.r_[stacked(least, u0), stacked(lower, y0)[q:] + back_off].clip(-NONE)

    def step(self, measured: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        plant, m, v = self._plant, self._m, forecast - self._v0
        innovation = measured - self._y0 - plant.C @ self._state
        if v.size:
            innovation -= plant.F @ v[0]
        if self._gain:
            self._load += self._gain * (innovation - self._load)
        free = self._free @ np.concatenate([self._state, innovation, self._load, v.ravel()])
        slope = self._slope + self._on_error @ free
        slope[:m] -= self._smoothing * self._input
        upper, lower = self._upper.copy(), self._lower.copy()
        upper[len(slope) :] -= free
        lower[len(slope) :] -= free
        self._input = self._solve(slope, lower, upper)[:m]
        self._state = plant.A @ self._state + plant.B @ self._input + plant.L @ innovation
        if v.size:
            self._state += plant.E @ v[0]
        return self._input + self._u0

    def _solve(self, slope: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        if self._solver == "osqp":
            return self._by_osqp(slope, lower, upper)
        if self._solver == "daqp, cold":
            found = daqp.solve(self._H, slope, self._G, upper, lower, self._kinds, w_soft=PENALTY)
        else:
            if self._model is None:
                self._model = daqp.Model()
                self._model.setup(self._H, slope, self._G, upper, lower, self._kinds)
                self._model.soft_weights(
                    *np.outer([1, 1, 0, 0], 0 * upper + 1 / PENALTY)
                    + np.outer([0, 0, 1, 1], 0 * upper + PENALTY)
                )
            self._model.update(None, slope, None, upper, lower)
            found = self._model.solve()
        assert found[2] > 0, found[2]
        return found[0]

    def _by_osqp(self, slope: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        if self._model is None:
            import osqp

            rows, self._model = np.vstack([np.eye(len(slope)), self._G]), osqp.OSQP()
            P, A = sparse.csc_matrix(np.triu(self._H)), sparse.csc_matrix(rows)
            self._model.setup(P, slope, A, lower, upper, verbose=False, eps_abs=1e-4, eps_rel=1e-4)
        self._model.update(q=slope, l=lower, u=upper)
        return self._model.solve(raise_error=True).x
