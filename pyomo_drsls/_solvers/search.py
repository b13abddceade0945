"""Spatial branch and bound over a relaxation. With the tunables fixed, it is one convex solve."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array
from .branching import shrinkage, split
from .inspection import Point
from .linear import OutOfTimeError
from .relaxation import Relaxation

Found = TypeVar("Found")

# Gaps below this, in the program's objective, are within the LP's tolerance.
_LEAST_GAP = 2e-8
# A point that breaks its rows by more than this is not worth judging.
_NEARLY_FEASIBLE = 1e-6
_MOST_ROUNDS = 2000
_MOST_TANGENTS = 10
# A point that promises fewer gaps than this gets one solve at its own tunables instead.
_WORTH_A_DESCENT = 30
# The share of all rounds that may go into looking for policies, as against bounds.
_POLICY_SHARE = 0.4
# A box is solved again, and not split, if narrowing has left less than this of its error.
_NARROWED = 0.7


@dataclass(eq=False)
class Search(Generic[Found]):
    """One search of ``root``, and afterwards its outcome: ``best``, its ``value`` and a ``bound``.

    ``judge`` turns a point into a checked answer and its value, or into None. ``stop`` says why
    the search ended early, if it did.
    """

    relaxation: Relaxation
    root: Array
    judge: Callable[[Point], tuple[float, Found] | None]
    gap: float
    deadline: float = np.inf
    most_nodes: float = np.inf
    report: Callable[[Search[Found]], None] | None = None
    best: Found | None = None
    value: float = np.inf
    nodes: int = 0
    stop: str = ""
    is_stationary: bool = False
    _open: list[tuple[float, int, Array, int]] = field(default_factory=list)
    _closed: float = np.inf
    _current: float = -np.inf
    _node_rounds: int = 0
    _policy_rounds: int = 0

    @property
    def bound(self) -> float:
        """No point of the root has a lower value; this is proved."""
        waiting = self._open[0][0] if self._open else np.inf
        return min(self._closed, self._current, waiting, self.value)

    @property
    def cutoff(self) -> float:
        """A box whose bound reaches this holds nothing worth finding."""
        return np.inf if self.best is None else self.value - self._tolerance(self.value)

    @property
    def is_closed(self) -> bool:
        """Whether ``best`` is optimal within the gap or, if there is none, nothing is feasible."""
        return self.bound >= self.cutoff

    def descend(self, factors: Array) -> None:
        """Look for a local optimum near ``factors``. This proves no bound."""
        with self._stoppable():
            self._descend(factors)

    def explore(self) -> None:
        """Close the gap."""
        order = itertools.count()
        self._open = [(-np.inf, 0, self.root, 0)]
        with self._stoppable():
            while self._open and self._open[0][0] < self.cutoff:
                if self.nodes >= self.most_nodes:
                    self.stop = "the node limit"
                    return
                self._current = self._open[0][0]
                _, _, box, detours = heapq.heappop(self._open)
                self.nodes += 1
                children = self._settle(box, detours)
                for child, count in children:
                    heapq.heappush(self._open, (self._current, -next(order), child, count))
                if not children:
                    self._closed = min(self._closed, self._current)
                self._current = np.inf
            self._current = np.inf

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

    def _settle(self, whole: Array, detours: int) -> list[tuple[Array, int]]:
        """Bound a box, and give the parts of it that are still open."""
        core = self.relaxation.core
        box = self._narrow(whole)
        if box is None:
            return []
        point = self._tighten(box, is_node=True)
        if point.status == "solved" and self._current < self.cutoff and not core.is_convex(box):
            self._seek_policy(point)
        left = self._narrow(box) if self._current < self.cutoff else None
        if left is None:
            return []
        if point.status == "solved" and shrinkage(core, point, box, left) < _NARROWED:
            return [(left, detours)]
        return split(core, left, point, detours)

    def _narrow(self, box: Array) -> Array | None:
        if self.best is None:
            return box
        narrowed = self.relaxation.narrow(box, self.cutoff, self.deadline)
        if narrowed is not box:
            self._closed = min(self._closed, self.cutoff)
        if narrowed is None:
            self._current = max(self._current, self.cutoff)
        return narrowed

    def _seek_policy(self, point: Point) -> None:
        """Look for a policy near a box's point, if that promises a better one."""
        error = point.cut_error + point.product_errors.sum()
        tolerance = self._tolerance(point.value)
        promise = self.value - point.value - error
        has_time = self._policy_rounds <= _POLICY_SHARE * (self._policy_rounds + self._node_rounds)
        if error >= tolerance / 2 and not (has_time and promise > tolerance / 2):
            return
        self._offer(point)
        factors = point.raised[self.relaxation.core.factors]
        if self._current < self.cutoff and promise > _WORTH_A_DESCENT * tolerance:
            self._descend(factors)
        elif self._current < self.cutoff:
            self._tighten(self._around(factors, 0.0))

    def _descend(self, factors: Array) -> None:
        """Successive linearisation: each product is replaced by its tangent at the last point."""
        core = self.relaxation.core
        last, last_step, radius = np.inf, np.zeros(len(core.tunables)), np.inf
        for _ in range(0 if core.is_convex(self.root) else _MOST_TANGENTS):
            point = self._tighten(self._around(factors, radius), tangent=factors)
            if self.best is not None and point.bound >= self._aim:
                self.is_stationary = True
                return
            if point.status != "solved" or point.runs_away:
                break
            self._offer(point)
            reached, tolerance = point.raised[core.factors], self._tolerance(point.value)
            middle = (factors + reached) / 2
            steps = (reached - factors) / np.maximum(np.abs(middle), 1e-9)
            step, hidden = steps[core.tunables], point.product_errors.sum()
            change = abs(point.value - last)
            if not self.nodes:
                # With no proof to follow, skip the solve that only confirms a short step: what
                # another could gain is of second order in it.
                moves = np.abs(steps)[core.envelopes.places].max(axis=1)
                change = min(change, point.product_costs @ moves**2 / 4)
            self.is_stationary = max(change, hidden) < tolerance / 2
            factors, last = reached, point.value + hidden
            if self.is_stationary or self._current >= self.cutoff:
                break
            if step @ last_step < 0 and hidden > tolerance / 2:
                # The steps jump to and fro across the optimum, so shorten them.
                factors, radius = middle, np.abs(step).max() / 4
            last_step = step
        # Only with the tunables fixed is a point sure to meet the limits.
        if not self.value <= last + self._tolerance(last) / 2 < np.inf:
            self._tighten(self._around(factors, 0.0))
        self.is_stationary &= self.value <= last + self._tolerance(last)

    def _around(self, factors: Array, radius: float) -> Array:
        """The root, with the tunables within a relative ``radius`` of their ``factors``."""
        box, tunables = self.root.copy(), self.relaxation.core.tunables
        if radius < np.inf:
            near = np.clip([factors * (1 - radius), factors * (1 + radius)], *self.root)
            box[:, tunables] = near[:, tunables]
        return box

    @property
    def _aim(self) -> float:
        """A policy is sought until it is better than the gap asks, which shortens the proof."""
        return np.inf if self.best is None else self.value - self._tolerance(self.value) / 3

    def _tighten(self, box: Array, *, is_node: bool = False, tangent: Array | None = None) -> Point:
        """Solve round by round, until the box is settled or its products are the larger error."""
        relaxation = self.relaxation
        relaxation.restrict(box, tangent)
        is_convex = relaxation.core.is_convex(box)
        enough, judged = 0.0, np.inf
        for _ in range(_MOST_ROUNDS):
            point = relaxation.solve(self.cutoff if is_node else self._aim, self.deadline, enough)
            if is_node:
                self._current = max(self._current, point.bound)
            self._node_rounds += is_node
            self._policy_rounds += not is_node
            if self.report:
                self.report(self)
            if point.status != "solved" or point.bound >= (self.cutoff if is_node else self._aim):
                break
            enough = self._tolerance(point.value) / (2 if is_node else 4)
            hidden = point.product_errors.sum()
            if not is_convex and hidden > 0 and point.cut_error <= hidden / 2:
                break
            if tangent is not None:
                if point.cut_error <= max(enough, point.overshoot / 2) or not point.can_improve:
                    break
                continue
            error = point.cut_error + hidden
            is_due = point.breach <= _NEARLY_FEASIBLE and error <= max(enough, judged / 30)
            if is_due or not point.can_improve:
                if point.runs_away and is_convex and point.breach <= 1e-3:
                    raise InputError(
                        "has no minimum: it keeps falling as the inputs grow; add limits on the "
                        "inputs, or a cost on them",
                        "cost",
                    )
                judged = error
                if self._offer(point) and not is_node and error <= enough:
                    break
            if not point.can_improve or point.bound >= self.cutoff:
                break
        return point

    def _offer(self, point: Point) -> bool:
        verdict = self.judge(point)
        if verdict is not None and verdict[0] < self.value:
            self.value, self.best = verdict
        return verdict is not None
