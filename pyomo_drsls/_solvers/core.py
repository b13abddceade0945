"""The model without its samples: its products' envelopes, and the way back to the whole model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._errors import ModelError
from .._problem.arrays import Array, Indices
from .averages import SampleAverages
from .compiler import Compiled
from .linear import LinearProgram, RowBlock
from .program import Cone, Program

_WAY_OUT = 'use solver="scip" or "gurobi" in joint mode, or export the model'
# A corner beyond this would only harm the LP's conditioning.
_FARTHEST = 1e9
# The lower corner makes a fixed factor exact, so it stays for as long as HiGHS takes it.
_FARTHEST_LOWER = 1e15
# The longest chain of definitions: Φu, u, y, a cone's side, its length, the excess over z.
_DEPTH = 6


class Core:
    """A model without its samples block, over columns of its own and then one for each product.

    ``program`` has the rows that always count, and ``lazy`` those that bound one of ``caps`` from
    below and seldom bind. A box is a 2 × n array of bounds on ``factors``; ``tunables`` are places
    in it, and ``root`` is the widest. ``defined`` is the column that each row defines, or −1.
    """

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        rows, self.columns = core_of(compiled)
        cones = compiled.program.cones
        is_cone, is_lazy = np.isin(rows, list(cones)), compiled.roles[rows] == "lazy"
        _check_products(compiled, rows[~is_cone])
        self.position = np.full(len(compiled.program.cost), -1)
        self.position[self.columns] = np.arange(len(self.columns))
        self.rows = rows[~is_cone & ~is_lazy]
        defined = compiled.defined[self.rows]
        self.defined = np.where(defined < 0, -1, self.position[defined])
        self._read_program()
        program = self.program
        self.lazy = self._part(rows[is_lazy])
        self.caps = self.position[compiled.defined[rows[is_lazy]]]
        self.cones = [cones[row].renumbered(self.position) for row in rows[is_cone].tolist()]
        self.averages = SampleAverages(compiled, self.position)

        self.envelopes = Envelopes(program, len(self.columns))
        tunables = self.position[list(compiled.tunables.values())]
        others = self.envelopes.factors
        self.factors = np.concatenate([others, np.setdiff1d(tunables, others)])
        self.tunables = np.array([np.flatnonzero(self.factors == x)[0] for x in tunables], int)
        self.root = np.array([program.lower[self.factors], program.upper[self.factors]])
        free = np.full(len(program.pairs), np.inf)
        self.cost = np.concatenate([program.cost, np.zeros(len(free))])
        self.lower = np.concatenate([program.lower, -free])
        self.upper = np.concatenate([program.upper, free])

    def update(self, averages_moved: bool) -> None:
        """Reload the rows that the compiler read again."""
        self._read_program()
        if averages_moved:
            self.averages.restate()

    def own_rows(self, rows: Indices | slice = slice(None)) -> RowBlock:
        program = self.program
        return RowBlock.of(self.matrix[rows], program.row_lower[rows], program.row_upper[rows])

    def lazy_rows(self, rows: np.ndarray | slice = slice(None)) -> RowBlock:
        lazy = self.lazy
        return RowBlock.of(lazy.linear[rows], lazy.row_lower[rows], lazy.row_upper[rows])

    def in_model(self, x: Array) -> Array:
        """A point in the compiled model's columns; those that were dropped are zero."""
        full = np.zeros(len(self.position))
        full[self.columns] = x[: len(self.columns)]
        return full

    def largest_gain(self, x: Array) -> float:
        """The largest free entry of Φ, relative to a typical one."""
        plus, minus = (self.position[columns] for columns in self.compiled.phi_columns)
        return float(np.abs(x[plus] - x[minus]).max(initial=0.0))

    def is_convex(self, box: Array) -> bool:
        return bool((box[0] == box[1])[self.tunables].all())

    def _read_program(self) -> None:
        self.program = self._part(self.rows)
        self.matrix = sparse.hstack([self.program.linear, self.program.quadratic], format="csr")

    def _part(self, rows: Indices) -> Program:
        return self.compiled.program.with_rows(rows).with_columns(self.columns)


