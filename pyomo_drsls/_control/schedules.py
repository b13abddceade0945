"""The parts of a cost or a limit that can change from step to step."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array, read_only, set_fields
from .._problem.costs import Cost, CostSum, LinearCost
from .._problem.limits import CostLimit, Limits
from .._problem.problem import Problem

_SCHEDULES = (
    *("output_reference", "input_reference", "offsets", "bounds"),
    *("output_min", "output_max", "input_min", "input_max", "input_rate_min", "input_rate_max"),
)
_PRICES = ("output_weights", "input_weights")


def advanced(schedule: Array) -> Array:
    """A schedule one step later. Its last row is held."""
    return read_only(np.vstack([schedule[1:], schedule[-1]]))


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
        return CostSum(
            tuple(
                (weight, with_reference(term, reference) if tracks(term) else term)
                for weight, term in cost.terms
            )
        )
    changed = copy.copy(cost)
    set_fields(changed, output_reference=reference)
    return changed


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
