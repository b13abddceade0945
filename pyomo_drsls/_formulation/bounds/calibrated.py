"""The calibrated bound, which docs/calibrated-bound.md states and proves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from ..._problem.calibrated import CalibratedProblem
from ..._problem.scaled import ScaledProblem
from ..algebra import Expression
from ..averages import function_scale
from ..ledger import Ledger
from ..margins import Margins
from ..relaxations import add_relaxations
from ..scalar_bounds import ScalarBounds, add_scalar_samples
from .formulation import Axis, Formulation, Tunable


class CalibratedFormulation(Formulation):
    """Each scalar cᵀη has the margin κ‖cᵀΦR‖₂/√α + Σᵣ |cᵀΦ|ᵣ δᵣ. Bilinear in δ."""

    tunables: ClassVar = {"delta": Tunable("δ", 0.0, math.inf, "at least 0")}
    is_conic = True

    def build(self, model: Any, ledger: Ledger) -> None:
        scaled = ledger.scaled
        assert isinstance(scaled, CalibratedProblem)
        margins = Margins(model, ledger)

        cost = model.cost = pyo.Block(doc="the guaranteed cost")
        if not ledger.is_elastic:
            (total,) = ScalarBounds(cost, ledger, margins, 1.0).of(scaled.cost_scalars)
            model.objective = pyo.Objective(expr=total, doc="the guaranteed cost")

        limits = model.constraints = pyo.Block(doc="the guaranteed limits")
        limits.groups = pyo.RangeSet(0, len(scaled.groups) - 1, doc="the groups of limits")
        shifts = add_relaxations(model, ledger) if ledger.is_elastic else []
        values = ScalarBounds(limits, ledger, margins, scaled.tail).of(scaled.limit_scalars, shifts)
        limits.value = pyo.Var(limits.groups, doc="the bound on the CVaR of a group")

        @limits.Constraint(limits.groups, doc="the sum of its parts' bounds ≤ value")
        def value_cap(_: Any, group: int) -> Expression:
            return values[group] <= limits.value[group]

        @limits.Constraint(limits.groups, doc="the bound on CVaR g(η) ≤ 0")
        def limit(_: Any, group: int) -> Expression:
            return limits.value[group] <= 0

        ledger.hints.scale(
            limits.value, [function_scale(x.function, scaled) for x in scaled.groups]
        )
        if ledger.is_extensive:
            add_scalar_samples(model, ledger)

    def grid(self, scaled: ScaledProblem) -> Mapping[str, Axis | float]:
        assert isinstance(scaled, CalibratedProblem)
        if not scaled.tuned_rows.any():
            return {"delta": 0.0}
        least = float(scaled.least_model_errors()[scaled.tuned_rows].max())
        typical = float(scaled.typical_model_errors()[scaled.tuned_rows].max())
        return {"delta": Axis(least, typical / 16, 2.0, 8)}

    def count_coefficients(self, scaled: ScaledProblem) -> float:
        assert isinstance(scaled, CalibratedProblem)
        free = scaled.feedback_entries(np.eye(scaled.layout.size))
        return float(free.sum(axis=0) @ np.arange(2, 2 * free.shape[1] + 2, 2))
