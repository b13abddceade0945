"""Limits on outputs and inputs, and the groups of them whose expectation or CVaR is constrained."""

from __future__ import annotations

import itertools
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, keys_within
from .arrays import Array, as_instance, as_number, freeze_arrays, per_step, set_fields
from .channels import Layout, as_steps
from .costs import Cost, coefficient_pair, require_any, rows_by_step
from .functions import ConvexFunction, Maximum

if TYPE_CHECKING:
    from .scaled import ScaledProblem

GROUPINGS = ("step", "each", "horizon")
# In a recovery, an actuator's limits are the last to give way, since they are usually physical.
INPUT_RELAXATION_PRICE = 1e3
# A limit stands for none at this size, both as written and over its typical signals.
_DISTANT = 1e6


@dataclass(frozen=True, eq=False)
class Inequality:
    """One limit at one step: ``function(η) ≤ 0``, in the signals' own units.

    It reads ``subject ≤ bound``, or ``subject ≥ bound`` if it is not ``upper``. A limit on the
    whole trajectory has no step.
    """

    subject: str
    upper: bool
    bound: float
    step: int | None
    function: ConvexFunction

    @property
    def name(self) -> str:
        where = "" if self.step is None else f" at step {self.step}"
        return f"{self.subject} {'≤' if self.upper else '≥'} {self.bound:g}{where}"


class Limits(ABC):
    """The base of all limits."""

    @abstractmethod
    def _inequalities(self, layout: Layout) -> Iterator[Inequality]: ...

    def _has_rates(self) -> bool:
        """Whether they depend on the input before step 0."""
        return False


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxLimits(Limits):
    """Bounds on each channel, in its own units. None, or an infinite entry, sets no bound.

    Args:
        output_min, output_max: a scalar, q values, or (T+1) × q.
        input_min, input_max: a scalar, m values, or (T+1) × m.

    Raises:
        InputError: if a value is not a number. Shapes, and that no minimum is above its maximum,
            are checked by :class:`Problem`.

    Example:
        >>> problem = load_problem("tiny").replace(limits=BoxLimits(input_min=-0.5, input_max=0.5))
        >>> bool(-0.5 < solve_joint(problem).p[0] < -0.45)  # u₀ keeps a margin from its limit
        True
    """

    output_min: ArrayLike | None = None
    output_max: ArrayLike | None = None
    input_min: ArrayLike | None = None
    input_max: ArrayLike | None = None

    def __post_init__(self) -> None:
        freeze_arrays(self, "output_min", "output_max", "input_min", "input_max", allow_inf=True)

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        for prefix, names, place in (
            ("output", layout.channels.outputs, layout.on_outputs),
            ("input", layout.channels.inputs, layout.on_inputs),
        ):
            lower, upper = _range(self, prefix, names, layout.steps)
            for step in range(layout.steps):
                rows = place(np.eye(len(names)), step)
                yield from _between(names, rows, np.zeros(len(names)), lower, upper, step)


@dataclass(frozen=True, eq=False, kw_only=True)
class RateLimits(Limits):
    """Bounds on the input change uₜ − uₜ₋₁.

    Step 0 counts when the problem knows the input before it.

    Args:
        input_rate_min, input_rate_max: in the inputs' units per step: a scalar, m values, or
            (T+1) × m. None, or an infinite entry, sets no bound.

    Raises:
        InputError: if a value is not a number. Shapes are checked by :class:`Problem`.
    """

    input_rate_min: ArrayLike | None = None
    input_rate_max: ArrayLike | None = None

    def __post_init__(self) -> None:
        freeze_arrays(self, "input_rate_min", "input_rate_max", allow_inf=True)

    def _has_rates(self) -> bool:
        return True

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        names = [f"change of {name}" for name in layout.channels.inputs]
        lower, upper = _range(self, "input_rate", names, layout.steps)
        for step in range(layout.steps):
            if change := layout.on_input_change(np.eye(len(names)), step):
                yield from _between(names, *change, lower, upper, step)


