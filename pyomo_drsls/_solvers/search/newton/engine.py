"""Newton steps on one box after another, each started from an early iterate of the first."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...._deadline import OutOfTimeError
from ...._problem.arrays import Array, Indices, Mask, sums_at
from ...core import Core, Proof, Region
from ...cuts import ConeCuts
from ...program import Program
from ..inspection import Inspector, Point
from .assembly import ConicProgram
from .method import Iterate, dual_bound, iterates
from .space import UnsuitableError

# Gaps, as shares of the cost: of the iterate that later boxes start from, and of the first point
# that is returned.
_WARM_START_GAP, _FIRST_GAP = 1.0, 1e-2
# Below this one, a point is returned whatever its multipliers prove.
_LAST_GAP = 1e-6
# What a proof may lose to the dual's residual, as a share of the iterate's gap.
_RESIDUAL_SHARE = 0.05
# The gap shrinks by this between one returned point and the next.
_GAP_REDUCTION = 0.2
_MOST_RESIDUAL = 1e-3
# A warm start that needs more steps than this has jammed, and a cold one is quicker.
_MOST_STEPS = {True: 35, False: 90}
# The longest chain of epigraph variables: a magnitude, a maximum of those, a Lipschitz constant.
_DEPTH = 3


class NewtonSteps:
    """The interior-point engine. ``solve`` returns None on failure, and HiGHS takes the box."""

    def __init__(self, core: Core, inspector: Inspector) -> None:
        self._core, self._inspector = core, inspector
        self._polisher = Polisher(core)
        # A limit's samples and caps are taken in only once a point has broken it.
        self._is_optional = np.zeros(len(core.columns), dtype=bool)
        of_limits = [bool(x.origin and x.origin[0]) for x in core.compiled.metadata.averages]
        self._is_optional[core.averages.columns] = of_limits
        self._is_optional[core.caps] = True
        self._program: ConicProgram | None = None
        self._warm_start: Iterate | None = None
        self._run: Iterator[Iterate] | None = None
        self._region = Region(core.root, core.root)
        self._is_warm = False
        self._next_gap = np.inf
        self.is_suitable = True
        self.last_point: Array | None = None
        self.steps = 0

    def update(self, inspector: Inspector) -> None:
        """Reload the core's new rows and averages."""
        self._inspector, self._program = inspector, None

    def restrict(self, region: Region) -> None:
        self._region, self._run, self.last_point = region, None, None

    def solve(self, cutoff: float, deadline: float, tolerance: float) -> Point | None:
        """Step until the duality gap has shrunk enough for a new bound and point."""
        try:
            with np.errstate(all="ignore"):
                point = self._advance(cutoff, deadline, tolerance)
                if point is None and self._is_warm:
                    self._warm_start = self._run = None
                    point = self._advance(cutoff, deadline, tolerance)
        except UnsuitableError:
            self.is_suitable = False
            return None
        return point

    def _advance(self, cutoff: float, deadline: float, tolerance: float) -> Point | None:
        program = self._program = self._program or ConicProgram(self._core, ~self._is_optional)
        offset = self._core.program.offset
        if self._run is None:
            self._run, self._next_gap = self._begin(program), np.inf
        for at in self._run:
            self.steps += 1
            if time.monotonic() > deadline:
                raise OutOfTimeError
            cost_scale = max(abs(at.value + offset), 1e-2)
            is_near = at.gap < _WARM_START_GAP * cost_scale and at.primal_residual < 0.1
            if self._warm_start is None and is_near:
                self._warm_start = at
            if at.is_first:
                continue
            if at.z.max() > 1e7 and self._proves_infeasible(program, at):
                return Point("infeasible", np.inf)
            # Near the cutoff, the gap must be small to tell on which side the box lies.
            headroom = max(abs(cutoff - at.value - offset) / 2, 1e-9)
            is_due = at.gap <= min(self._next_gap, _FIRST_GAP * cost_scale, headroom)
            is_due &= at.primal_residual <= _MOST_RESIDUAL
            if not is_due and at.lagrangian + offset < cutoff:
                continue
            proof = self._proof(program, at, cutoff)
            if proof is not None and proof.lower_bound >= cutoff:
                return Point("cut_off", proof.lower_bound, proof=proof)
            # Where nothing can be proved, the point is still a good policy, and one to cut at.
            is_last = at.gap < _LAST_GAP * cost_scale and self._core.is_convex(self._region.box)
            if is_due and (proof is not None or is_last):
                self._next_gap = _GAP_REDUCTION * at.gap
                return self._point(at, proof, tolerance, is_last)
        return None

    def _proof(self, program: ConicProgram, at: Iterate, cutoff: float) -> Proof | None:
        wanted = at.lagrangian if cutoff == np.inf else cutoff - self._core.program.offset
        level, bounds = self._sublevel(program, wanted)
        bound = dual_bound(program.system, program.cost, at, bounds, _RESIDUAL_SHARE * at.gap)
        return None if bound is None else program.proof(bound, level, self._region)

    def _sublevel(self, program: ConicProgram, cost: float) -> tuple[float, tuple[Array, Mask]]:
        level, bounds = self._inspector.sublevel(cost)
        if level not in program.bounds:
            program.bounds[level] = program.space.bounds(bounds)
        return level, program.bounds[level]

    def _proves_infeasible(self, program: ConicProgram, at: Iterate) -> bool:
        if not (margin := at.lagrangian - at.value) > 0:
            return False
        bounds = self._sublevel(program, np.inf)[1]
        bound = dual_bound(program.system, None, at, bounds, margin / 2)
        return bound is not None and bound.value > 0

    def _point(self, at: Iterate, proof: Proof | None, tolerance: float, is_last: bool) -> Point:
        program = self._program
        assert program is not None
        x = program.point(at.u, self._polisher.loose_parts)
        self.last_point = self._polisher.polish(x, self._region.box)
        duals = program.duals(at.z)[self._inspector.rows]
        point, separation = self._inspector.inspect(x, duals, tolerance)
        missing = separation.columns & self._is_optional
        if missing.any() and point.violation > 10 * at.primal_residual:
            self._is_optional &= ~missing
            self._program = self._warm_start = self._run = None
        lower_bound = proof.lower_bound if proof else -np.inf
        unproved = 0.0 if is_last else abs(point.value - lower_bound)
        return replace(
            point,
            lower_bound=lower_bound,
            cut_error=point.cut_error + (unproved + at.gap) / 2,
            violation=max(point.violation, at.primal_residual),
            can_improve=True,
            proof=proof,
        )

    def _begin(self, program: ConicProgram) -> Iterator[Iterate]:
        system, start = program.system, self._warm_start
        self._is_warm = start is not None and len(start.s) == len(system.limits)
        if start is not None and self._is_warm:
            u, s, z = start.u.copy(), start.s.copy(), start.z.copy()
            program.restrict(self._region, u)
            # The box's rows have changed. They keep their multipliers where that is near central.
            span, mean = program.box_span, start.gap / system.degree
            s[span] = np.maximum(np.abs(system.limits - system.apply(u))[span], np.sqrt(mean))
            z[span] = np.clip(z[span] * program.box_used, mean / s[span], 1e3 * mean / s[span])
        else:
            u = np.zeros(system.n_variables)
            u[program.space.n_y : len(program.cost)] = 1.0
            program.restrict(self._region, u)
            for block in system.blocks:
                block.start_inside(u, 1.0)
            s, z = system.limits - system.apply(u), np.empty(len(system.limits))
            for cone in system.cones:
                cone.centre(s, z, room=1.0, mean=0.3)
        return iterates(system, program.cost, u, s, z, _MOST_STEPS[self._is_warm])


