"""A problem restated as plain arrays for the CVXPY peer.

Only public fields are read, and nothing of the package's own stacking or scaling is reused, so a
mistake there shows as a disagreement.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_drsls._problem.costs import (
    Cost,
    CostSum,
    LinearCost,
    MaxAffineCost,
    NormCost,
    QuadraticCost,
    RateCost,
)
from pyomo_drsls._problem.limits import BoxLimits, CostLimit, Limits, PolytopeLimits, RateLimits
from pyomo_drsls._problem.plant import InitialState, PastWindow, StackedPlant
from pyomo_drsls._problem.problem import Problem

Array = NDArray[Any]


class Term(NamedTuple):
    """The 1-norm, 2-norm, sum of squares or largest entry of ``matrix @ (y, u) + offset``."""

    kind: str
    matrix: Array
    offset: Array


Function = list[Term]


@dataclass(frozen=True)
class PeerProblem:
    """y = Gu + y₀ + Θe, a cost, and groups g ≤ 0, all for ``(signal − offset) / scale``."""

    G: Array
    Theta: Array
    y0: Array
    innovations: Array  # one sample a column
    cost: Function
    groups: list[Function]
    offset: Array
    scale: Array
    # The effect on y of each innovation's forecast error, where there are any, as columns.
    forecast_effects: Array


def restate(problem: Problem) -> PeerProblem:
    signals = _Signals(problem)
    G, Theta, y0, H = _stack(problem)
    y_scale, u_scale = np.split(signals.scale, [len(G)])
    innovations, effects = problem.samples.T, np.zeros((len(G), 1))
    if problem.forecast_errors is not None:
        effects = H @ problem.forecast_errors.reshape(len(problem.forecast_errors), -1).T
        innovations = paired_sum(innovations, np.linalg.inv(Theta) @ effects)
    return PeerProblem(
        G=G * u_scale / y_scale[:, None],
        Theta=Theta * y_scale / y_scale[:, None],
        y0=y0 / y_scale,
        innovations=innovations / y_scale[:, None],
        cost=[signals.rescale(term) for term in _terms(problem.cost, signals)],
        groups=_groups(problem, signals),
        offset=signals.offset,
        scale=signals.scale,
        forecast_effects=effects / y_scale[:, None],
    )


def paired_sum(first: Array, second: Array) -> Array:
    """Column by column, with the shorter list of columns repeated."""
    columns = range(max(first.shape[1], second.shape[1]))
    return sum(np.take(x, columns, axis=1, mode="wrap") for x in (first, second))


def start_of(problem: Problem) -> tuple[Array, Array, Array]:
    """The state, the past rows (y, u, v) and the forecast's rows, all as deviations."""
    plant, initial, channels = problem.plant, problem.initial, problem.channels
    rest, steps = channels.disturbance_offset, problem.horizon + 1
    state, past, forecast = np.zeros(0), np.zeros((0, 0)), rest
    if isinstance(initial, InitialState):
        state = initial.state
    elif isinstance(initial, PastWindow):
        y, u = initial.outputs - channels.output_offset, initial.inputs - channels.input_offset
        past, forecast = np.hstack([y, u, initial.disturbances - rest]), initial.disturbances[-1]
        gains = np.hstack([plant.L, plant.B - plant.L @ plant.D, plant.E - plant.L @ plant.F])
        state = np.zeros(plant.n_states)
        for row in past:
            state = (plant.A - plant.L @ plant.C) @ state + gains @ row
    if not len(rest):
        return state, past, np.zeros((steps, 0))
    given = forecast if problem.forecast is None else problem.forecast
    rows = np.reshape(given, (-1, len(rest))) - rest
    return state, past, np.vstack([rows, *[rows[-1]] * (steps - len(rows))])


