"""The DR-SLS problem as one Pyomo model of named blocks, and checks on its arguments."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.gc_manager import PauseGC

from .._bounds import BOUNDS
from .._bounds.guarantee import certificate_of, choose_bound
from .._errors import InputError
from .._problem.arrays import Array, as_array, as_instance
from .._problem.problem import Problem
from .averages import restate_averages
from .formulation import ModelMetadata, formulation_of, metadata_of
from .response import add_named_maps, add_response, mean_rows

# Pyomo and the compiled copies take about 250 bytes a coefficient, so this is about 5 GB.
_MOST_COEFFICIENTS = 20_000_000


def build_model(problem: Problem, *, bound: str | None = None) -> pyo.ConcreteModel:
    """The problem as an algebraic model, with every sample written out.

    It is bilinear. With ``model.rho`` and ``model.sigma`` fixed (``model.delta`` for the sharp
    bound) it is an LP or, with a 2-norm, an SOCP. Add constraints of your own, for example on
    ``model.response.phi_u[row, column]``, and pass the model to :func:`solve_fixed`,
    :func:`solve_joint` or :func:`export_model` in place of the problem.

    Args:
        problem: the problem to state.
        bound: the name of a bound. By default, the first that supports the problem.

    Returns:
        A model in scaled deviations from the operating point, with the blocks ``response``,
        ``radius``, ``cost``, ``constraints``, ``averages`` and ``samples``. Each variable and
        constraint has a ``doc``, which ``pprint()`` shows.

    Raises:
        InputError: the bound does not support the problem, or the model would not fit in memory.

    Example:
        >>> import pyomo_drsls as drsls
        >>> model = drsls.build_model(drsls.load_problem("tiny"))
        >>> model.response.achievable.doc
        'Φy = I + GΦu'
        >>> model.response.bias_u.fix(0)  # a linear policy
        >>> drsls.solve_joint(model).status
        'optimal'
    """
    as_instance(problem, "problem", Problem)
    return _assemble(problem, choose_bound(problem, bound), is_extensive=True)


def build_core(
    problem: Problem, bound: str, *, elastic: bool = False, held: Array | None = None
) -> pyo.ConcreteModel:
    """The same model without its samples block, for a solver that bounds the averages by cuts.

    An ``elastic`` model relaxes each limit by ``constraints.relaxation[group, member]``, in
    scaled units, and minimises their sum weighted by ``constraints.price`` instead of the cost.
    With a ``held`` Φu, only φu is free.
    """
    return _assemble(problem, bound, is_elastic=elastic, held_feedback=held)


def restart(model: Any, problem: Problem) -> tuple[list[Any], list[int]]:
    """Move a core model to ``problem``, which differs only in its initial condition.

    Returns the rows that changed, and the positions of the averages whose functions did.
    """
    metadata, response = metadata_of(model), model.response
    metadata.problem, metadata.scaled = problem, certificate_of(metadata.bound).scaled(problem)
    changes = [(response.mean_definition[key], new) for key, new in mean_rows(response, metadata)]
    changes += metadata.formulation.rows_from_start(model, metadata)
    for row, new in changes:
        row.set_value(new)
    metadata.expressions = [row.expr for row in metadata.rows]
    return [row for row, _ in changes], restate_averages(metadata)


def bound_of(source: Any, bound: str | None) -> str:
    """The bound that is asked for, which must be a model's own; a problem's default for None."""
    if isinstance(source, Problem):
        return choose_bound(source, bound)
    built = metadata_of(source).bound
    if bound not in (None, built):
        raise InputError(f"expected {built!r}, as the model was built, got {bound!r}", "bound")
    return built


def checked_settings(bound: str, **given: ArrayLike | None) -> dict[str, list[float]]:
    """The values that are given for each tunable, as lists."""
    settings, tunables = {}, formulation_of(bound).tunables
    for name, value in given.items():
        if value is None:
            continue
        if name not in tunables:
            other = next(key for key in BOUNDS if name in formulation_of(key).tunables)
            raise InputError(
                f"the {bound} bound is tuned by {' and '.join(tunables) or 'nothing'}; "
                f"{name} belongs to the {other} bound",
                name,
            )
        values, tunable = as_array(value, name).ravel().tolist(), tunables[name]
        if not values:
            raise InputError("expected at least one value", name)
        for number in values:
            if not tunable.least <= number < tunable.limit:
                raise InputError(f"expected {tunable.range_in_words}, got {number:g}", name)
        settings[name] = list(dict.fromkeys(values))
    return settings


def _assemble(problem: Problem, bound: str, **options: Any) -> Any:
    metadata = ModelMetadata(problem, bound, certificate_of(bound).scaled(problem), **options)
    _check_size(metadata)
    model = pyo.ConcreteModel(name="drsls")
    model._drsls_metadata = metadata
    # Collections during a build find nothing to free, and take as long as the build itself.
    with PauseGC():
        add_response(model, metadata)
        if metadata.is_extensive:
            add_named_maps(model, metadata)
        metadata.formulation.build(model, metadata)
        metadata.formulation.hint(model, metadata)
        metadata.record(model)
    return model


def _check_size(metadata: ModelMetadata) -> None:
    scaled = metadata.scaled
    steps, q, m = scaled.layout.steps, scaled.layout.n_outputs, scaled.layout.n_inputs
    core = 2.0 * np.count_nonzero(scaled.G, axis=0) @ scaled.feedback_mask.sum(axis=1)
    core += metadata.formulation.count_coefficients(scaled)
    if core > _MOST_COEFFICIENTS:
        raise InputError(
            f"the closed-loop maps would need about {core:,.0f} coefficients, and the limit is "
            f"{_MOST_COEFFICIENTS:,}; shorten the horizon or use fewer channels",
            "horizon",
        )
    if not metadata.is_extensive:
        return
    atoms = [atom for function in scaled.functions for atom in function.atoms]
    of_atoms = sum(2 * np.count_nonzero(atom.matrix) + 3 * len(atom.matrix) for atom in atoms)
    total = core + len(scaled.samples) * (steps**2 * q * m + of_atoms)
    if total > _MOST_COEFFICIENTS:
        raise InputError(
            f"written out for every sample, the model would have about {total:,.0f} coefficients, "
            f"and the limit is {_MOST_COEFFICIENTS:,}; use fewer samples, or solve the problem "
            "with the default highs solver, which does not write them out",
            "samples",
        )
