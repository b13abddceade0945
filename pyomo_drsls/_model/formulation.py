"""A bound's part of the Pyomo model: its tunables, their grid, and its rows."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar

from .._bounds import BOUNDS
from .._problem.arrays import as_choice
from .._problem.scaled import ScaledProblem

if TYPE_CHECKING:
    from .metadata import ModelMetadata


@dataclass(frozen=True)
class Tunable:
    """A variable of the model that fixed mode holds, at ``least`` or more and below ``limit``."""

    symbol: str
    least: float
    limit: float
    range_in_words: str


@dataclass(frozen=True)
class Axis:
    """Position k stands for ``least + first·ratioᵏ``; the coarse positions are 0 to count − 1."""

    least: float
    first: float
    ratio: float
    count: int
    limit: float = math.inf

    def value(self, position: float) -> float:
        # Short numbers can be typed again, to repeat a point.
        value = self.least + self.first * self.ratio**position
        digits = 3 + max(0, math.ceil(math.log10(value / (value - self.least or value))))
        return float(f"{value:.{digits}g}")


class Formulation(ABC):
    """The base of every bound's Pyomo side. It keeps no state: that is in the model's metadata.

    Attributes:
        tunables: by their names in the model. With them fixed, the model is convex.
        is_conic: whether it is mostly cones, and so goes to a cone solver and not to the search.
        cut_work: the relative work of cuts for each column, which grows with the use of feedback.
    """

    tunables: ClassVar[Mapping[str, Tunable]] = {}
    is_conic: ClassVar[bool] = False
    cut_work: ClassVar[float] = 1.0

    @abstractmethod
    def build(self, model: Any, metadata: ModelMetadata) -> None:
        """Add all that follows ``model.response``: the limits, and a linear ``objective``."""

    def hint(self, model: Any, metadata: ModelMetadata) -> None:  # noqa: B027
        """Tell ``metadata.hints`` what solvers may use of the variables and rows of ``build``."""

    def dominance_rows(self, model: Any, metadata: ModelMetadata) -> Iterable[Any]:
        """Linear expressions ≤ 0 that some optimum meets, so that the search may impose them.

        They must hold once their variables are lowered as far as the model's rows allow.
        """
        return ()

    def allows_feedback(self, scaled: ScaledProblem, *tunables: float) -> bool:
        """False if these values of the tunables force Φu to zero."""
        return True

    def grid(self, scaled: ScaledProblem) -> Mapping[str, Axis | float]:
        """The default values of fixed mode. A tunable that is left out stays free."""
        return {}

    def rows_from_start(self, model: Any, metadata: ModelMetadata) -> Iterable[tuple[Any, Any]]:
        """Each row of ``build`` that depends on y₀, with its expression for ``metadata.scaled``."""
        return ()

    def count_coefficients(self, scaled: ScaledProblem) -> float:
        """About how many ``build`` adds without the samples, if they rival the response block's."""
        return 0.0


def formulation_of(bound: str) -> Formulation:
    """The Pyomo side of a bound; an unknown name is an error."""
    return resolve_name(BOUNDS[as_choice(bound, "bound", tuple(BOUNDS))].formulation)()
