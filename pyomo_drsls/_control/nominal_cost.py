"""The cost of the mean prediction, as least squares in a plan's variables z and parameters p.

The cost after the horizon is (x − xₛ)ᵀP(x − xₛ) + λᵀx, of the state and the last input. P solves
Riccati's equation, xₛ is the cheapest steady state within the limits, and λ its costate. Without
λ, a reference out of reach could hold an inverse response at the wrong limit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._problem.arrays import Array
from .._problem.costs import weight_factor
from .._problem.functions import Square
from .cost_terms import CostTerms
from .limit_table import LimitTable
from .prediction import Prediction
from .quadratic_program import SOFT_WEIGHT, ParametricQP
from .state_space import rescaled, state_sizes

# A weight this far below the largest keeps every program strictly convex, and changes no answer.
RIDGE = 1e-9
# Prices and norms have no curvature, so input changes get this much, against the largest of them.
_CURVATURE = 1e-3
# The scaling suits prices within this factor of those that it was made for.
_PRICE_RANGE = 30.0


class Regulator(NamedTuple):
    """The LQ problem in scaled units: z⁺ = Az + Bu, where z is the state and the last input.

    Attributes:
        stage: F, for a stage cost of ‖F(z, u)‖².
        root: the same for the cost to go, ‖root @ z‖².
        sizes: the unit of each entry of z.
        steady: a basis of the steady values of z.
    """

    A: Array
    B: Array
    stage: Array
    root: Array
    sizes: Array
    steady: Array


def regulator(model: Prediction, terms: CostTerms) -> Regulator | None:
    """None unless the cost is quadratic in the outputs, and the plant can be stabilised."""
    plant, (n, m), q = model.plant, model.plant.B.shape, model.layout.n_outputs
    if not terms.is_quadratic or not any(np.any(x.output_weights) * w for w, x in terms.weighted):
        return None
    on_y, on_u = model.scale[:q, None], model.scale[q:]
    matrices = plant.A, plant.B * on_u, plant.C / on_y, plant.D * on_u / on_y
    sizes = state_sizes(plant.A - np.eye(n), *matrices[1:3])
    a, b, c, d = rescaled(matrices, sizes)
    _, last, now = np.split(np.eye(n + 2 * m), [n, n + m])
    signals = np.vstack([np.hstack([c, 0 * d, d]), now, now - last])
    stage = np.vstack(_stage_factors(model, terms)) * np.r_[model.scale, on_u] @ signals
    unit = np.abs(stage).max()
    if not unit:
        return None
    outputs_and_moves = np.delete(signals, np.s_[q : q + m], 0)
    weights = (stage / unit).T @ (stage / unit) + RIDGE * outputs_and_moves.T @ outputs_and_moves
    A, B, k = linalg.block_diag(a, np.zeros((m, m))), np.vstack([b, np.eye(m)]), n + m
    try:
        P = linalg.solve_discrete_are(A, B, weights[:k, :k], weights[k:, k:], s=weights[:k, k:])
    except (ValueError, np.linalg.LinAlgError):
        return None
    values, vectors = np.linalg.eigh(P)
    root = unit * (vectors * np.sqrt(values.clip(0))).T
    steady = linalg.null_space(np.hstack([np.eye(n) - a, -b]), rcond=1e-12)
    return Regulator(A, B, stage, root, np.r_[sizes, on_u], steady)


class TerminalCost:
    """Its parameters p are θ, the cost's values, and the multipliers of :attr:`target`.

    Attributes:
        target: the QP of the steady state, with a row for each column of the limits' table.
        rows: on (u, u₋₁, p). The cost is the sum of their squares, up to a constant.
    """

    def __init__(
        self, model: Prediction, lq: Regulator, terms: CostTerms, table: LimitTable, unit: float
    ) -> None:
        """``unit`` is the cost's typical size."""
        plant, layout, channels = model.plant, model.layout, model.channels
        size, self.size = lq.steady.shape[1], len(table.rows)
        n, q, m, d = plant.n_states, plant.n_outputs, plant.n_inputs, plant.n_disturbances
        width = model.n_parameters + terms.values.size
        free, theta, values = np.split(np.eye(size + width), [size, size + model.n_parameters])
        forecast = theta[model.forecast][layout.steps * d - d :]
        forecast = forecast - np.outer(channels.disturbance_offset, theta[-1])
        pushed = (plant.E @ forecast + plant.L @ theta[model.load]) / lq.sizes[:n, None]
        inverse = np.linalg.pinv(np.hstack([np.eye(n) - lq.A[:n, :n], -lq.B[:n]]), rcond=1e-12)
        steady = lq.steady @ free + inverse @ pushed
        state, inputs = np.split(lq.sizes[:, None] * steady, [n])
        outputs = plant.C @ state + plant.D @ inputs + plant.F @ forecast + theta[model.load]
        offset = np.r_[channels.output_offset, channels.input_offset]
        signals = np.vstack([outputs, inputs]) + np.outer(offset, theta[-1])

        last = np.r_[layout.output_size - q : layout.output_size, layout.size - m : layout.size]
        prices, *references = values.reshape(*terms.values.shape, -1)[:, last]
        factors = [F[:, : q + m] for F in _stage_factors(model, terms)]
        errors = np.vstack([F @ (signals - r) for F, r in zip(factors, references, strict=True)])
        # Of equally cheap steady states, take the one nearest to the present.
        moves = np.vstack([signals[q:] - theta[model.previous], state - theta[model.state]])
        moves *= np.sqrt(RIDGE) / np.roll(lq.sizes, m)[:, None]
        columns = table.rows[:, : q + m] / column_sizes(model, table)[:, None]
        squares = np.vstack([np.sqrt(2 / unit) * errors, moves])
        slope = signals[:, :size].T @ prices[:, size:] / unit
        weights = np.where(columns[:, :q].any(axis=1), SOFT_WEIGHT, 0.0)
        self.target = ParametricQP(squares, slope, columns @ signals, weights)

        def on_parameters(rows: Array) -> Array:
            on_p, on_w = self.target.split(rows)
            return np.hstack([on_p, -on_w @ self.target.moved.T])

        gradient = on_parameters(2 * np.vstack(factors).T @ errors + prices)
        gradient[:, -self.size :] += unit * columns.T
        through = np.block([[plant.C, plant.D], [np.zeros((m, n)), np.eye(m)]]) * lq.sizes
        costate = inverse.T @ through.T @ gradient
        final = np.vstack([model.final_state, model.trajectory[-2 * m : -m]])
        final[n:, -1] -= channels.input_offset
        padding = (0, 0), (0, terms.values.size + self.size)
        self.rows = lq.root @ np.pad(final / lq.sizes[:, None], padding)
        # Complete the square, in the directions that the cost weighs.
        shift = np.linalg.pinv(lq.root.T, rcond=10 * np.sqrt(RIDGE))[:, :n] @ costate / 2
        self.rows[:, model.n_inputs + m :] += shift - lq.root @ on_parameters(steady)

    def aim(self, parameters: Array, bounds: Array) -> None:
        """Write the multipliers into ``parameters``. ``bounds`` is 2 × columns, and scaled."""
        w = self.target.solve(bounds - self.target.free.dot(parameters[: -self.size]))
        # If the input limits admit no steady state, aim at the best one without limits.
        parameters[-self.size :] = 0.0 if w is None else self.target.multipliers


