"""A calibration without logs: from plants that may be the true one, or from ranges around a model.

With z = (u, start, v) for the true disturbances v, any plant has y = Xz + Mζ, where ζ is the noise.
Another plant than the nominal one has the model error d = ΔX z + ΔM ζ̄, which the ellipsoids
must contain, and its noise is moved by ΔM(ζ − ζ̄), which κ must cover.

An ellipsoid is a matrix S, and it contains θ if |θz| ≤ ‖Sz‖₂ for every z. Its size is the sum of
squares of S, which is the mean of ‖Sz‖₂² over directions z, and so of the squared margin. The
volume would be a poor measure: it widens the longest axis to thin one that is already negligible.
"""

from __future__ import annotations

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import Array, as_array, as_instance, as_integer, as_number, describe_shape
from .._problem.plant import PastWindow, Plant, StackedPlant
from .._problem.problem import Problem
from .._problem.sizes import MAX_SAMPLED_VALUES
from .._problem.uncertainty import Calibration
from .radii import PlantRanges
from .true_plant import forecast_as_innovations, noise_samples, start_plant

MAX_LISTED = 10_000
# Far above the rounding in an ellipsoid, and far below anything that matters.
_ROUNDING = 1e-9
# A direction this far below the longest one is rounding.
_NEGLIGIBLE = 1e-12
_SIZE_GAP = 0.01
_MOST_STEPS = 300


def calibration_from_plants(
    problem: Problem, plants: Iterable[Plant | StackedPlant], *, kappa: float = 0.0
) -> Calibration:
    """A calibration that covers each of ``plants``, and the problem's nominal one.

    That is proved, up to rounding, for every input, start and forecast. Nothing is claimed for
    plants between the listed ones. Each plant starts as in :func:`simulate`: from the problem's
    state, or from what its own predictor makes of the past window. A :class:`StackedPlant` has one
    start only, so with one in the list the calibration holds for that start alone.

    Args:
        problem: the nominal model, the horizon and the samples of the innovations.
        plants: the plants that may be the true one. After a past window, their orders may differ.
        kappa: how far the true innovations may be from the samples, in standard deviations. The
            result's κ is larger, since another plant also passes them on differently.

    Returns:
        The calibration, for ``problem.replace(calibration=...)``.

    Raises:
        InputError: if a plant does not fit the problem, or there are too few samples to cover
            its noise.

    Example:
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.load_problem("unstable")
        >>> a, b, c, gain = (getattr(problem.plant, key) for key in "ABCL")
        >>> plants = [drsls.Plant(a, factor * b, c, gain) for factor in (0.9, 1.1)]
        >>> calibration_from_plants(problem, plants).kappa
        0.0
    """
    as_instance(problem, "problem", Problem)
    kappa = as_number(kappa, "kappa", minimum=0)
    if not isinstance(plants, Iterable):
        raise InputError(f"expected a list of plants, got {type(plants).__name__}", "plants")
    listed = list(itertools.islice(plants, MAX_LISTED + 1))
    if not 1 <= len(listed) <= MAX_LISTED:
        got = "more" if listed else "none"
        raise InputError(f"expected 1 to {MAX_LISTED:,} plants, got {got}", "plants")
    sizes, noise = _column_sizes(problem, len(listed)), _Noise(problem)
    nominal, errors, moved = _maps(problem, problem.plant), [], 0.0
    for index, plant in enumerate(listed):
        try:
            with warnings.catch_warnings(action="ignore", category=DRSLSWarning):
                on_signals, on_noise, shift = map(np.subtract, _maps(problem, plant), nominal)
        except InputError as error:
            raise InputError(error.reason, f"plants[{index}]") from None
        errors.append(np.column_stack([on_signals, shift + on_noise @ noise.mean]))
        moved = max(moved, noise.moved_by(on_noise))
    ellipsoids = [around_points(row * sizes) for row in np.swapaxes(errors, 0, 1)]
    return _calibration(problem, ellipsoids, sizes, kappa, moved)


