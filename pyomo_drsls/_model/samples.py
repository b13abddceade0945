"""The samples block of the extensive model: every sample average, written out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from .._problem.functions import ConvexFunction
from .algebra import Expression, as_vector, dot
from .averages import function_scale
from .epigraphs import Epigraphs
from .metadata import ModelMetadata


def add_trajectories(model: Any, metadata: ModelMetadata) -> np.ndarray:
    """ηᵢ = Φwᵢ + φ, as an array with a row for each sample. It needs the named maps."""
    scaled, response = metadata.scaled, model.response
    G, w, n_y = scaled.G, scaled.disturbances.T, scaled.layout.output_size
    block = model.samples = pyo.Block(doc="the closed loop under each sample")
    block.numbers = pyo.RangeSet(0, len(w) - 1, doc="the samples")
    block.eta = pyo.Var(block.numbers, response.signals, doc="ηᵢ = (yᵢ, uᵢ)")
    eta = as_vector(block.eta).reshape(len(w), -1)
    phi_u = np.zeros(scaled.feedback_mask.shape).astype(object)
    phi_u[scaled.feedback_mask] = as_vector(response.phi_u)

    @block.Constraint(block.eta.index_set(), doc="yᵢ = Guᵢ + wᵢ and uᵢ = Φu wᵢ + φu")
    def trajectory(_: Any, i: int, row: int) -> Expression:
        if row < n_y:
            return eta[i, row] == dot(G[row], eta[i, n_y:]) + float(w[i, row])
        return eta[i, row] == dot(w[i], phi_u[row - n_y]) + response.bias_u[row - n_y]

    metadata.hints.scale(block.eta, np.tile(scaled.typical_signals, len(w)))
    metadata.hints.defines(block.trajectory, block.eta)
    return eta


def add_samples(model: Any, metadata: ModelMetadata) -> None:
    """Tie each of the metadata's averages to the trajectories, through f(ηᵢ) ≤ sᵢ."""
    eta, averages = add_trajectories(model, metadata), metadata.averages
    block, count = model.samples, len(eta)
    epigraphs = Epigraphs(block, metadata.hints)
    s = [_outcomes(k, x.function, eta, epigraphs, metadata) for k, x in enumerate(averages)]
    block.averages = pyo.RangeSet(0, len(averages) - 1, doc="the entries of averages.value")
    block.risks = pyo.Set(
        initialize=[k for k in block.averages if averages[k].tail < 1], doc="those that are a CVaR"
    )
    block.threshold = pyo.Var(block.risks, doc="z, the value at risk")
    block.excess = pyo.Var(block.risks, block.numbers, bounds=(0, None), doc="at least (sᵢ − z)₊")

    @block.Constraint(block.risks, block.numbers, doc="sᵢ − z ≤ excess")
    def above_threshold(_: Any, k: int, i: int) -> Expression:
        return s[k][i] - block.threshold[k] <= block.excess[k, i]

    @block.Constraint(block.averages, doc="mean sᵢ ≤ value or, for a CVaR, z + mean excess/α")
    def average(_: Any, k: int) -> Expression:
        if k not in block.risks:
            return 1 / count * sum(s[k]) <= averages[k].variable
        excess = sum(block.excess[k, i] for i in block.numbers)
        return block.threshold[k] + 1 / (averages[k].tail * count) * excess <= averages[k].variable

    _hint_samples(block, metadata)


def _outcomes(
    k: int, function: ConvexFunction, eta: np.ndarray, epigraphs: Epigraphs, metadata: ModelMetadata
) -> list[Expression]:
    """sᵢ for each sample: an expression that the helpers' rows hold above f(ηᵢ)."""
    outcomes: list[Expression] = [0.0] * len(eta)
    for number, atom in enumerate(function.atoms):
        measured = function if atom.is_polyhedral else ConvexFunction((atom,))
        scale = function_scale(measured, metadata.scaled)
        rows = list(zip(atom.matrix, atom.offset.tolist(), strict=True))
        for i, signals in enumerate(eta[:, atom.support].tolist()):
            epigraphs.start((k, i, number), scale)
            outcomes[i] += atom.epigraph([dot(row, signals) + b for row, b in rows], epigraphs)
    return outcomes


def _hint_samples(block: Any, metadata: ModelMetadata) -> None:
    hints, averages = metadata.hints, metadata.averages
    scales = [function_scale(averages[k].function, metadata.scaled) for k in block.risks]
    hints.scale(block.threshold, scales)
    hints.scale(block.excess, np.repeat(scales, len(block.numbers)))
    hints.defines(block.above_threshold, block.excess)
    hints.defines(block.average, lambda k: averages[k].variable)
    for component in block.component_objects((pyo.Var, pyo.Constraint)):
        if component.local_name not in ("eta", "trajectory"):
            hints.role(component, "sampled")
