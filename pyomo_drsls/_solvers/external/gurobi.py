"""Gurobi in nonconvex mode, through gurobipy."""

from typing import Any

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from ..._errors import SolverLicenceError
from ..program import Program
from .process import Answer, Caller, Task, row_terms

_PARAMETERS = {
    "NonConvex": 2,
    "FeasibilityTol": 1e-8,
    "OptimalityTol": 1e-8,
    "BarQCPConvTol": 1e-8,
    # Without this, an infeasible program can end as "infeasible or unbounded".
    "DualReductions": 0,
}
_SIZE_LIMITS = "2,000 variables and 2,000 rows, or 200 variables once a term is quadratic"
_ALTERNATIVE = "or use the solver auto or highs, which need no licence"


def solve(task: Task, caller: Caller) -> Answer:
    try:
        environment = gp.Env(params={"OutputFlag": 0})
    except gp.GurobiError as error:
        raise SolverLicenceError(
            f"Gurobi has no usable licence ({error}); point GRB_LICENSE_FILE at one, {_ALTERNATIVE}"
        ) from None
    with environment, gp.Model(env=environment) as model:
        try:
            return _optimise(model, task, caller)
        except gp.GurobiError as error:
            if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                return Answer("failed", message=f"Gurobi failed: {error}")
    rows, columns = task.program.linear.shape
    raise SolverLicenceError(
        f"this model has {columns:,} variables and {rows:,} rows, but Gurobi's size-limited "
        f"licence allows {_SIZE_LIMITS}; point GRB_LICENSE_FILE at a full licence, {_ALTERNATIVE}"
    )


def _optimise(model: Any, task: Task, caller: Caller) -> Answer:
    variables = _add_program(model, task.program)
    if task.start is not None:
        model.setAttr("Start", variables, task.start.tolist())
    for key, value in (_PARAMETERS | {"MIPGap": task.gap}).items():
        model.setParam(key, value)
    if (seconds := task.seconds_left()) is not None:
        model.setParam("TimeLimit", seconds)

    def follow(model: Any, where: int) -> None:
        if where == GRB.Callback.MIPSOL:
            if model.cbGet(GRB.Callback.MIPSOL_OBJ) <= model.cbGet(GRB.Callback.MIPSOL_OBJBST):
                caller.report(np.array(model.cbGetSolution(variables)), None)
        elif where == GRB.Callback.MIP:
            caller.report(None, _finite(model.cbGet(GRB.Callback.MIP_OBJBND)))
        if caller.wants_stop():
            model.terminate()

    model.optimize(follow)
    if model.Status == GRB.INFEASIBLE:
        return Answer("infeasible", message="Gurobi found no feasible point")
    x = np.array(model.getAttr("X", variables)) if model.SolCount else None
    # The attribute is missing until there is a bound.
    bound = _finite(getattr(model, "ObjBound", -GRB.INFINITY))
    if model.Status == GRB.OPTIMAL:
        return Answer("optimal", x, bound, "Gurobi closed the gap")
    if model.Status in (GRB.TIME_LIMIT, GRB.INTERRUPTED):
        # Only branching keeps a valid bound at every moment; a barrier's iterate is not one.
        return Answer("stopped", x, bound if model.NodeCount else None)
    names = {getattr(GRB.Status, name): name for name in dir(GRB.Status) if name.isupper()}
    return Answer("failed", x, message=f"Gurobi ended with status {names[model.Status]}")


def _add_program(model: Any, program: Program) -> list[Any]:
    x = model.addMVar(len(program.cost), program.lower, program.upper, program.cost).tolist()
    model.ObjCon = program.offset
    for row in row_terms(program):
        body: Any = gp.LinExpr([(value, x[column]) for value, column in row.linear])
        if row.quadratic:
            body += gp.quicksum(value * x[i] * x[j] for value, i, j in row.quadratic)
        if row.lower == row.upper:
            model.addConstr(body == row.upper)
            continue
        # Two rows, because a range would cost one more variable.
        if row.lower > -np.inf:
            model.addConstr(body >= row.lower)
        if row.upper < np.inf:
            model.addConstr(body <= row.upper)
    return x


def _finite(bound: float) -> float | None:
    return bound if abs(bound) < GRB.INFINITY else None
