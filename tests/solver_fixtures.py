"""A problem that the tests of solvers and of export share."""

import numpy as np

import pyomo_drsls as drsls


def small_calibrated(cost):
    """A calibrated problem with a binding CVaR limit, which fits Gurobi's size-limited licence."""
    return drsls.Problem(
        horizon=2,
        plant=drsls.Plant(A=1.1, B=1, C=1, L=0.8),
        initial=drsls.InitialState(1),
        samples=[[0.2, -0.1, 0.05], [-0.15, 0.05, 0.1], [-0.05, 0.1, -0.1]],
        uncertainty=drsls.Uncertainty(),
        cost=cost,
        limits=drsls.BoxLimits(output_min=[[-np.inf], [-np.inf], [0.1]]),
        cvar_tail=0.5,
        feedback=drsls.Feedback(memory=1),
        calibration=drsls.Calibration(kappa=0.1, on_inputs=0.03 * np.tri(3)[:, None, :]),
    )
