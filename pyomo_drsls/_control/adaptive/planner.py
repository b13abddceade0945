"""One QP a step, on the mean prediction: input limits are hard, and output limits soft.

A cone program takes over for norm costs, and for input limits that conflict.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._bounds.calibrated.certificate import noise_band
from ..._errors import SolverError
from ..._problem.arrays import Array, Rows
from ..._problem.functions import Atom, Norm1, Norm2
from ..._solvers.conic.cone_program import ConeBuilder, solve_with_clarabel
from ..limit_table import LOWER, OUTWARDS, UPPER
from ..nominal_cost import NominalCost, column_sizes
from ..prediction import Prediction, Start
from ..quadratic_program import NO_LIMIT, SOFT_WEIGHT, ParametricQP
from ..step import Decision, Plan, first_and_more
from ..task import Task

# A bound this far away, in its signal's typical size, stands for none.
_FAR = 1e9
# The price of passing an input limit, where they cannot all be met, against a soft row's weight.
_INPUT_PRICE = 1e2

_LEAST_WEIGHT = 10.0
# A plan meets a limit that it passes by less than this share of its signal's typical size.
ROUNDING = 1e-5


class AdaptivePlanner:
    """The QP has a row for each step and column of the limits' table, in that column's size.

    Attributes:
        bounds: 2 × steps × columns, scaled, before the margins.
        band: 2 × steps × q, the edges of the outputs' band around their mean.
    """

    def __init__(self, model: Prediction, clip: Rows, band_tail: float) -> None:
        self._model, self._clip = model, np.array(clip)[:, None]
        layout, self._next = model.layout, int(model.estimator.is_current)
        self._q, self._m = layout.n_outputs, layout.n_inputs
        edges = noise_band(model.scaled, band_tail) * layout.scale[: layout.output_size]
        self.band = edges.reshape(2, layout.steps, -1)
        self._next_band = self.band[:, self._next]
        self._task: Task | None = None
        self._knows_previous = True
        self._inputs_left: Array = np.zeros(0)

    def plan(self, task: Task, start: Start, margins: Rows, seconds: float) -> Decision:
        """``margins`` is 2 × columns, in the signals' own units."""
        if task is not self._task or self._knows_previous is (start.previous is None):
            self.prepare(task, start.previous is not None)
        q, m, program = self._q, self._m, self.program
        bounds = self.bounds + (self._inwards * margins)[:, None]
        crossed = [x for x, width in self._widths if margins[LOWER][x] + margins[UPPER][x] > width]
        if crossed:
            bounds = np.where(bounds[LOWER] > bounds[UPPER], bounds.sum(axis=0) / 2, bounds)
        theta = self._model.parameters(start)
        parameters = self.cost.parameters(theta, task.terms, bounds[:, -1])
        free, has_plan = program.free.dot(parameters), len(self._inputs_left) > 0
        room = bounds.reshape(2, -1) - free
        w = None if self._norms or (has_plan and seconds <= 0) else program.solve(room)
        if w is None and (seconds > 0 or not has_plan):
            norms = [(kind, on_p @ parameters, on_w) for kind, on_p, on_w in self._norms]
            w = solve_as_cones(program, room, norms, seconds if has_plan else np.inf)
        if w is not None:
            values = (free + program.moved.dot(w)).reshape(bounds.shape[1:])
            signals, beyond = values * self.sizes, (values - bounds) * self._outwards
            excess = np.maximum.reduce(beyond, 1).tolist(), beyond[:, -1].tolist()
            status, notes = self._checked(task, signals, excess[0], margins)
            for column in crossed:
                excess[1][LOWER][column] = excess[1][UPPER][column] = np.inf
        elif has_plan:
            held = self._inputs_left.take(np.arange(len(bounds[0])), axis=0, mode="clip")
            signals = np.hstack([self._model.mean_outputs(held, theta), held])
            cause = "time ran out" if seconds <= 0 else "the solver found no new plan"
            status, notes, excess = "late", [f"{cause}, so the last plan goes on"], None
        else:
            raise SolverError("no plan was found, even with the limits relaxed")
        self._inputs_left = signals[1:, q : q + m]
        band = (self._next_band + signals[self._next, :q]).tolist()
        wanted, plan = signals[0, q : q + m].tolist(), partial(_plan, signals, self.band, m)
        return Decision(wanted, status, notes, band, plan, False, None, (), excess)

    def prepare(self, task: Task, knows_previous: bool) -> None:
        """Work out again what has changed since the last task."""
        model, table, old, q, m = self._model, task.table, self._task, self._q, self._m
        if old is None or task.nominal is not old.nominal or knows_previous != self._knows_previous:
            assert task.nominal is not None
            self.cost, self.sizes = task.nominal, column_sizes(model, table)
            if not knows_previous:
                self.cost = NominalCost(model, task.terms, table, task.regulator, False)
            sizes = np.tile(self.sizes, model.layout.steps)
            rows = table.over_horizon(model.layout) / sizes[:, None]
            self._is_soft = np.asarray(table.rows[:, :q].any(axis=1))
            weights = (self._is_soft * _soft_weights(model, rows)).ravel()
            on_plan = rows @ self.cost.trajectory
            self.program = ParametricQP(self.cost.squares, self.cost.slope, on_plan, weights)
            self._inwards, self._outwards = -OUTWARDS[:, 0] / self.sizes, OUTWARDS * self.sizes
            self._roundings = list(enumerate((ROUNDING * self.sizes).tolist()))
            self._norms = [(kind, *self.program.split(x)) for kind, x in self.cost.norms]
            old = None
        if old is None or table is not old.table:
            bounds = np.where(task.margins.reached, table.bounds, NO_LIMIT * OUTWARDS)
            inputs = bounds[:, :, q : q + m]
            np.minimum(np.maximum(inputs, self._clip[LOWER]), self._clip[UPPER], out=inputs)
            widths = np.minimum.reduce(bounds[UPPER] - bounds[LOWER]).tolist()
            self._widths = [(x, y) for x, y in enumerate(widths) if self._is_soft[x] or y < 0]
            self.bounds = bounds / self.sizes
        self._task, self._knows_previous = task, knows_previous

    def _checked(
        self, task: Task, signals: Array, excess: Rows, margins: Rows
    ) -> tuple[str, list[str]]:
        """The status, by whether the plan passes a limit itself."""
        names = []
        for column, rounding in self._roundings:
            for side in (LOWER, UPPER):
                if excess[side][column] > margins[side][column] + rounding:
                    beyond = (signals - task.table.bounds[side])[:, column] * (2 * side - 1)
                    step = int(np.where(task.margins.reached[:, column], beyond, -np.inf).argmax())
                    name = task.table.name(self._model.channels, side, step, column)
                    names.append(f"{name} at step {step}")
        if not names:
            return "feasible", []
        return "recovery", [f"the plan does not meet {first_and_more(names)}: steering back"]


