"""Box, rate and polytope limits as one table of bounds, which is quick to replace."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem.arrays import Array, Mask, Rows
from .._problem.channels import Channels, Layout, as_steps
from .._problem.costs import coefficient_pair
from .._problem.limits import BoxLimits, Limits, PolytopeLimits, RateLimits, describe_sum
from .quadratic_program import NO_LIMIT, nearest_point

LOWER, UPPER = 0, 1
# The sign that leads out of each side, for arrays of 2 × steps × columns.
OUTWARDS = np.array([-1.0, 1.0])[:, None, None]


@dataclass(frozen=True, eq=False)
class LimitTable:
    """A column for each output and input, then for each rate and polytope row if there are any.

    Attributes:
        bounds: 2 × steps × columns, lower and upper, in the signals' own units.
        rows: each column's coefficients on (yₜ, uₜ, uₜ − uₜ₋₁).
        others: the limits that no column can state.
    """

    bounds: Array
    rows: Array
    others: tuple[Limits, ...]

    def over_horizon(self, layout: Layout) -> Array:
        """A row for each step and column, on (y₀ … y_T, u₀ … u_T, u₋₁)."""
        q, m, now = layout.n_outputs, layout.n_inputs, np.eye(layout.steps)
        on_y, on_u, on_rate = np.split(self.rows, [q, q + m], axis=1)
        on_inputs = np.kron(now, on_u + on_rate) - np.kron(np.eye(layout.steps, k=-1), on_rate)
        return np.hstack([np.kron(now, on_y), on_inputs, -np.kron(now[:, :1], on_rate)])

    def has_rows_of(self, other: "LimitTable") -> bool:
        return self.rows.shape == other.rows.shape and self.rows.tobytes() == other.rows.tobytes()

    def is_like(self, other: "LimitTable") -> bool:
        """Whether it has the same columns, and bounds that leave room."""
        has_room = (self.bounds[UPPER] - self.bounds[LOWER]).min() >= 0
        return bool(has_room) and not self.others and self.has_rows_of(other)

    def reached(self, moved: Mask) -> Mask:
        """Which steps × columns an input acts on, if it has ``moved`` these steps × q outputs."""
        on_y, on_u = np.split(self.rows != 0, [moved.shape[1]], axis=1)
        return (moved @ on_y.T) | on_u.any(axis=1)

    def name(self, channels: Channels, side: int, step: int, column: int) -> str:
        rates = tuple(f"change of {name}" for name in channels.inputs)
        subject = describe_sum(self.rows[column], channels.outputs + channels.inputs + rates)
        return f"{subject} {'≥≤'[side]} {self.bounds[side, step, column]:g}"


def limit_table(limits: tuple[Limits, ...], layout: Layout, plain_rows: Array) -> LimitTable:
    """``plain_rows`` is the identity of size q + 2m.

    Raises:
        ValueError: if a shape does not fit. A problem with these limits says why.
    """
    q, m, steps = layout.n_outputs, layout.n_inputs, layout.steps
    rows = plain_rows[: q + m * (1 + any(type(x) is RateLimits for x in limits))]
    bounds, others = _unlimited(steps, len(rows)), []
    for own in limits:
        if type(own) is BoxLimits:
            _tighten(bounds[:, :, :q], own.output_min, own.output_max)
            _tighten(bounds[:, :, q : q + m], own.input_min, own.input_max)
        elif type(own) is RateLimits:
            _tighten(bounds[:, :, q + m : q + 2 * m], own.input_rate_min, own.input_rate_max)
        elif type(own) is PolytopeLimits:
            on_y, on_u = coefficient_pair(own.outputs, own.inputs, q, m)
            added = np.hstack([on_y, on_u, 0 * on_u])
            more, chosen = _unlimited(steps, len(added)), layout.chosen(as_steps(own.steps))
            _tighten(more, None, own.bounds)
            more[UPPER, np.setdiff1d(range(steps), chosen)] = NO_LIMIT
            rows, bounds = np.vstack([rows, added]), np.concatenate([bounds, more], axis=2)
        else:
            others.append(own)
    return LimitTable(bounds, rows, tuple(others))


def by_step(values: Any, steps: int, count: int) -> Array:
    """A checked schedule that broadcasts to steps × count, or else a ValueError."""
    if values.shape in ((), (count,), (steps, count)):
        return values
    if values.shape == (steps,) and count == 1:
        return values[:, None]
    raise ValueError


def _unlimited(steps: int, columns: int) -> Array:
    bounds = np.empty((2, steps, columns))
    bounds[LOWER], bounds[UPPER] = -NO_LIMIT, NO_LIMIT
    return bounds


def _tighten(bounds: Array, lower: Any, upper: Any) -> None:
    for edge, given, tighter in ((bounds[0], lower, np.maximum), (bounds[1], upper, np.minimum)):
        if given is not None:
            tighter(edge, by_step(given, *edge.shape), out=edge)


class InputLimits:
    """The limits on the input that is given out now. Every input passes through :meth:`nearest`."""

    def __init__(self, table: LimitTable, q: int, clip: Rows, scale: Array) -> None:
        m, bounds = len(scale), table.bounds
        self._clip, self._scale = clip, scale
        self.bounds: Rows = bounds[:, 0].tolist()
        self._box = [edge[q : q + m] for edge in self.bounds]
        self._rates: Rows | None = None
        self._polytope: tuple[Array, Array] | None = None
        if len(table.rows) == q + m:
            return
        if table.rows[:, q + m :].any():
            rates = bounds[:, :, q + m : q + 2 * m]
            self._rates = rates[:, 0].tolist()
            # Later bounds narrow the range now, as the rates limit how fast they can be reached.
            ahead = bounds[:, 1:, q : q + m] - np.cumsum(rates[::-1, 1:], axis=1)
            lower = np.maximum(self._box[LOWER], ahead[LOWER].max(axis=0))
            upper = np.minimum(self._box[UPPER], ahead[UPPER].min(axis=0))
            self._box = np.where(lower <= upper, [lower, upper], self._box).tolist()
        on_inputs = np.count_nonzero(np.delete(table.rows, np.s_[q : q + m], 1), axis=1) == 0
        on_inputs[: q + m] = False
        if on_inputs.any():
            self._polytope = table.rows[on_inputs, q : q + m], bounds[UPPER, 0, on_inputs]

    def nearest(self, wanted: list[float], previous: list[float] | None) -> list[float]:
        """Where limits conflict, ``clip`` comes first, then rates, the box, and polytopes."""
        lower, upper = self._box
        if self._rates is not None and previous is not None:
            reach = [[u + x for u, x in zip(previous, edge, strict=True)] for edge in self._rates]
            lower, upper = _clipped(lower, *reach), _clipped(upper, *reach)
        if self._polytope is not None:
            lower, upper = _clipped(lower, *self._clip), _clipped(upper, *self._clip)
            wanted = nearest_point(wanted, [lower, upper], *self._polytope, self._scale)
        return _clipped(_clipped(wanted, lower, upper), *self._clip)


def _clipped(values: list[float], lower: list[float], upper: list[float]) -> list[float]:
    return list(map(min, map(max, values, lower), upper))
