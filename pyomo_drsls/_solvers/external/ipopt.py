"""What the three routes to Ipopt share: options, the form of a cone, and the verdict.

A cone's row Σ s² − t² ≤ 0 is divided by t. That makes it convex, and keeps its gradient from
vanishing at the apex. Ipopt stays strictly inside the bounds, so t is never 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._problem.arrays import Array
from ..program import Program
from .messages import Answer, Task

OPTIONS = {
    "print_level": 0,
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
}
_SHORTEST_AXIS = 1e-9


def prepare(task: Task) -> tuple[Program, Array]:
    """The program with each cone's axis kept off 0, and a first point inside its bounds."""
    program = task.program
    axes = [cone.axis for cone in program.cones.values()]
    lower = program.lower.copy()
    lower[axes] = np.maximum(lower[axes], _SHORTEST_AXIS)
    upper = program.upper.copy()
    upper[axes] = np.maximum(upper[axes], lower[axes])
    start = np.zeros(len(lower)) if task.start is None else task.start
    return replace(program, lower=lower, upper=upper), np.clip(start, lower, upper)


def verdict(x: Array | None, *, converged: bool, stopped: bool, reason: str) -> Answer:
    """Ipopt proves nothing: where it finds no feasible point, it has only failed."""
    if converged and x is not None:
        return Answer("locally_optimal", x, message="Ipopt converged to a local optimum")
    if stopped:
        return Answer("stopped", x)
    return Answer("failed", x, message=f"Ipopt did not converge: {reason}")
