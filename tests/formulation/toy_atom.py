"""A whole new atom, and a cost that is made of it."""

from dataclasses import dataclass

import numpy as np

from pyomo_drsls import Cost
from pyomo_drsls._problem.functions import Atom, ConvexFunction


class Hinge(Atom):
    """Σⱼ max(xⱼ, 0)."""

    kind = "hinge"
    is_separable = True

    @staticmethod
    def value(pieces, axis=0):
        return np.maximum(pieces, 0).sum(axis=axis)

    @staticmethod
    def slope(pieces, axis=0):
        return (pieces > 0) * 1.0

    @staticmethod
    def epigraph(pieces, writer):
        return sum(writer.largest([piece, 0.0]) for piece in pieces)


@dataclass(frozen=True)
class Overshoot(Cost):
    """How far the outputs are above a level, summed over the steps."""

    level: float

    def _function(self, layout):
        rows = layout.on_outputs(np.eye(layout.output_size))
        return ConvexFunction((Hinge.from_rows(rows, np.full(len(rows), -self.level)),))
