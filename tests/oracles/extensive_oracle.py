"""The extensive Pyomo model, solved by Clarabel with none of the package's solver code."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_drsls import Problem, build_model
from pyomo_drsls._model.formulation import metadata_of

# Σ coefficient·x[column] + constant, as (columns, coefficients, constant).
_Affine = tuple[list[int], list[float], float]

# Clarabel's "almost solved" was seen to be off by 2e-5, so it tries other settings instead.
_ATTEMPTS = [(1e-9, 1e-7), (1e-9, 1e-8), (1e-8, 1e-6), (1e-8, 1e-7), (1e-7, 1e-7), (1e-7, 1e-8)]


class OracleFailure(RuntimeError):
    """Clarabel found neither an optimum nor a proof that there is none."""


class ExtensiveOracle:
    """``build_model(problem)``, to be solved at fixed ρ and σ, or at fixed δ."""

    def __init__(self, problem: Problem, bound: str) -> None:
        self.model: Any = build_model(problem, bound=bound)
        metadata = metadata_of(self.model)
        self._variables = metadata.variables
        self._columns = {id(variable): j for j, variable in enumerate(self._variables)}
        # Only a change of units: the problems span many orders of magnitude.
        self._sizes = np.ones(len(self._variables))
        for variable, scale in metadata.hints.scales:
            self._sizes[self._columns[id(variable)]] = scale or 1.0

    def solve(self, **point: float) -> float | None:
        """The optimum, or None if the point is infeasible."""
        for name, setting in point.items():
            self.model.component(name).fix(setting, skip_validation=True)
        equalities, inequalities, cones = self._rows()
        blocks = [self._stack(equalities), self._stack(inequalities)]
        blocks += [self._stack(cone, together=True) for cone in cones]
        kinds = [clarabel.ZeroConeT(len(equalities)), clarabel.NonnegativeConeT(len(inequalities))]
        kinds += [clarabel.SecondOrderConeT(len(cone)) for cone in cones]
        columns, coefficients, constant = self._affine(self.model.objective.expr)
        cost = np.zeros(len(self._sizes))
        cost[columns] = coefficients * self._sizes[columns]
        cost_scale = np.abs(cost).max()
        matrix = sparse.csc_matrix(sparse.vstack([rows for rows, _ in blocks]))
        constants = np.concatenate([shifts for _, shifts in blocks])
        value = _minimise(cost / cost_scale, matrix, constants, kinds)
        return None if value is None else float(value * cost_scale + constant)

    def _rows(self) -> tuple[list[_Affine], list[_Affine], list[list[_Affine]]]:
        """What must be zero, what must not be negative, and what must lie in a cone."""
        equalities, inequalities, cones = [], [], []
        ranges = [(x.lb, self._affine(x), x.ub) for x in self._variables if x.bounds != (None,) * 2]
        for row in self.model.component_data_objects(pyo.Constraint, active=True):
            terms = generate_standard_repn(row.body, quadratic=True)
            if terms.is_linear() or terms.is_constant():
                ranges.append((row.lb, self._linear_part(terms), row.ub))
            else:
                cones.append(self._cone(row, terms))
        for lower, (columns, coefficients, constant), upper in ranges:
            if lower == upper:
                equalities.append((columns, coefficients, constant - lower))
                continue
            if lower is not None:
                inequalities.append((columns, coefficients, constant - lower))
            if upper is not None:
                inequalities.append((columns, [-x for x in coefficients], upper - constant))
        return equalities, inequalities, cones

    def _cone(self, row: Any, terms: Any) -> list[_Affine]:
        """(length, *sides), from Σ side² − length² ≤ 0."""
        pairs = zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True)
        squares = sorted(((c, x) for c, (x, y) in pairs if x is y), key=lambda pair: pair[0])
        expected = [-1] + [1] * (len(terms.quadratic_vars) - 1)
        if [c for c, _ in squares] != expected or terms.linear_vars or terms.constant or row.ub:
            raise ValueError(f"{row.name} is neither linear nor a cone")
        return [self._affine(variable) for _, variable in squares]

    def _affine(self, expression: Any) -> _Affine:
        return self._linear_part(generate_standard_repn(expression))

    def _linear_part(self, terms: Any) -> _Affine:
        columns = [self._columns[id(variable)] for variable in terms.linear_vars]
        return columns, list(terms.linear_coefs), terms.constant

    def _stack(self, rows: list[_Affine], *, together: bool = False) -> tuple[Any, Any]:
        """The rows over scaled variables, each divided by its largest entry, or all by one."""
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        columns = np.array([j for row in rows for j in row[0]], dtype=int)
        values = np.array([x for row in rows for x in row[1]]) * self._sizes[columns]
        matrix = sparse.csr_array((values, columns, starts), shape=(len(rows), len(self._sizes)))
        constants = np.array([row[2] for row in rows], dtype=float)
        # The constant counts too: with tiny radii, ρ ≤ 1 would otherwise swamp the tolerances.
        largest = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), np.abs(constants))
        largest = np.full(len(rows), largest.max()) if together else largest
        largest[largest == 0] = 1.0
        return sparse.diags_array(1 / largest) @ matrix, constants / largest


def _minimise(cost: Any, matrix: Any, constants: Any, cones: list[Any]) -> float | None:
    """The least ``cost @ x`` with ``matrix @ x + constants`` in the cones, or None."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    quadratic = sparse.csc_matrix((len(cost), len(cost)))
    for tolerance, regularisation in _ATTEMPTS:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.static_regularization_constant = regularisation
        solution = clarabel.DefaultSolver(
            quadratic, cost, -matrix, constants, cones, settings
        ).solve()
        if solution.status == clarabel.SolverStatus.Solved:
            return float(solution.obj_val)
        if solution.status == clarabel.SolverStatus.PrimalInfeasible:
            return None
    raise OracleFailure(f"Clarabel ended with status {solution.status}")
