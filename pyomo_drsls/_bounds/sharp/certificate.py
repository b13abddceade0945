"""The sharp bound, which docs/explanation/sharp-bound.md states and proves."""

import numpy as np

from ..._problem.arrays import induced_norm
from ..._problem.scaled import ScaledProblem
from ..guarantee import Caps
from ..radii.certificate import LipschitzCertificate, Margins, NominalLoop, loop_gain


class SharpCertificate(LipschitzCertificate):
    """Each margin is δ·Lip(f, Φ) + κ·Lip(f, ΦΘ), where δ bounds the mean model error."""

    def margins(self, scaled: ScaledProblem, loop: NominalLoop, caps: Caps) -> Margins:
        responses, trajectories, rho, _ = loop
        phi, radii, split = responses.phi, scaled.radii, scaled.layout.output_size
        noise_map = phi @ scaled.Theta
        effort = np.abs(trajectories[split:]).sum(axis=0).mean()
        effort += radii.kappa * induced_norm(noise_map[split:])
        errors = {"gamma1": radii.gamma1 * effort} | dict(scaled.additive_errors) | {"kappa": 0}
        shifts = {key: loop_gain(rho) * float(error) for key, error in errors.items()}
        needed = sum(shifts.values())
        delta = caps.settle("delta", needed, radii.gamma1 * scaled.typical_input)
        if "delta" in caps.fixed:
            shifts["unused"] = max(delta - needed, 0.0)
        by_shift = np.array([function.lipschitz(phi) for function in scaled.functions])
        by_noise = np.array([function.lipschitz(noise_map) for function in scaled.functions])
        phi_norm = induced_norm(phi)
        epsilon_parts = {key: phi_norm * x for key, x in shifts.items()}
        epsilon_parts["kappa"] = radii.kappa * induced_norm(noise_map)
        cost_parts = {key: by_shift[0] * x for key, x in shifts.items()}
        cost_parts["kappa"] = radii.kappa * by_noise[0]
        return Margins(delta * by_shift + radii.kappa * by_noise, cost_parts, epsilon_parts, delta)
