"""One plan after another under the calibrated bound, with a feedback that changes only slowly."""

import math

import numpy as np

from ..._bounds import CALIBRATED
from ..._design.budget import Budget
from ..._design.plans.lqg_family import best_of_family, family, is_quick_to_optimise
from ..._design.plans.program import PlanShape, best_plan
from ..._problem.arrays import Array
from ..limit_table import LimitTable
from ..nominal_cost import column_sizes
from ..prediction import Prediction
from ..step import first_and_more
from ..task import is_moved_on
from .calibrated_qp import CalibratedQP, FixedFeedback
from .horizon import Horizon, Solution, solution_of

# One other feedback is tried this often, so that all have had their turn within fifty steps.
_STEPS_BETWEEN_TRIALS = 7


class CalibratedPlanner:
    """Plans the mean input for the feedback in use: by QPs, or else by a cone program.

    The feedback is the best of a small family at the first step, and whenever the one in use
    cannot meet the limits. In between, it gives way to any member that turns out cheaper. With
    ``prove``, every step solves the whole model instead.
    """

    def __init__(self, model: Prediction, gap: float, prove: bool, band_tail: float) -> None:
        self._model, self._gap, self._prove, self._band_tail = model, gap, prove, band_tail
        self._last: Solution | None = None
        self._table: LimitTable | None = None
        self._family: tuple[object, list[Array]] = (None, [])
        self._qp: CalibratedQP | None = None
        self._feedbacks: list[FixedFeedback] = []
        self._steps = 0
        # The steps of the last plan that give each block of the next one its first guess.
        firsts = model.blocks[:, :: model.layout.n_inputs].argmax(axis=0) // model.layout.n_inputs
        self._guessed = np.minimum(firsts + 1, model.layout.steps - 1)

    def plan(self, horizon: Horizon, budget: Budget, gap: float | None) -> Solution | None:
        task, old, self._table = horizon.task, self._table, horizon.task.table
        is_plain = task.regulator is None and self._model.is_unblocked
        is_proved = self._prove and is_plain and gap is None
        if is_proved and (found := self._whole(horizon, budget, self._gap)):
            return found
        if self._family[0] != task.terms.key:
            self._family = task.terms.key, family(horizon.problem._calibrated)
        members, (turn, rest) = self._family[1], divmod(self._steps, _STEPS_BETWEEN_TRIALS)
        trials = [] if rest else [members[turn % len(members)]]
        self._steps += 1
        found = None
        if self._last is not None:
            found = self._by_qp(horizon, trials)
            found = found or self._by_cones(horizon, budget, [self._last.phi_u, *trials])
        found = found or self._by_cones(horizon, budget, members)
        if found is None and is_plain and is_quick_to_optimise(horizon.problem._calibrated):
            # New limits can be so tight that only a feedback made for them will do.
            new = task.table.bounds
            if old is None or not (np.array_equal(old.bounds, new) or is_moved_on(old.bounds, new)):
                found = self._whole(horizon, budget, math.inf)
        self._last = found or self._last
        return found

    def recover(self, horizon: Horizon, budget: Budget) -> Solution | None:
        scaled = horizon.problem._calibrated
        phi_u = np.zeros(scaled.feedback_mask.shape) if self._last is None else self._last.phi_u
        found = best_plan(scaled, phi_u, budget, self._shape(horizon), elastic=True)
        if found is None:
            return None
        if not (names := [limit.name for limit in found.guarantee.limits if not limit.met]):
            return solution_of(scaled, found.guarantee, "feasible")
        message = f"no plan was found that meets {first_and_more(names)}: steering back with the "
        message += "least violation; the guarantee is off"
        return solution_of(scaled, found.guarantee, "recovery", message)

    def _by_qp(self, horizon: Horizon, trials: list[Array]) -> Solution | None:
        task, model, last = horizon.task, self._model, self._last
        if task.nominal is None or task.table.others or horizon.start.previous is None:
            return None
        assert last is not None
        if self._qp is None or self._qp.nominal is not task.nominal:
            self._qp, self._feedbacks = CalibratedQP(model, task, self._band_tail), []
        guess = (last.inputs[self._guessed] - model.channels.input_offset) / model.input_scale
        parameters, feedback = self._parameters(horizon), self._fixed(last.phi_u)
        if trials:
            self._qp.renew()
        if (best := self._qp.solve(horizon, parameters, feedback, guess.ravel(), math.inf)) is None:
            return None
        for other in [x for x in map(self._fixed, trials) if x is not feedback]:
            if tried := self._qp.solve(horizon, parameters, other, best.z, best.value):
                best, feedback = tried, other
        return self._qp.solution(best, feedback)

    def _fixed(self, phi_u: Array) -> FixedFeedback:
        for known in self._feedbacks:
            if known.phi_u is phi_u:
                return known
        assert self._qp is not None
        kept = self._feedbacks[-len(self._family[1]) :]
        self._feedbacks = [*kept, self._qp.with_feedback(phi_u)]
        return self._feedbacks[-1]

    def _parameters(self, horizon: Horizon) -> Array:
        task, model, steady = horizon.task, self._model, np.zeros(0)
        assert task.nominal is not None
        if task.nominal.terminal is not None:
            steady = task.table.bounds[:, -1] / column_sizes(model, task.table)
        return task.nominal.parameters(model.parameters(horizon.start), task.terms, steady)

    def _by_cones(self, horizon: Horizon, budget: Budget, laws: list[Array]) -> Solution | None:
        scaled = horizon.problem._calibrated
        best = best_of_family(scaled, budget, laws, self._shape(horizon))
        if best is None:
            return None
        # The same object, so that what follows from this feedback is found again.
        return solution_of(scaled, best.guarantee, "feasible")._replace(phi_u=best.phi_u)

    def _shape(self, horizon: Horizon) -> PlanShape:
        """The blocks and the terminal cost, on the inputs in their channels' scale."""
        model, nominal, m = self._model, horizon.task.nominal, self._model.layout.n_inputs
        is_held = (model.blocks[m:] == model.blocks[:-m]).all(axis=1)
        rows = np.zeros((0, model.n_inputs + 1))
        if nominal is not None and nominal.terminal is not None:
            on_u, _, on_p = np.split(nominal.terminal.rows, [model.n_inputs, model.n_inputs + m], 1)
            units = np.tile(model.channels.input_scale / model.input_scale, model.layout.steps)
            rows = np.column_stack([on_p @ self._parameters(horizon), on_u * units])
        return PlanShape(np.flatnonzero(is_held) + m, rows)

    def _whole(self, horizon: Horizon, budget: Budget, gap: float) -> Solution | None:
        # Imported here, since most controllers never need Pyomo.
        from ..._design.outcome import status_of
        from ..._design.own_search import load_model
        from ..._design.persistent_model import compile_source

        model = load_model(compile_source(horizon.problem, CALIBRATED))
        search = model.search({}, gap, budget, most_nodes=1)
        if budget.interrupted:
            raise KeyboardInterrupt
        if search.best is None:
            return None
        status = status_of(search) if gap < math.inf else "feasible"
        self._last = solution_of(horizon.problem._calibrated, search.best.guarantee, status)
        return self._last
