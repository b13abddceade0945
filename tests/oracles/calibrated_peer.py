"""The calibrated bound written directly in CVXPY, from its statement in the manual.

It shares nothing with the package's certificate or Pyomo block. Every sample is written out, and a
maximum is bounded in its primal form, over z and θ.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from peer_problem import Array, Function, allowed_feedback, paired_sum, restate, start_of

from pyomo_drsls._policy.policy import Policy
from pyomo_drsls._problem.problem import Problem
from pyomo_drsls._problem.uncertainty import Calibration


class PeerGuarantee(NamedTuple):
    """The bounds on the cost and on each group, and δ for each output row, in scaled units."""

    cost: float
    limits: Array
    delta: Array


class CalibratedPeer:
    """One problem under the calibrated bound."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.data = problem, restate(problem)
        data, calibration = self.data, problem.calibration or Calibration()
        rows = len(data.G)
        y_scale, u_scale = np.split(data.scale, [rows])
        self.kappa, self.tail = calibration.kappa, problem.cvar_tail or 1.0
        self.noise = data.Theta @ data.innovations
        if calibration.errors is not None:
            given = (calibration.errors[:, :rows] / y_scale).T
            self.noise = paired_sum(given, data.forecast_effects)
        centred = self.noise - self.noise.mean(axis=1, keepdims=True)
        axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
        self.R = axes * lengths / np.sqrt(centred.shape[1])
        S, s = _ellipsoids(problem, calibration, rows, len(u_scale))
        self._from_forecast = np.zeros(rows)
        if problem.forecast_errors is not None and calibration.on_forecast is not None:
            errors = np.take(problem.forecast_errors, range(centred.shape[1]), axis=0, mode="wrap")
            errors = errors.reshape(len(errors), -1)
            moves = calibration.on_forecast[:rows, :, : errors.shape[1]] @ errors.T
            s = s + moves.mean(axis=2)
            spread = np.sqrt(moves.var(axis=2).sum(axis=1)) / y_scale
            self._from_forecast = (1 + self.kappa) * spread / np.sqrt(self.tail)
        self.S, self.s = S * u_scale / y_scale[:, None, None], s / y_scale[:, None]
        earlier = np.tri(problem.horizon + 1, k=-1)
        self.mask = allowed_feedback(problem)
        self._causal = np.kron(earlier, np.ones((problem.n_inputs, problem.n_outputs))) > 0
        self._solved: tuple[Any, Any] | None = None

    def solve(
        self, *, delta: Any = 0.0, capped: bool = True, feedback: bool = True, **options: Any
    ) -> float | None:
        """The optimum with ``delta`` in the products, or None if that is infeasible.

        Args:
            delta: one number, or one for each output row.
            capped: whether the δ of each row that is fed back must stay below ``delta``. Without
                that and with ``delta`` zero, the optimum is a lower bound on the joint one.
            feedback: False holds Φu at zero, which needs no ``delta``.
            **options: for CVXPY's ``solve``.
        """
        mask = self.mask & feedback
        given = np.broadcast_to(delta, len(self.data.G)).astype(float)
        phi_u, bias_u = cp.multiply(mask, cp.Variable(mask.shape)), cp.Variable(len(mask))
        # A row whose error no input changes keeps its own δ.
        moves = self.S.any(axis=(1, 2))
        given = np.where(moves, given, np.linalg.norm(self.s, axis=1) + self._from_forecast)
        needed = cp.Variable(len(given))
        constraints = [self._model_errors(phi_u, bias_u, given) <= needed]
        if capped and (fed_back := mask.any(axis=0) & moves).any():
            constraints.append(needed[fed_back] <= given[fed_back])
        cost, *groups = _Bounds(self, phi_u, bias_u, mask, given, needed).of_all()
        program = cp.Problem(cp.Minimize(cost), constraints + [x <= 0 for x in groups])
        self._solved = phi_u, bias_u
        return _optimum(program, options)

    def policy(self) -> Policy:
        """The policy of the last solve, in the signals' own units."""
        if self._solved is None or self._solved[1].value is None:
            raise ValueError("the last solve gave no policy")
        G, (phi_u, bias_u) = self.data.G, (x.value for x in self._solved)
        gain = phi_u @ np.linalg.inv(np.eye(len(G)) + G @ phi_u) * self._causal
        y_scale, u_scale = np.split(self.data.scale, [len(G)])
        y_offset, u_offset = np.split(self.data.offset, [len(G)])
        K = u_scale[:, None] * gain / y_scale
        p = u_offset + u_scale * (bias_u - gain @ G @ bias_u) - K @ y_offset
        return Policy(K, p, self.problem.horizon, channels=self.problem.channels)

    def evaluate(self, policy: Policy) -> PeerGuarantee:
        """What ``evaluate_policy`` should give."""
        G = self.data.G
        y_scale, u_scale = np.split(self.data.scale, [len(G)])
        y_offset, u_offset = np.split(self.data.offset, [len(G)])
        K = policy.K * y_scale / u_scale[:, None]
        loop = np.linalg.inv(np.eye(len(K)) - K @ G)
        phi_u, bias_u = loop @ K, loop @ ((policy.p + policy.K @ y_offset - u_offset) / u_scale)
        delta = np.zeros(len(G))
        # Each pass settles one more step.
        for _ in range(self.problem.horizon + 1):
            delta = self._model_errors(phi_u, bias_u, delta).value
        bounds = _Bounds(self, phi_u, bias_u, self.mask, delta, delta).of_all()
        # The cost may be in any units, so it is not added to the limits.
        for part in (bounds[:1], bounds[1:]):
            _optimum(cp.Problem(cp.Minimize(sum(part))), {})
        cost, *limits = (float(x.value) for x in bounds)
        return PeerGuarantee(cost, np.array(limits), delta)

    def _model_errors(self, phi_u: Any, bias_u: Any, delta: Array) -> cp.Expression:
        mean_input = phi_u @ (self.data.y0 + self.noise.mean(axis=1)) + bias_u
        strays = (1 + self.kappa) * cp.norm(phi_u @ self.R, 2, axis=1) / np.sqrt(self.tail)
        strays += cp.abs(phi_u) @ delta
        at_mean = [cp.norm(S @ mean_input + s) for S, s in zip(self.S, self.s, strict=True)]
        return cp.hstack(at_mean) + self._from_forecast + np.linalg.norm(self.S, axis=1) @ strays


