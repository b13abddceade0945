"""How far the truth may be from the nominal model and the samples."""

from __future__ import annotations

from dataclasses import dataclass

from .arrays import as_number, set_fields

RADII = ("gamma1", "gamma2", "gamma3", "kappa")


@dataclass(frozen=True)
class Uncertainty:
    """The radii of the paper's Assumptions 3 and 4, in 1-norms of the scaled signals.

    ``gamma1``, ``gamma2`` and ``gamma3`` bound the errors in G, Θ and y₀. ``kappa`` bounds the
    1-Wasserstein distance from the samples to the true distribution of the innovations.
    """

    gamma1: float = 0.0
    gamma2: float = 0.0
    gamma3: float = 0.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        set_fields(self, **{key: as_number(getattr(self, key), key, minimum=0) for key in RADII})

    def scaled(self, factor: float) -> Uncertainty:
        """All four radii, multiplied by ``factor``."""
        return Uncertainty(*(factor * getattr(self, key) for key in RADII))
