"""From a Pyomo model, with whatever a user added to it, to a scaled program."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from .._errors import ModelError
from .._formulation.ledger import TUNABLES, ledger_of
from .._problem.arrays import Array, Indices
from .program import Program

_UNDERSTOOD = (
    pyo.Block,
    pyo.Constraint,
    pyo.Expression,
    pyo.Objective,
    pyo.Param,
    pyo.RangeSet,
    pyo.Set,
    pyo.SetOf,
    pyo.Suffix,
    pyo.Var,
    pyo.BuildAction,
    pyo.BuildCheck,
)


class Compiled:
    """A model as a program, and the way back from its columns to the model's variables.

    A variable is ``sizes[column] * x[column]``, and the objective is ``objective_size`` times
    the program's. ``roles`` holds the ledger's role of each row, or ``"user"``.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.ledger = ledger_of(model)
        self.variables = [own.variable for own in self.ledger.variables]
        self._columns = {id(variable): index for index, variable in enumerate(self.variables)}
        self.tunables = {
            name: self._columns[id(model.component(name))] for name in TUNABLES[self.ledger.bound]
        }
        self.constraints, self.roles = self._gather_rows()
        self._pairs: dict[tuple[int, int], int] = {}
        with self._tunables_freed():
            rows = self._read_rows(self.constraints)
            objective = generate_standard_repn(model.objective.expr, quadratic=True)
        self.sizes = np.ones(len(self.variables))
        self.sizes[: len(self.ledger.variables)] = [own.size for own in self.ledger.variables]
        self.program, self.objective_size = self._scale(rows, objective)

    def columns(self, variables: Iterable[Any]) -> Indices:
        return np.array([self._columns[id(variable)] for variable in variables], dtype=np.intp)

    def edited_variables(self, role: str) -> list[Any]:
        """The model's own variables of a role that a user fixed, bounded or used in a row."""
        rows = self.program.with_rows(np.flatnonzero(self.roles == "user"))
        used = {*rows.linear.indices.tolist(), *rows.pairs.ravel().tolist()}
        return [
            own.variable
            for column, own in enumerate(self.ledger.variables)
            if own.role == role
            and (column in used or own.variable.fixed or own.variable.bounds != own.bounds)
        ]

    def reread(self, constraints: list[Any]) -> Indices:
        """Take up new coefficients of some rows, and return those rows."""
        position = {id(constraint): row for row, constraint in enumerate(self.constraints)}
        rows = np.array([position[id(constraint)] for constraint in constraints])
        known = len(self._pairs)
        with self._tunables_freed():
            new = self._scale_rows(self._read_rows(constraints))
        assert len(self._pairs) == known
        old = self.program
        order = np.arange(len(self.constraints))
        order[rows] = len(order) + np.arange(len(rows))
        self.program = Program(
            old.cost,
            old.offset,
            old.lower,
            old.upper,
            sparse.vstack([old.linear, new[0]], format="csr")[order],
            sparse.vstack([old.quadratic, new[1]], format="csr")[order],
            old.pairs,
            np.concatenate([old.row_lower, new[2]])[order],
            np.concatenate([old.row_upper, new[3]])[order],
        )
        return rows

    def _gather_rows(self) -> tuple[list[Any], np.ndarray]:
        model = self.model
        for component in model.component_objects(active=True):
            if component.ctype not in _UNDERSTOOD:
                kind = component.ctype.__name__
                raise ModelError(f"{component.name} is a {kind}, which no solver here can honour")
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        for objective in objectives:
            if objective.expr is not self.ledger.objective or objective.sense != pyo.minimize:
                raise ModelError(
                    f"the objective {objective.name} is not the guaranteed cost that results "
                    "report; change the problem's cost instead, or export the model"
                )
        if not objectives:
            raise ModelError("the model's objective is switched off; activate it")
        active = {id(row): row for row in model.component_data_objects(pyo.Constraint, active=True)}
        for row, expression, _ in self.ledger.rows:
            if active.pop(id(row), None) is None or row.expr is not expression:
                raise ModelError(
                    f"{row.name} was changed or switched off, but the guarantee rests on it; "
                    "change the problem instead, or export the model"
                )
        constraints = [row for row, _, _ in self.ledger.rows] + list(active.values())
        return constraints, np.array([x[2] for x in self.ledger.rows] + ["user"] * len(active))

    @contextmanager
    def _tunables_freed(self) -> Iterator[None]:
        """Keep fixed tunables as columns, so that a grid can move them without compiling again."""
        fixed = [self.variables[x] for x in self.tunables.values() if self.variables[x].fixed]
        for variable in fixed:
            variable.unfix()
        try:
            yield
        finally:
            for variable in fixed:
                variable.fix(skip_validation=True)

    def _column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def _pair(self, first: Any, second: Any) -> int:
        low, high = sorted((self._column(first), self._column(second)))
        return self._pairs.setdefault((low, high), len(self._pairs))

    def _read_rows(self, constraints: list[Any]) -> _Rows:
        rows = _Rows()
        known = self._columns
        for constraint in constraints:
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
                form = generate_standard_repn(body, quadratic=True)
            except (ValueError, ArithmeticError) as error:
                raise ModelError(f"{constraint.name} cannot be evaluated: {error}") from None
            if form.nonlinear_expr is not None:
                raise ModelError(
                    f"{constraint.name} is neither linear nor quadratic, so no solver here can "
                    "honour it; export the model to .nl instead"
                )
            rows.values += form.linear_coefs
            rows.columns += [known.get(id(x)) or self._column(x) for x in form.linear_vars]
            rows.starts.append(len(rows.values))
            rows.pair_values += form.quadratic_coefs
            rows.pair_columns += [self._pair(*pair) for pair in form.quadratic_vars]
            rows.pair_starts.append(len(rows.pair_values))
            rows.lower.append(-np.inf if lower is None else lower - form.constant)
            rows.upper.append(np.inf if upper is None else upper - form.constant)
        return rows

    def _scale_rows(self, rows: _Rows) -> tuple[sparse.csr_array, sparse.csr_array, Array, Array]:
        """Scale each column by its variable's size, then each row by its largest coefficient."""
        count = len(rows.lower)
        pair_sizes = self.sizes[self._pair_array()].prod(axis=1)
        largest = np.zeros(count)
        matrices = []
        for values, columns, starts, sizes in (
            (rows.values, rows.columns, rows.starts, self.sizes),
            (rows.pair_values, rows.pair_columns, rows.pair_starts, pair_sizes),
        ):
            indices = np.array(columns, dtype=np.int32)
            data = np.array(values, dtype=float) * sizes[indices]
            np.maximum.at(largest, np.repeat(np.arange(count), np.diff(starts)), np.abs(data))
            matrices.append(
                sparse.csr_array((data, indices, np.array(starts, np.int32)), (count, len(sizes)))
            )
        largest[largest == 0] = 1.0
        for matrix in matrices:
            matrix.data /= np.repeat(largest, np.diff(matrix.indptr))
        return matrices[0], matrices[1], rows.lower / largest, rows.upper / largest

    def _pair_array(self) -> Indices:
        return np.array(list(self._pairs), dtype=np.intp).reshape(-1, 2)

    def _scale(self, rows: _Rows, objective: Any) -> tuple[Program, float]:
        raise NotImplementedError
