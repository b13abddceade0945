"""The radius block of the paper's Theorem 3."""

from __future__ import annotations

from typing import Any

from .algebra import Linear
from .ledger import Ledger
from .response import add_gain_cap, add_norm_cap


def add_theorem_radius(model: Any, ledger: Ledger) -> list[Any]:
    """ε(1 − ρ) ≥ t(aρ + b) + (ρ + γ₁σ)v, with t ≥ ‖Φ‖, v ≥ ‖φu‖ and σ ≥ ‖Φy‖.

    Returns the margin l·ε of the cost and of each group.
    """
    scaled, block = ledger.scaled, model.radius
    layout = scaled.layout
    add_gain_cap(model, ledger)
    sigma = ledger.add_variable(model, "sigma", 1.0, lower=1.0)
    add_norm_cap(block, ledger, "sigma_cap", ledger.phi, range(layout.output_size), sigma)

    gain = float(ledger.gain_sizes.max())
    phi_norm = ledger.add_variable(block, "phi_norm", gain, lower=1.0)
    add_norm_cap(block, ledger, "phi_norm_cap", ledger.phi, range(layout.size), phi_norm)

    bias = model.response.bias_u
    sizes = scaled.signal_sizes[layout.output_size :]
    plus, minus = ledger.add_parts(block, "bias", range(len(bias)), sizes)
    parts = {
        k: Linear(terms=[(1.0, bias[k])]).equals((1.0, plus[k]), (-1.0, minus[k])) for k in bias
    }
    ledger.add_rows(block, "bias_split", parts)
    bias_norm = ledger.add_variable(block, "bias_norm", ledger.input_size)
    total = Linear(terms=[(1.0, part) for part in (*plus.values(), *minus.values())])
    ledger.add_rows(block, "bias_norm_cap", {0: total.at_most(bias_norm)})

    typical = gain * sum(scaled.additive_errors.values()) + scaled.radii.gamma1 * ledger.input_size
    smallest = min(ledger.input_size, ledger.output_size)
    epsilon = ledger.add_variable(model, "epsilon", max(typical, 1e-3 * smallest))
    ledger.add_rows(block, "definition", radius_rows(model, ledger))
    return [constant * epsilon for constant in scaled.lipschitz.tolist()]


def radius_rows(model: Any, ledger: Ledger) -> dict[int, Any]:
    scaled, block = ledger.scaled, model.radius
    a, b = scaled.disturbance_size, sum(scaled.additive_errors.values())
    rho, sigma = model.rho, model.sigma
    shift = block.phi_norm * (a * rho + b) + (rho + scaled.radii.gamma1 * sigma) * block.bias_norm
    return {0: shift - model.epsilon * (1 - rho) <= 0}
