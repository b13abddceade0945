"""A controller that plans again at every step."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._design.budget import as_gap, as_time_limit
from .._errors import DRSLSWarning, InputError
from .._problem.arrays import Array, Rows, as_choice, as_flag, as_instance, as_number
from .._problem.costs import Cost
from .._problem.forecast import as_schedule, first_rows
from .._problem.labels import by_name
from .._problem.limits import Limits
from .._problem.plant import InitialState, PastWindow
from .._problem.problem import Problem
from .adaptive.margins import Tallies, Violations
from .adaptive.planner import AdaptivePlanner
from .construction import Setup
from .coverage_monitor import Coverage, Watch
from .estimator import History, window_of
from .prediction import Start
from .readings import Observation, observe
from .stability import Growth
from .step import ControlStep, Excess, Options, as_blocks, as_range, as_signals
from .task import Task, varying_schedules, with_reference

_STALE = (
    "varies over the horizon, and starts anew at every step. That suits a terminal limit. For a "
    "profile that moves with the clock, use step(reference=...), or update(cost=..., limits=...) "
    "before each step"
)
_RUNAWAY = (
    "the inputs or the outputs are running away, so this loop may be unstable; use a quadratic "
    "cost with the terminal cost, a longer horizon or wider input limits"
)


class _Given(NamedTuple):
    """A step that was given out, as the next one needs it."""

    start: Start
    task: Task
    band: Rows | None
    excess: Excess | None


class RecedingHorizonController:
    """Model predictive control, with margins that are certified or that adapt.

    ``step()`` gives u₀, and ``step(yₜ)`` gives uₜ₊₁, for as long as you like. With
    ``readings="current"``, ``step(yₜ)`` gives uₜ. A controller can be copied and pickled.

    Args:
        problem: with a state-space plant. Its past window slides, or its state is updated by
            the predictor.
        margins: ``"certified"`` makes each input the first of a policy whose guarantee over the
            horizon is checked. ``"adaptive"`` plans on the mean prediction, with a back-off that
            holds the long-run rate of violations at the problem's ``cvar_tail``, or else at 0.05.
        readings: ``"previous"`` or ``"current"``: which output a step is given.
        terminal: whether to add the cost after the horizon, which needs a quadratic cost.
            ``"auto"`` does so under adaptive margins, and under certified ones where the loop is
            unstable or far worse without it.
        moves: the input changes at the first ``moves`` steps only or, for a list of lengths, once
            in each block. It needs adaptive margins or the calibrated bound.
        plausible: ``(low, high)``, each a number or one per output. A reading outside is missed.
        bound: as for :func:`solve_joint`.
        gap: the relative gap within which a step counts as optimal.
        prove: whether every certified step proves its optimum. By default later steps start from
            the last one's answer, which is far faster. Either way each guarantee is checked.
        time_budget: seconds for each step. A step with no plan to fall back on, such as the
            first, takes the time that it needs.
        clip: hard actuator limits ``(lower, upper)``, each a number or one per input.
        offset_free: whether to estimate a steady unmeasured load, and plan with it. By default
            only adaptive margins do. A guarantee is then about the errors that the estimate leaves.
        offset_steps: the time constant of that estimate, in steps. At least 1.

    Raises:
        InputError: if an argument is wrong, or the margins do not support the problem.

    Example:
        >>> import pyomo_drsls as drsls
        >>> controller = drsls.RecedingHorizonController(drsls.load_problem("tiny"), bound="sharp")
        >>> controller.step().status
        'optimal'
        >>> controller.step([1.02], reference=[0, 0, 0.5]).guaranteed
        True
    """

    def __init__(
        self,
        problem: Problem,
        *,
        margins: str = "certified",
        readings: str = "previous",
        terminal: bool | str = "auto",
        moves: int | Sequence[int] | None = None,
        plausible: tuple[ArrayLike, ArrayLike] | None = None,
        bound: str | None = None,
        gap: float = 1e-4,
        prove: bool = False,
        time_budget: float | None = None,
        clip: tuple[ArrayLike, ArrayLike] | None = None,
        offset_free: bool | None = None,
        offset_steps: float = 8.0,
    ) -> None:
        as_instance(problem, "problem", Problem)
        is_adaptive = as_choice(margins, "margins", ("certified", "adaptive")) == "adaptive"
        is_offset_free = is_adaptive if offset_free is None else as_flag(offset_free, "offset_free")
        is_auto = isinstance(terminal, str) and bool(as_choice(terminal, "terminal", ["auto"]))
        self._options = Options(
            is_adaptive=is_adaptive,
            is_current=as_choice(readings, "readings", ("previous", "current")) == "current",
            terminal=None if is_auto else as_flag(terminal, "terminal"),
            blocks=as_blocks(moves, problem.horizon + 1),
            bound=bound,
            gap=as_gap(gap),
            prove=as_flag(prove, "prove"),
            clip=as_range(clip, problem.channels.inputs, "clip"),
            plausible=as_range(plausible, problem.channels.outputs, "plausible"),
            load_gain=is_offset_free / as_number(offset_steps, "offset_steps", minimum=1),
        )
        self._time_budget = as_time_limit(time_budget, "time_budget")
        self._first, self._warned = problem, frozenset[str]()
        self._restart(problem)

    def _restart(self, problem: Problem) -> None:
        setup = Setup(problem, self._options)
        self._warn(setup.warnings())
        self._setup, self._planner, self._task = setup, setup.planner(), setup.task
        self._seen = Observation.before(setup, History.of(setup.problem.initial))
        previous = setup.model.layout.previous_input
        self._input: Any = None if previous is None else previous.tolist()
        self._last: _Given | None = None
        self._forecast: Array = setup.first_forecast
        self._reference: Array | None = None
        self._tallies: Tallies = {}
        self._growth, self._steps, self._cost_age, self._limits_age = Growth(), 0, 0, 0

    @property
    def problem(self) -> Problem:
        """The problem of the latest step, with the past window or state that it started from."""
        problem, last = self._setup.problem, self._last
        if last is None:
            return self._setup.given
        initial, task = self._setup.estimator.initial(last.start.estimate), last.task
        if isinstance(problem.initial, PastWindow):
            initial = window_of(self._seen.history.rows()[-len(problem.initial.inputs) :], problem)
        return self._setup.model.moved(problem, last.start, task.cost, task.limits, initial)

    @property
    def bound(self) -> str:
        """The name of the bound in use. Adaptive margins use the calibrated one's errors."""
        return self._setup.bound

    @property
    def watch(self) -> Watch:
        """How the measurements so far compare with their predicted bands."""
        return self._setup.monitor.watch(self._seen.coverage)

    @property
    def violations(self) -> Violations:
        """How often each output limit was broken, and how often adaptive margins allow."""
        return self._task.margins.report(self._tallies, self._seen.estimate)

    @property
    def load(self) -> Array:
        """The steady part of the q one-step prediction errors; zero unless ``offset_free``."""
        return np.array(self._seen.estimate.load)

    def reset(self, *, initial: PastWindow | InitialState | None = None) -> None:
        """Start again, with the first problem's cost and limits, a new watch and new margins.

        Args:
            initial: the plant as it is now, for the latest model. A longer window than the model
                needs is fine. By default, the first problem's model and initial condition.

        Raises:
            InputError: if ``initial`` does not fit the model. Nothing is changed then.
        """
        problem = first = self._first
        if initial is not None:
            kept = {"cost": first.cost, "limits": first.limits, "previous_input": None}
            problem = self._setup.given.replace(initial=initial, forecast=None, **kept)
        self._restart(problem)

    def update(
        self,
        *,
        cost: Cost | None = None,
        limits: Limits | Sequence[Limits] | None = None,
        problem: Problem | None = None,
    ) -> None:
        """Replace the cost, the limits or the model, from the next step on.

        Profiles start at that step, and stay relative to the horizon. For one that moves with
        the clock, such as a price, update before every step.

        Args:
            cost: the new cost. Its own reference replaces one that was given to :meth:`step`.
            limits: all of the new limits; ``()`` for none.
            problem: one with the same channels and horizon, for its model and calibration. The
                cost, the limits, the margins and the past readings stay. The watch starts anew.

        Raises:
            InputError: if they do not fit the problem or the margins. Nothing is changed then.
        """
        task = None if problem is not None else self._setup.updated(self._task, cost, limits)
        if task is None:
            self._change_model(problem, cost, limits)
        else:
            if task.terms.key != self._task.terms.key:
                self._warn(self._setup.instability(task))
            self._task = task
        if cost is not None:
            self._reference, self._cost_age = None, 0
        if limits is not None:
            self._limits_age = 0

    def step(
        self,
        measurement: ArrayLike | None = None,
        *,
        forecast: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> ControlStep:
        """The next input, given the output that was measured with the previous one, or just now.

        Signals are in their own units. A pandas object or a dict is matched to the channels by
        name. A profile starts at this step: a value per channel, or any number of rows, of which
        the last is held. If it is left out, the last one that was given moves on by a step.

        Args:
            measurement: q outputs, with NaN for a missed reading. Unless readings are current,
                None at the first step.
            forecast: the profile of the d measured disturbances. Its first row is their present
                value, which enters the past window.
            reference: the profile of the q outputs' reference, in place of the cost's own.
            applied: the m inputs that really acted in the last step, if they were not ours.

        Returns:
            The input, with its status and what is guaranteed of it.

        Raises:
            InputError: if an argument is wrong. Nothing is changed then.
            SolverError: if there is no plan, even with the limits relaxed.
        """
        started, setup, last, seen = time.perf_counter(), self._setup, self._last, self._seen
        channels, is_current = setup.model.channels, self._options.is_current
        measured = self._reading(measurement)
        acted = self._input if applied is None else as_signals(applied, channels.inputs, "applied")
        forecast, reference, task = self._schedules(forecast, reference)
        ahead = first_rows(forecast, setup.model.layout.steps) if forecast.size else forecast
        band, known, tallies = None, [], self._tallies
        if last is not None:
            band, known = last.band, [acted + last.start.forecast[0].tolist()]
            if applied is not None and band is not None:
                band = setup.shifted_band(band, self._input, acted)
        elif applied is not None and setup.estimator.n_rows:
            history = seen.history.with_last_input(acted, len(channels.outputs))
            seen = Observation.before(setup, history)
        if measured is not None:
            known += [setup.rest_input + ahead[0].tolist()] if is_current else []
            seen = observe(setup, seen, measured, band, known)
            tallies = self._tallied(task, measured, acted)
        if self._cost_age == 1 or self._limits_age == 1:
            self._warn_of_schedules(task, reference is not None)

        start = Start(seen.estimate, acted, ahead)
        seconds = self._time_budget - (time.perf_counter() - started)
        if isinstance(self._planner, AdaptivePlanner):
            plan = self._planner.plan(task, start, task.margins.in_use(tallies, start[0]), seconds)
            notes = plan.notes + task.margins.remarks(tallies, task.table, channels) + seen.notes
        else:
            last_outputs = self._seen.outputs if is_current else seen.outputs
            plan = self._planner.plan(task, start, last_outputs, seconds)
            notes = plan.notes + seen.notes
        given, band, clipped = task.input_limits.nearest(plan.input, acted), plan.band, []
        if given != plan.input:
            clipped = setup.differing(given, plan.input)
            band = setup.shifted_band(band, plan.input, given)
        doubts = [f"{', '.join(clipped)} was clipped"] if clipped else []
        doubts += seen.doubts + setup.failed_assumptions(start)
        growth = self._growth
        if (size := setup.size_of(seen.estimate.outputs + given)) > 2 * growth.level:
            growth = growth.after(size, setup.reference_size(task), self._steps)
            self._warn({"growth": _RUNAWAY} if growth.runs_away else {})

        self._last, self._seen, self._input = _Given(start, task, band, plan.excess), seen, given
        self._task, self._forecast, self._reference = task, forecast, reference
        self._tallies, self._growth, self._steps = tallies, growth, self._steps + 1
        self._cost_age, self._limits_age = self._cost_age + 1, self._limits_age + 1
        # A frozen dataclass takes five times as long to fill through its constructor.
        step = object.__new__(ControlStep)
        vars(step).update(
            input=np.array(given),
            status=plan.status,
            guaranteed=plan.is_sound and not doubts,
            clipped=bool(clipped),
            objective=plan.objective,
            message="; ".join(notes + [x + setup.consequence for x in doubts]),
            lower=np.array(band[0]),
            upper=np.array(band[1]),
            out_of_reach=plan.out_of_reach,
            missed=seen.missed,
            left_calibration=bool(doubts) and any(x.alarms for x in seen.coverage),
            _make_plan=plan.make_plan,
            seconds=time.perf_counter() - started,
        )
        return step

    def __copy__(self) -> RecedingHorizonController:
        """Two controllers cannot share a planner. All else is replaced, never changed in place."""
        twin, task = object.__new__(type(self)), self._task
        shared = {id(x): x for x in (self._setup.model, task, task.nominal, task.table)}
        vars(twin).update(vars(self), _planner=copy.deepcopy(self._planner, shared))
        return twin

    def _change_model(
        self, problem: Problem | None, cost: Cost | None, limits: Limits | Sequence[Limits] | None
    ) -> None:
        """For a new problem, or for a cost or limits that only another bound supports."""
        given, task, seen, last = self._setup.given, self._task, self._seen, self._last
        given = given if problem is None else self._setup.with_model_of(problem)
        cost = task.cost if cost is None else cost
        limits = task.limits if limits is None else limits
        setup = Setup(given.replace(cost=cost, limits=limits), self._options)
        self._warn(setup.warnings())
        if problem is not None:
            present = None if last is None else setup.rest_input + last.start.forecast[0].tolist()
            found = setup.estimator.taken_over(seen.estimate, seen.history, seen.outputs, present)
            coverage = [Coverage()] * given.n_outputs
            self._seen = seen._replace(estimate=found[0], history=found[1], coverage=coverage)
            if last is not None:
                self._last = last._replace(start=last.start._replace(estimate=found[0]), band=None)
        self._setup, self._planner, self._task = setup, setup.planner(), setup.task

    def _reading(self, measurement: ArrayLike | None) -> list[float] | None:
        is_due = self._options.is_current or self._last is not None
        names = self._first.channels.outputs
        if is_due is (measurement is not None):
            return as_signals(measurement, names, "measurement", allow_nan=True) if is_due else None
        reason = 'none: the first input comes before any output, unless readings="current"'
        if is_due:
            when = "now" if self._options.is_current else "with the previous input"
            reason = f"the output measured {when}, or NaN"
        raise InputError(f"expected {reason}", "measurement")

    def _schedules(
        self, forecast: ArrayLike | None, reference: ArrayLike | None
    ) -> tuple[Array, Array | None, Task]:
        """The forecast and the reference from this step on, and the task with that reference."""
        ahead = self._forecast
        target = self._reference
        task = self._task
        channels = self._first.channels
        if self._last is not None:
            ahead = ahead[1:] if len(ahead) > 1 else ahead
            target = target[1:] if target is not None and len(target) > 1 else target
        if forecast is not None:
            names = channels.disturbances
            rows = by_name(forecast, names, "forecast") if names else forecast
            ahead = as_schedule(rows, "forecast", len(names))
        if reference is not None:
            rows = by_name(reference, channels.outputs, "reference")
            target = as_schedule(rows, "reference", len(channels.outputs))
        if target is not None and target is not self._reference:
            cost = with_reference(task.cost, first_rows(target, self._first.horizon + 1))
            task = self._setup.updated(task, cost, None) or task
        return ahead, target, task

    def _tallied(self, task: Task, values: list[float], acted: list[float]) -> Tallies:
        """Each output meets the limits of its own step. A polytope waits for that step's inputs."""
        last, is_current, q = self._last, self._options.is_current, len(values)
        then, excess = (task, None) if last is None else (last.task, last.excess)
        bounds = (task if is_current else then).input_limits.bounds
        if then.margins.has_polytopes:
            outputs = self._seen.measured if is_current else values
            values = then.margins.polytope_values(values, outputs, acted)
            bounds = [x[:q] + y[q:] for x, y in zip(bounds, then.input_limits.bounds, strict=True)]
        return then.margins.after(self._tallies, values, bounds, excess)

    def _warn_of_schedules(self, task: Task, has_reference: bool) -> None:
        """Of those that are about to serve a second step without having moved."""
        items: Any = (task.cost,) * (self._cost_age == 1) + task.limits * (self._limits_age == 1)
        names = [x for item in items for x in varying_schedules(item, self._first)]
        if stale := dict.fromkeys(x for x in names if x != "output_reference" or not has_reference):
            self._warn({"schedule": f"{', '.join(stale)} {_STALE}"})

    def _warn(self, messages: dict[str, str]) -> None:
        """Each kind of warning is given once."""
        for kind, message in messages.items():
            if kind not in self._warned:
                warnings.warn(message, DRSLSWarning, stacklevel=4)
                self._warned |= {kind}
