"""The paper's Remark 1: a past window long enough for the predictor to forget where it began."""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._problem.arrays import as_instance, as_number, induced_norm
from .._problem.plant import Plant, spectral_radius

_LONGEST = 10_000


def past_window_length(plant: Plant, *, tolerance: float = 1e-3) -> int:
    """The least τ with ‖(A − LC)^τ‖ ≤ ``tolerance``.

    A window of τ steps gives the predictor's state up to (A − LC)^τ times the state before it.

    Args:
        plant: the model, with its predictor's gain L.
        tolerance: the share of that earlier state that may remain, above 0 and below 1.

    Returns:
        τ, in steps.

    Raises:
        InputError: if A − LC forgets too slowly or not at all, or the tolerance is out of range.

    Example:
        >>> past_window_length(Plant(A=0.9, B=1, C=1, L=0.4))
        10
    """
    as_instance(plant, "plant", Plant)
    tolerance = as_number(tolerance, "tolerance")
    if not 0 < tolerance < 1:
        raise InputError(f"expected a number above 0 and below 1, got {tolerance:g}", "tolerance")
    power = predictor = plant.A - plant.L @ plant.C
    radius = spectral_radius(predictor)
    # No norm of a power is below that power of the spectral radius.
    if radius <= tolerance ** (1 / _LONGEST):
        with np.errstate(over="ignore", invalid="ignore"):
            for length in range(1, _LONGEST + 1):
                if induced_norm(power) <= tolerance:
                    return length
                power = power @ predictor
    raise InputError(
        f"A − LC (spectral radius {radius:.6g}) does not forget its start within {_LONGEST:,} "
        "steps; check L, or give a state in place of a past window",
        "plant",
    )
