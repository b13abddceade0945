"""A local search for the model errors and noise, within a calibration, that raise a function most.

It runs the loop step by step in the signals' own units, with none of the code behind the bound.
In each run the model error of a row may be any share from −1 to 1 of its limit. The noise is the
samples plus moves whose second moment is at most κ² times the samples' covariance, so that in no
direction do they go further than κ allows. The search follows the gradient to these sets' edges.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._errors import SolverError
from ..._policy.policy import Policy, run_in_time
from ..._problem.arrays import Array
from ..._problem.functions import ConvexFunction
from ..._problem.problem import Problem
from ..._uncertainty.admissible import error_ellipsoids, forecast_errors, prediction_errors
from .radii_search import score_runs, subgradient, tail_shares, values_of

_MOST_JUMPS = 15
_LEAST_GAIN = 1e-4
# Few samples are repeated, so that the worst fraction is made of whole runs that can move apart.
_RUNS_IN_TAIL, _MOST_REPEATED = 20, 1_000


@dataclass(frozen=True, eq=False)
class CalibratedWitness:
    """Equally likely runs of y = Gu + y₀ + w + d, one a row, in the signals' own units.

    Attributes:
        noise: w, runs × (T+1)q.
        model_errors: d, runs × (T+1)q.
        trajectories: (y₀ … y_T, u₀ … u_T).
        worst_run: the row in which the function is largest.
    """

    noise: Array
    model_errors: Array
    trajectories: Array
    worst_run: int

    def to_dict(self) -> dict[str, Any]:
        """The number of runs, and the worst of them."""
        keys = {"noise": "noise", "model_errors": "model_errors", "trajectory": "trajectories"}
        worst = {name: getattr(self, key)[self.worst_run].tolist() for name, key in keys.items()}
        return {"runs": len(self.noise), "worst_run": worst}


class _Runs(NamedTuple):
    """A column for each run. ``slopes`` holds the gradient of each row's model error in u."""

    noise: Array
    model_errors: Array
    signals: Array
    slopes: list[Array]


