"""Spatial branch and bound over a relaxation. With the tunables fixed, it is a cutting-plane loop."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array
from .branching import split
from .linear import OutOfTimeError
from .inspection import Point
from .relaxation import Relaxation

Found = TypeVar("Found")

# Gaps below this, in the program's objective, are within the LP's tolerance.
_LEAST_GAP = 2e-8
# A point that breaks its rows by more than this is not worth judging.
_NEARLY_FEASIBLE = 1e-6
_MOST_ROUNDS = 5000


@dataclass(eq=False)
class Search(Generic[Found]):
    """One search, and afterwards its outcome: ``best``, its ``value`` and a proved ``bound``.

    ``judge`` turns a point into a checked answer and its value, or into None. ``stop`` says why
    the search ended early, if it did.
    """

    relaxation: Relaxation
    judge: Callable[[Point], tuple[float, Found] | None]
    gap: float
    deadline: float = np.inf
    most_nodes: float = np.inf
    report: Callable[[Search[Found]], None] | None = None
    best: Found | None = None
    best_point: Point | None = None
    value: float = np.inf
    nodes: int = 0
    stop: str = ""
    _open: list[tuple[float, int, Array, int]] = field(default_factory=list)
    _closed: float = np.inf
    _current: float = -np.inf
    _probe_solves: int = 0

    @property
    def bound(self) -> float:
        waiting = self._open[0][0] if self._open else np.inf
        return min(self._closed, self._current, waiting, self.value)

    @property
    def is_closed(self) -> bool:
        """Whether ``best`` is optimal within the gap or, if there is none, nothing is feasible."""
        return self.bound >= self.cutoff

    def run(self, box: Array, guess: Array | None = None) -> Search[Found]:
        """Search ``box``, after trying the tunables at ``guess``."""
        try:
            if guess is not None:
                self._probe(guess, box)
            self._explore(box)
        except OutOfTimeError:
            self.stop = "the time limit"
        except KeyboardInterrupt:
            self.stop = "Ctrl-C"
        return self

    @property
    def cutoff(self) -> float:
        """A box whose bound reaches this holds nothing worth finding."""
        return np.inf if self.best is None else self.value - self._tolerance(self.value)

    def _tolerance(self, value: float) -> float:
        if self.gap == np.inf:
            return np.inf
        # A little inside the gap, so that it still holds after rounding and a change of units.
        return max(0.999 * self.gap * abs(value), _LEAST_GAP)

    def _explore(self, root: Array) -> None:
        order = itertools.count()
        self._open = [(-np.inf, 0, root, 0)]
        self._first_solve = self.relaxation.rounds
        while self._open and self._open[0][0] < self.cutoff:
            if self.nodes >= self.most_nodes:
                self.stop = "the node limit"
                return
            self._current = self._open[0][0]
            _, _, box, detours = heapq.heappop(self._open)
            self.nodes += 1
            children = self._settle(box, root, detours)
            for child, child_detours in children:
                heapq.heappush(self._open, (self._current, -next(order), child, child_detours))
            if not children:
                self._closed = min(self._closed, self._current)
            self._current = np.inf
            if self.report:
                self.report(self)

    def _settle(self, box: Array, root: Array, detours: int) -> list[tuple[Array, int]]:
        """Bound a box, and give the parts of it that are still open."""
        core = self.relaxation.core
        narrowed = self._narrow(box)
        if narrowed is None:
            return []
        point = self._tighten(narrowed, is_node=True)
        if point.status == "solved" and self._current < self.cutoff:
            self._seek_policy(point, narrowed, root)
        if self._current >= self.cutoff:
            return []
        box = self._narrow(narrowed) if AFTER else narrowed
        if box is None:
            return []
        if AFTER and point.status == "solved":
            areas = [np.minimum(x[1] - x[0], 1e9)[core.envelopes.places].prod(axis=1) for x in (box, narrowed)]
            left = point.product_errors @ (areas[0] / np.maximum(areas[1], 1e-300))
            if left < AFTER * point.product_errors.sum():
                return [(box, detours)]
        return split(core, box, point, detours)

    def _narrow(self, box: Array) -> Array | None:
        if self.best is None or self.relaxation.core.is_convex(box) or not TRUST:
            return box
        self._closed = min(self._closed, self.cutoff)
        narrowed = self.relaxation.narrow(box, self.cutoff, self.deadline)
        if narrowed is None:
            self._current = max(self._current, self.cutoff)
        return narrowed

    def _seek_policy(self, point: Point, box: Array, root: Array) -> None:
        """Solve at the point's own tunables if that promises a better policy."""
        relaxation = self.relaxation
        if (box[0] == box[1])[relaxation.core.tunables].all():
            return
        error = point.cut_error + point.product_errors.sum()
        tolerance = self._tolerance(point.value)
        share = self._probe_solves / (relaxation.rounds - self._first_solve + 1)
        promising = point.value + error < self.value - tolerance / 2
        if error < tolerance / 2 or (promising and share < SHARE):
            self._offer(point)
            if self._current < self.cutoff:
                self._probe(point.x[relaxation.core.factors[relaxation.core.tunables]], root)

    def _probe(self, tunables: Array, root: Array) -> None:
        relaxation = self.relaxation
        before, box = relaxation.rounds, root.copy()
        box[:, relaxation.core.tunables] = np.clip(tunables, *root[:, relaxation.core.tunables])
        self._tighten(box, is_node=False)
        self._probe_solves += relaxation.rounds - before

    def _tighten(self, box: Array, *, is_node: bool) -> Point:
        """Add cuts until the box is settled, or its envelopes are the larger error."""
        relaxation = self.relaxation
        relaxation.restrict(box)
        is_convex = (box[0] == box[1])[relaxation.core.tunables].all()
        enough, checked = 0.0, np.inf
        for _ in range(_MOST_ROUNDS):
            point = relaxation.solve(self.cutoff, self.deadline, enough)
            if is_node:
                self._current = max(self._current, point.bound)
            if point.status != "solved" or point.bound >= self.cutoff:
                break
            enough = self._tolerance(point.value) / 2
            hidden = point.product_errors.sum()
            if not is_convex and point.cut_error <= RATIO * hidden and hidden > 0:
                break
            if not is_node and self._open:
                # A policy need not be much better than the bound can show yet.
                enough = max(enough, LOOSE * (point.value - self._current))
            error = point.cut_error + hidden
            if not point.can_improve or (
                point.breach <= _NEARLY_FEASIBLE and error <= max(enough, checked / 30)
            ):
                if point.runs_away and is_convex and point.breach <= 1e-3:
                    raise InputError(
                        "has no minimum: it keeps falling as the inputs grow; add limits on the "
                        "inputs, or a cost on them",
                        "cost",
                    )
                checked = error
                if self._offer(point) and not is_node and error <= enough:
                    break
            if not point.can_improve or point.bound >= self.cutoff:
                break
            if is_node and self.report:
                self.report(self)
        return point

    def _offer(self, point: Point) -> bool:
        verdict = self.judge(point)
        if verdict is not None and verdict[0] < self.value:
            self.value, self.best, self.best_point = *verdict, point
        return verdict is not None


SHARE = 0.3
TRUST = 0.7
AFTER = 0.8
RATIO = 0.5
LOOSE = 0.1
