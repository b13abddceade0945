"""Theorem 3 and the sharp bound written directly in CVXPY.

This is the oracle of the tests and the peer of the benchmark. It has nothing in common with the
package's Pyomo model.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from peer_problem import Array, Function, allowed_feedback, lipschitz, restate
from scipy import sparse

from pyomo_drsls._policy.policy import Policy
from pyomo_drsls._problem.problem import Problem


class Peer:
    """One problem under one bound, to be solved at fixed ρ and σ, or at fixed δ.

    With ``parameters``, CVXPY compiles once and a grid reuses that. Without, each solve builds
    its model from constants, which is quicker for a single point.
    """

    def __init__(self, problem: Problem, bound: str = "theorem", *, parameters: bool = True):
        if bound not in ("theorem", "sharp"):
            raise ValueError(f"expected 'theorem' or 'sharp', got {bound!r}")
        self.problem, self.bound, self.data = problem, bound, restate(problem)
        self._reuses = parameters
        self._parameters: dict[str, cp.Parameter] = {}
        self._model: _Model | None = None

    def solve(
        self,
        *,
        rho: float | None = None,
        sigma: float | None = None,
        delta: float | None = None,
        solver: str = "CLARABEL",
        **options: Any,
    ) -> float | None:
        """The optimum, or None if the point is infeasible. Any other outcome raises."""
        values = self._coefficients(rho, sigma, delta)
        if not self._reuses:
            self._model = _Model(self, values)
        elif self._model is None:
            self._parameters = {key: cp.Parameter(nonneg=True) for key in values}
            self._model = _Model(self, self._parameters)
        for key, parameter in self._parameters.items():
            parameter.value = values[key]
        program = self._model.program
        program.solve(solver=solver, **options)
        if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return None
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise cp.SolverError(f"{solver} ended with status {program.status}")
        return float(program.value)

    def policy(self) -> Policy:
        """The policy of the last solve, in the signals' own units."""
        if self._model is None or self._model.bias_u.value is None:
            raise ValueError("the last solve gave no policy")
        G, phi_u = self.data.G, np.asarray(self._model.phi_u.value)
        bias_u = self._model.bias_u.value.ravel()
        gain = phi_u @ np.linalg.inv(np.eye(len(G)) + G @ phi_u) * self._model.feedback_mask
        y_scale, u_scale = np.split(self.data.scale, [len(G)])
        y_offset, u_offset = np.split(self.data.offset, [len(G)])
        K = u_scale[:, None] * gain / y_scale
        p = u_offset + u_scale * (bias_u - gain @ G @ bias_u) - K @ y_offset
        return Policy(K, p, self.problem.horizon, channels=self.problem.channels)

    def _coefficients(
        self, rho: float | None, sigma: float | None, delta: float | None
    ) -> dict[str, float]:
        """The numbers through which the point enters the model, each of them linearly."""
        if self.bound == "sharp":
            if delta is None:
                raise ValueError("the sharp bound needs delta")
            return {"delta": delta}
        if rho is None or sigma is None or not 0 <= rho < 1:
            raise ValueError("Theorem 3 needs sigma, and rho from 0 to below 1")
        data, radii = self.data, self.problem.uncertainty
        a = _mean_norm(data.y0[:, None] + data.Theta @ data.innovations)
        b = radii.gamma2 * _mean_norm(data.innovations) + radii.gamma3
        b += radii.kappa * (np.linalg.norm(data.Theta, 1) + radii.gamma2)
        return {
            "gain_cap": rho / radii.gamma1 if radii.gamma1 else 0.0,
            "sigma": sigma,
            "on_phi": float(a * rho + b) / (1 - rho),
            "on_bias": (rho + radii.gamma1 * sigma) / (1 - rho),
        }


