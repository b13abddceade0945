"""An interior point's caps stand higher than they need to. Lowered, they say where to branch."""

from __future__ import annotations

import numpy as np

from ..._problem.arrays import Array
from ..cone_cuts import ConeCuts
from ..core import Core

# Caps rest on one another at most this deep: a size, a maximum of sizes, a Lipschitz constant.
_DEPTH = 3


class Trimmer:
    """Lowers what only caps something else. What a user edited is left as it is."""

    def __init__(self, core: Core) -> None:
        compiled, program = core.compiled, core.program
        self._core = core
        untouched = ~compiled.edited[core.columns]
        plus, minus = (core.position[columns] for columns in compiled.split_columns)
        both = untouched[plus] & untouched[minus]
        self._plus, self._minus = plus[both], minus[both]
        is_plain = (compiled.roles[core.rows] != "user") & (np.diff(program.quadratic.indptr) == 0)
        rows = np.flatnonzero(is_plain & (program.row_lower == -np.inf))
        caps = core.position[compiled.defined[core.rows[rows]]]
        weights = program.linear[rows, caps] if len(rows) else np.zeros(0)
        is_cap = (weights < 0) & untouched[caps]
        self._matrix, self._limits = program.linear[rows[is_cap]], program.row_upper[rows[is_cap]]
        self._caps, self._weights = caps[is_cap], weights[is_cap]
        self._cones = ConeCuts([cone for cone in core.cones if untouched[cone.axis]], 0)
        self._lazy_caps = core.caps[untouched[core.caps]]
        self._lazy = core.lazy.with_rows(np.flatnonzero(untouched[core.caps]))
        self._lazy_weights = self._lazy.linear[np.arange(len(self._lazy_caps)), self._lazy_caps]

    def trim(self, x: Array, box: Array) -> Array:
        core = self._core
        x, floors = x.copy(), core.program.lower.copy()
        floors[core.factors] = box[0]
        own = x[: len(floors)]
        surplus = np.minimum(own[self._plus], own[self._minus])
        own[self._plus] -= surplus
        own[self._minus] -= surplus
        if len(axes := self._cones.axes):
            own[axes] = np.maximum(self._cones.lengths(own), floors[axes])
        for _ in range(_DEPTH):
            needed = own[self._caps] + (self._limits - self._matrix @ own) / self._weights
            own[self._caps] = floors[self._caps]
            np.maximum.at(own, self._caps, needed)
        if len(caps := self._lazy_caps):
            # These are only lowered: where one is too low, its rows are still to be taken in.
            least = floors.copy()
            slack = self._lazy.row_upper - self._lazy.linear @ own
            np.maximum.at(least, caps, own[caps] + slack / self._lazy_weights)
            own[caps] = np.minimum(own[caps], least[caps])
        return x
