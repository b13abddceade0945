"""The problem in stacked form, centred on the operating point and scaled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .arrays import Array, Mask, induced_norm
from .channels import Layout
from .functions import ConvexFunction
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

    def probe(self, groups: tuple[LimitGroup, ...], tail: float) -> Self:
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
        targets, ranges = self._targets_and_ranges()
        outputs = np.maximum(outputs, targets)
        gains = np.abs(self.G[:, :m]).reshape(layout.steps, q, m)
        outputs = _floored(outputs, gains.max(axis=0)) if outputs.any() else np.ones(q)
        inputs = np.ones(m)
        for channel, by_step in enumerate((gains / outputs[:, None]).max(axis=1).T):
            if by_step.any():
                delay = np.argmax(by_step > 1e-6 * by_step.max())
                inputs[channel] = 1 / by_step[delay : delay + early].sum()
        # However weak an input is, it stays within its limits.
        return layout.spread(outputs, np.minimum(inputs, 100 * ranges))

    @cached_property
    def typical_output(self) -> float:
        """A typical magnitude of the largest output."""
        return float(self.typical_signals[: self.layout.output_size].max())

    @property
    def column_scales(self) -> Array:
        """The size of the disturbance that each column of Φ acts on. Norms treat them alike."""
        return np.full(len(self.y0), self.typical_output)

    @cached_property
    def typical_input(self) -> float:
        """A typical magnitude of the largest input."""
        return float(self.typical_signals[self.layout.output_size :].max())

    def _targets_and_ranges(self) -> tuple[Array, Array]:
        """How far a reference or a limit pulls each output, and how far each input may go."""
        layout = self.layout
        pull, sides = np.zeros(layout.size), np.full((2, layout.size), np.inf)
        for index, function in enumerate(self.functions):
            for atom in function.atoms:
                single = np.count_nonzero(atom.matrix, axis=1) == 1
                rows, columns = np.nonzero(atom.matrix * single[:, None])
                slopes, entries = atom.matrix[rows, columns], atom.support[columns]
                room = -atom.offset[rows] / np.abs(slopes)
                np.maximum.at(pull, entries, np.abs(room) if atom.is_even else -room)
                if index and len(function.atoms) == 1:
                    np.minimum.at(sides, ((slopes > 0).astype(int), entries), room)
        ranges = layout.split(np.abs(sides).max(axis=0))[1].max(axis=0)
        # An input that is held at the operating point gives no scale.
        rounding = 1e-9 * np.abs(layout.channels.input_offset / layout.channels.input_scale)
        return layout.split(pull)[0].max(axis=0), np.where(ranges > rounding, ranges, np.inf)


def _floored(outputs: Array, gains: Array) -> Array:
    """Raise a quiet output to 1e-6 of what the inputs do to it while they serve the others."""
    needed = np.divide(outputs[:, None], gains, out=np.zeros(gains.shape), where=gains > 0)
    moved = np.minimum(gains @ needed.max(axis=0), outputs.max())
    return np.maximum(outputs, 1e-6 * np.where(moved + outputs > 0, moved, outputs.max()))
