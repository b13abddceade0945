"""The calibrated bound, which docs/calibrated-bound.md states and proves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from ..._model.algebra import Expression
from ..._model.averages import function_scale
from ..._model.formulation import Axis, Formulation, Tunable
from ..._model.metadata import ModelMetadata
from ..._model.relaxations import add_relaxations
from ..._problem.calibrated import CalibratedProblem
from ..._problem.scaled import ScaledProblem
from .margins import Margins
from .scalar_bounds import ScalarBounds, add_scalar_samples


class CalibratedFormulation(Formulation):
    """Each scalar cᵀη has the margin κ‖cᵀΦR‖₂/√α + Σᵣ |cᵀΦ|ᵣ δᵣ. Bilinear in δ."""

    tunables: ClassVar = {"delta": Tunable("δ", 0.0, math.inf, "at least 0")}
    is_conic = True

    def build(self, model: Any, metadata: ModelMetadata) -> None:
        scaled = metadata.scaled
        assert isinstance(scaled, CalibratedProblem)
        margins = Margins(model, metadata)

        cost = model.cost = pyo.Block(doc="the guaranteed cost")
        if not metadata.is_elastic:
            (total,) = ScalarBounds(cost, metadata, margins, 1.0).of(scaled.cost_scalars)
            model.objective = pyo.Objective(expr=total, doc="the guaranteed cost")

        limits = model.constraints = pyo.Block(doc="the guaranteed limits")
        limits.groups = pyo.RangeSet(0, len(scaled.groups) - 1, doc="the groups of limits")
        shifts = add_relaxations(model, metadata) if metadata.is_elastic else []
        values = ScalarBounds(limits, metadata, margins, scaled.tail).of(
            scaled.limit_scalars, shifts
        )
        limits.value = pyo.Var(limits.groups, doc="the bound on the CVaR of a group")

        @limits.Constraint(limits.groups, doc="the sum of its parts' bounds ≤ value")
        def value_cap(_: Any, group: int) -> Expression:
            return values[group] <= limits.value[group]

        @limits.Constraint(limits.groups, doc="the bound on CVaR g(η) ≤ 0")
        def limit(_: Any, group: int) -> Expression:
            return limits.value[group] <= 0

        metadata.hints.scale(
            limits.value, [function_scale(x.function, scaled) for x in scaled.groups]
        )
        if metadata.is_extensive:
            add_scalar_samples(model, metadata)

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
