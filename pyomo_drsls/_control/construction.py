"""What a controller computes once for each model, and again when its cost or limits change."""

import contextlib
from collections.abc import Sequence
from operator import sub, truediv
from typing import Any

import numpy as np

from .._bounds import BOUNDS, CALIBRATED
from .._bounds.guarantee import TOLERANCE, certificate_of, choose_bound
from .._errors import InputError
from .._problem.arrays import Array, Rows, as_choice, as_instance
from .._problem.costs import Cost
from .._problem.forecast import as_schedule
from .._problem.labels import in_channel_order
from .._problem.limits import Limits
from .._problem.plant import Plant
from .._problem.problem import Problem
from .._problem.uncertainty import Calibration
from .adaptive.margins import Margins
from .adaptive.planner import AdaptivePlanner
from .certified.planner import CertifiedPlanner
from .cost_terms import CostTerms, cost_terms
from .coverage_monitor import USUAL_TAIL, CoverageMonitor
from .estimator import Estimator, starting_point
from .limit_table import InputLimits, LimitTable, limit_table
from .nominal_cost import NominalCost, Regulator, regulator
from .prediction import Prediction, Start
from .stability import UNSTABLE, LinearLoop
from .step import Options
from .task import Task

_Stated = tuple[Cost, CostTerms, tuple[Limits, ...], LimitTable]


