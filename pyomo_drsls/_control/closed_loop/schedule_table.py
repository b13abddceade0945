"""A table with a row per step of a run: disturbances, references, limits, prices and loads."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, nearest_name
from ..._io.cells import name_key
from ..._io.table import Table
from ..._io.tables import read_table
from ..._problem.arrays import Array, as_array, per_step, set_fields
from ..._problem.channels import Channels
from ..._problem.costs import Cost, CostSum, LinearCost
from ..._problem.labels import is_pandas
from ..._problem.limits import BoxLimits, Limits
from ..._problem.problem import Problem
from ..task import tracks
from .schedule_times import find_schedule_clock, steps_per_row

# What may follow a channel's name in a column's.
_WORDS = {
    "output": ("reference", "min", "max", "price"),
    "input": ("reference", "min", "max", "price", "load"),
    "disturbance": ("", "forecast"),
}
_SOURCES = "a file, a DataFrame or a dict of columns"
_NO_LIMIT = {"min": -np.inf, "max": np.inf}


@dataclass(frozen=True, eq=False)
class Schedule:
    """``values[kind, word]`` is rows × channels, with NaN for a channel that has no column."""

    values: dict[tuple[str, str], Array]
    n_rows: int = 0
    unused: tuple[str, ...] = ()

    def window(self, kind: str, word: str, first: int, count: int) -> Array | None:
        """``count`` rows from ``first`` on. Past its end, the table's last row is held."""
        rows = self.values.get((kind, word))
        steps = np.minimum(np.arange(first, first + count), self.n_rows - 1)
        return None if rows is None else rows[steps]

    def has(self, *words: str) -> bool:
        return any(word in words for _, word in self.values)

    def cost(self, own: Cost | None, first: int, count: int) -> Cost:
        """``own``, with the table's references and prices in place of those that it has."""
        terms = [] if own is None else list(own._terms())
        prices: dict[str, Any] = {}
        for kind in ("output", "input"):
            if (rows := self.window(kind, "reference", first, count)) is not None:
                if not any(tracks(term, kind) for _, term in terms):
                    fault = f"the cost has no term with {kind}_weights that tracks one"
                    raise InputError(f"has an {kind} reference, but {fault}", "schedule")
                terms = [
                    (weight, _overlaid(x, f"{kind}_reference", rows) if tracks(x, kind) else x)
                    for weight, x in terms
                ]
            if (rows := self.window(kind, "price", first, count)) is not None:
                key = f"{kind}_weights"
                prices[key] = np.nan_to_num(rows)
                terms = [
                    (weight, _overlaid(x, key, 0 * rows) if isinstance(x, LinearCost) else x)
                    for weight, x in terms
                ]
        return CostSum((*terms, (1.0, LinearCost(**prices))) if prices else tuple(terms))

    def limits(self, own: tuple[Limits, ...], first: int, count: int) -> tuple[Limits, ...]:
        """``own``, with the table's bounds in place of the box limits on the same sides."""
        box = {}
        for kind, word in self.values:
            if word in _NO_LIMIT:
                rows, key = self.window(kind, word, first, count), f"{kind}_{word}"
                assert rows is not None
                box[key] = np.where(np.isnan(rows), _NO_LIMIT[word], rows)
                lifted = np.where(np.isnan(rows), np.nan, _NO_LIMIT[word])
                own = tuple(
                    x if getattr(x, key, None) is None else _overlaid(x, key, lifted) for x in own
                )
        return (*own, BoxLimits(**box))


