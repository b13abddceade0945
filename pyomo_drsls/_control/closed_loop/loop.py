"""A controller and a simulated plant, stepped in turn."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import DRSLSWarning, InputError
from ..._problem.arrays import Array, as_flag, as_instance, as_integer, per_step
from ..._problem.costs import Cost
from ..._problem.plant import Plant
from ..._problem.problem import Problem
from ..controller import RecedingHorizonController
from ..quadratic_program import NO_LIMIT
from ..step import ControlStep, as_signals
from ..task import tracks
from .record import ClosedLoop
from .schedule_table import Schedule, read_schedule

PlantStep = Callable[[Array, Array], ArrayLike]

USUAL_STEPS = 100
_MOST_STEPS = 1_000_000


def run_closed_loop(
    controller: RecedingHorizonController,
    schedule: Any = None,
    *,
    steps: int | None = None,
    plant: Plant | Problem | PlantStep | None = None,
    only_prices: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> ClosedLoop:
    """Run a controller on a simulated plant. Ctrl-C ends the run early, and keeps its record.

    Args:
        controller: a copy is run, so it stays as it is. If it has stepped, the copy is reset.
        schedule: a file, a DataFrame or a dict of columns, with a row per step; the last is
            held. A column is named after a measured disturbance, or is ``"NAME reference"``,
            ``"NAME min"``, ``"NAME max"`` or ``"NAME price"`` for an output or an input, and
            replaces what the problem says of that. ``"NAME forecast"`` is what the controller
            is told of a disturbance's future, in place of the truth. ``"NAME load"`` is added
            to an input, unknown to the controller.
        steps: how many; by default the schedule's rows, or 100.
        plant: by default the problem's own model, with its samples as noise. Or another
            :class:`Plant`; a :class:`Problem`, for its model, start and samples; or a function
            ``(inputs, disturbances) -> outputs`` that takes one step, in the signals' own units.
            For current readings, its attribute ``read(disturbances)`` gives those outputs first.
        only_prices: whether the schedule's prices are the whole cost.
        seed: of the order in which the samples are drawn.
        progress: called after each step with the steps done and their total.

    Returns:
        The signals, the controller's steps, and how often limits were broken.

    Raises:
        InputError: if the schedule or the plant does not fit the problem.
        SolverError: if a step has no policy of any kind.

    Example:
        >>> import pyomo_drsls as drsls
        >>> controller = drsls.RecedingHorizonController(drsls.load_problem("tiny"))
        >>> drsls.run_closed_loop(controller, {"y1 reference": [0, 0, 0.5, 0.5]}).outputs.shape
        (4, 1)
    """
    as_instance(controller, "controller", RecedingHorizonController)
    controller = copy.copy(controller)
    if controller._last is not None:
        controller.reset()
    problem = controller.problem
    table = read_schedule(schedule, problem)
    total = (table.n_rows or USUAL_STEPS) if steps is None else steps
    total = as_integer(total, "steps", minimum=1, maximum=_MOST_STEPS)
    if as_flag(only_prices, "only_prices") and not table.has("price"):
        raise InputError('expected a schedule with a column "NAME price"', "only_prices")
    simulated = as_plant_step(plant, problem, as_integer(seed, "seed", minimum=0))
    if controller._options.is_current and not hasattr(simulated, "read"):
        cause = "this plant gives its outputs only after it has taken the input, so the run uses"
        cure = "give it a function read(disturbances) for current readings"
        warnings.warn(f'{cause} readings="previous"; {cure}', DRSLSWarning, stacklevel=2)
        controller._options = controller._options._replace(is_current=False)
        controller._change_model(None, None, None)
    run = _Run(controller, table, simulated)
    run.cost = None if only_prices else run.cost
    try:
        while len(run.rows) < total:
            run.advance()
            if progress is not None:
                progress(len(run.rows), total)
    except KeyboardInterrupt:
        if not run.rows:
            raise
    columns = {key: [row[key] for row in run.rows] for key in run.rows[0]}
    return ClosedLoop(
        channels=problem.channels,
        bound=controller.bound,
        steps=tuple(columns.pop("step")),
        watch=controller.watch,
        violations=controller.violations,
        readings="current" if controller._options.is_current else "previous",
        unused_columns=table.unused,
        interrupted=len(run.rows) < total,
        **{key: np.array(values) for key, values in columns.items()},
    )


class _Run:
    def __init__(self, controller: RecedingHorizonController, table: Schedule, plant: Any) -> None:
        self._controller, self._table, self._plant = controller, table, plant
        self.cost: Cost | None = controller._task.cost
        self._problem, self._limits = controller.problem, controller._task.limits
        self.rows: list[dict[str, Any]] = []

    def advance(self) -> None:
        problem, table, now = self._problem, self._table, len(self.rows)
        count = problem.horizon + 1
        cost = table.cost(self.cost, now, count) if table.has("reference", "price") else None
        limits = table.limits(self._limits, now, count) if table.has("min", "max") else None
        if cost is not None or limits is not None:
            self._controller.update(cost=cost, limits=limits)
        own = problem._forecast[np.minimum(np.arange(now, now + count), count - 1)]
        truth = self._filled("disturbance", "", own)
        forecast = np.vstack([truth[0], self._filled("disturbance", "forecast", truth)[1:]])
        is_current, previous = self._controller._options.is_current, self._controller._input
        outputs = self.rows[-1]["outputs"] if now else None
        if is_current:
            outputs = self._checked(self._plant.read(truth[0].copy()))
        step = self._controller.step(outputs, forecast=forecast if own.size else None)
        load = self._filled("input", "load", np.zeros((1, problem.n_inputs)))[0]
        answer = self._plant(step.input + load, truth[0].copy())
        outputs = outputs if is_current else self._checked(answer)
        prices = [
            self._filled(kind, "price", np.full((1, width), np.nan))[0]
            for kind, width in (("output", problem.n_outputs), ("input", problem.n_inputs))
        ]
        self.rows.append(
            {"step": step, "outputs": outputs, "inputs": step.input, "disturbances": truth[0]}
            | {"prices": np.concatenate(prices), "references": self._references()}
            | self._against_limits(step, outputs, previous)
        )

    def _checked(self, outputs: Any) -> Any:
        try:
            return np.array(as_signals(outputs, self._problem.channels.outputs, "", allow_nan=True))
        except InputError as error:
            where = f"its outputs at step {len(self.rows)}"
            raise InputError(f"{where}: {error.reason}", "plant") from None

    def _filled(self, kind: str, word: str, default: Array) -> Array:
        rows = self._table.window(kind, word, len(self.rows), len(default))
        return default if rows is None else np.where(np.isnan(rows), default, rows)

    def _references(self) -> Array:
        """The present reference of the outputs. An input's is shown only if the schedule has it."""
        problem, outputs = self._problem, np.full(self._problem.n_outputs, np.nan)
        for _, term in self._controller._task.cost._terms():
            if tracks(term, "output"):
                reference = vars(term)["output_reference"]
                outputs = per_step(reference, "reference", problem.horizon + 1, len(outputs))[0]
        inputs = self._filled("input", "reference", np.full((1, problem.n_inputs), np.nan))[0]
        return np.concatenate([outputs, inputs])

    def _against_limits(self, step: ControlStep, outputs: Any, previous: Any) -> dict[str, Any]:
        controller, q, count = self._controller, len(outputs), len(outputs) + len(step.input)
        rows, (lower, upper) = controller._task.table.rows, controller._task.table.bounds[:, 0]
        change = step.input - (np.nan if previous is None else previous)
        values = np.where(rows != 0, rows * np.r_[outputs, step.input, change], 0.0).sum(axis=1)
        slack = np.abs(rows[:, q:]) @ np.tile(controller._setup.rounding(step.input.tolist()), 2)
        # A polytope row that is one signal alone is drawn as that signal's limit.
        is_own = (rows[:, None] == np.eye(count, rows.shape[1])).all(axis=2)
        edges = np.array([lower[:count], np.where(is_own, upper[:, None], np.inf).min(axis=0)])
        edges = np.where(np.abs(edges) < NO_LIMIT, edges, np.copysign(np.inf, edges))
        return {
            "lower_limits": edges[0],
            "upper_limits": edges[1],
            "broken": bool(((values < lower - slack) | (values > upper + slack)).any()),
            "margins": controller.violations.margin,
        }


