"""The calibrated model with Φu fixed, where only the mean input ū is left to choose.

δ is then linear in the cones ‖Sᵣū + sᵣ‖₂, so this is a small SOCP. The samples enter through a
few cuts, and their number hardly matters.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._problem.arrays import Array, sums_at
from .._problem.calibrated import CalibratedProblem
from .._problem.scalars import Scalars
from .._solvers.conic.cone_program import ConeProgram, solve_with_clarabel
from .._theory.certificates.calibrated import model_error_recursion, noise_margins, solve_recursion
from .._theory.guarantee import TOLERANCE
from .._tuning.budget import Budget
from .plan_terms import PlanTerms

# An actuator's limits are usually physical, so they are the last to give way.
_INPUT_PRICE = 1e3
# Against the relaxations in a recovery, the cost only breaks ties.
_COST_IN_RECOVERY = 1e-4
# Cuts close in on a curved limit from outside. This share of its margin makes them end inside.
_BACK_OFF = 1e-3
_MOST_ROUNDS = 40

# The means and margins of the cost's scalars, and of the limits', at an earlier plan.
Guess = list[tuple[Array, Array]]


class PlanProgram:
    """With ``elastic``, the limits are relaxed by as little as possible."""

    def __init__(
        self, scaled: CalibratedProblem, phi_u: Array, sizes: Array, *, elastic: bool = False
    ) -> None:
        self._scaled, self._sizes, split = scaled, sizes, scaled.layout.output_size
        both = scaled.cost_scalars, scaled.limit_scalars
        self._used, self._width = 0, len(sizes) + sum(_most_variables(x, elastic) for x in both)
        self._rows: list[Array] = []
        self._cones: list[Array] = []
        self._linear, self._squares = np.zeros(self._width + 1), np.zeros(self._width + 1)
        self._inputs = self._new_variables(sizes[split:])
        from_noise, coupling = model_error_recursion(scaled, phi_u)
        at_mean = self._model_errors_at_mean()
        at_mean[:, -1] += from_noise
        self._delta = solve_recursion(coupling, at_mean)
        self._phi = np.eye(len(sizes), split) + scaled.through_inputs @ phi_u
        self._cost, self._limits = self._terms(both[0], 1.0), self._terms(both[1], scaled.tail)
        self._add_cost(_COST_IN_RECOVERY if elastic else 1.0)
        self._add_limits(elastic)
        self._rows += [self._cost.piece_rows(), self._limits.piece_rows()]
        self.guess: Guess = []

    def solve(self, budget: Budget, gap: float, guess: Guess) -> Array | None:
        """ū, or None if the limits cannot be met with this feedback, or time ran out."""
        for terms, (means, margins) in zip((self._cost, self._limits), guess, strict=False):
            if len(means) == len(terms.means):
                self._cut_at_guess(terms, means, margins)
        feasible = None
        for _ in range(_MOST_ROUNDS):
            if (x := self._solve_once(budget)) is None:
                break
            self.guess = [(t.means @ x, t.margins @ x) for t in (self._cost, self._limits)]
            limits_hold = self._cut_limits(x)
            feasible = self._inputs @ x if limits_hold else feasible
            if self._cut_cost(x, gap) and limits_hold:
                break
        return feasible

    def _new_variables(self, sizes: Array) -> Array:
        forms = np.zeros((len(sizes), self._width + 1))
        forms[np.arange(len(sizes)), self._used + np.arange(len(sizes))] = sizes
        self._used += len(sizes)
        return forms

    def _model_errors_at_mean(self) -> Array:
        """Forms above ‖Sᵣū + sᵣ‖₂."""
        S, s, sizes = self._scaled.errors.S, self._scaled.s, self._sizes
        moves, fixed = S.any(axis=2), self._scaled.least_model_errors()
        forms = np.zeros((len(s), self._width + 1))
        forms[:, -1] = fixed
        inputs = S.shape[2]
        for row in np.flatnonzero(moves.any(axis=1)):
            slopes, offsets = S[row, moves[row]] * sizes[-inputs:], s[row, moves[row]]
            size = np.linalg.norm(slopes) + np.linalg.norm(s[row])
            cone = np.zeros((len(offsets) + 2, self._width + 1))
            cone[0] = forms[row] = self._new_variables(np.array([size]))[0]
            cone[1:-1, :inputs], cone[1:-1, -1], cone[-1, -1] = slopes, offsets, fixed[row]
            self._cones.append(cone / size)
        return forms

    def _terms(self, scalars: Scalars, tail: float) -> PlanTerms:
        scaled, directions = self._scaled, scalars.directions
        loadings = directions @ self._phi
        means = directions @ scaled.through_inputs @ self._inputs
        means[:, -1] += directions[:, : len(scaled.y0)] @ scaled.mean_disturbance
        margins = np.abs(loadings) @ self._delta
        margins[:, -1] += noise_margins(scaled, loadings, tail)
        deviations = loadings @ scaled.errors.deviations
        return PlanTerms(scalars, tail, self._sizes, means, margins, deviations)

    def _add_cost(self, weight: float) -> None:
        terms = self._cost
        terms.tops = self._new_variables(terms.maximum_sizes)
        self._linear += terms.tops.sum(axis=0)
        for index, squares in enumerate(terms.scalars.squares):
            if squares.is_root:
                self._linear += self._total_of_squares(terms, index)
            else:
                roots, _, cones = terms.roots(index, self._new_variables)
                self._cones += list(cones)
                self._squares += np.square(roots).sum(axis=0)
        size = max(self._linear.max(), self._squares.max()) or 1.0
        self._linear *= weight / size
        self._squares *= weight / size

    def _total_of_squares(self, terms: PlanTerms, index: int) -> Array:
        roots, sizes, cones = terms.roots(index, self._new_variables)
        size = np.linalg.norm(sizes)
        total = self._new_variables(np.ones(1))
        if terms.scalars.squares[index].is_root:
            self._cones += [*cones, np.vstack([total, roots / size])]
            return size * total[0]
        one = np.eye(1, self._width + 1, self._width)
        self._cones += [*cones, np.vstack([total + one, total - one, 2 * roots / size])]
        return size**2 * total[0]

    def _add_limits(self, elastic: bool) -> None:
        terms, scalars = self._limits, self._limits.scalars
        owners, is_sum = scalars.maximum_functions, _is_sum(scalars)
        totals = np.zeros((len(is_sum), self._width + 1))
        totals[:, -1] = scalars.constants
        # A group that is one maximum needs no variable: its top is a constant.
        terms.tops[:] = -totals[owners]
        terms.tops[is_sum[owners]] = self._new_variables(terms.maximum_sizes[is_sum[owners]])
        np.add.at(totals, owners[is_sum[owners]], terms.tops[is_sum[owners]])
        for index, squares in enumerate(scalars.squares):
            totals[squares.function] += self._total_of_squares(terms, index)
        sums = totals[is_sum]
        sizes = np.abs(sums).max(axis=1, initial=1e-100)
        if elastic:
            alone = ~is_sum[owners[scalars.branch_maxima]]
            on_outputs = scalars.directions[:, : len(self._scaled.y0)].any(axis=1)
            prices = np.where(on_outputs[scalars.branch_directions[alone]], 1.0, _INPUT_PRICE)
            terms.slacks[alone] = self._relaxations(terms.branch_sizes[alone], prices)
            sums = sums - self._relaxations(sizes, np.ones(len(sizes)))
        self._rows.append(-sums / sizes[:, None])

    def _relaxations(self, sizes: Array, prices: Array) -> Array:
        amounts = self._new_variables(np.ones(len(sizes)))
        self._rows.append(amounts)
        self._linear += prices @ amounts
        return sizes[:, None] * amounts

    def _solve_once(self, budget: Budget) -> Array | None:
        """The variables, then 1."""
        forms, used = np.concatenate(self._rows + self._cones), self._used
        program = ConeProgram(
            cost=self._linear[:used],
            squares=self._squares[:used],
            matrix=sparse.csc_array(forms[:, :used]),
            constant=forms[:, -1],
            equalities=0,
            inequalities=sum(map(len, self._rows)),
            cones=[len(cone) for cone in self._cones],
        )
        found = solve_with_clarabel(program, budget.seconds_left, accuracy=1e-6)
        if found.outcome == "failed":
            found = solve_with_clarabel(program, budget.seconds_left, accuracy=1e-9)
        budget.note(found.outcome)
        if found.outcome != "solved":
            return None
        return np.concatenate([found.x, np.zeros(self._width - used), [1.0]])

    def _cut_at_guess(self, terms: PlanTerms, means: Array, margins: Array) -> None:
        scalars = terms.scalars
        chosen = np.arange(len(terms.tops))
        if terms is self._limits:
            chosen = np.flatnonzero(np.bincount(scalars.branch_maxima) > 1)
        if len(chosen):
            at = terms.tangent(means, margins, np.zeros(len(terms.slacks)))
            self._add_cuts(terms, terms.cuts(at, chosen), chosen, self._back_offs(terms, margins))

    def _cut_limits(self, x: Array) -> bool:
        """Whether the limits hold at ``x``. Those that do not get a cut."""
        terms, (means, margins) = self._limits, self.guess[1]
        if not len(terms.tops):
            return True
        at = terms.tangent(means, margins, terms.slacks @ x)
        excess = at.bounds - terms.tops @ x
        chosen = np.flatnonzero(excess > TOLERANCE / 2 * terms.maximum_sizes)
        if len(chosen):
            rounding = np.minimum(excess, 10 * TOLERANCE * terms.maximum_sizes)
            back_offs = self._back_offs(terms, margins) + rounding
            self._add_cuts(terms, terms.cuts(at, chosen), chosen, back_offs)
        return not len(chosen)

    def _cut_cost(self, x: Array, gap: float) -> bool:
        """Whether the cost at ``x`` is within ``gap`` of the program's. If not, it gets cuts."""
        terms, (means, margins) = self._cost, self.guess[0]
        if not len(terms.tops):
            return True
        at = terms.tangent(means, margins, terms.slacks @ x)
        excess = at.bounds - terms.tops @ x
        allowed = gap * np.abs(at.bounds).sum() + TOLERANCE * terms.maximum_sizes.sum()
        if excess.sum() <= allowed:
            return True
        chosen = np.flatnonzero(excess > allowed / len(excess) / 10)
        self._add_cuts(terms, terms.cuts(at, chosen), chosen, np.zeros(len(excess)))
        return False

    def _back_offs(self, terms: PlanTerms, margins: Array) -> Array:
        scalars = terms.scalars
        own = scalars.steepness * margins[scalars.branch_directions]
        share = _BACK_OFF * (terms is self._limits)
        return share * sums_at(scalars.branch_maxima, own, len(terms.tops))

    def _add_cuts(self, terms: PlanTerms, cuts: Array, chosen: np.ndarray, backs: Array) -> None:
        cuts[:, -1] += backs[chosen]
        self._rows.append((terms.tops[chosen] - cuts) / terms.maximum_sizes[chosen, None])


def _is_sum(scalars: Scalars) -> np.ndarray:
    """Which functions are anything but a single maximum."""
    is_sum = np.bincount(scalars.maximum_functions, minlength=len(scalars.constants)) != 1
    is_sum[[squares.function for squares in scalars.squares]] = True
    return is_sum


def _most_variables(scalars: Scalars, elastic: bool) -> int:
    relaxations = len(scalars.branch_maxima) + len(scalars.constants)
    squares = sum(len(x.slopes) + 1 for x in scalars.squares)
    return len(scalars.maximum_functions) + squares + elastic * relaxations
