"""The variables and the objective of an elastic model, which asks how far limits must give way."""

from __future__ import annotations

from itertools import chain
from typing import Any

import pyomo.environ as pyo

from .algebra import Variable
from .averages import function_scale
from .metadata import ModelMetadata


def add_relaxations(model: Any, metadata: ModelMetadata) -> list[list[Variable]]:
    """Minimise Σ price·relaxation. For each group, the relaxations of its limits are returned.

    The bound subtracts relaxation j from piece j of the group's first atom.
    """
    block, groups = model.constraints, metadata.scaled.groups
    keys = [[(g, j) for j in range(len(group.members))] for g, group in enumerate(groups)]
    block.members = pyo.Set(initialize=list(chain(*keys)), dimen=2, doc="each group's limits")
    block.relaxation = pyo.Var(block.members, bounds=(0, None), doc="how far a limit gives way")
    block.price = pyo.Param(block.members, initialize=1.0, mutable=True, doc="its cost per unit")
    model.objective = pyo.Objective(
        expr=pyo.sum_product(block.price, block.relaxation), doc="the weighted relaxation"
    )
    scales = [function_scale(group.function, metadata.scaled) for group in groups]
    metadata.hints.scale(block.relaxation, [scales[g] for g, _ in block.members])
    return [[block.relaxation[key] for key in own] for own in keys]
