"""The response block: Theorem 1's affine space of closed-loop maps."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._problem.arrays import Array
from .._problem.plant import causal_mask
from .algebra import Linear, Row, SplitMatrix, entries, nonzeros
from .ledger import Ledger


def add_response(block: Any, ledger: Ledger) -> None:
    """Φy = I + GΦu with Φu strictly causal, φu, and the mean trajectory over the samples."""
    scaled = ledger.scaled
    layout, G = scaled.layout, scaled.G
    split = layout.output_size
    causal = causal_mask(layout.steps, layout.n_inputs, layout.n_outputs, strict=True)
    free = np.vstack([np.abs(G) @ causal > 0, causal])
    phi = ledger.phi = add_split(block, ledger, "phi", np.eye(layout.size, split), free)
    by_row = [nonzeros(row, range(split, layout.size)) for row in G]
    ledger.add_rows(
        block,
        "achievable",
        {
            (row, column): phi.combine((g, source, column) for g, source in by_row[row]).equals(
                *phi.entry(row, column)
            )
            for row, column in entries(free[:split])
        },
    )
    sizes = scaled.signal_sizes
    ledger.add_variables(block, "bias_u", range(layout.size - split), sizes[split:])
    ledger.add_variables(block, "mean", range(layout.size), sizes)
    ledger.add_rows(block, "mean_definition", mean_rows(block, ledger))


def mean_rows(block: Any, ledger: Ledger) -> dict[int, Row]:
    """ȳ = Gū + w̄ and ū = Φu w̄ + φu: with the radius, the only rows that depend on y₀."""
    scaled = ledger.scaled
    split, size = scaled.layout.output_size, scaled.layout.size
    mean = list(block.mean.values())
    disturbance = nonzeros(scaled.mean_disturbance)
    rows = {
        row: Linear.of(scaled.G[row], mean[split:], scaled.mean_disturbance[row]).equals(
            (1.0, mean[row])
        )
        for row in range(split)
    }
    for row in range(split, size):
        feedback = ledger.phi.combine((w, row, column) for w, column in disturbance)
        rows[row] = feedback.equals((1.0, mean[row]), (-1.0, block.bias_u[row - split]))
    return rows


def add_named_maps(block: Any, ledger: Ledger) -> None:
    """``phi_y``, ``phi_u`` and ``bias_y`` as plain variables, for users' own constraints."""
    scaled, phi = ledger.scaled, ledger.phi
    layout = scaled.layout
    split = layout.output_size
    for name, first, mask in (
        ("phi_y", 0, causal_mask(layout.steps, layout.n_outputs, layout.n_outputs)),
        ("phi_u", split, phi.free[split:]),
    ):
        index = entries(mask)
        sizes = ledger.gain_sizes[first + np.nonzero(mask)[0]]
        variables = ledger.add_variables(block, name, index, sizes)
        rows = {
            key: phi.combine([(1.0, first + key[0], key[1])]).equals((1.0, variables[key]))
            for key in index
        }
        ledger.add_rows(block, f"{name}_definition", rows)
    bias_y = ledger.add_variables(block, "bias_y", range(split), scaled.signal_sizes[:split])
    bias_u = list(block.bias_u.values())
    rows_y = {row: Linear.of(scaled.G[row], bias_u).equals((1.0, bias_y[row])) for row in bias_y}
    ledger.add_rows(block, "bias_y_definition", rows_y)


def add_split(
    block: Any, ledger: Ledger, name: str, constant: Array, free: np.ndarray
) -> SplitMatrix:
    """A matrix with a row per entry of η, whose entries are about as large as those of Φ."""
    index = entries(free)
    sizes = ledger.gain_sizes[np.nonzero(free)[0]]
    return SplitMatrix(constant, free, *ledger.add_parts(block, name, index, sizes))


def add_gain_cap(model: Any, ledger: Ledger) -> None:
    """The variable ρ, with γ₁‖Φu‖ ≤ ρ."""
    scaled = ledger.scaled
    gamma1, layout = scaled.radii.gamma1, scaled.layout
    size = min(gamma1 * ledger.input_size / ledger.output_size, 1.0)
    rho = ledger.add_variable(model, "rho", size, upper=1.0)
    if gamma1:
        inputs = range(layout.output_size, layout.size)
        add_norm_cap(model.radius, ledger, "rho_cap", ledger.phi, inputs, rho, gamma1)


def add_norm_cap(
    block: Any,
    ledger: Ledger,
    name: str,
    matrix: SplitMatrix,
    rows: range,
    cap: Any,
    weight: float = 1.0,
) -> None:
    """weight·‖matrix[rows]‖ ≤ cap. Columns with nothing free are left to the cap's own bound."""
    norms = {column: matrix.column_norm(rows, column, weight) for column in matrix.columns}
    ledger.add_rows(block, name, {key: x.at_most(cap) for key, x in norms.items() if x.terms})