def core_of(compiled: Compiled) -> tuple[Indices, Indices]:
    """The rows and the columns that are left once cuts stand for the samples block."""
    program, is_sampled = compiled.program, compiled.is_sampled
    if "sampled" not in compiled.roles:
        return np.arange(len(compiled.roles)), np.arange(len(program.cost))
    for column in np.flatnonzero(is_sampled & compiled.edited).tolist():
        raise ModelError(
            f"{_user_of(compiled, column)} a helper of the samples block, which the highs solver "
            f"replaces by cuts; use samples.eta or averages.value, {_WAY_OUT}"
        )
    kept = compiled.roles != "sampled"
    needed = compiled.edited.copy()
    needed[compiled.bias_columns] = True
    needed[compiled.columns(compiled.model.response.mean.values())] = True
    needed[program.pairs[program.quadratic[kept].indices]] = True
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & (program.cost == 0) & ~needed
    defines = (program.row_lower == program.row_upper) & (compiled.defined >= 0)
    defines &= is_free[compiled.defined]
    # A row that only gives a name to something, such as one trajectory, binds nothing if unused.
    while True:
        uses = np.bincount(program.linear[kept].indices, minlength=len(needed))
        idle = kept & defines & (uses[compiled.defined] == 1)
        if not idle.any():
            break
        kept &= ~idle
    needed |= (uses > 0) | (~is_free & ~is_sampled)
    return np.flatnonzero(kept), np.flatnonzero(needed)


def _check_products(compiled: Compiled, rows: Indices) -> None:
    """Refuse a user's row that is not linear at fixed tunables. ``rows`` holds no cones."""
    program = compiled.program
    tunables = set(compiled.tunables.values())
    for row in rows[compiled.roles[rows] == "user"]:
        for pair in program.pairs[program.quadratic[[row]].indices]:
            if pair[0] == pair[1] or tunables.isdisjoint(pair.tolist()):
                reason = f"is not linear at fixed {' and '.join(compiled.tunables)}"
            elif np.isinf(program.lower[pair]).any():
                reason = "multiplies a variable that has no lower bound"
            else:
                continue
            raise ModelError(
                f"{compiled.constraints[row].name} {reason}, so the highs solver cannot honour "
                f"it; {_WAY_OUT}"
            )


def _user_of(compiled: Compiled, column: int) -> str:
    name = compiled.variables[column].name
    rows = compiled.program.linear[:, [column]].nonzero()[0]
    for row in rows[compiled.roles[rows] == "user"]:
        return f"{compiled.constraints[row].name} uses {name},"
    return f"{name} was fixed, bounded or used, but is"


@dataclass(frozen=True, eq=False)
class Region:
    """A box of the factors, and the ``corners`` for its envelopes.

    These are the box's own or, to replace each product by a tangent, one point twice.
    """

    box: Array
    corners: Array


@dataclass(frozen=True, eq=False)
class Proof:
    """A lower bound over ``region``, and the multipliers behind it: positive on a lower side.

    The multipliers speak only of points that cost at most ``level``.
    """

    lower_bound: float
    level: float
    region: Region
    on_factors: Array
    on_envelopes: Array
    on_rows: Array


