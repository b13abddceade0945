"""The unbroken stretches of a log, and a report of the rows that are left out between them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .clock import runs

if TYPE_CHECKING:
    from .log import Log

_MOST_PLACES_NAMED = 6


class Hole(NamedTuple):
    """The rows from ``start`` up to ``stop`` are left out. A gap in time has none, and lies
    just before ``start``."""

    start: int
    stop: int
    reason: str


@dataclass(frozen=True)
class UsableRows:
    """Where a log can be used, and why not elsewhere. Rows count from 0, as the log holds them."""

    log: Log
    stretches: tuple[slice, ...]
    holes: tuple[Hole, ...]

    @property
    def n_left_out(self) -> int:
        return sum(hole.stop - hole.start for hole in self.holes)

    @property
    def summary(self) -> str:
        """How the log was read, and how many rows were left out, why and where. It may be empty."""
        read = [self.log._times.note] if self.log._times else []
        notes = [note for note in (*read, *self.log._notes) if note]
        if self.holes:
            count = len(self.stretches)
            notes.append(
                f"Left out {self.n_left_out:,} of {len(self.log):,} rows, which leaves {count:,} "
                f"unbroken stretch{'es' * (count != 1)}; nothing is filled in."
            )
        return " ".join([*notes, *map(self._sentence, dict.fromkeys(x.reason for x in self.holes))])

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON, with every hole. ``file_row`` counts from 1, as an editor does."""
        log, by_reason = self.log, Counter[str]()
        for hole in self.holes:
            by_reason[hole.reason] += hole.stop - hole.start
        return {
            "rows": len(log),
            "summary": self.summary,
            "rows_left_out": self.n_left_out,
            "rows_by_reason": dict(+by_reason),
            "stretches": [[stretch.start, stretch.stop] for stretch in self.stretches],
            "holes": [
                {
                    "start": hole.start,
                    "rows": hole.stop - hole.start,
                    "reason": hole.reason,
                    "file_row": int(log._row_numbers[hole.start]),
                    "time": log._time_text(hole.start),
                }
                for hole in self.holes
            ],
        }

    def _sentence(self, reason: str) -> str:
        holes, place = [hole for hole in self.holes if hole.reason == reason], self.log._place
        places = [
            place(start, stop) if stop > start else f"before {place(start)}"
            for start, stop, _ in holes[:_MOST_PLACES_NAMED]
        ]
        more = f", and {len(holes) - len(places):,} more places" * (len(holes) > len(places))
        rows = sum(hole.stop - hole.start for hole in holes)
        count = f" ({rows:,} row{'s' * (rows > 1)})" if rows else ""
        return f"{reason[0].upper()}{reason[1:]}{count}: {', '.join(places)}{more}."


def usable_rows(log: Log, fewest: int = 1) -> UsableRows:
    """Cut a log at its holes, and keep the stretches of at least ``fewest`` rows."""
    missing = zip(log._names, np.isnan(log._signals).T, strict=True)
    faults = {**log._left_out, **{f"no value of {name!r}": rows for name, rows in missing}}
    holes, is_free = [], np.ones(len(log), dtype=bool)
    for reason, rows in faults.items():
        holes += [Hole(start, stop, reason) for start, stop in runs(rows & is_free)]
        is_free &= ~rows
    is_cut = np.zeros(len(log), dtype=bool)
    for reason, rows in log._breaks.items():
        holes += [Hole(row, row, reason) for row in np.flatnonzero(rows).tolist()]
        is_cut |= rows
    stretches = []
    for start, stop in runs(is_free, is_cut):
        if stop - start >= fewest:
            stretches.append(slice(start, stop))
        elif stop - start < len(log):
            holes.append(Hole(start, stop, f"in a stretch of under {fewest} rows"))
    holes.sort(key=lambda hole: (hole.start, hole.stop))
    return UsableRows(log, tuple(stretches), tuple(holes))
