"""A cost split into its weights, which seldom change, and its references and prices."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._problem.arrays import Array, set_fields
from .._problem.channels import Layout
from .._problem.costs import Cost, LinearCost, NormCost, QuadraticCost, RateCost
from .._problem.functions import Atom
from .limit_table import by_step

_Item = TypeVar("_Item")
_TRACKING = ("output_weights", "input_weights", "terminal_weights")
_WEIGHTS = (*_TRACKING, "input_rate_weights", "weights")


@dataclass(frozen=True, eq=False)
class CostTerms:
    """What a QP needs of a cost. A trajectory here is (y₀ … y_T, u₀ … u_T).

    Attributes:
        weighted: the quadratic and norm terms, with their factors.
        values: a trajectory of prices, and then the reference trajectory of each of those terms.
        constant: what the linear terms add.
        others: the terms of any other kind.
        key: equal for two costs that differ only in their values.
    """

    weighted: tuple[tuple[float, Any], ...]
    values: Array
    constant: float
    others: tuple[Cost, ...]
    key: tuple[Any, ...]

    @property
    def is_quadratic(self) -> bool:
        """Whether it has only quadratic and linear terms."""
        return not self.others and all(type(x) is QuadraticCost for _, x in self.weighted)

    def atoms(self, layout: Layout) -> Iterator[tuple[type[Atom], Array, Array]]:
        """Each atom's kind, and its pieces as rows on (trajectory, u₋₁) and on ``values``."""
        layout, m = replace(layout, previous_input=np.zeros(layout.n_inputs)), layout.n_inputs
        for index, (weight, term) in enumerate(self.weighted, start=1):
            parts = [(term, type(term) is RateCost)]
            if type(term) is QuadraticCost:
                parts = [(changed(term, input_rate_weights=None), False)]
                parts += [(changed(term, **dict.fromkeys(_TRACKING)), True)]
            for part, is_rate in parts:
                for atom in part._function(layout).times(weight).atoms:
                    rows = np.zeros((len(atom.offset), layout.size + m))
                    rows[:, atom.support] = atom.matrix
                    on_values = np.zeros((len(rows), *self.values.shape))
                    if is_rate:
                        # A change is zero when all inputs are equal, which fixes the part on u₋₁.
                        on_inputs = rows[:, layout.output_size :].reshape(len(rows), -1, m)
                        rows[:, -m:] = -on_inputs.sum(axis=1)
                    else:
                        on_values[:, index] = -rows[:, :-m]
                    yield type(atom), rows, on_values.reshape(len(rows), -1)


def cost_terms(cost: Cost, layout: Layout) -> CostTerms:
    """Raises a ValueError if a shape does not fit. A problem with this cost says why."""
    steps, q, m, terms = layout.steps, layout.n_outputs, layout.n_inputs, cost._terms()
    weighted: list[Any] = [x for x in terms if type(x[1]) in (QuadraticCost, NormCost, RateCost)]
    values = np.zeros((1 + len(weighted), steps * (q + m)))
    on_y = values[:, : steps * q].reshape(-1, steps, q)
    on_u = values[:, steps * q :].reshape(-1, steps, m)
    key: list[Any] = []
    for index, (weight, term) in enumerate(weighted, start=1):
        fields = vars(term)
        if type(term) is not RateCost:
            on_y[index] = by_step(term.output_reference, steps, q)
            on_u[index] = by_step(term.input_reference, steps, m)
        key += type(term), weight, fields.get("norm"), fields.get("per_step")
        key += [(x, w.shape, w.tobytes()) for x in _WEIGHTS if (w := fields.get(x)) is not None]
    constant, others = 0.0, []
    for weight, term in terms:
        if type(term) is LinearCost:
            on_y[0] += weight * by_step(term.output_weights, steps, q)
            on_u[0] += weight * by_step(term.input_weights, steps, m)
            constant += weight * term.constant
        elif type(term) not in (QuadraticCost, NormCost, RateCost):
            others.append(term)
    return CostTerms(tuple(weighted), values, constant, tuple(others), (*key, *others))


def changed(item: _Item, **fields: Any) -> _Item:
    """A copy of a cost or a limit with other fields, which are not checked again."""
    twin = copy.copy(item)
    set_fields(twin, **fields)
    return twin
