"""Convex costs. They add, and scale by numbers that are not negative."""

from __future__ import annotations

import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, keys_within
from .arrays import (
    Array,
    as_array,
    as_flag,
    as_instance,
    as_matrix,
    as_number,
    freeze_arrays,
    per_channel,
    per_step,
    set_fields,
    wrong_shape,
)
from .channels import Layout, as_steps
from .functions import Atom, ConvexFunction, Maximum, Norm1, Norm2, Square
from .labels import remember_labels
from .sizes import check_term_size

QUADRATIC_REFUSAL = (
    "a quadratic cost is not Lipschitz, so no finite radius bounds its worst case; write it as a "
    "QuadraticCost and use the calibrated bound, or take its square root: norm = 2, with the "
    "square roots of Q and R as weights"
)
_WEIGHTS = ("output_weights", "input_weights", "terminal_weights", "input_rate_weights")


class Cost(ABC):
    """The base of all costs. ``a + b`` and ``2 * a`` are costs too."""

    @abstractmethod
    def _function(self, layout: Layout) -> ConvexFunction:
        """This cost over a trajectory in the signals' own units."""

    def _has_rates(self) -> bool:
        """Whether it depends on the input before step 0."""
        return False

    def _terms(self) -> tuple[tuple[float, Cost], ...]:
        return ((1.0, self),)

    def __add__(self, other: Cost) -> Cost:
        as_instance(other, "cost", Cost)
        return CostSum(self._terms() + other._terms())

    def __radd__(self, other: Cost | int) -> Cost:
        # sum() starts from 0.
        return self if other == 0 else NotImplemented

    def __mul__(self, factor: float) -> Cost:
        if isinstance(factor, Cost):
            raise InputError(QUADRATIC_REFUSAL, "cost")
        factor = as_number(factor, "factor", minimum=0)
        return CostSum(tuple((factor * weight, term) for weight, term in self._terms()))

    __rmul__ = __mul__

    def __pow__(self, power: float) -> NoReturn:
        raise InputError(QUADRATIC_REFUSAL, "cost")


@dataclass(frozen=True, eq=False)
class CostSum(Cost):
    """Weighted costs, added up."""

    terms: tuple[tuple[float, Cost], ...]

    def _terms(self) -> tuple[tuple[float, Cost], ...]:
        return self.terms

    def _has_rates(self) -> bool:
        return any(term._has_rates() for _, term in self.terms)

    def _function(self, layout: Layout) -> ConvexFunction:
        atoms: list[Atom] = []
        for index, (weight, term) in enumerate(self.terms):
            with keys_within(f"terms[{index}]"):
                atoms += term._function(layout).times(weight).atoms
        return ConvexFunction(tuple(atoms))


@dataclass(frozen=True, eq=False, kw_only=True)
class NormCost(Cost):
    """‖(Q(y − output_reference), R(u − input_reference))‖, with y and u in their own units.

    Args:
        output_weights: Q, in cost per unit of output: a scalar, q values (a diagonal), a matrix
            with q columns for each step, or one with (T+1)q columns for the whole horizon.
        input_weights: R, the same for the m inputs.
        output_reference: a scalar, q values, or (T+1) × q, in the outputs' units.
        input_reference: a scalar, m values, or (T+1) × m, in the inputs' units.
        terminal_weights: Q at step T, in place of ``output_weights``.
        norm: 1, 2 or ``inf``.
        per_step: whether to take the norm of each step and sum these, in place of one norm of the
            whole trajectory.

    Raises:
        InputError: if no weights are given, or a value is not valid. Shapes are checked by
            :class:`Problem`.

    Example:
        Track 21 with the output, and charge a little for the input and for its moves:

        >>> tracking = NormCost(output_weights=1, output_reference=21, input_weights=0.1)
        >>> problem = load_problem("tiny").replace(cost=tracking + RateCost(weights=0.05))
    """

    output_weights: ArrayLike | None = None
    input_weights: ArrayLike | None = None
    output_reference: ArrayLike = 0.0
    input_reference: ArrayLike = 0.0
    terminal_weights: ArrayLike | None = None
    norm: float = 1
    per_step: bool = False

    def __post_init__(self) -> None:
        weights = ("output_weights", "input_weights", "terminal_weights")
        set_fields(self, norm=_as_norm(self.norm), per_step=as_flag(self.per_step, "per_step"))
        require_any(self, weights)
        freeze_arrays(self, *weights, "output_reference", "input_reference")

    def _function(self, layout: Layout) -> ConvexFunction:
        steps, q, m = layout.steps, layout.n_outputs, layout.n_inputs
        reference = np.concatenate(_schedules(self, "reference", layout), axis=None)
        by_step: list[list[Array]] = [[] for _ in range(steps)]
        for key, count, place in (
            ("output_weights", q, layout.on_outputs),
            ("input_weights", m, layout.on_inputs),
        ):
            weights = _as_weights(getattr(self, key), key, count, steps * count)
            has_terminal = key == "output_weights" and self.terminal_weights is not None
            repeats = steps if weights.shape[1] == count else 1
            check_term_size(repeats * len(weights), layout.size, key)
            if weights.shape[1] == count:
                for step in range(steps - has_terminal):
                    by_step[step].append(place(weights, step))
            elif self.per_step or has_terminal:
                raise InputError(
                    "weights that span the horizon cannot go with per_step or terminal_weights", key
                )
            else:
                by_step[0].append(place(weights, 0))
        if self.terminal_weights is not None:
            terminal = _as_weights(self.terminal_weights, "terminal_weights", q)
            check_term_size(len(terminal), layout.size, "terminal_weights")
            by_step[-1].append(layout.on_outputs(terminal, steps - 1))
        blocks = [np.vstack(rows) for rows in by_step if rows]
        return _norms([(rows, -rows @ reference) for rows in blocks], self.norm, self.per_step)


