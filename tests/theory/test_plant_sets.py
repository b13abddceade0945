"""Calibrations from plants and from ranges, against each plant stepped in time."""

import numpy as np
import pytest
from problem_files import refusal

import pyomo_drsls as drsls
from pyomo_drsls._uncertainty.plant_sets import around_points, around_sums

STEPS, WINDOW = 5, 3


def random_setting(seed, start):
    """A 2 × 2 plant with feedthrough and a disturbance, in odd units, and bounds on its entries."""
    rng = np.random.default_rng(seed)
    y_unit, u_unit = np.array([[1e3], [1e-2]]), np.array([1e-3, 50.0])
    matrices = {
        "A": rng.normal(0, 0.5, (3, 3)),
        "B": rng.normal(size=(3, 2)) / u_unit,
        "C": y_unit * rng.normal(size=(2, 3)),
        "D": y_unit * rng.normal(0, 0.3, (2, 2)) / u_unit,
        "E": rng.normal(size=(3, 1)),
        "F": y_unit * rng.normal(0, 0.3, (2, 1)),
    }
    plant = drsls.Plant(L=0.5 * matrices["A"] @ np.linalg.pinv(matrices["C"]), **matrices)
    past = drsls.PastWindow(np.zeros((WINDOW, 2)), np.zeros((WINDOW, 2)), np.zeros((WINDOW, 1)))
    problem = drsls.Problem(
        horizon=STEPS - 1,
        plant=plant,
        initial=past if start == "past" else drsls.InitialState(0),
        samples=y_unit.T * rng.normal(0.05, 0.1, (60, STEPS, 2)),
        forecast_errors=rng.normal(0.1, 0.2, (60, STEPS, 1)),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.NormCost(output_weights=1),
    )
    bounds = {key: 0.1 * np.abs(x) * (rng.random(x.shape) < 0.3) for key, x in matrices.items()}

    def corner():
        moved = {key: x + bounds[key] * rng.choice([-1, 1], x.shape) for key, x in matrices.items()}
        return drsls.Plant(L=plant.L, **moved)

    return rng, problem, bounds, corner, np.r_[y_unit.ravel(), u_unit, 1.0]


def outputs(plant, start, u, v, e):
    """From a state, or from a window with rows (y, u, v)."""
    x = start
    if start.ndim == 2:
        x = np.zeros(plant.n_states)
        for row in start:
            x = plant.next_state(x, row[2:4], row[:2], row[4:])
    measured = []
    for step in range(STEPS):
        measured.append(plant.C @ x + plant.D @ u[step] + plant.F @ v[step] + e[step])
        x = plant.A @ x + plant.B @ u[step] + plant.E @ v[step] + plant.L @ e[step]
    return np.ravel(measured)


def share_of_ellipsoid(rng, problem, calibration, plant, units):
    """The largest model error over its bound, from a start that the calibration never saw."""
    is_past = isinstance(problem.initial, drsls.PastWindow)
    start = rng.normal(size=(WINDOW, 5)) * units if is_past else rng.normal(size=3)
    u, v = rng.normal(size=(STEPS, 2)) * units[2:4], rng.normal(size=(STEPS, 1))
    start, u, v = (x * 10.0 ** rng.integers(-2, 2) for x in (start, u, v))
    noise = v, problem.samples.mean(axis=0).reshape(-1, 2)
    error = outputs(plant, start, u, *noise) - outputs(problem.plant, start, u, *noise)
    on_start = calibration.on_past if is_past else calibration.on_state
    values = calibration.constant + sum(
        part @ x.ravel()
        for part, x in ((calibration.on_inputs, u), (on_start, start), (calibration.on_forecast, v))
        if part is not None
    )
    slack = 1e-10 * np.tile(units[:2], STEPS)
    return (np.abs(error) / (np.linalg.norm(values, axis=1) + slack)).max()


@pytest.mark.parametrize("start", ["state", "past"])
@pytest.mark.parametrize("seed", range(3))
def test_listed_plants_are_covered_from_any_start_and_not_by_far(seed, start):
    rng, problem, _, corner, units = random_setting(seed, start)
    plants = [corner() for _ in range(6)]
    calibration = drsls.calibration_from_plants(problem, plants)
    shares = [share_of_ellipsoid(rng, problem, calibration, x, units) for x in plants * 10]
    assert 0.8 < max(shares) <= 1


@pytest.mark.parametrize("start", ["state", "past"])
@pytest.mark.parametrize("seed", range(3))
def test_every_plant_in_the_ranges_is_covered(seed, start):
    rng, problem, bounds, corner, units = random_setting(seed, start)
    calibration = drsls.calibration_from_ranges(problem, **bounds)
    shares = [share_of_ellipsoid(rng, problem, calibration, corner(), units) for _ in range(60)]
    assert 0.4 < max(shares) <= 1


