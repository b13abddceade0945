"""What a bound adds to the Pyomo model, and the record that the model keeps of its own parts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, ClassVar

import pyomo.environ as pyo

from .._bounds import BOUNDS
from .._errors import ModelError
from .._problem.arrays import Array, as_choice
from .._problem.functions import ConvexFunction
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .algebra import Expression, Hints, SplitMatrix, Variable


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


@dataclass(frozen=True, eq=False)
class Average:
    """``variable`` ≥ the CVaR of ``function`` over the worst fraction ``tail`` of the samples.

    Each of ``shifts`` lowers one row of the first atom, which relaxes one limit. ``origin``
    says which part of which of the problem's functions this is.
    """

    variable: Variable
    function: ConvexFunction
    tail: float
    shifts: Sequence[Variable] = ()
    origin: tuple[int, int] | None = None


@dataclass(eq=False)
class Scalar:
    """cᵀη in the model. Each part is a number where the policy cannot change it.

    Attributes:
        mean: cᵀη̄.
        noise_map: cᵀΦR, so that sample i lies ``noise_map @ ξᵢ`` from the mean.
        spread: at least ‖cᵀΦR‖₂, its standard deviation over the samples.
        mismatch: at least Σᵣ |cᵀΦ|ᵣ δᵣ.
        scale: its typical magnitude.
    """

    direction: Array
    mean: Expression
    noise_map: list[Expression]
    spread: Expression
    mismatch: Expression
    scale: float


@dataclass(frozen=True, eq=False)
class ScalarAverage:
    """``variable`` ≥ the mean over the samples of maxⱼ (slopes[j]·scalar + rests[j]).

    It belongs to a CVaR at ``tail``, and its pieces have the typical magnitude ``scale``.
    """

    variable: Variable
    scalar: Scalar
    slopes: Array
    rests: Sequence[Expression]
    tail: float
    scale: float


@dataclass(eq=False)
class ModelMetadata:
    """What a model was built from, and what it held when it was built. It is copied with it.

    Attributes:
        scaled: the problem as the bound sees it.
        is_extensive: whether every sample is written out, as for users and general solvers.
        is_elastic: whether the model minimises the relaxation of its limits, and not the cost.
        held_feedback: a Φu that is given, so that only the plan is left to choose.
        phi: Φ = [Φy; Φu].
        averages: the sample averages that the samples block, or cuts, bound from below.
        scalar_averages: those of the calibrated bound, where cells of samples stand in.
    """

    problem: Problem
    bound: str
    scaled: ScaledProblem
    is_extensive: bool = False
    is_elastic: bool = False
    held_feedback: Array | None = None
    hints: Hints = field(default_factory=Hints)
    averages: list[Average] = field(default_factory=list)
    scalar_averages: list[ScalarAverage] = field(default_factory=list)
    phi: SplitMatrix = field(init=False)

    @property
    def formulation(self) -> Formulation:
        return formulation_of(self.bound)

    def record(self, model: Any) -> None:
        """Note the finished model's variables, their bounds, its rows and its objective."""
        self.variables = [x for part in model.component_objects(pyo.Var) for x in part.values()]
        self.variable_bounds = [variable.bounds for variable in self.variables]
        self.rows = [x for part in model.component_objects(pyo.Constraint) for x in part.values()]
        self.expressions = [row.expr for row in self.rows]
        self.objective = model.objective.expr
        # Rules are local functions, which would keep the model from being pickled.
        for component in model.component_objects((pyo.Constraint, pyo.Expression, pyo.Objective)):
            component._rule = None


def metadata_of(model: Any) -> ModelMetadata:
    metadata = getattr(model, "_drsls_metadata", None)
    if not isinstance(metadata, ModelMetadata):
        got = type(model).__name__
        raise ModelError(f"expected a Problem, or a model from build_model, got {got}")
    return metadata
