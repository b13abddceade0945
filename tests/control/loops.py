"""A controller on a true plant, for the tests of closed loops."""

import numpy as np

import pyomo_drsls as drsls


class Loop:
    """The plant is stepped by its state equations. ``load`` is added to its input, unmeasured."""

    def __init__(self, controller, plant=None, noise=0.05, load=0.0):
        problem = controller.problem
        self.controller, self.plant = controller, plant or problem.plant
        self.noise, self.load = noise, load
        self.state, self.measured = problem._state, None
        self.random = np.random.default_rng(0)

    def step(self, present=(), **arguments):
        plant, channels = self.plant, self.controller.problem.channels
        step = self.controller.step(self.measured, **arguments)
        u = step.input - channels.input_offset + self.load
        v = np.array(present) - channels.disturbance_offset
        e = self.random.normal(0, self.noise, plant.n_outputs)
        self.measured = plant.C @ self.state + plant.D @ u + plant.F @ v + e
        self.measured += channels.output_offset
        self.state = plant.A @ self.state + plant.B @ u + plant.E @ v + plant.L @ e
        return step

    def outputs(self, steps):
        return np.array([self.step() and self.measured[0] for _ in range(steps)])


def first_order(**changes):
    """y tracks 1. The noise has a standard deviation of 0.01, and the radii are small."""
    noise = np.random.default_rng(0).normal(0, 0.01, (20, 4))
    arguments = {
        "horizon": 3,
        "plant": drsls.Plant(0.8, 0.5, 1, 0.3),
        "initial": drsls.InitialState([0]),
        "samples": np.r_[noise, -noise],
        "uncertainty": drsls.Uncertainty(kappa=1e-4),
        "cost": drsls.NormCost(output_weights=1, output_reference=1, input_weights=0.001),
    }
    return drsls.Problem(**arguments | changes)