@dataclass(frozen=True, eq=False, kw_only=True)
class PolytopeLimits(Limits):
    """``outputs @ yₜ + inputs @ uₜ ≤ bounds``, with y and u in their own units.

    Args:
        bounds: for J inequalities, a scalar, J values, or (T+1) × J; ``inf`` for none.
        outputs: J × q, or None for zero.
        inputs: J × m, or None for zero.
        steps: those at which they hold, from 0 to T. By default, all.

    Raises:
        InputError: if both matrices are None, or a value is not valid. Shapes are checked by
            :class:`Problem`.
    """

    bounds: ArrayLike
    outputs: ArrayLike | None = None
    inputs: ArrayLike | None = None
    steps: Sequence[int] | None = None

    def __post_init__(self) -> None:
        require_any(self, ("outputs", "inputs"))
        if self.bounds is None:
            raise InputError("expected numbers, got None", "bounds")
        freeze_arrays(self, "outputs", "inputs")
        freeze_arrays(self, "bounds", allow_inf=True)
        if np.any(np.asarray(self.bounds) == -np.inf):
            raise InputError("expected numbers or inf, got -inf", "bounds")
        set_fields(self, steps=as_steps(self.steps))

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        on_y, on_u = coefficient_pair(self.outputs, self.inputs, layout.n_outputs, layout.n_inputs)
        key = "inputs" if self.outputs is None else "outputs"
        by_step = rows_by_step(on_y, on_u, self.steps, layout, key)
        channels = layout.channels.outputs + layout.channels.inputs
        names = []
        for index, row in enumerate(np.hstack([on_y, on_u])):
            if not row.any():
                raise InputError(f"expected a nonzero coefficient in row {index}", key)
            names.append(describe_sum(row, channels))
        upper = per_step(np.asarray(self.bounds), "bounds", layout.steps, len(names))
        lower = np.full(upper.shape, -np.inf)
        for step, rows in by_step:
            yield from _between(names, rows, np.zeros(len(names)), lower, upper, step)


@dataclass(frozen=True, eq=False, kw_only=True)
class CostLimit(Limits):
    """``cost ≤ bound`` for any cost, such as a budget on input effort. It is its own group.

    Args:
        cost: the quantity that is limited.
        bound: its largest value, in the units of that cost.
        name: what reports call this limit.

    Raises:
        InputError: if ``cost`` is no cost, ``bound`` no finite number, or ``name`` is empty.
    """

    cost: Cost
    bound: float
    name: str = "budget"

    def __post_init__(self) -> None:
        as_instance(self.cost, "cost", Cost)
        set_fields(self, bound=as_number(self.bound, "bound"))
        if not isinstance(self.name, str) or not self.name.strip() or not self.name.isprintable():
            raise InputError(f"expected a printable name, got {reprlib.repr(self.name)}", "name")

    def _has_rates(self) -> bool:
        return self.cost._has_rates()

    def _inequalities(self, layout: Layout) -> Iterator[Inequality]:
        with keys_within("cost"):
            atoms = self.cost._function(layout).atoms
        constant = Maximum.from_rows(np.zeros((1, layout.size)), np.array([-self.bound]))
        yield Inequality(self.name, True, self.bound, None, ConvexFunction((constant, *atoms)))


def _range(limits: Limits, prefix: str, names: Sequence[str], steps: int) -> tuple[Array, Array]:
    sides = []
    for key, absent in ((f"{prefix}_min", -np.inf), (f"{prefix}_max", np.inf)):
        value = getattr(limits, key)
        side = per_step(np.asarray(absent if value is None else value), key, steps, len(names))
        if np.any(side == -absent):
            raise InputError(f"expected numbers, or {absent} for no limit, got {-absent}", key)
        sides.append(side)
    lower, upper = sides
    for step, channel in np.argwhere(lower > upper)[:1]:
        raise InputError(
            f"expected at most {prefix}_max, got {lower[step, channel]:g} > "
            f"{upper[step, channel]:g} for {names[channel]} at step {step}",
            f"{prefix}_min",
        )
    return lower, upper


def _between(
    names: Sequence[str], rows: Array, offset: Array, lower: Array, upper: Array, step: int
) -> Iterator[Inequality]:
    for index, name in enumerate(names):
        for sign, bound in ((-1.0, lower[step, index]), (1.0, upper[step, index])):
            if np.isfinite(bound):
                chosen = slice(index, index + 1)
                atom = Maximum.from_rows(sign * rows[chosen], sign * (offset[chosen] - bound))
                yield Inequality(name, sign > 0, float(bound), step, ConvexFunction((atom,)))


