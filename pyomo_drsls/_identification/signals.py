"""The unbroken stretches of some logs, as one table that regressions draw their rows from."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._logs.holes import usable_rows
from .._logs.log import Log
from .._problem.arrays import Array, Indices
from .regression import Rows


@dataclass(frozen=True, eq=False)
class Signals:
    """``values`` has a column per name: the outputs, the inputs, then the measured disturbances.

    Each of its rows is row ``step`` of one ``log``, and follows ``depth`` rows with no hole.
    """

    values: Array
    names: tuple[str, ...]
    n_outputs: int
    n_disturbances: int
    log: Indices
    step: Indices
    depth: Indices

    @classmethod
    def of(cls, logs: Sequence[Log]) -> Signals:
        values, places = [], [np.empty((3, 0), dtype=np.intp)]
        for index, log in enumerate(logs):
            parts = [np.arange(x.start, x.stop) for x in usable_rows(log).stretches]
            places += [np.array([np.full(len(x), index), x, x - x[0]]) for x in parts]
            values.append(log._signals[np.concatenate([np.arange(0), *parts])])
        first = logs[0]
        counts = len(first.output_names), len(first.disturbance_names)
        return cls(np.vstack(values), first._names, *counts, *np.hstack(places))

    @property
    def n_inputs(self) -> int:
        return len(self.names) - self.n_outputs - self.n_disturbances

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.names[self.n_outputs : self.n_outputs + self.n_inputs]

    def kind(self, column: int) -> str:
        if column < self.n_outputs:
            return "output"
        return "input" if column < self.n_outputs + self.n_inputs else "disturbance"

    def split(self, values: Array) -> list[Array]:
        """The outputs, inputs and disturbances of anything with a last axis like ``names``."""
        return np.split(values, [self.n_outputs, self.n_outputs + self.n_inputs], axis=-1)

    def holding(self, values: Array) -> Signals:
        return dataclasses.replace(self, values=values)

    def count(self, lags: int) -> int:
        """How many rows follow ``lags`` others."""
        return int(np.count_nonzero(self.depth >= lags))

    def last_window(self, length: int) -> slice:
        """Where in ``values`` the last ``length`` unbroken rows are."""
        last = int(np.flatnonzero(self.depth >= length - 1)[-1])
        return slice(last + 1 - length, last + 1)

    def rows(self, lags: int) -> Rows:
        kept = np.flatnonzero(self.depth >= lags)
        return Rows(
            outputs=self.values[kept, : self.n_outputs],
            inputs=self.values[kept, self.n_outputs :],
            past=self.values[kept[:, None] - np.arange(1, lags + 1)],
            n_disturbances=self.n_disturbances,
            log=self.log[kept],
            step=self.step[kept],
            stretch=np.cumsum(self.depth == 0)[kept],
        )
