"""A controller that solves again at every step, on a model that stays loaded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, SolverError
from .._problem.arrays import Array, as_choice, as_flag, as_instance, per_channel, read_only
from .._problem.plant import InitialState, PastWindow, Plant
from .._problem.problem import Problem
from .._theory.guarantee import BOUNDS
from .._theory.policy import PolicyRunner, as_measurement
from .._tuning.budget import Budget, as_gap, as_time_limit
from .plan import Plan
from .planner import Planner


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlStep:
    """The input to apply now, and what can be said of it.

    Attributes:
        input: in the signals' own units, after any clipping.
        status: ``"optimal"`` or ``"locally_optimal"``; ``"feasible"`` if time ran out with a new
            checked policy; ``"late"`` if an earlier policy goes on instead; ``"recovery"`` if the
            limits cannot be met, so that the input steers back with the least violation.
        guaranteed: whether the input belongs to a policy whose guarantee holds.
        clipped: whether the actuator limits changed it.
        objective: the guaranteed cost of the horizon that starts now, if a new one was found.
        message: the reason for the last three of these, and for clipping.
    """

    input: Array
    status: str
    guaranteed: bool
    clipped: bool
    objective: float | None
    seconds: float
    message: str


class RecedingHorizonController:
    """``step()`` gives u₀, and ``step(yₜ)`` gives uₜ₊₁, for as long as you like.

    The guarantee covers one horizon from each step. Recursive feasibility is not proved.

    Args:
        problem: with a state-space plant. Its past window slides, or its state is updated by
            the predictor.
        bound, gap: as for :func:`solve_joint`.
        prove: whether every step proves its optimum. By default only the first does, and later
            ones descend from the last ρ and σ, which is several times faster. Either way each
            policy's guarantee is checked.
        time_budget: seconds for each step. A step with no policy to fall back on, such as the
            first, takes the time that it needs.
        clip: hard actuator limits ``(lower, upper)``, each a number or one per input.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        bound: str = "theorem",
        gap: float = 1e-4,
        prove: bool = False,
        time_budget: float | None = None,
        clip: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        as_instance(problem, "problem", Problem)
        if not isinstance(problem.plant, Plant):
            raise InputError(
                "expected a state-space plant: (G, Θ, y₀) does not say how y₀ moves on", "problem"
            )
        self._first = problem
        self._time_budget = as_time_limit(time_budget, "time_budget")
        self._clip = _as_range(clip, problem.n_inputs)
        self._planner = Planner(
            as_choice(bound, "bound", BOUNDS), as_gap(gap), as_flag(prove, "prove")
        )
        self.reset()

    @property
    def problem(self) -> Problem:
        """The problem of the latest step, with the past window or state that it started from."""
        return self._problem

    def reset(self) -> None:
        """Go back to the first problem's initial condition."""
        self._problem = self._first
        self._applied: Array | None = None
        self._runner: PolicyRunner | None = None
        self._guaranteed = False

    def step(self, measurement: ArrayLike | None = None) -> ControlStep:
        """The next input, given the output that was measured with the previous one."""
        budget = Budget(self._time_budget)
        problem, applied = self._problem, self._applied
        measured = as_measurement(measurement, problem.n_outputs, first=applied is None)
        if applied is not None and measured is not None:
            problem = _moved_on(problem, applied, measured)
        can_go_on = self._runner is not None and self._runner.steps_left > 0
        plan = self._planner.plan(problem, budget if applied is not None else Budget())
        notes = []
        if plan is None and not can_go_on:
            plan = self._planner.plan(problem, Budget(), gap=math.inf)
            notes.append("the step overran its budget, since the last policy had ended")
            if plan is None:
                raise SolverError("no policy was found, even with the limits relaxed")
        self._problem = problem
        wanted = self._follow(plan, measured)
        if plan is None:
            cause = "time ran out" if budget.stop else "the solver found no new policy"
            notes.append(f"{cause}, so the last checked policy goes on")
        elif plan.message:
            notes.append(plan.message)

        self._applied = read_only(np.clip(wanted, *self._clip))
        moved = np.abs(self._applied - wanted) > 1e-7 * np.maximum(np.abs(wanted), 1e-9)
        if moved.any():
            names = ", ".join(np.array(problem.channels.inputs)[moved])
            notes.append(f"{names} was clipped, so the guarantee is off")
            self._guaranteed = False
        return ControlStep(
            input=self._applied.copy(),
            status="late" if plan is None else plan.status,
            guaranteed=self._guaranteed,
            clipped=bool(moved.any()),
            objective=None if plan is None else plan.objective,
            seconds=budget.seconds,
            message="; ".join(notes),
        )

    def _follow(self, plan: Plan | None, measured: Array | None) -> Array:
        """The first input of a new plan or, without one, the next input of the last."""
        if plan is not None:
            self._runner, self._guaranteed = plan.policy.runner(), plan.status != "recovery"
            return self._runner.step()
        assert self._runner is not None
        return self._runner.step(measured)


def _moved_on(problem: Problem, applied: Array, measured: Array) -> Problem:
    initial, plant, channels = problem.initial, problem.plant, problem.channels
    if isinstance(initial, PastWindow):
        inputs = np.vstack([initial.inputs[1:], applied])
        initial = PastWindow(inputs, np.vstack([initial.outputs[1:], measured]))
    else:
        assert isinstance(plant, Plant) and initial is not None
        deviations = applied - channels.input_offset, measured - channels.output_offset
        initial = InitialState(plant.next_state(initial.state, *deviations))
    return problem.replace(initial=initial, previous_input=applied)


def _as_range(clip: tuple[ArrayLike, ArrayLike] | None, count: int) -> tuple[Array, Array]:
    if clip is None:
        clip = -np.inf, np.inf
    if not isinstance(clip, tuple | list | np.ndarray) or len(clip) != 2:
        raise InputError("expected a pair (lower, upper)", "clip")
    lower, upper = (per_channel(end, "clip", count, allow_inf=True) for end in clip)
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"expected lower ≤ upper, got {lower} and {upper}", "clip")
    return lower, upper
