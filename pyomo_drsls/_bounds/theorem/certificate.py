"""The paper's Theorem 3."""

import numpy as np

from ..._problem.arrays import induced_norm
from ..._problem.scaled import ScaledProblem
from ..guarantee import Caps
from ..radii.certificate import LipschitzCertificate, Margins, NominalLoop, loop_gain


class TheoremCertificate(LipschitzCertificate):
    """Each margin is Lip(f)·ε, with ε(1 − ρ) = ‖Φ‖(aρ + b) + (ρ + γ₁σ)‖φu‖."""

    def margins(self, scaled: ScaledProblem, loop: NominalLoop, caps: Caps) -> Margins:
        responses, _, rho, sigma = loop
        phi_norm, gain = induced_norm(responses.phi), loop_gain(rho)
        mismatch = phi_norm * scaled.mean_disturbance_norm * rho
        mismatch += (rho + scaled.radii.gamma1 * sigma) * float(np.abs(responses.bias_u).sum())
        epsilon_parts = {"gamma1": gain * mismatch} | {
            key: gain * phi_norm * error for key, error in scaled.additive_errors.items()
        }
        cost_parts = {key: scaled.lipschitz[0] * x for key, x in epsilon_parts.items()}
        return Margins(scaled.lipschitz * sum(epsilon_parts.values()), cost_parts, epsilon_parts)
