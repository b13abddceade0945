"""A plant and a noise distribution in the signals' own units, checked and then run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from ..._errors import SolverError
from ..._policy.policy import Policy, run_stacked
from ..._problem.arrays import Array
from ..._problem.functions import ConvexFunction
from ..._problem.plant import StackedPlant
from ..._problem.problem import Problem
from ..._uncertainty.true_plant import joined_samples
from .radii_search import Candidate, tail_shares, value_at, values_of

# The moved mass, as a share of one sample's. The value misses its supremum by about as much.
_MOVED_SHARE = 1e-8
_ROUNDING = 16 * float(np.finfo(float).eps)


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
        return StackedPlant(
            nominal.G + G, nominal.Theta + Theta, nominal.y0 + y0.ravel(), nominal.horizon
        )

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


def witness_of(problem: Problem, candidate: Candidate, tail: float) -> Witness:
    y_scale, u_scale = problem._scaled.layout.halves(problem._scaled.layout.scale)
    errors = y_scale[:, None] * candidate.errors / np.r_[1.0, y_scale, u_scale]
    mass = _MOVED_SHARE * min(1 / len(problem._scaled.samples), tail)
    moved_to = joined_samples(problem)[0].copy()
    distance = problem.uncertainty.kappa / mass
    moved_to[candidate.innovation] += candidate.sign * distance * y_scale[candidate.innovation]
    return Witness(mass, moved_to, problem, coo_array(errors))


def check_admissible(problem: Problem, witness: Witness) -> None:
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


def replay(
    problem: Problem, policy: Policy, witness: Witness, function: ConvexFunction, tail: float
) -> tuple[float, float]:
    """The function's CVaR with the loop run step by step, and the size of the signals in it."""
    plant = witness.plant
    free = plant.y0[:, None] + plant.Theta @ witness.innovations.T
    signals = run_stacked(problem, policy, plant.G, free)
    return score_runs(problem, policy, signals, free, witness.probabilities, function, tail)


def score_runs(
    problem: Problem,
    policy: Policy,
    signals: Array,
    free: Array,
    probabilities: Array,
    function: ConvexFunction,
    tail: float,
) -> tuple[float, float]:
    """The CVaR and the size of the signals. ``signals`` and ``free`` have a column per run."""
    layout = problem._scaled.layout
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
