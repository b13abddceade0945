"""The calibrated bound's Pyomo rows; docs/explanation/calibrated-bound.md has its proof."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from ..._model.algebra import Epigraphs, Expression, Variable, as_vector, dot, is_number
from ..._model.averages import add_relaxations, add_trajectories, function_scale
from ..._model.formulation import Axis, Formulation, ModelMetadata, Scalar, ScalarAverage, Tunable
from ..._problem.arrays import Array
from ..._problem.calibrated import CalibratedProblem
from ..._problem.scalars import Scalars, Squares
from ..._problem.scaled import ScaledProblem


class CalibratedFormulation(Formulation):
    """Each scalar cᵀη has the margin κ‖cᵀΦR‖₂/√α + Σᵣ |cᵀΦ|ᵣ δᵣ. Bilinear in δ."""

    tunables: ClassVar = {"delta": Tunable("δ", 0.0, math.inf, "at least 0")}
    is_conic = True

    def build(self, model: Any, metadata: ModelMetadata) -> None:
        scaled = metadata.scaled
        assert isinstance(scaled, CalibratedProblem)
        margins = Margins(model, metadata)

        cost = model.cost = pyo.Block(doc="the guaranteed cost")
        if not metadata.is_elastic:
            (total,) = ScalarBounds(cost, metadata, margins, 1.0).of(scaled.cost_scalars)
            model.objective = pyo.Objective(expr=total, doc="the guaranteed cost")

        limits = model.constraints = pyo.Block(doc="the guaranteed limits")
        limits.groups = pyo.RangeSet(0, len(scaled.groups) - 1, doc="the groups of limits")
        shifts = add_relaxations(model, metadata) if metadata.is_elastic else []
        bounds = ScalarBounds(limits, metadata, margins, scaled.tail)
        values = bounds.of(scaled.limit_scalars, shifts)
        limits.value = pyo.Var(limits.groups, doc="the bound on the CVaR of a group")

        @limits.Constraint(limits.groups, doc="the sum of its parts' bounds ≤ value")
        def value_cap(_: Any, group: int) -> Expression:
            return values[group] <= limits.value[group]

        @limits.Constraint(limits.groups, doc="the bound on CVaR g(η) ≤ 0")
        def limit(_: Any, group: int) -> Expression:
            return limits.value[group] <= 0

        scales = [function_scale(group.function, scaled) for group in scaled.groups]
        metadata.hints.scale(limits.value, scales)
        if metadata.is_extensive:
            add_scalar_samples(model, metadata)

    def grid(self, scaled: ScaledProblem) -> Mapping[str, Axis | float]:
        assert isinstance(scaled, CalibratedProblem)
        if not scaled.tuned_rows.any():
            return {"delta": 0.0}
        least = (scaled.least_model_errors() + scaled.forecast_margin)[scaled.tuned_rows].max()
        typical = scaled.typical_model_errors()[scaled.tuned_rows].max()
        return {"delta": Axis(float(least), float(typical) / 16, 2.0, 8)}

    def count_coefficients(self, scaled: ScaledProblem) -> float:
        assert isinstance(scaled, CalibratedProblem)
        free = scaled.feedback_entries(np.eye(scaled.layout.size))
        return float(free.sum(axis=0) @ np.arange(2, 2 * free.shape[1] + 2, 2))


class Margins:
    """Adds ``model.delta`` and the block ``model.margins``, and then each scalar on first use."""

    def __init__(self, model: Any, metadata: ModelMetadata) -> None:
        scaled = metadata.scaled
        assert isinstance(scaled, CalibratedProblem)
        self._metadata, self._scaled, self._means = metadata, scaled, as_vector(model.response.mean)
        self._known: dict[bytes, Scalar] = {}
        S, s, sensitivity = scaled.errors.S, scaled.s, scaled.errors.sensitivity
        n_y, least = len(s), (scaled.least_model_errors() + scaled.forecast_margin).tolist()
        tuned = np.flatnonzero(scaled.tuned_rows).tolist()
        model.delta = pyo.Var(tuned, bounds=lambda _, r: (least[r], None), doc="δᵣ in products")
        block = self._block = model.margins = pyo.Block(doc="the margin of each scalar cᵀη")
        self._epigraphs = Epigraphs(block, metadata.hints)
        rows, inputs = (np.flatnonzero(sensitivity.any(axis=axis)).tolist() for axis in (1, 0))
        doc = "the output rows whose model error depends on the inputs"
        block.rows = pyo.Set(initialize=rows, doc=doc)
        block.inputs = pyo.Set(initialize=inputs, doc="those inputs")
        block.model_error = pyo.Var(block.rows, bounds=(0, None), doc="δᵣ ≥ the error in row r")
        block.deviation = pyo.Var(block.inputs, bounds=(0, None), doc="νᵢ, a bound on |uᵢ − ūᵢ|")
        block.noise_map = pyo.Var(pyo.Any, dense=False, doc="cᵀΦR; at −1, its constant part's norm")
        block.noise_map_definition = pyo.Constraint(pyo.Any, doc="noise_map = cᵀΦR")
        block.spread = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="at least ‖cᵀΦR‖₂")
        block.spread_cone = pyo.Constraint(pyo.Any, doc="Σ noise_map² ≤ spread²")
        block.mismatch = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="the margin for δ")
        block.mismatch_cap = pyo.Constraint(pyo.Any, doc="Σᵣ |cᵀΦ|ᵣ δᵣ ≤ mismatch")
        self._alone = [block.model_error[r] if r in block.rows else least[r] for r in range(n_y)]
        self._in_products = [model.delta[r] if r in tuned else least[r] for r in range(n_y)]
        self._typical = scaled.typical_model_errors()

        @block.Constraint(block.inputs, doc="(1 + κ)‖Φu[i]R‖₂/√α + Σₛ |Φu[i, s]| δₛ ≤ νᵢ")
        def deviation_cap(_: Any, i: int) -> Expression:
            u = self.scalar(np.eye(1, scaled.layout.size, n_y + i)[0])
            weight = (1 + scaled.errors.kappa) / math.sqrt(scaled.tail)
            return weight * u.spread + u.mismatch <= block.deviation[i]

        @block.Constraint(block.rows, doc="‖Sᵣū + sᵣ‖₂ + Σᵢ ‖Sᵣ[:, i]‖₂ νᵢ ≤ δᵣ")
        def model_error_cap(_: Any, r: int) -> Expression:
            self._epigraphs.start((r, -1), self._typical[r])
            pairs = zip(S[r], s[r].tolist(), strict=True)
            at_mean = self._epigraphs.length([dot(x, self._means[n_y:]) + b for x, b in pairs])
            deviations = dot(sensitivity[r, list(block.inputs)], block.deviation.values())
            return at_mean + float(scaled.forecast_margin[r]) + deviations <= block.model_error[r]

        @block.Constraint(tuned, doc="the δᵣ in products covers the model error")
        def delta_cap(_: Any, r: int) -> Expression:
            return block.model_error[r] <= model.delta[r]

        hints = metadata.hints
        hints.scale(model.delta, self._typical[tuned])
        hints.scale(block.model_error, self._typical[list(block.rows)])
        hints.scale(block.deviation, scaled.typical_signals[n_y:][list(block.inputs)])

    def margin(self, scalar: Scalar, tail: float) -> Expression:
        """m = κ‖cᵀΦR‖₂/√α + Σᵣ |cᵀΦ|ᵣ δᵣ."""
        return self._scaled.errors.kappa / math.sqrt(tail) * scalar.spread + scalar.mismatch

    def scalar(self, direction: Array) -> Scalar:
        key = (direction + 0.0).tobytes()
        if key not in self._known:
            self._known[key] = self._add(len(self._known), direction)
        return self._known[key]

    def _add(self, number: int, direction: Array) -> Scalar:
        scaled, phi = self._scaled, self._metadata.phi
        scale, used = float(np.abs(direction) @ scaled.typical_signals), np.flatnonzero(direction)
        is_free = scaled.feedback_entries(direction[None])[0]
        loadings = direction[: len(is_free)].astype(object)
        loadings[is_free] = [dot(direction[used], column) for column in phi[used][:, is_free].T]
        columns = scaled.column_scales
        self._epigraphs.start((number, 0), scale / scaled.typical_output)
        terms = []
        for r, loading in enumerate(loadings):
            delta = self._in_products[r] if is_free[r] else self._alone[r]
            if is_number(delta) and not delta:
                continue
            if not is_free[r]:
                terms.append(abs(loading) * delta)
            elif len(used) == 1:
                terms.append(abs(phi)[used[0], r] * delta)
            else:
                self._epigraphs.scale = scale / columns[r]
                terms.append(self._epigraphs.magnitude(loading) * delta)
        mismatch = sum(terms)
        if not is_number(mismatch):
            self._block.mismatch_cap[number] = mismatch <= self._block.mismatch[number]
            mismatch = self._block.mismatch[number]
            self._metadata.hints.scale(mismatch, scale * (self._typical / columns).max())
        noise_map, spread = self._add_noise_map(number, loadings, scale)
        return Scalar(direction, dot(direction, self._means), noise_map, spread, mismatch, scale)

    def _add_noise_map(
        self, number: int, loadings: np.ndarray, scale: float
    ) -> tuple[list[Expression], Expression]:
        block, hints, R = self._block, self._metadata.hints, self._scaled.errors.factor
        entries = [dot(column, loadings) for column in R.T]
        constant = float(np.linalg.norm(list(filter(is_number, entries))))
        varying = {j: x for j, x in enumerate(entries) if not is_number(x)}
        if not varying:
            return entries, constant
        scale *= min(float(np.abs(R.T / self._scaled.column_scales).max()), 1.0)
        # Solvers recognise a cone only when it is written over plain variables.
        sides = varying | ({-1: constant} if constant else {})
        for j, entry in sides.items():
            block.noise_map_definition[number, j] = block.noise_map[number, j] == entry
            hints.scale(block.noise_map[number, j], scale)
        spread = block.spread[number]
        block.spread_cone[number] = sum(block.noise_map[number, j] ** 2 for j in sides) <= spread**2
        hints.scale(spread, scale)
        for j in varying:
            entries[j] = block.noise_map[number, j]
        return entries, spread


class ScalarBounds:
    """Writes into ``block`` the bounds on the CVaR at ``tail`` of some functions."""

    def __init__(self, block: Any, metadata: ModelMetadata, margins: Margins, tail: float) -> None:
        self._block, self._metadata, self._margins, self._tail = block, metadata, margins, tail
        self._epigraphs = Epigraphs(block, metadata.hints)
        for name, lower, doc in (
            ("threshold", None, "z, the value at risk of a maximum"),
            ("theta", 0, "θₖ, by which the samples of branch k are raised"),
            ("penalty", 0, "at least mₖ²/(4θₖ)"),
            ("average", None, "at least a branch's mean over the samples, or mean (x̂ + θ − z)₊"),
            ("square", 0, "at least Σₖ (RMS x̂ₖ + mₖ)²"),
        ):
            block.add_component(name, pyo.Var(pyo.Any, dense=False, bounds=(lower, None), doc=doc))
        block.penalty_cap = pyo.Constraint(pyo.Any, doc="m² ≤ 4θ·penalty, as a cone")
        block.square_cap = pyo.Constraint(pyo.Any, doc="the bound on a sum of squares, as a cone")

    def of(self, scalars: Scalars, shifts: Sequence[Sequence[Variable]] = ()) -> list[Expression]:
        """A bound for each function. Each of a group's ``shifts`` relaxes one of its limits."""
        parts: list[list[Expression]] = [[x] for x in scalars.constants.tolist()]
        along = [self._margins.scalar(direction) for direction in scalars.directions]
        groups = self._metadata.scaled.groups
        for number, function in enumerate(scalars.maximum_functions.tolist()):
            own = shifts[function] if shifts and len(groups[function].members) > 1 else ()
            parts[function].append(self._maximum(scalars, number, along, own))
        for number, squares in enumerate(scalars.squares):
            parts[squares.function].append(self._squares(squares, number, along))
        for terms, own in zip(parts, shifts, strict=False):
            terms += [-own[0]] if len(own) == 1 else []
        return [sum(terms) for terms in parts]

    def _maximum(
        self, scalars: Scalars, number: int, along: list[Scalar], shifts: Sequence[Variable]
    ) -> Expression:
        """z + Σₖ [mean (x̂ₖ + θₖ − z)₊/α + mₖ²/(4θₖ)], which for one branch is CVaR x̂ + m."""
        branches = np.flatnonzero(scalars.branch_maxima == number).tolist()
        sizes = [along[scalars.branch_directions[k]].scale * scalars.steepness[k] for k in branches]
        is_mean = len(branches) == 1 and self._tail == 1
        # The smallest branch sets the accuracy of them all.
        least = min(filter(None, sizes), default=1.0)
        if self._block.local_name == "cost":
            # A cost's branches have one unit, so a tiny weight is one that does not matter.
            least = max(least, 1e-3 * max(sizes))
        total = z = 0.0 if is_mean else self._variable("threshold", number, least)
        for k, size in zip(branches, sizes, strict=True):
            scalar, is_piece = along[scalars.branch_directions[k]], scalars.is_piece[k]
            margin = float(scalars.steepness[k]) * self._margins.margin(scalar, self._tail)
            theta, penalty = 0.0, margin
            if len(branches) > 1 and not (is_number(margin) and margin == 0):
                theta, penalty = self._split_margin(k, margin, size, least)
            slopes, offsets = scalars.slopes[k, is_piece].tolist(), scalars.offsets[k, is_piece]
            lowered = [shifts[j] if shifts else 0.0 for j in scalars.origins[k, is_piece]]
            rests = [b - x + theta - z for b, x in zip(offsets.tolist(), lowered, strict=True)]
            if not is_mean:
                slopes, rests = [*slopes, 0.0], [*rests, 0.0]
            if len(slopes) == 1:
                average = slopes[0] * scalar.mean + rests[0]
            else:
                average = self._variable("average", k, least * self._tail)
                entry = ScalarAverage(average, scalar, np.array(slopes), rests, self._tail, least)
                self._metadata.scalar_averages.append(entry)
            total = total + 1 / self._tail * average + penalty
        return total

    def _split_margin(
        self, k: int, margin: Expression, size: float, least: float
    ) -> tuple[Variable, Variable]:
        """Add θ and the term m²/4θ. m² ≤ 4ab is ‖(m, a − b)‖₂ ≤ a + b, scaled so that a ≈ b."""
        theta, penalty = self._variable("theta", k, size), self._variable("penalty", k, least)
        a, b = math.sqrt(least / size) * theta, math.sqrt(size / least) * penalty
        self._epigraphs.start((0, k), math.sqrt(size * least))
        self._block.penalty_cap[k] = self._epigraphs.length([margin, a - b]) <= a + b
        return theta, penalty

    def _squares(self, squares: Squares, number: int, along: list[Scalar]) -> Expression:
        """Σₖ (RMS x̂ₖ + mₖ)², or its root."""
        roots = []
        slopes, offsets = squares.slopes.tolist(), squares.offsets.tolist()
        for k, (place, a, b) in enumerate(zip(squares.directions, slopes, offsets, strict=True)):
            x = along[place]
            self._epigraphs.start((1 + 2 * number, k), abs(a) * x.scale)
            rms = self._epigraphs.length([a * x.mean + b, a * x.spread]) if a else abs(b)
            roots.append(rms + abs(a) * self._margins.margin(x, 1.0))
        size = _typical_root(self._metadata.scaled, squares, along)
        self._epigraphs.start((2 + 2 * number, 0), size)
        if squares.is_root:
            return self._epigraphs.length(roots)
        # Σ r² ≤ q is ‖(r, (q/c − c)/2)‖₂ ≤ (q/c + c)/2 for any c > 0; it is best posed at c² = q.
        square = self._variable("square", number, size**2)
        length = self._epigraphs.length([*roots, 0.5 / size * square - size / 2])
        self._block.square_cap[number] = length <= 0.5 / size * square + size / 2
        return square

    def _variable(self, name: str, key: int, scale: float) -> Variable:
        variable = self._block.component(name)[key]
        self._metadata.hints.scale(variable, scale)
        return variable