def column_sizes(model: Prediction, table: LimitTable) -> Array:
    """A typical size of each column of the limits' table."""
    return np.abs(table.rows) @ np.r_[model.scale, model.scale[model.layout.n_outputs :]]


def _stage_factors(model: Prediction, terms: CostTerms) -> list[Array]:
    """For each term, F with a stage cost of ‖F(y − r, u − v, Δu)‖²."""
    q, m = model.layout.n_outputs, model.layout.n_inputs
    keys = (("output_weights", q), ("input_weights", m), ("input_rate_weights", m))
    return [
        np.sqrt(weight) * linalg.block_diag(*(weight_factor(vars(term)[x], x, k) for x, k in keys))
        for weight, term in terms.weighted
    ]


class NominalCost:
    """½‖``squares`` @ (z, p)‖² + zᵀ``slope`` @ p + Σ ``norms``, in units of ``unit``.

    p is θ, then the cost's values and, with a terminal cost, its steady state's multipliers.

    Attributes:
        trajectory: the mean (y₀ … y_T, u₀ … u_T, u₋₁) on (z, p).
        pieces: the rows of the quadratic terms, on that trajectory and on (z, p).
        tail: the rows of the terminal cost, on (z, p); none without one.
        norms: each norm's kind, and its pieces on (z, p).
    """

    def __init__(
        self,
        model: Prediction,
        terms: CostTerms,
        table: LimitTable,
        lq: Regulator | None,
        knows_previous: bool = True,
    ) -> None:
        layout, basis = model.layout, model.basis(knows_previous)
        q, m, self.size = layout.n_outputs, layout.n_inputs, basis.shape[1]
        self._sizes = np.r_[layout.spread(model.scale[:q], model.scale[q:]), model.scale[q:]]
        atoms = list(terms.atoms(layout))
        sizes = [(kind is Square, np.abs(x * self._sizes).max()) for kind, x, _ in atoms]
        self._quadratic = max((x**2 for is_square, x in sizes if is_square), default=0.0)
        self._price = self._largest_price(terms)
        linear = max([self._price, *(x for is_square, x in sizes if not is_square)])
        self.unit = unit = max(self._quadratic, linear) or 1.0
        self.terminal = None if lq is None else TerminalCost(model, lq, terms, table, unit)
        self._padding = np.zeros(0 if self.terminal is None else self.terminal.size)
        values = slice(first := self.size + model.n_parameters, first + terms.values.size)

        def on_plan(rows: Array) -> Array:
            rows = np.hstack([rows[:, : len(basis)] @ basis, rows[:, len(basis) :]])
            return np.pad(rows, ((0, 0), (0, values.stop + len(self._padding) - rows.shape[1])))

        self.trajectory = on_plan(model.trajectory)
        self.norms = []
        squared = [(np.zeros((0, layout.size + m)), self.trajectory[:0])]
        for kind, rows, on_values in atoms:
            pieces = rows @ self.trajectory
            pieces[:, values] += on_values
            if kind is Square:
                squared.append((rows, pieces))
            else:
                self.norms.append((kind, pieces / unit))
        self.pieces = tuple(np.vstack(part) for part in zip(*squared, strict=True))
        inputs = np.roll((self.trajectory / self._sizes[:, None])[layout.output_size :], m, axis=0)
        ridge = np.sqrt(max(RIDGE, _CURVATURE * linear / unit))
        self.tail = self.trajectory[:0] if self.terminal is None else on_plan(self.terminal.rows)
        squares = [np.sqrt(2 / unit) * x for x in (self.pieces[1], self.tail)]
        on_previous = max(RIDGE**0.5, 0.1 * ridge) * on_plan(np.eye(len(basis)))[-m:]
        self.squares = np.vstack([*squares, ridge * (inputs[m:] - inputs[:-m]), on_previous])
        self.slope = np.zeros((self.size, self.trajectory.shape[1]))
        self.slope[:, first : first + layout.size] = self.trajectory[:-m, : self.size].T / unit
        self.slope = self.slope[:, self.size :]

    def parameters(self, theta: list[float], terms: CostTerms, steady_bounds: Array) -> Array:
        """p. ``steady_bounds`` are those of the steady state, 2 × columns and scaled."""
        parameters = np.concatenate([theta, terms.values.ravel(), self._padding])
        if self.terminal is not None:
            self.terminal.aim(parameters, steady_bounds)
        return parameters

    def suits(self, terms: CostTerms) -> bool:
        """Whether the scaling still suits these prices."""
        price = self._largest_price(terms)
        if price > _PRICE_RANGE * max(self._price, self._quadratic):
            return False
        return not price or _PRICE_RANGE * price >= self._price

    def _largest_price(self, terms: CostTerms) -> float:
        return float(np.abs(terms.values[0] * self._sizes[: terms.values.shape[1]]).max())
