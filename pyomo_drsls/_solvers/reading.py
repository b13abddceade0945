"""Reading the coefficients of Pyomo rows, and refusing by name what no solver here can honour."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.repn import generate_standard_repn

from .._deadline import check_deadline
from .._errors import ModelError
from .._model.metadata import ModelMetadata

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
# The bounds on left side − right side. Pyomo stores a ≥ b as b ≤ a.
_RELATIONS = {EqualityExpression: (0.0, 0.0), InequalityExpression: (None, 0.0)}
_NUMBERS = {float, int, np.float64}
_PRODUCTS = {ProductExpression, MonomialTermExpression}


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
        column = self._columns.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def read(self, own: list[Any], users: list[Any]) -> Rows:
        rows = Rows()
        for number, constraint in enumerate(own + users):
            check_deadline()
            relation = constraint.expr
            try:
                if number < len(own) and type(relation) in _RELATIONS:
                    left, right = relation.args
                    lower, upper = _RELATIONS[type(relation)]
                    constant = self._add(left, 1.0, rows) + self._add(right, -1.0, rows)
                else:
                    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
                    constant = self._add_any(body, 1.0, rows)
            except _UnfitError as reason:
                raise ModelError(f"{constraint.name} {reason}") from None
            except (ValueError, ArithmeticError, TypeError) as error:
                raise ModelError(f"{constraint.name} cannot be evaluated: {error}") from None
            rows.starts.append(len(rows.values))
            rows.pair_starts.append(len(rows.pair_values))
            rows.lower.append(-np.inf if lower is None else lower - constant)
            rows.upper.append(np.inf if upper is None else upper - constant)
        return rows

    def _add(self, node: Any, factor: float, rows: Rows) -> float:
        """Add the terms of factor·node to the last row, and return its constant.

        Nearly all rows are sums and multiples, and Pyomo's walker triples a compile's time.
        """
        kind = type(node)
        if kind is LinearExpression or kind is SumExpression:
            constant, values, columns, known = 0.0, rows.values, rows.columns, self._columns
            for term in node.args:
                if type(term) is VarData:
                    values.append(factor)
                    columns.append(known[id(term)])
                elif type(term) is MonomialTermExpression and type((x := term.args)[0]) in _NUMBERS:
                    values.append(factor * x[0])
                    columns.append(known[id(x[1])])
                else:
                    constant += self._add(term, factor, rows)
            return constant
        if kind is VarData or kind is ScalarVar:
            rows.values.append(factor)
            rows.columns.append(self._columns[id(node)])
            return 0.0
        if kind in _NUMBERS:
            return factor * node
        if kind in _PRODUCTS and type(node.args[0]) in _NUMBERS:
            return self._add(node.args[1], factor * node.args[0], rows)
        if kind is NegationExpression:
            return self._add(node.args[0], -factor, rows)
        return self._add_any(node, factor, rows)

    def _add_any(self, node: Any, factor: float, rows: Rows) -> float:
        form = generate_standard_repn(node, quadratic=True)
        if form.nonlinear_expr is not None:
            raise _UnfitError(
                "is neither linear nor quadratic, so no solver here can honour it; export the "
                "model to .nl instead"
            )
        if not all(map(math.isfinite, [form.constant, *form.linear_coefs, *form.quadratic_coefs])):
            raise _UnfitError("has a coefficient that is not finite")
        rows.values += [factor * value for value in form.linear_coefs]
        rows.columns += map(self.column, form.linear_vars)
        rows.pair_values += [factor * value for value in form.quadratic_coefs]
        for pair in form.quadratic_vars:
            low, high = sorted(map(self.column, pair))
            rows.pair_columns.append(self.pairs.setdefault((low, high), len(self.pairs)))
        return factor * float(form.constant)


class _UnfitError(Exception):
    """Why an expression cannot be compiled, in words that follow its row's name."""


def users_rows(model: Any, metadata: ModelMetadata) -> list[Any]:
    """The rows that a user added, once it is clear that the model's own are as they were built."""
    for component in model.component_objects(active=True):
        if component.ctype not in _UNDERSTOOD:
            kind = component.ctype.__name__
            raise ModelError(f"{component.name} is a {kind}, which no solver here can honour")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    for objective in objectives:
        if objective.expr is not metadata.objective or objective.sense != pyo.minimize:
            raise ModelError(
                f"the objective {objective.name} is not the guaranteed cost that results "
                "report; change the problem's cost instead, or export the model"
            )
    if not objectives:
        raise ModelError("the model's objective is switched off; activate it")
    active = {id(row): row for row in model.component_data_objects(pyo.Constraint, active=True)}
    for row, expression in zip(metadata.rows, metadata.expressions, strict=True):
        if active.pop(id(row), None) is None or row.expr is not expression:
            raise ModelError(
                f"{row.name} was changed or switched off, but the guarantee rests on it; "
                "change the problem instead, or export the model"
            )
    return list(active.values())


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
