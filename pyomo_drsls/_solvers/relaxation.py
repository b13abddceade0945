"""The LP that bounds a compiled model from below over a box, and the cuts that tighten it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._problem.arrays import Array, Indices
from .compiler import Compiled
from .cones import ConeCuts
from .core import check_products, core_of
from .cuts import SampleCuts
from .envelopes import Envelopes
from .linear import LinearProgram, RowBlock, Solution
from .pool import CutPool
from .program import Program

# Less than this is within the LP's own tolerance, so a cut would not move the point.
_NOTHING = 2e-9
# The price of a broken row whose dual is zero.
_LEAST_PRICE = 0.02
# With more samples than this, it pays to rule limits out by their variance first.
_MANY_SAMPLES = 500
# Signals this many times their typical size mean that the cost has no minimum.
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class Point:
    """The LP's answer over a box, and how far it is from a point of the model itself.

    In ``raised``, each variable that lacks cuts has its true value. ``cut_error`` and ``product_errors`` estimate what the missing cuts and each product's
    envelope hide from the objective. ``breach`` is the largest violation of a row.
    """

    status: str
    bound: float
    x: Array = field(default_factory=lambda: np.zeros(0))
    raised: Array = field(default_factory=lambda: np.zeros(0))
    cut_error: float = 0.0
    product_errors: Array = field(default_factory=lambda: np.zeros(0))
    breach: float = 0.0
    has_cuts: bool = False
    runs_away: bool = False


class Relaxation:
    """Cuts stand for the averages and cones, and envelopes for the products.

    A box is a 2 × n array of bounds on ``factors``, which include the tunables. Bounds and
    errors are in the program's objective.
    """

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        rows, self.columns = core_of(compiled)
        cones = compiled.program.cones
        is_cone = np.isin(rows, list(cones))
        check_products(compiled, rows[~is_cone])
        is_lazy = compiled.roles[rows] == "lazy"
        self._rows, self._lazy_rows = rows[~is_cone & ~is_lazy], rows[is_lazy]
        self._position = np.full(len(compiled.program.cost), -1)
        self._position[self.columns] = np.arange(len(self.columns))
        program = self._program = self._part(self._rows)

        count = len(self.columns)
        self.envelopes = Envelopes(program, count)
        tunables = self._position[list(compiled.tunables.values())]
        others = self.envelopes.factors
        self.factors = np.concatenate([others, np.setdiff1d(tunables, others)])
        self.tunables = np.array([np.flatnonzero(self.factors == x)[0] for x in tunables])
        self.root = np.array([program.lower[self.factors], program.upper[self.factors]])
        own_cones = [cones[row].renumbered(self._position) for row in rows[is_cone].tolist()]
        self._cones = ConeCuts(own_cones, count + len(program.pairs))
        self._samples = SampleCuts(compiled, self._position)

        extra = len(program.pairs) + len(self._cones.shares)
        floors = np.zeros(extra)
        floors[: len(program.pairs)] = -np.inf
        self.lp = LinearProgram(
            np.concatenate([program.cost, np.zeros(extra)]),
            np.concatenate([program.lower, floors]),
            np.concatenate([program.upper, np.full(extra, np.inf)]),
        )
        self._envelope_rows = self.lp.add_rows(self.envelopes.rows(self.root))
        self._lp_rows = self.lp.add_rows(_linearised(program, slice(None)))
        self.lp.add_rows(self._cones.budgets())
        self._pool = CutPool(self.lp)
        self._pool.add(self._samples.first_cuts(np.ones(len(self._samples.columns), bool)), True)

        self._lazy = self._part(self._lazy_rows)
        self._caps = self._position[compiled.defined[self._lazy_rows]]
        self._cap_weights = -self._lazy.linear[np.arange(len(self._caps)), self._caps]
        self._watch()
        self._centre: Array | None = None
        self._fence = np.zeros(0, dtype=np.intp)
        self._pending: list[tuple[RowBlock, Indices]] = []

    def follow(self, rows: Indices, averages: list[int]) -> None:
        """Take up rows that were read again, and drop the cuts of averages that changed."""
        program = self._program = self._part(self._rows)
        places = np.searchsorted(self._rows, rows)
        self.lp.replace_rows(self._lp_rows[places], _linearised(program, places))
        self._pending, self._centre = [], None
        if averages:
            self._samples.restate()
            self._pool.drop(averages)
            moved = np.isin(np.arange(len(self._samples.columns)), averages)
            self._pool.add(self._samples.first_cuts(moved), True)
        self._watch()

    def restrict(self, box: Array) -> None:
        self.lp.set_bounds(self.factors, *box)
        rows = self.envelopes.rows(box)
        self.lp.set_first_entries(rows.values)
        self.lp.set_row_bounds(self._envelope_rows, rows.lower, rows.upper)

    def solve(self, cutoff: float, deadline: float, enough: float) -> Point:
        """Add the cuts of the last point and solve. Cost errors below ``enough`` get no cuts."""
        self._pool.add(self._pending)
        self._pending = []
        offset = self._program.offset
        fenced = len(self._fence) > 0
        solution = self.lp.solve(np.inf if fenced else cutoff - offset, deadline)
        if solution.status == "unbounded" and not fenced:
            self._build_fence()
            return self.solve(cutoff, deadline, enough)
        if solution.status != "solved":
            return Point(solution.status, solution.bound + offset)
        self._pool.observe(solution)
        return self._examine(solution, enough)

    def in_model(self, x: Array) -> Array:
        """An LP point in the compiled model's columns; those that were dropped are zero."""
        full = np.zeros(len(self._position))
        full[self.columns] = x[: len(self.columns)]
        return full

    def _examine(self, solution: Solution, enough: float) -> Point:
        """Raise each variable that lacks cuts to its true value, and see what that breaks."""
        x, count = solution.x, len(self.columns)
        samples, averages, axes = self._samples, self._samples.columns, self._cones.axes
        raised = x[:count].copy()
        if len(axes):
            np.maximum.at(raised, axes, self._cones.lengths(x))
        if len(self._caps):
            lazy_excess = (self._lazy.linear @ raised - self._lazy.row_upper) / self._cap_weights
            np.maximum.at(raised, self._caps, x[self._caps] + lazy_excess)

        cost = self.lp.cost[:count]
        exact = np.ones(len(averages), dtype=bool)
        if samples.n_samples > _MANY_SAMPLES:
            raised[averages] = np.maximum(x[averages], samples.ceilings(x))
            exact = (self._blamed(raised, self._excess(raised)) | (cost > 0))[averages]
        evaluation = samples.evaluate(x, exact)
        raised[averages[exact]] = np.maximum(x[averages], evaluation.values)[exact]

        rise, excess = raised - x[:count], self._excess(raised)
        prices = np.maximum(np.abs(solution.duals[self._watched_rows]), _LEAST_PRICE)
        by_products = np.minimum(self._excess(x[:count]), excess)
        worth = enough / (2 * len(averages) + 1)
        wanted = (rise > _NOTHING) & (self._blamed(raised, excess) | (cost * rise > worth))

        if len(self._caps):
            needed = wanted[self._caps] & (lazy_excess > _NOTHING)
            if needed.any():
                lazy = self._lazy.linear[needed]
                wanted[lazy.indices] |= rise[lazy.indices] > _NOTHING
                block = RowBlock.of(
                    lazy, self._lazy.row_lower[needed], self._lazy.row_upper[needed]
                )
                self._pending.append((block, np.full(needed.sum(), -1)))
        if wanted[axes].any():
            block = self._cones.cuts(x, wanted[axes])
            self._pending.append((block, np.full(len(block.upper), -1)))
        if wanted[averages].any():
            self._pending += samples.cuts(evaluation, wanted[averages])
            self._cut_near_centre(x, wanted[averages])

        watched = self._watched
        slips = np.abs(watched.products(x) - x[self.envelopes.columns])
        weights = (prices * (by_products > _NOTHING)) @ self._product_weights
        runs_away = bool((np.abs(x[self._fence]) > 0.999 * _FAR).any())
        return Point(
            "solved",
            -np.inf if runs_away else solution.bound + watched.offset,
            x,
            raised,
            float(cost @ rise + prices @ (excess - by_products)),
            weights * slips,
            float(max(excess.max(initial=0.0), (raised - watched.upper).max())),
            any(len(owners) for _, owners in self._pending),
            runs_away,
        )

    def _cut_near_centre(self, x: Array, wanted: np.ndarray) -> None:
        """LP points jump about the optimum, so cuts at their running mean are the more useful."""
        if self._centre is None:
            self._centre = x
            return
        self._centre = self._centre + STEP * (x - self._centre)
        if STEP:
            self._pending += self._samples.cuts(
                self._samples.evaluate(self._centre, wanted), wanted
            )

    def _excess(self, x: Array) -> Array:
        watched = self._watched
        activity = watched.activity(x)
        return np.maximum(np.maximum(activity - watched.row_upper, watched.row_lower - activity), 0)

    def _blamed(self, x: Array, excess: Array) -> np.ndarray:
        """The columns that are in a broken row, or past their own bound."""
        return (self._uses @ (excess > _NOTHING) > 0) | (x > self._program.upper)

    def _watch(self) -> None:
        """Keep at hand the few rows that an LP point can break: those with a relaxed part."""
        program = self._program
        relaxed = np.zeros(len(self.columns))
        relaxed[np.concatenate([self._samples.columns, self._caps, self._cones.axes])] = 1.0
        rows = np.flatnonzero(abs(program.linear) @ relaxed + np.diff(program.quadratic.indptr))
        watched = self._watched = program.with_rows(rows)
        self._watched_rows = self._lp_rows[rows]
        self._product_weights = np.abs(watched.quadratic.toarray())
        factors = np.zeros((len(watched.pairs), len(relaxed)))
        np.put_along_axis(factors, watched.pairs, 1.0, axis=1)
        in_products = abs(watched.quadratic) @ sparse.csr_array(factors)
        self._uses = sparse.csr_array((abs(watched.linear) + in_products).T)

    def _build_fence(self) -> None:
        """Bound the policy far away, so that an LP with too few cuts still gives a point to cut."""
        compiled = self.compiled
        policy = np.concatenate([*compiled.phi_columns, compiled.bias_columns])
        self._fence = fence = self._position[policy]
        lower, upper = self.lp.lower[fence], self.lp.upper[fence]
        self.lp.set_bounds(fence, np.maximum(lower, -_FAR), np.minimum(upper, _FAR))

    def _part(self, rows: Indices) -> Program:
        return self.compiled.program.with_rows(rows).with_columns(self.columns)


STEP = 0.4


def _linearised(program: Program, rows: Indices | slice) -> RowBlock:
    """Rows in which each product is a column of its own."""
    matrix = sparse.hstack([program.linear[rows], program.quadratic[rows]], format="csr")
    return RowBlock.of(matrix, program.row_lower[rows], program.row_upper[rows])
