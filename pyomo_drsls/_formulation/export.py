"""Writing the extensive model as .nl, .lp or .mps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from .._errors import InputError, ModelError
from .._files.atomic import PathLike, writing
from .._problem.problem import Problem
from .model import build_model
from .settings import bound_of, checked_settings

_FORMATS = {".nl": "nl", ".lp": "lp", ".mps": "mps"}


def export_model(
    problem: Problem | pyo.ConcreteModel,
    path: PathLike,
    *,
    rho: float | None = None,
    sigma: float | None = None,
    delta: float | None = None,
    bound: str | None = None,
) -> None:
    """Write a problem, or a model from :func:`build_model`, in the format of ``path``'s suffix.

    The values that are given are fixed, and the rest stay free. Beside an .nl file go .row and
    .col files with its names. The .lp and .mps formats hold quadratic rows but no other
    nonlinear ones.
    """
    target = Path(path)
    if target.suffix.lower() not in _FORMATS:
        raise InputError(f"expected a name ending in {', '.join(_FORMATS)}", str(path))
    kind = _FORMATS[target.suffix.lower()]
    bound = bound_of(problem, bound)
    settings = checked_settings(bound, rho=rho, sigma=sigma, delta=delta)
    for name, values in settings.items():
        if len(values) != 1:
            raise InputError(f"expected one value, got {len(values)}", name)
    model = build_model(problem, bound=bound) if isinstance(problem, Problem) else problem.clone()
    for name, values in settings.items():
        variable = model.component(name)
        if variable.lb > values[0]:
            raise InputError(
                f"expected at least {variable.lb:g}, as no policy needs less, got {values[0]:g}",
                name,
            )
        variable.fix(values[0])
    if kind != "nl":
        _check_degree(model, kind)
    with writing(target) as scratch:
        model.write(str(scratch), format=kind, io_options={"symbolic_solver_labels": True})
        if kind == "lp":
            # SCIP reads "^2" but not the "^ 2" that Pyomo writes.
            scratch.write_bytes(scratch.read_bytes().replace(b" ^ 2", b"^2"))


def _check_degree(model: Any, kind: str) -> None:
    for row in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        body = row.body if row.ctype is pyo.Constraint else row.expr
        degree = body.polynomial_degree()
        if degree is None or degree > 2:
            raise ModelError(
                f"the .{kind} format cannot hold {row.name}, which is neither linear nor "
                "quadratic; use .nl"
            )