def test_ranges_cover_what_is_beyond_first_order():
    problem = drsls.load_problem("unstable")
    calibration = drsls.calibration_from_ranges(problem, A=0.1)
    # From x₀ = 1, the error at step 15 is 1.2¹⁵ − 1.1¹⁵: twice its linear part.
    bound = np.linalg.norm(calibration.on_state[15])
    assert bound >= 1.2**15 - 1.1**15


@pytest.mark.parametrize("source", ["plants", "ranges"])
def test_kappa_covers_how_another_plant_passes_the_noise_on(source):
    _, problem, bounds, corner, _ = random_setting(0, "state")
    plants = [corner() for _ in range(3)]
    if source == "plants":
        kappa = drsls.calibration_from_plants(problem, plants).kappa
    else:
        kappa = drsls.calibration_from_ranges(problem, **bounds).kappa

    def noise(plant):
        # What another plant does differently with the forecast's errors is model error.
        rest, idle, quiet = np.zeros(3), np.zeros((STEPS, 2)), np.zeros((STEPS, 1))
        w = np.array(
            [outputs(plant, rest, idle, quiet, e) for e in problem.samples.reshape(-1, STEPS, 2)]
        )
        w += [outputs(problem.plant, rest, idle, v, idle) for v in problem.forecast_errors]
        return w - w.mean(axis=0)

    nominal = noise(problem.plant)
    whitening = np.linalg.inv(np.linalg.qr(nominal, mode="r"))
    needed = max(np.linalg.norm((noise(x) - nominal) @ whitening, 2) for x in plants)
    assert needed <= kappa * (1 + 1e-9)
    assert source == "ranges" or kappa == pytest.approx(needed)


@pytest.mark.parametrize("time_constant", [8, 12])
def test_a_controller_keeps_a_listed_plant_inside_its_band_and_its_limit(time_constant):
    def tank(time_constant, gain):
        pole = np.exp(-1 / time_constant)
        return drsls.Plant(A=pole, B=gain * (1 - pole), C=1, L=0.85)

    problem = drsls.Problem(
        horizon=4,
        plant=tank(10, 2),
        initial=drsls.PastWindow(np.zeros(8), np.zeros(8)),
        samples=np.zeros(5),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=1, input_weights=0.01, output_reference=2),
        limits=drsls.BoxLimits(output_max=1),
    )
    plants = [tank(time, gain) for time in (8, 12) for gain in (1.7, 2.3)]
    problem = problem.replace(calibration=drsls.calibration_from_plants(problem, plants))
    controller = drsls.RecedingHorizonController(problem)
    truth, level, measured = tank(time_constant, 2.3), 0.0, None
    for _ in range(12):
        step = controller.step(measured)
        assert step.guaranteed
        assert step.lower.item() - 1e-7 <= level <= min(step.upper.item(), 1) + 1e-7
        measured, level = [level], (truth.A * level + truth.B * step.input).item()
    assert level > 0.85


def test_ellipsoids_match_closed_forms():
    # Around ±(3, 0) and ±(0, 4) the least size has those semi-axes.
    ellipsoid = around_points(np.array([[3.0, 0], [0, 4], [1, 1]]))
    np.testing.assert_allclose(ellipsoid.T @ ellipsoid, np.diag([9, 16]), atol=0.2)
    # A square's corners lie on the circle of radius √2.
    ellipsoid = around_sums(np.eye(2))
    np.testing.assert_allclose(ellipsoid.T @ ellipsoid, 2 * np.eye(2))


def test_parameter_ranges_give_their_corners_and_stay_inside():
    ranges = {"a": (0.5, 0.9), "b": (1, 2)}
    plants = drsls.plants_in_ranges(lambda a, b: drsls.Plant(a, b, 1, 0), ranges, count=20)
    points = np.array([[x.A.item(), x.B.item()] for x in plants])
    assert points[:4].tolist() == [[0.5, 1], [0.5, 2], [0.9, 1], [0.9, 2]]
    assert np.all((points[4:] > [0.5, 1]) & (points[4:] < [0.9, 2]))


def test_mistakes_are_named():
    problem = drsls.load_problem("tiny")
    plant, cover = problem.plant, drsls.calibration_from_plants
    wide = drsls.Plant(1, [[1, 1]], 1, 1)
    assert refusal(cover, problem, [plant, wide]).startswith(
        "plants[1]: expected 1 output(s) and 1"
    )
    assert refusal(cover, problem, []).startswith("plants: expected 1 to")
    assert refusal(cover, problem, plant).startswith("plants: expected a list")
    few = problem.replace(samples=problem.samples[:2])
    assert "2 sample(s) do not vary" in refusal(cover, few, [drsls.Plant(1, 1, 1, 0.1)])
    assert "no measured disturbances" in refusal(drsls.calibration_from_ranges, problem, E=0.1)
    assert "ranges['a']" in refusal(drsls.plants_in_ranges, lambda a: plant, {"a": (2, 1)})
    assert "argument: 'a'" in refusal(drsls.plants_in_ranges, lambda a: plant, {"b": (1, 2)})