def calibration_from_ranges(
    problem: Problem,
    *,
    A: ArrayLike = 0.0,
    B: ArrayLike = 0.0,
    C: ArrayLike = 0.0,
    D: ArrayLike = 0.0,
    E: ArrayLike = 0.0,
    F: ArrayLike = 0.0,
    kappa: float = 0.0,
) -> Calibration:
    """A calibration that is proved to cover every plant within entry-wise bounds.

    Nothing is sampled. Each error is split into its part that is linear in the matrices' errors,
    and a remainder that is bounded step by step. L and the start are taken as exact. Where entries
    move together, as with a physical parameter, :func:`plants_in_ranges` gives a smaller set.

    Args:
        problem: a problem with a state-space plant.
        A: the largest absolute error of each entry of A: one number for all, or a matrix.
        B: the same for B.
        C: the same for C.
        D: the same for D.
        E: the same for E.
        F: the same for F.
        kappa: as for :func:`calibration_from_plants`.

    Returns:
        The calibration, for ``problem.replace(calibration=...)``.

    Raises:
        InputError: if the bounds are too wide or too many, or there are too few samples to cover
            the plants' noise.

    Example:
        >>> import pyomo_drsls as drsls
        >>> calibration = calibration_from_ranges(drsls.load_problem("unstable"), B=0.05)
        >>> calibration.on_inputs[1, 0, :2].round(6)  # y₁ may be off by 0.05 u₀
        array([0.05, 0.  ])
    """
    ranges = PlantRanges(problem, A=A, B=B, C=C, D=D, E=E, F=F)
    kappa = as_number(kappa, "kappa", minimum=0)
    sizes, noise = _column_sizes(problem, ranges.n_entries + 1), _Noise(problem)
    ranges.check_effort(len(sizes))
    # In each of these, the last axis holds the linear part by entry, and then the remainder.
    on_inputs, on_forecast, on_innovations = ranges.stacked_errors()
    on_noise = np.hstack([on_innovations, np.zeros_like(on_forecast)])[:, : len(noise.mean)]
    constant = np.einsum("rcp,c->rp", on_noise, noise.mean)
    constant[:, -1] = on_noise[..., -1] @ np.abs(noise.mean)
    errors = np.hstack([on_inputs, ranges.start_errors(), on_forecast, constant[:, None]])
    generators = (np.vstack([row[:, :-1].T, np.diag(row[:, -1])]) for row in errors)
    ellipsoids = [around_sums(x * sizes) for x in generators]
    moved = sum(noise.moved_by(on_noise[..., entry]) for entry in range(ranges.n_entries))
    moved += noise.moved_by(on_noise[..., -1], any_signs=True)
    return _calibration(problem, ellipsoids, sizes, kappa, moved)


