"""Lower bounds on a compiled model over a box, by cuts in HiGHS or by Newton steps.

Which is faster depends on the model. The choice rests on counts of work and never on a clock, so
a solve can be repeated exactly.
"""

from __future__ import annotations

import numpy as np

from .._problem.arrays import Array, Indices
from .compiler import Compiled
from .core import Core
from .cutting import CuttingPlanes
from .inspection import Inspector, Plane, Point
from .newton.engine import NewtonSteps
from .screen import Screen

# Rough microseconds, fitted on the benchmark's problems. Only their ratios matter.
_STEP, _STEP_PER_PIECE, _STEP_PER_CUBE = 1400.0, 0.2, 1e-4
_ROUND, _PIVOT, _PIVOT_PER_ENTRY = 1500.0, 20.0, 0.005
_BOX_PER_CUBE = 1.5e-4
_STEPS_PER_BOX, _STEPS_FROM_COLD = 10, 30
MODE = ""


class Relaxation:
    """``restrict`` it to a box, then ``solve`` until the point is good enough."""

    def __init__(self, compiled: Compiled) -> None:
        self.core = core = Core(compiled)
        self.rounds = 0
        self.fails = 0
        self._inspector = Inspector(core)
        self._cuts: CuttingPlanes | None = None
        self._newton: NewtonSteps | None = None
        self._screen: Screen | None = None
        self._planes: list[Plane] = []
        self._box = core.root
        self._engine: CuttingPlanes | NewtonSteps | None = None
        self._work = 0.0
        self._newton_failed = False

        scaled = compiled.ledger.scaled
        pieces = sum(len(atom.offset) for atom in scaled.cost.atoms) * len(scaled.samples)
        gains = compiled.ledger.phi.free[scaled.layout.output_size :].sum()
        self._step_work = _STEP + _STEP_PER_PIECE * pieces + _STEP_PER_CUBE * float(gains) ** 3
        box_work = _BOX_PER_CUBE * len(core.columns) ** 3
        self._prefers_newton = box_work > _STEPS_PER_BOX * self._step_work
        if MODE:
            self._prefers_newton = MODE == "newton"

    def follow(self, rows: Indices, averages: list[int]) -> None:
        """Take up the compiled rows that were read again, and the averages that changed."""
        self.core.follow(bool(averages))
        self._inspector, self._screen, self._planes = Inspector(self.core), None, []
        if self._cuts is not None:
            self._cuts.follow(self._inspector, np.searchsorted(self.core.rows, rows), averages)
        if self._newton is not None:
            self._newton.follow(self._inspector)

    def narrow(self, box: Array, cutoff: float, deadline: float) -> Array | None:
        """What is left of ``box`` by the evidence of earlier solves, if anything."""
        self._screen = self._screen or Screen(self.core)
        for plane in self._planes:
            self._screen.learn(plane)
        self._planes = []
        return self._screen.narrow(box, cutoff, deadline)

    def restrict(self, box: Array) -> None:
        self._box, self._engine, self._work = box, None, 0.0
        # With no feedback there is no interior to step through, and little for cuts to learn.
        names = self.core.compiled.tunables
        at_floor = (box[1] <= self.core.root[0])[self.core.tunables]
        self._newton_failed = "rho" in names and bool(at_floor.any() and self._has_gain_cap)

    @property
    def _has_gain_cap(self) -> bool:
        return self.core.compiled.ledger.scaled.radii.gamma1 > 0

    def solve(self, cutoff: float, deadline: float, enough: float) -> Point:
        """One more round. Errors in the cost below ``enough`` are not worth cuts."""
        if (self._box[0] > self._box[1]).any():
            return Point("infeasible", np.inf)
        self.rounds += 1
        point = None
        if self._prefers_newton and not self._newton_failed:
            point = self._solve_by_newton(cutoff, deadline, enough)
        if point is None:
            point = self._solve_by_cuts(cutoff, deadline, enough)
            if point.status == "unknown" and not self._newton_failed:
                point = self._solve_by_newton(cutoff, deadline, enough) or point
        if point.plane is not None:
            self._planes.append(point.plane)
        return point

    def _solve_by_newton(self, cutoff: float, deadline: float, enough: float) -> Point | None:
        newton = self._newton = self._newton or NewtonSteps(self.core, self._inspector)
        if self._engine is not newton:
            self._engine = newton
            newton.restrict(self._box)
        point = newton.solve(cutoff, deadline, enough) if newton.is_suitable else None
        self._newton_failed = point is None
        self.fails += point is None
        return point

    def _solve_by_cuts(self, cutoff: float, deadline: float, enough: float) -> Point:
        cuts = self._cuts = self._cuts or CuttingPlanes(self.core, self._inspector)
        if self._engine is not cuts:
            if isinstance(self._engine, NewtonSteps) and self._engine.last_point is not None:
                cuts.aim_at(self._engine.last_point)
            self._engine = cuts
            cuts.restrict(self._box)
        before = cuts.lp.pivots
        point = cuts.solve(cutoff, deadline, enough)
        pivot_work = _PIVOT + _PIVOT_PER_ENTRY * cuts.lp.n_entries
        self._work += _ROUND + (cuts.lp.pivots - before) * pivot_work
        if self._work > _STEPS_FROM_COLD * self._step_work and not MODE:
            self._prefers_newton = True
        return point
