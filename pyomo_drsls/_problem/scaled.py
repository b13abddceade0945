"""The problem in stacked form, centred on the operating point and scaled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Mask, induced_norm
from .functions import ConvexFunction
from .layout import Layout
from .limits import LimitGroup
from .uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """y = Gu + y₀ + Θe in the units of the radii. ``samples`` has one e per row.

    Limits hold in CVaR over the worst fraction ``tail``, which is the expectation at 1.
    ``feedback_mask`` says which entries of Φu are free. The others are zero.
    """

    layout: Layout
    G: Array
    Theta: Array
    y0: Array
    samples: Array
    radii: Uncertainty
    cost: ConvexFunction
    groups: tuple[LimitGroup, ...]
    tail: float
    feedback_mask: Mask

    def probe(self, groups: tuple[LimitGroup, ...], tail: float) -> ScaledProblem:
        """The same plant with no cost and other limits, to evaluate their margins."""
        return replace(self, cost=ConvexFunction(()), groups=groups, tail=tail)

    @cached_property
    def disturbances(self) -> Array:
        """wᵢ = y₀ + Θeᵢ, one per column."""
        return self.y0[:, None] + self.Theta @ self.samples.T

    @cached_property
    def mean_disturbance(self) -> Array:
        return self.y0 + self.Theta @ self.samples.mean(axis=0)

    @cached_property
    def mean_disturbance_norm(self) -> float:
        """a = mean‖wᵢ‖."""
        return float(np.abs(self.disturbances).sum(axis=0).mean())

    @cached_property
    def innovation_norm(self) -> float:
        """mean‖eᵢ‖ + κ, which bounds the true E‖e‖."""
        return float(np.abs(self.samples).sum(axis=1).mean()) + self.radii.kappa

    @cached_property
    def additive_errors(self) -> dict[str, float]:
        """The terms of Theorem 3's b, by the radius that causes each."""
        return {
            "gamma2": self.radii.gamma2 * self.innovation_norm,
            "gamma3": self.radii.gamma3,
            "kappa": self.radii.kappa * induced_norm(self.Theta),
        }

    @property
    def least_delta(self) -> float:
        """The sharp bound's δ for a policy that applies no input."""
        return self.additive_errors["gamma2"] + self.additive_errors["gamma3"]

    @cached_property
    def lipschitz(self) -> Array:
        """The Lipschitz constants of ``functions``."""
        return np.array([function.lipschitz() for function in self.functions])

    @property
    def functions(self) -> list[ConvexFunction]:
        """The cost, then each group."""
        return [self.cost, *(group.function for group in self.groups)]

    @cached_property
    def typical_signals(self) -> Array:
        """A typical magnitude of each entry of η, for scaling and for tolerances."""
        layout = self.layout
        q, m = layout.n_outputs, layout.n_inputs
        # Early steps only: an unstable plant's free response says little about its closed loop.
        early = min(layout.steps, 4)
        outputs = np.abs(self.disturbances[: early * q]).mean(axis=1).reshape(early, q).max(axis=0)
        outputs = np.maximum(outputs, self._largest_target())
        outputs = np.maximum(outputs, 1e-6 * outputs.max()) if outputs.any() else np.ones(q)
        gains = np.abs(self.G[:, :m]).reshape(layout.steps, q, m) / outputs[:, None]
        inputs = np.ones(m)
        for channel, by_step in enumerate(gains.max(axis=1).T):
            if by_step.any():
                delay = np.argmax(by_step > 1e-6 * by_step.max())
                inputs[channel] = 1 / by_step[delay : delay + early].sum()
        return layout.spread(outputs, inputs)

    @cached_property
    def typical_output(self) -> float:
        """A typical magnitude of the largest output."""
        return float(self.typical_signals[: self.layout.output_size].max())

    @cached_property
    def typical_input(self) -> float:
        """A typical magnitude of the largest input."""
        return float(self.typical_signals[self.layout.output_size :].max())

    def _largest_target(self) -> Array:
        """How far a reference, or a limit that excludes zero, pulls each output."""
        layout = self.layout
        pull = np.zeros(layout.size)
        for function in self.functions:
            for atom in function.atoms:
                single = np.count_nonzero(atom.matrix, axis=1) == 1
                if not atom.is_even:
                    single &= atom.offset > 0
                rows, columns = np.nonzero(atom.matrix * single[:, None])
                distance = np.abs(atom.offset[rows] / atom.matrix[rows, columns])
                np.maximum.at(pull, atom.support[columns], distance)
        return layout.split(pull)[0].max(axis=0)
