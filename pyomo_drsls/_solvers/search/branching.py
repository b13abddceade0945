"""Where to split a box."""

from __future__ import annotations

import numpy as np

from ..._problem.arrays import Array, sums_at
from ..core import Core
from .inspection import Point

# Only splits of a tunable are sure to close the gap, so the others may not go on for long.
_MOST_AUXILIARY_SPLITS = 3
# Another factor is split only if its products have this share of the error.
_MAIN_SHARE = 0.45
# Widths are relative to the point, and count as equally loose above the second of these.
_NARROWEST, _WIDEST = 1e-9, 5.0
# A far end is cut off this many times as far from the lower end as the point is.
_REACH = 1.5
# Otherwise the split lies this share of the way from the middle to the point.
_BLEND = 0.6


def split(core: Core, box: Array, point: Point, auxiliary_splits: int) -> list[tuple[Array, int]]:
    """Two boxes that cover ``box``, or none if splitting cannot help.

    Each comes with the number of splits in a row that were not of a tunable.
    """
    if point.status != "solved" or not point.product_errors.any():
        return []
    lower, upper = box
    at = np.clip(point.x[core.factors], lower, upper)
    widths = (upper - lower) / np.maximum(np.abs(at), 1e-6)
    widths = np.where(widths > _NARROWEST, np.minimum(widths, _WIDEST), 0.0)
    is_tunable = np.isin(np.arange(len(at)), core.tunables)
    # Each product's error is shared between its factors, by how loosely each is known.
    places = core.envelopes.places
    shares = widths[places] / np.maximum(widths[places].sum(axis=1, keepdims=True), 1e-300)
    shares *= widths[places].all(axis=1, keepdims=True)
    scores = sums_at(places.ravel(), (shares * point.product_errors[:, None]).ravel(), len(at))
    if scores[is_tunable].any():
        # A tunable is in every product, so splitting it helps them all at once.
        involved = sums_at(places.ravel(), np.repeat(point.product_errors, 2), len(at))
        is_main = involved >= _MAIN_SHARE * point.product_errors.sum()
        scores *= is_tunable | (is_main & (auxiliary_splits < _MOST_AUXILIARY_SPLITS))
    if not scores.any():
        return []
    chosen = int(scores.argmax())
    low, high, value = lower[chosen], upper[chosen], at[chosen]
    # A far upper end is cut off first, since an envelope needs both ends to be near.
    reach = low + _REACH * max(value - low, 0.25 * abs(value), 1e-6)
    middle = (low + high) / 2
    where = reach if reach < middle else _BLEND * value + (1 - _BLEND) * middle
    below, above = box.copy(), box.copy()
    below[1, chosen] = above[0, chosen] = where
    count = 0 if is_tunable[chosen] else auxiliary_splits + 1
    return [(above, count), (below, count)] if value <= where else [(below, count), (above, count)]


def shrinkage(core: Core, point: Point, box: Array, part: Array) -> float:
    """About what share of the point's product errors ``part`` of its box has left."""
    before, after = (
        np.minimum(x[1] - x[0], 1e9)[core.envelopes.places].prod(axis=1) for x in (box, part)
    )
    weights = point.product_errors * (before > 0)
    if not weights.any():
        return 1.0
    return float(weights @ (after / np.maximum(before, 1e-300)) / weights.sum())
