"""Lower bounds on a compiled model over a box, by cuts in HiGHS or by Newton steps."""

from __future__ import annotations

import numpy as np

from .._problem.arrays import Array, Indices
from .compiler import Compiled
from .core import Core
from .cutting import CuttingPlanes
from .inspection import Inspector, Point
from .newton.engine import NewtonSteps

MODE = "cuts"


class Relaxation:
    def __init__(self, compiled: Compiled) -> None:
        self.core = Core(compiled)
        self._inspector = Inspector(self.core)
        self._cuts: CuttingPlanes | None = None
        self._newton: NewtonSteps | None = None
        self._box = self.core.root
        self._is_left_to_cuts = False
        self.rounds = 0
        self.fails = 0

    def follow(self, rows: Indices, averages: list[int]) -> None:
        """Take up the compiled rows that were read again, and the averages that changed."""
        self.core.follow(bool(averages))
        self._inspector = Inspector(self.core)
        if self._cuts is not None:
            self._cuts.follow(self._inspector, np.searchsorted(self.core.rows, rows), averages)
        if self._newton is not None:
            self._newton.follow(self._inspector)

    def restrict(self, box: Array) -> None:
        self._box, self._engine = box, None

    def solve(self, cutoff: float, deadline: float, enough: float) -> Point:
        self.rounds += 1
        if (self._box[0] > self._box[1]).any():
            return Point("infeasible", np.inf)
        if self._engine is None:
            self._engine = self._newton_steps() if MODE == "newton" else self._cutting_planes()
            self._engine.restrict(self._box)
        point = self._engine.solve(cutoff, deadline, enough)
        if point is None:
            self.fails += 1
            self._engine = cuts = self._cutting_planes()
            cuts.restrict(self._box)
            if (x := self._newton.last_point) is not None:
                cuts.aim_at(x)
            point = cuts.solve(cutoff, deadline, enough)
        return point

    def _cutting_planes(self) -> CuttingPlanes:
        self._cuts = self._cuts or CuttingPlanes(self.core, self._inspector)
        return self._cuts

    def _newton_steps(self) -> NewtonSteps:
        self._newton = self._newton or NewtonSteps(self.core, self._inspector)
        return self._newton
