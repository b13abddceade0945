"""The calibrated model with Φu fixed, where only the mean input ū is left to choose.

δ is then linear in the cones ‖Sᵣū + sᵣ‖₂, so this is one small SOCP.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._bounds.calibrated.certificate import model_error_recursion, noise_margins, solve_recursion
from ..._bounds.guarantee import Guarantee, certify
from ..._policy.policy import Policy
from ..._policy.responses import policy_of
from ..._problem.arrays import Array, Indices
from ..._problem.calibrated import CalibratedProblem
from ..._problem.functions import tail_widths
from ..._problem.limits import INPUT_RELAXATION_PRICE
from ..._problem.scalars import Scalars, Squares
from ..._solvers.conic.cone_program import ONE, ConeBuilder, solve_with_clarabel
from ..budget import Budget

# The most knots over a tail, and over all the samples. With no more samples, chords are exact.
_TAIL_KNOTS, _KNOTS = 6, 12

# Against the relaxations in a recovery, the cost only breaks ties.
_COST_IN_RECOVERY = 1e-4
# The accuracy of a solve, and how far it stays inside the limits. The second is for when rounding
# has made the first miss one.
_ATTEMPTS = ((1e-6, 0.0), (1e-9, 1e-6))


class PlanShape(NamedTuple):
    """What a controller asks of ū besides.

    Attributes:
        held: the entries that equal the same input a step earlier.
        terminal: rows on (1, ū), whose squares are added to the cost.
    """

    held: Indices
    terminal: Array


class Choice(NamedTuple):
    """A checked policy. ``value`` is its guaranteed cost, plus any terminal cost."""

    policy: Policy
    guarantee: Guarantee
    phi_u: Array
    value: float


def best_plan(
    scaled: CalibratedProblem,
    phi_u: Array,
    budget: Budget,
    shape: PlanShape | None = None,
    *,
    elastic: bool = False,
) -> Choice | None:
    """The checked policy with this feedback, or None if it cannot meet the limits in time.

    With ``elastic``, the limits are relaxed as little as possible, so the guarantee need not hold.
    """
    sizes, count = scaled.typical_signals, len(phi_u)
    held, terminal = shape or (np.zeros(0, dtype=np.intp), np.zeros((0, 1 + count)))
    plan = _PlanProgram(scaled, phi_u, terminal * np.r_[1, sizes[-count:]], elastic)
    for accuracy, back_off in _ATTEMPTS:
        constant = plan.program.constant.copy()
        constant[: len(scaled.groups)] -= back_off
        program = replace(plan.program, constant=constant)
        if len(held):
            columns = sparse.eye_array(len(program.cost), format="csr")
            equal = columns[held] - columns[held - scaled.layout.n_inputs]
            matrix, constant = sparse.vstack([equal, program.matrix]), np.r_[0 * held, constant]
            program = replace(program, matrix=matrix, constant=constant, equalities=len(held))
        # The program comes scaled, and scaling it again costs half as many steps more.
        found = solve_with_clarabel(program, budget.seconds_left, accuracy, rescale=back_off > 0)
        budget.note(found.outcome)
        if found.outcome == "solved":
            mean_input = found.x[:count] * sizes[-count:]
            policy = policy_of(scaled, phi_u, mean_input - phi_u @ scaled.mean_disturbance)
            guarantee = certify(scaled, policy, "calibrated", {})
            if guarantee.holds or elastic:
                after = np.square(terminal @ np.r_[1, mean_input]).sum()
                return Choice(policy, guarantee, phi_u, guarantee.cost + after)
        elif found.outcome != "failed":
            break
    return None


class _PlanProgram:
    """Its first columns are ū and the cones' axes, and its first rows are the groups of limits."""

    def __init__(
        self, scaled: CalibratedProblem, phi_u: Array, terminal: Array, elastic: bool
    ) -> None:
        sizes = scaled.typical_signals
        self._scaled, self._sizes, self._builder = scaled, sizes, ConeBuilder()
        self._prices: list[tuple[Indices, Array]] = []
        totals = self._builder.not_negative(len(scaled.groups))
        from_noise, coupling = model_error_recursion(scaled, phi_u)
        at_mean = self._add_model_errors()
        at_mean[:, ONE] += from_noise
        self._delta = solve_recursion(coupling, at_mean)
        self._phi = np.eye(len(sizes), len(scaled.y0)) + scaled.through_inputs @ phi_u
        self._add_limits(totals, elastic)
        squares = self._add_cost(_COST_IN_RECOVERY if elastic else 1.0, terminal)
        columns, prices = map(np.concatenate, zip(*self._prices, strict=True))
        self.program = self._builder.program((columns, prices), squares)

    def _add_model_errors(self) -> Array:
        """A form above ‖Sᵣū + sᵣ‖₂ for each row."""
        scaled, builder = self._scaled, self._builder
        moves, fixed = np.asarray(scaled.errors.S.any(axis=2)), scaled.least_model_errors()
        rows, inputs = np.flatnonzero(moves.any(axis=1)), scaled.G.shape[1]
        owners = np.nonzero(moves)[0]
        sides = np.column_stack([scaled.s[moves], scaled.errors.S[moves] * self._sizes[-inputs:]])
        sizes = np.sqrt(np.bincount(owners, np.square(sides).sum(axis=1), len(fixed)) + fixed**2)
        builder.variables(inputs)
        axes, lengths = builder.variables(len(rows)), moves.sum(axis=1)[rows] + 2
        cones, firsts = builder.cones(lengths.tolist()), np.cumsum(lengths) - lengths
        builder.add(cones[firsts], axes)
        builder.add(cones[firsts + 1], ONE, fixed[rows] / sizes[rows])
        builder.add_forms(np.delete(cones, np.r_[firsts, firsts + 1]), sides / sizes[owners, None])
        forms = np.zeros((len(fixed), 1 + inputs + len(rows)))
        forms[:, ONE] = fixed
        forms[rows, ONE], forms[rows, axes] = 0.0, sizes[rows]
        return forms

    def _terms(self, scalars: Scalars, tail: float) -> "PlanTerms":
        scaled, directions, split = self._scaled, scalars.directions, len(self._scaled.y0)
        loadings = directions @ self._phi
        margins = np.abs(loadings) @ self._delta
        margins[:, ONE] += noise_margins(scaled, loadings, tail)
        means, moves = np.zeros(margins.shape), directions @ scaled.through_inputs
        means[:, ONE] = directions[:, :split] @ scaled.mean_disturbance
        means[:, 1 : 1 + moves.shape[1]] = moves * self._sizes[split:]
        parts = means, margins, loadings @ scaled.errors.deviations
        return PlanTerms(self._builder, scalars, tail, self._sizes, parts)

    def _add_limits(self, totals: Indices, elastic: bool) -> None:
        builder, scalars = self._builder, self._scaled.limit_scalars
        terms, owners = self._terms(scalars, self._scaled.tail), scalars.maximum_functions
        squares = [(x.function, *terms.total(x)) for x in scalars.squares]
        sizes = np.zeros(len(totals))
        np.maximum.at(sizes, owners, terms.maximum_scales)
        for function, _, size in squares:
            sizes[function] = max(sizes[function], size)
        sizes[sizes == 0] = 1.0
        builder.add(totals, ONE, -scalars.constants / sizes)
        for function, column, size in squares:
            builder.add(totals[function], column, -size / sizes[function])
        slacks = None
        if elastic:
            on_outputs = np.asarray(scalars.directions[:, : len(self._scaled.y0)].any(axis=1))
            is_budget = np.array([x.members[0].step is None for x in self._scaled.groups], bool)
            builder.add(totals[is_budget], self._relaxations(np.ones(is_budget.sum())))
            is_cheap = on_outputs[scalars.branch_directions]
            is_cheap &= ~is_budget[owners[scalars.branch_maxima]]
            slacks = self._relaxations(np.where(is_cheap, 1.0, INPUT_RELAXATION_PRICE))
        if len(owners):
            terms.subtract_maxima(totals[owners], 1 / sizes[owners], is_cost=False, slacks=slacks)

    def _relaxations(self, prices: Array) -> Indices:
        columns = self._builder.variables(len(prices))
        self._builder.add(self._builder.not_negative(len(prices)), columns)
        self._prices.append((columns, prices))
        return columns

    def _add_cost(self, weight: float, terminal: Array) -> tuple[Indices, Array]:
        """Add its linear part to the prices, and return its squares."""
        builder, scalars = self._builder, self._scaled.cost_scalars
        terms, nothing = self._terms(scalars, 1.0), (np.zeros(0, dtype=np.intp), np.zeros(0))
        count = len(scalars.maximum_functions)
        tops, rows = builder.variables(count), builder.not_negative(count)
        builder.add(rows, tops)
        if count:
            terms.subtract_maxima(rows, 1 / terms.maximum_scales, is_cost=True)
        # The terminal cost is multiplied out, since its constant can be huge.
        constant, on_inputs = terminal[:, 0], terminal[:, 1:]
        size = np.abs(on_inputs).max(initial=0.0)
        linear = [(tops, terms.maximum_scales)]
        curved = [nothing]
        if size:
            root, cone = builder.variables(1), builder.cones([1 + len(terminal)])
            builder.add(cone[0], root)
            builder.add_forms(cone[1:], np.c_[0 * constant, on_inputs / size])
            linear.append((1 + np.arange(on_inputs.shape[1]), 2 * constant @ on_inputs))
            curved.append((root, np.array([size**2])))
        for squares in scalars.squares:
            if squares.is_root:
                column, size = terms.total(squares)
                linear.append((column, np.array([size])))
            else:
                roots, sizes = terms.roots(squares)
                curved.append((roots, sizes**2))
        weight /= max(np.abs(sizes).max(initial=0.0) for _, sizes in linear + curved) or 1.0
        self._prices += [(columns, weight * sizes) for columns, sizes in linear]
        columns, sizes = map(np.concatenate, zip(*curved, strict=True))
        return columns, weight * sizes


