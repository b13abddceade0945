"""What solvers may know about a model beyond its algebra. No hint changes what is feasible."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Variable


@dataclass
class Hints:
    """Each method takes an indexed component, or one entry of it. Every hint is optional."""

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
        self.roles += [(entry, role) for entry in _entries(component)]

    def split(self, plus: Variable, minus: Variable, scales: ArrayLike) -> None:
        """The positive and the negative parts of one variable, of which one can be zero."""
        self.splits.append((plus, minus))
        self.scale(plus, scales)
        self.scale(minus, scales)


def _entries(component: Any) -> Iterable[Any]:
    return component.values() if component.is_indexed() else [component]
