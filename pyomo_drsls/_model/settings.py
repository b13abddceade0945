"""Checks on the bound, and on the values at which its tunables are fixed."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._bounds import BOUNDS
from .._bounds.certificate import choose_bound
from .._errors import InputError
from .._problem.arrays import as_array
from .._problem.problem import Problem
from .formulation import formulation_of
from .metadata import metadata_of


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