class Polisher:
    """Removes the slack of an interior point's epigraph variables, which would mislead branching.

    Variables that a user edited are left as they are.
    """

    def __init__(self, core: Core) -> None:
        compiled, program = core.compiled, core.program
        self._core = core
        untouched = ~compiled.edited[core.columns]
        plus, minus = (core.position[columns] for columns in compiled.split_columns)
        self.loose_parts = untouched[plus] & untouched[minus]
        caps = core.defined
        self._caps = _CapRows(program, caps, (caps >= 0) & untouched[caps])
        self._lazy = _CapRows(core.lazy, core.caps, untouched[core.caps])
        self._cones = ConeCuts([cone for cone in core.cones if untouched[cone.axis]], 0)

    def polish(self, x: Array, box: Array) -> Array:
        """``x`` is changed in place. Its split variables are already tight."""
        floors = self._core.program.lower.copy()
        floors[self._core.factors] = box[0]
        own = x[: len(floors)]
        if len(axes := self._cones.axes):
            own[axes] = np.maximum(self._cones.lengths(own), floors[axes])
        for _ in range(_DEPTH):
            own[self._caps.columns] = self._caps.least(own, floors)
        # These are only lowered: where one is too low, its rows are still to be taken in.
        lazy = self._lazy.columns
        own[lazy] = np.minimum(own[lazy], self._lazy.least(own, floors))
        return x


class _CapRows:
    """The ``chosen`` rows that bound an epigraph variable, their entry of ``caps``, from below."""

    def __init__(self, program: Program, caps: Indices, chosen: np.ndarray) -> None:
        matrix = program.linear
        owners = np.repeat(np.arange(len(caps)), np.diff(matrix.indptr))
        is_cap = matrix.indices == caps[owners]
        weights = sums_at(owners, -matrix.data * is_cap, len(caps))
        rows = np.flatnonzero(chosen & (weights > 0) & (program.row_lower == -np.inf))
        # An unused cap can drift to 1e12, so it is left out of its rows and not subtracted.
        others = matrix.copy()
        others.data[is_cap] = 0.0
        self._others, self._weights = others[rows], weights[rows]
        self._limits = program.row_upper[rows]
        self.columns, self._owners = np.unique(caps[rows], return_inverse=True)

    def least(self, x: Array, floors: Array) -> Array:
        least = floors[self.columns]
        np.maximum.at(least, self._owners, (self._others @ x - self._limits) / self._weights)
        return least