class CalibratedSearch:
    """The search for one policy on one problem."""

    def __init__(self, problem: Problem, policy: Policy, rng: np.random.Generator) -> None:
        self._problem, self._policy = problem, policy
        self._rng, self._layout = rng, problem._scaled.layout
        self._G, self._y0 = problem.stacked.G, problem.stacked.y0
        y_offset, u_offset = np.split(self._layout.offset, [len(self._G)])
        self._K, self._p = policy.K, policy.p + policy.K @ y_offset - u_offset
        self._kappa = problem.calibration.kappa if problem.calibration else 0.0
        samples = prediction_errors(problem)
        runs = min(_RUNS_IN_TAIL / (problem.cvar_tail or 1.0), _MOST_REPEATED)
        self._samples = np.tile(samples, (math.ceil(runs / len(samples)), 1)).T
        self._centred = (samples - samples.mean(axis=0)) / math.sqrt(len(samples))
        self._spread = np.asarray(np.linalg.qr(self._centred, mode="r"))
        # The same norms, from no more directions than there are columns.
        ellipsoids = np.asarray(np.linalg.qr(error_ellipsoids(problem), mode="r"))
        self._on_inputs, self._on_rest = np.split(ellipsoids, [len(self._p)], axis=2)
        # What those act on in each run: 1, and the forecast's error.
        errors = np.tile(forecast_errors(problem), (math.ceil(runs / len(samples)), 1))
        self._rest = np.column_stack([np.ones(len(errors)), errors]).T

    def worst_case(
        self, function: ConvexFunction, tail: float, starts: int
    ) -> tuple[CalibratedWitness, float, float]:
        """The runs found with the largest CVaR of ``function``, and their :func:`score_runs`."""
        nominal = self._run(np.zeros(self._samples.shape), self._samples)
        firsts = [nominal]
        if len(function.atoms) == 1 and len((atom := function.atoms[0]).offset) > 1:
            # The piece that decides on the samples need not be the one that can be pushed furthest.
            for row in self._rng.permutation(len(atom.offset))[: starts // 2, None]:
                piece = replace(atom, matrix=atom.matrix[row], offset=atom.offset[row])
                firsts.append(self._jump(ConvexFunction((piece,)), tail, nominal))
        while len(firsts) < starts:
            shares = self._rng.choice([-1.0, 1.0], self._samples.shape)
            firsts.append(self._run(shares, self._moved(self._rng.normal(size=shares.shape))))
        climbs = (self._climb(function, tail, first) for first in firsts)
        best = max(climbs, key=lambda found: found[0])[1]
        self._check_noise(best.noise)
        worst = int(self._score(function, tail, best)[1].argmax())
        trajectories = best.signals.T + self._layout.offset
        witness = CalibratedWitness(best.noise.T, best.model_errors.T, trajectories, worst)
        count = len(trajectories)
        runs = trajectories.T, self._y0[:, None] + best.noise, np.full(count, 1 / count)
        return witness, *score_runs(self._problem, self._policy, runs, function, tail)

    def _climb(self, function: ConvexFunction, tail: float, runs: _Runs) -> tuple[float, _Runs]:
        first = value = self._score(function, tail, runs)[0]
        for _ in range(_MOST_JUMPS if math.isfinite(value) else 0):
            jumped = self._jump(function, tail, runs)
            gain = self._score(function, tail, jumped)[0] - value
            if gain > 0:
                value, runs = value + gain, jumped
            if not _LEAST_GAIN * (value - first) < gain < math.inf:
                break
        return value, runs

    def _run(self, shares: Array, noise: Array) -> _Runs:
        q, errors, slopes = self._layout.n_outputs, np.zeros(noise.shape), []

        def respond(step: int, u: Array) -> Array:
            rows = slice(step * q, (step + 1) * q)
            S = self._on_inputs[rows, :, : len(u)]
            values = S @ u + self._on_rest[rows] @ self._rest
            limits = np.sqrt(np.einsum("rkn,rkn->rn", values, values))
            errors[rows] = shares[rows] * limits
            values *= (shares[rows] / np.where(limits > 0, limits, 1.0))[:, None]
            slopes.append(S.mT @ values)
            return self._G[rows, : len(u)] @ u + self._y0[rows, None] + noise[rows] + errors[rows]

        signals = run_in_time(self._K, self._p, self._layout.steps, noise.shape[1], respond)
        return _Runs(noise, errors, signals, slopes)

    def _score(self, function: ConvexFunction, tail: float, runs: _Runs) -> tuple[float, Array]:
        values = values_of(function, runs.signals / self._layout.scale[:, None])
        shares = tail_shares(values, np.full(len(values), 1 / len(values)), tail)
        return float(shares @ values), values

    def _jump(self, function: ConvexFunction, tail: float, runs: _Runs) -> _Runs:
        """The admissible errors and noise that go furthest along the gradient at ``runs``."""
        layout, count = self._layout, runs.noise.shape[1]
        q, m = layout.n_outputs, layout.n_inputs
        scaled, gradient = runs.signals / layout.scale[:, None], np.zeros(runs.signals.shape)
        for atom in function.atoms:
            rows = atom.matrix @ scaled[atom.support] + atom.offset[:, None]
            gradient[atom.support] += atom.matrix.T @ subgradient(atom, rows)
        by_y, by_u = np.split(gradient / layout.scale[:, None], [len(self._G)])
        for step in reversed(range(layout.steps)):
            outputs, now = slice(step * q, (step + 1) * q), slice(step * m, (step + 1) * m)
            by_u += self._G[outputs].T @ by_y[outputs]
            by_u[: now.stop] += np.einsum("rin,rn->in", runs.slopes[step], by_y[outputs])
            by_y += self._K[now].T @ by_u[now]
        values = self._score(function, tail, runs)[1]
        weights = tail_shares(values, np.full(count, 1 / count), tail)
        return self._run(np.copysign(1.0, by_y), self._moved(np.nan_to_num(by_y * weights)))

    def _moved(self, gradient: Array) -> Array:
        """The samples, moved by κ along ``gradient``. Its polar factor is the best such move."""
        if not self._kappa:
            return self._samples
        pulls = self._spread @ (gradient / (np.abs(gradient).max() or 1.0))
        left, sizes, right = np.linalg.svd(pulls, full_matrices=False)
        polar = (left * (sizes > 1e-12 * sizes[0])) @ right
        return self._samples + self._kappa * math.sqrt(gradient.shape[1]) * self._spread.T @ polar

    def _check_noise(self, noise: Array) -> None:
        """Measure the moves against κ afresh. The model errors are admissible by construction."""
        moves = (noise - self._samples) / math.sqrt(noise.shape[1])
        room = self._kappa**2 * self._centred.T @ self._centred - moves @ moves.T
        sizes = np.abs(noise).max(axis=1) + 1e-150
        if np.linalg.eigvalsh(room / sizes / sizes[:, None])[0] < -1e-10:
            raise SolverError(
                "the worst-case search left the admissible set: it moved the noise by more than "
                f"kappa = {self._kappa:.17g}; this is a bug in pyomo-drsls"
            )
