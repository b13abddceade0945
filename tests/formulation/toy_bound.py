"""A whole new bound, for a model that is exact but for an offset on y₀ of at most γ₃.

The offset moves η by at most γ₃‖Φ‖, so each margin is Lip(f)·γ₃·gain with ‖Φ‖ ≤ gain. In the
package these two classes would be two files, as the certificate must not import Pyomo.
"""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo

from pyomo_drsls import InputError, Uncertainty
from pyomo_drsls._bounds.guarantee import Assessment, Certificate
from pyomo_drsls._bounds.radii.formulation import add_cost, add_limits, norm_at_most
from pyomo_drsls._model.averages import Averages, add_samples
from pyomo_drsls._model.formulation import Axis, Formulation, Tunable
from pyomo_drsls._problem.functions import tail_mean


class OffsetCertificate(Certificate):
    def check(self, problem):
        if replace(problem.uncertainty, gamma3=0) != Uncertainty():
            raise InputError("the offset bound takes γ₃ alone", "uncertainty")

    def assess(self, scaled, responses, trajectories, caps):
        gain = caps.settle("gain", np.linalg.norm(responses.phi, 1), 1.0)
        on_cost, *on_groups = scaled.lipschitz * scaled.radii.gamma3 * gain
        mean = scaled.cost(trajectories).mean()
        sampled = [tail_mean(x.function(trajectories), scaled.tail) for x in scaled.groups]
        guaranteed = sampled + np.array(on_groups) / scaled.tail
        return Assessment(
            mean + on_cost, {"sample_mean": mean, "gamma3": on_cost}, sampled, guaranteed
        )


class OffsetFormulation(Formulation):
    tunables: ClassVar = {"gain": Tunable("t", 1.0, math.inf, "at least 1")}

    def build(self, model, metadata):
        on_cost, *on_groups = (metadata.scaled.lipschitz * metadata.scaled.radii.gamma3).tolist()
        model.gain = pyo.Var(bounds=(1, None), doc="at least ‖Φ‖")
        model.gain_cap = norm_at_most(abs(metadata.phi), model.gain, "‖Φ‖ ≤ gain")
        averages = Averages(model, metadata)
        add_cost(model, metadata, averages, pyo.Expression(expr=on_cost * model.gain))
        add_limits(model, metadata, averages, [slope * model.gain for slope in on_groups])
        if metadata.is_extensive:
            add_samples(model, metadata)

    def grid(self, scaled):
        return {"gain": Axis(least=1.0, first=0.25, ratio=2.0, count=5)}