def evaluate(function: Function, trajectories: Array, *, offsets: bool = True) -> Array:
    """The function at each column; without offsets, its recession function."""
    total = np.zeros(trajectories.shape[1])
    for kind, matrix, offset in function:
        rows = matrix @ trajectories + offsets * offset[:, None]
        if kind == "square":
            total += np.sum(rows**2, axis=0)
        else:
            total += rows.max(axis=0) if kind == "max" else np.linalg.norm(rows, int(kind), axis=0)
    return total


def lipschitz(function: Function, directions: Array) -> float:
    """The Lipschitz constant of x ↦ f(directions @ x) against the 1-norm."""
    return float(evaluate(function, np.hstack([directions, -directions]), offsets=False).max())


class _Signals:
    """Rows that pick each step's outputs, inputs and input change out of a trajectory."""

    def __init__(self, problem: Problem) -> None:
        self.steps, self.q, self.m = problem.horizon + 1, problem.n_outputs, problem.n_inputs
        self.size = self.steps * (self.q + self.m)
        all_y, all_u = np.split(np.eye(self.size), [self.steps * self.q])
        self.y = all_y.reshape(self.steps, self.q, self.size)
        self.u = all_u.reshape(self.steps, self.m, self.size)
        channels = problem.channels
        self.offset = self.spread(channels.output_offset, channels.input_offset)
        self.scale = self.spread(channels.output_scale, channels.input_scale)
        self.changes = {
            t: (self.u[t] - self.u[t - 1], np.zeros(self.m)) for t in range(1, self.steps)
        }
        if problem.previous_input is not None:
            self.changes[0] = (self.u[0], -problem.previous_input)
        elif isinstance(problem.initial, PastWindow):
            self.changes[0] = (self.u[0], -problem.initial.inputs[-1])

    def schedule(self, value: Any, width: int) -> Array:
        """A row per step."""
        array = np.asarray(value, dtype=float)
        if array.size == self.steps * width:
            return array.reshape(self.steps, width)
        return np.broadcast_to(array, (self.steps, width))

    def spread(self, on_y: Any, on_u: Any) -> Array:
        return np.r_[self.schedule(on_y, self.q).ravel(), self.schedule(on_u, self.m).ravel()]

    def chosen(self, steps: Sequence[int] | None) -> list[int]:
        return list(range(self.steps)) if steps is None else sorted({t % self.steps for t in steps})

    def combine(self, on_y: Any, on_u: Any, step: int | slice) -> Array:
        """The rows of ``on_y @ y + on_u @ u`` at one step, or over a slice of steps."""
        pickers = (self.y[step].reshape(-1, self.size), self.u[step].reshape(-1, self.size))
        parts = [
            np.reshape(matrix, (-1, len(picker))) @ picker
            for matrix, picker in zip((on_y, on_u), pickers, strict=True)
            if matrix is not None
        ]
        return np.sum(parts, axis=0)

    def rescale(self, term: Term) -> Term:
        return Term(term.kind, term.matrix * self.scale, term.offset + term.matrix @ self.offset)


