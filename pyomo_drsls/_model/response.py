"""The response block, which every bound shares: Theorem 1's affine space of closed-loop maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .._problem.arrays import Array
from .._problem.plant import causal_mask
from .._problem.scaled import ScaledProblem
from .algebra import Expression, SplitMatrix, as_vector, dot, entries
from .formulation import ModelMetadata


def add_response(model: Any, metadata: ModelMetadata) -> None:
    """Φ = [Φy; Φu] with Φy − GΦu = I, the bias φu, and the mean trajectory over the samples."""
    scaled = metadata.scaled
    G, n_y, n = scaled.G, scaled.layout.output_size, scaled.layout.size
    block = model.response = pyo.Block(doc="the closed-loop maps")
    block.outputs = pyo.RangeSet(0, n_y - 1, doc="the entries of y, and the columns of Φ")
    block.inputs = pyo.RangeSet(0, n - n_y - 1, doc="the entries of u")
    block.signals = pyo.RangeSet(0, n - 1, doc="the entries of η = (y, u), and the rows of Φ")

    free = np.vstack([np.abs(G) @ scaled.feedback_mask > 0, scaled.feedback_mask])
    constant = np.eye(n, n_y)
    if (held := metadata.held_feedback) is not None:
        constant, free = constant + np.vstack([G @ held, held]), np.zeros_like(free)
    phi = metadata.phi = SplitMatrix(block, "phi", constant, free, "Φ")
    block.bias_u = pyo.Var(block.inputs, doc="φu, the input when w = 0")
    block.mean = pyo.Var(block.signals, doc="η̄, the mean trajectory over the samples")

    # Φu is strictly causal, so no free entry of Φy lies on the diagonal.
    @block.Constraint(entries(free[:n_y]), doc="Φy = I + GΦu")
    def achievable(_: Any, row: int, column: int) -> Expression:
        return phi[row, column] == dot(G[row], phi[n_y:, column])

    block.mean_definition = pyo.Constraint(
        block.signals, rule=dict(mean_rows(block, metadata)), doc="ȳ = Gū + w̄ and ū = Φu w̄ + φu"
    )
    _hint_response(block, metadata)


def mean_rows(block: Any, metadata: ModelMetadata) -> Iterator[tuple[int, Expression]]:
    """The only rows of this block that depend on y₀."""
    G, w, mean = metadata.scaled.G, metadata.scaled.mean_disturbance, as_vector(block.mean)
    n_y = len(w)
    for row in block.outputs:
        yield row, mean[row] == dot(G[row], mean[n_y:]) + float(w[row])
    for row in block.inputs:
        yield n_y + row, mean[n_y + row] == dot(w, metadata.phi[n_y + row]) + block.bias_u[row]


def add_named_maps(model: Any, metadata: ModelMetadata) -> None:
    """``phi_y``, ``phi_u`` and ``bias_y`` as plain variables, for users' own constraints."""
    block, scaled, phi = model.response, metadata.scaled, metadata.phi
    layout, n_y = scaled.layout, scaled.layout.output_size
    causal = causal_mask(layout.steps, layout.n_outputs, layout.n_outputs)
    block.phi_y = pyo.Var(entries(causal), doc="Φy, from w to y")
    block.phi_u = pyo.Var(entries(scaled.feedback_mask), doc="Φu, from w to u")
    block.bias_y = pyo.Var(block.outputs, doc="φy, the output when w = 0")

    @block.Constraint(block.phi_y.index_set(), doc="Φy is the top of Φ")
    def phi_y_definition(_: Any, row: int, column: int) -> Expression:
        return block.phi_y[row, column] == phi[row, column]

    @block.Constraint(block.phi_u.index_set(), doc="Φu is the bottom of Φ")
    def phi_u_definition(_: Any, row: int, column: int) -> Expression:
        return block.phi_u[row, column] == phi[n_y + row, column]

    @block.Constraint(block.outputs, doc="φy = Gφu")
    def bias_y_definition(_: Any, row: int) -> Expression:
        return block.bias_y[row] == dot(scaled.G[row], block.bias_u.values())

    for name, scales in (
        ("phi_y", gain_scales(scaled)[:n_y][causal]),
        ("phi_u", gain_scales(scaled)[n_y:][scaled.feedback_mask]),
        ("bias_y", scaled.typical_signals[:n_y]),
    ):
        metadata.hints.scale(block.component(name), scales)
        metadata.hints.defines(block.component(f"{name}_definition"), block.component(name))


def gain_scales(scaled: ScaledProblem) -> Array:
    """A typical size of each entry of Φ."""
    return scaled.typical_signals[:, None] / scaled.column_scales


def hint_gains(metadata: ModelMetadata, matrix: SplitMatrix) -> None:
    """For a matrix with a row for each entry of η, whose entries are about those of Φ."""
    scales = gain_scales(metadata.scaled)[matrix.free]
    metadata.hints.split(matrix.plus, matrix.minus, scales)


def _hint_response(block: Any, metadata: ModelMetadata) -> None:
    hints, scales, n_y = metadata.hints, metadata.scaled.typical_signals, len(block.outputs)
    hint_gains(metadata, metadata.phi)
    hints.scale(block.bias_u, scales[n_y:])
    hints.scale(block.mean, scales)
    hints.defines(block.achievable, block.phi_minus)
    # Cuts are stated in ū, so it is φu that gives way.
    hints.defines(block.mean_definition, [*as_vector(block.mean)[:n_y], *block.bias_u.values()])
