"""The DR-SLS problem as one Pyomo model, assembled from named blocks."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from .._bounds.certificate import certificate_of, choose_bound
from .._problem.arrays import Array, as_instance
from .._problem.problem import Problem
from .averages import restate_averages
from .metadata import ModelMetadata, metadata_of
from .response import add_named_maps, add_response, mean_rows
from .size import check_model_size


def build_model(problem: Problem, *, bound: str | None = None) -> pyo.ConcreteModel:
    """The problem as an algebraic model, with every sample written out.

    It is bilinear. With ``model.rho`` and ``model.sigma`` fixed (``model.delta`` for the sharp
    bound) it is an LP or, with a 2-norm, an SOCP. Add constraints of your own, for example on
    ``model.response.phi_u[row, column]``, and pass the model to :func:`solve_fixed`,
    :func:`solve_joint` or :func:`export_model` in place of the problem.

    Args:
        problem: the problem to state.
        bound: the name of a bound. By default, the first that can price the problem.

    Returns:
        A model in scaled deviations from the operating point, with the blocks ``response``,
        ``radius``, ``cost``, ``constraints``, ``averages`` and ``samples``. Each variable and
        constraint has a ``doc``, which ``pprint()`` shows.

    Raises:
        InputError: the bound cannot price the problem, or the model would not fit in memory.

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
    return _assemble(problem, choose_bound(problem, bound), extensive=True, elastic=False)


def build_core(
    problem: Problem, bound: str, *, elastic: bool = False, held: Array | None = None
) -> pyo.ConcreteModel:
    """The same model without its samples block, for a solver that bounds the averages by cuts.

    An ``elastic`` model relaxes each limit by ``constraints.relaxation[group, member]``, in
    scaled units, and minimises their sum weighted by ``constraints.price`` instead of the cost.
    With a ``held`` Φu, only φu is free.
    """
    return _assemble(problem, bound, extensive=False, elastic=elastic, held=held)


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


def _assemble(
    problem: Problem, bound: str, *, extensive: bool, elastic: bool, held: Array | None = None
) -> Any:
    metadata = ModelMetadata(
        problem, bound, certificate_of(bound).scaled(problem), extensive, elastic, held
    )
    check_model_size(metadata)
    model = pyo.ConcreteModel(name="drsls")
    model._drsls_metadata = metadata
    # Collections during a build find nothing to free, and take as long as the build itself.
    with PauseGC():
        add_response(model, metadata)
        if extensive:
            add_named_maps(model, metadata)
        metadata.formulation.build(model, metadata)
        metadata.formulation.hint(model, metadata)
        metadata.record(model)
    return model