def _soft_weights(model: Prediction, rows: Array) -> Array:
    """steps × columns. They grow with the square of the step response.

    An early output that the input barely moves could be held only by swinging that input.
    """
    steps, m = model.layout.steps, model.layout.n_inputs
    pulses = np.abs(rows @ model.trajectory[:, :m]).max(axis=1).reshape(steps, -1)
    response = np.cumsum(pulses / model.growth[:, None], axis=0)
    shares = response / np.where(response[-1] > 0, response[-1], 1.0)
    return np.maximum(SOFT_WEIGHT * shares**2, _LEAST_WEIGHT)


def _plan(signals: Array, band: Array, m: int) -> Plan:
    q = band.shape[2]
    outputs, inputs = signals[:, :q].copy(), signals[:, q : q + m].copy()
    return Plan(inputs=inputs, outputs=outputs, lower=outputs + band[0], upper=outputs + band[1])


def solve_as_cones(
    program: ParametricQP,
    bounds: Array,
    norms: Sequence[tuple[type[Atom], Array, Array]],
    seconds: float,
) -> Array | None:
    """As :meth:`ParametricQP.solve`, plus ``norms``: each a kind, with offsets and rows."""
    sides, rows = np.nonzero(np.abs(bounds) < _FAR)
    signs, is_soft = 2.0 * sides - 1, program.is_soft[rows]
    # The variables are w in units that give its largest effect a size of 1.
    units = 1 / np.abs(program.moved).max(axis=0)
    for relaxes_inputs in (False, True):
        builder = ConeBuilder()
        w, limits = builder.variables(len(units)), builder.not_negative(len(rows))
        forms = np.column_stack([bounds[sides, rows], -program.moved[rows] * units])
        builder.add_forms(limits, signs[:, None] * forms)
        slacks = builder.variables(int(is_soft.sum()))
        builder.add(limits[is_soft], slacks)
        tops = [w[:0]] + [_above_norm(builder, kind, np.c_[x, M * units]) for kind, x, M in norms]
        prices = np.ones(sum(map(len, tops)))
        if relaxes_inputs:
            tops.append(builder.variables(int((~is_soft).sum())))
            builder.add([limits[~is_soft], builder.not_negative(len(tops[-1]))], tops[-1])
            prices = np.r_[prices, np.full(len(tops[-1]), _INPUT_PRICE * SOFT_WEIGHT)]
        squares = np.r_[w, slacks], np.r_[units**2, program.weights[rows[is_soft]]] / 2
        cones = builder.program((np.concatenate(tops), prices), squares)
        found = solve_with_clarabel(cones, seconds, 1e-10)
        if found.outcome == "solved":
            return found.x[: len(units)] * units
    return None


def _above_norm(builder: ConeBuilder, kind: type[Atom], pieces: Array) -> np.ndarray:
    """Columns whose sum is at least a 1-norm, a 2-norm or a maximum of the ``pieces``."""
    top = builder.variables(len(pieces) if kind is Norm1 else 1)
    if kind is Norm2:
        cone = builder.cones([1 + len(pieces)])
        builder.add(cone[0], top)
        builder.add_forms(cone[1:], pieces)
    for sign in () if kind is Norm2 else (1, -1) if kind is Norm1 else (1,):
        rows = builder.not_negative(len(pieces))
        builder.add(rows, top)
        builder.add_forms(rows, -sign * pieces)
    return top