def _typical_root(scaled: Any, squares: Squares, along: list[Scalar]) -> float:
    """Estimate the root of a sum of squares at the optimum, for scaling its cone."""
    assert isinstance(scaled, CalibratedProblem)
    rows = squares.slopes[:, None] * np.array([along[k].direction for k in squares.directions])
    on_outputs, sizes = rows[:, : len(scaled.y0)], scaled.typical_signals
    free = on_outputs @ scaled.mean_disturbance + squares.offsets
    moves = rows @ scaled.through_inputs * sizes[len(scaled.y0) :]
    left = free + moves @ np.linalg.lstsq(moves, -free, rcond=1e-6)[0]
    first = scaled.errors.deviations[: scaled.layout.n_outputs].std(axis=1)
    noise = on_outputs * np.tile(first, scaled.layout.steps)
    least = np.hypot(np.linalg.norm(left), np.linalg.norm(noise))
    most = np.linalg.norm(rows * sizes) / 3
    return float(max(least, math.sqrt(least * most)) if least > 1e-6 * most else most)


def add_scalar_samples(model: Any, metadata: ModelMetadata) -> None:
    """Tie each of the metadata's scalar averages to the trajectories of the samples."""
    eta, averages = add_trajectories(model, metadata), metadata.scalar_averages
    block, hints = model.samples, metadata.hints
    block.averages = pyo.RangeSet(0, len(averages) - 1, doc="the averages of cost and limits")
    block.outcome = pyo.Var(block.averages, block.numbers, doc="at least each piece at ηᵢ")
    block.piece = pyo.Constraint(pyo.Any, doc="a piece at ηᵢ ≤ outcome")
    for k, average in enumerate(averages):
        used = np.flatnonzero(average.scalar.direction)
        pieces = list(enumerate(zip(average.slopes, average.rests, strict=True)))
        for i, signals in enumerate(eta[:, used].tolist()):
            outcome = block.outcome[k, i]
            hints.scale(outcome, average.scale)
            for j, (slope, rest) in pieces:
                piece = dot(slope * average.scalar.direction[used], signals) + rest
                hints.defines(block.piece.add((k, i, j), piece <= outcome), outcome)

    @block.Constraint(block.averages, doc="mean outcome ≤ average")
    def average_cap(_: Any, k: int) -> Expression:
        outcomes = sum(block.outcome[k, i] for i in block.numbers)
        return 1 / len(eta) * outcomes <= averages[k].variable

    for component in (block.outcome, block.piece, block.average_cap):
        hints.role(component, "sampled")