def _stack(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """G, Θ, y₀, and the response H to the measured disturbances."""
    plant = problem.plant
    if isinstance(plant, StackedPlant):
        return plant.G, plant.Theta, plant.y0, np.zeros((len(plant.G), 0))
    state, _, forecast = start_of(problem)
    steps = problem.horizon + 1
    seen = [plant.C @ np.linalg.matrix_power(plant.A, t) for t in range(steps)]
    G, Theta, H = (
        np.kron(np.eye(steps), now)
        + sum(np.kron(np.eye(steps, k=-lag), seen[lag - 1] @ later) for lag in range(1, steps))
        for now, later in ((plant.D, plant.B), (np.eye(len(plant.C)), plant.L), (plant.F, plant.E))
    )
    return G, Theta, np.vstack(seen) @ state + H @ forecast.ravel(), H


def _terms(cost: Cost, signals: _Signals) -> Function:
    if isinstance(cost, CostSum):
        return [
            Term(kind, *(x * weight ** (0.5 if kind == "square" else 1) for x in affine))
            for weight, part in cost.terms
            for kind, *affine in _terms(part, signals)
        ]
    if isinstance(cost, NormCost):
        reference = signals.spread(cost.output_reference, cost.input_reference)
        return _norms(cost, [(rows, -rows @ reference) for rows in _weighted(cost, signals)])
    if isinstance(cost, QuadraticCost):
        return [_squares(cost, signals)]
    if isinstance(cost, RateCost):
        weights = _weight_matrix(cost.weights, signals.m)
        return _norms(cost, [(weights @ a, weights @ b) for a, b in signals.changes.values()])
    if isinstance(cost, LinearCost):
        row = signals.spread(cost.output_weights, cost.input_weights)
        return [Term("max", row[None, :], np.array([cost.constant]))]
    if not isinstance(cost, MaxAffineCost):
        raise TypeError(f"the peer does not know the cost {type(cost).__name__}")
    if not cost.per_step:
        rows = signals.combine(cost.outputs, cost.inputs, slice(None))
        return [Term("max", rows, np.zeros(len(rows)) + np.asarray(cost.offsets))]
    by_step = {t: signals.combine(cost.outputs, cost.inputs, t) for t in signals.chosen(cost.steps)}
    return [
        Term("max", rows, signals.schedule(cost.offsets, len(rows))[t])
        for t, rows in by_step.items()
    ]


def _squares(cost: QuadraticCost, signals: _Signals) -> Term:
    reference = signals.spread(cost.output_reference, cost.input_reference)
    last = cost.output_weights if cost.terminal_weights is None else cost.terminal_weights
    tracked = [(cost.output_weights, y) for y in signals.y[:-1]] + [(last, signals.y[-1])]
    tracked += [(cost.input_weights, u) for u in signals.u]
    blocks = [(weights, rows, -rows @ reference) for weights, rows in tracked]
    blocks += [(cost.input_rate_weights, *change) for change in signals.changes.values()]
    table = np.vstack([_root(weights, len(a)) @ np.c_[a, b] for weights, a, b in blocks])
    table = table[table.any(axis=1)]
    return Term("square", table[:, :-1], table[:, -1])


def _root(weights: Any, channels: int) -> Array:
    """The factor that the manual names: the principal axes, once the diagonal is scaled to 1."""
    matrix = _weight_matrix(weights, channels)
    sizes = np.sqrt(matrix.diagonal())
    if np.array_equal(matrix, np.diag(matrix.diagonal())):
        return np.diag(sizes)
    _, values, axes = np.linalg.svd(matrix / np.outer(*[sizes + (sizes == 0)] * 2))
    return np.sqrt(values)[:, None] * axes * sizes


def _weight_matrix(weights: Any, channels: int) -> Array:
    array = np.asarray(0.0 if weights is None else weights, dtype=float)
    return array if array.ndim == 2 else array * np.eye(channels)


def _weighted(cost: NormCost, signals: _Signals) -> list[Array]:
    """The weighted rows of each step. Weights that span the horizon count as step 0's."""
    blocks: list[list[Array]] = [[] for _ in range(signals.steps)]
    for given, terminal, pickers in (
        (cost.output_weights, cost.terminal_weights, signals.y),
        (cost.input_weights, None, signals.u),
    ):
        channels = pickers.shape[1]
        weights = _weight_matrix(given, channels)
        if weights.shape[1] != channels:
            blocks[0].append(weights @ np.vstack(list(pickers)))
            continue
        last = weights if terminal is None else _weight_matrix(terminal, channels)
        for t, picker in enumerate(pickers):
            blocks[t].append((last if t == signals.steps - 1 else weights) @ picker)
    return [np.vstack(block) for block in blocks if block]


def _norms(cost: NormCost | RateCost, blocks: list[tuple[Array, Array]]) -> Function:
    if not cost.per_step or cost.norm == 1:
        blocks = [(np.vstack([a for a, _ in blocks]), np.concatenate([b for _, b in blocks]))]
    weighted = [(a[a.any(axis=1)], b[a.any(axis=1)]) for a, b in blocks if a.any()]
    if cost.norm == np.inf:
        return [Term("max", np.vstack([a, -a]), np.r_[b, -b]) for a, b in weighted]
    return [Term(f"{cost.norm:g}", a, b) for a, b in weighted]


def _half_spaces(limits: Limits, signals: _Signals) -> Iterator[tuple[int, Array, float]]:
    """(step, row, bound) for each ``row @ η ≤ bound``, the infinite ones included."""
    if isinstance(limits, PolytopeLimits):
        for t in signals.chosen(limits.steps):
            rows = signals.combine(limits.outputs, limits.inputs, t)
            for row, bound in zip(rows, signals.schedule(limits.bounds, len(rows))[t], strict=True):
                yield t, row, bound
        return
    if isinstance(limits, BoxLimits):
        outputs = {t: (rows, np.zeros(signals.q)) for t, rows in enumerate(signals.y)}
        inputs = {t: (rows, np.zeros(signals.m)) for t, rows in enumerate(signals.u)}
        ranges = [
            (outputs, limits.output_min, limits.output_max),
            (inputs, limits.input_min, limits.input_max),
        ]
    elif isinstance(limits, RateLimits):
        ranges = [(signals.changes, limits.input_rate_min, limits.input_rate_max)]
    else:
        raise TypeError(f"the peer does not know the limits {type(limits).__name__}")
    for subjects, lower, upper in ranges:
        for t, (rows, shift) in subjects.items():
            low = signals.schedule(-np.inf if lower is None else lower, len(rows))[t]
            high = signals.schedule(np.inf if upper is None else upper, len(rows))[t]
            for j, row in enumerate(rows):
                yield t, -row, shift[j] - low[j]
                yield t, row, high[j] - shift[j]


def _groups(problem: Problem, signals: _Signals) -> list[Function]:
    half_spaces, budgets = [], []
    for limits in problem.limits:
        if isinstance(limits, CostLimit):
            bound = Term("max", np.zeros((1, signals.size)), np.array([-limits.bound]))
            budgets.append([signals.rescale(x) for x in [*_terms(limits.cost, signals), bound]])
        else:
            half_spaces += [x for x in _half_spaces(limits, signals) if np.isfinite(x[2])]
    members: dict[int, list[Array]] = {}
    for index, (step, row, limit) in enumerate(sorted(half_spaces, key=lambda x: x[0])):
        # Limits that share a maximum are each measured in the scale of their own channels.
        unit = np.abs(row * signals.scale).max() / np.abs(row).max()
        key = {"step": step, "each": index, "horizon": 0}[problem.grouping]
        affine = np.r_[row * signals.scale, row @ signals.offset - limit] / unit
        members.setdefault(key, []).append(affine)
    tables = [np.array(rows) for rows in members.values()]
    return [[Term("max", table[:, :-1], table[:, -1])] for table in tables] + budgets


def allowed_feedback(problem: Problem) -> Array:
    """The entries of Φu that may be nonzero, one at a time from the definition."""
    steps, m, q = problem.horizon + 1, problem.n_inputs, problem.n_outputs
    given = problem.feedback
    memory = steps if given is None or given.memory is None else given.memory
    delay = np.broadcast_to(1 if given is None else given.delay, (m, q))
    allowed = np.zeros((steps * m, steps * q), dtype=bool)
    for t, i, s, j in np.ndindex(steps, m, steps, q):
        is_wired = given is None or given.pattern is None or given.pattern[i, j]
        allowed[t * m + i, s * q + j] = is_wired and delay[i, j] <= t - s < delay[i, j] + memory
    return allowed
