"""The calibrated bound's model errors δ, and the margin of each scalar cᵀη."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..._model.algebra import Expression, as_vector, dot, is_number
from ..._model.epigraphs import Epigraphs
from ..._model.metadata import ModelMetadata
from ..._problem.arrays import Array
from ..._problem.calibrated import CalibratedProblem


@dataclass(eq=False)
class Scalar:
    """cᵀη in the model. Each part is a number where the policy cannot change it.

    Attributes:
        mean: cᵀη̄.
        noise_map: cᵀΦR, so that sample i lies ``noise_map @ ξᵢ`` from the mean.
        spread: at least ‖cᵀΦR‖₂, its standard deviation over the samples.
        mismatch: at least Σᵣ |cᵀΦ|ᵣ δᵣ.
        scale: its typical magnitude.
    """

    direction: Array
    mean: Expression
    noise_map: list[Expression]
    spread: Expression
    mismatch: Expression
    scale: float


class Margins:
    """Adds ``model.delta`` and the block ``model.margins``, and then each scalar on first use."""

    def __init__(self, model: Any, metadata: ModelMetadata) -> None:
        scaled = metadata.scaled
        assert isinstance(scaled, CalibratedProblem)
        self._metadata, self._scaled, self._means = metadata, scaled, as_vector(model.response.mean)
        self._known: dict[bytes, Scalar] = {}
        S, s, sensitivity = scaled.errors.S, scaled.s, scaled.errors.sensitivity
        n_y, least = len(s), (scaled.least_model_errors() + scaled.forecast_margin).tolist()
        tuned = np.flatnonzero(scaled.tuned_rows).tolist()
        model.delta = pyo.Var(tuned, bounds=lambda _, r: (least[r], None), doc="δᵣ in products")
        block = self._block = model.margins = pyo.Block(doc="the margin of each scalar cᵀη")
        self._epigraphs = Epigraphs(block, metadata.hints)
        block.rows = pyo.Set(
            initialize=np.flatnonzero(sensitivity.any(axis=1)).tolist(),
            doc="the output rows whose model error depends on the inputs",
        )
        block.inputs = pyo.Set(
            initialize=np.flatnonzero(sensitivity.any(axis=0)).tolist(), doc="those inputs"
        )
        block.model_error = pyo.Var(block.rows, bounds=(0, None), doc="δᵣ ≥ the error in row r")
        block.deviation = pyo.Var(block.inputs, bounds=(0, None), doc="νᵢ, a bound on |uᵢ − ūᵢ|")
        block.noise_map = pyo.Var(pyo.Any, dense=False, doc="cᵀΦR; at −1, its constant part's norm")
        block.noise_map_definition = pyo.Constraint(pyo.Any, doc="noise_map = cᵀΦR")
        block.spread = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="at least ‖cᵀΦR‖₂")
        block.spread_cone = pyo.Constraint(pyo.Any, doc="Σ noise_map² ≤ spread²")
        block.mismatch = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="the margin for δ")
        block.mismatch_cap = pyo.Constraint(pyo.Any, doc="Σᵣ |cᵀΦ|ᵣ δᵣ ≤ mismatch")
        self._alone = [block.model_error[r] if r in block.rows else least[r] for r in range(n_y)]
        self._in_products = [model.delta[r] if r in tuned else least[r] for r in range(n_y)]
        self._typical = scaled.typical_model_errors()

        @block.Constraint(block.inputs, doc="(1 + κ)‖Φu[i]R‖₂/√α + Σₛ |Φu[i, s]| δₛ ≤ νᵢ")
        def deviation_cap(_: Any, i: int) -> Expression:
            u = self.scalar(np.eye(1, scaled.layout.size, n_y + i)[0])
            weight = (1 + scaled.errors.kappa) / math.sqrt(scaled.tail)
            return weight * u.spread + u.mismatch <= block.deviation[i]

        @block.Constraint(block.rows, doc="‖Sᵣū + sᵣ‖₂ + Σᵢ ‖Sᵣ[:, i]‖₂ νᵢ ≤ δᵣ")
        def model_error_cap(_: Any, r: int) -> Expression:
            self._epigraphs.start((r, -1), self._typical[r])
            pairs = zip(S[r], s[r].tolist(), strict=True)
            at_mean = self._epigraphs.length([dot(x, self._means[n_y:]) + b for x, b in pairs])
            deviations = dot(sensitivity[r, list(block.inputs)], block.deviation.values())
            return at_mean + float(scaled.forecast_margin[r]) + deviations <= block.model_error[r]

        @block.Constraint(tuned, doc="the δᵣ in products covers the model error")
        def delta_cap(_: Any, r: int) -> Expression:
            return block.model_error[r] <= model.delta[r]

        hints = metadata.hints
        hints.scale(model.delta, self._typical[tuned])
        hints.scale(block.model_error, self._typical[list(block.rows)])
        hints.scale(block.deviation, scaled.typical_signals[n_y:][list(block.inputs)])

    def margin(self, scalar: Scalar, tail: float) -> Expression:
        """m = κ‖cᵀΦR‖₂/√α + Σᵣ |cᵀΦ|ᵣ δᵣ."""
        return self._scaled.errors.kappa / math.sqrt(tail) * scalar.spread + scalar.mismatch

    def scalar(self, direction: Array) -> Scalar:
        key = (direction + 0.0).tobytes()
        if key not in self._known:
            self._known[key] = self._add(len(self._known), direction)
        return self._known[key]

    def _add(self, number: int, direction: Array) -> Scalar:
        scaled, phi = self._scaled, self._metadata.phi
        scale, used = float(np.abs(direction) @ scaled.typical_signals), np.flatnonzero(direction)
        is_free = scaled.feedback_entries(direction[None])[0]
        loadings = direction[: len(is_free)].astype(object)
        loadings[is_free] = [dot(direction[used], column) for column in phi[used][:, is_free].T]
        columns = scaled.column_scales
        self._epigraphs.start((number, 0), scale / scaled.typical_output)
        terms = []
        for r, loading in enumerate(loadings):
            delta = self._in_products[r] if is_free[r] else self._alone[r]
            if is_number(delta) and not delta:
                continue
            if not is_free[r]:
                terms.append(abs(loading) * delta)
            elif len(used) == 1:
                terms.append(abs(phi)[used[0], r] * delta)
            else:
                self._epigraphs.scale = scale / columns[r]
                terms.append(self._epigraphs.magnitude(loading) * delta)
        mismatch = sum(terms)
        if not is_number(mismatch):
            self._block.mismatch_cap[number] = mismatch <= self._block.mismatch[number]
            mismatch = self._block.mismatch[number]
            self._metadata.hints.scale(mismatch, scale * (self._typical / columns).max())
        noise_map, spread = self._add_noise_map(number, loadings, scale)
        return Scalar(direction, dot(direction, self._means), noise_map, spread, mismatch, scale)

    def _add_noise_map(
        self, number: int, loadings: np.ndarray, scale: float
    ) -> tuple[list[Expression], Expression]:
        block, hints, R = self._block, self._metadata.hints, self._scaled.errors.factor
        entries = [dot(column, loadings) for column in R.T]
        constant = float(np.linalg.norm(list(filter(is_number, entries))))
        varying = {j: x for j, x in enumerate(entries) if not is_number(x)}
        if not varying:
            return entries, constant
        scale *= min(float(np.abs(R.T / self._scaled.column_scales).max()), 1.0)
        # Solvers recognise a cone only when it is written over plain variables.
        sides = varying | ({-1: constant} if constant else {})
        for j, entry in sides.items():
            block.noise_map_definition[number, j] = block.noise_map[number, j] == entry
            hints.scale(block.noise_map[number, j], scale)
        spread = block.spread[number]
        block.spread_cone[number] = sum(block.noise_map[number, j] ** 2 for j in sides) <= spread**2
        hints.scale(spread, scale)
        return [
            block.noise_map[number, j] if j in varying else x for j, x in enumerate(entries)
        ], spread