class PlanTerms:
    """``means`` and ``margins`` have a form for each scalar, as ``ConeBuilder.add_forms`` takes.

    Each scalar is a mean that moves with the plan, plus deviations that do not. So an average over
    the samples is a convex function of one variable, and a few of its chords lie just above it.

    Attributes:
        maximum_scales: the typical magnitude of each maximum, in which its helpers are measured.
    """

    def __init__(
        self,
        builder: ConeBuilder,
        scalars: Scalars,
        tail: float,
        typical_signals: Array,
        parts: tuple[Array, Array, Array],
    ) -> None:
        self._builder, self.scalars, self._tail = builder, scalars, tail
        self._means, self._margins, self._deviations = parts
        self._sizes = np.abs(scalars.directions) @ typical_signals
        self.branch_scales = scalars.steepness * self._sizes[scalars.branch_directions]
        self.branch_scales[self.branch_scales == 0] = 1.0
        self.maximum_scales = np.full(len(scalars.maximum_functions), np.inf)
        np.minimum.at(self.maximum_scales, scalars.branch_maxima, self.branch_scales)

    def subtract_maxima(
        self, totals: Indices, weights: Array, *, is_cost: bool, slacks: Indices | None = None
    ) -> None:
        """Take each maximum's bound, times its weight, from its row in ``totals``.

        ``slacks`` has a column for each branch, which lowers it in units of its size.
        """
        builder, scalars = self._builder, self.scalars
        owners, is_piece = scalars.branch_maxima, scalars.is_piece
        sizes, rows = self.maximum_scales[owners], totals[owners]
        weights = (weights * self.maximum_scales)[owners]
        margins = (scalars.steepness / sizes)[:, None] * self._margins[scalars.branch_directions]
        is_shared = np.bincount(owners)[owners] > 1
        builder.add_forms(rows[~is_shared], -(weights[:, None] * margins)[~is_shared])

        branch = np.nonzero(is_piece)[0]
        along, slopes = scalars.branch_directions[branch], scalars.slopes[is_piece] / sizes[branch]
        pieces = slopes[:, None] * self._means[along]
        pieces[:, ONE] += scalars.offsets[is_piece] / sizes[branch]
        widths = tail_widths(self._deviations.shape[1], self._tail)
        worst = -np.sort(-slopes[:, None] * self._deviations[along], axis=1)[:, : len(widths)]
        # One piece alone needs only its CVaR. The others are z + Σ mean (piece + θ − z)₊/α + toll.
        is_alone = np.bincount(owners[branch])[owners[branch]] == 1
        pieces[is_alone, ONE] += worst[is_alone] @ widths
        places, factors = rows[branch], weights[branch]
        places[~is_alone], factors[~is_alone] = builder.not_negative((~is_alone).sum()), 1.0
        builder.add_forms(places, -factors[:, None] * pieces)
        if slacks is not None:
            builder.add(places, slacks[branch], factors * (self.branch_scales / sizes)[branch])
        if is_alone.all():
            return
        branch, caps, worst = branch[~is_alone], places[~is_alone], worst[~is_alone]
        _, first, number = np.unique(owners[branch], return_index=True, return_inverse=True)
        thresholds, levels = builder.variables(len(first)), builder.variables(len(branch))
        builder.add(rows[branch[first]], thresholds, -weights[branch[first]])
        builder.add(caps, [thresholds[number], levels])

        split = np.flatnonzero(is_shared & margins.any(axis=1))
        lifts, tolls = builder.variables(len(split)), builder.variables(len(split))
        cones = builder.cones([3] * len(split)).reshape(-1, 3)
        builder.add(cones[:, :2], lifts[:, None])
        builder.add(cones[:, :2], tolls[:, None], [1.0, -1.0])
        builder.add_forms(cones[:, 2], margins[split])
        builder.add(rows[split], tolls, -weights[split])
        is_lifted = np.isin(branch, split)
        builder.add(caps[is_lifted], lifts[np.searchsorted(split, branch[is_lifted])], -1.0)

        # Pieces of one slope share an excess. For the cost, which needs no proof here, those of
        # one sign do: adding theirs up would overstate it far more than this understates it.
        kinds = branch + 1j * (np.sign(slopes) if is_cost else slopes)[~is_alone]
        _, first, number = np.unique(kinds, return_index=True, return_inverse=True)
        excesses = builder.variables(len(first))
        builder.add(builder.not_negative(len(first)), excesses)
        builder.add(rows[branch[first]], excesses, -weights[branch[first]])
        self._add_chords(excesses[number], levels, worst, widths)

    def _add_chords(self, excesses: Indices, levels: Indices, worst: Array, widths: Array) -> None:
        """excess ≥ Σᵢ widthᵢ·(worstᵢ + level)₊."""
        count = min(len(widths), _TAIL_KNOTS if self._tail < 0.5 else _KNOTS)
        ranks = np.linspace(0, len(widths) - 1, count).round().astype(int)
        knots = -worst[:, ranks]
        heights = np.cumsum(worst * widths, axis=1)[:, ranks] + np.cumsum(widths)[ranks] * knots
        runs = np.diff(knots, axis=1)
        is_line = np.column_stack([runs > 1e-9, np.ones(len(knots), dtype=bool)])
        slopes = np.ones(knots.shape)
        np.divide(np.diff(heights, axis=1), runs, out=slopes[:, :-1], where=is_line[:, :-1])
        piece, rows = np.nonzero(is_line)[0], self._builder.not_negative(is_line.sum())
        self._builder.add(rows, excesses[piece])
        self._builder.add(rows, levels[piece], -slopes[is_line])
        self._builder.add(rows, ONE, (slopes * knots - heights)[is_line])

    def roots(self, squares: Squares) -> tuple[Indices, Array]:
        """A column above RMS + m for each piece, and the size in which it is measured."""
        builder, along = self._builder, squares.directions
        sizes = np.abs(squares.slopes) * self._sizes[along]
        sizes[sizes == 0] = sizes.max()
        slopes, roots = squares.slopes / sizes, builder.variables(len(sizes))
        cones = builder.cones([3] * len(sizes)).reshape(-1, 3)
        builder.add(cones[:, 0], roots)
        builder.add_forms(cones[:, 0], -np.abs(slopes)[:, None] * self._margins[along])
        builder.add_forms(cones[:, 1], slopes[:, None] * self._means[along])
        spreads = slopes * self._deviations.std(axis=1)[along]
        builder.add(cones[:, 1:], ONE, np.column_stack([squares.offsets / sizes, spreads]))
        return roots, sizes

    def total(self, squares: Squares) -> tuple[Indices, float]:
        """A column above the bound on ``squares``, and the size in which it is measured."""
        builder, (roots, sizes) = self._builder, self.roots(squares)
        size, total = float(np.linalg.norm(sizes)), builder.variables(1)
        cone = builder.cones([len(roots) + 1 + (not squares.is_root)])
        builder.add(cone[-len(roots) :], roots, sizes / size)
        if squares.is_root:
            builder.add(cone[0], total)
            return total, size
        builder.add(cone[:2], total, 0.5)
        builder.add(cone[:2], ONE, [0.5, -0.5])
        return total, size**2
