"""The record that a model keeps of its own parts, so that solvers can tell them from a user's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._problem.arrays import Array
from .._problem.functions import ConvexFunction
from .._problem.problem import Problem
from .._problem.scaled import ScaledProblem
from .algebra import Expression, SplitMatrix, Variable
from .formulation import Formulation, formulation_of

if TYPE_CHECKING:
    from .._bounds.calibrated.margins import Scalar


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


@dataclass
class Hints:
    """What solvers may know beyond the algebra. Hints are optional, and change no feasible set.

    Each method takes an indexed component, or one entry of it.
    """

    scales: list[tuple[Variable, float]] = field(default_factory=list)
    defined: list[tuple[Any, Variable]] = field(default_factory=list)
    roles: list[tuple[Any, str]] = field(default_factory=list)
    splits: list[tuple[Variable, Variable]] = field(default_factory=list)

    def scale(self, variables: Variable, scales: ArrayLike) -> None:
        """The typical magnitude of variables, which solvers measure them in. It is 1 otherwise."""
        if variables.is_indexed():
            listed = np.broadcast_to(np.asarray(scales, dtype=float), len(variables)).tolist()
            self.scales += zip(variables.values(), listed, strict=True)
        else:
            self.scales.append((variables, float(scales)))  # type: ignore[arg-type]

    def defines(self, rows: Any, variable: Variable | Callable[[Any], Variable]) -> None:
        """The variable that linear rows are solved for, or that they bound from below.

        It is one variable, an indexed one with the rows' keys, or a function of a row's key.
        """
        if not rows.is_indexed():
            self.defined.append((rows, variable))
        elif not hasattr(variable, "is_indexed"):
            self.defined += [(row, variable(key)) for key, row in rows.items()]
        elif variable.is_indexed():
            self.defined += [(row, variable[key]) for key, row in rows.items()]  # type: ignore[index]
        else:
            self.defined += [(row, variable) for row in rows.values()]

    def role(self, component: Any, role: Literal["lazy", "sampled"]) -> None:
        """Mark rows that a solver may hold back, or rows and variables that cuts can replace.

        A ``"lazy"`` row seldom binds, and must define a variable. ``"sampled"`` ones only bound
        the metadata's averages from below.
        """
        entries = component.values() if component.is_indexed() else [component]
        self.roles += [(entry, role) for entry in entries]

    def split(self, plus: Variable, minus: Variable, scales: ArrayLike) -> None:
        """The positive and the negative parts of one variable, of which one can be zero."""
        self.splits.append((plus, minus))
        self.scale(plus, scales)
        self.scale(minus, scales)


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
    is_extensive: bool
    is_elastic: bool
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
        raise ModelError(
            f"expected a Problem, or a model from build_model, got {type(model).__name__}"
        )
    return metadata
