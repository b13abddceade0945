"""Reading the coefficients of Pyomo rows, and refusing by name what no solver here can honour."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn

from .._errors import ModelError
from .._formulation.ledger import Ledger

_UNDERSTOOD = (
    pyo.Block,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.Constraint,
    pyo.Expression,
    pyo.Objective,
    pyo.Param,
    pyo.RangeSet,
    pyo.Set,
    pyo.SetOf,
    pyo.Suffix,
    pyo.Var,
)


@dataclass
class Rows:
    """Rows in compressed form, before scaling: linear terms, products and bounds."""

    values: list[float] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])
    pair_values: list[float] = field(default_factory=list)
    pair_columns: list[int] = field(default_factory=list)
    pair_starts: list[int] = field(default_factory=lambda: [0])
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)


class Reader:
    """Numbers the variables and their products as it meets them."""

    def __init__(self, variables: list[Any]) -> None:
        self.variables = variables
        self.pairs: dict[tuple[int, int], int] = {}
        self._columns = {id(variable): index for index, variable in enumerate(variables)}

    def column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def read(self, constraints: list[Any], roles: list[str]) -> Rows:
        rows, known = Rows(), self._columns
        for constraint, role in zip(constraints, roles, strict=True):
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
                if role != "user" and type(body) is LinearExpression and _is_bare(body):
                    # Nearly all rows are these, and Pyomo's general walker is five times slower.
                    terms = [term.args for term in body.args]
                    rows.values += [term[0] for term in terms]
                    rows.columns += [known[id(term[1])] for term in terms]
                    constant = 0.0
                else:
                    constant = self._read_general(constraint, body, rows)
            except ModelError:
                raise
            except (ValueError, ArithmeticError, TypeError) as error:
                raise ModelError(f"{constraint.name} cannot be evaluated: {error}") from None
            rows.starts.append(len(rows.values))
            rows.pair_starts.append(len(rows.pair_values))
            rows.lower.append(-np.inf if lower is None else lower - constant)
            rows.upper.append(np.inf if upper is None else upper - constant)
        return rows

    def _read_general(self, constraint: Any, body: Any, rows: Rows) -> float:
        form = generate_standard_repn(body, quadratic=True)
        if form.nonlinear_expr is not None:
            raise ModelError(
                f"{constraint.name} is neither linear nor quadratic, so no solver here can "
                "honour it; export the model to .nl instead"
            )
        if not np.isfinite([form.constant, *form.linear_coefs, *form.quadratic_coefs]).all():
            raise ModelError(f"{constraint.name} has a coefficient that is not finite")
        rows.values += form.linear_coefs
        rows.columns += map(self.column, form.linear_vars)
        rows.pair_values += form.quadratic_coefs
        for pair in form.quadratic_vars:
            low, high = sorted(map(self.column, pair))
            rows.pair_columns.append(self.pairs.setdefault((low, high), len(self.pairs)))
        return float(form.constant)


def _is_bare(body: Any) -> bool:
    """Whether the model built this row through ``Linear``, whose terms are plain monomials."""
    return set(map(type, body.args)) <= {MonomialTermExpression}


def gather_rows(model: Any, ledger: Ledger) -> tuple[list[Any], list[str]]:
    """The model's own rows and then a user's, each with its role."""
    for component in model.component_objects(active=True):
        if component.ctype not in _UNDERSTOOD:
            kind = component.ctype.__name__
            raise ModelError(f"{component.name} is a {kind}, which no solver here can honour")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    for objective in objectives:
        if objective.expr is not ledger.objective or objective.sense != pyo.minimize:
            raise ModelError(
                f"the objective {objective.name} is not the guaranteed cost that results "
                "report; change the problem's cost instead, or export the model"
            )
    if not objectives:
        raise ModelError("the model's objective is switched off; activate it")
    active = {id(row): row for row in model.component_data_objects(pyo.Constraint, active=True)}
    for row, expression, _ in ledger.rows:
        if active.pop(id(row), None) is None or row.expr is not expression:
            raise ModelError(
                f"{row.name} was changed or switched off, but the guarantee rests on it; "
                "change the problem instead, or export the model"
            )
    constraints = [row for row, _, _ in ledger.rows] + list(active.values())
    return constraints, [role for _, _, role in ledger.rows] + ["user"] * len(active)


def bounds_of(variable: Any) -> tuple[float | None, float | None]:
    """A variable's bounds, which meet at its value if it is fixed."""
    if not variable.fixed:
        if not variable.is_continuous():
            raise ModelError(
                f"{variable.name} is an integer variable, which no solver here can honour; "
                "export the model instead"
            )
        return variable.bounds
    if variable.value is None:
        raise ModelError(f"{variable.name} is fixed but has no value")
    lower, upper = variable.bounds
    value = float(variable.value)
    return max(value, -np.inf if lower is None else lower), min(
        value, np.inf if upper is None else upper
    )
