"""A log at a coarser, even step.

A controller at that step reads its outputs at one instant, and then holds its input. So outputs are
taken at the start of each step, and inputs and disturbances are averaged over it. An average of the
outputs would mix in the effect of the step's own input.
"""

import numpy as np

from .._errors import InputError
from .._io.times import Times
from .._problem.arrays import Array, Indices, Mask

# An interval this many times those around it has lost a reading.
_LOST = 1.5
_NEIGHBOURS = 9
# As shares of the new step: the longest loss that is bridged, and what counts as rounding.
_BRIDGED = 0.5
ROUNDING = 1e-6
# The share of a step in which a signal must be known to have a mean.
LEAST_COVERED = 0.9


def resample(
    times: Times, signals: Array, n_outputs: int, step: float, key: str
) -> tuple[Array, Times, Indices, int]:
    """``signals`` has the outputs first, and NaN where a reading is missing.

    Returns the new signals, their times, the nearest old row for each new one, and the count of
    those in which a short loss of readings was bridged.
    """
    parts = _in_order(times)
    intervals = np.concatenate([np.diff(times.values[rows]) for rows in parts])
    usual = float(np.median(intervals[intervals > 0])) if intervals.any() else 0.0
    if step < 0.95 * usual:
        least, got = times.span_text(usual), times.span_text(step)
        raise InputError(f"expected at least the log's own interval, {least}, got {got}", key)
    origin = first_instant(times, parts[0], step)
    blocks, instants, sources, n_bridged = [], [], [], 0
    for rows in parts:
        clock = (times.values[rows] - origin) / step
        # Only steps beside a row are made, so a long gap stays a gap.
        grid = np.unique(np.r_[np.floor(clock), np.ceil(clock)])
        grid = grid[(grid >= clock[0] - ROUNDING) & (grid <= clock[-1] + ROUNDING)]
        channels = enumerate(signals[rows].T)
        columns = [_channel(clock, x, grid, is_output=index < n_outputs) for index, x in channels]
        block = np.column_stack([values for values, _ in columns])
        is_bridged = np.any([bridged for _, bridged in columns], axis=0)
        # The rows seldom reach the end of the last step, and that is no hole.
        kept = np.count_nonzero(~np.isnan(block), axis=1) > 0
        kept[-1:] &= ~np.isnan(block[-1:, n_outputs:]).any()
        n_bridged += int(np.sum(is_bridged & ~np.isnan(block).any(axis=1)))
        blocks.append(block[kept])
        instants.append(origin + step * grid[kept])
        sources.append(rows[np.interp(grid[kept], clock, np.arange(len(rows))).round().astype(int)])
    values, nearest = np.concatenate(instants), np.concatenate(sources)
    if len(values) < 2:
        span = times.span_text(float(np.ptp(times.known)))
        raise InputError(f"expected a step well below the log's length, {span}", key)
    return np.vstack(blocks), times.at(values, nearest), nearest, n_bridged


def held_means(starts: Array, stops: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """The mean between ``edges`` of values that hold from ``starts`` to ``stops``, and the share of
    each step in which one does. The mean is NaN where that share is too small."""
    is_known = ~np.isnan(values)
    knots = np.column_stack([starts, stops]).ravel()

    def integral(levels: Array) -> Array:
        totals = np.r_[0, np.cumsum(np.where(is_known, levels * (stops - starts), 0))]
        return np.diff(np.interp(edges, knots, np.repeat(totals, 2)[1:-1]))

    known = integral(np.ones(len(values)))
    covered, first = known / np.diff(edges), values[is_known][0]
    means = first + integral(values - first) / np.where(covered > LEAST_COVERED, known, np.nan)
    # Rounding in the sums must not make a held value move.
    begin = np.searchsorted(starts, edges[:-1], "right") - 1
    end = np.searchsorted(starts, edges[1:])
    return np.where((end == begin + 1) & ~np.isnan(means), values[begin], means), covered


def _in_order(times: Times) -> list[Indices]:
    """The rows by time. A local clock that goes back for winter makes a part of its own."""
    rows = np.flatnonzero(~np.isnan(times.values))
    values = times.values[rows]
    back = np.flatnonzero(np.diff(values) < 0) + 1
    if times.has_dates and len(back) < 0.01 * len(rows):
        jumps = (values[back - 1] - values[back]) * (times.unit or 1)
        parts = np.split(rows, back[(jumps >= 1_800) & (jumps <= 3_600)])
    elif not times.has_dates and 0 < len(back) < len(rows) / 2:
        # A counter that starts again belongs to another run, which sorting would mix in.
        parts = np.split(rows, back[values[back] < (values[0] + values[back - 1]) / 2])
    else:
        parts = [rows]
    return [part[np.argsort(times.values[part], kind="stable")] for part in parts]


def first_instant(times: Times, rows: Indices, step: float) -> float:
    """The time of an early row on which to start: one on the hour, say, for steps of an hour."""
    values = times.values[rows]
    early = np.flatnonzero(values < values[0] + step)
    phase = times.since_midnight(rows[early]) / step
    return float(values[early[np.argmin(np.abs(phase - phase.round()))]])


def _channel(clock: Array, values: Array, grid: Array, *, is_output: bool) -> tuple[Array, Mask]:
    """One channel on the grid, and where a loss was bridged. Time counts new steps."""
    from scipy.ndimage import median_filter  # slow to import

    is_known = ~np.isnan(values)
    clock, group, counts = np.unique(clock[is_known], return_inverse=True, return_counts=True)
    if len(clock) < 2:
        return np.full(len(grid), np.nan), np.zeros(len(grid), dtype=bool)
    values = np.bincount(group, values[is_known]) / counts
    intervals = np.diff(clock)
    around = median_filter(intervals, _NEIGHBOURS, mode="mirror")
    is_lost = intervals > _LOST * around
    is_hole = (is_lost & (intervals - around > _BRIDGED - ROUNDING)) | (intervals > _LOST)
    if is_output:
        nearest = np.interp(grid, clock, np.arange(len(clock))).round().astype(int)
        is_read = np.abs(clock[nearest] - grid) <= ROUNDING
        within = np.searchsorted(clock, grid)
        result = np.where(is_read, values[nearest], np.interp(grid, clock, values))
        result[np.r_[True, is_hole, True][within] & ~is_read] = np.nan
        return result, np.r_[False, is_lost, False][within] & ~is_read
    # A reading holds for its usual interval, and then for a loss that is short enough to bridge.
    own = np.where(is_lost, around, intervals)
    own = np.r_[np.where(own > _LOST, 0.0, own), around[-1] * (around[-1] <= _LOST)]
    edges = np.column_stack([clock, clock + own]).ravel()
    lengths = np.maximum(np.diff(edges), 0)

    def over_steps(during: Array, after: Array) -> Array:
        """The integral over each step, of one level while a reading holds and another after it."""
        levels = np.column_stack([during, after]).ravel()[:-1]
        total = np.r_[0, np.cumsum(levels * lengths)]
        return np.interp(grid + 1, edges, total) - np.interp(grid, edges, total)

    ones, is_held = np.ones(len(clock)), np.r_[~is_hole, False]
    covered = over_steps(ones, is_held)
    # About its first value, a constant input stays exactly constant.
    change = values - values[0]
    mean = values[0] + over_steps(change, change * is_held) / np.maximum(covered, ROUNDING)
    is_bridged = over_steps(ones, 0 * ones) < 1 - 100 * ROUNDING
    return np.where(covered > LEAST_COVERED, mean, np.nan), is_bridged
