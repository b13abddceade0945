"""The record that a model keeps of its own parts, so that solvers can tell them from a user's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._problem.arrays import Array
from .._problem.functions import ConvexFunction
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .algebra import SplitMatrix, Variable

# "lazy" rows seldom bind, so a solver may hold them back. Cuts replace the "sampled" ones.
RowRole = Literal["core", "lazy", "sampled"]
# The NumPy check recomputes "tuning" variables from the policy. Cuts drop the "sampled" ones.
VariableRole = Literal["policy", "tuning", "sampled"]

TUNABLES = {"theorem": ("rho", "sigma"), "sharp": ("delta",)}


@dataclass(frozen=True, eq=False)
class Average:
    """``variable`` ≥ the CVaR of ``function`` over the worst fraction ``tail`` of the samples.

    Each of ``shifts`` lowers one row of the first atom, which relaxes one limit. ``origin``
    says which part of which of the problem's functions this is.
    """

    variable: Variable
    function: ConvexFunction
    tail: float
    shifts: Sequence[Variable] = ()
    origin: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class OwnVariable:
    """A variable as it was built: its typical size, its bounds and its role."""

    variable: Variable
    size: float
    bounds: tuple[float | None, float | None]
    role: VariableRole


@dataclass(eq=False)
class Ledger:
    """What ``build_model`` put into a model. It is copied along with the model."""

    problem: Problem
    bound: str
    variables: list[OwnVariable] = field(default_factory=list)
    rows: list[tuple[Any, Any, RowRole]] = field(default_factory=list)
    averages: list[Average] = field(default_factory=list)
    splits: list[tuple[Variable, Variable]] = field(default_factory=list)
    objective: Any = None
    phi: SplitMatrix = field(init=False)

    @property
    def scaled(self) -> ScaledProblem:
        return self.problem._scaled

    @property
    def output_size(self) -> float:
        return float(self.scaled.signal_sizes[: self.scaled.layout.output_size].max())

    @property
    def input_size(self) -> float:
        return float(self.scaled.signal_sizes[self.scaled.layout.output_size :].max())

    @property
    def gain_sizes(self) -> Array:
        """A typical entry in each row of Φ."""
        return self.scaled.signal_sizes / self.output_size

    def add_variables(
        self,
        block: Any,
        name: str,
        index: Sequence[Any],
        sizes: ArrayLike,
        *,
        lower: float | None = None,
        role: VariableRole = "policy",
    ) -> Variable:
        variables = pyo.Var(index, bounds=(lower, None))
        block.add_component(name, variables)
        listed = np.broadcast_to(np.asarray(sizes, dtype=float), len(index)).tolist()
        self.variables += [
            OwnVariable(variable, size or 1.0, (lower, None), role)
            for variable, size in zip(variables.values(), listed, strict=True)
        ]
        return variables

    def add_parts(
        self, block: Any, name: str, index: Sequence[Any], sizes: ArrayLike
    ) -> tuple[Variable, Variable]:
        """A positive and a negative part, whose sum bounds the size of their difference."""
        plus = self.add_variables(block, f"{name}_plus", index, sizes, lower=0.0)
        minus = self.add_variables(block, f"{name}_minus", index, sizes, lower=0.0)
        self.splits.append((plus, minus))
        return plus, minus

    def add_variable(
        self,
        block: Any,
        name: str,
        size: float,
        *,
        lower: float | None = 0.0,
        upper: float | None = None,
        role: VariableRole = "tuning",
        key: Any = None,
    ) -> Variable:
        """A scalar variable or, with ``key``, one more entry of an indexed one."""
        if key is None:
            variable = pyo.Var(bounds=(lower, upper))
            block.add_component(name, variable)
        else:
            if block.component(name) is None:
                block.add_component(name, pyo.Var(pyo.Any, dense=False))
            variable = block.component(name)[key]
            variable.bounds = (lower, upper)
        self.variables.append(OwnVariable(variable, float(size) or 1.0, (lower, upper), role))
        return variable

    def add_rows(
        self, block: Any, name: str, rows: Mapping[Any, Any], role: RowRole = "core"
    ) -> None:
        """Add ``rows`` to the indexed constraint ``name``, which is made on first use."""
        if not rows:
            return
        if block.component(name) is None:
            block.add_component(name, pyo.Constraint(pyo.Any))
        constraint = block.component(name)
        for key, row in rows.items():
            added = constraint.add(key, row)
            self.rows.append((added, added.expr, role))

    def restate_rows(self, constraint: Any, rows: Mapping[Any, Any]) -> None:
        """Give some of the model's own rows new coefficients."""
        for key, row in rows.items():
            constraint[key].set_value(row)
        self.rows = [(row, row.expr, role) for row, _, role in self.rows]


def ledger_of(model: Any) -> Ledger:
    ledger = getattr(model, "_drsls_ledger", None)
    if not isinstance(ledger, Ledger):
        raise ModelError(
            f"expected a Problem, or a model from build_model, got {type(model).__name__}"
        )
    return ledger