class Envelopes:
    """McCormick's envelopes. Each product w = xy is an LP column, numbered from ``first_column``.

    A corner (a, b) of the box gives the row w − bx − ay ≥ −ab or ≤ −ab. A product gets only the
    side from which its rows could exploit it.
    """

    def __init__(self, program: Program, first_column: int) -> None:
        self.factors, places = np.unique(program.pairs, return_inverse=True)
        self.places: Indices = places.reshape(-1, 2)
        self.columns = first_column + np.arange(len(program.pairs))
        entries = program.quadratic.tocoo()
        capped, floored = np.isfinite([program.row_upper, program.row_lower])[:, entries.row]
        rising, falling = entries.data > 0, entries.data < 0
        under = np.unique(entries.col[rising & capped | falling & floored])
        over = np.unique(entries.col[rising & floored | falling & capped])
        self._products = np.concatenate([under, under, over, over]).astype(np.intp)
        corners = np.array([[0, 0], [1, 1], [1, 0], [0, 1]])
        self._corners = np.repeat(corners, [len(under)] * 2 + [len(over)] * 2, axis=0)
        self._is_under = self._corners[:, 0] == self._corners[:, 1]
        self._sides = [np.isin(np.arange(len(self.columns)), side) for side in (under, over)]

    def violations(self, differences: Array) -> Array:
        """The part of xy − w that lies on a side which a row can exploit."""
        return np.maximum(differences * self._sides[0], -differences * self._sides[1])

    def impose(self, lp: LinearProgram, columns: Indices, rows: Indices, region: Region) -> None:
        """Move an LP whose first ``rows`` are envelopes, and whose ``columns`` are the factors."""
        block = self.rows(region.corners)
        lp.set_bounds(columns, *region.box)
        lp.set_first_entries(block.values)
        lp.set_row_bounds(rows, block.lower, block.upper)

    def repeats(self, box: Array) -> np.ndarray:
        """Which rows say nothing new, because a factor is fixed."""
        has_fixed = (box[0] == box[1])[self.places[self._products]].any(axis=1)
        return has_fixed & self._corners.all(axis=1)

    def rows(self, box: Array) -> RowBlock:
        """The rows for ``box[0] ≤ factors ≤ box[1]``. Their pattern is the same for every box."""
        places = self.places[self._products]
        corners = box[self._corners, places]
        farthest = np.where(self._corners.any(axis=1), _FARTHEST, _FARTHEST_LOWER)
        usable = np.abs(corners).max(axis=1, initial=0.0) < farthest
        a, b = np.where(usable[:, None], corners, 0.0).T
        return RowBlock(
            np.full(len(a), 3),
            np.column_stack([self.factors[places], self.columns[self._products]]).ravel(),
            np.column_stack([-b, -a, np.ones(len(a))]).ravel(),
            np.where(usable & self._is_under, -a * b, -np.inf),
            np.where(usable & ~self._is_under, -a * b, np.inf),
        )


def complete_point(compiled: Compiled, x: Array) -> Array:
    """For a warm start, give each column that the cuts dropped the least value that it can have."""
    rows, columns = core_of(compiled)
    is_dropped = ~np.isin(np.arange(len(x)), columns)
    dropped = np.setdiff1d(np.arange(len(compiled.roles)), rows)
    defined = compiled.defined[dropped]
    defining = dropped[(defined >= 0) & is_dropped[defined]]
    cones = [cone for cone in compiled.program.cones.values() if is_dropped[cone.axis]]
    x = least_defined(compiled, x, defining, _DEPTH, cones)

    thresholds = compiled.model.find_component("samples.threshold")
    if thresholds is None or not len(thresholds):
        return x
    part = compiled.program.with_rows(defining)
    # With z = 0 and no excess, a row's activity is its sample's outcome.
    bare = x.copy()
    bare[compiled.columns(compiled.model.samples.excess.values())] = 0.0
    activity, by_column = part.linear @ bare - part.row_upper, part.linear.tocsc()
    for index, column in zip(thresholds, compiled.columns(thresholds.values()), strict=True):
        span = slice(*by_column.indptr[column : column + 2])
        outcomes = activity[by_column.indices[span]] / -by_column.data[span]
        tail = compiled.metadata.averages[index].tail
        x[column] = np.quantile(outcomes, 1 - tail, method="inverted_cdf")
    return least_defined(compiled, x, defining, _DEPTH, cones)


def least_defined(
    compiled: Compiled, x: Array, rows: Indices, passes: int, cones: Sequence[Cone] = ()
) -> Array:
    """Set each column that ``rows`` define, and each cone's axis, to its least feasible value."""
    program, columns = compiled.program, compiled.defined[rows]
    matrix = program.linear[rows]
    weights = matrix[np.arange(len(rows)), columns]
    x = x.copy()
    for _ in range(passes):
        needed = x[columns] + (program.row_upper[rows] - matrix @ x) / weights
        x[columns] = program.lower[columns]
        np.maximum.at(x, columns, needed)
        for cone in cones:
            x[cone.axis] = np.linalg.norm(cone.stretch * x[cone.sides])
    return x
