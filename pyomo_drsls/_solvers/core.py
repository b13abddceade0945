"""The part of a compiled model that the search works on, and the refusal of what it cannot."""

from __future__ import annotations

import numpy as np

from .._errors import ModelError
from .._problem.arrays import Indices
from .compiler import Compiled
from .program import Program

_WAY_OUT = 'use solver="scip" or "gurobi" in joint mode, or export the model'


def core_of(compiled: Compiled) -> tuple[Indices, Indices]:
    """The rows and the columns that are left once cuts stand for the samples block."""
    program, own = compiled.program, compiled.ledger.variables
    if "sampled" not in compiled.roles:
        return np.arange(len(compiled.roles)), np.arange(len(program.cost))
    is_sampled = np.array([variable.role == "sampled" for variable in own])
    for column in np.flatnonzero(is_sampled & compiled.edited[: len(own)]):
        raise ModelError(
            f"{_user_of(compiled, column)} a helper of the samples block, which the highs solver "
            f"replaces by cuts; use samples.eta or averages.value, {_WAY_OUT}"
        )
    kept = compiled.roles != "sampled"
    needed = compiled.edited.copy()
    needed[compiled.bias_columns] = True
    needed[compiled.columns(compiled.model.response.mean.values())] = True
    needed[program.pairs[program.quadratic[kept].indices]] = True
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & (program.cost == 0) & ~needed
    defines = (program.row_lower == program.row_upper) & (compiled.roles != "user")
    defines &= is_free[compiled.defined]
    # A row that only gives a name to something, such as one trajectory, binds nothing if unused.
    while True:
        uses = np.bincount(program.linear[kept].indices, minlength=len(needed))
        idle = kept & defines & (uses[compiled.defined] == 1)
        if not idle.any():
            break
        kept &= ~idle
    needed[: len(own)] |= (uses > 0)[: len(own)] | (~is_free[: len(own)] & ~is_sampled)
    return np.flatnonzero(kept), np.flatnonzero(needed)


def check_products(compiled: Compiled, rows: Indices) -> None:
    """Refuse a user's row that is not linear at fixed tunables. ``rows`` holds no cones."""
    program: Program = compiled.program
    tunables = set(compiled.tunables.values())
    for row in rows[compiled.roles[rows] == "user"]:
        for pair in program.pairs[program.quadratic[[row]].indices]:
            if pair[0] == pair[1] or tunables.isdisjoint(pair.tolist()):
                reason = f"is not linear at fixed {' and '.join(compiled.tunables)}"
            elif np.isinf(program.lower[pair]).any():
                reason = "multiplies a variable that has no lower bound"
            else:
                continue
            raise ModelError(
                f"{compiled.constraints[row].name} {reason}, so the highs solver cannot honour "
                f"it; {_WAY_OUT}"
            )


def _user_of(compiled: Compiled, column: int) -> str:
    name = compiled.variables[column].name
    rows = compiled.program.linear[:, [column]].nonzero()[0]
    for row in rows[compiled.roles[rows] == "user"]:
        return f"{compiled.constraints[row].name} uses {name},"
    return f"{name} was fixed, bounded or used, but is"