@dataclass(frozen=True, eq=False, kw_only=True)
class RateCost(Cost):
    """The norm of the weighted input changes uₜ − uₜ₋₁.

    Step 0 counts when the problem knows the input before it.

    Args:
        weights: the cost per unit of change: a scalar, m values, or a matrix with m columns.
        norm: 1, 2 or ``inf``.
        per_step: whether to take the norm of each step and sum these, in place of one norm of all
            the changes.

    Raises:
        InputError: if a value is not valid. Shapes are checked by :class:`Problem`.
    """

    weights: ArrayLike
    norm: float = 1
    per_step: bool = False

    def __post_init__(self) -> None:
        set_fields(self, norm=_as_norm(self.norm), per_step=as_flag(self.per_step, "per_step"))
        require_any(self, ("weights",))
        freeze_arrays(self, "weights")

    def _has_rates(self) -> bool:
        return True

    def _function(self, layout: Layout) -> ConvexFunction:
        weights = _as_weights(self.weights, "weights", layout.n_inputs)
        check_term_size(layout.steps * len(weights), layout.size, "weights")
        changes = [layout.on_input_change(weights, step) for step in range(layout.steps)]
        return _norms([change for change in changes if change], self.norm, self.per_step)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearCost(Cost):
    """Σₜ (output_weights·yₜ + input_weights·uₜ) + constant, such as a price. It may be negative.

    Args:
        output_weights: the cost per unit of each output: a scalar, q values, or (T+1) × q.
        input_weights: the same for the inputs: a scalar, m values, or (T+1) × m.
        constant: added once, in the units of the cost.

    Raises:
        InputError: if a value is not a finite number. Shapes are checked by :class:`Problem`.
    """

    output_weights: ArrayLike = 0.0
    input_weights: ArrayLike = 0.0
    constant: float = 0.0

    def __post_init__(self) -> None:
        for key in ("output_weights", "input_weights"):
            remember_labels(self, key, getattr(self, key))
            set_fields(self, **{key: as_array(getattr(self, key), key)})
        set_fields(self, constant=as_number(self.constant, "constant"))

    def _function(self, layout: Layout) -> ConvexFunction:
        row = np.concatenate(_schedules(self, "weights", layout), axis=None)[None, :]
        return ConvexFunction((Maximum.from_rows(row, np.array([self.constant])),))


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxAffineCost(Cost):
    """Σₜ maxⱼ (outputs[j]·yₜ + inputs[j]·uₜ + offsets[j]): any convex piecewise linear cost.

    Args:
        outputs: J × q, the cost per unit of each output in each of J pieces. None for zero.
        inputs: J × m, the same for the inputs.
        offsets: a scalar, J values, or (T+1) × J, in the units of the cost.
        steps: those that are summed, from 0 to T. By default, all.
        per_step: if False, there is one maximum over the whole trajectory, and the matrices have
            a column per channel and step: J × (T+1)q and J × (T+1)m.

    Raises:
        InputError: if both matrices are None, or ``steps`` is given without ``per_step``. Shapes
            are checked by :class:`Problem`.
    """

    outputs: ArrayLike | None = None
    inputs: ArrayLike | None = None
    offsets: ArrayLike = 0.0
    steps: Sequence[int] | None = None
    per_step: bool = True

    def __post_init__(self) -> None:
        require_any(self, ("outputs", "inputs"))
        freeze_arrays(self, "outputs", "inputs", "offsets")
        set_fields(self, steps=as_steps(self.steps), per_step=as_flag(self.per_step, "per_step"))
        if self.steps is not None and not self.per_step:
            raise InputError("steps can be chosen only with per_step", "steps")

    def _function(self, layout: Layout) -> ConvexFunction:
        span = 1 if self.per_step else layout.steps
        widths = span * layout.n_outputs, span * layout.n_inputs
        on_y, on_u = coefficient_pair(self.outputs, self.inputs, *widths)
        if not self.per_step:
            offset = per_channel(self.offsets, "offsets", len(on_y))
            return ConvexFunction((Maximum.from_rows(np.hstack([on_y, on_u]), offset),))
        key = "inputs" if self.outputs is None else "outputs"
        by_step = rows_by_step(on_y, on_u, self.steps, layout, key)
        offsets = per_step(np.asarray(self.offsets), "offsets", layout.steps, len(on_y))
        return ConvexFunction(tuple(Maximum.from_rows(x, offsets[step]) for step, x in by_step))


