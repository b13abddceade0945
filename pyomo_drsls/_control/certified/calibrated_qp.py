"""The calibrated plan for a fixed feedback, by sequential quadratic programming.

With Φu fixed, only the model errors aᵣ = ‖Sᵣū + sᵣ‖₂ and the groups of limits are not linear. Each
QP has their tangents, and an answer is taken only once its true margins have been checked.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import daqp
import numpy as np

from ..._bounds.calibrated.certificate import (
    model_error_recursion,
    noise_band,
    noise_margins,
    solve_recursion,
)
from ..._problem.arrays import Array
from ..._problem.calibrated import CalibratedProblem
from ..._problem.functions import tail_widths
from ..prediction import Prediction
from ..quadratic_program import NO_LIMIT, ROW_TOLERANCE
from ..task import Task
from ..terminal_cost import column_sizes
from .horizon import Horizon, Solution

# The share of each margin that a QP adds, so that its answer passes the check at the first try.
_BACK_OFF = 0.003
# An answer has settled once the QP predicted its cost to this share.
_SETTLED = 1e-3
# A new cut goes this share of its group's violation further, if that costs under the second share.
_DEEPER, _MOST_LOSS = 0.3, 5e-3
_MOST_QPS = 12
_TINY = 1e-13
_OUTWARDS = np.array([-1.0, 1.0])[:, None]


class FixedFeedback(NamedTuple):
    """What follows from Φu, for each scalar: the cost's pieces, and then the limits' signals.

    Attributes:
        phi: the response of (y, u), in their own units, to the scaled errors.
        on_errors, constant: δ and then the scalars' margins, which are affine in a.
        spread: the standard deviation of each piece of the cost.
        tails: 2 × signals, the CVaR of each signal's deviations, downwards and upwards.
        shared: the same shape. Where a limit takes the share λ of a group's tail, λ times the
            CVaR of that share is at most λ·(tail − shared) + √λ·shared.
    """

    phi_u: Array
    phi: Array
    on_errors: Array
    constant: Array
    spread: Array
    tails: Array
    shared: Array


class Point(NamedTuple):
    """A plan z with its guaranteed ``cost``. ``value`` adds the terminal cost."""

    z: Array
    cost: float
    value: float
    means: Array
    margins: Array
    errors: Array
    sizes: Array
    roots: Array


class _Program(NamedTuple):
    """A QP whose matrices can serve later steps. Its rows are the limits, and then the cuts."""

    solver: Any
    feedback: FixedFeedback
    curvature: Array
    rows: Array


class CalibratedQP:
    """For one cost's weights and one table's columns. Limits are in their columns' size."""

    def __init__(self, model: Prediction, task: Task, band_tail: float) -> None:
        assert task.nominal is not None and isinstance(model.scaled, CalibratedProblem)
        self._model, self._scaled, self.nominal = model, model.scaled, task.nominal
        layout, table, cost, n = model.layout, task.table, task.nominal, task.nominal.size
        rows, q, m = layout.output_size, layout.n_outputs, layout.n_inputs
        self._sizes = np.tile(column_sizes(model, table), layout.steps)
        signals = table.over_horizon(layout) / self._sizes[:, None]
        self._directions = np.vstack([cost.pieces[0], signals])[:, :-m]
        means = np.vstack(
            [cost.pieces[1], signals @ cost.trajectory, cost.tail, cost.trajectory[:-m]]
        )
        ends = np.cumsum([len(cost.pieces[0]), len(signals), len(cost.tail), layout.size])
        self._pieces, self._signals, self._tail, self._trajectory = map(slice, [0, *ends], ends)
        self._means_on_z, self._means_on_p = means[:, :n].copy(), means[:, n:].copy()
        self._tail_curvature = 2 * cost.tail[:, :n].T @ cost.tail[
            :, :n
        ] + 1e-7 * cost.unit * np.eye(n)

        on_y, spread = layout.scale[:rows, None, None], model.problem.calibration
        on_inputs = np.zeros((rows, len(model.error_offsets) // rows, model.n_inputs))
        if spread is not None and spread.on_inputs is not None:
            on_inputs = spread.on_inputs[:rows, :, : model.n_inputs] / on_y
        self._errors_on_z = on_inputs @ cost.trajectory[rows:-m, :n]
        self._error_units = np.repeat(1 / on_y.ravel(), on_inputs.shape[1])
        first = q * model.estimator.is_current
        self._next = slice(first, first + q)
        self._next_band = noise_band(model.scaled, band_tail)[:, self._next] * layout.scale[:q]
        # A group compares its limits in the scale of their channels.
        channels = np.r_[layout.channels.output_scale, np.tile(layout.channels.input_scale, 2)]
        units = np.abs(table.rows * channels).max(axis=1) / np.abs(table.rows).max(axis=1)
        self._in_group = self._sizes / np.tile(units, layout.steps)
        self._limits: tuple[object, ...] = (None, None, None)
        self._bounds = self._cuts = self._multipliers = np.zeros(0)
        self._kept: _Program | None = None

    def __getstate__(self) -> dict[str, Any]:
        """DAQP cannot be copied."""
        return vars(self) | {"_kept": None}

    def with_feedback(self, phi_u: Array) -> FixedFeedback:
        scaled, layout, pieces = self._scaled, self._model.layout, self._pieces
        phi = np.eye(layout.size, layout.output_size) + scaled.through_inputs @ phi_u
        phi *= layout.scale[:, None]
        from_noise, coupling = model_error_recursion(scaled, phi_u)
        loadings, delta = self._directions @ phi, solve_recursion(coupling, np.eye(len(coupling)))
        on_errors = np.vstack([np.abs(loadings) @ delta, delta])
        constant = on_errors @ from_noise
        constant[pieces] += noise_margins(scaled, loadings[pieces], 1.0)
        constant[self._signals] += noise_margins(scaled, loadings[self._signals], scaled.tail)
        deviations = loadings @ scaled.errors.deviations
        widths, ordered = (
            tail_widths(deviations.shape[1], scaled.tail),
            np.sort(deviations[self._signals]),
        )
        worst = np.array([-ordered, ordered[:, ::-1]])[..., : len(widths)]
        sums, shares = np.cumsum(worst * widths, axis=2), np.cumsum(widths)
        # Both sides are equal at λ = 1. Between the samples' own λ, the ratio has no maximum.
        ratios = (sums - shares * sums[..., -1:])[..., :-1] / (np.sqrt(shares) - shares)[:-1]
        shared = np.maximum(2 * (sums[..., -1] - worst[..., -1]), ratios.max(axis=2, initial=0.0))
        spread = np.maximum(deviations[pieces].std(axis=1), _TINY * np.sqrt(self.nominal.unit))
        return FixedFeedback(phi_u, phi, on_errors, constant, spread, sums[..., -1], shared)

    def solve(
        self,
        horizon: Horizon,
        parameters: Array,
        feedback: FixedFeedback,
        guess: Array,
        ceiling: float = np.inf,
    ) -> Point | None:
        """A checked plan whose value is under ``ceiling``, if the QPs settle on one from ``guess``.

        The first QP has the matrices of the last solve with this feedback, and new vectors.
        """
        self._choose_limits(horizon)
        model, terms, sides, entries = self._model, horizon.task.terms, self._sides, self._entries
        means, on_z, pieces = self._means_on_p.dot(parameters), self._means_on_z, self._pieces
        offsets = (model.offsets_at(horizon.start, parameters) * self._error_units).reshape(
            self._errors_on_z.shape[:2]
        )
        prices, on_prices, fixed, unit = terms.values[0], 0.0, terms.constant, self.nominal.unit
        price_slope = prices.dot(on_z[self._trajectory])
        if prices.any():
            loading, first = prices.dot(feedback.phi), self._signals.stop
            on_prices = np.abs(loading).dot(feedback.on_errors[first:])
            fixed += np.abs(loading).dot(feedback.constant[first:])
            fixed += noise_margins(self._scaled, loading[None], 1.0)[0]

        def at(z: Array) -> Point:
            x, errors = on_z.dot(z) + means, self._errors_on_z.dot(z) + offsets
            sizes = np.sqrt(np.einsum("rk,rk->r", errors, errors))
            margins = feedback.on_errors.dot(sizes) + feedback.constant
            roots = np.hypot(x[pieces], feedback.spread)
            totals, tail = roots + margins[pieces], x[self._tail]
            cost = totals.dot(totals) + prices.dot(x[self._trajectory]) + fixed
            cost += sizes.dot(on_prices) if np.ndim(on_prices) else 0.0
            return Point(z, cost, cost + tail.dot(tail), x, margins, errors, sizes, roots)

        beyond = feedback.tails[sides, self._places] - self._bounds
        shared = feedback.shared[sides, self._places]
        kept = self._kept if self._kept and self._kept.feedback is feedback else None
        cuts, multipliers, count = self._cuts, self._multipliers, len(entries)
        point, predicted, loss, is_pruned = at(guess), np.inf, 0.0, False
        for _ in range(_MOST_QPS):
            z, _, value, x, margins, errors, sizes, roots = point
            own = margins[entries]
            totals = values = self._signs * x[entries] + own + beyond
            levels, widths, deeper = values - own - shared, own + shared, np.zeros(0)
            if self._slots is not None and predicted < np.inf:
                totals, new_cuts = self._share_tails(levels, widths)
            is_settled = abs(value - predicted) <= _SETTLED * abs(value)
            is_met = totals.max(initial=0.0) <= 2 * ROW_TOLERANCE
            if is_met and is_settled and loss <= _MOST_LOSS * abs(value):
                break
            if kept is None and not is_pruned:
                is_kept, is_pruned = (
                    np.r_[np.ones(count, dtype=bool), multipliers[count:] > 0],
                    True,
                )
                cuts, multipliers = cuts[is_kept[count:]], multipliers[is_kept]
            if self._slots is not None and predicted < np.inf:
                # Cuts stay true at later steps. Each group that is violated or binds gets one more.
                is_new = totals > -_BACK_OFF * new_cuts[:, count:].dot(widths) / 2
                cuts, deeper = np.vstack([cuts, new_cuts[is_new]]), _DEEPER * totals[is_new].clip(0)
            on_cuts = cuts.dot(np.concatenate([levels, widths * (1 + _BACK_OFF)]))
            values = np.concatenate([values + _BACK_OFF * own, on_cuts])
            values[len(values) - len(deeper) :] += deeper

            directions = errors / (sizes + _TINY**2)[:, None]
            error_slopes = (directions[:, None] @ self._errors_on_z)[:, 0]
            doubled = 2 * (roots + margins[pieces])
            on_errors = doubled.dot(feedback.on_errors[pieces]) + on_prices
            slope = (doubled * x[pieces] / roots).dot(on_z[pieces]) + on_errors.dot(error_slopes)
            slope += price_slope + 2 * x[self._tail].dot(on_z[self._tail])
            program, kept = kept, None
            if is_old := program is not None:
                linear = (slope - program.curvature.dot(z)) / unit
                flag = program.solver.update(None, linear, None, program.rows.dot(z) - values)
            else:
                margin_slopes = feedback.on_errors[entries].dot(error_slopes)
                on_cuts = cuts.dot(np.vstack([self._signed_on_z, margin_slopes]))
                rows = np.vstack([self._signed_on_z + margin_slopes, on_cuts])
                bends = 2 + 2 * margins[pieces] * (feedback.spread / roots) ** 2 / roots
                curvature = (on_z[pieces].T * bends).dot(on_z[pieces]) + self._tail_curvature
                if predicted < np.inf and not is_settled:
                    curvature += self._error_curvature(on_errors, sizes, error_slopes)
                program = _Program(daqp.Model(), feedback, curvature, rows)
                program.solver.settings = {"primal_tol": ROW_TOLERANCE}
                multipliers = np.r_[multipliers, np.zeros(len(rows) - len(multipliers))]
                data = (
                    curvature / unit,
                    (slope - curvature.dot(z)) / unit,
                    rows,
                    rows.dot(z) - values,
                )
                flag, _ = program.solver.setup(*data, dual_start=multipliers if count else None)
            new, _, flag, found = program.solver.solve() if flag >= 0 else (z, 0, 0, {"lam": z})
            if flag > 0:
                move, multipliers = new - z, found["lam"]
                loss = unit * deeper.dot(multipliers[len(values) - len(deeper) :])
                point, predicted = (
                    at(new),
                    value + move.dot(slope + program.curvature.dot(move) / 2),
                )
            if not is_old and (flag <= 0 or predicted - loss >= ceiling):
                return None
        else:
            return None
        if value >= ceiling:
            return None
        self._kept, self._cuts, self._multipliers = program if count else None, cuts, multipliers
        return point

    def renew(self) -> None:
        """Have the next solve take new tangents."""
        self._kept = None

    def solution(self, point: Point, feedback: FixedFeedback) -> Solution:
        layout, signals = self._model.layout, self._signals
        edges = point.means[signals] + _OUTWARDS * (feedback.tails + point.margins[signals])
        trajectory, delta = point.means[self._trajectory], point.margins[signals.stop :]
        band = self._next_band + _OUTWARDS * delta[self._next] * layout.channels.output_scale
        return Solution(
            trajectory[layout.output_size :].reshape(layout.steps, -1),
            feedback.phi_u,
            "feasible",
            float(point.cost),
            "",
            (edges * self._sizes).reshape(2, layout.steps, -1),
            (band + trajectory[self._next]).tolist(),
        )

    def _choose_limits(self, horizon: Horizon) -> None:
        """List the sides that are bounded and in reach, and the ``_slots`` of each group."""
        table, old = horizon.task.table, self._limits
        if table is old[0] and horizon.reached is old[1]:
            return
        is_chosen = (np.abs(table.bounds) < NO_LIMIT) & horizon.reached
        if is_chosen.tobytes() != old[2]:
            steps, self._sides, columns = np.nonzero(is_chosen.transpose(1, 0, 2))
            self._places = steps * len(table.rows) + columns
            self._entries, self._signs = self._places + self._signals.start, 2.0 * self._sides - 1
            self._signed_on_z = self._signs[:, None] * self._means_on_z[self._entries]
            groups = {"step": steps, "horizon": 0 * steps}.get(
                horizon.grouping, np.arange(len(steps))
            )
            _, firsts, counts = np.unique(groups, return_index=True, return_counts=True)
            self._slots, self._kept, self._multipliers = None, None, np.zeros(len(steps))
            self._cuts = np.zeros((0, 2 * len(steps)))
            if counts.max(initial=0) > 1:
                width = np.arange(counts.max())
                self._slots = firsts[:, None] + np.minimum(width, counts[:, None] - 1)
                self._padding = np.where(width < counts[:, None], 0.0, -NO_LIMIT)
                self._members = (
                    np.equal.outer(np.unique(groups), groups) * self._in_group[self._places]
                )
                self._units, self._is_slot = (
                    self._in_group[self._places][self._slots],
                    self._padding == 0,
                )
        bounds = table.bounds.reshape(2, -1) / self._sizes
        self._bounds = self._signs * bounds[self._sides, self._places]
        self._limits = table, horizon.reached, is_chosen.tobytes()

    def _share_tails(self, means: Array, margins: Array) -> tuple[Array, Array]:
        """Each group's max of Σ λ·mean + √λ·margin over Σλ = 1, and its cut, which is (λ, √λ).

        Any level z above the means bounds it by z + Σ margin²/4(z − mean). Newton's method on the
        secular equation Σλ = 1 finds the best level.
        """
        units, slots = self._units, self._slots
        means, halves = means[slots] * units + self._padding, (margins[slots] / 2 + _TINY) * units
        level = (means + halves).max(axis=1, keepdims=True)
        gaps = np.maximum(level - means, halves)
        for is_last in (False, False, True):
            shares = (halves / gaps) ** 2
            rates = shares / gaps
            total, rate = shares.sum(axis=1, keepdims=True), rates.sum(axis=1, keepdims=True)
            if not is_last:
                rise = (np.sqrt(total) - 1) * total / rate
                level, gaps = level + rise, gaps + rise
        bounds = level[:, 0] + (halves * halves / gaps).sum(axis=1)
        shares = np.maximum(shares - (total - 1) * rates / rate, 0.0)
        shares /= shares.sum(axis=1, keepdims=True)
        sizes, shares = (shares * units).sum(axis=1), shares[self._is_slot]
        members = self._members / sizes[:, None]
        return bounds / sizes, np.hstack([members * shares, members * np.sqrt(shares)])

    def _error_curvature(self, weights: Array, sizes: Array, slopes: Array) -> Array:
        """The Hessian of Σ weightᵣ·aᵣ, which is left out unless a first QP was not enough."""
        S = self._errors_on_z
        roots = np.sqrt(weights / (sizes + 1e-3 * np.abs(S).max(axis=(1, 2)) + _TINY**2))
        whole, along = (S * roots[:, None, None]).reshape(-1, S.shape[2]), slopes * roots[:, None]
        return whole.T @ whole - along.T @ along
