"""Margins that follow the violations; docs/explanation/adaptive-margins.md has the proof."""

from __future__ import annotations

from dataclasses import dataclass
from operator import truediv
from typing import Any, NamedTuple

import numpy as np

from ..._problem.arrays import Array, Indices, Rows
from ..._problem.channels import Channels
from ..estimator import Estimate
from ..limit_table import LimitTable
from ..prediction import Prediction
from ..quadratic_program import NO_LIMIT
from ..step import Excess

# η, and the range of the factor b.
STEP_SIZE, LEAST_FACTOR, LARGEST_FACTOR = 0.2, 0.02, 10.0
# In standard deviations: a plan is near a margin within the first, and past it beyond the second.
NEAR, PAST = 1.0, 0.5
# Errors of up to this many times the calibration's size are taken as chance.
LARGER = 1.4
# A quantile near the median would leave b nothing to multiply. In standard deviations.
_LEAST_QUANTILE = 0.5
_LEAST_PATIENCE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Violations:
    """How often readings broke the output limits, and how often adaptive margins allow.

    Each 2 × q array has a row for the lower and one for the upper limit. A limit is counted from
    the first reading inside it. Always ``count ≤ bound``, where ``bound`` is ``rate`` times the
    readings near that limit, plus (b − 1)/η for its margin's factor b, plus ``unavoidable``.

    Attributes:
        rate: α, the share of readings that may break each limit; None under certified margins.
        readings: 2 × q, how many were compared with each limit.
        count: 2 × q, how many of them broke it.
        bound: 2 × q; infinite under certified margins.
        unavoidable: 2 × q, those that came while no margin could keep the limit.
        margin: 2 × q, how far inside each limit the plan now stays, in the outputs' own units.
        polytope_count: the count of each polytope row that involves an output, in their order.
        polytope_bound: its bound.

    Example:
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.load_problem("tiny").replace(cvar_tail=0.1)
        >>> controller = drsls.RecedingHorizonController(problem, margins="adaptive")
        >>> violations = drsls.run_closed_loop(controller, steps=20).violations
        >>> bool((violations.count <= violations.bound).all())
        True
    """

    rate: float | None
    readings: Indices
    count: Indices
    bound: Array
    unavoidable: Indices
    margin: Array
    polytope_count: Indices
    polytope_bound: Array


class Tally(NamedTuple):
    """One side of one limit.

    Attributes:
        factor: b.
        counted: the readings that have moved it.
        spell: for how many steps on end the plan has been unable to get back to its margin.
        in_spell: the violations that have raised b in that time.
        is_given_up: whether the last reading was an unavoidable violation.
    """

    factor: float = 1.0
    readings: int = 0
    broken: int = 0
    counted: int = 0
    unavoidable: int = 0
    spell: int = 0
    in_spell: int = 0
    is_given_up: bool = False


class Side(NamedTuple):
    """A side of a column of the limits' table that involves ``outputs``.

    Attributes:
        key: its name in a dict of tallies, which outlives the table.
        quantile: h, in the column's units.
        deviation: the standard deviation of the same error.
    """

    key: Any
    side: int
    column: int
    outputs: list[int]
    quantile: float
    deviation: float


Tallies = dict[Any, Tally]
_UNUSED = Tally()


