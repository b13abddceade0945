"""Rows whose outputs are so far from their prediction that they look like a fault of the logger."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._logs.log import Log, label
from .._problem.arrays import Array
from .regression import Rows

# In standard deviations of the residuals. Gaussian noise never gets near it.
_SPIKE = 8.0
# As a share of the output's spread. Below it a log is free of noise, and residuals are rounding.
ROUNDING = 1e-5
# If more rows than this share stand out, they are the plant's nature and no fault.
_LARGEST_SHARE = 0.02
_MOST_ROUNDS = 10
_MOST_NAMED = 6


@dataclass(frozen=True, order=True)
class Outlier:
    """Row ``step`` of one ``log``, in which an ``output`` is ``size`` standard deviations out."""

    log: int
    step: int
    output: int
    size: float


def find_outliers(rows: Rows, residuals_of: Callable[[Rows], Array]) -> list[Outlier]:
    """Take out the rows that stand out, and look again: a large fault hides smaller ones.

    A fault also spoils the predictions that look back on it, so only the first row of such a run
    is an outlier.
    """
    lags, most = rows.past.shape[1], max(int(_LARGEST_SHARE * len(rows)), 1)
    found: list[Outlier] = []
    for _ in range(_MOST_ROUNDS):
        sizes = np.column_stack([_spike_sizes(x, most) for x in residuals_of(rows).T])
        is_kept = np.ones(len(rows), dtype=bool)
        for row in np.flatnonzero(sizes.any(axis=1)).tolist():
            if is_kept[row]:
                log, step, output = int(rows.log[row]), int(rows.step[row]), sizes[row].argmax()
                found.append(Outlier(log, step, int(output), float(sizes[row, output])))
                after = slice(row, row + lags + 1)
                is_kept[after] &= (rows.log[after] != log) | (rows.step[after] > step + lags)
        if is_kept.all() or len(found) >= most or is_kept.sum() <= 2 * rows.past[0].size:
            break
        rows = rows[is_kept]
    return sorted(found)


def without_outliers(logs: Sequence[Log], outliers: Sequence[Outlier]) -> tuple[Log, ...]:
    steps = [[x.step for x in outliers if x.log == index] for index in range(len(logs))]
    return tuple(log._without(x) if x else log for log, x in zip(logs, steps, strict=True))


def outlier_concerns(logs: Sequence[Log], outliers: Sequence[Outlier]) -> Iterator[str]:
    for output, name in enumerate(logs[0].output_names):
        own = sorted((x for x in outliers if x.output == output), key=lambda x: -x.size)
        if not own:
            continue
        places = [
            logs[x.log]._place(x.step)
            + f" of {label(logs, x.log)}" * (x is own[0] or len(logs) > 1)
            for x in own[:_MOST_NAMED]
        ]
        unnamed = f", and {len(own) - len(places):,} more" * (len(own) > len(places))
        others = f" Also far out: {', '.join(places[1:])}{unnamed}." * (len(own) > 1)
        yield (
            f"{name!r} in {places[0]} is {own[0].size:.0f} standard deviations from its "
            f"prediction.{others} A fault of the logger distorts the fit: leave it out with "
            "--drop-outliers. Keep what the plant really did, since the margins must cover it."
        )


def _spike_sizes(residuals: Array, most: int) -> Array:
    """Zero, but for the largest few residuals if each is a spike beside all of the rest."""
    order = np.argsort(-np.abs(residuals))
    sizes = np.abs(residuals[order])
    rest = np.sqrt(np.cumsum(sizes[::-1] ** 2) / np.arange(1, len(sizes) + 1))[::-1]
    rest = np.maximum(rest[1 : most + 1], ROUNDING)
    spikes = np.zeros(len(residuals))
    for last in np.flatnonzero(sizes[: len(rest)] > _SPIKE * rest)[-1:]:
        spikes[order[: last + 1]] = sizes[: last + 1] / rest[last]
    return spikes
