"""Which of our own two methods solves a compiled model."""

from __future__ import annotations

from .._solvers.compiler import Compiled
from .._solvers.search.tree import Search
from .conic import ConicModel, ConicSearch
from .live import Checked, LiveModel

Model = LiveModel | ConicModel
Outcome = Search[Checked] | ConicSearch


def load_model(compiled: Compiled, solver: str = "auto") -> Model:
    return (ConicModel if compiled.ledger.formulation.is_conic else LiveModel)(compiled, solver)
