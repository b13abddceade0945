"""The calibrated bound, which docs/explanation/calibrated-bound.md states and proves."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from ..._policy.responses import Responses
from ..._problem.arrays import Array, Indices, sums_at
from ..._problem.calibrated import CalibratedProblem
from ..._problem.functions import tail_weights, tail_widths
from ..._problem.problem import Problem
from ..._problem.scalars import Scalars
from ..._problem.scaled import ScaledProblem
from ..guarantee import TOLERANCE, Assessment, Caps, Certificate

# How far a bound may lie above its exact value, as a share of the spread of its branches.
_ACCURACY = 1e-10


class CalibratedCertificate(Certificate):
    """Each scalar cᵀη has its own margin, κ‖cᵀΦR‖₂/√α + Σᵣ |cᵀΦ|ᵣ δᵣ."""

    def check(self, problem: Problem) -> None:
        scaled = self.scaled(problem)
        _ = scaled.cost_scalars, scaled.limit_scalars

    def scaled(self, problem: Problem) -> CalibratedProblem:
        return problem._calibrated

    def assess(
        self, scaled: ScaledProblem, responses: Responses, trajectories: Array, caps: Caps
    ) -> Assessment:
        assert isinstance(scaled, CalibratedProblem)
        layout, errors, phi = scaled.layout, scaled.errors, responses.phi
        mean_input = responses.phi_u @ scaled.mean_disturbance + responses.bias_u
        at_mean = np.linalg.norm(errors.S @ mean_input + scaled.s, axis=1)
        from_noise, coupling = model_error_recursion(scaled, responses.phi_u)
        delta = solve_recursion(coupling, at_mean + from_noise)
        charged = [(delta, delta)]
        if "delta" in caps.fixed:
            fixed = _settle(scaled, caps, delta)
            charged.append((at_mean + from_noise + coupling @ fixed, fixed))

        def margins(scalars: Scalars, tail: float) -> list[Array]:
            """From κ alone, then with the model error, then with δ at its fixed value."""
            loadings = scalars.directions @ phi
            noise = noise_margins(scaled, loadings, tail)
            is_product = len(charged) > 1 and scaled.feedback_entries(scalars.directions)
            return [noise] + [
                noise + (np.abs(loadings) * np.where(is_product, in_products, alone)).sum(axis=1)
                for alone, in_products in charged
            ]

        scalars = scaled.cost_scalars
        samples = scalars.directions @ trajectories
        costs = [float(scaled.cost(trajectories).mean())]
        costs += [float(bound_functions(scalars, samples, x, 1.0)[0]) for x in margins(scalars, 1)]
        names = ("sample_mean", "kappa", "model_error", "unused")
        scalars, tail = scaled.limit_scalars, scaled.tail
        samples = scalars.directions @ trajectories
        values = bound_functions(scalars, samples, margins(scalars, tail)[-1], tail)
        on_samples = scalars.values(samples)
        in_own_units = delta.reshape(layout.steps, -1) * layout.channels.output_scale
        largest = float(charged[-1][1][scaled.tuned_rows].max(initial=0.0))
        return Assessment(
            cost=costs[-1] if math.isfinite(costs[-1]) else math.inf,
            cost_parts=dict(zip(names, np.diff(costs, prepend=0.0).tolist(), strict=False)),
            sample_values=(tail_weights(on_samples, tail) * on_samples).sum(axis=1).tolist(),
            limit_values=np.where(np.isnan(values), np.inf, values).tolist(),
            details={"delta": largest, "model_errors": in_own_units},
        )


def model_error_recursion(scaled: CalibratedProblem, phi_u: Array) -> tuple[Array, Array]:
    """b and M in δᵣ = ‖Sᵣū + sᵣ‖₂ + bᵣ + (Mδ)ᵣ. M is strictly lower triangular."""
    errors = scaled.errors
    spread = np.linalg.norm(phi_u @ errors.factor, axis=1)
    input_deviations = (1 + errors.kappa) * spread / math.sqrt(scaled.tail)
    from_noise = errors.sensitivity @ input_deviations + scaled.forecast_margin
    return from_noise, errors.sensitivity @ np.abs(phi_u)


def solve_recursion(coupling: Array, right: Array) -> Array:
    """(I − M)⁻¹ times ``right``."""
    return solve_triangular(-coupling, right, lower=True, unit_diagonal=True, check_finite=False)


def noise_margins(scaled: CalibratedProblem, loadings: Array, tail: float) -> Array:
    """κ‖cᵀΦR‖₂/√α for each row cᵀΦ of ``loadings``."""
    spread = np.linalg.norm(loadings @ scaled.errors.factor, axis=1)
    return scaled.errors.kappa * spread / math.sqrt(tail)


def noise_band(scaled: ScaledProblem, tail: float) -> Array:
    """2 × outputs: the band around their means with no feedback and no model error."""
    assert isinstance(scaled, CalibratedProblem)
    sides = np.multiply.outer([-1, 1], scaled.errors.deviations)
    margins = noise_margins(scaled, np.eye(len(scaled.y0)), tail)
    return np.array([[-1], [1]]) * ((tail_weights(sides, tail) * sides).sum(axis=2) + margins)


def bound_functions(scalars: Scalars, samples: Array, margins: Array, tail: float) -> Array:
    """The bound on the CVaR of each function, from each scalar's ``samples`` and margin."""
    totals = scalars.constants.copy()
    if len(scalars.branch_maxima):
        by_branch = scalars.steepness * margins[scalars.branch_directions]
        values = scalars.branch_values(samples)
        bounds = bound_maxima(values, by_branch, scalars.branch_maxima, tail)
        totals += sums_at(scalars.maximum_functions, bounds, len(totals))
    for squares in scalars.squares:
        roots = np.sqrt(np.square(squares.pieces(samples)).mean(axis=1))
        total = np.square(roots + np.abs(squares.slopes) * margins[squares.directions]).sum()
        totals[squares.function] += np.sqrt(total) if squares.is_root else total
    return totals


