"""Each bound as Pyomo rows."""

from __future__ import annotations

from pkgutil import resolve_name

from ..._bounds import BOUNDS
from ..._problem.arrays import as_choice
from .formulation import Formulation


def formulation_of(bound: str) -> Formulation:
    """The Pyomo side of a bound; an unknown name is an error."""
    return resolve_name(BOUNDS[as_choice(bound, "bound", tuple(BOUNDS))].formulation)()
