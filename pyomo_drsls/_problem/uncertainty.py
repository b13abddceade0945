"""How far the truth may be from the nominal model and the samples."""

from __future__ import annotations

from dataclasses import dataclass

from .arrays import as_number, set_fields

RADII = ("gamma1", "gamma2", "gamma3", "kappa")


@dataclass(frozen=True)
class Uncertainty:
    """The radii of the paper's Assumptions 3 and 4, in 1-norms of the scaled signals.

    Args:
        gamma1: γ₁, the largest error in G, the response to the inputs.
        gamma2: γ₂, the largest error in Θ, the response to the innovations.
        gamma3: γ₃, the largest error in y₀, the free response.
        kappa: κ, the largest 1-Wasserstein distance from the samples to the true distribution of
            the innovations.

    Raises:
        InputError: if a radius is negative, or is not a finite number.

    Example:
        >>> Uncertainty(gamma1=0.01, kappa=0.05).scaled(2)
        Uncertainty(gamma1=0.02, gamma2=0.0, gamma3=0.0, kappa=0.1)
    """

    gamma1: float = 0.0
    gamma2: float = 0.0
    gamma3: float = 0.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        set_fields(self, **{key: as_number(getattr(self, key), key, minimum=0) for key in RADII})

    def scaled(self, factor: float) -> Uncertainty:
        """Multiply all four radii.

        Args:
            factor: a number that is not negative.

        Returns:
            The new radii.
        """
        return Uncertainty(*(factor * getattr(self, key) for key in RADII))