def plants_in_ranges(
    model: Callable[..., Plant | StackedPlant],
    ranges: Mapping[str, ArrayLike],
    *,
    count: int = 200,
    seed: int = 0,
) -> list[Plant | StackedPlant]:
    """Plants from ranges of physical parameters, for :func:`calibration_from_plants`.

    The ranges are sampled, so a calibration from these is proved for them alone, and not for every
    value between. Test it with :func:`simulate` on the plants of another seed.

    Args:
        model: a function that takes each parameter by name, and returns a plant.
        ranges: the least and the largest value of each parameter.
        count: how many plants. Up to half are corners of the ranges, which is all of them for up
            to six parameters by default. The rest are spread evenly inside.
        seed: the seed of the random draws.

    Returns:
        ``count`` plants, the corners first.

    Raises:
        InputError: if a range is not a rising pair of numbers, or ``model`` returns no plant.

    Example:
        >>> def tank(time_constant, gain):
        ...     pole = np.exp(-1 / time_constant)
        ...     return Plant(A=pole, B=gain * (1 - pole), C=1, L=0.5)
        >>> len(plants_in_ranges(tank, {"time_constant": (8, 12), "gain": (1.8, 2.2)}))
        200
    """
    if not callable(model):
        raise InputError(f"expected a function, got {type(model).__name__}", "model")
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("expected a dictionary with a range for each parameter", "ranges")
    try:
        inspect.signature(model).bind(**ranges)
    except TypeError as error:
        raise InputError(f"expected the parameters of the model: {error}", "ranges") from None
    low, high = np.transpose([_as_range(x, f"ranges[{name!r}]") for name, x in ranges.items()])
    as_integer(count, "count", minimum=2, maximum=MAX_LISTED)
    random, width = np.random.default_rng(as_integer(seed, "seed", minimum=0)), len(ranges)
    if 2**width <= count // 2:
        corners = np.array(list(itertools.product((0, 1), repeat=width)))
    else:
        corners = random.integers(0, 2, (count // 2, width))
    # A Latin hypercube: each parameter visits every slice of its range once.
    rest = count - len(corners)
    slices = random.permuted(np.tile(np.arange(rest), (width, 1)), axis=1).T
    shares = np.vstack([corners, (slices + random.random(slices.shape)) / rest])
    points = (low * (1 - shares) + high * shares).tolist()
    plants = [model(**dict(zip(ranges, point, strict=True))) for point in points]
    for plant in plants:
        as_instance(plant, "model", Plant, StackedPlant)
    return plants


def _as_range(value: ArrayLike, key: str) -> Array:
    ends = as_array(value, key)
    if ends.shape != (2,) or ends[0] > ends[1]:
        got = ends.tolist() if ends.shape == (2,) else describe_shape(ends.shape)
        raise InputError(f"expected the least and then the largest value, got {got}", key)
    return ends


class _Noise:
    """The samples of ζ, and how far a change in M moves the outputs' noise."""

    def __init__(self, problem: Problem) -> None:
        parts = [x.reshape(len(x), -1) for x in noise_samples(problem) if x is not None]
        samples = np.hstack(parts)
        self.mean, self._count = samples.mean(axis=0), len(samples)
        self._factor = np.linalg.qr((samples - self.mean) / np.sqrt(len(samples)), mode="r")
        spread = self._factor @ _maps(problem, problem.plant)[1].T
        self._units = np.linalg.norm(spread, axis=0)
        self._units[self._units == 0] = 1.0
        triangle = np.linalg.qr(spread / self._units, mode="r")
        self._whitening = np.linalg.pinv(triangle, rtol=1e-12)
        self._unseen = np.eye(len(self._units)) - self._whitening @ triangle

    def moved_by(self, change: Array, *, any_signs: bool = False) -> float:
        """The largest RMS of vᵀ change (ζ − ζ̄), over the standard deviation of vᵀw.

        With ``any_signs``, a bound on that for all changes that are no larger entry by entry.
        """
        maps = self._factor, self._whitening, self._unseen
        factor, whitening, unseen = (np.abs(x) if any_signs else x for x in maps)
        moves = factor @ change.T / self._units
        if np.abs(moves @ unseen).max() > 1e-6 * np.abs(moves).max():
            raise InputError(
                f"these plants pass the noise on differently, and its {self._count} sample(s) do "
                f"not vary in every direction, so no κ covers that; give well over "
                f"{len(self._units)} samples, with some noise on every output",
                "samples",
            )
        return float(np.linalg.norm(moves @ whitening, 2))


def _maps(problem: Problem, plant: Plant | StackedPlant) -> tuple[Array, Array, Array]:
    """X, M, and what is left of y₀ where a stacked plant hides how it came about."""
    stacked, nominal = start_plant(problem, plant)[1], problem.plant
    shift = np.zeros(len(stacked.y0))
    if isinstance(nominal, StackedPlant):
        return stacked.G, stacked.Theta, stacked.y0
    if isinstance(plant, StackedPlant):
        plant, shift = nominal, stacked.y0 - problem.stacked.y0
        on_start, on_forecast = problem._free_maps
        on_errors = stacked.Theta @ forecast_as_innovations(problem)
    else:
        on_start, on_forecast = plant._free_maps(problem.horizon)
        # What this plant does differently with the forecast's errors is part of ΔX z.
        on_errors = problem._free_maps[1]
    if isinstance(problem.initial, PastWindow):
        on_start = on_start @ _state_from_past(plant, len(problem.initial.inputs))
    on_noise = [stacked.Theta] + [on_errors] * (problem.forecast_errors is not None)
    return np.hstack([stacked.G, on_start, on_forecast]), np.hstack(on_noise), shift


def _state_from_past(plant: Plant, rows: int) -> Array:
    """The predictor's state as a map of the window, in the order of ``Calibration.on_past``."""
    predictor, drive = plant._predictor()
    blocks = [drive]
    for _ in range(rows - 1):
        blocks.append(predictor @ blocks[-1])
    return np.hstack(blocks[::-1])


def _column_sizes(problem: Problem, copies: int) -> Array:
    """A typical size of each entry of (z, 1), so that no ellipsoid depends on the units."""
    layout, steps = problem._scaled.layout, problem.horizon + 1
    outputs, inputs = (x[0] for x in layout.split(problem._scaled.typical_signals * layout.scale))

    def by_effect(response: Array) -> Array:
        gains = np.abs(response / np.tile(outputs, steps)[:, None]).max(axis=0)
        return 1 / np.where(gains > 0, gains, 1.0)

    start, disturbances = by_effect(problem._free_maps[0]), by_effect(problem._free_maps[1])
    disturbances = disturbances[: problem.n_disturbances]
    if isinstance(problem.initial, PastWindow):
        start = np.tile(np.r_[outputs, inputs, disturbances], len(problem.initial.inputs))
    sizes = np.r_[np.tile(inputs, steps), start, np.tile(disturbances, steps), 1.0]
    if copies * layout.output_size * len(sizes) > MAX_SAMPLED_VALUES:
        raise InputError(
            f"too large to cover: {copies:,} plants or uncertain entries, each with "
            f"{layout.output_size:,} × {len(sizes):,} coefficients; give fewer, or shorten the "
            "past window or the horizon"
        )
    return sizes


def _calibration(
    problem: Problem, ellipsoids: Sequence[Array], sizes: Array, kappa: float, moved: float
) -> Calibration:
    stacked = np.zeros((len(ellipsoids), max(1, *map(len, ellipsoids)), len(sizes)))
    for row, ellipsoid in zip(stacked, ellipsoids, strict=True):
        row[: len(ellipsoid)] = (1 + _ROUNDING) * ellipsoid / sizes
    forecast = (problem.horizon + 1) * problem.n_disturbances
    *parts, constant = np.split(stacked, [problem.stacked.G.shape[1], -1 - forecast, -1], axis=2)
    start = "on_past" if isinstance(problem.initial, PastWindow) else "on_state"
    named = zip(("on_inputs", start, "on_forecast"), parts, strict=True)
    used: dict[str, Any] = {key: part for key, part in named if part.any()}
    # The user's κ is in standard deviations of the true plant's noise, which may be wider.
    return Calibration(kappa=kappa * (1 + moved) + moved, constant=constant[..., 0], **used)


def around_points(points: Array) -> Array:
    """An ellipsoid that contains each row of ``points``, usually within 1% of the least size.

    For any weights λ that sum to 1, the least size is at least (tr P)², where P² = Σ λⱼθⱼᵀθⱼ. The
    best λ attains that with SᵀS = P tr P, and each step moves weight to the points that stick out.
    Whatever λ is reached, P is then widened until it contains them all.
    """
    used = points.any(axis=0)
    if not used.any():
        return np.zeros((0, points.shape[1]))
    _, lengths, basis = np.linalg.svd(points[:, used], full_matrices=False)
    basis = basis[lengths > _NEGLIGIBLE * lengths[0]]
    coordinates = points[:, used] @ basis.T
    weights = np.full(len(points), 1 / len(points))
    for _ in range(_MOST_STEPS):
        _, roots, axes = np.linalg.svd(np.sqrt(weights)[:, None] * coordinates, full_matrices=False)
        roots = np.maximum(roots, _NEGLIGIBLE * roots[0])
        extent = (np.square(coordinates @ axes.T) / roots).sum(axis=1)
        if extent.max() <= (1 + _SIZE_GAP) * roots.sum():
            break
        weights = weights * np.square(extent / extent.max())
        weights = np.maximum(weights / weights.sum(), _NEGLIGIBLE)
    ellipsoid = np.zeros((len(basis), points.shape[1]))
    ellipsoid[:, used] = np.sqrt(extent.max() * roots)[:, None] * axes @ basis
    return ellipsoid


def around_sums(generators: Array) -> Array:
    """An ellipsoid that contains Σ ξⱼgⱼ for the rows gⱼ of ``generators`` and all |ξⱼ| ≤ 1.

    By Cauchy and Schwarz, (Σ |gⱼz|)² ≤ (Σ ‖gⱼ‖) Σ (gⱼz)² / ‖gⱼ‖.
    """
    used, lengths = generators.any(axis=0), np.linalg.norm(generators, axis=1)
    if not lengths.any():
        return np.zeros((0, generators.shape[1]))
    rows = generators[lengths > 0] * np.sqrt(lengths.sum() / lengths[lengths > 0])[:, None]
    triangle = np.linalg.qr(rows[:, used], mode="r")
    ellipsoid = np.zeros((len(triangle), generators.shape[1]))
    ellipsoid[:, used] = triangle
    return ellipsoid