def _settle(scaled: CalibratedProblem, caps: Caps, needed: Array) -> Array:
    """The fixed δ of each tuned row, raised to what is needed."""
    given = needed.copy()
    given[scaled.tuned_rows] = caps.fixed["delta"]
    slack = 10 * TOLERANCE * (given + scaled.typical_signals[: len(needed)])
    caps.are_met &= bool(np.all(needed <= given + slack))
    return np.maximum(given, needed)


def bound_maxima(values: Array, margins: Array, maxima: Indices, tail: float) -> Array:
    """For each maximum, max Σₖ λₖ·CVaR at tail·λₖ of branch k + √λₖ·mₖ, over λ ≥ 0 with Σλ = 1.

    Args:
        values: a row of samples for each branch.
        margins: m for each branch.
        maxima: the maximum that each branch belongs to, in rising order.
        tail: α.

    Returns:
        A bound for each maximum, which is never below that value.
    """
    widths = tail_widths(values.shape[1], tail)
    kept = len(widths)
    branches = np.bincount(maxima)
    is_shared = branches[maxima] > 1
    # After this the last column is the least of the tail, and the only one with a smaller weight.
    worst = values if tail >= 1 else -np.partition(-values, kept - 1, axis=1)[:, :kept]
    bounds = sums_at(maxima, worst @ widths + margins, len(branches))
    if is_shared.any():
        ordered, several = -np.sort(-worst[is_shared], axis=1), branches > 1
        bounds[several] = _water_filling(ordered, widths, margins[is_shared], branches[several])
    return bounds


def _water_filling(worst: Array, widths: Array, margins: Array, branches: Indices) -> Array:
    """Minimise the dual over the multiplier z of Σλ = 1. It is convex, and any z gives a bound."""
    owners, firsts = np.repeat(np.arange(len(branches)), branches), np.cumsum(branches) - branches
    starts = np.cumsum(widths) - widths
    half_margins = margins[:, None] / 2

    def at(level: Array) -> Array:
        """z, the bound, and its slope."""
        room = level[owners, None] - worst
        wanted = np.divide(half_margins, room, out=np.ones(room.shape), where=room > half_margins)
        filled = np.minimum(np.maximum(wanted * wanted - starts, 0.0), widths)
        shares = filled.sum(axis=1)
        gains = margins * np.sqrt(shares) - (filled * room).sum(axis=1)
        bound = level + np.add.reduceat(gains, firsts)
        return np.array([level, bound, 1 - np.add.reduceat(shares, firsts)])

    # At the lower level one branch alone takes λ = 1. At the upper each takes less than 1/K.
    lowest = np.maximum.reduceat(worst[:, -1] + margins / 2, firsts)
    highest = np.maximum.reduceat(worst[:, 0] + margins * np.sqrt(branches[owners]), firsts)
    spread = highest - lowest + 1e-4 * np.abs(highest) + 1e-100
    low, high = at(lowest - 1e-9 * spread), at(highest + 1e-9 * spread)
    for _ in range(100):
        (left, left_bound, fall), (right, right_bound, rise) = low, high
        width, bounds = right - left, np.minimum(left_bound, right_bound)
        # The two tangents meet at the next level, and nothing lies below them.
        step = (left_bound - right_bound + rise * width) / np.maximum(rise - fall, 1e-100)
        step = np.minimum(np.maximum(step, 0.0), width)
        if not (bounds - left_bound - fall * step > _ACCURACY * spread).any():
            break
        middle = at(left + step)
        is_low = middle[2] <= 0
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return bounds
