"""The cost of the mean prediction, as least squares in a plan's variables z and parameters p."""

import numpy as np

from .._problem.arrays import Array
from .._problem.functions import Square
from .cost_terms import CostTerms
from .limit_table import LimitTable
from .prediction import Prediction
from .terminal_cost import RIDGE, Regulator, TerminalCost

# Prices and norms have no curvature, so input changes get this much, against the largest of them.
_CURVATURE = 1e-3
# The scaling suits prices within this factor of those that it was made for.
_PRICE_RANGE = 30.0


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