class _Model:
    """The convex program, with every sample written out."""

    def __init__(self, peer: Peer, point: dict[str, Any]) -> None:
        problem, data = peer.problem, peer.data
        self.data, self.radii = data, problem.uncertainty
        self.functions = [data.cost, *data.groups]
        G, samples = data.G, problem.n_samples
        earlier = np.tri(problem.horizon + 1, k=-1)
        self.feedback_mask = np.kron(earlier, np.ones((problem.n_inputs, problem.n_outputs)))
        output_mask = np.kron(earlier, np.ones((problem.n_outputs, problem.n_outputs)))

        # Keeping Φy and φy as variables leaves the rows of the samples much sparser.
        self.phi_u, _, self.u_columns = _causal_matrix(allowed_feedback(problem) * 1.0)
        below, entries, below_columns = _causal_matrix(output_mask)
        self.y_columns = 1 + below_columns
        self.phi = cp.vstack([np.eye(len(G)) + below, self.phi_u])
        self.bias_u, bias_y = cp.Variable((G.shape[1], 1)), cp.Variable((len(G), 1))
        self.constraints = [
            entries == (G @ self.phi_u)[np.nonzero(output_mask)],
            bias_y == G @ self.bias_u,
        ]
        disturbances = data.y0[:, None] + data.Theta @ data.innovations
        affine = cp.hstack([self.phi, cp.vstack([bias_y, self.bias_u])])
        self.eta = cp.Variable((sum(G.shape), samples))
        self.constraints.append(self.eta == affine @ np.vstack([disturbances, np.ones(samples)]))

        margins = self._theorem(**point) if peer.bound == "theorem" else self._sharp(**point)
        if data.groups:
            values, tail = self._values(data.groups, self.eta), problem.cvar_tail or 1.0
            if tail == 1:
                self.constraints.append(cp.mean(values, axis=1) + margins[1:] <= 0)
            else:
                level = cp.Variable(len(data.groups))
                excess = cp.mean(cp.pos(values - cp.outer(level, np.ones(samples))), axis=1)
                self.constraints.append(level + (excess + margins[1:]) / tail <= 0)
        cost = cp.mean(self._values([data.cost], self.eta)) + margins[0]
        self.program = cp.Problem(cp.Minimize(cost), self.constraints)

    def _theorem(self, gain_cap: Any, sigma: Any, on_phi: Any, on_bias: Any) -> cp.Expression:
        """l·ε, for the cost and each group."""
        epsilon = cp.Variable()
        y_columns, u_columns = cp.Variable(len(self.data.G)), cp.Variable(len(self.data.G))
        self.constraints += [
            self.y_columns <= y_columns,
            self.u_columns <= u_columns,
            y_columns <= sigma,
            on_phi * cp.max(y_columns + u_columns) + on_bias * cp.norm1(self.bias_u) <= epsilon,
        ]
        if self.radii.gamma1:
            self.constraints.append(u_columns <= gain_cap)
        identity = np.eye(len(self.data.scale))
        return np.array([lipschitz(function, identity) for function in self.functions]) * epsilon

    def _sharp(self, delta: Any) -> cp.Expression:
        """δ·Lip(f, Φ) + κ·Lip(f, ΦΘ), for the cost and each group."""
        data, radii, outputs = self.data, self.radii, len(self.data.G)
        margins = delta * self._slopes(self.phi)
        input_size = cp.sum(cp.abs(self.eta[outputs:])) / self.eta.shape[1]
        if radii.kappa:
            noise_gain = self.phi @ data.Theta
            margins += radii.kappa * self._slopes(noise_gain)
            input_size += radii.kappa * cp.norm(noise_gain[outputs:], 1)
        needed = cp.Constant(
            radii.gamma2 * (_mean_norm(data.innovations) + radii.kappa) + radii.gamma3
        )
        if radii.gamma1:
            needed += radii.gamma1 * (input_size + delta * cp.max(self.u_columns))
        # Relative to δ, so that the solver's tolerance means the same for small radii.
        size = max(radii.gamma1, radii.gamma2, radii.gamma3) or 1.0
        self.constraints.append(needed / size <= delta / size)
        return margins

    def _slopes(self, directions: cp.Expression) -> cp.Variable:
        """An upper bound on each function's steepest slope along ± the columns."""
        slopes = cp.Variable(len(self.functions))
        by_column = cp.outer(slopes, np.ones(directions.shape[1]))
        forwards = self._values(self.functions, directions, offsets=False)
        self.constraints.append(forwards <= by_column)
        if uneven := [j for j, function in enumerate(self.functions) if not _is_even(function)]:
            chosen = [self.functions[j] for j in uneven]
            backwards = self._values(chosen, -directions, offsets=False)
            self.constraints.append(backwards <= by_column[uneven])
        return slopes

    def _values(
        self, functions: list[Function], columns: cp.Expression, *, offsets: bool = True
    ) -> cp.Expression:
        """Each function (a row) at each column, with all terms of one kind in one expression."""
        batches: dict[object, list[tuple[int, Array, Array]]] = {}
        for owner, function in enumerate(functions):
            for kind, matrix, offset in function:
                is_affine = kind == "max" and len(matrix) == 1
                key = "affine" if is_affine else (len(matrix) if kind == "2" else kind)
                batches.setdefault(key, []).append((owner, matrix, offset))
        width = columns.shape[1]
        total = cp.Constant(np.zeros((len(functions), width)))
        for batch, terms in batches.items():
            owners, matrices, shifts = zip(*terms, strict=True)
            rows = sparse.csr_array(np.vstack(matrices)) @ columns
            if offsets:
                rows = rows + np.outer(np.concatenate(shifts), np.ones(width))
            term_of_row = np.repeat(np.arange(len(terms)), [len(matrix) for matrix in matrices])
            if batch == "affine":
                by_term = rows
            elif batch == "1":
                by_term = _gather(term_of_row, len(terms)) @ cp.abs(rows)
            elif batch == "max":
                by_term = cp.Variable((len(terms), width))
                self.constraints.append(rows <= _gather(term_of_row, len(terms)).T @ by_term)
            else:
                norms = cp.norm(cp.reshape(rows, (len(matrices[0]), -1), order="F"), 2, axis=0)
                by_term = cp.reshape(norms, (len(terms), width), order="F")
            total = total + _gather(np.array(owners), len(functions)) @ by_term
        return total


def _causal_matrix(mask: Array) -> tuple[cp.Expression, cp.Variable, cp.Expression]:
    """A matrix with variables only where ``mask`` is set, these, and its columns' 1-norms."""
    rows, columns = np.nonzero(mask)
    entries = cp.Variable(len(rows))
    flat = _gather(rows + len(mask) * columns, mask.size) @ entries
    column_norms = _gather(columns, mask.shape[1]) @ cp.abs(entries)
    return cp.reshape(flat, mask.shape, order="F"), entries, column_norms


def _gather(targets: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix that adds entry j of a vector to entry ``targets[j]``."""
    count = len(targets)
    return sparse.csr_array((np.ones(count), (targets, np.arange(count))), shape=(size, count))


def _is_even(function: Function) -> bool:
    """Whether the slope is the same in both directions, as for a norm or a two-sided limit."""
    return all(
        kind != "max" or set(map(tuple, matrix)) == set(map(tuple, -matrix))
        for kind, matrix, _ in function
    )


def _mean_norm(columns: Array) -> float:
    return float(np.abs(columns).sum(axis=0).mean())
