"""The paper's Theorem 3, in the paper's order. Every norm is the 1-norm, or is induced by it."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import pyomo.environ as pyo

from ..._model.algebra import Expression
from ..._model.averages import Averages, add_samples
from ..._model.formulation import Axis, Formulation, ModelMetadata, Tunable
from ..._model.response import gain_scales
from ..._problem.scaled import ScaledProblem
from ..radii.formulation import add_cost, add_limits, hint_small_gain, norm_at_most


class TheoremFormulation(Formulation):
    """Bilinear in ρ and σ. The response block holds the theorem's constraints on Φ and φ."""

    tunables: ClassVar = {
        "rho": Tunable("ρ", 0.0, 1.0, "at least 0 and below 1"),
        "sigma": Tunable("σ", 1.0, 1e12, "at least 1, since ‖Φy‖ is never less, and below 1e+12"),
    }

    def build(self, model: Any, metadata: ModelMetadata) -> None:
        scaled, response, phi = metadata.scaled, model.response, metadata.phi
        n_y, gamma1 = scaled.layout.output_size, scaled.radii.gamma1
        l_h, *l_g = scaled.lipschitz.tolist()
        model.rho = pyo.Var(bounds=(0, 1), doc="ρ ≥ γ₁‖Φu‖")
        model.sigma = pyo.Var(bounds=(1, None), doc="σ ≥ ‖Φy‖")
        model.epsilon = pyo.Var(bounds=(0, None), doc="ε, the radius of the Wasserstein ball")

        # min l_h ε + mean sᵢ, subject to l_g ε + mean qᵢ ≤ 0, h(ηᵢ) ≤ sᵢ and g(ηᵢ) ≤ qᵢ.
        averages = Averages(model, metadata)
        add_cost(model, metadata, averages, pyo.Expression(expr=l_h * model.epsilon, doc="l_h ε"))
        add_limits(model, metadata, averages, [constant * model.epsilon for constant in l_g])
        if metadata.is_extensive:
            add_samples(model, metadata)

        # The radius, with t ≥ ‖Φ‖ and v ≥ ‖φu‖.
        radius = model.radius = pyo.Block(doc="the bound on the Wasserstein distance")
        radius.phi_norm = pyo.Var(bounds=(1, None), doc="t ≥ ‖Φ‖")
        radius.bias_norm = pyo.Var(bounds=(0, None), doc="v ≥ ‖φu‖")
        radius.bias_plus = pyo.Var(response.inputs, bounds=(0, None), doc="φu's positive part")
        radius.bias_minus = pyo.Var(response.inputs, bounds=(0, None), doc="φu's negative part")
        radius.definition = pyo.Constraint(
            [0], rule={0: _radius(model, scaled)}, doc="t(aρ + b) + (ρ + γ₁σ)v ≤ ε(1 − ρ)"
        )
        radius.phi_norm_cap = norm_at_most(abs(phi), radius.phi_norm, "‖Φ‖ ≤ t")

        @radius.Constraint(response.inputs, doc="φu = φu⁺ − φu⁻")
        def bias_split(_: Any, row: int) -> Expression:
            return response.bias_u[row] == radius.bias_plus[row] - radius.bias_minus[row]

        @radius.Constraint([0], doc="‖φu‖ ≤ v")
        def bias_norm_cap(*_: Any) -> Expression:
            parts = *radius.bias_plus.values(), *radius.bias_minus.values()
            return sum(parts) <= radius.bias_norm

        # The small-gain conditions.
        radius.sigma_cap = norm_at_most(abs(phi)[:n_y], model.sigma, "‖Φy‖ ≤ σ")
        radius.rho_cap = norm_at_most(abs(phi)[n_y:], model.rho, "γ₁‖Φu‖ ≤ ρ", weight=gamma1)

    def rows_from_start(self, model: Any, metadata: ModelMetadata) -> Iterable[tuple[Any, Any]]:
        return [(model.radius.definition[0], _radius(model, metadata.scaled))]

    def hint(self, model: Any, metadata: ModelMetadata) -> None:
        scaled, hints, radius = metadata.scaled, metadata.hints, model.radius
        gain, u, y = float(gain_scales(scaled).max()), scaled.typical_input, scaled.typical_output
        typical = gain * sum(scaled.additive_errors.values()) + scaled.radii.gamma1 * u
        hint_small_gain(model, metadata)
        hints.scale(model.epsilon, max(typical, 1e-3 * min(u, y)))
        hints.scale(radius.phi_norm, gain)
        hints.scale(radius.bias_norm, u)
        inputs = scaled.typical_signals[scaled.layout.output_size :]
        hints.split(radius.bias_plus, radius.bias_minus, inputs)
        hints.defines(radius.bias_split, radius.bias_minus)
        hints.defines(radius.bias_norm_cap, radius.bias_norm)
        hints.defines(radius.phi_norm_cap, radius.phi_norm)
        hints.defines(radius.sigma_cap, model.sigma)

    def dominance_rows(self, model: Any, metadata: ModelMetadata) -> Iterable[Any]:
        """max(‖Φy‖, 1 + ‖Φu‖) ≤ ‖Φ‖ ≤ ‖Φy‖ + ‖Φu‖."""
        t, rho, sigma = model.radius.phi_norm, model.rho, model.sigma
        gamma1 = metadata.scaled.radii.gamma1
        return sigma - t, rho - gamma1 * (t - 1), gamma1 * (t - sigma) - rho

    def allows_feedback(self, scaled: ScaledProblem, *tunables: float) -> bool:
        rho, sigma = tunables
        return sigma > 1 and (rho > 0 or not scaled.radii.gamma1)

    def grid(self, scaled: ScaledProblem) -> Mapping[str, Axis | float]:
        if not scaled.radii.gamma1:
            # The problem is convex, and the search finds the best σ by itself.
            return {"rho": 0.0}
        # ρ = γ₁‖Φu‖, and a useful Φu is about as large as the ratio of inputs to outputs.
        typical = min(scaled.radii.gamma1 * scaled.typical_input / scaled.typical_output, 0.1)
        return {"rho": Axis(0.0, typical / 9, 3.0, 7, limit=1.0), "sigma": Axis(1.0, 0.1, 3.0, 6)}


def _radius(model: Any, scaled: ScaledProblem) -> Expression:
    """The theorem's bound on ε, times 1 − ρ."""
    a = scaled.mean_disturbance_norm  # mean‖y₀ + Θeᵢ‖
    b = sum(scaled.additive_errors.values())  # γ₂(mean‖eᵢ‖ + κ) + γ₃ + κ‖Θ‖
    t, v, rho, sigma = model.radius.phi_norm, model.radius.bias_norm, model.rho, model.sigma
    return t * (a * rho + b) + (rho + scaled.radii.gamma1 * sigma) * v <= model.epsilon * (1 - rho)
