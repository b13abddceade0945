"""Limits gathered into the groups whose expectation or CVaR is constrained."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .atoms import Maximum
from .functions import ConvexFunction
from .layout import Layout
from .limits import Inequality

GROUPINGS = ("step", "each", "horizon")
# In a recovery, an actuator's limits are the last to give way, since they are usually physical.
INPUT_RELAXATION_PRICE = 1e3


@dataclass(frozen=True, eq=False)
class LimitGroup:
    """One constraint g(η) ≤ 0 on the scaled trajectory.

    Row j of the first atom carries the bound of ``members[j]``, divided by ``units[j]``.
    """

    name: str
    function: ConvexFunction
    members: tuple[Inequality, ...]
    units: Array


def group_limits(
    inequalities: Sequence[Inequality], grouping: str, layout: Layout
) -> tuple[LimitGroup, ...]:
    """The maximum over each step's limits, over all of them, or each limit alone."""
    offset, scale = layout.offset, layout.scale
    stepwise = sorted(
        (limit for limit in inequalities if limit.step is not None), key=lambda x: x.step or 0
    )
    gathered: dict[object, list[Inequality]] = {}
    for index, limit in enumerate(stepwise):
        key = {"step": limit.step, "each": index, "horizon": None}[grouping]
        gathered.setdefault(key, []).append(limit)

    groups = []
    for members in gathered.values():
        name = {
            "step": f"limits at step {members[0].step}",
            "each": members[0].name,
            "horizon": "all limits",
        }[grouping]
        groups.append(_maximum(name, members, offset, scale))
    for limit in inequalities:
        if limit.step is None:
            function = limit.function.in_units(offset, scale)
            groups.append(LimitGroup(limit.name, function, (limit,), np.ones(1)))
    return tuple(groups)


def _maximum(name: str, members: list[Inequality], offset: Array, scale: Array) -> LimitGroup:
    atoms = [member.function.atoms[0] for member in members]
    support = np.unique(np.concatenate([atom.support for atom in atoms]))
    rows = np.zeros((len(atoms), len(support)))
    for row, atom in zip(rows, atoms, strict=True):
        row[np.searchsorted(support, atom.support)] = atom.matrix[0]
    constants = np.array([atom.offset[0] for atom in atoms]) + rows @ offset[support]
    # A maximum compares its limits, so each is measured in the scale of its own channels.
    scaled = rows * scale[support]
    units = np.abs(scaled).max(axis=1) / np.abs(rows).max(axis=1)
    atom = Maximum(scaled / units[:, None], constants / units, support)
    return LimitGroup(name, ConvexFunction((atom,)), tuple(members), units)
