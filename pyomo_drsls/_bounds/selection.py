"""Each bound in NumPy, as the independent check of its Pyomo rows."""

from __future__ import annotations

from pkgutil import resolve_name

from .._errors import InputError
from .._problem.arrays import as_choice
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty
from . import BOUNDS
from .certificate import Certificate


def certificate_of(bound: str) -> Certificate:
    """The certificate of a bound; an unknown name is an error."""
    return resolve_name(BOUNDS[as_choice(bound, "bound", tuple(BOUNDS))].certificate)()


def choose_bound(problem: Problem, bound: str | None) -> str:
    """``bound`` if it can price ``problem`` or, for None, the first in the table that can.

    A problem with a calibration and no radii gets the calibrated bound, since the others would
    take its model as exact.

    Raises:
        InputError: the name is unknown, or the bound refuses the problem. If every bound
            refuses it, the reason is that of the last, which asks least of a cost.
    """
    if bound is None and problem.calibration is not None and problem.uncertainty == Uncertainty():
        bound = "calibrated"
    *others, last = BOUNDS if bound is None else [bound]
    for name in others:
        try:
            certificate_of(name).check(problem)
        except InputError:
            continue
        return name
    certificate_of(last).check(problem)
    return last
