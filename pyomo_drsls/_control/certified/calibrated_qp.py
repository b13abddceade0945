"""The calibrated plan for a fixed feedback, by sequential quadratic programming.

With Φu fixed, only the model errors aᵣ = ‖Sᵣū + sᵣ‖₂ and the groups of limits are not linear. Each
QP has their tangents, and an answer is taken only once its true margins have been checked.
"""

from typing import Any, NamedTuple

import daqp
import numpy as np

from ..._bounds.calibrated import certificate
from ..._problem.arrays import Array
from ..._problem.calibrated import CalibratedProblem
from ..nominal_cost import column_sizes
from ..prediction import Prediction
from ..quadratic_program import NO_LIMIT, ROW_TOLERANCE
from ..task import Task
from .horizon import Horizon, Solution
from .limit_groups import TINY, LimitGroups, Tails, tails_of

# The share of each margin that a QP adds, so that its answer passes the check at the first try.
_BACK_OFF = 0.002
# An answer has settled once the QP predicted its cost to this share.
_SETTLED = 1e-3
# A new cut goes this share of its group's violation further, if that costs under the second share.
_DEEPER, _MOST_LOSS = 0.3, 8e-3
# A linear cost's inputs move far for little gain, so its three allowances are this much smaller.
_IF_LINEAR = 0.03
_MOST_QPS = 20
_SETTINGS = {"primal_tol": ROW_TOLERANCE}
_OUTWARDS = np.array([-1.0, 1.0])[:, None]


class FixedFeedback(NamedTuple):
    """What follows from Φu.

    Attributes:
        phi: the response of (y, u), in their own units, to the scaled errors.
        on_errors, constant: the margins of the cost's pieces, those of the limits' signals, and
            then δ, all of which are affine in a.
        spread: the standard deviation of each piece of the cost.
        tails: those of the limits' signals.
    """

    phi_u: Array
    phi: Array
    on_errors: Array
    constant: Array
    spread: Array
    tails: Tails


