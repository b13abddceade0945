"""Random plants inside a problem's radii or its calibration."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np

from .._bounds import BOUNDS, CALIBRATED
from .._bounds.guarantee import choose_bound
from .._errors import DRSLSWarning, InputError
from .._problem.arrays import Array, as_choice, as_instance, as_integer, induced_norm
from .._problem.plant import Plant, StackedPlant, block_toeplitz
from .._problem.problem import Problem
from .._problem.sizes import MAX_SAMPLED_VALUES
from .admissible import error_ellipsoids, forecast_errors
from .true_plant import model_errors

STATE_SPACE, STACKED, ELLIPSOIDS = KINDS = ("state-space", "stacked", "calibrated")
MAX_PLANTS = 100_000

_Draw = Callable[[Problem, np.random.Generator], Plant | StackedPlant]


def perturbed_plants(
    problem: Problem, count: int, *, kind: str | None = None, seed: int = 0
) -> list[Plant | StackedPlant]:
    """Random plants within a problem's radii, or within its calibration.

    Most lie near the edge, as points drawn evenly from a ball do. They are typical plants, not
    the worst ones; :func:`verify` looks for those.

    Args:
        problem: the problem.
        count: how many plants.
        kind: ``"state-space"`` moves A, B, C and the nonzero entries of D, as far as the first
            radius that is reached allows. ``"stacked"`` adds time-invariant errors to G and Θ
            and an error to y₀, each within its own radius. ``"calibrated"`` moves each row of G
            and y₀ within its ellipsoid. The default is the last where that is the problem's
            default bound; else the first, given a state-space model and no γ of zero.
        seed: the seed of the random draws.

    Returns:
        The plants, for :func:`simulate`.

    Raises:
        InputError: if the problem does not allow this kind.

    Example:
        >>> import pyomo_drsls as drsls
        >>> len(perturbed_plants(drsls.load_problem("tiny"), 3))
        3
    """
    as_instance(problem, "problem", Problem)
    radii, plant = problem.uncertainty, problem.plant
    if kind is None:
        kind = default_kind(problem, choose_bound(problem, None) if problem.calibration else None)
    size = problem.stacked.G.size + problem.stacked.Theta.size
    if as_choice(kind, "kind", KINDS) == ELLIPSOIDS:
        choose_bound(problem, CALIBRATED)
        draw = _calibrated_draws(problem)
    elif kind == STACKED:
        draw = _draw_stacked
    elif isinstance(plant, Plant):
        draw, size = draw_state_space, (plant.n_states + plant.n_inputs + plant.n_outputs) ** 2
    else:
        raise InputError("expected 'stacked': the problem has no state-space model", "kind")
    as_integer(count, "count", minimum=1, maximum=min(MAX_PLANTS, MAX_SAMPLED_VALUES // size))
    random = np.random.default_rng(as_integer(seed, "seed", minimum=0))
    plants = [draw(problem, random) for _ in range(count)]
    has_room = max(radii.gamma1, radii.gamma2, radii.gamma3) > 0
    if has_room and kind == STATE_SPACE and _share_of_radii(problem, plants[0]) < 1e-6:
        fault = "these radii leave A, B, C and D no room, so every plant is the nominal one"
        remedy = "the stacked kind moves G, Θ and y₀ separately"
        warnings.warn(f"{fault}; {remedy}", DRSLSWarning, stacklevel=2)
    return plants


def default_kind(problem: Problem, bound: str | None) -> str:
    """The kind of plants that ``bound`` covers or, for None, that the radii do."""
    if bound is not None and BOUNDS[bound].uses_calibration:
        return ELLIPSOIDS
    radii = problem.uncertainty
    movable = isinstance(problem.plant, Plant) and min(radii.gamma1, radii.gamma2, radii.gamma3) > 0
    return STATE_SPACE if movable else STACKED


def draw_state_space(problem: Problem, random: np.random.Generator) -> Plant | StackedPlant:
    """A plant along a random direction from the nominal one, checked against the radii."""
    nominal = problem.plant
    assert isinstance(nominal, Plant)
    # Sized by column of B and row of C, so that the channels' units do not matter.
    sizes = {
        "A": np.abs(nominal.A).max() or 1.0,
        "B": np.abs(nominal.B).max(axis=0),
        "C": np.abs(nominal.C).max(axis=1)[:, None],
        "D": np.abs(nominal.D),
    }
    direction = {x: sizes[x] * random.uniform(-1, 1, getattr(nominal, x).shape) for x in sizes}
    wanted = _random_radius(sum(int(np.count_nonzero(x)) for x in direction.values()), random)

    best, inside, outside, step = nominal, 0.0, 1.0, 1e-6
    for _ in range(40):
        moved = {key: getattr(nominal, key) + step * x for key, x in direction.items()}
        candidate = Plant(L=nominal.L, E=nominal.E, F=nominal.F, **moved)
        used = _share_of_radii(problem, candidate)
        if used <= wanted:
            best, inside = candidate, step
            if used >= 0.99 * wanted:
                break
        else:
            outside = step
        # The errors grow almost linearly; halving the bracket takes over where they do not.
        step *= 0.995 * wanted / used if used else math.inf
        if not inside < step < outside:
            step = (inside + outside) / 2
    return best


def _share_of_radii(problem: Problem, plant: Plant | StackedPlant) -> float:
    radii = problem.uncertainty
    try:
        with warnings.catch_warnings(action="ignore", category=DRSLSWarning):
            norms = model_errors(problem, plant).norms
    except InputError:
        return math.inf
    pairs = zip(norms, (radii.gamma1, radii.gamma2, radii.gamma3), strict=True)
    return max(norm / radius if radius else (math.inf if norm else 0.0) for norm, radius in pairs)


def _draw_stacked(problem: Problem, random: np.random.Generator) -> Plant | StackedPlant:
    layout, radii, nominal = problem._scaled.layout, problem.uncertainty, problem.stacked
    steps, q, m = layout.steps, layout.n_outputs, layout.n_inputs
    on_y, on_u = layout.halves(layout.scale)
    from_input = random.uniform(-1, 1, (steps, q, m))
    from_noise = random.uniform(-1, 1, (steps, q, q))
    # An innovation enters its own output unchanged in any plant.
    from_noise[0] = 0

    def within(error: Array, freedom: int, radius: float) -> Array:
        return error * (radius * _random_radius(freedom, random) / induced_norm(error))

    G = within(block_toeplitz(from_input), from_input.size, radii.gamma1)
    Theta = within(block_toeplitz(from_noise), from_noise[1:].size, radii.gamma2)
    y0 = within(random.uniform(-1, 1, steps * q), steps * q, radii.gamma3)
    G, Theta, y0 = G * on_y[:, None] / on_u, Theta * on_y[:, None] / on_y, y0 * on_y
    return StackedPlant(nominal.G + G, nominal.Theta + Theta, nominal.y0 + y0, problem.horizon)


def _calibrated_draws(problem: Problem) -> _Draw:
    nominal = problem.stacked
    # A stacked plant has one y₀ for all runs, so it is drawn at the forecast's mean error.
    on_inputs, on_rest = np.split(error_ellipsoids(problem), [nominal.G.shape[1]], axis=2)
    constant = on_rest @ np.r_[1.0, forecast_errors(problem).mean(axis=0)]
    ellipsoids = np.dstack([on_inputs, constant])
    lengths = np.linalg.norm(ellipsoids, axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(ellipsoids / np.where(lengths > 0, lengths, 1.0), False)
    is_used = sizes > 1e-9

    def draw(problem: Problem, random: np.random.Generator) -> StackedPlant:
        # One direction for all rows keeps their errors as related as the calibration has them.
        along = random.normal(size=ellipsoids.shape[1]) @ axes * is_used
        along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-100)
        along *= _random_radius(int(is_used.sum(axis=1).max(initial=1)), random)
        errors = np.einsum("rkj,rj,rkc->rc", axes, along, ellipsoids, optimize=True)
        G, y0 = nominal.G + errors[:, :-1], nominal.y0 + errors[:, -1]
        return StackedPlant(G, nominal.Theta, y0, problem.horizon)

    return draw


def _random_radius(dimensions: int, random: np.random.Generator) -> float:
    """The share of the radius at which a point drawn evenly from a ball lies."""
    return float(random.uniform() ** (1 / dimensions))
