"""What Theorem 3 and the sharp bound share: sample averages plus margins, and the small gain ρ."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from ..._model.algebra import Expression, is_number
from ..._model.averages import Averages, add_relaxations
from ..._model.formulation import ModelMetadata


def add_cost(model: Any, metadata: ModelMetadata, averages: Averages, margin: Any) -> None:
    """Minimise mean h(ηᵢ) + ``margin``, which is a component for the cost block."""
    block = model.cost = pyo.Block(doc="the guaranteed cost")
    block.margin = margin
    if not metadata.is_elastic:
        block.sample_mean = pyo.Expression(expr=averages.of(0), doc="mean h(ηᵢ)")
        total = block.sample_mean + block.margin
        model.objective = pyo.Objective(expr=total, doc="the guaranteed cost")


def add_limits(
    model: Any, metadata: ModelMetadata, averages: Averages, margins: Sequence[Expression]
) -> None:
    """CVaR g(ηᵢ) + margin/α ≤ 0 for each group. At α = 1 the CVaR is the mean."""
    block = model.constraints = pyo.Block(doc="the guaranteed limits")
    block.groups = pyo.RangeSet(0, len(margins) - 1, doc="the groups of limits")
    shifts = add_relaxations(model, metadata) if metadata.is_elastic else [[]] * len(margins)

    @block.Constraint(block.groups, doc="CVaR g(ηᵢ) + margin/α ≤ 0")
    def limit(_: Any, group: int) -> Expression:
        sampled = averages.of(group + 1, shifts[group])
        return sampled + 1 / metadata.scaled.tail * margins[group] <= 0


def norm_at_most(magnitudes: Any, cap: Any, doc: str, weight: float = 1.0) -> Any:
    """The constraint weight·‖X‖ ≤ cap, from |X|, with a row for each column's sum.

    A column with nothing free becomes the cap's lower bound.
    """
    sums = {c: sum(column) for c, column in enumerate(magnitudes.T.tolist())} if weight else {}
    cap.setlb(max([cap.lb, *(weight * total for total in sums.values() if is_number(total))]))
    rows = {c: weight * total <= cap for c, total in sums.items() if not is_number(total)}
    return pyo.Constraint(list(rows), rule=rows, doc=doc)


def hint_small_gain(model: Any, metadata: ModelMetadata) -> None:
    scaled = metadata.scaled
    typical = scaled.radii.gamma1 * scaled.typical_input / scaled.typical_output
    metadata.hints.scale(model.rho, min(typical, 1.0))
    metadata.hints.defines(model.radius.rho_cap, model.rho)
