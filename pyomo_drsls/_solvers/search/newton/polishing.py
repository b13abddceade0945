"""An interior point's epigraph variables have slack. Without it, they say where to branch."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...._problem.arrays import Array, Indices, sums_at
from ...core import Core
from ...cuts import ConeCuts
from ...program import Program

# Caps rest on one another at most this deep: a size, a maximum of sizes, a Lipschitz constant.
_DEPTH = 3


class Polisher:
    """Lowers what only caps something else. What a user edited is left as it is."""

    def __init__(self, core: Core) -> None:
        compiled, program = core.compiled, core.program
        self._core = core
        untouched = ~compiled.edited[core.columns]
        plus, minus = (core.position[columns] for columns in compiled.split_columns)
        self.loose_parts = untouched[plus] & untouched[minus]
        caps = core.defined
        self._caps = _CapRows(program, caps, (caps >= 0) & untouched[caps])
        self._lazy = _CapRows(core.lazy, core.caps, untouched[core.caps])
        self._cones = ConeCuts([cone for cone in core.cones if untouched[cone.axis]], 0)

    def polish(self, x: Array, box: Array) -> Array:
        """``x`` is changed in place. Its split variables are already tight."""
        floors = self._core.program.lower.copy()
        floors[self._core.factors] = box[0]
        own = x[: len(floors)]
        if len(axes := self._cones.axes):
            own[axes] = np.maximum(self._cones.lengths(own), floors[axes])
        for _ in range(_DEPTH):
            own[self._caps.columns] = self._caps.least(own, floors)
        # These are only lowered: where one is too low, its rows are still to be taken in.
        lazy = self._lazy.columns
        own[lazy] = np.minimum(own[lazy], self._lazy.least(own, floors))
        return x


class _CapRows:
    """Those of the ``chosen`` rows that bound their entry of ``caps`` from below."""

    def __init__(self, program: Program, caps: Indices, chosen: np.ndarray) -> None:
        matrix = program.linear
        owners = np.repeat(np.arange(len(caps)), np.diff(matrix.indptr))
        is_cap = matrix.indices == caps[owners]
        weights = sums_at(owners, -matrix.data * is_cap, len(caps))
        rows = np.flatnonzero(chosen & (weights > 0) & (program.row_lower == -np.inf))
        # An unused cap can drift to 1e12, so it is left out of its rows and not subtracted.
        others = sparse.csr_array(
            (matrix.data * ~is_cap, matrix.indices, matrix.indptr), matrix.shape
        )
        self._others, self._weights = others[rows], weights[rows]
        self._limits = program.row_upper[rows]
        self.columns, self._owners = np.unique(caps[rows], return_inverse=True)

    def least(self, x: Array, floors: Array) -> Array:
        least = floors[self.columns]
        np.maximum.at(least, self._owners, (self._others @ x - self._limits) / self._weights)
        return least
