"""Radii from entry-wise bounds, and random plants within radii."""

import itertools

import numpy as np
import pytest
from closed_loop import error_norms, random_loop

import pyomo_drsls as drsls


def scalar_problem(initial):
    return drsls.Problem(
        horizon=4,
        plant=drsls.Plant(A=0.9, B=2.0, C=1.5, L=0.4),
        initial=initial,
        samples=np.zeros(5),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.NormCost(output_weights=1.0),
    )


def gammas(radii):
    return np.array([radii.gamma1, radii.gamma2, radii.gamma3])


@pytest.mark.parametrize("seed", range(16))
def test_proved_radii_contain_every_plant_tried(seed):
    problem, _ = random_loop(seed, past=seed % 2)
    rng, nominal = np.random.default_rng(seed), problem.plant
    width = (1e-3, 0.05)[seed % 4 // 2]
    bounds = {key: width * rng.random(getattr(nominal, key).shape) for key in "ABCD"}
    proved = drsls.bound_radii(problem, **bounds)
    estimated = drsls.estimate_radii(problem, **bounds, draws=40)
    assert (proved.method, estimated.method) == ("proved", "estimated")
    assert np.all(gammas(estimated) <= gammas(proved))
    # The remainder of wide bounds is charged in full, so only narrow ones can be close.
    if width < 0.01:
        assert np.all(gammas(proved) <= 4 * gammas(estimated))
    for _ in range(40):
        corner = {
            key: getattr(nominal, key) + bound * rng.choice([-1, 1], bound.shape)
            for key, bound in bounds.items()
        }
        assert np.all(error_norms(problem, drsls.Plant(L=nominal.L, **corner)) <= gammas(proved))


def test_both_are_exact_for_a_positive_scalar_plant():
    problem = scalar_problem(drsls.InitialState(3.0))
    bounds = {"A": 0.05, "B": 0.1, "C": 0.2, "D": 0.01}
    powers, wider = 1.5 * 0.9 ** np.arange(5), 1.7 * 0.95 ** np.arange(5)
    expected = [
        0.01 + (2.1 * wider - 2.0 * powers)[:4].sum(),
        0.4 * (wider - powers)[:4].sum(),
        3.0 * (wider - powers).sum(),
    ]
    assert gammas(drsls.bound_radii(problem, **bounds)) == pytest.approx(expected)
    assert gammas(drsls.estimate_radii(problem, **bounds, draws=200)) == pytest.approx(expected)


def test_narrow_bounds_are_tight_through_a_past_window():
    rng = np.random.default_rng(0)
    problem = scalar_problem(drsls.PastWindow(rng.normal(size=9), rng.normal(size=9)))
    corners = [
        drsls.Plant(0.9 + a, 2 + b, 1.5 + c, 0.4, d)
        for a, b, c, d in itertools.product([-1e-5, 1e-5], repeat=4)
    ]
    largest = np.max([error_norms(problem, plant) for plant in corners], axis=0)
    proved = gammas(drsls.bound_radii(problem, A=1e-5, B=1e-5, C=1e-5, D=1e-5))
    assert np.all(largest <= proved) and np.all(proved <= 1.001 * largest)


@pytest.mark.parametrize("method", [drsls.bound_radii, drsls.estimate_radii])
def test_bad_bounds_are_refused(method):
    problem = scalar_problem(drsls.InitialState(1.0))
    for bounds, message in (
        ({"A": -0.1}, "A: expected bounds of at least 0"),
        ({"B": [1, 2]}, "B: expected a matrix"),
        ({"A": 1e60}, "overflows"),
    ):
        with pytest.raises(drsls.InputError, match=message):
            method(problem, **bounds)
    with pytest.raises(drsls.InputError, match="expected a state-space plant"):
        method(problem.replace(plant=problem.stacked, initial=None), A=0.1)


def test_no_error_gives_no_radius():
    radii = drsls.bound_radii(scalar_problem(drsls.InitialState(1.0)))
    assert radii.uncertainty(kappa=0.1) == drsls.Uncertainty(kappa=0.1)


@pytest.mark.parametrize("kind", ["state-space", "stacked"])
@pytest.mark.parametrize("seed", range(6))
def test_perturbed_plants_are_inside_the_radii_and_near_their_edge(seed, kind):
    problem, _ = random_loop(seed, past=seed % 2)
    plants = drsls.perturbed_plants(problem, 8, kind=kind, seed=seed)
    shares = np.array([error_norms(problem, plant) / [0.02, 0.03, 0.04] for plant in plants])
    assert shares.max() <= 1 + 1e-9
    assert np.median(shares.max(axis=1)) > 0.7
    again = drsls.perturbed_plants(problem, 2, kind=kind, seed=seed)
    assert np.array_equal(error_norms(problem, again[1]), error_norms(problem, plants[1]))


def test_a_zero_radius_does_not_freeze_the_others():
    problem = random_loop(0)[0].replace(uncertainty=drsls.Uncertainty(gamma1=0.1))
    first, second, third = error_norms(problem, drsls.perturbed_plants(problem, 1)[0])
    assert 0.05 < first <= 0.1 and second == third == 0


def test_plants_that_cannot_move_are_not_passed_off_as_perturbed():
    problem = random_loop(0)[0].replace(uncertainty=drsls.Uncertainty(gamma1=0.1))
    with pytest.warns(drsls.DRSLSWarning, match="every plant is the nominal one"):
        drsls.perturbed_plants(problem, 1, kind="state-space")
