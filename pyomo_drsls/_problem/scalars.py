"""Costs and limits as functions of scalars cᵀη, each with a margin of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .arrays import Array, Indices
from .functions import Atom, ConvexFunction, Maximum, Norm1, Norm2, Square

# Its slope, offset and number.
_Piece = tuple[float, float, int]


@dataclass(frozen=True, eq=False)
class Squares:
    """Σₖ (slopes[k]·t[directions[k]] + offsets[k])² of the scalars t, or its root."""

    function: int
    directions: Indices
    slopes: Array
    offsets: Array
    is_root: bool

    def pieces(self, scalars: Array) -> Array:
        return self.slopes[:, None] * scalars[self.directions] + self.offsets[:, None]


@dataclass(frozen=True, eq=False)
class Scalars:
    """Several functions of t = ``directions @ η``, each a constant plus maxima plus squares.

    A maximum is over branches. A branch holds all of its pieces that depend on one scalar, such
    as the lower and the upper limit of one signal, so that they share one margin.

    Attributes:
        directions: a row for each scalar, with 1 as its largest entry. No two are parallel.
        constants: one for each function.
        slopes, offsets: branches × pieces. A branch with fewer pieces repeats its first.
        origins: branches × pieces; the number of each piece within its maximum.
        branch_directions: the scalar of each branch.
        branch_maxima: the maximum of each branch, in rising order.
        maximum_functions: the function of each maximum.
    """

    directions: Array
    constants: Array
    slopes: Array
    offsets: Array
    origins: Indices
    branch_directions: Indices
    branch_maxima: Indices
    maximum_functions: Indices
    squares: tuple[Squares, ...]

    @cached_property
    def steepness(self) -> Array:
        """Each branch's Lipschitz constant."""
        return np.abs(self.slopes).max(axis=1)

    @cached_property
    def is_piece(self) -> np.ndarray:
        """Which entries of ``slopes`` and ``offsets`` are not repeats."""
        return np.diff(self.origins, axis=1, prepend=-1) > 0

    def branch_values(self, scalars: Array) -> Array:
        """A row for each branch, from a row of samples for each scalar."""
        along = scalars[self.branch_directions]
        values = self.slopes[:, :1] * along + self.offsets[:, :1]
        for slope, offset in zip(self.slopes.T[1:], self.offsets.T[1:], strict=True):
            np.maximum(values, slope[:, None] * along + offset[:, None], out=values)
        return values

    def values(self, scalars: Array) -> Array:
        """A row for each function, from a row of samples for each scalar."""
        totals = np.repeat(self.constants[:, None], scalars.shape[1], axis=1)
        branches = self.branch_values(scalars)
        ends = np.cumsum(np.bincount(self.branch_maxima)).tolist()
        for function, start, end in zip(self.maximum_functions, [0, *ends], ends, strict=False):
            totals[function] += branches[start:end].max(axis=0)
        for squares in self.squares:
            total = np.square(squares.pieces(scalars)).sum(axis=0)
            totals[squares.function] += np.sqrt(total) if squares.is_root else total
        return totals


def as_scalars(
    functions: Sequence[ConvexFunction], names: Sequence[str], size: int, tail: float
) -> Scalars:
    """Split ``functions`` of a trajectory of ``size`` entries, whose CVaR at ``tail`` is wanted.

    Raises:
        InputError: for a kind of atom that the calibrated bound does not support.
    """
    atoms = [(index, atom) for index, function in enumerate(functions) for atom in function.atoms]
    directions, along, factors = _distinct_directions([atom for _, atom in atoms], size)
    constants = np.zeros(len(functions))
    maxima: list[tuple[int, dict[int, list[_Piece]]]] = []
    squares = []
    start = 0
    for index, atom in atoms:
        rows = slice(start, start := start + len(atom.offset))
        pieces = list(zip(along[rows], factors[rows], atom.offset.tolist(), strict=True))
        if not any(factors[rows]):
            constants[index] += atom.value(atom.offset)
        elif isinstance(atom, Maximum):
            maxima.append((index, _branches(pieces)))
        elif isinstance(atom, Norm1):
            maxima += [(index, _branches([(d, a, b), (d, -a, -b)])) for d, a, b in pieces]
        elif isinstance(atom, Square | Norm2) and tail >= 1:
            where, slopes = np.array(along[rows]), np.array(factors[rows])
            squares.append(Squares(index, where, slopes, atom.offset, atom.degree == 1))
        else:
            key = "cost" if names == ["cost"] else "limits"
            raise InputError(_refusal(atom, names[index]), key)
    branches = [
        (place, direction, pieces)
        for place, (_, by_direction) in enumerate(maxima)
        for direction, pieces in by_direction.items()
    ]
    width = max((len(pieces) for *_, pieces in branches), default=1)
    padded = [pieces + pieces[:1] * (width - len(pieces)) for *_, pieces in branches]
    table = np.reshape(padded, (len(branches), width, 3))
    return Scalars(
        directions=directions,
        constants=constants,
        slopes=table[..., 0],
        offsets=table[..., 1],
        origins=table[..., 2].astype(np.intp),
        branch_directions=np.array([branch[1] for branch in branches], dtype=np.intp),
        branch_maxima=np.array([branch[0] for branch in branches], dtype=np.intp),
        maximum_functions=np.array([index for index, _ in maxima], dtype=np.intp),
        squares=tuple(squares),
    )


def _distinct_directions(atoms: Sequence[Atom], size: int) -> tuple[Array, list[int], list[float]]:
    """The directions, and each piece's direction and multiple of it, which is 0 for a constant."""
    rows = np.zeros((sum(len(atom.offset) for atom in atoms), size))
    start = 0
    for atom in atoms:
        rows[start : (start := start + len(atom.offset)), atom.support] = atom.matrix
    factors = rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)]
    varying = np.flatnonzero(factors)
    units = rows[varying] / factors[varying, None]
    # Parallel rows differ by the rounding of that division.
    mantissas, exponents = np.frexp(units)
    keys = np.ldexp(mantissas.round(13), exponents) + 0.0
    places: dict[bytes, int] = {}
    along = np.zeros(len(rows), dtype=np.intp)
    along[varying] = [places.setdefault(key.tobytes(), len(places)) for key in keys]
    directions = np.zeros((len(places), size))
    directions[along[varying]] = units
    return directions, along.tolist(), factors.tolist()


def _branches(pieces: Sequence[tuple[int, float, float]]) -> dict[int, list[_Piece]]:
    """The pieces along each direction. Constant ones join the first branch."""
    first = next((direction for direction, slope, _ in pieces if slope), 0)
    branches: dict[int, list[_Piece]] = {}
    for number, (direction, slope, offset) in enumerate(pieces):
        branches.setdefault(direction if slope else first, []).append((slope, offset, number))
    return branches


def _refusal(atom: Atom, name: str) -> str:
    if isinstance(atom, Square | Norm2):
        kind = "a quadratic cost" if atom.degree == 2 else "a 2-norm"
        return (
            f"the calibrated bound cannot bound the CVaR of {kind}, as in {name!r}; "
            "use norm 1 or inf there, or leave cvar_tail out"
        )
    return f"the calibrated bound cannot price an atom of kind {atom.kind!r}, as in {name!r}"
