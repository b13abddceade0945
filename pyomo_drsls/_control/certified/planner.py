"""What a certified step does under every bound: reach, recovery, late steps and the band."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._bounds import BOUNDS
from ..._bounds.guarantee import TOLERANCE, Caps, certificate_of
from ..._design.budget import Budget
from ..._errors import SolverError
from ..._policy.responses import Responses
from ..._problem.arrays import Array, Mask, Rows
from ..._problem.channels import Layout
from ..._problem.functions import ConvexFunction, Maximum
from ..._problem.limits import Inequality, LimitGroup, Limits
from ..._problem.problem import Problem
from ..cost_terms import changed
from ..limit_table import OUTWARDS
from ..nominal_cost import column_sizes
from ..prediction import Prediction, Start
from ..step import Decision, Options, Plan, first_and_more
from ..task import Task, is_moved_on
from .horizon import Horizon, PolicyPlanner, Solution

# In a fitted dead time, gains are within this many of their own errors of zero.
_DEAD_TIME_ERRORS = 2.0
# A plan relies on such a gain if it moves an output by this many standard deviations through it.
_RELIED_ON = 0.25
_OUT_OF_REACH = "may be broken, and no input can reach it any more"
_CLIPPED_LATER = "later inputs may be clipped, so the guarantee is off; state clip as limits too"


@dataclass(frozen=True, eq=False)
class _ReachedLimits(Limits):
    """Those of some limits that an input can still act on."""

    inequalities: tuple[Inequality, ...]

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        return iter(self.inequalities)


class _Running(NamedTuple):
    """A policy, with the outputs since its start, and the task and forecast of its last step."""

    horizon: Horizon
    solution: Solution
    is_sound: bool
    rows: Rows
    task: Task
    forecast: Array


class CertifiedPlanner:
    """Finds a checked policy at each step, and goes on with the last one if none comes in time."""

    def __init__(self, model: Prediction, bound: str, options: Options, band_tail: float) -> None:
        self._model, self._bound, self._band_tail = model, bound, band_tail
        self._clip = np.array(options.clip)[:, None]
        # The second is for limits that can be met one by one, but not as they are grouped.
        self._planners = [_planner_for(model, bound, options, band_tail) for _ in range(2)]
        self._moved = model.moved_outputs(_DEAD_TIME_ERRORS), model.moved_outputs(0.0)
        self._running: _Running | None = None
        self._problems: dict[tuple[bool, bool], tuple[Task, Problem]] = {}
        self._task: Task | None = None

    def plan(self, task: Task, start: Start, last_outputs: list[float], seconds: float) -> Decision:
        """``last_outputs`` were measured with the last input."""
        if self._task is None or task.table is not self._task.table:
            self._prepare(task)
        self._task, running, notes = task, self._running, []
        budget = Budget(None if running is None or seconds == math.inf else max(seconds, 0.0))
        found = self._solve(task, start, budget, None)
        if found is None and (running is None or len(running.rows) == self._model.layout.steps - 1):
            found = self._solve(task, start, Budget(), math.inf)
            notes.append("the step overran its budget, since the last policy had ended")
            if found is None:
                raise SolverError("no policy was found, even with the limits relaxed")
        if found is None:
            assert running is not None
            cause = "time ran out" if budget.stop else "the solver found no new policy"
            notes.append(f"{cause}, so the last checked policy goes on")
            running, inputs = self._continued(running, task, start, last_outputs)
            horizon = self._horizon(task, start, exact=False)
            solution = Solution(inputs, 0 * running.solution.phi_u, "late", None, "")
            at_risk = self._at_risk(horizon, solution)
        else:
            horizon, solution, at_risk = found
            is_sound = solution.objective is not None
            running = _Running(horizon, solution, is_sound, [], task, start.forecast)
            notes += [solution.message] * bool(solution.message)
        names: tuple[str, ...] = ()
        if at_risk is not None:
            names = self._named(task, at_risk & ~horizon.reached)
            is_clipped = at_risk[:, 1:] & horizon.reached[1:]
            if names:
                notes.append(f"{first_and_more(names)} {_OUT_OF_REACH}")
            if running.is_sound and is_clipped.any():
                notes.append(_CLIPPED_LATER)
                running = running._replace(is_sound=False)
        self._running, band = running, solution.band
        if band is None:
            layout, step = self._model.layout, int(self._model.estimator.is_current)
            rows = layout.on_outputs(np.eye(layout.n_outputs), step)
            band = _edges(horizon.problem, self._bound, solution, rows, self._band_tail).tolist()
        plan = partial(_plan, self._model, self._bound, start, solution, self._band_tail)
        claims = running.is_sound, solution.objective, names
        return Decision(solution.inputs[0].tolist(), solution.status, notes, band, plan, *claims)

    def _prepare(self, task: Task) -> None:
        table, layout, old = task.table, self._model.layout, self._task
        q, m = layout.n_outputs, layout.n_inputs
        if old is None or not table.has_rows_of(old.table):
            self._reached = [table.reached(x) for x in self._moved]
            self._rows = np.array(np.split(table.over_horizon(layout)[:, :-m], layout.steps))
            self._rounding = TOLERANCE * column_sizes(self._model, table)
        # What is checked beside the plan: limits out of reach, and a clip that no limit implies.
        self._watched = np.where(self._reached[0], np.inf, table.bounds * OUTWARDS)
        clip, limits = self._clip * OUTWARDS, table.bounds[:, 1:, q : q + m] * OUTWARDS
        self._watched[:, 1:, q : q + m] = np.where(clip < limits, clip, np.inf)
        self._watched += self._rounding

    def _horizon(self, task: Task, start: Start, exact: bool, apart: bool = False) -> Horizon:
        """With ``exact``, no gain is taken for a dead time. ``apart`` ungroups the limits."""
        grouping = "each" if apart else self._model.problem.grouping
        problem = partial(self._problem, task, start, exact, apart)
        return Horizon(task, start, self._reached[exact], grouping, problem)

    def _problem(self, task: Task, start: Start, exact: bool, apart: bool) -> Problem:
        """The problem of the last step that needed one, moved on."""
        model, limits = self._model, None
        old, base = self._problems.get((exact, apart), (None, model.problem))
        if old is None or old.limits is not task.limits or any(x._has_rates() for x in task.limits):
            previous = None if start.previous is None else np.array(start.previous)
            layout = Layout(model.layout.steps, model.channels, previous)
            is_moved = np.r_[self._moved[exact].ravel(), np.ones(model.n_inputs, dtype=bool)]
            every = (x for own in task.limits for x in own._inequalities(layout))
            kept = [
                x for x in every if x.step is None or is_moved[x.function.atoms[0].support].any()
            ]
            limits = (_ReachedLimits(tuple(kept)),)
        base = changed(base, grouping="each") if apart else base
        problem = model.moved(base, start, task.cost, limits)
        self._problems[exact, apart] = task, problem
        return problem

    def _solve(
        self, task: Task, start: Start, budget: Budget, gap: float | None
    ) -> tuple[Horizon, Solution, Mask | None] | None:
        for exact in (False, True):
            horizon = self._horizon(task, start, exact)
            if (solution := self._plan_or_recover(horizon, exact, budget, gap)) is None:
                return None
            at_risk = self._at_risk(horizon, solution)
            if at_risk is None or exact or not self._relies_on_dead_time(start, solution, at_risk):
                return horizon, solution, at_risk
        return None

    def _plan_or_recover(
        self, horizon: Horizon, exact: bool, budget: Budget, gap: float | None
    ) -> Solution | None:
        if not budget.seconds_left:
            budget.note("the time limit")
            return None
        solution = self._planners[0].plan(horizon, budget, gap)
        if solution is not None or budget.stop or not horizon.problem._scaled.groups:
            return solution
        if any(len(group.members) > 1 for group in horizon.problem._scaled.groups):
            apart = self._horizon(horizon.task, horizon.start, exact, apart=True)
            if (solution := self._planners[1].plan(apart, budget, math.inf)) is not None:
                message = f"no policy meets the limits as they are grouped by {horizon.grouping}"
                message += ', so each is met alone and the guarantee is off; set grouping="each"'
                return solution._replace(status="feasible", objective=None, message=message)
        solution = None if budget.stop else self._planners[0].recover(horizon, budget)
        is_unused = horizon.problem.calibration is not None and self._model.calibration is None
        if solution is None or not is_unused:
            return solution
        cure = f'; {BOUNDS[self._bound].label} does not use the calibration: try bound="calibrated"'
        return solution._replace(message=solution.message + cure)

    def _at_risk(self, horizon: Horizon, solution: Solution) -> Mask | None:
        """Which watched bounds, 2 × steps × columns, the policy is not shown to keep, if any."""
        edges = solution.edges
        if edges is None:
            edges, asked = np.zeros(self._watched.shape), (self._watched < 1e29).any(axis=0)
            if asked.any():
                problem, rows = horizon.problem, self._rows[asked]
                edges[:, asked] = _edges(problem, self._bound, solution, rows, problem._scaled.tail)
        at_risk = edges * OUTWARDS > self._watched
        return at_risk if at_risk.any() else None

    def _relies_on_dead_time(self, start: Start, solution: Solution, at_risk: Mask) -> bool:
        """Whether the plan pushes an output towards a dropped limit, by a gain that may be real."""
        doubtful, model = at_risk & self._reached[1] & ~self._reached[0], self._model
        if not doubtful.any():
            return False
        earlier = np.array(start.previous or model.channels.input_offset)
        if (running := self._running) is not None:
            steps = np.arange(model.layout.steps) + len(running.rows) + 1
            earlier = running.solution.inputs[np.minimum(steps, model.layout.steps - 1)]
        rows = self._rows[..., : model.layout.output_size]
        moves = rows @ (model.problem.stacked.G @ (solution.inputs - earlier).ravel()) * OUTWARDS
        return bool((doubtful & (moves > _RELIED_ON * (rows @ model.errors).std(axis=2))).any())

    def _named(self, task: Task, chosen: Mask) -> tuple[str, ...]:
        return tuple(
            f"{task.table.name(self._model.channels, side, step, column)} at step {step}"
            for step, column, side in np.argwhere(chosen.transpose(1, 2, 0)).tolist()
        )

    def _continued(
        self, running: _Running, task: Task, start: Start, outputs: list[float]
    ) -> tuple[_Running, Array]:
        """The policy a step on, and its inputs from now: u = ū + Φu(y − ȳ − G(u − ū))."""
        model, layout, solution = self._model, self._model.layout, running.solution
        theta, q = model.parameters(running.horizon.start), layout.n_outputs
        on_y, on_u = np.split(layout.scale, [layout.output_size])
        rows, inputs = [*running.rows, outputs], solution.inputs.copy()
        errors = np.zeros(layout.output_size)
        for step, measured in enumerate(rows):
            errors[step * q : step * q + q] = measured - model.mean_outputs(inputs, theta)[step]
            planned: Any = inputs[step]
            feedback = on_u * (solution.phi_u @ (errors / on_y))
            inputs = solution.inputs + feedback.reshape(inputs.shape)
        old, values = running.task, [_by_step(x.terms.values, layout) for x in (running.task, task)]
        is_sound = (
            running.is_sound
            and np.all(np.abs(start.previous - planned) <= TOLERANCE * model.input_scale)
            and (old.terms.key, old.table.others) == (task.terms.key, task.table.others)
            and old.table.has_rows_of(task.table)
            and is_moved_on(old.table.bounds, task.table.bounds)
            and is_moved_on(*values)
            and is_moved_on(running.forecast[None], start.forecast[None])
        )
        ahead = inputs[np.minimum(np.arange(layout.steps) + len(rows), layout.steps - 1)]
        return _Running(*running[:2], bool(is_sound), rows, task, start.forecast), ahead


def _planner_for(model: Prediction, bound: str, options: Options, tail: float) -> PolicyPlanner:
    # Imported here, so that a controller loads only the solver that it uses.
    if BOUNDS[bound].uses_calibration:
        from .calibrated_planner import CalibratedPlanner

        return CalibratedPlanner(model, options.gap, options.prove, tail)
    from .search_planner import SearchPlanner

    return SearchPlanner(bound, options.gap, options.prove)


def _by_step(trajectories: Array, layout: Layout) -> Array:
    return np.concatenate(layout.split(trajectories), axis=2)


def _edges(problem: Problem, bound: str, solution: Solution, rows: Array, tail: float) -> Array:
    """2 × rows: where a lower and an upper limit on ``rows`` @ (y, u) would just be guaranteed."""
    certificate = certificate_of(bound)
    scaled = certificate.scaled(problem)
    layout, G, phi_u = scaled.layout, scaled.G, solution.phi_u
    mean = (solution.inputs - layout.channels.input_offset) / layout.channels.input_scale
    bias = mean.ravel() - phi_u @ scaled.mean_disturbance
    responses = Responses(np.eye(len(G)) + G @ phi_u, phi_u, G @ bias, bias)
    signed = np.vstack([-rows, rows]) * layout.scale
    atoms = [Maximum.from_rows(x[None], np.zeros(1)) for x in signed]
    groups = tuple(LimitGroup("", ConvexFunction((x,)), (), np.ones(1)) for x in atoms)
    trajectories = responses.trajectories(scaled.disturbances)
    found = certificate.assess(scaled.probe(groups, tail), responses, trajectories, Caps())
    return np.reshape(found.limit_values, (2, -1)) * OUTWARDS[:, 0] + rows @ layout.offset


def _plan(model: Prediction, bound: str, start: Start, solution: Solution, tail: float) -> Plan:
    layout, problem = model.layout, model.moved(model.problem, start, None, ())
    rows = np.eye(layout.output_size, layout.size)
    band = _edges(problem, bound, solution, rows, tail).reshape(2, layout.steps, -1)
    outputs = model.mean_outputs(solution.inputs, model.parameters(start))
    return Plan(inputs=solution.inputs.copy(), outputs=outputs, lower=band[0], upper=band[1])