def describe_sum(coefficients: Array, names: Sequence[str]) -> str:
    text = ""
    for value, name in zip(coefficients, names, strict=True):
        if value:
            sign = (" - " if value < 0 else " + ") if text else ("-" if value < 0 else "")
            text += sign + (name if abs(value) == 1 else f"{abs(value):g} {name}")
    return text


@dataclass(frozen=True, eq=False)
class LimitGroup:
    """One constraint g(η) ≤ 0 on the scaled trajectory.

    Row j of the first atom carries the bound of ``members[j]``, divided by ``units[j]``.
    """

    name: str
    function: ConvexFunction
    members: tuple[Inequality, ...]
    units: Array

    @cached_property
    def singles(self) -> tuple[LimitGroup, ...]:
        """Each member as a group of its own, in the same units."""
        if len(self.members) == 1:
            return (self,)
        (atom,), singles = self.function.atoms, []
        for index, member in enumerate(self.members):
            piece = Maximum(atom.matrix[[index]], atom.offset[[index]], atom.support)
            function = ConvexFunction((piece,))
            singles.append(LimitGroup(member.name, function, (member,), self.units[[index]]))
        return tuple(singles)


def group_limits(
    inequalities: Sequence[Inequality], grouping: str, layout: Layout
) -> tuple[LimitGroup, ...]:
    """The maximum over each step's limits, over all of them, or each limit alone."""
    offset, scale = layout.offset, layout.scale
    stepwise = sorted((x for x in inequalities if x.step is not None), key=attrgetter("step"))
    if grouping == "step":
        by_step = itertools.groupby(stepwise, attrgetter("step"))
        named = [(f"limits at step {step}", list(members)) for step, members in by_step]
    elif grouping == "each":
        named = [(limit.name, [limit]) for limit in stepwise]
    else:
        named = [("all limits", stepwise)]
    groups = [_maximum(name, members, offset, scale) for name, members in named if members]
    for limit in inequalities:
        if limit.step is None:
            function = limit.function.in_units(offset, scale)
            groups.append(LimitGroup(limit.name, function, (limit,), np.ones(1)))
    return tuple(groups)


def set_apart_distant(
    groups: tuple[LimitGroup, ...], scaled: ScaledProblem
) -> tuple[LimitGroup, ...]:
    """``groups``, with limits such as 1e20 for "none" moved to a last group of their own.

    With radii, every limit of a group adds to its margin, however far away it is.
    """
    kept, layout = [], scaled.layout
    distant: list[Inequality] = []
    for group in groups:
        is_far = np.array([abs(limit.bound) >= _DISTANT for limit in group.members])
        if len(is_far) > 1 and is_far.any():
            (atom,) = group.function.atoms
            is_far &= -atom.offset > _DISTANT * atom.piece_scales(scaled.typical_signals)
        if len(is_far) == 1 or not is_far.any():
            kept.append(group)
            continue
        distant += itertools.compress(group.members, is_far)
        if near := list(itertools.compress(group.members, ~is_far)):
            kept.append(_maximum(group.name, near, layout.offset, layout.scale))
    if not distant:
        return groups
    return *kept, _maximum("distant limits", distant, layout.offset, layout.scale)


def _maximum(name: str, members: list[Inequality], offset: Array, scale: Array) -> LimitGroup:
    atoms = [member.function.atoms[0] for member in members]
    support = np.unique(np.concatenate([atom.support for atom in atoms]))
    rows = np.zeros((len(atoms), len(support)))
    for row, atom in zip(rows, atoms, strict=True):
        row[np.searchsorted(support, atom.support)] = atom.matrix[0]
    constants = np.array([atom.offset[0] for atom in atoms]) + rows @ offset[support]
    # A maximum compares its limits, so each is measured in the scale of its own channels.
    scaled = rows * scale[support]
    units = np.abs(scaled).max(axis=1) / np.abs(rows).max(axis=1)
    atom = Maximum(scaled / units[:, None], constants / units, support)
    return LimitGroup(name, ConvexFunction((atom,)), tuple(members), units)