def rows_by_step(
    on_y: Array, on_u: Array, steps: Sequence[int] | None, layout: Layout, key: str
) -> Iterator[tuple[int, Array]]:
    """Each chosen step, with the coefficients as rows over the trajectory."""
    chosen = layout.chosen(steps)
    check_term_size(len(chosen) * len(on_y), layout.size, key)
    return ((t, layout.on_outputs(on_y, t) + layout.on_inputs(on_u, t)) for t in chosen)


def _schedules(cost: Cost, name: str, layout: Layout) -> list[Array]:
    """The cost's ``output_NAME`` and ``input_NAME``, each with a row for every step."""
    counts = {f"output_{name}": layout.n_outputs, f"input_{name}": layout.n_inputs}
    return [per_step(np.asarray(getattr(cost, x)), x, layout.steps, n) for x, n in counts.items()]


def coefficient_pair(
    outputs: ArrayLike | None, inputs: ArrayLike | None, output_columns: int, input_columns: int
) -> tuple[Array, Array]:
    """Coefficients on outputs and inputs with equally many rows; zero where one is left out."""
    if outputs is None:
        on_u = as_matrix(inputs, "inputs", columns=input_columns)
        return np.zeros((len(on_u), output_columns)), on_u
    on_y = as_matrix(outputs, "outputs", columns=output_columns)
    if inputs is None:
        return on_y, np.zeros((len(on_y), input_columns))
    return on_y, as_matrix(inputs, "inputs", len(on_y), input_columns)


def refuse_quadratic(value: object, key: str) -> None:
    if isinstance(value, str) and value.lower() in ("quadratic", "squared", "2^2", "lqr"):
        raise InputError(QUADRATIC_REFUSAL, key)


def require_any(item: object, keys: tuple[str, ...]) -> None:
    if all(getattr(item, key) is None for key in keys):
        raise InputError(f"expected at least one of {', '.join(keys)}", keys[0])


def _as_norm(value: Any) -> float:
    if isinstance(value, str):
        refuse_quadratic(value, "norm")
        value = {"1": 1, "2": 2, "inf": math.inf}.get(value.lower(), value)
    if isinstance(value, bool) or not np.isscalar(value) or value not in (1, 2, math.inf):
        raise InputError(f"expected 1, 2 or inf, got {reprlib.repr(value)}", "norm")
    return math.inf if value == math.inf else (1 if value == 1 else 2)


def _as_weights(value: ArrayLike | None, key: str, *widths: int) -> Array:
    """A weight matrix with one of the given widths, of which the first counts the channels."""
    weights = np.asarray(0.0 if value is None else value)
    if weights.ndim < 2:
        if np.any(weights < 0):
            raise InputError(f"expected weights that are not negative, got {weights}", key)
        return np.diag(per_channel(weights, key, widths[0]))
    if weights.ndim > 2 or not len(weights) or weights.shape[1] not in widths:
        listed = " or ".join(str(width) for width in widths)
        raise wrong_shape(f"a matrix with {listed} column(s)", weights, key)
    return weights


