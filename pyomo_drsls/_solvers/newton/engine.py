"""Newton steps on one box after another, each started from an early iterate of an earlier one."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._problem.arrays import Array
from ..core import Core
from ..inspection import Inspector, Plane, Point
from ..linear import OutOfTimeError
from .assembly import ConicProgram
from .method import Iterate, dual_bound, iterates
from .space import UnsuitableError
from .trimming import Trimmer

P = dict(anchor=0.3, tight=1e9, head=0.5, unproved=1e-4, first=1e-2, mu=0.3, abs=1, most=100, breach=1e-3, shrink=0.2, floor=1.0, keep=1)


class NewtonSteps:
    """``solve`` gives None where the steps fail, which leaves the box to HiGHS."""

    def __init__(self, core: Core, inspector: Inspector) -> None:
        self._core, self._inspector = core, inspector
        self._trimmer = Trimmer(core)
        self._working = np.zeros(len(core.columns), dtype=bool)
        of_limits = [x.origin is not None and x.origin[0] > 0 for x in core.compiled.ledger.averages]
        self._working[core.averages.columns] = np.logical_not(of_limits)
        self._program: ConicProgram | None = None
        self._anchor: Iterate | None = None
        self._run: Iterator[Iterate] | None = None
        self._box = core.root
        self._is_warm = False
        self._wanted = np.inf
        self.is_suitable = True
        self.last_point: Array | None = None
        self.steps = 0

    def follow(self, inspector: Inspector) -> None:
        """Take up the core's new rows and averages."""
        self._inspector, self._program = inspector, None

    def restrict(self, box: Array) -> None:
        self._box, self._run, self.last_point = box, None, None

    def solve(self, cutoff: float, deadline: float, enough: float) -> Point | None:
        """Go on until the gap has shrunk enough to look again."""
        try:
            with np.errstate(all="ignore"):
                point = self._advance(cutoff, deadline, enough)
                if point is None and self._is_warm:
                    self._anchor = self._run = None
                    point = self._advance(cutoff, deadline, enough)
        except UnsuitableError:
            self.is_suitable = False
            return None
        return point

    def _advance(self, cutoff: float, deadline: float, enough: float) -> Point | None:
        if self._program is None:
            self._program = ConicProgram(self._core, self._working)
        program, offset = self._program, self._core.program.offset
        if self._run is None:
            self._run, self._wanted, self._anchored = self._begin(program), np.inf, False
        for at in self._run:
            self.steps += 1
            if time.monotonic() > deadline:
                raise OutOfTimeError
            size = max(abs(at.value + offset), 1e-2)
            if not self._anchored and at.gap < P["anchor"] * size and at.breach < 0.1:
                if self._anchor is None or not P["keep"]:
                    self._anchor = at
                self._anchored = True
            if at.lagrangian + offset >= cutoff and at.gap < P["tight"] * (at.lagrangian + offset - cutoff):
                bound, plane = self._proof(program, at)
                if bound >= cutoff:
                    return Point("cut_off", bound, plane=plane)
            if at.z.max() > 1e7 and dual_bound(program.system, None, self._pinned, at)[0] > 0:
                return Point("infeasible", np.inf)
            headroom = P["head"] * abs(cutoff - at.value - offset)
            if at.gap <= min(self._wanted, P["first"] * size, max(headroom, 1e-9)) and at.breach <= P["breach"]:
                bound, plane = self._proof(program, at)
                if plane is not None or at.gap < P["unproved"] * size:
                    self._wanted = P["shrink"] * at.gap
                    return replace(self._point(program, at, bound, enough), plane=plane)
        return None

    def _proof(self, program: ConicProgram, at: Iterate) -> tuple[float, Plane | None]:
        bound, slopes = dual_bound(program.system, program.cost, self._pinned, at)
        bound += self._core.program.offset
        return bound, program.plane(bound, at.z, self._box, slopes) if bound > -np.inf else None

    def _point(self, program: ConicProgram, at: Iterate, bound: float, enough: float) -> Point:
        x = self.last_point = self._trimmer.trim(program.point(at.u), self._box)
        prices = program.prices(at.z)[self._inspector.rows]
        point, needs = self._inspector.inspect(x, prices, bound, enough)
        relaxed = np.zeros(len(self._working), dtype=bool)
        relaxed[self._core.averages.columns] = relaxed[self._core.caps] = True
        missing = needs.columns & relaxed & ~self._working
        if missing.any() and point.breach > 10 * at.breach:
            self._working |= missing
            self._program = self._anchor = self._run = None
        gap = abs(at.value - at.lagrangian) + at.gap
        breach = max(point.breach, at.breach)
        return replace(point, cut_error=point.cut_error + gap / 2, breach=breach, can_improve=True)

    def _begin(self, program: ConicProgram) -> Iterator[Iterate]:
        system, anchor = program.system, self._anchor
        self._is_warm = anchor is not None and len(anchor.s) == len(system.limits)
        if anchor is not None and self._is_warm:
            u, s, z = anchor.u.copy(), anchor.s.copy(), anchor.z.copy()
            self._pinned = program.restrict(self._box, u)
            span, mean = program.box_span, anchor.gap / system.degree
            slack = (system.limits - system.apply(u))[span]
            s[span] = np.maximum(np.abs(slack) * P["abs"], np.maximum(slack, P["floor"] * np.sqrt(mean)))
            z[span] = np.maximum(mean / s[span], np.minimum(z[span] * program.box_used, P["most"] * mean / s[span]))
        else:
            u = np.zeros(system.size)
            u[program.space.size : len(program.cost)] = 1.0
            self._pinned = program.restrict(self._box, u)
            for block in system.blocks:
                block.settle(u, 1.0)
            s, z = system.limits - system.apply(u), np.empty(len(system.limits))
            for cone in system.cones:
                cone.centre(s, z, 1.0, P["mu"])
        return iterates(system, program.cost, self._pinned, u, s, z)
