"""What Theorem 3 and the sharp bound share: sample averages, plus margins from four radii."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._policy.responses import Responses
from ..._problem.arrays import Array, induced_norm
from ..._problem.costs import QUADRATIC_REFUSAL
from ..._problem.functions import tail_mean
from ..._problem.problem import Problem
from ..._problem.scaled import ScaledProblem
from ..._problem.uncertainty import RADII
from ..guarantee import Assessment, Caps, Certificate


@dataclass(frozen=True, eq=False)
class Margins:
    """What is added to the sample mean of the cost and of each group; NaN where ρ ≥ 1."""

    by_function: Array
    cost_parts: Mapping[str, float]
    epsilon_parts: Mapping[str, float]
    delta: float | None = None


class NominalLoop(NamedTuple):
    """The closed loop, a trajectory for each sample, ρ ≥ γ₁‖Φu‖ and σ ≥ ‖Φy‖."""

    responses: Responses
    trajectories: Array
    rho: float
    sigma: float


class LipschitzCertificate(Certificate):
    """A bound for Lipschitz costs and limits, under the small-gain condition γ₁‖Φu‖ ≤ ρ < 1."""

    def check(self, problem: Problem) -> None:
        for index, function in enumerate(problem._scaled.functions):
            if any(atom.degree != 1 for atom in function.atoms):
                raise InputError(QUADRATIC_REFUSAL, "limits" if index else "cost")

    def assess(
        self, scaled: ScaledProblem, responses: Responses, trajectories: Array, caps: Caps
    ) -> Assessment:
        gamma1 = scaled.radii.gamma1
        gain_scale = scaled.typical_input / scaled.typical_output
        rho = caps.settle("rho", gamma1 * induced_norm(responses.phi_u), gamma1 * gain_scale)
        sigma = caps.settle("sigma", induced_norm(responses.phi_y), 1.0)
        found = self.margins(scaled, NominalLoop(responses, trajectories, rho, sigma), caps)
        margins = np.where(np.isnan(found.by_function), np.inf, found.by_function)
        sample_cost = float(scaled.cost(trajectories).mean())
        sample_values = [tail_mean(x.function(trajectories), scaled.tail) for x in scaled.groups]
        epsilon_parts = _infinite_if_unknown(found.epsilon_parts)
        delta = math.inf if found.delta is not None and math.isnan(found.delta) else found.delta
        radius = {"epsilon": sum(epsilon_parts.values()), "epsilon_parts": epsilon_parts}
        return Assessment(
            cost=sample_cost + float(margins[0]),
            cost_parts={"sample_mean": sample_cost} | _infinite_if_unknown(found.cost_parts),
            sample_values=sample_values,
            limit_values=(sample_values + margins[1:] / scaled.tail).tolist(),
            details={"rho": rho, "sigma": sigma, "delta": delta, **radius},
        )

    @abstractmethod
    def margins(self, scaled: ScaledProblem, loop: NominalLoop, caps: Caps) -> Margins:
        """What this bound adds to the sample means."""


def loop_gain(rho: float) -> float:
    """1/(1 − ρ): how much feedback can amplify a model error."""
    return 1 / (1 - rho) if rho < 1 else math.nan


def _infinite_if_unknown(parts: Mapping[str, float]) -> dict[str, float]:
    ordered = [*RADII, *(key for key in parts if key not in RADII)]
    return {key: math.inf if math.isnan(parts[key]) else float(parts[key]) for key in ordered}