class Margins:
    """The law of the margins, for one set of columns. With no ``rate``, it only counts."""

    def __init__(self, model: Prediction, table: LimitTable, rate: float | None) -> None:
        layout, q, self.rate, self.rows = model.layout, model.layout.n_outputs, rate, table.rows
        self.reached = table.reached(model.moved_outputs(errors=1.0))
        self.patience = max(layout.steps, _LEAST_PATIENCE)
        self.sides: list[Side] = []
        self._q, self._usual = q, model.estimator.usual_size
        by_step = model.errors.reshape(layout.steps, q, -1)
        for index, column in enumerate(np.flatnonzero(table.rows[:, :q].any(axis=1)).tolist()):
            row = table.rows[column]
            step = max(int(self.reached[:, column].argmax()), model.estimator.is_current)
            errors = row[:q] @ by_step[step]
            deviation = float(max(errors.std(), np.abs(row[:q] * self._usual).max()))
            for side, sign in enumerate((-1, 1)):
                quantile = np.quantile(sign * errors, 1 - (rate or 0.5))
                size = float(max(quantile, _LEAST_QUANTILE * deviation))
                key, outputs = (index, side, row.tobytes()), np.flatnonzero(row[:q]).tolist()
                self.sides.append(Side(key, side, column, outputs, size, deviation))
        self.has_polytopes = len(self.sides) > 2 * q

    def in_use(self, tallies: Tallies, estimate: Estimate) -> Rows:
        """2 × columns: b·h, times how much the errors have lately grown."""
        margins = [[0.0] * len(self.rows), [0.0] * len(self.rows)]
        sizes = map(truediv, estimate.error_size, self._usual)
        growth = [max(x / LARGER, 1.0) for x in sizes]
        for key, side, column, outputs, quantile, _ in self.sides:
            scale = growth[column] if column < self._q else max(growth[x] for x in outputs)
            margins[side][column] = tallies.get(key, _UNUSED).factor * quantile * scale
        return margins

    def after(
        self, old: Tallies, values: list[float], bounds: Rows, excess: Excess | None
    ) -> Tallies:
        """The tallies once each column's ``values`` have met its ``bounds``. NaN is skipped."""
        tallies = old.copy()
        for key, side, column, _, _, deviation in self.sides:
            value, bound = values[column], bounds[side][column]
            if value != value or abs(bound) >= NO_LIMIT:
                continue
            is_broken, tally = value > bound if side else value < bound, old.get(key, _UNUSED)
            if tally.readings or not is_broken:
                is_near = excess is not None and excess[0][side][column] > -NEAR * deviation
                is_past = excess is not None and excess[1][side][column] > PAST * deviation
                tallies[key] = self._counted(tally, is_broken, is_near, is_past)
        return tallies

    def polytope_values(
        self, newest: list[float], outputs: list[float] | None, inputs: list[float]
    ) -> list[float]:
        """Each column's value: the ``newest`` outputs, and then polytopes of one whole step."""
        if outputs is None:
            return newest + [np.nan] * (len(self.rows) - self._q)
        rows = self.rows[self._q :, : self._q + len(inputs)]
        return newest + np.where(rows != 0, rows * (outputs + inputs), 0.0).sum(axis=1).tolist()

    def remarks(self, tallies: Tallies, table: LimitTable, channels: Channels) -> list[str]:
        return [
            f"no margin can keep {table.name(channels, side, 0, column)}, so its violations "
            "are not held to their rate"
            for key, side, column, *_ in self.sides
            if tallies.get(key, _UNUSED).is_given_up
        ]

    def report(self, tallies: Tallies, estimate: Estimate) -> Violations:
        listed = np.array([tallies.get(x.key, _UNUSED) for x in self.sides]).reshape(-1, 2, 8).T
        factor, (readings, broken, counted, unavoidable) = listed[0], listed[1:5].astype(np.intp)
        q, bound, margin = self._q, np.full(factor.shape, np.inf), np.zeros(factor.shape)
        if self.rate is not None:
            # The last term covers the rounding of b.
            bound = self.rate * counted + (factor - 1) / STEP_SIZE + unavoidable + 1e-9 * counted
            margin = np.array(self.in_use(tallies, estimate))
        return Violations(
            rate=self.rate,
            readings=readings[:, :q],
            count=broken[:, :q],
            bound=bound[:, :q],
            unavoidable=unavoidable[:, :q],
            margin=margin[:, :q],
            polytope_count=broken[1, q:],
            polytope_bound=bound[1, q:],
        )

    def _counted(self, old: Tally, is_broken: bool, is_near: bool, is_past: bool) -> Tally:
        """b ← max(b_min, b + η(v − α)), unless a larger margin would change nothing."""
        factor, readings, broken, counted, unavoidable, spell, in_spell, _ = old
        spell, in_spell = (spell + 1, in_spell) if is_past or (spell and is_broken) else (0, 0)
        if self.rate is None:
            pass
        elif is_broken and (spell > self.patience or factor + STEP_SIZE > LARGEST_FACTOR):
            # The spell's earlier violations were no margin's fault either, so b gives them back.
            factor = max(factor - in_spell * STEP_SIZE * (1 - self.rate), LEAST_FACTOR)
            counted, unavoidable, in_spell = counted - in_spell, unavoidable + in_spell + 1, 0
        elif is_broken or is_near:
            factor = max(factor + STEP_SIZE * (is_broken - self.rate), LEAST_FACTOR)
            counted, in_spell = counted + 1, in_spell + is_broken
        counts = readings + 1, broken + is_broken, counted, unavoidable
        return Tally(factor, *counts, spell, in_spell, unavoidable > old.unavoidable)
