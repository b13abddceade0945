"""From a Pyomo model, with whatever a user added to it, to a scaled program."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from .._errors import ModelError
from .._model.metadata import metadata_of
from .._problem.arrays import Array, Indices
from .program import Program
from .reading import Reader, Rows, bounds_of, users_rows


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
        self.tunables = {
            name: self._reader.column(x) for name, x in tunables.items() if not x.is_indexed()
        }
        added = users_rows(model, metadata)
        self.constraints = metadata.rows + added
        with self._tunables_freed():
            rows = self._reader.read(metadata.rows, added)
        self._take_hints()
        self._bounds = [bounds_of(variable) for variable in self.variables]
        bounds = np.array(self._bounds, dtype=float)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T / self.scales
        cost, offset = self._read_objective(None)
        linear, quadratic, row_lower, row_upper = self._scale_rows(rows)
        self.program = Program(
            cost, offset, lower, upper, linear, quadratic, self._pairs(), row_lower, row_upper
        )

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

    def bounds_at(self, fixed: Mapping[str, float]) -> Array:
        """The columns' bounds, 2 × n, with tunables held. They cross at a value out of range."""
        bounds = np.array([self.program.lower, self.program.upper])
        for name, value in fixed.items():
            for column in self.tunable_columns[name]:
                low, high = self.variables[column].bounds
                ends = (
                    max(value, value if low is None else low),
                    min(value, value if high is None else high),
                )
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
        return (
            self.columns(x for parts in plus for x in parts.values()),
            self.columns(x for parts in minus for x in parts.values()),
        )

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
        matrices = []
        for values, columns, starts, scales in (
            (rows.values, rows.columns, rows.starts, self.scales),
            (
                rows.pair_values,
                rows.pair_columns,
                rows.pair_starts,
                self.scales[self._pairs()].prod(1),
            ),
        ):
            indices = np.array(columns, dtype=np.int32)
            data = np.array(values, dtype=float) * scales[indices]
            matrix = sparse.csr_array(
                (data, indices, np.array(starts, np.int32)), (count, len(scales))
            )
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
