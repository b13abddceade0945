"""The sharp bound, which docs/sharp-bound.md states and proves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from ..._model.algebra import Expression, SplitMatrix, dot
from ..._model.averages import Averages, function_scale
from ..._model.formulation import Axis, Formulation, Tunable
from ..._model.metadata import ModelMetadata
from ..._model.response import gain_scales, hint_gains
from ..._model.samples import add_samples
from ..._problem.scaled import ScaledProblem
from ..radii.formulation import add_cost, add_limits, hint_small_gain, norm_at_most
from .lipschitz import LipschitzBounds


class SharpFormulation(Formulation):
    """Each margin is δ·Lip(f, Φ) + κ·Lip(f, ΦΘ). Bilinear in δ."""

    tunables: ClassVar = {"delta": Tunable("δ", 0.0, math.inf, "at least 0")}
    cut_work = 2.0

    def build(self, model: Any, metadata: ModelMetadata) -> None:
        scaled, phi = metadata.scaled, metadata.phi
        n_y, gamma1, kappa = scaled.layout.output_size, scaled.radii.gamma1, scaled.radii.kappa
        model.rho = pyo.Var(bounds=(0, 1), doc="ρ ≥ γ₁‖Φu‖")
        model.delta = pyo.Var(bounds=(scaled.least_delta, None), doc="δ ≥ the mean model error")
        averages = Averages(model, metadata)
        radius = model.radius = pyo.Block(doc="the bound on the model error, and the slopes")
        radius.rho_cap = norm_at_most(abs(phi)[n_y:], model.rho, "γ₁‖Φu‖ ≤ ρ", weight=gamma1)

        radius.through_phi = pyo.Block(doc="Lip(f, Φ)")
        slopes = LipschitzBounds(radius.through_phi, metadata, phi)
        margins = [model.delta * slopes.of(f) for f in range(len(scaled.functions))]
        if kappa:
            noise_map = _add_noise_map(radius, metadata)
            radius.through_noise = pyo.Block(doc="Lip(f, ΦΘ)")
            slopes = LipschitzBounds(radius.through_noise, metadata, noise_map)
            margins = [margin + kappa * slopes.of(f) for f, margin in enumerate(margins)]

        if gamma1:
            effort = averages.of_inputs()
            if kappa:
                gain = radius.noise_gain = pyo.Var(bounds=(0, None), doc="at least ‖ΦuΘ‖")
                radius.noise_gain_cap = norm_at_most(abs(noise_map)[n_y:], gain, "‖ΦuΘ‖ ≤ gain")
                effort = effort + kappa * gain
            radius.definition = pyo.Constraint(
                [0],
                rule={0: gamma1 * effort + scaled.least_delta <= model.delta * (1 - model.rho)},
                doc="γ₁(mean‖uᵢ‖ + κ‖ΦuΘ‖) + γ₂(mean‖eᵢ‖ + κ) + γ₃ ≤ δ(1 − ρ)",
            )

        # A variable keeps the objective linear, which every solver and file format takes.
        add_cost(model, metadata, averages, pyo.Var(bounds=(0, None), doc="the cost's margin"))
        if not metadata.is_elastic:
            model.cost.margin_cap = pyo.Constraint(
                [0], rule={0: margins[0] <= model.cost.margin}, doc="δ·Lip(h, Φ) + κ·Lip(h, ΦΘ)"
            )
        add_limits(model, metadata, averages, margins[1:])
        if metadata.is_extensive:
            add_samples(model, metadata)

    def hint(self, model: Any, metadata: ModelMetadata) -> None:
        scaled, hints, radius = metadata.scaled, metadata.hints, model.radius
        typical = scaled.least_delta + scaled.radii.gamma1 * scaled.typical_input
        hint_small_gain(model, metadata)
        hints.scale(model.delta, typical or 1e-3 * scaled.typical_output)
        hints.scale(model.cost.margin, function_scale(scaled.cost, scaled))
        if radius.component("noise_gain") is not None:
            hints.scale(radius.noise_gain, gain_scales(scaled)[scaled.layout.output_size :].max())
            hints.defines(radius.noise_gain_cap, radius.noise_gain)

    def grid(self, scaled: ScaledProblem) -> Mapping[str, Axis | float]:
        least, step = scaled.least_delta, scaled.radii.gamma1 * scaled.typical_input / 4
        return {"delta": Axis(least, step, 2.0, 12) if step else least}

    def count_coefficients(self, scaled: ScaledProblem) -> float:
        layout = scaled.layout
        return layout.output_size**2 * layout.size / 3 if scaled.radii.kappa else 0.0


def _add_noise_map(block: Any, metadata: ModelMetadata) -> SplitMatrix:
    """ΦΘ, the response to the innovations."""
    phi, Theta = metadata.phi, metadata.scaled.Theta
    free = phi.free @ np.abs(Theta) > 0
    noise_map = SplitMatrix(block, "noise_map", phi.constant @ Theta, free, "ΦΘ")

    @block.Constraint(block.noise_map_free, doc="noise_map = ΦΘ")
    def noise_map_definition(_: Any, row: int, column: int) -> Expression:
        return noise_map[row, column] == dot(Theta[:, column], phi[row])

    hint_gains(metadata, noise_map)
    metadata.hints.defines(block.noise_map_definition, noise_map.minus)
    return noise_map
