"""Which of our own two methods solves a compiled model."""

from __future__ import annotations

from .._solvers.compiler import Compiled
from .._solvers.search.tree import Search
from .conic import ConicModel, ConicSearch
from .persistent_model import Checked, PersistentModel

Model = PersistentModel | ConicModel
Outcome = Search[Checked] | ConicSearch


def load_model(compiled: Compiled, solver: str = "auto") -> Model:
    return (ConicModel if compiled.metadata.formulation.is_conic else PersistentModel)(
        compiled, solver
    )