class _Bounds:
    """Convex expressions whose least values are the bounds, for one Φu and φu."""

    def __init__(
        self, peer: CalibratedPeer, phi_u: Any, bias_u: Any, mask: Array, given: Array, needed: Any
    ) -> None:
        self.peer, self.mask, self.given, self.needed = peer, mask, given, needed
        self.phi_u, self.bias_u = phi_u, bias_u

    def of_all(self) -> list[cp.Expression]:
        peer = self.peer
        return [self._of(peer.data.cost, 1.0), *(self._of(x, peer.tail) for x in peer.data.groups)]

    def _of(self, function: Function, tail: float) -> cp.Expression:
        total = cp.Constant(0.0)
        for kind, matrix, offset in function:
            if kind == "max":
                total += self._maximum(matrix, offset, tail)
                continue
            samples, margins = self._scalars(matrix, offset, tail)
            count = samples.shape[1]
            if kind == "1":
                levels = cp.Variable((len(matrix), 1))
                excess = cp.sum(cp.pos(cp.abs(samples) - levels)) / (count * tail)
                total += cp.sum(levels) + excess + cp.sum(margins)
            elif tail < 1:
                raise ValueError("the calibrated bound has no CVaR of a 2-norm or a square")
            else:
                roots = cp.pos(cp.norm(samples, 2, axis=1) / np.sqrt(count) + margins)
                total += cp.norm(roots) if kind == "2" else cp.sum_squares(roots)
        return total

    def _maximum(self, matrix: Array, offset: Array, tail: float) -> cp.Expression:
        if not matrix.any():
            return cp.Constant(offset.max())
        samples, margins = self._scalars(matrix, offset, tail)
        total = level = cp.Variable()
        branches = _parallel_rows(matrix)
        for rows in branches:
            margin = margins[max(rows, key=lambda row: np.abs(matrix[row]).max())]
            largest = cp.max(samples[rows], axis=0)
            if len(branches) == 1:
                total += cp.mean(cp.pos(largest - level)) / tail + margin
            else:
                theta = cp.Variable()
                total += cp.mean(cp.pos(largest + theta - level)) / tail
                total += cp.quad_over_lin(cp.pos(margin), 4 * theta)
        return total

    def _scalars(self, matrix: Array, offset: Array, tail: float) -> tuple[Any, Any]:
        """The samples and the margin of each row of ``matrix @ η + offset``."""
        peer, G = self.peer, self.peer.data.G
        on_y, on_u = np.split(matrix, [len(G)], axis=1)
        through = on_y @ G + on_u
        loadings = cp.Constant(on_y) + through @ self.phi_u
        shift = cp.reshape(cp.Constant(offset) + through @ self.bias_u, (-1, 1), order="F")
        samples = loadings @ (peer.data.y0[:, None] + peer.noise) + shift
        is_product = (through != 0) @ self.mask
        margins = peer.kappa * cp.norm(loadings @ peer.R, 2, axis=1) / np.sqrt(tail)
        margins += cp.multiply(is_product, cp.abs(loadings)) @ self.given
        return samples, margins + (np.abs(on_y) * ~is_product) @ self.needed


def _parallel_rows(matrix: Array) -> list[list[int]]:
    """The rows along each direction. Constants go with the first direction."""
    lengths = np.linalg.norm(matrix, axis=1)
    units = matrix / np.where(lengths > 0, lengths, 1)[:, None]
    branches: list[list[int]] = []
    for row in np.flatnonzero(lengths).tolist():
        for branch in branches:
            if min(np.abs(units[row] - x * units[branch[0]]).max() for x in (1, -1)) < 1e-12:
                branch.append(row)
                break
        else:
            branches.append([row])
    branches[0] += np.flatnonzero(lengths == 0).tolist()
    return branches


def _ellipsoids(
    problem: Problem, calibration: Calibration, rows: int, inputs: int
) -> tuple[Array, Array]:
    """S and s in the signals' own units."""
    state, past, forecast = start_of(problem)
    s = np.zeros((rows, 1))
    if calibration.constant is not None:
        s = s + calibration.constant[:rows]
    if calibration.on_state is not None:
        s = s + calibration.on_state[:rows] @ state
    if calibration.on_past is not None and past.size:
        s = s + calibration.on_past[:rows] @ past.ravel()[-calibration.on_past.shape[2] :]
    if calibration.on_forecast is not None:
        s = s + calibration.on_forecast[:rows, :, : forecast.size] @ forecast.ravel()
    if calibration.on_inputs is None:
        return np.zeros((*s.shape, inputs)), s
    S = calibration.on_inputs[:rows, :, :inputs]
    return S, np.broadcast_to(s, S.shape[:2])


def _optimum(program: cp.Problem, options: dict[str, Any]) -> float | None:
    program.solve(**{"solver": "CLARABEL"} | options)
    if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise cp.SolverError(f"the peer ended with status {program.status}")
    return float(program.value)