class LinearPlant:
    """A problem's model from its initial condition, with its samples as noise, drawn whole."""

    def __init__(self, problem: Problem, seed: int) -> None:
        assert isinstance(problem.plant, Plant) and problem._state is not None
        self._problem, self._plant, self._state = problem, problem.plant, problem._state
        self._random = np.random.default_rng(seed)
        self._noise: list[Array] = []

    def read(self, disturbances: Array) -> Array:
        """The present outputs, before any feedthrough of the inputs."""
        problem, plant, channels = self._problem, self._plant, self._problem.channels
        if not self._noise:
            self._noise = list(self._random.choice(problem.samples).reshape(-1, plant.n_outputs))
        v = disturbances - channels.disturbance_offset
        return plant.C @ self._state + plant.F @ v + self._noise[0] + channels.output_offset

    def __call__(self, inputs: Array, disturbances: Array) -> Array:
        plant, channels = self._plant, self._problem.channels
        u, v = inputs - channels.input_offset, disturbances - channels.disturbance_offset
        outputs = self.read(disturbances) + plant.D @ u
        self._noise.pop(0)
        self._state = plant.next_state(self._state, u, outputs - channels.output_offset, v)
        return outputs


def as_plant_step(plant: Any, problem: Problem, seed: int) -> PlantStep:
    if callable(plant):
        return plant
    other = problem if plant is None else plant
    if not isinstance(other, Problem | Plant):
        got = type(plant).__name__
        raise InputError(f"expected a Plant, a Problem or a function, got {got}", "plant")
    wanted, got = (
        f"{x.n_outputs} output(s), {x.n_inputs} input(s) and {x.n_disturbances} disturbance(s)"
        for x in (problem, other)
    )
    if wanted != got:
        raise InputError(f"expected {wanted}, as in the problem, got {got}", "plant")
    if isinstance(other, Plant):
        other = problem.replace(plant=other, calibration=None)
    if not isinstance(other.plant, Plant):
        raise InputError("expected a state-space plant, which can run for many steps", "plant")
    for kind in ("outputs", "inputs", "disturbances"):
        ours, theirs = (getattr(x.channels, kind) for x in (problem, other))
        if ours != theirs and set(ours) == set(theirs):
            raise InputError(f"expected the {kind} in the order {ours}, got {theirs}", "plant")
    return LinearPlant(other, seed)
