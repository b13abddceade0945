"""A local search for the admissible plant and noise that raise one function most.

It closes the loop on each candidate plant and evaluates the function by itself, with none of the
code behind the bounds, so that it can expose a mistake in them. Everything is in scaled units.

For a given plant the worst noise is known: it moves a vanishing mass along the steepest single
innovation, which adds κ × that slope. What is left is close to convex in the plant's errors, so
the search jumps between vertices of their 1-norm balls, following the gradient.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import coo_array

from ..._errors import SolverError
from ..._policy.policy import Policy, run_stacked
from ..._problem.arrays import Array
from ..._problem.functions import Atom, ConvexFunction
from ..._problem.plant import StackedPlant, causal_mask
from ..._problem.problem import Problem
from ..._uncertainty.true_plant import joined_samples

_MOST_JUMPS = 30
_REDRAWN_SHARE = 0.25
# The moved mass, as a share of one sample's. The value misses its supremum by about as much.
_MOVED_SHARE = 1e-8
_ROUNDING = 16 * float(np.finfo(float).eps)


class Candidate(NamedTuple):
    """A plant, the supremum over the noise on it, and the innovation that the noise moves.

    ``errors`` holds the errors in y₀, Θ and G side by side, and ``gradient`` has its shape.
    """

    value: float
    errors: Array
    gradient: Array
    innovation: int
    sign: float


@dataclass(frozen=True, eq=False)
class Witness:
    """An admissible plant and distribution of the innovations, in the signals' own units.

    The distribution is that of the samples, except that ``moved_mass`` of the first one lies at
    ``moved_to``.
    """

    moved_mass: float
    moved_to: Array
    _problem: Problem = field(repr=False)
    # The errors in [y₀ Θ G]. They have one entry a column, and each group has its own.
    _errors: coo_array = field(repr=False)

    @property
    def plant(self) -> StackedPlant:
        nominal = self._problem.stacked
        y0, Theta, G = self._split_errors()
        parts = nominal.G + G, nominal.Theta + Theta, nominal.y0 + y0.ravel()
        return StackedPlant(*parts, nominal.horizon)

    @property
    def innovations(self) -> Array:
        """The N + 1 points of the distribution, one a row."""
        return np.vstack([joined_samples(self._problem), self.moved_to])

    @property
    def probabilities(self) -> Array:
        """The probability of each row of ``innovations``."""
        count = len(self._problem._scaled.samples)
        share = 1 / count
        return np.r_[share - self.moved_mass, np.full(count - 1, share), self.moved_mass]

    def to_dict(self) -> dict[str, Any]:
        """The errors of the matrices are listed as [row, column, value]."""
        y0, Theta, G = self._split_errors()
        return {
            "G_error": _entries(G),
            "Theta_error": _entries(Theta),
            "y0_error": y0.ravel().tolist(),
            "moved_mass": self.moved_mass,
            "moved_to": self.moved_to.tolist(),
        }

    def _split_errors(self) -> list[Array]:
        return np.split(self._errors.toarray(), [1, 1 + len(self.moved_to)], axis=1)


class WorstCaseSearch:
    """The search for one policy on one problem."""

    def __init__(self, problem: Problem, policy: Policy, rng: np.random.Generator) -> None:
        scaled, radii = problem._scaled, problem.uncertainty
        steps, q, m = problem.horizon + 1, problem.n_outputs, problem.n_inputs
        self._problem, self._policy = problem, policy
        self._rng, self._kappa, self._outputs = rng, radii.kappa, steps * q
        # y = [y₀ Θ G] (1, e, u), and each column of the error has a 1-norm ball of its own.
        self._nominal = np.column_stack([scaled.y0, scaled.Theta, scaled.G])
        gammas = radii.gamma3, radii.gamma2, radii.gamma1
        self.radii = np.repeat(gammas, [1, steps * q, steps * m])
        masks = np.ones(steps * q, dtype=bool), causal_mask(steps, q, q), causal_mask(steps, q, m)
        self._causal = np.column_stack(masks)
        self._noise = np.vstack([np.ones(len(scaled.samples)), scaled.samples.T])
        y_scale, u_scale = np.split(scaled.layout.scale, [steps * q])
        y_offset, u_offset = np.split(scaled.layout.offset, [steps * q])
        self._K = policy.K / u_scale[:, None] * y_scale
        self._p = (policy.p - u_offset + policy.K @ y_offset) / u_scale

    def worst_case(
        self, function: ConvexFunction, tail: float, starts: int
    ) -> tuple[Witness, float, float]:
        """The worst admissible witness found, its CVaR when simulated, and its signals' size."""
        problem, policy = self._problem, self._policy
        witness = _witness_of(problem, self._maximise(function, tail, starts), tail)
        _check_admissible(problem, witness)
        plant = witness.plant
        free = plant.y0[:, None] + plant.Theta @ witness.innovations.T
        runs = run_stacked(problem, policy, plant.G, free), free, witness.probabilities
        return witness, *score_runs(problem, policy, runs, function, tail)

    def _maximise(self, function: ConvexFunction, tail: float, starts: int) -> Candidate:
        """The worst case found for the CVaR of ``function`` over the worst fraction ``tail``."""
        best = self._climb(function, tail, np.zeros(self._nominal.shape))
        if not self.radii.any():
            return best
        sensitive = self._sensitive_starts(function, starts // 2)
        for _ in range(starts - 1):
            start = next(sensitive, None)
            start = self._perturbed(best.errors) if start is None else start
            found = self._climb(function, tail, start)
            if found.value > best.value:
                best = found
        return best

    def _climb(self, function: ConvexFunction, tail: float, errors: Array) -> Candidate:
        best = self._evaluate(function, tail, errors)
        for _ in range(_MOST_JUMPS):
            vertex = self._vertex(best.gradient)
            if np.array_equal(vertex, best.errors):
                break
            found = self._evaluate(function, tail, vertex)
            if not found.value > best.value:
                break
            best = found
        return best

    def _vertex(self, gradient: Array) -> Array:
        """The admissible errors that go furthest along ``gradient``."""
        rows = np.where(self._causal, np.abs(gradient), -1.0).argmax(axis=0)
        columns = np.arange(len(rows))
        errors = np.zeros(gradient.shape)
        errors[rows, columns] = np.copysign(self.radii, gradient[rows, columns])
        return errors

    def _sensitive_starts(self, function: ConvexFunction, count: int) -> Iterator[Array]:
        """Errors that all push one of the outputs to which the function is most sensitive."""
        sensitivity, response = self._close_loop(self._nominal)
        mean_noise = self._noise.mean(axis=1)
        signs = np.sign(np.r_[mean_noise, response[self._outputs :] @ mean_noise])
        slopes = values_of(function, np.hstack([sensitivity, -sensitivity]), constant=0)
        for index in np.argsort(-slopes, kind="stable")[:count]:
            backwards, row = divmod(index, self._outputs)
            errors = np.zeros(self._nominal.shape)
            errors[row] = (-1) ** backwards * signs * self.radii * self._causal[row]
            yield errors

    def _perturbed(self, errors: Array) -> Array:
        """The errors with some columns reversed and some drawn afresh."""
        draw = self._rng.random(errors.shape[1])
        fresh = self._vertex(self._rng.normal(size=errors.shape))
        changed = np.where(draw < _REDRAWN_SHARE / 2, -errors, fresh)
        return np.where(draw < _REDRAWN_SHARE, changed, errors)

    def _close_loop(self, plant: Array) -> tuple[Array, Array]:
        """How (y, u) responds to a push on the outputs, and to (1, e)."""
        free, G = np.split(plant, [1 + self._outputs], axis=1)
        identity = np.eye(self._outputs)
        to_y = solve_triangular(identity - G @ self._K, identity, lower=True, check_finite=False)
        sensitivity = np.vstack([to_y, self._K @ to_y])
        response = sensitivity @ free
        response[:, 0] += sensitivity @ (G @ self._p)
        response[self._outputs :, 0] += self._p
        return sensitivity, response

    def _evaluate(self, function: ConvexFunction, tail: float, errors: Array) -> Candidate:
        sensitivity, response = self._close_loop(self._nominal + errors)
        count = self._noise.shape[1]
        slopes = values_of(function, np.hstack([response[:, 1:], -response[:, 1:]]), constant=0)
        backwards, innovation = divmod(int(slopes.argmax()), self._outputs)
        sign = (-1.0) ** backwards

        # The moved mass is one more column. Its leading 0 drops the constants, leaving the slope.
        noise = np.column_stack([self._noise, np.zeros(len(self._noise))])
        noise[1 + innovation, -1] = sign
        values, gradients = np.zeros(count + 1), []
        for atom in function.atoms:
            rows = atom.matrix @ response[atom.support] @ noise + np.outer(atom.offset, noise[0])
            gradients.append(subgradient(atom, rows))
            values += (gradients[-1] * rows).sum(axis=0)
        shares = tail_shares(values[:-1], np.full(count, 1 / count), tail)
        weights = np.r_[shares, self._kappa / tail]

        by_response = np.zeros(response.shape)
        for atom, gradient in zip(function.atoms, gradients, strict=True):
            by_response[atom.support] += atom.matrix.T @ ((gradient * weights) @ noise.T)
        by_free = sensitivity.T @ by_response
        by_errors = np.hstack([by_free, by_free @ response[self._outputs :].T])
        return Candidate(float(weights @ values), errors, by_errors, innovation, sign)


def tail_shares(values: Array, probabilities: Array, tail: float) -> Array:
    """The weights whose product with ``values`` is the mean of their worst fraction ``tail``."""
    if tail == 1:
        return probabilities
    order = np.argsort(-values)
    worse = np.r_[0.0, np.cumsum(probabilities[order])[:-1]]
    shares = np.empty(len(values))
    shares[order] = np.clip(tail - worse, 0, probabilities[order]) / tail
    return shares


def value_at(atom: Atom, rows: Array) -> Array:
    """The atom on each column. The usual kinds are written again, to check the atoms' own."""
    if atom.kind == "square":
        return np.square(rows).sum(axis=0)
    if atom.kind == "max":
        return rows.max(axis=0)
    if atom.kind in ("norm1", "norm2"):
        return np.linalg.norm(rows, 1 if atom.kind == "norm1" else 2, axis=0)
    return atom.value(rows)


def values_of(function: ConvexFunction, columns: Array, constant: float = 1.0) -> Array:
    """The function on each column. With a ``constant`` of 0, its slope far along each."""
    values = np.zeros(columns.shape[1])
    for atom in function.atoms:
        rows = atom.matrix @ columns[atom.support] + constant * atom.offset[:, None]
        values += value_at(atom, rows)
    return values


def subgradient(atom: Atom, rows: Array) -> Array:
    """A subgradient for each column. At degree 1, its product with the column is the value."""
    if atom.kind == "square":
        return 2 * rows
    if atom.kind == "norm1":
        return np.copysign(1.0, rows)
    if atom.kind == "norm2":
        lengths = np.linalg.norm(rows, axis=0)
        return rows / np.where(lengths > 0, lengths, 1.0)
    if atom.kind == "max":
        return (np.arange(len(rows))[:, None] == rows.argmax(axis=0)).astype(float)
    return atom.slope(rows)


def _witness_of(problem: Problem, candidate: Candidate, tail: float) -> Witness:
    y_scale, u_scale = problem._scaled.layout.halves(problem._scaled.layout.scale)
    errors = y_scale[:, None] * candidate.errors / np.r_[1.0, y_scale, u_scale]
    mass = _MOVED_SHARE * min(1 / len(problem._scaled.samples), tail)
    moved_to = joined_samples(problem)[0].copy()
    distance = problem.uncertainty.kappa / mass
    moved_to[candidate.innovation] += candidate.sign * distance * y_scale[candidate.innovation]
    return Witness(mass, moved_to, problem, coo_array(errors))


def _check_admissible(problem: Problem, witness: Witness) -> None:
    """Measure the witness against the radii afresh. Building its plant checks causality."""
    y_scale, u_scale = problem._scaled.layout.halves(problem._scaled.layout.scale)
    plant, nominal, mass = witness.plant, problem.stacked, witness.moved_mass
    for key, true, assumed, column_scale in (
        ("gamma1", plant.G, nominal.G, u_scale),
        ("gamma2", plant.Theta, nominal.Theta, y_scale),
        ("gamma3", plant.y0[:, None], nominal.y0[:, None], 1.0),
        ("kappa", witness.moved_to[:, None], joined_samples(problem)[0][:, None], mass),
    ):
        units = column_scale / y_scale[:, None]
        distance = np.linalg.norm((true - assumed) * units, 1)
        radius = getattr(problem.uncertainty, key)
        if not distance <= radius + _ROUNDING * (radius + np.linalg.norm(assumed * units, 1)):
            raise SolverError(
                f"the worst-case search left the admissible set: it used {distance:.17g} of "
                f"{key} = {radius:.17g}; this is a bug in pyomo-drsls"
            )


def score_runs(
    problem: Problem, policy: Policy, runs: Sequence[Array], function: ConvexFunction, tail: float
) -> tuple[float, float]:
    """The CVaR and the size of the signals. Each array of ``runs`` has a column per run."""
    (signals, free, probabilities), layout = runs, problem._scaled.layout
    y_offset, u_offset = layout.halves(layout.offset)
    trajectories = (signals - layout.offset[:, None]) / layout.scale[:, None]
    values = values_of(function, trajectories)
    shares = tail_shares(values, probabilities, tail)

    # Digits are lost where feedback cancels a large free response, and to large offsets.
    cancelled = np.abs(free) @ shares + np.abs(y_offset)
    cancelled = np.r_[cancelled, np.abs(policy.K) @ cancelled + np.abs(u_offset)]
    sizes = np.abs(trajectories) @ shares + 1e-6 * cancelled / layout.scale
    size = sum(value_at(atom, np.abs(atom.matrix) @ sizes[atom.support]) for atom in function.atoms)
    return float(shares @ values), float(size)


def _entries(matrix: Array) -> list[list[float]]:
    return [[int(i), int(j), float(matrix[i, j])] for i, j in np.argwhere(matrix)]
