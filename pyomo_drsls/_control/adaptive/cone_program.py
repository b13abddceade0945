"""The adaptive step as a cone program: for norm costs, and for input limits that conflict."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._problem.arrays import Array
from ..._problem.functions import Atom, Norm1, Norm2
from ..._solvers.conic.cone_program import ConeBuilder, solve_with_clarabel
from ..quadratic_program import SOFT_WEIGHT, ParametricQP

# A bound this far away, in its signal's typical size, stands for none.
_FAR = 1e9
# The price of passing an input limit, where they cannot all be met, against a soft row's weight.
_INPUT_PRICE = 1e2


def solve_as_cones(
    program: ParametricQP,
    bounds: Array,
    norms: Sequence[tuple[type[Atom], Array, Array]],
    seconds: float,
) -> Array | None:
    """As :meth:`ParametricQP.solve`, plus ``norms``: each a kind, with offsets and rows."""
    sides, rows = np.nonzero(np.abs(bounds) < _FAR)
    signs, is_soft = 2.0 * sides - 1, program.is_soft[rows]
    # The variables are w in units that give its largest effect a size of 1.
    units = 1 / np.abs(program.moved).max(axis=0)
    for relaxes_inputs in (False, True):
        builder = ConeBuilder()
        w, limits = builder.variables(len(units)), builder.not_negative(len(rows))
        forms = np.column_stack([bounds[sides, rows], -program.moved[rows] * units])
        builder.add_forms(limits, signs[:, None] * forms)
        slacks = builder.variables(int(is_soft.sum()))
        builder.add(limits[is_soft], slacks)
        tops = [
            w[:0],
            *(_above_norm(builder, kind, np.column_stack([x, M * units])) for kind, x, M in norms),
        ]
        prices = np.ones(sum(map(len, tops)))
        if relaxes_inputs:
            tops.append(builder.variables(int((~is_soft).sum())))
            builder.add([limits[~is_soft], builder.not_negative(len(tops[-1]))], tops[-1])
            prices = np.r_[prices, np.full(len(tops[-1]), _INPUT_PRICE * SOFT_WEIGHT)]
        squares = np.r_[w, slacks], np.r_[units**2, program.weights[rows[is_soft]]] / 2
        found = solve_with_clarabel(
            builder.program((np.concatenate(tops), prices), squares), seconds, 1e-10
        )
        if found.outcome == "solved":
            return found.x[: len(units)] * units
    return None


def _above_norm(builder: ConeBuilder, kind: type[Atom], pieces: Array) -> np.ndarray:
    """Columns whose sum is at least a 1-norm, a 2-norm or a maximum of the ``pieces``."""
    top = builder.variables(len(pieces) if kind is Norm1 else 1)
    if kind is Norm2:
        cone = builder.cones([1 + len(pieces)])
        builder.add(cone[0], top)
        builder.add_forms(cone[1:], pieces)
    for sign in () if kind is Norm2 else (1, -1) if kind is Norm1 else (1,):
        rows = builder.not_negative(len(pieces))
        builder.add(rows, top)
        builder.add_forms(rows, -sign * pieces)
    return top
