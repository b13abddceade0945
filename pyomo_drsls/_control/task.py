"""The cost and the limits that a controller works to, as they change."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array
from .._problem.costs import Cost, CostSum, LinearCost
from .._problem.limits import CostLimit, Limits
from .._problem.problem import Problem
from .adaptive.margins import Margins
from .cost_terms import CostTerms, changed
from .limit_table import InputLimits, LimitTable
from .nominal_cost import NominalCost, Regulator

_SCHEDULES = (
    *("output_reference", "input_reference", "offsets", "bounds"),
    *("output_min", "output_max", "input_min", "input_max", "input_rate_min", "input_rate_max"),
)
_PRICES = ("output_weights", "input_weights")


class Task(NamedTuple):
    """What has not changed stays the same object, which spares a planner the work.

    Attributes:
        cost: with the reference of this step in it.
        limits: as the user gave them.
        regulator: the LQ problem behind the terminal cost, if that is in use.
        nominal: the cost of the mean prediction, unless the planner has no use for it.
    """

    cost: Cost
    terms: CostTerms
    limits: tuple[Limits, ...]
    table: LimitTable
    input_limits: InputLimits
    margins: Margins
    regulator: Regulator | None
    nominal: NominalCost | None


def is_moved_on(old: Array, new: Array) -> bool:
    """Whether schedules, with their steps on axis 1, are the ``old`` ones a step later."""
    return np.array_equal(old[:, 1:], new[:, :-1])


def tracks(cost: Cost, kind: str = "output") -> bool:
    """Whether any term weighs the distance of the outputs, or the inputs, from a reference."""
    if isinstance(cost, CostSum):
        return any(tracks(term, kind) for _, term in cost.terms)
    keys = ("output_weights", "terminal_weights") if kind == "output" else ("input_weights",)
    is_weighed = any(np.any(getattr(cost, key, None)) for key in keys)
    return hasattr(cost, f"{kind}_reference") and is_weighed


def with_reference(cost: Cost, reference: Array) -> Cost:
    """``cost`` with this reference, a row per step, in every term that tracks the outputs."""
    if not tracks(cost):
        raise InputError(
            "the cost has no term that tracks the outputs; add a QuadraticCost or a NormCost "
            "with output_weights",
            "reference",
        )
    if isinstance(cost, CostSum):
        terms = ((w, with_reference(x, reference) if tracks(x) else x) for w, x in cost.terms)
        return CostSum(tuple(terms))
    return changed(cost, output_reference=reference)


def varying_schedules(item: Cost | Limits, problem: Problem) -> Iterator[str]:
    """The names of the arguments of a cost or a limit that differ between steps."""
    if isinstance(item, CostSum):
        for _, term in item.terms:
            yield from varying_schedules(term, problem)
    elif isinstance(item, CostLimit):
        yield from varying_schedules(item.cost, problem)
    for key in _PRICES if isinstance(item, LinearCost) else _SCHEDULES:
        values = getattr(item, key, None)
        if values is None or not np.ndim(values):
            continue
        is_by_step = values.ndim == 2 or len(values) != _width(item, key, problem)
        if is_by_step and (values != values[0]).any():
            yield key


def _width(item: Cost | Limits, key: str, problem: Problem) -> int:
    """How many values a schedule has at each step."""
    if key.startswith(("output", "input")):
        return problem.n_outputs if key.startswith("output") else problem.n_inputs
    on_outputs, on_inputs = vars(item)["outputs"], vars(item)["inputs"]
    rows = on_inputs if on_outputs is None else on_outputs
    if rows.ndim == 2:
        return len(rows)
    columns = problem.n_inputs if on_outputs is None else problem.n_outputs
    return rows.size // (columns * (1 if getattr(item, "per_step", True) else problem.horizon + 1))