class Setup:
    """It does not change once it is made.

    Attributes:
        given: the problem as the user gave it.
        problem: the same with the starting point and the calibration that are used.
        task: the first, which is that problem's.
        reading_ranges: for each output, the least and the most that is plausible, and its size.
        spans: q × 2, the range of its one-step errors.
    """

    def __init__(self, given: Problem, options: Options) -> None:
        self.given, self._options, plant = given, options, given.plant
        if not isinstance(plant, Plant):
            raise InputError(
                "expected a state-space plant: (G, Θ, y₀) does not say how y₀ moves on", "problem"
            )
        if options.is_current and plant.D.any():
            raise InputError(
                "with feedthrough (D ≠ 0) the present output depends on the input that is yet to "
                'be chosen; use readings="previous", or identify with feedthrough=False',
                "readings",
            )
        changes: dict[str, Any] = {"initial": starting_point(given)}
        if options.is_adaptive and given.calibration is None:
            changes["calibration"] = Calibration()
        is_same = all(getattr(given, key) is x for key, x in changes.items())
        self.problem = problem = given if is_same else given.replace(**changes)
        self._rows = np.eye(problem.n_outputs + 2 * problem.n_inputs)
        self.bound = self._bound_for(problem)
        self._uses_calibration = BOUNDS[self.bound].uses_calibration
        scaled, q = certificate_of(self.bound).scaled(problem), problem.n_outputs
        errors = (scaled.disturbances.T - scaled.y0) * scaled.layout.scale[: len(scaled.y0)]
        settings = options.is_current, options.load_gain, options.is_adaptive
        self.estimator = Estimator(problem, errors.T, *settings)
        self.model = model = Prediction(problem, self.bound, self.estimator, options.blocks)
        self.monitor = CoverageMonitor(q, problem.cvar_tail)
        self._first_gain = plant.C @ plant.B if options.is_current else plant.D
        self.reading_ranges = list(zip(*options.plausible, model.scale[:q].tolist(), strict=True))
        self.spans = np.quantile(errors[:, :q], [0, 1], axis=0).T
        self.rest_input = problem.channels.input_offset.tolist()
        self._rest = problem.channels.output_offset.tolist() + self.rest_input
        self._scale = model.scale.tolist()
        self.first_forecast = problem._forecast[:1]
        if problem.forecast is not None:
            self.first_forecast = as_schedule(problem.forecast, "forecast", problem.n_disturbances)
        self.consequence = "" if options.is_adaptive else ", so the guarantee is off"
        failed = () if options.is_adaptive else problem._failed_assumptions(self._uses_calibration)
        self._failed = list(failed)
        terms = cost_terms(problem.cost, model.layout)
        table = limit_table(problem.limits, model.layout, self._rows)
        self.task = self._task(None, (problem.cost, terms, problem.limits, table))

    def planner(self) -> AdaptivePlanner | CertifiedPlanner:
        options, tail = self._options, self.monitor.tail
        if options.is_adaptive:
            return AdaptivePlanner(self.model, options.clip, tail)
        return CertifiedPlanner(self.model, self.bound, options, tail)

    def updated(
        self, task: Task, cost: Cost | None, limits: Limits | Sequence[Limits] | None
    ) -> Task | None:
        """``task`` with a new cost or new limits; None if they need another bound."""
        channels, layout = self.model.channels, self.model.layout
        new_cost, terms, listed, table = task[:4]
        if cost is not None:
            as_instance(cost, "cost", Cost)
            new_cost = in_channel_order(cost, channels)
        if limits is not None:
            listed = tuple(limits) if isinstance(limits, Sequence) else (limits,)
            listed = in_channel_order(listed, channels)
        is_familiar = False
        with contextlib.suppress(ValueError):
            terms = terms if cost is None else cost_terms(new_cost, layout)
            table = table if limits is None else limit_table(listed, layout, self._rows)
            is_familiar = terms.key == task.terms.key
            is_familiar &= limits is None or table.is_like(task.table)
        if not is_familiar:
            # A problem checks them in full, and names what is wrong.
            assert self.problem.initial is not None
            problem = self.problem._moved(self.problem.initial, cost=new_cost, limits=listed)
            try:
                self._check_support(problem, self.bound)
            except InputError:
                self._bound_for(problem)
                return None
        return self._task(task, (new_cost, terms, listed, table))

    def with_model_of(self, other: Problem) -> Problem:
        """``other``, with this problem's settings that are no part of a model."""
        as_instance(other, "problem", Problem)
        names = [(x.horizon, x.channels) for x in (self.given, other)]
        ours, theirs = (
            f"horizon {n} and {(x.outputs, x.inputs, x.disturbances)}" for n, x in names
        )
        if ours != theirs:
            raise InputError(f"expected {ours}, as now, got {theirs}", "problem")
        kept = {x: getattr(self.given, x) for x in ("grouping", "cvar_tail", "feedback")}
        if other.forecast_errors is None:
            kept["forecast_errors"] = self.given.forecast_errors
        return other.replace(**kept)

    def warnings(self) -> dict[str, str]:
        """What a new controller has to say, by kind."""
        found = {x: f"no step is guaranteed: {x}" for x in self._failed}
        calibration = None if self._options.is_adaptive else self.model.calibration
        if calibration is not None and calibration.on_state is not None:
            found["state"] = (
                "this calibration takes the state as known, but a controller only estimates it, "
                "and that error is not covered; start the problem from a PastWindow and "
                "calibrate again"
            )
        return found | self.instability(self.task, with_errors=True)

    def instability(self, task: Task, *, with_errors: bool = False) -> dict[str, str]:
        """A warning if the cost is quadratic, and the loop with no limit active is unstable."""
        if task.nominal is None or not task.terms.is_quadratic or not task.terms.weighted:
            return {}
        loop, place = LinearLoop(self.model, task.nominal), "the model"
        radius = loop.radius
        remedy = "weigh the outputs, use the terminal cost, or allow more steps and more moves"
        if radius <= UNSTABLE and with_errors:
            radius, place = loop.worst_radius(), "a plant that the calibration admits"
            remedy = "weigh the inputs' changes more (input_rate_weights), or take a longer log"
        message = f"with no limit active, this loop is unstable on {place}: its spectral radius is"
        return {} if radius <= UNSTABLE else {place: f"{message} {radius:.4g}; {remedy}"}

    def failed_assumptions(self, start: Start) -> list[str]:
        """A window that leaves something out is judged by the size of the signals in it."""
        if self._options.is_adaptive or not self.estimator.is_window_short:
            return self._failed
        moved = self.problem._moved(self.estimator.initial(start.estimate))
        return [*moved._failed_assumptions(self._uses_calibration)]

    def shifted_band(self, band: Rows, planned: list[float], inputs: list[float]) -> Rows:
        """The next reading's, under other inputs than were planned."""
        return (band + self._first_gain @ np.subtract(inputs, planned)).tolist()

    def differing(self, inputs: list[float], others: list[float]) -> list[str]:
        """The names of the inputs that differ by more than rounding."""
        is_far = np.abs(np.subtract(inputs, others)) > self.rounding(inputs)
        return np.array(self.model.channels.inputs)[is_far].tolist()

    def rounding(self, inputs: list[float]) -> Array:
        """By how much a solver may pass a limit on these inputs."""
        return TOLERANCE * np.maximum(np.abs(inputs), self.model.input_scale)

    def size_of(self, signals: list[float]) -> float:
        """The largest distance of (y, u) from the operating point, in their typical size."""
        return max(map(truediv, map(abs, map(sub, signals, self._rest)), self._scale))

    def reference_size(self, task: Task) -> float:
        """The same for the outputs' references."""
        layout = self.model.layout
        sizes = np.abs(task.terms.values[1:] - layout.offset)[:, : layout.output_size]
        return np.max(
            sizes.reshape(-1, layout.n_outputs) / self._scale[: layout.n_outputs], initial=0
        )

    def _bound_for(self, problem: Problem) -> str:
        options, bound = self._options, self._options.bound
        is_blocked = len(options.blocks) <= problem.horizon
        if options.is_adaptive:
            entry = BOUNDS[as_choice(bound or CALIBRATED, "bound", [*BOUNDS])]
            if options.prove or not entry.uses_calibration:
                key = "prove" if options.prove else "bound"
                raise InputError('it applies to margins="certified" only; leave it out', key)
            self._check_support(problem, CALIBRATED)
            return CALIBRATED
        if is_blocked and bound is None and problem.calibration is not None:
            bound = CALIBRATED
        bound = choose_bound(problem, bound)
        if is_blocked and not BOUNDS[bound].uses_calibration:
            cure = 'use margins="adaptive" or bound="calibrated"'
            raise InputError(f"{BOUNDS[bound].label} does not support it; {cure}", "moves")
        return bound

    def _check_support(self, problem: Problem, bound: str) -> None:
        layout = problem._scaled.layout
        if not self._options.is_adaptive:
            certificate_of(bound).check(problem)
        elif others := cost_terms(problem.cost, layout).others:
            kinds = f"quadratic, linear and norm costs, but no {type(others[0]).__name__}"
            raise InputError(f'adaptive margins support {kinds}; use margins="certified"', "cost")
        elif limits := limit_table(problem.limits, layout, self._rows).others:
            kinds = f"box, rate and polytope limits, but no {type(limits[0]).__name__}"
            raise InputError(f'adaptive margins support {kinds}; use margins="certified"', "limits")

    def _task(self, old: Task | None, stated: _Stated) -> Task:
        model, options, (_, terms, _, table) = self.model, self._options, stated
        if old is not None and table is old.table:
            inputs = old.input_limits
        else:
            inputs = InputLimits(table, model.layout.n_outputs, options.clip, model.input_scale)
        if old is not None and (table is old.table or table.has_rows_of(old.table)):
            margins = old.margins
            suits = terms is old.terms or old.nominal is None or old.nominal.suits(terms)
            if terms.key == old.terms.key and suits:
                return Task(*stated, inputs, margins, old.regulator, old.nominal)
        else:
            rate = (self.problem.cvar_tail or USUAL_TAIL) if options.is_adaptive else None
            margins = Margins(model, table, rate)
        return Task(*stated, inputs, margins, *self._nominal_cost(terms, table))

    def _nominal_cost(
        self, terms: CostTerms, table: LimitTable
    ) -> tuple[Regulator | None, NominalCost | None]:
        model, options = self.model, self._options
        lq = None if options.terminal is False else regulator(model, terms)
        if options.terminal and lq is None:
            raise InputError(
                "the cost after the horizon needs a QuadraticCost with output_weights, no norm "
                "beside it, and a plant that can be stabilised",
                "terminal",
            )
        if not options.is_adaptive and not (self._uses_calibration and terms.is_quadratic):
            return None, None
        nominal = NominalCost(model, terms, table, lq)
        if lq is None or options.terminal or options.is_adaptive:
            return lq, nominal
        plain = NominalCost(model, terms, table, None)
        is_needed = LinearLoop(model, plain).is_far_worse(LinearLoop(model, nominal), lq)
        return (lq, nominal) if is_needed else (None, plain)
