"""SCIP's global search, through pyscipopt."""

from typing import Any

import numpy as np
import pyscipopt as scip

from ..._problem.arrays import Array
from ..program import Program
from .process import Answer, Caller, Task, row_terms

_PARAMETERS = {"numerics/feastol": 1e-8, "misc/catchctrlc": False}


def solve(task: Task, caller: Caller) -> Answer:
    model = scip.Model()
    model.hideOutput()
    # SCIP's aborts have come from its NLP heuristics, which a second attempt leaves out.
    model.setParams(_PARAMETERS | {"limits/gap": task.gap, "nlp/disable": task.after_abort})
    variables = _add_program(model, task.program)
    if task.start is not None:
        start = model.createSol()
        for variable, value in zip(variables, task.start.tolist(), strict=True):
            model.setSolVal(start, variable, value)
        model.addSol(start)
    if (seconds := task.seconds_left()) is not None:
        model.setParam("limits/time", min(seconds, model.infinity()))
    model.includeEventhdlr(_ProgressHandler(variables, caller), "drsls", "reports progress")
    model.optimizeNogil()

    status = model.getStatus()
    if status == "infeasible":
        return Answer("infeasible", message="SCIP found no feasible point")
    x = _best_point(model, variables)
    if status in ("optimal", "gaplimit"):
        return Answer("optimal", x, _bound(model), "SCIP closed the gap")
    if status in ("timelimit", "userinterrupt"):
        return Answer("stopped", x, _bound(model))
    return Answer("failed", x, message=f"SCIP ended with status {status}")


def _add_program(model: Any, program: Program) -> list[Any]:
    columns = zip(program.lower, program.upper, program.cost, strict=True)
    x = [model.addVar(lb=_side(low), ub=_side(high), obj=cost) for low, high, cost in columns]
    model.addObjoffset(program.offset)
    for row in row_terms(program):
        terms = {scip.scip.Term(x[column]): value for value, column in row.linear}
        terms |= {scip.scip.Term(x[i], x[j]): value for value, i, j in row.quadratic}
        if np.isfinite([row.lower, row.upper]).any():
            model.addCons(scip.ExprCons(scip.Expr(terms), _side(row.lower), _side(row.upper)))
    return x


class _ProgressHandler(scip.Eventhdlr):
    def __init__(self, variables: list[Any], caller: Caller) -> None:
        self._variables = variables
        self._caller = caller

    def eventinit(self) -> None:
        events = scip.SCIP_EVENTTYPE
        for kind in (events.BESTSOLFOUND, events.LPEVENT, events.NODESOLVED):
            self.model.catchEvent(kind, self)

    def eventexec(self, event: Any) -> None:
        if event.getType() == scip.SCIP_EVENTTYPE.BESTSOLFOUND:
            self._caller.report(_best_point(self.model, self._variables), None)
        else:
            self._caller.report(None, _bound(self.model))
            if self._caller.wants_stop():
                self.model.interruptSolve()


def _best_point(model: Any, variables: list[Any]) -> Array | None:
    if not model.getNSols():
        return None
    best = model.getBestSol()
    return np.array([model.getSolVal(best, variable) for variable in variables])


def _bound(model: Any) -> float | None:
    bound = model.getDualbound()
    return None if model.isInfinity(abs(bound)) else bound


def _side(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
