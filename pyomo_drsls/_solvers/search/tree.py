"""Spatial branch and bound over a relaxation. With the tunables fixed, it is one convex solve."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ..._deadline import OutOfTimeError
from ..._errors import InputError
from ..._problem.arrays import Array, sums_at
from ..core import Core
from .inspection import Point
from .relaxation import Relaxation

Found = TypeVar("Found")

NO_MINIMUM = (
    "has no minimum: it keeps falling as the inputs grow; add limits on the inputs, or a cost on "
    "them"
)

# Gaps below this, in the program's objective, are within the LP's tolerance.
_LEAST_GAP = 2e-8
# A policy may use its limits' tolerance, and so cost this much less than a true lower bound.
REFUTED = 1e-5
# Two costs count as equal if they differ by less than this, both absolutely and relatively.
COST_ROUNDING = 1e-12
# A point that breaks its rows by more than this is not worth checking.
_NEARLY_FEASIBLE = 1e-6
_MOST_ROUNDS = 2000
_MOST_TANGENTS = 10
# Descend only from a point whose predicted gain is this many times the gap tolerance.
_WORTH_A_DESCENT = 30
# The share of all rounds that the primal heuristics may take.
_POLICY_SHARE = 0.4
# A box is solved again, and not split, if tightening has left less than this of its error.
_TIGHTENED = 0.7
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


@dataclass(eq=False)
class Search(Generic[Found]):
    """One search of ``root``, and afterwards its outcome: ``best``, ``value``, ``lower_bound``.

    ``check`` turns a point into a checked answer and its value, or into None. ``stop`` says why
    the search ended early, if it did. The gap counts as closed at ``gap`` or, where that is below
    the LP's tolerance, at ``widest_gap`` or the absolute ``rounding``.
    """

    relaxation: Relaxation
    root: Array
    check: Callable[[Point], tuple[float, Found] | None]
    gap: float
    deadline: float = np.inf
    most_nodes: float = np.inf
    report: Callable[[Search[Found]], None] | None = None
    widest_gap: float = 0.0
    rounding: float = 0.0
    best: Found | None = None
    value: float = np.inf
    nodes: int = 0
    stop: str = ""
    is_stationary: bool = False
    has_unproved_claim: bool = False
    _open: list[tuple[float, int, Array, int]] = field(default_factory=list)
    _pruned_bound: float = np.inf
    _node_bound: float = -np.inf
    _node_rounds: int = 0
    _policy_rounds: int = 0

    @property
    def lower_bound(self) -> float:
        """No point of the root has a lower value. If ``value`` is lower, rounding has spoilt it."""
        waiting = self._open[0][0] if self._open else np.inf
        return min(self._pruned_bound, self._node_bound, waiting)

    @property
    def cutoff(self) -> float:
        """A box whose lower bound reaches this is pruned."""
        return np.inf if self.best is None else self.value - self._tolerance(self.value)

    @property
    def is_closed(self) -> bool:
        """Whether ``best`` is optimal within the gap or, if there is none, nothing is feasible."""
        return self.is_closed_by(self.lower_bound)

    def is_closed_by(self, lower_bound: float) -> bool:
        if self.best is None:
            return lower_bound == np.inf
        if self.gap == np.inf:
            return True
        left = self.value - lower_bound
        allowed = max(max(self.gap, self.widest_gap) * abs(self.value), self.rounding)
        is_refuted = -left > REFUTED * abs(self.value) + _LEAST_GAP
        return lower_bound >= self.cutoff and left <= allowed and not is_refuted

    def descend(self, factors: Array) -> None:
        """Look for a local optimum near ``factors``. This proves no bound."""
        with self._stoppable():
            self._descend(factors)

    def explore(self) -> None:
        """Run best-first branch and bound until the gap is closed."""
        order = itertools.count()
        self._open = [(-np.inf, 0, self.root, 0)]
        with self._stoppable():
            while self._open and self._open[0][0] < self.cutoff:
                if self.nodes >= self.most_nodes:
                    self.stop = "the node limit"
                    return
                self._node_bound = self._open[0][0]
                _, _, box, auxiliary_splits = heapq.heappop(self._open)
                self.nodes += 1
                children = self._process_node(box, auxiliary_splits)
                for child, count in children:
                    heapq.heappush(self._open, (self._node_bound, -next(order), child, count))
                if not children:
                    self._pruned_bound = min(self._pruned_bound, self._node_bound)
                self._node_bound = np.inf
            self._node_bound = np.inf

    @contextmanager
    def _stoppable(self) -> Iterator[None]:
        try:
            yield
        except OutOfTimeError:
            self.stop = "the time limit"
        except KeyboardInterrupt:
            self.stop = "Ctrl-C"

    def _tolerance(self, value: float) -> float:
        if self.gap == np.inf:
            return np.inf
        # A little inside the gap, so that it still holds after rounding and a change of units.
        return max(0.999 * self.gap * abs(value), _LEAST_GAP)

    def _process_node(self, whole: Array, auxiliary_splits: int) -> list[tuple[Array, int]]:
        """Bound a box, and give the parts of it that are still open."""
        core = self.relaxation.core
        box = self._tighten(whole)
        if box is None:
            return []
        point = self._solve(box, is_node=True)
        if self._node_bound < self.cutoff and self._is_unproved(point, self.cutoff):
            # Splitting would not help. The box keeps what was proved, which leaves the gap open.
            self.has_unproved_claim = True
            return []
        if point.status == "solved" and self._node_bound < self.cutoff and not core.is_convex(box):
            self._run_heuristics(point)
        left = self._tighten(box) if self._node_bound < self.cutoff else None
        if left is None:
            return []
        if point.status == "solved" and shrinkage(core, point, box, left) < _TIGHTENED:
            return [(left, auxiliary_splits)]
        return split(core, left, point, auxiliary_splits)

    def _is_unproved(self, point: Point, cutoff: float) -> bool:
        """Whether HiGHS says that the box holds nothing below ``cutoff``, but cannot show it."""
        slack = 0.0 if self.best is None else self._tolerance(self.value) / 2
        return point.claim >= cutoff and point.lower_bound < cutoff - slack

    def _tighten(self, box: Array) -> Array | None:
        if self.best is None:
            return box
        tightened = self.relaxation.tighten(box, self.root, self.cutoff, self.deadline)
        if tightened is not box:
            self._pruned_bound = min(self._pruned_bound, self.cutoff)
        if tightened is None:
            self._node_bound = max(self._node_bound, self.cutoff)
        return tightened

    def _run_heuristics(self, point: Point) -> None:
        """Look for a policy near a box's point, if that promises a better one."""
        error = point.cut_error + point.product_errors.sum()
        tolerance = self._tolerance(point.value)
        gain = self.value - point.value - error
        has_time = self._policy_rounds <= _POLICY_SHARE * (self._policy_rounds + self._node_rounds)
        if error >= tolerance / 2 and not (has_time and gain > tolerance / 2):
            return
        self._try_incumbent(point)
        factors = point.repaired[self.relaxation.core.factors]
        if self._node_bound < self.cutoff and gain > _WORTH_A_DESCENT * tolerance:
            self._descend(factors)
        elif self._node_bound < self.cutoff:
            self._solve(self._around(factors, 0.0))

    def _descend(self, factors: Array) -> None:
        """Successive linearisation: each product is replaced by its tangent at the last point."""
        core = self.relaxation.core
        last, last_step, radius = np.inf, np.zeros(len(core.tunables)), np.inf
        for _ in range(0 if core.is_convex(self.root) else _MOST_TANGENTS):
            point = self._solve(self._around(factors, radius), tangent=factors)
            if self.best is not None and max(point.lower_bound, point.claim) >= self._target:
                self.is_stationary = True
                return
            if point.status != "solved" or point.is_unbounded:
                break
            self._try_incumbent(point)
            reached, tolerance = point.repaired[core.factors], self._tolerance(point.value)
            middle = (factors + reached) / 2
            steps = (reached - factors) / np.maximum(np.abs(middle), 1e-9)
            step, envelope_error = steps[core.tunables], point.product_errors.sum()
            change = abs(point.value - last)
            if not self.nodes:
                # With no proof to follow, skip the solve that only confirms a short step: what
                # another could gain is of second order in it.
                moves = np.abs(steps)[core.envelopes.places].max(axis=1)
                change = min(change, point.product_costs @ moves**2 / 4)
            self.is_stationary = max(change, envelope_error) < tolerance / 2
            factors, last = reached, point.value + envelope_error
            if self.is_stationary or self._node_bound >= self.cutoff:
                break
            if step @ last_step < 0 and envelope_error > tolerance / 2:
                # The steps jump to and fro across the optimum, so shorten them.
                factors, radius = middle, np.abs(step).max() / 4
            last_step = step
        # Only with the tunables fixed is a point sure to meet the limits.
        if not self.value <= last + self._tolerance(last) / 2 < np.inf:
            self._solve(self._around(factors, 0.0))
        self.is_stationary &= self.value <= last + self._tolerance(last)

    def _around(self, factors: Array, radius: float) -> Array:
        """The root, with the tunables within a relative ``radius`` of their ``factors``."""
        box, tunables = self.root.copy(), self.relaxation.core.tunables
        if radius < np.inf:
            near = np.clip([factors * (1 - radius), factors * (1 + radius)], *self.root)
            box[:, tunables] = near[:, tunables]
        return box

    @property
    def _target(self) -> float:
        """The heuristics' cutoff. It is tighter than the gap needs, which shortens the proof."""
        return np.inf if self.best is None else self.value - self._tolerance(self.value) / 3

    def _solve(self, box: Array, *, is_node: bool = False, tangent: Array | None = None) -> Point:
        """Solve round by round, until the box is settled or its products are the larger error."""
        relaxation = self.relaxation
        relaxation.restrict(box, tangent)
        is_convex = relaxation.core.is_convex(box)
        tolerance, last_error = 0.0, np.inf
        for _ in range(_MOST_ROUNDS):
            cutoff = self.cutoff if is_node else self._target
            point = relaxation.solve(cutoff, self.deadline, tolerance)
            if is_node:
                self._node_bound = max(self._node_bound, point.lower_bound)
            self._node_rounds += is_node
            self._policy_rounds += not is_node
            if self.report:
                self.report(self)
            if point.status != "solved" or point.lower_bound >= cutoff:
                break
            if self._is_unproved(point, cutoff):
                break
            tolerance = self._tolerance(point.value) / (2 if is_node else 4)
            envelope_error = point.product_errors.sum()
            if not is_convex and envelope_error > 0 and point.cut_error <= envelope_error / 2:
                break
            if tangent is not None:
                if not point.can_improve or point.cut_error <= max(tolerance, point.surplus / 2):
                    break
                continue
            error = point.cut_error + envelope_error
            is_feasible = point.violation <= _NEARLY_FEASIBLE
            is_due = is_feasible and error <= max(tolerance, last_error / 30)
            if is_due or not point.can_improve:
                if point.is_unbounded and is_convex and point.violation <= 1e-3:
                    raise InputError(NO_MINIMUM, "cost")
                last_error = error
                if self._try_incumbent(point) and not is_node and error <= tolerance:
                    break
            # Given the new cutoff, the LP can tighten a proof that falls short of it.
            can_prove = is_node and self.cutoff < cutoff and self.cutoff <= point.claim
            if not (point.can_improve or can_prove) or point.lower_bound >= self.cutoff:
                break
        return point

    def _try_incumbent(self, point: Point) -> bool:
        verdict = self.check(point)
        if verdict is not None and verdict[0] < self.value:
            self.value, self.best = verdict
        return verdict is not None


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
    places = core.envelopes.places
    before, after = (np.minimum(x[1] - x[0], 1e9)[places].prod(axis=1) for x in (box, part))
    weights = point.product_errors * (before > 0)
    if not weights.any():
        return 1.0
    return float(weights @ (after / np.maximum(before, 1e-300)) / weights.sum())