def read_schedule(source: Any, problem: Problem) -> Schedule:
    """From a file of any kind that a log may be, a DataFrame, or a dict of columns."""
    if source is None:
        return Schedule({})
    table, read = _columns(source)
    where, header, channels = str(table.path), table.header or (), problem.channels
    known = {
        _key(f"{name} {word}"): (kind, word, index)
        for kind, words in _WORDS.items()
        for index, name in enumerate(getattr(channels, f"{kind}s"))
        for word in words
    }
    found: dict[tuple[str, str, int], Array] = {}
    unused = {}
    for position, name in enumerate(header):
        place = known.get(_key(name))
        if place is None:
            unused[position] = name
        elif place in found:
            raise InputError(f"{where}: the column {name!r} is there twice")
        else:
            column = read(position, place[1] in _NO_LIMIT)
            found[place] = np.where(np.isnan(column), _NO_LIMIT.get(place[1], 0.0), column)
    if not found:
        listed = ", ".join(map(repr, list(known)[:20]))
        raise InputError(f"{where}: no column is named after a channel; expected some of {listed}")
    rows = max(map(len, found.values()))
    values: dict[tuple[str, str], Array] = {}
    for (kind, word, index), column in found.items():
        if len(column) not in (1, rows) or not rows:
            raise InputError(f"{where}: expected columns of one length, with at least one row")
        width = len(getattr(channels, f"{kind}s"))
        values.setdefault((kind, word), np.full((rows, width), np.nan))[:, index] = column
    clock, times = find_schedule_clock(table, unused)
    if times is not None:
        sample_time = problem.calibration.sample_time if problem.calibration else None
        ratio = steps_per_row(table, clock[-1], times, sample_time)
        values = {key: _resampled(x, key[1], ratio) for key, x in values.items()}
    _check_ranges(values, channels, where)
    hints = [_with_hint(name, list(known)) for at, name in unused.items() if at not in clock]
    return Schedule(values, len(next(iter(values.values()))), tuple(filter(None, hints)))


def _resampled(rows: Array, word: str, ratio: float) -> Array:
    """Hold each row for ``ratio`` steps, or merge the rows of a step.

    A step takes its rows' tightest limits, their first reference, and the mean of all else.
    """
    if ratio >= 1:
        return rows.repeat(round(ratio), axis=0)
    starts = np.arange(0, len(rows), round(1 / ratio))
    if word in _NO_LIMIT:
        return (np.maximum if word == "min" else np.minimum).reduceat(rows, starts)
    counts = np.diff(starts, append=len(rows))[:, None]
    return rows[starts] if word == "reference" else np.add.reduceat(rows, starts) / counts


def _columns(source: Any) -> tuple[Table, Callable[[int, bool], Array]]:
    """The source as a table, and a reader of one column's numbers, which may be a limit."""
    if isinstance(source, str | os.PathLike):
        table = read_table(source)

        def parse(at: int, is_limit: bool) -> Array:
            return table.numbers([at], allow_inf=is_limit, allow_missing=is_limit)[:, 0]

        return table, parse
    if not isinstance(source, Mapping) and not (is_pandas(source) and source.ndim == 2):
        got = type(source).__name__
        raise InputError(f"expected {_SOURCES}, got {got}", "schedule")
    items = list(source.items())
    if is_pandas(source) and (source.index.name or source.index.dtype.kind not in "iu"):
        items.append((source.index.name or "", source.index))

    def read(at: int, is_limit: bool) -> Array:
        key = f"schedule[{items[at][0]!r}]"
        column = as_array(items[at][1], key, allow_inf=is_limit, allow_nan=is_limit)
        if column.ndim > 1:
            raise InputError("expected one number for each step", key)
        return np.atleast_1d(column)

    # As text, a column or an index of times is read as it would be from a file.
    texts = [[*map(str, x)] if np.iterable(x) and not isinstance(x, str) else [] for _, x in items]
    rows, header = max(map(len, texts), default=0), tuple(str(name) for name, _ in items)
    columns = [cells + [""] * (rows - len(cells)) for cells in texts]
    return Table(Path("schedule"), header, np.arange(rows) + 1, columns), read


def _check_ranges(values: dict[tuple[str, str], Array], channels: Channels, where: str) -> None:
    """Refuse empty ranges at the start, so that a slip in the last row does not end a long run."""
    for kind in ("output", "input"):
        lower = values.get((kind, "min"), np.full((1, 1), -np.inf))
        upper = values.get((kind, "max"), np.full((1, 1), np.inf))
        is_empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
        for step, index in np.argwhere(is_empty)[:1]:
            name = getattr(channels, f"{kind}s")[index]
            raise InputError(f"{where}: the limits of {name} leave no room at step {step}")


def _key(name: str) -> str:
    return name_key(name.replace("_", " "))


def _with_hint(name: str, known: list[str]) -> str:
    nearest = nearest_name(name, known, cutoff=0.75, key=_key)
    return f"{name} (did you mean {nearest!r}?)" if nearest else name


def _overlaid(item: Any, key: str, rows: Array) -> Any:
    """A cost or a limit with ``rows`` for one of its schedules, except where they are NaN."""
    own, changed = per_step(getattr(item, key), key, *rows.shape), copy.copy(item)
    set_fields(changed, **{key: np.where(np.isnan(rows), own, rows)})
    return changed
