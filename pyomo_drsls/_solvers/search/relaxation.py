"""Lower bounds on a compiled model over a box, by cuts in HiGHS or by Newton steps.

Which is faster depends on the model. The choice rests on counts of work and never on a clock, so
a solve can be repeated exactly.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ..._problem.arrays import Array, Indices
from ..compiler import Compiled
from ..core import Core, Proof, Region
from .cutting_planes import CuttingPlanes, multicut_size
from .inspection import Inspector, Point
from .newton.engine import NewtonSteps
from .tightening import BoundTightening

# Work, in rough microseconds fitted on the benchmark's problems. Only the ratios matter.
# A Newton step: a fixed part, a part per piece and sample, and one per cube of Φu's free entries.
_STEP, _STEP_PER_PIECE, _STEP_PER_CUBE = 1400.0, 0.2, 1e-4
# A round of cuts: a fixed part, and for each pivot a fixed part and one per entry of the LP.
_ROUND, _PIVOT, _PIVOT_PER_ENTRY = 1500.0, 20.0, 0.005
# A box by cuts, per cube of the LP's columns, and the tightening of a box.
_BOX_PER_CUBE, _TIGHTENING = 1.5e-4, 8000.0
# The steps that a box takes, warm and cold, and the boxes' worth of work that the first cuts take.
# Cuts hand over once a box has cost them as much as Newton steps from cold.
_STEPS_PER_BOX, _STEPS_FROM_COLD, _BOXES_FROM_COLD = 10, 30, 10

# The work on one box after which cuts go to single samples: about a fifth of what that will take.
_MULTICUT, _MULTICUT_PER_SQUARE = 2e5, 0.5

_MOST_PROOFS = 50
# A Φ whose free entries are all below this, relative to typical ones, is as good as no feedback.
_LEAST_FEEDBACK = 3e-3


class Relaxation:
    """``restrict`` it to a box, then ``solve`` until the point is good enough.

    ``engine`` is ``"auto"``, ``"highs"`` (cuts alone) or ``"newton"`` (cuts only where steps fail).
    ``engines`` names those that have done any work.
    """

    def __init__(self, compiled: Compiled, engine: str = "auto") -> None:
        self.core = core = Core(compiled)
        self.inspector = Inspector(core)
        self._cuts: CuttingPlanes | None = None
        self._newton: NewtonSteps | None = None
        self._tightening: BoundTightening | None = None
        self.proofs: deque[Proof] = deque(maxlen=_MOST_PROOFS)
        self._region = Region(core.root, core.root)
        self._engine: CuttingPlanes | NewtonSteps | None = None
        self._work = self._box_work = 0.0
        self._newton_failed = self._has_started_over = False
        self._choice = engine
        self.engines: set[str] = set()

        scaled = compiled.metadata.scaled
        pieces = sum(len(atom.offset) for atom in scaled.cost.atoms) * len(scaled.samples)
        gains = compiled.metadata.phi.free[scaled.layout.output_size :].sum()
        self._step_work = _STEP + _STEP_PER_PIECE * pieces + _STEP_PER_CUBE * float(gains) ** 3
        box_work = _BOX_PER_CUBE * len(core.columns) ** 3
        box_work *= compiled.metadata.formulation.cut_work
        self.prefers_newton = engine == "newton" or box_work > _STEPS_PER_BOX * self._step_work
        self._starts_by_newton = _BOXES_FROM_COLD * box_work > _STEPS_FROM_COLD * self._step_work
        # With cones in the core, a round on the averages is already nearly as dear.
        per_square = _MULTICUT_PER_SQUARE / (5 if core.cones else 1)
        self._multicut_work = _MULTICUT + per_square * multicut_size(core) ** 2

    def update(self, rows: Indices, averages: list[int]) -> None:
        """Reload the compiled ``rows`` and ``averages`` that a new initial condition changed."""
        self.core.update(bool(averages))
        self.inspector, self._tightening = Inspector(self.core), None
        self.proofs.clear()
        if self._cuts is not None and self._cuts.multicut and averages:
            self._cuts = None
        if self._cuts is not None:
            self._cuts.update(self.inspector, np.searchsorted(self.core.rows, rows), averages)
        if self._newton is not None:
            self._newton.update(self.inspector)

    def tighten(self, box: Array, root: Array, cutoff: float, deadline: float) -> Array | None:
        """Tighten ``box`` with Benders cuts from earlier solves; return None if it is pruned."""
        # Where boxes are cheap to solve, tightening costs more than it saves.
        if self.core.is_convex(box) or self._box_work < _TIGHTENING:
            return box
        if self._tightening is None or self._tightening.level < cutoff:
            self._tightening = BoundTightening(self.core, self.inspector.sublevel)
        while self.proofs:
            if (proof := self.proofs.pop()).level >= cutoff:
                self._tightening.add_benders_cut(proof)
        self.engines.add("highs")
        return self._tightening.tighten(box, root, cutoff, deadline)

    def restrict(self, box: Array, tangent: Array | None = None) -> None:
        """With a ``tangent`` point of the factors, solves bound only the linearised model."""
        self._region = Region(box, box if tangent is None else np.array([tangent, tangent]))
        self._box_work += (self._work - self._box_work) / 4
        self._engine, self._work = None, 0.0
        self._newton_failed = self._choice == "highs" or not self._has_interior(box)
        self._has_started_over = False
        # Cuts pay for their start only over many boxes, and a convex first one may be the last.
        self._starts_by_newton &= self._cuts is self._newton is None and self.core.is_convex(box)

    def _has_interior(self, box: Array) -> bool:
        """Whether the tunables allow feedback. If not, Newton steps stall and cuts are quick."""
        compiled = self.core.compiled
        largest = box[1, self.core.tunables] * compiled.scales[list(compiled.tunables.values())]
        return compiled.metadata.formulation.allows_feedback(compiled.metadata.scaled, *largest)

    def solve(self, cutoff: float, deadline: float, tolerance: float) -> Point:
        """Run one more round. Errors in the cost below ``tolerance`` get no cuts."""
        if (self._region.box[0] > self._region.box[1]).any():
            return Point("infeasible", np.inf)
        point = None
        if (self.prefers_newton or self._starts_by_newton) and not self._newton_failed:
            point = self._solve_by_newton(cutoff, deadline, tolerance)
        if point is None:
            point = self._solve_by_cuts(cutoff, deadline, tolerance)
        if point.status == "unknown" and not self._newton_failed:
            point = self._solve_by_newton(cutoff, deadline, tolerance) or point
        if point.status == "unknown" and not self._has_started_over:
            # Nearly parallel cuts can leave HiGHS stuck, and new ones seldom do so again.
            self._cuts = CuttingPlanes(self.core, self.inspector, is_restart=True)
            self._engine, self._has_started_over = None, True
            proved = point.lower_bound
            point = self._solve_by_cuts(cutoff, deadline, tolerance)
            point = replace(point, lower_bound=max(point.lower_bound, proved))
        if point.proof is not None:
            self.proofs.append(point.proof)
        return point

    def _solve_by_newton(self, cutoff: float, deadline: float, tolerance: float) -> Point | None:
        newton = self._newton = self._newton or NewtonSteps(self.core, self.inspector)
        if self._engine is not newton:
            self._engine = newton
            newton.restrict(self._region)
        before = newton.steps
        point = newton.solve(cutoff, deadline, tolerance) if newton.is_suitable else None
        self._work += (newton.steps - before) * self._step_work
        self._newton_failed = point is None
        if newton.steps > before:
            self.engines.add("newton")
        if point is None or point.status != "solved" or self._cuts is not None:
            return point
        if self.core.largest_gain(point.x) < _LEAST_FEEDBACK:
            # Without feedback the cuts finish in a round or two, and at an exact vertex.
            self.prefers_newton = self._starts_by_newton = False
        return point

    def _solve_by_cuts(self, cutoff: float, deadline: float, tolerance: float) -> Point:
        cuts = self._cuts = self._cuts or CuttingPlanes(self.core, self.inspector)
        if self._engine is not cuts:
            if isinstance(self._engine, NewtonSteps) and self._engine.last_point is not None:
                cuts.set_centre(self._engine.last_point)
            self._engine = cuts
            cuts.restrict(self._region)
        before = cuts.lp.pivots
        self.engines.add("highs")
        point = cuts.solve(cutoff, deadline, tolerance)
        pivot_work = _PIVOT + _PIVOT_PER_ENTRY * cuts.lp.n_entries
        self._work += _ROUND + (cuts.lp.pivots - before) * pivot_work
        if self._work > _STEPS_FROM_COLD * self._step_work:
            self.prefers_newton = True
        if self._newton_failed and not cuts.multicut and self._work > self._multicut_work:
            self._cuts = CuttingPlanes(self.core, self.inspector, multicut=True)
        return point
