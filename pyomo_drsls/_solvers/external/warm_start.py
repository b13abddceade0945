"""From a point of the cut formulation to a point of the extensive model, as a warm start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._problem.arrays import Array, Indices
from ..compiler import Compiled
from ..core import core_of
from ..program import Cone

# The longest chain of definitions: Φu, u, y, a cone's side, its length, the excess over z.
_DEPTH = 6


def complete_point(compiled: Compiled, x: Array) -> Array:
    """Give each column that the cuts dropped the least value that its rows allow."""
    rows, columns = core_of(compiled)
    is_dropped = ~np.isin(np.arange(len(x)), columns)
    dropped = np.setdiff1d(np.arange(len(compiled.roles)), rows)
    defined = compiled.defined[dropped]
    defining = dropped[(defined >= 0) & is_dropped[defined]]
    cones = [cone for cone in compiled.program.cones.values() if is_dropped[cone.axis]]
    x = least_defined(compiled, x, defining, _DEPTH, cones)

    thresholds = compiled.model.find_component("samples.threshold")
    if thresholds is None or not len(thresholds):
        return x
    part = compiled.program.with_rows(defining)
    # With z = 0 and no excess, a row's activity is its sample's outcome.
    bare = x.copy()
    bare[compiled.columns(compiled.model.samples.excess.values())] = 0.0
    activity, by_column = part.linear @ bare - part.row_upper, part.linear.tocsc()
    for index, column in zip(thresholds, compiled.columns(thresholds.values()), strict=True):
        span = slice(*by_column.indptr[column : column + 2])
        outcomes = activity[by_column.indices[span]] / -by_column.data[span]
        tail = compiled.metadata.averages[index].tail
        x[column] = np.quantile(outcomes, 1 - tail, method="inverted_cdf")
    return least_defined(compiled, x, defining, _DEPTH, cones)


def least_defined(
    compiled: Compiled, x: Array, rows: Indices, passes: int, cones: Sequence[Cone] = ()
) -> Array:
    """Set each column that ``rows`` define, and each cone's axis, to its least feasible value."""
    program, columns = compiled.program, compiled.defined[rows]
    matrix = program.linear[rows]
    weights = matrix[np.arange(len(rows)), columns]
    x = x.copy()
    for _ in range(passes):
        needed = x[columns] + (program.row_upper[rows] - matrix @ x) / weights
        x[columns] = program.lower[columns]
        np.maximum.at(x, columns, needed)
        for cone in cones:
            x[cone.axis] = np.linalg.norm(cone.stretch * x[cone.sides])
    return x
