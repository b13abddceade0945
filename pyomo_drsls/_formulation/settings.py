"""Checks on the bound, and on the values at which ρ, σ or δ are fixed."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import as_array, as_choice
from .._problem.problem import Problem
from .._theory.guarantee import BOUNDS
from .ledger import TUNABLES, ledger_of

_LARGEST = 1e12
_RANGES = {
    "rho": (0.0, 1.0, "at least 0 and below 1"),
    "sigma": (1.0, _LARGEST, f"at least 1, since ‖Φy‖ is never less, and below {_LARGEST:g}"),
    "delta": (0.0, float("inf"), "at least 0"),
}


def bound_of(source: Any, bound: str | None) -> str:
    """The bound that is asked for, which must be a model's own; the theorem by default."""
    if isinstance(source, Problem):
        return "theorem" if bound is None else as_choice(bound, "bound", BOUNDS)
    built = ledger_of(source).bound
    if bound not in (None, built):
        raise InputError(f"expected {built!r}, as the model was built, got {bound!r}", "bound")
    return built


def checked_settings(bound: str, **given: ArrayLike | None) -> dict[str, list[float]]:
    """The values that are given for each tunable, as lists."""
    settings = {}
    for name, value in given.items():
        if value is None:
            continue
        if name not in TUNABLES[bound]:
            other = next(key for key, names in TUNABLES.items() if name in names)
            raise InputError(
                f"the {bound} bound is tuned by {' and '.join(TUNABLES[bound])}; "
                f"{name} belongs to the {other} bound",
                name,
            )
        values = as_array(value, name).ravel().tolist()
        least, limit, wanted = _RANGES[name]
        if not values:
            raise InputError("expected at least one value", name)
        for number in values:
            if not least <= number < limit:
                raise InputError(f"expected {wanted}, got {number:g}", name)
        settings[name] = list(dict.fromkeys(values))
    return settings
