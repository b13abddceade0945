"""The DR-SLS problem as one Pyomo model, assembled from named blocks."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from .._problem.arrays import as_choice, as_instance
from .._problem.problem import Problem
from .._theory.guarantee import BOUNDS
from .averages import Averages, function_size, restate_averages
from .ledger import Ledger, ledger_of
from .response import add_named_maps, add_response, mean_rows
from .samples import add_samples
from .sharp import add_sharp_radius
from .size import check_model_size
from .theorem import add_theorem_radius, radius_rows


def build_model(problem: Problem, *, bound: str = "theorem") -> pyo.ConcreteModel:
    """The problem as an algebraic model, with every sample written out.

    It is bilinear. With ``model.rho`` and ``model.sigma`` fixed (``model.delta`` for the sharp
    bound) it is an LP or, with a 2-norm, an SOCP. Its blocks are ``response``, ``radius``,
    ``cost``, ``constraints``, ``averages`` and ``samples``. Add constraints of your own, for
    example on ``model.response.phi_u[row, column]``, and pass the model to :func:`solve_fixed`,
    :func:`solve_joint` or :func:`export_model` in place of the problem.
    """
    model = _assemble(problem, bound, extensive=True, elastic=False)
    ledger = ledger_of(model)
    add_named_maps(model.response, ledger)
    model.samples = pyo.Block()
    add_samples(model, ledger)
    return model


def build_core(problem: Problem, bound: str, *, elastic: bool = False) -> pyo.ConcreteModel:
    """The same model without its samples block, for a solver that bounds the averages by cuts.

    An ``elastic`` model relaxes each limit by ``constraints.relaxation[group, member]``, in
    scaled units, and minimises their sum weighted by ``constraints.price`` instead of the cost.
    """
    return _assemble(problem, bound, extensive=False, elastic=elastic)


def restart(model: Any, problem: Problem) -> list[int]:
    """Move a core model to ``problem``, which differs only in its initial condition.

    Returns the positions of the averages whose functions changed.
    """
    ledger = ledger_of(model)
    ledger.problem = problem
    ledger.restate_rows(model.response.mean_definition, mean_rows(model.response, ledger))
    if ledger.bound == "theorem":
        ledger.restate_rows(model.radius.definition, radius_rows(model, ledger))
    return restate_averages(ledger)


def _assemble(problem: Problem, bound: str, *, extensive: bool, elastic: bool) -> Any:
    as_instance(problem, "problem", Problem)
    scaled = problem._scaled
    check_model_size(scaled, as_choice(bound, "bound", BOUNDS), extensive=extensive)
    model = pyo.ConcreteModel(name="drsls")
    ledger = model._drsls_ledger = Ledger(problem, bound)
    for name in ("response", "radius", "averages", "cost", "constraints"):
        model.add_component(name, pyo.Block())
    add_response(model.response, ledger)
    averages = Averages(model.averages, ledger)
    cost_margin, *limit_margins = (
        add_theorem_radius(model, ledger)
        if bound == "theorem"
        else add_sharp_radius(model, ledger, averages)
    )

    rows = {}
    for index, (group, margin) in enumerate(zip(scaled.groups, limit_margins, strict=True)):
        shifts = []
        if elastic:
            size = function_size(group.function, ledger)
            for member in range(len(group.members)):
                key = (index, member)
                shifts.append(ledger.add_variable(model.constraints, "relaxation", size, key=key))
        risk = averages.of(index + 1, shifts).expression()
        rows[index] = risk + margin / scaled.tail <= 0
    ledger.add_rows(model.constraints, "limit", rows)

    if elastic:
        model.constraints.price = pyo.Param(
            list(model.constraints.relaxation), initialize=1.0, mutable=True
        )
        goal = pyo.sum_product(
            model.constraints.price, model.constraints.relaxation, index=model.constraints.price
        )
    else:
        model.cost.sample_mean = pyo.Expression(expr=averages.of(0).expression())
        if bound == "theorem":
            model.cost.margin = pyo.Expression(expr=cost_margin)
        else:
            # A variable keeps the objective linear, which every solver and file format takes.
            margin = ledger.add_variable(model.cost, "margin", function_size(scaled.cost, ledger))
            ledger.add_rows(model.cost, "margin_cap", {0: cost_margin - margin <= 0})
        goal = model.cost.sample_mean + model.cost.margin
    model.objective = pyo.Objective(expr=goal)
    ledger.objective = model.objective.expr
    return model
