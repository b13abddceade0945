"""Whether a loaded model can move on to the next step's problem."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._design.persistent_model import Checked, PersistentModel
from .._problem.atoms import Atom
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem

# A model is scaled for the signals that it was built with, and serves this far from their size.
_MOST_DRIFT = 30.0

Live = TypeVar("Live", bound=PersistentModel)


def restarted(live: Live | None, problem: Problem) -> Live | None:
    """``live``, moved on to ``problem``; or None if a new model is needed."""
    if live is None:
        return None
    drift = problem._scaled.typical_signals / live.typical_signals
    if drift.max() > _MOST_DRIFT or drift.min() < 1 / _MOST_DRIFT:
        return None
    if not _differs_only_in_offsets(live.problem._scaled, problem._scaled):
        return None
    live.restart(problem)
    return live


def carried_over(
    last: Checked | None, old: PersistentModel | None, new: PersistentModel
) -> Checked | None:
    """An answer of ``old`` as a start for ``new``, if that has as many columns."""
    if last is None or old is None or len(last.x) != len(new.compiled.scales):
        return None
    return replace(last, x=last.x * old.compiled.scales / new.compiled.scales)


def _differs_only_in_offsets(old: ScaledProblem, new: ScaledProblem) -> bool:
    """As after a new reference, new bounds or a new previous input."""
    if [len(x.atoms) for x in old.functions] != [len(x.atoms) for x in new.functions]:
        return False
    return all(
        type(one) is type(other)
        and np.array_equal(one.support, other.support)
        and np.array_equal(one.matrix, other.matrix)
        and not _gains_input_reference(one, other, old.layout)
        for before, after in zip(old.functions, new.functions, strict=True)
        if before is not after
        for one, other in zip(before.atoms, after.atoms, strict=True)
    )


def _gains_input_reference(old: Atom, new: Atom, layout: Layout) -> bool:
    """A model may share one variable between |uₜ| in a cost and in the sharp bound's radius."""
    on_later_inputs = old.matrix[:, old.support >= layout.output_size + layout.n_inputs].any(axis=1)
    return old.is_even and bool((on_later_inputs & (old.offset == 0) & (new.offset != 0)).any())
