"""From a Pyomo model, with whatever a user added to it, to a scaled program."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.repn import generate_standard_repn
from scipy import sparse

from .._deadline import check_deadline
from .._errors import ModelError
from .._model.formulation import ModelMetadata, metadata_of
from .._problem.arrays import Array, Indices
from .program import Program

# Components that only hold or check data, and with them those that the program is read from.
_DATA = pyo.BuildAction, pyo.BuildCheck, pyo.Param, pyo.RangeSet, pyo.Set, pyo.SetOf, pyo.Suffix
_UNDERSTOOD = *_DATA, pyo.Block, pyo.Constraint, pyo.Expression, pyo.Objective, pyo.Var
# The bounds on left side − right side. Pyomo stores a ≥ b as b ≤ a.
_RELATIONS = {expr.EqualityExpression: (0.0, 0.0), expr.InequalityExpression: (None, 0.0)}
_NUMBERS = {float, int, np.float64}
_MONOMIAL, _NEGATION = expr.MonomialTermExpression, expr.NegationExpression
_SUMS, _PRODUCTS = {expr.LinearExpression, expr.SumExpression}, {expr.ProductExpression, _MONOMIAL}

Ranges = Mapping[str, tuple[float, float]]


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


class Compiled:
    """A model as a program, and the way back from its columns to the model's variables.

    A variable is ``scales[column] * x[column]``, and the objective is ``objective_scale`` times
    the program's. Each of the model's own inequalities becomes left side − right side ≤ 0.

    Attributes:
        tunable_columns: the columns of each tunable; ``tunables`` has those that are a scalar.
        roles: of each row: ``"core"``, ``"lazy"``, ``"sampled"`` or ``"user"``.
        defined: the column that each row defines or bounds from below, by the hints; or −1.
        is_sampled: which columns cuts can replace.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        metadata = self.metadata = metadata_of(model)
        self._reader = Reader(list(metadata.variables))
        self.variables = self._reader.variables
        tunables = {name: model.component(name) for name in metadata.formulation.tunables}
        self._tuned = [x for variable in tunables.values() for x in variable.values()]
        self.tunable_columns = {name: self.columns(x.values()) for name, x in tunables.items()}
        scalars = {name: x for name, x in tunables.items() if not x.is_indexed()}
        self.tunables = {name: self._reader.column(x) for name, x in scalars.items()}
        added = users_rows(model, metadata)
        self.constraints = metadata.rows + added
        with self._tunables_freed():
            rows = self._reader.read(metadata.rows, added)
        self._take_hints()
        self._bounds = [bounds_of(variable) for variable in self.variables]
        bounds = np.array(self._bounds, dtype=float)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T / self.scales
        cost, offset = self._read_objective(None)
        linear, quadratic, *ends = self._scale_rows(rows)
        self.program = Program(cost, offset, lower, upper, linear, quadratic, self._pairs(), *ends)

    def _take_hints(self) -> None:
        hints, own = self.metadata.hints, len(self.metadata.rows)
        self.scales = np.ones(len(self.variables))
        self.scales[self.columns(x for x, _ in hints.scales)] = [x or 1.0 for _, x in hints.scales]
        self.defined = np.full(len(self.constraints), -1)
        rows = [self._row_of[id(row)] for row, _ in hints.defined]
        self.defined[rows] = self.columns(variable for _, variable in hints.defined)
        roles = ["core"] * own + ["user"] * (len(self.constraints) - own)
        self.is_sampled = np.zeros(len(self.variables), dtype=bool)
        for entry, role in hints.roles:
            if id(entry) in self._row_of:
                roles[self._row_of[id(entry)]] = role
            else:
                self.is_sampled[self._reader.column(entry)] = role == "sampled"
        self.roles = np.array(roles)

    def columns(self, variables: Iterable[Any]) -> Indices:
        return np.array(list(map(self._reader.column, variables)), dtype=np.intp)

    def rows(self, constraints: Iterable[Any]) -> Indices:
        return np.array([self._row_of[id(row)] for row in constraints], dtype=np.intp)

    def bounds_at(self, fixed: Mapping[str, float], within: Ranges | None = None) -> Array:
        """The columns' bounds, 2 × n, with tunables held. They cross at a value out of range."""
        bounds = np.array([self.program.lower, self.program.upper])
        ranges = {**(within or {}), **{name: (x, x) for name, x in fixed.items()}}
        for name, (low, high) in ranges.items():
            for column in self.tunable_columns[name]:
                ends = _held_within(low, high, self.variables[column])
                bounds[:, column] = np.divide(ends, self.scales[column])
        return bounds

    @cached_property
    def edited(self) -> np.ndarray:
        """Which columns a user added, fixed, bounded or used in a row."""
        own = zip(self.variables, self._bounds, self.metadata.variable_bounds, strict=False)
        edited = np.ones(len(self.variables), dtype=bool)
        edited[: len(self.metadata.variables)] = [x.fixed or now != built for x, now, built in own]
        if "user" in self.roles:
            edited[self._user_rows.linear.indices] = edited[self._user_rows.pairs.ravel()] = True
        return edited

    def user_violation(self, x: Array) -> float:
        return float(self._user_rows.violation(x).max(initial=0.0))

    @cached_property
    def _user_rows(self) -> Program:
        return self.program.with_rows(np.flatnonzero(self.roles == "user"))

    @property
    def fixed_tunables(self) -> dict[str, float]:
        """Those that the user fixed; for one with several entries, the largest."""
        return {
            name: max(float(self.variables[column].value) for column in columns)
            for name, columns in self.tunable_columns.items()
            if len(columns) and all(self.variables[column].fixed for column in columns)
        }

    def responses(self, x: Array) -> tuple[Array, Array]:
        """Φu and φu at a point of the program."""
        values = x * self.scales
        phi = self.metadata.phi.constant.copy()
        plus, minus = self.phi_columns
        # Rounding in an open-loop optimum would otherwise pass for structure in K.
        has_feedback = np.abs(x[plus] - x[minus]).max(initial=0.0) > 1e-8
        phi[self.metadata.phi.free] = (values[plus] - values[minus]) * has_feedback
        return phi[self.metadata.scaled.layout.output_size :], values[self.bias_columns]

    @cached_property
    def phi_columns(self) -> tuple[Indices, Indices]:
        """The positive and the negative parts of Φ's free entries, row by row."""
        response = self.model.response
        return self.columns(response.phi_plus.values()), self.columns(response.phi_minus.values())

    @cached_property
    def split_columns(self) -> tuple[Indices, Indices]:
        """The positive and the negative parts of every split variable."""
        plus, minus = zip(*self.metadata.hints.splits, strict=True)
        first, second = ((x for part in side for x in part.values()) for side in (plus, minus))
        return self.columns(first), self.columns(second)

    @cached_property
    def bias_columns(self) -> Indices:
        return self.columns(self.model.response.bias_u.values())

    def reread_objective(self, size: float) -> None:
        """Read new values of the objective's parameters, and measure it in ``size``."""
        cost, offset = self._read_objective(size)
        self.program = replace(self.program, cost=cost, offset=offset)

    def _read_objective(self, size: float | None) -> tuple[Array, float]:
        form = generate_standard_repn(self.model.objective.expr)
        if not form.is_linear() and not form.is_constant():
            raise ModelError("the objective is not linear; state it through a variable")
        cost = np.zeros(len(self.variables))
        cost[self.columns(form.linear_vars)] = form.linear_coefs
        cost *= self.scales
        self.objective_scale = size or float(np.abs(cost).max()) or 1.0
        return cost / self.objective_scale, float(form.constant) / self.objective_scale

    def reread(self, constraints: list[Any]) -> Indices:
        """Read new coefficients of some of the model's own rows, and return those rows."""
        rows = self.rows(constraints)
        with self._tunables_freed():
            new = self._scale_rows(self._reader.read(constraints, []))
        old = self.program
        order = np.arange(len(self.constraints))
        order[rows] = len(order) + np.arange(len(rows))
        quadratic = old.quadratic.copy()
        quadratic.resize(len(order), len(self._reader.pairs))
        self.program = replace(
            old,
            linear=sparse.vstack([old.linear, new[0]], format="csr")[order],
            quadratic=sparse.vstack([quadratic, new[1]], format="csr")[order],
            pairs=self._pairs(),
            row_lower=np.concatenate([old.row_lower, new[2]])[order],
            row_upper=np.concatenate([old.row_upper, new[3]])[order],
        )
        return rows

    @cached_property
    def _row_of(self) -> dict[int, int]:
        return {id(constraint): row for row, constraint in enumerate(self.constraints)}

    @contextmanager
    def _tunables_freed(self) -> Iterator[None]:
        """Keep fixed tunables as columns, so that a grid can move them without compiling again."""
        fixed = [variable for variable in self._tuned if variable.fixed]
        for variable in fixed:
            variable.fixed = False
        try:
            yield
        finally:
            for variable in fixed:
                variable.fixed = True

    def _scale_rows(self, rows: Rows) -> tuple[sparse.csr_array, sparse.csr_array, Array, Array]:
        """Scale each column by its variable's size, then each row by its largest coefficient."""
        count = len(rows.lower)
        largest = np.zeros(count)
        matrices, pair_scales = [], self.scales[self._pairs()].prod(1)
        for values, columns, starts, scales in (
            (rows.values, rows.columns, rows.starts, self.scales),
            (rows.pair_values, rows.pair_columns, rows.pair_starts, pair_scales),
        ):
            indices = np.array(columns, dtype=np.int32)
            data = np.array(values, dtype=float) * scales[indices]
            shape = count, len(scales)
            matrix = sparse.csr_array((data, indices, np.array(starts, np.int32)), shape)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            owners = np.repeat(np.arange(count), np.diff(matrix.indptr))
            np.maximum.at(largest, owners, np.abs(matrix.data))
            matrices.append(matrix)
        largest[largest == 0] = 1.0
        for matrix in matrices:
            matrix.data /= np.repeat(largest, np.diff(matrix.indptr))
        return matrices[0], matrices[1], rows.lower / largest, rows.upper / largest

    def _pairs(self) -> Indices:
        return np.array(list(self._reader.pairs), dtype=np.intp).reshape(-1, 2)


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
        if kind in _SUMS:
            constant, values, columns, known = 0.0, rows.values, rows.columns, self._columns
            for term in node.args:
                if type(term) is VarData:
                    values.append(factor)
                    columns.append(known[id(term)])
                elif type(term) is _MONOMIAL and type((x := term.args)[0]) in _NUMBERS:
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
        if kind is _NEGATION:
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
    return _held_within(float(variable.value), float(variable.value), variable)


def _held_within(low: float, high: float, variable: Any) -> tuple[float, float]:
    """Bounds that hold a variable in a range. They cross if that is outside its own."""
    lower, upper = variable.bounds
    return low if lower is None else max(low, lower), high if upper is None else min(high, upper)
