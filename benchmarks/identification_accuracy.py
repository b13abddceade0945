"""Print the accuracy of the fit, as in docs/explanation/validation.md. It takes about a minute."""

import numpy as np
import peers  # noqa: F401
from simulated_logs import RIGS, Rig, relative_error, scaled_error

from pyomo_drsls import identify

NOISY = Rig(A=[[0.95]], B=[[0.1]], C=[[1]], L=[[0]], noise=0.1)


def main():
    for name, rig in (RIGS | {"noisy": NOISY}).items():
        errors = [relative_error(identify(rig.log(4000, x), horizon=10), rig) for x in (1, 2, 3)]
        G, Theta, ratios = rig.G(6), rig.Theta(6), []
        for seed in range(100):
            found = identify(rig.log(300, seed), horizon=6)
            radii = found.problem.uncertainty
            true = scaled_error(found, G), scaled_error(found, Theta, "output")
            ratios.append(np.divide([radii.gamma1, radii.gamma2], true))
        covered = np.sum(np.array(ratios) >= 1, axis=0)
        print(
            f"{name}: error in G {min(errors):.1%} to {max(errors):.1%}; of 100 logs γ₁ covers "
            f"{covered[0]} and γ₂ {covered[1]}; median γ₁ / error {np.median(ratios, 0)[0]:.1f}"
        )


if __name__ == "__main__":
    main()