def _norms(blocks: list[tuple[Array, Array]], norm: float, separately: bool) -> ConvexFunction:
    """The norm of all (rows, offset) blocks together, or the sum of their norms."""
    if norm == 1 or not separately:
        blocks = [(np.vstack([b[0] for b in blocks]), np.concatenate([b[1] for b in blocks]))]
    atoms: list[Atom] = []
    for rows, offset in blocks:
        used = rows.any(axis=1)
        rows, offset = rows[used], offset[used]
        if not len(rows):
            continue
        if norm == 1 or len(rows) == 1:
            atoms.append(Norm1.from_rows(rows, offset))
        elif norm == 2:
            atoms.append(Norm2.from_rows(rows, offset))
        else:
            atoms.append(Maximum.from_rows(np.vstack([rows, -rows]), np.r_[offset, -offset]))
    return ConvexFunction(tuple(atoms))


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticCost(Cost):
    """Σₜ (yₜ − rₜ)ᵀQ(yₜ − rₜ) + (uₜ − vₜ)ᵀR(uₜ − vₜ) + ΔuₜᵀWΔuₜ, over steps 0 to T.

    Signals are in their own units. Each weight is a scalar, a value per channel (a diagonal), or
    a symmetric positive semidefinite matrix. Only the calibrated bound supports this cost.

    Args:
        output_weights: Q, q × q.
        input_weights: R, m × m.
        output_reference: r. A scalar, one per output, or T+1 rows of them.
        input_reference: v. A scalar, one per input, or T+1 rows of them.
        terminal_weights: q × q, in place of Q at step T.
        input_rate_weights: W, m × m, on Δuₜ = uₜ − uₜ₋₁. Step 0 counts when the problem knows
            the input before it.

    Raises:
        InputError: if there is no weight, or one is not symmetric or not positive semidefinite.

    Example:
        >>> import pyomo_drsls as drsls
        >>> cost = drsls.QuadraticCost(output_weights=1, input_weights=0.1, output_reference=0.5)
        >>> problem = drsls.load_problem("tiny").replace(cost=cost)
    """

    output_weights: ArrayLike | None = None
    input_weights: ArrayLike | None = None
    output_reference: ArrayLike = 0.0
    input_reference: ArrayLike = 0.0
    terminal_weights: ArrayLike | None = None
    input_rate_weights: ArrayLike | None = None

    def __post_init__(self) -> None:
        require_any(self, _WEIGHTS)
        freeze_arrays(self, *_WEIGHTS, "output_reference", "input_reference")
        for key in _WEIGHTS:
            if (weights := getattr(self, key)) is not None:
                weight_factor(weights, key, len(np.atleast_1d(weights)))

    def _has_rates(self) -> bool:
        return self.input_rate_weights is not None

    def _function(self, layout: Layout) -> ConvexFunction:
        steps, q, m = layout.steps, layout.n_outputs, layout.n_inputs
        weights = (getattr(self, key) for key in _WEIGHTS)
        Q, R, terminal, W = map(weight_factor, weights, _WEIGHTS, (q, m, q, m))
        r, v = _schedules(self, "reference", layout)
        last = Q if self.terminal_weights is None else terminal
        blocks = [
            (layout.on_outputs(_spread(np.eye(steps - 1), Q)), -(r[:-1] @ Q.T).ravel()),
            (layout.on_outputs(last, steps - 1), -last @ r[-1]),
            (layout.on_inputs(_spread(np.eye(steps), R)), -(v @ R.T).ravel()),
        ]
        if len(W):
            changes = layout.on_inputs(_spread(np.diff(np.eye(steps), axis=0), W))
            blocks.append((changes, np.zeros(len(changes))))
            if first := layout.on_input_change(W, 0):
                blocks.append(first)
        rows, offset = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return ConvexFunction((Square.from_rows(rows, offset),) if len(rows) else ())


def _spread(over_steps: Array, factor: Array) -> Array:
    return np.kron(over_steps, factor).astype(float, copy=False)


def weight_factor(value: Array | None, key: str, count: int) -> Array:
    """F with FᵀF = the weights, and no row of zeros."""
    weights = np.zeros(()) if value is None else value
    if weights.ndim < 2:
        weights = np.diag(per_channel(weights, key, count))
    if weights.shape != (count, count) or not count:
        raise wrong_shape(f"a {count} × {count} matrix", weights, key)
    diagonal = np.diag(weights)
    if diagonal.min() < 0:
        raise InputError(f"expected weights that are not negative, got {diagonal.min():g}", key)
    roots = np.sqrt(diagonal)
    if np.count_nonzero(weights) == np.count_nonzero(diagonal):
        return np.diag(roots)[roots > 0]
    # With a unit diagonal, neither the tests nor the factor depend on the channels' units.
    units = np.where(roots > 0, roots, 1.0)
    unit = weights / np.outer(units, units)
    if np.abs(unit - unit.T).max() > 1e-8:
        raise InputError("expected a symmetric matrix", key)
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if values[0] < -1e-8 or weights[roots == 0].any():
        got = f"an eigenvalue of {np.linalg.eigvalsh(weights)[0]:.3g}"
        raise InputError(f"expected a positive semidefinite matrix, got {got}", key)
    kept = values > 1e-14
    return (vectors[:, kept] * np.sqrt(values[kept])).T * roots
