"""The radius block of the sharp bound, which docs/sharp-bound.md states and proves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from .algebra import SplitMatrix, entries, nonzeros
from .averages import Averages
from .ledger import Ledger
from .lipschitz import LipschitzBounds
from .response import add_gain_cap, add_norm_cap, add_split


def add_sharp_radius(model: Any, ledger: Ledger, averages: Averages) -> list[Any]:
    """δ(1 − ρ) ≥ γ₁(mean‖uᵢ‖ + κ‖ΦuΘ‖) + γ₂(mean‖eᵢ‖ + κ) + γ₃, with γ₁‖Φu‖ ≤ ρ.

    Returns the margin κ·Lip(f, ΦΘ) + δ·Lip(f, Φ) of the cost and of each group.
    """
    scaled, block = ledger.scaled, model.radius
    radii, layout = scaled.radii, scaled.layout
    inputs = range(layout.output_size, layout.size)
    add_gain_cap(model, ledger)
    least = scaled.least_delta
    size = least + radii.gamma1 * ledger.input_size or 1e-3 * ledger.output_size
    delta = ledger.add_variable(model, "delta", size, lower=least)

    block.through_phi = pyo.Block()
    sources = [(delta, LipschitzBounds(block.through_phi, ledger, ledger.phi))]
    if radii.kappa:
        noise_map = _add_noise_map(block, ledger)
        block.through_noise = pyo.Block()
        sources.append((radii.kappa, LipschitzBounds(block.through_noise, ledger, noise_map)))

    if radii.gamma1:
        effort = averages.of_inputs().expression()
        if radii.kappa:
            noise_gain = ledger.add_variable(block, "noise_gain", ledger.gain_sizes[inputs].max())
            add_norm_cap(block, ledger, "noise_gain_cap", noise_map, inputs, noise_gain)
            effort = effort + radii.kappa * noise_gain
        shift = radii.gamma1 * effort + least
        ledger.add_rows(block, "definition", {0: shift - delta * (1 - model.rho) <= 0})

    return [
        sum(
            factor * bounds.of(function, index, "lazy" if index else "core")
            for factor, bounds in sources
        )
        for index, function in enumerate(scaled.functions)
    ]


def _add_noise_map(block: Any, ledger: Ledger) -> SplitMatrix:
    """ΦΘ, the response to the innovations."""
    phi, theta = ledger.phi, ledger.scaled.Theta
    free = phi.free @ np.abs(theta) > 0
    noise_map = add_split(block, ledger, "noise_map", phi.constant @ theta, free)
    by_column = [nonzeros(column) for column in theta.T]
    rows = {
        (row, column): phi.combine((x, row, source) for x, source in by_column[column]).equals(
            *noise_map.entry(row, column)
        )
        for row, column in entries(free)
    }
    ledger.add_rows(block, "noise_map_definition", rows)
    return noise_map