class Point(NamedTuple):
    """A plan z with its guaranteed ``cost``. ``value`` adds the terminal cost.

    ``errors`` are the vectors Sᵣū + sᵣ, ``sizes`` their norms, and ``roots`` the pieces' RMS.
    """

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
    tails: Tails
    curvature: Array
    rows: Array
    constants: Array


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
        parts = cost.pieces[1], signals @ cost.trajectory, cost.tail, cost.trajectory[:-m]
        means, tail = np.vstack(parts), cost.tail[:, :n]
        ends = np.cumsum(list(map(len, parts)))
        self._pieces, self._signals, self._tail, self._trajectory = map(slice, [0, *ends], ends)
        self._means_on_z, self._means_on_p = means[:, :n].copy(), means[:, n:].copy()
        self._least_curvature = 2 * tail.T @ tail + 1e-7 * cost.unit * np.eye(n)

        on_y, spread = layout.scale[:rows, None, None], model.problem.calibration
        on_inputs = np.zeros((rows, len(model.error_offsets) // rows, model.n_inputs))
        if spread is not None and spread.on_inputs is not None:
            on_inputs = spread.on_inputs[:rows, :, : model.n_inputs] / on_y
        self._errors_on_z = on_inputs @ cost.trajectory[rows:-m, :n]
        self._on_offsets = model.error_offsets / np.repeat(on_y, on_inputs.shape[1])[:, None]
        first = q * model.estimator.is_current
        self._next = slice(first, first + q)
        band = certificate.noise_band(model.scaled, band_tail)
        self._next_band = band[:, self._next] * layout.scale[:q]
        # A group compares its limits in the scale of their channels.
        channels = np.r_[layout.channels.output_scale, np.tile(layout.channels.input_scale, 2)]
        units = np.abs(table.rows * channels).max(axis=1) / np.abs(table.rows).max(axis=1)
        self._group_units = self._sizes[: len(units)] / units
        self._share = 1.0 if self._pieces.stop else _IF_LINEAR
        self._chosen: tuple[object, ...] = (None, None, None)
        self._bounds = np.zeros(0)
        # The cuts, which stay true at later steps, their depths, and all rows' multipliers.
        self._cuts = self._bounds, self._bounds, self._bounds
        self._kept: _Program | None = None

    def __getstate__(self) -> dict[str, Any]:
        """DAQP cannot be copied."""
        return vars(self) | {"_kept": None}

    def with_feedback(self, phi_u: Array) -> FixedFeedback:
        scaled = self._scaled
        layout = self._model.layout
        pieces = self._pieces
        signals = self._signals
        phi = np.eye(layout.size, layout.output_size) + scaled.through_inputs @ phi_u
        phi *= layout.scale[:, None]
        from_noise, coupling = certificate.model_error_recursion(scaled, phi_u)
        delta = certificate.solve_recursion(coupling, np.eye(len(coupling)))
        loadings = self._directions @ phi
        on_errors = np.vstack([np.abs(loadings) @ delta, delta])
        constant = on_errors @ from_noise
        constant[pieces] += certificate.noise_margins(scaled, loadings[pieces], 1.0)
        constant[signals] += certificate.noise_margins(scaled, loadings[signals], scaled.tail)
        deviations = loadings @ scaled.errors.deviations
        spread = np.maximum(deviations[pieces].std(axis=1), TINY * np.sqrt(self.nominal.unit))
        tails = tails_of(deviations[signals], scaled.tail)
        return FixedFeedback(phi_u, phi, on_errors, constant, spread, tails)

    def renew(self) -> None:
        """Have the next solve take new tangents."""
        self._kept = None

    def solve(
        self, horizon: Horizon, p: Array, feedback: FixedFeedback, guess: Array, ceiling: float
    ) -> Point | None:
        """A checked plan whose value is under ``ceiling``, if the QPs settle on one from ``guess``.

        The first QP has the matrices of the last solve with this feedback, and new vectors.
        """
        self._choose_limits(horizon)
        at, slopes_at = self._functions(horizon, p, feedback)
        groups, entries, unit = self._groups, self._entries, self.nominal.unit
        kept = self._kept if self._kept and self._kept.feedback is feedback else None
        tails = kept.tails if kept else feedback.tails.of(groups.rows)
        (cuts, depths, multipliers), count = self._cuts, len(entries)
        back_off = self._share * _BACK_OFF
        point, predicted, loss, is_pruned = at(guess), np.inf, 0.0, False
        for _ in range(_MOST_QPS):
            z, value, margins = point.z, point.value, point.margins[entries]
            means = groups.signs * point.means[entries] - self._bounds
            totals = values = means + margins + tails.cvar
            if is_grouped := groups.are_shared and predicted < np.inf:
                totals, sizes = groups.check(means, margins, tails)
            is_settled = abs(value - predicted) <= self._share * _SETTLED * abs(value)
            if is_settled and totals.max(initial=0.0) <= 2 * ROW_TOLERANCE:
                if loss <= self._share * _MOST_LOSS * abs(value):
                    break
                depths = depths / 4
            if kept is None and not is_pruned:
                is_used, is_pruned = multipliers[count:] > 0, True
                cuts, depths = cuts[is_used], depths[is_used]
                multipliers = np.r_[multipliers[:count], multipliers[count:][is_used]]
            signals = np.concatenate([means, margins])
            if is_grouped:
                # A new cut removes this point, even where the check is the stricter of the two.
                is_new = totals > -back_off * margins.max()
                new, totals = groups.cuts(is_new, sizes), totals[is_new]
                shortfall = totals - new.dot(signals) - groups.constants(new, tails)
                cuts = np.vstack([cuts, new])
                depths = np.r_[depths, shortfall.clip(0) + _DEEPER * totals.clip(0)]
            slope, error_slopes, on_errors = slopes_at(point)
            program = kept or self._program(point, feedback, tails, cuts, error_slopes)
            curvature = program.curvature
            if predicted < np.inf and not is_settled:
                curvature += self._error_curvature(on_errors, point.sizes, error_slopes)
            values = np.concatenate([values + back_off * margins, cuts.dot(signals) + depths])
            upper = program.rows.dot(z) - values - program.constants
            found = self._solved(program, (slope - curvature.dot(z)) / unit, upper, multipliers)
            if found is not None:
                move, multipliers = found[0] - z, found[1]
                point, loss = at(found[0]), unit * depths.dot(multipliers[count:])
                predicted = value + move.dot(slope + curvature.dot(move) / 2)
            if not kept and (found is None or predicted - loss >= ceiling):
                return None
            kept = None
        else:
            return None
        if value >= ceiling:
            return None
        self._kept, self._cuts = program if count else None, (cuts, depths, multipliers)
        return point

    def _solved(
        self, program: _Program, slope: Array, upper: Array, multipliers: Array
    ) -> tuple[Array, Array] | None:
        """The answer and its multipliers. The earlier ``multipliers`` are the warm start."""
        solver = program.solver
        if program is self._kept:
            flag = solver.update(None, slope, None, upper)
        else:
            start = np.pad(multipliers, (0, len(upper) - len(multipliers))) if len(upper) else None
            curvature, solver.settings = program.curvature / self.nominal.unit, _SETTINGS
            flag, _ = solver.setup(curvature, slope, program.rows, upper, dual_start=start)
        if flag < 0:
            return None
        z, _, flag, found = solver.solve()
        return (z, found["lam"]) if flag > 0 else None

    def solution(self, point: Point, feedback: FixedFeedback) -> Solution:
        layout, signals = self._model.layout, self._signals
        widths = feedback.tails.cvar.reshape(2, -1) + point.margins[signals]
        edges = (point.means[signals] + _OUTWARDS * widths) * self._sizes
        trajectory, delta = point.means[self._trajectory], point.margins[signals.stop :]
        band = self._next_band + _OUTWARDS * delta[self._next] * layout.channels.output_scale
        inputs = trajectory[layout.output_size :].reshape(layout.steps, -1)
        band = band + trajectory[self._next]
        known = edges.reshape(2, layout.steps, -1), band.tolist()
        return Solution(inputs, feedback.phi_u, "feasible", float(point.cost), "", *known)

    def _choose_limits(self, horizon: Horizon) -> None:
        """List the sides that are bounded and in reach."""
        table, old = horizon.task.table, self._chosen
        if table is old[0] and horizon.reached is old[1]:
            return
        is_chosen = (np.abs(table.bounds) < NO_LIMIT) & horizon.reached
        if is_chosen.tobytes() != old[2]:
            groups = self._groups = LimitGroups(is_chosen, horizon.grouping, self._group_units)
            self._entries, count = groups.places + self._signals.start, len(groups.places)
            self._signed_on_z = groups.signs[:, None] * self._means_on_z[self._entries]
            self._kept, self._cuts = None, (np.zeros((0, 2 * count)), np.zeros(0), np.zeros(count))
        bounds = (table.bounds.reshape(2, -1) / self._sizes).take(self._groups.rows)
        self._bounds = self._groups.signs * bounds
        self._chosen = table, horizon.reached, is_chosen.tobytes()

    def _functions(self, horizon: Horizon, p: Array, feedback: FixedFeedback) -> tuple[Any, Any]:
        """Functions for this step's point at z, and for ∂value/∂z, ∂a/∂z and ∂value/∂a there."""
        on_z, pieces, tail, S = self._means_on_z, self._pieces, self._tail, self._errors_on_z
        means, terms = self._means_on_p.dot(p), horizon.task.terms
        offsets = self._model.offsets_at(horizon.start, p, self._on_offsets).reshape(S.shape[:2])
        prices, on_prices, fixed = terms.values[0], np.zeros(len(S)), terms.constant
        price_slope = prices.dot(on_z[self._trajectory])
        if prices.any():
            loading, delta = prices.dot(feedback.phi), slice(self._signals.stop, None)
            on_prices = np.abs(loading).dot(feedback.on_errors[delta])
            fixed += np.abs(loading).dot(feedback.constant[delta])
            fixed += certificate.noise_margins(self._scaled, loading[None], 1.0)[0]

        def at(z: Array) -> Point:
            x = on_z.dot(z) + means
            errors = S.reshape(-1, len(z)).dot(z).reshape(offsets.shape) + offsets
            sizes = np.sqrt(np.add.reduce(errors * errors, 1))
            margins = feedback.on_errors.dot(sizes) + feedback.constant
            roots = np.hypot(x[pieces], feedback.spread)
            totals = roots + margins[pieces]
            cost = totals.dot(totals) + prices.dot(x[self._trajectory]) + sizes.dot(on_prices)
            cost += fixed
            return Point(z, cost, cost + x[tail].dot(x[tail]), x, margins, errors, sizes, roots)

        def slopes_at(point: Point) -> tuple[Array, Array, Array]:
            _, _, _, x, margins, errors, sizes, roots = point
            error_slopes = ((errors / (sizes + TINY**2)[:, None])[:, None] @ S)[:, 0]
            doubled = 2 * (roots + margins[pieces])
            on_errors = doubled.dot(feedback.on_errors[pieces]) + on_prices
            slope = (doubled * x[pieces] / roots).dot(on_z[pieces]) + on_errors.dot(error_slopes)
            return slope + price_slope + 2 * x[tail].dot(on_z[tail]), error_slopes, on_errors

        return at, slopes_at

    def _program(
        self, point: Point, feedback: FixedFeedback, tails: Tails, cuts: Array, error_slopes: Array
    ) -> _Program:
        """With the tangents and the cost's curvature at this point."""
        entries, pieces, on_z = self._entries, self._pieces, self._means_on_z[self._pieces]
        margin_slopes = feedback.on_errors[entries].dot(error_slopes)
        on_cuts = cuts.dot(np.vstack([self._signed_on_z, margin_slopes]))
        rows = np.vstack([self._signed_on_z + margin_slopes, on_cuts])
        back_off = cuts[:, len(entries) :].dot(point.margins[entries] + tails.cvar)
        constants = self._groups.constants(cuts, tails) + self._share * _BACK_OFF * back_off
        bends = 2 + 2 * point.margins[pieces] * feedback.spread**2 / point.roots**3
        curvature = (on_z.T * bends).dot(on_z) + self._least_curvature
        return _Program(
            daqp.Model(), feedback, tails, curvature, rows, np.r_[0 * entries, constants]
        )

    def _error_curvature(self, weights: Array, sizes: Array, slopes: Array) -> Array:
        """The Hessian of Σ weightᵣ·aᵣ, which is left out unless a first QP was not enough."""
        S = self._errors_on_z
        roots = np.sqrt(weights / (sizes + 1e-3 * np.abs(S).max(axis=(1, 2)) + TINY**2))
        whole, along = (S * roots[:, None, None]).reshape(-1, S.shape[2]), slopes * roots[:, None]
        return whole.T @ whole - along.T @ along
