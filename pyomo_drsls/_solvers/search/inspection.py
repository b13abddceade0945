"""Separation: by how much a relaxation's point violates the model, and where to cut or branch."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from ..._problem.arrays import Array
from ..averages import Evaluation
from ..core import Core, Proof
from ..cuts import ConeCuts
from .tightening import SublevelBounds

# Less than this is within the LP's own tolerance, so a cut would not move the point.
_NEGLIGIBLE = 2e-9
# The price of a broken row whose dual is zero.
_LEAST_PRICE = 0.02
# With more samples than this, it pays to rule limits out by their variance first.
_MANY_SAMPLES = 500
_empty = partial(np.zeros, 0)


@dataclass(frozen=True, eq=False)
class Point:
    """A relaxation's answer over a box: a proved ``lower_bound`` and, if ``"solved"``, a point.

    ``claim`` is the bound that HiGHS believes in, which can guide a search but proves nothing.
    In ``repaired``, each variable that is only bounded from below by cuts has its true value.
    ``cut_error`` and ``product_errors`` estimate what the unfinished convex solve and each
    product's envelope hide from ``value``. ``surplus`` is what tangents add to it.
    ``product_costs`` is what each product is worth, and ``violation`` the largest of any row.
    """

    status: str
    lower_bound: float = -np.inf
    value: float = np.nan
    x: Array = field(default_factory=_empty)
    repaired: Array = field(default_factory=_empty)
    cut_error: float = 0.0
    product_errors: Array = field(default_factory=_empty)
    surplus: float = 0.0
    product_costs: Array = field(default_factory=_empty)
    violation: float = 0.0
    can_improve: bool = False
    is_unbounded: bool = False
    proof: Proof | None = None
    claim: float = -np.inf


@dataclass(frozen=True, eq=False)
class Separation:
    """The columns that need cuts, the violated lazy rows, and the averages at the point."""

    columns: np.ndarray
    lazy_rows: np.ndarray
    evaluation: Evaluation


class Inspector:
    """Checks the rows that hold an average, a cap, a cone or a product; no others are relaxed."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.cones = ConeCuts(core.cones, len(core.cost))
        self.sublevel = SublevelBounds(core)
        self._cap_weights = -core.lazy.linear[np.arange(len(core.caps)), core.caps]
        program = core.program
        relaxed = np.zeros(len(core.columns))
        relaxed[np.concatenate([core.averages.columns, core.caps, self.cones.axes])] = 1.0
        self.rows = np.flatnonzero(abs(program.linear) @ relaxed + program.has_products)
        self._matrix = core.matrix[self.rows]
        self._lower, self._upper = program.row_lower[self.rows], program.row_upper[self.rows]
        magnitudes = np.abs(self._matrix.toarray())
        self._product_weights = magnitudes[:, len(relaxed) :]
        uses = magnitudes[:, : len(relaxed)].T.copy()
        for factors in program.pairs.T:
            np.add.at(uses, factors, self._product_weights.T)
        self._uses = sparse.csr_array(uses)

    def inspect(self, x: Array, duals: Array, tolerance: float) -> tuple[Point, Separation]:
        """``duals`` are those of ``rows``. Errors in the cost below ``tolerance`` need no cuts."""
        core = self._core
        program, averages, caps = core.program, core.averages, core.caps
        own, values, cost = x[: len(core.columns)], averages.columns, program.cost
        repaired = own.copy()
        if core.cones:
            np.maximum.at(repaired, self.cones.axes, self.cones.lengths(x))
        lazy_excess = _empty()
        if len(caps):
            lazy_excess = (core.lazy.linear @ repaired - core.lazy.row_upper) / self._cap_weights
            np.maximum.at(repaired, caps, x[caps] + lazy_excess)
        exact = averages.all
        if averages.n_samples > _MANY_SAMPLES:
            repaired[values] = np.maximum(x[values], averages.ceilings(x))
            exact = (self._violating(repaired, self._excess(repaired)) | (cost > 0))[values]
        evaluation = averages.evaluate(x, exact)
        repaired[values[exact]] = np.maximum(x[values], evaluation.values)[exact]

        rise, excess = repaired - own, self._excess(repaired)
        worth = tolerance / (2 * len(values) + 1)
        wanted = (rise > _NEGLIGIBLE) & (self._violating(repaired, excess) | (cost * rise > worth))
        lazy_rows = wanted[caps] & (lazy_excess > _NEGLIGIBLE)
        if core.cones and lazy_rows.any():
            beneath = core.lazy.linear[lazy_rows].indices
            wanted[beneath] |= rise[beneath] > _NEGLIGIBLE

        prices = np.maximum(np.abs(duals), _LEAST_PRICE)
        by_products = np.minimum(self._excess(own), excess)
        differences = program.products(x) - x[core.envelopes.columns]
        violations, surpluses = (core.envelopes.violations(sign * differences) for sign in (1, -1))
        product_prices = np.abs(duals) @ self._product_weights
        error_prices = (prices * (by_products > _NEGLIGIBLE)) @ self._product_weights
        point = Point(
            "solved",
            value=float(cost @ own) + program.offset,
            x=x,
            repaired=repaired,
            cut_error=float(cost @ rise + prices @ (excess - by_products)),
            product_errors=error_prices * violations,
            surplus=float(product_prices @ surpluses),
            product_costs=product_prices * np.abs(x[core.envelopes.columns]),
            violation=float(max(excess.max(initial=0.0), (repaired - program.upper).max())),
        )
        return point, Separation(wanted, lazy_rows, evaluation)

    def _excess(self, x: Array) -> Array:
        activity = self._matrix @ np.concatenate([x, self._core.program.products(x)])
        return np.maximum(np.maximum(activity - self._upper, self._lower - activity), 0.0)

    def _violating(self, x: Array, excess: Array) -> np.ndarray:
        """The columns that are in a broken row, or past their own bound."""
        return (self._uses @ (excess > _NEGLIGIBLE) > 0) | (x > self._core.program.upper)
