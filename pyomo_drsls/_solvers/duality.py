"""What a dual that is not quite feasible still proves (after Neumaier and Shcherbina, 2004).

For any multipliers in the dual cone, every feasible x costs at least L + rᵀ(x − x̂), where L is the
Lagrangian at the solver's point x̂ and r is its gradient. A small r proves nothing by itself, since
x may be huge. So each entry of r must be rounding, be charged over bounds that x is known to keep,
or be removed by changing the multipliers.
"""

import numpy as np

from .._problem.arrays import Array, Indices, sums_at

# A sum that is this small beside its own terms is zero for coefficients that differ by as little.
ROUNDING = 2e-14
# The longest chain of variables that only cap one another, with room to spare.
MOST_REPAIRS = 6


def beyond_rounding(residual: Array, terms: Array) -> Array:
    """``residual`` without its rounding. ``terms`` sums the magnitudes that went into each."""
    return np.where(np.abs(residual) <= ROUNDING * terms, 0.0, residual)


def charges(residual: Array, at: Array, bounds: Array) -> Array:
    """For each entry, the most that r·(``at`` − x) can be with ``bounds[0] ≤ x ≤ bounds[1]``."""
    ends = np.where(residual > 0, bounds[0], bounds[1])
    return residual * (at - np.where(residual == 0, at, ends))


def shrinking(rows: Indices, columns: Indices, terms: Array, unwanted: Array, count: int) -> Array:
    """Factors on the multipliers of ``count`` rows that remove the ``unwanted`` residuals.

    Each of ``terms`` is what one row adds to one column's residual. The rows that add with the
    residual's sign give way, which hands the residual on to their other columns.
    """
    to_blame = np.flatnonzero(terms * np.sign(unwanted)[columns] > 0)
    rows, columns = rows[to_blame], columns[to_blame]
    totals = sums_at(columns, terms[to_blame], len(unwanted))
    left = 1 - unwanted[columns] / totals[columns]
    factors = np.ones(count)
    np.minimum.at(factors, rows, np.where(left > 1e-6, left, 0.0))
    return factors
