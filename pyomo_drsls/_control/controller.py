"""A controller that solves again at every step, on a model that stays loaded."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._bounds import BOUNDS
from .._bounds.certificate import TOLERANCE, certificate_of, choose_bound
from .._design.budget import Budget, as_gap, as_time_limit
from .._errors import DRSLSWarning, InputError, SolverError
from .._policy.policy import PolicyRunner, as_measurement
from .._policy.responses import Responses
from .._problem.arrays import Array, as_flag, as_instance, as_number
from .._problem.costs import Cost
from .._problem.forecast import as_forecast, held_schedule
from .._problem.labels import by_name
from .._problem.limits import Limits
from .._problem.plant import Plant
from .._problem.problem import Problem
from .coverage_monitor import PredictionInterval, Watch, new_watch, predict_interval
from .estimator import Estimate, starting_point
from .planners import Plan, Planner
from .step import ControlStep, as_applied, as_range, as_reading
from .task import Task, advanced


@dataclass(frozen=True, eq=False)
class _Given:
    """A step that was given out, as the next one needs it."""

    problem: Problem
    limits: tuple[Limits, ...]
    shift: Array | float
    input: Array
    interval: PredictionInterval
    runner: PolicyRunner
    is_policy_sound: bool


class RecedingHorizonController:
    """``step()`` gives u₀, and ``step(yₜ)`` gives uₜ₊₁, for as long as you like.

    The guarantee covers one horizon from each step. Recursive feasibility is not proved. A
    controller can be copied and pickled at any step; the copy builds its solver's model anew.

    Args:
        problem: with a state-space plant. Its past window slides, or its state is updated by
            the predictor.
        bound: as for :func:`solve_joint`.
        gap: the relative gap within which a step counts as optimal.
        prove: whether every step proves its optimum. By default later steps descend from the
            last one's answer, which is several times faster. Either way each policy's guarantee
            is checked.
        time_budget: seconds for each step. A step with no policy to fall back on, such as the
            first, takes the time that it needs.
        clip: hard actuator limits ``(lower, upper)``, each a number or one per input.
        offset_free: whether to estimate a steady unmeasured load, and plan with it. The
            guarantee is then one about the errors that the estimate leaves.
        offset_steps: the time constant of that estimate, in steps. At least 1.

    Raises:
        InputError: if an argument is wrong, or the bound cannot price the problem.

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
        bound: str | None = None,
        gap: float = 1e-4,
        prove: bool = False,
        time_budget: float | None = None,
        clip: tuple[ArrayLike, ArrayLike] | None = None,
        offset_free: bool = False,
        offset_steps: float = 8.0,
    ) -> None:
        as_instance(problem, "problem", Problem)
        if not isinstance(problem.plant, Plant):
            raise InputError(
                "expected a state-space plant: (G, Θ, y₀) does not say how y₀ moves on", "problem"
            )
        self._first, self._plant = problem, problem.plant
        self._time_budget = as_time_limit(time_budget, "time_budget")
        self._clip = as_range(clip, problem.channels.inputs)
        self._settings = as_gap(gap), as_flag(prove, "prove")
        gain = 1 / as_number(offset_steps, "offset_steps", minimum=1)
        self._load_gain = gain if as_flag(offset_free, "offset_free") else 0.0
        self._wanted_bound, self._bound, self._has_warned = bound, "", False
        self.reset()
        calibration = problem.calibration if BOUNDS[self._bound].uses_calibration else None
        if calibration is not None and calibration.on_state is not None:
            warnings.warn(
                "this calibration takes the state as known, but a controller only estimates it, "
                "and that error is not covered; start the problem from a PastWindow and "
                "calibrate again",
                DRSLSWarning,
                stacklevel=2,
            )

    @property
    def problem(self) -> Problem:
        """The problem of the latest step, with the past window or state that it started from."""
        if self._last is None:
            return self._first
        return _restated(self._last.problem, self._last.shift, limits=self._last.limits)

    @property
    def bound(self) -> str:
        """The name of the bound in use."""
        return self._bound

    @property
    def watch(self) -> Watch:
        """How the measurements so far compare with their predicted bands."""
        return self._watch

    @property
    def load(self) -> Array:
        """The steady part of the q one-step prediction errors; zero unless ``offset_free``."""
        return self._estimate.load.copy()

    def reset(self) -> None:
        """Go back to the first problem's initial condition, cost and limits, and a new watch."""
        first = self._first
        self._use_bound(choose_bound(first, self._wanted_bound))
        self._task, self._base = Task.of(first), first
        load = self._mean_errors[: first.n_outputs] * (self._load_gain > 0)
        self._estimate = Estimate(starting_point(first), load, self._load_gain)
        self._watch = new_watch(first.n_outputs, first.cvar_tail)
        self._last: _Given | None = None

    def update(
        self, *, cost: Cost | None = None, limits: Limits | Sequence[Limits] | None = None
    ) -> None:
        """Replace the cost, the limits or both, from the next step on.

        Their schedules start at that step, and stay relative to the horizon. For one that moves
        with the clock, such as a price, update before every step.

        Args:
            cost: the new cost. Its own reference replaces one that was given to :meth:`step`.
            limits: all of the new limits; ``()`` for none.

        Raises:
            InputError: if they do not fit the problem or the bound. Nothing is changed then.
        """
        task = self._task.updated(self._base, cost, limits)
        base = _restated(self._base, cost=task.cost, limits=task.split)
        try:
            self._certificate.check(base)
        except InputError:
            self._use_bound(choose_bound(base, self._wanted_bound))
        self._task, self._base = task, base

    def step(
        self,
        measurement: ArrayLike | None = None,
        *,
        forecast: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> ControlStep:
        """The next input, given the output that was measured with the previous one.

        Signals are in their own units. A pandas object or a dict is matched to the channels by
        name. A schedule starts at this step: a value per channel, or up to T+1 rows, of which
        the last is held. If it is left out, the last one that was given moves on by a step.

        Args:
            measurement: q outputs, with NaN for a missed reading. None at the first step.
            forecast: the schedule of the d measured disturbances. Its first row is their present
                value, which enters the past window.
            reference: the schedule of the q outputs' reference, in place of the cost's own.
            applied: the m inputs that really acted in the last step, if they were not ours.

        Returns:
            The input, with its status and what is guaranteed of it.

        Raises:
            InputError: if an argument is wrong. Nothing is changed then.
            SolverError: if there is no policy, even with the limits relaxed.
        """
        budget, last, channels = Budget(self._time_budget), self._last, self._first.channels
        measured = (
            as_measurement(measurement, len(channels.outputs), first=last is None)
            if last is None or measurement is None
            else as_reading(measurement, channels.outputs)
        )
        acted = None if applied is None else as_applied(applied, channels.inputs)
        forecast, reference = self._schedules(forecast, reference)
        estimate, watch, outputs = self._estimate, self._watch, None
        if last is None:
            estimate = estimate if acted is None else estimate.with_last_input(acted)
            acted = self._first.previous_input if acted is None else acted
        else:
            assert measured is not None
            acted = last.input if acted is None else acted
            if estimate.covariance is None:
                planned = measured - self._plant.D @ (acted - last.input)
                watch = watch._after(planned, last.interval.lower, last.interval.upper)
            estimate, outputs = estimate.after(last.problem, acted, measured)

        task, shift = self._task.at_step(self._base, reference, acted), self._shift(estimate)
        problem = self._base._moved(
            estimate.initial,
            previous_input=acted,
            forecast=forecast if channels.disturbances else None,
            output_shift=shift,
            cost=task.cost,
            limits=task.split,
        )
        self._warn_once(task.stale)
        plan, notes = self._plan(problem, budget)
        if plan is None:
            assert last is not None and acted is not None
            runner = copy.deepcopy(last.runner)
            is_sound = (
                last.is_policy_sound
                and not _differs(acted, last.input, problem).any()
                and task.limits is last.limits
                and np.array_equal(forecast, advanced(last.problem._forecast))
            )
        else:
            runner, outputs = plan.policy.runner(), None
            is_sound = plan.status != "recovery" and estimate.covariance is None
        wanted = runner.step(outputs)
        given = np.clip(wanted, *self._clip)
        clipped = _named(channels.inputs, _differs(given, wanted, problem))
        missed = () if measured is None else _named(channels.outputs, np.isnan(measured))
        is_sound = is_sound and not clipped and not missed
        responses = _held(problem, given) if plan is None or clipped else plan.guarantee.responses
        interval = predict_interval(
            problem, self._certificate, responses, task.split[0].unreachable, watch.tail
        )

        self._last = _Given(problem, task.limits, shift, given, interval, runner, is_sound)
        self._task, self._base, self._estimate, self._watch = task.used(), problem, estimate, watch
        return ControlStep(
            input=given.copy(),
            status="late" if plan is None else plan.status,
            guaranteed=is_sound and not watch.left_calibration,
            clipped=bool(clipped),
            objective=None if plan is None else plan.objective,
            seconds=budget.seconds,
            message="; ".join(notes + self._remarks(clipped, missed, interval)),
            lower=interval.lower.copy(),
            upper=interval.upper.copy(),
            out_of_reach=interval.at_risk,
            missed=missed,
            left_calibration=watch.left_calibration,
        )

    def __copy__(self) -> RecedingHorizonController:
        """Two controllers cannot share a solver. All else is replaced, never changed in place."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _planner=copy.deepcopy(self._planner))
        return twin

    def _use_bound(self, bound: str) -> None:
        if bound != self._bound:
            self._bound, self._certificate = bound, certificate_of(bound)
            self._planner = _planner_for(bound, *self._settings)
            scaled = self._certificate.scaled(self._first)
            scale = scaled.layout.scale[: scaled.layout.output_size]
            self._mean_errors = scale * (scaled.mean_disturbance - scaled.y0)

    def _schedules(
        self, forecast: ArrayLike | None, reference: ArrayLike | None
    ) -> tuple[Array, Array | None]:
        """This step's forecast and reference, a row per step."""
        channels, steps = self._first.channels, self._first.horizon + 1
        ahead, target = self._base._forecast, self._task.reference
        if self._last is not None:
            ahead, target = advanced(ahead), None if target is None else advanced(target)
        if forecast is not None:
            names = channels.disturbances
            ahead = as_forecast(
                by_name(forecast, names, "forecast") if names else forecast, steps, len(names)
            )
        if reference is not None:
            rows = by_name(reference, channels.outputs, "reference")
            target = held_schedule(rows, "reference", steps, len(channels.outputs))
        return ahead, target

    def _shift(self, estimate: Estimate) -> Array | float:
        """What a steady load adds to the outputs. It takes the place of the samples' own mean."""
        if not estimate.gain:
            return 0.0
        steps = self._first.horizon + 1
        response = self._first.stacked.Theta @ np.tile(estimate.load, steps)
        return (response - self._mean_errors).reshape(steps, -1)

    def _plan(self, problem: Problem, budget: Budget) -> tuple[Plan | None, list[str]]:
        """A new plan or, if the last policy can go on, perhaps none; and what to say of it."""
        last, notes = self._last, []
        plan = self._plan_or_recover(problem, Budget() if last is None else budget, None)
        if plan is None and (last is None or not last.runner.steps_left):
            plan = self._plan_or_recover(problem, Budget(), math.inf)
            notes.append("the step overran its budget, since the last policy had ended")
            if plan is None:
                raise SolverError("no policy was found, even with the limits relaxed")
        if plan is None:
            cause = "time ran out" if budget.stop else "the solver found no new policy"
            notes.append(f"{cause}, so the last checked policy goes on")
        elif plan.message:
            notes.append(plan.message)
        return plan, notes

    def _plan_or_recover(self, problem: Problem, budget: Budget, gap: float | None) -> Plan | None:
        if not budget.seconds_left:
            budget.note("the time limit")
            return None
        plan = self._planner.plan(problem, budget, gap)
        if plan is None and not budget.stop and problem._scaled.groups:
            return self._planner.recover(problem, budget)
        return plan

    def _remarks(
        self, clipped: tuple[str, ...], missed: tuple[str, ...], interval: PredictionInterval
    ) -> list[str]:
        causes = []
        if clipped:
            causes.append(f"{', '.join(clipped)} was clipped")
        if missed:
            causes.append(f"the reading of {', '.join(missed)} was missed and predicted through")
        elif self._estimate.covariance is not None:
            causes.append("the estimate still rests on an earlier prediction")
        if alarms := _named(self._first.channels.outputs, self._watch.alarms):
            causes.append(
                f"the plant has left its calibration: {', '.join(alarms)} is outside its band "
                "too often"
            )
        remarks = [f"{cause}, so the guarantee is off" for cause in causes]
        if at_risk := interval.at_risk:
            more = f" and {len(at_risk) - 1} more" * (len(at_risk) > 1)
            remarks.append(f"{at_risk[0]}{more} may be broken, and no input can reach it any more")
        return remarks

    def _warn_once(self, stale: list[str]) -> None:
        if stale and not self._has_warned:
            warnings.warn(
                f"{', '.join(stale)} varies over the horizon, and starts anew at every step. That "
                "suits a terminal limit. For a schedule that moves with the clock, use "
                "step(reference=...), or update(cost=..., limits=...) before each step",
                DRSLSWarning,
                stacklevel=3,
            )
            self._has_warned = True


def _planner_for(bound: str, gap: float, prove: bool) -> Planner:
    # Imported here, so that a controller loads only the solver that it uses.
    if BOUNDS[bound].uses_calibration:
        from .calibrated_planner import CalibratedPlanner

        return CalibratedPlanner(gap, prove)
    from .search_planner import SearchPlanner

    return SearchPlanner(bound, gap, prove)


def _restated(
    problem: Problem,
    shift: Array | float = 0.0,
    *,
    cost: Cost | None = None,
    limits: tuple[Limits, ...],
) -> Problem:
    assert problem.initial is not None
    return problem._moved(
        problem.initial,
        previous_input=problem.previous_input,
        forecast=problem.forecast,
        output_shift=shift,
        cost=cost,
        limits=limits,
    )


def _held(problem: Problem, inputs: Array) -> Responses:
    """The responses of a policy that holds these inputs."""
    G, channels = problem._scaled.G, problem.channels
    bias = np.tile((inputs - channels.input_offset) / channels.input_scale, problem.horizon + 1)
    return Responses(np.eye(len(G)), np.zeros(G.T.shape), G @ bias, bias)


def _differs(inputs: Array, wanted: Array, problem: Problem) -> np.ndarray:
    """By more than a limit's own tolerance, which an input that sits on one may pass it by."""
    if np.array_equal(inputs, wanted):
        return np.zeros(len(inputs), dtype=bool)
    typical = problem._scaled.typical_signals[-len(inputs) :] * problem.channels.input_scale
    return np.abs(inputs - wanted) > TOLERANCE * np.maximum(np.abs(wanted), typical)


def _named(names: tuple[str, ...], chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
