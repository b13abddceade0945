"""The calibrated certificate, against closed forms and a brute-force search."""

import numpy as np
import pytest

import pyomo_drsls as d
from pyomo_drsls._bounds.calibrated.certificate import bound_maxima

ERRORS = np.random.default_rng(0).standard_t(5, (40, 3))
# Two steps ahead of y = 2u + w, where the gain is known to ±0.1.
GAIN_ERROR = 0.1 * np.eye(3, k=-1)[:, None, :]


def problem(**changes):
    arguments = {
        "horizon": 2,
        "plant": d.StackedPlant(G=2 * np.eye(3, k=-1), Theta=np.eye(3), y0=np.zeros(3), horizon=2),
        "samples": ERRORS,
        "uncertainty": d.Uncertainty(),
        "cost": d.QuadraticCost(output_weights=4, output_reference=1),
        "limits": d.BoxLimits(output_max=9),
        "cvar_tail": 0.25,
        "calibration": d.Calibration(kappa=0.2, on_inputs=GAIN_ERROR),
    }
    return d.Problem(**arguments | changes)


def open_loop(*inputs):
    return d.Policy(np.zeros((3, 3)), inputs, 2)


@pytest.mark.parametrize("channels", [None, d.Channels(output_scale=50, input_scale=0.01)])
def test_an_open_loop_in_closed_form(channels):
    guarantee = d.evaluate_policy(problem(channels=channels), open_loop(1, -3, 0))
    outputs, delta = ERRORS + np.array([0, 2, -6]), np.array([0, 0.1, 0.3])
    roots = np.sqrt(np.square(outputs - 1).mean(axis=0)) + 0.2 * ERRORS.std(axis=0) + delta
    tails = np.sort(outputs, axis=0)[-10:].mean(axis=0)
    scale = 1 if channels is None else 50
    assert guarantee.bound == "calibrated"
    assert guarantee.cost == pytest.approx(4 * roots @ roots)
    assert sum(guarantee.cost_parts.values()) == pytest.approx(guarantee.cost)
    assert guarantee.model_errors.ravel() == pytest.approx(delta)
    assert [scale * x.sample_value for x in guarantee.limits] == pytest.approx(tails - 9)
    assert [scale * x.value for x in guarantee.limits] == pytest.approx(
        tails + 0.4 * ERRORS.std(axis=0) + delta - 9
    )


def test_feedback_spreads_the_model_error_that_it_sees():
    K = np.zeros((3, 3))
    K[1, 0] = -0.5
    calibration = d.Calibration(kappa=0.2, on_inputs=GAIN_ERROR, constant=[[0.3], [0], [0]])
    guarantee = d.evaluate_policy(problem(calibration=calibration), d.Policy(K, np.zeros(3), 2))
    first = ERRORS[:, 0]
    input_size = 0.5 * (abs(first.mean()) + 1.2 * first.std() / 0.5 + 0.3)
    assert guarantee.model_errors.ravel() == pytest.approx([0.3, 0, 0.1 * input_size])


@pytest.mark.parametrize("seed", range(12))
def test_a_maximum_is_the_best_split_of_its_tail(seed):
    random = np.random.default_rng(seed)
    tail = [0.05, 0.33, 1.0][seed % 3]
    values = random.normal(random.normal(size=(2, 1)), random.choice([0, 0.1, 1], (2, 1)), (2, 17))
    margins = random.choice([0, 0.05, 1], 2)
    share = np.union1d(np.linspace(0, 1, 20001), np.arange(18) / 17 / tail).clip(max=1)
    share = np.union1d(share, 1 - share)

    def part(k, share):
        totals = np.r_[0, np.cumsum(np.sort(values[k])[::-1])] / (17 * tail)
        return np.interp(share * tail * 17, np.arange(18), totals) + np.sqrt(share) * margins[k]

    bounds = bound_maxima(values, margins, np.zeros(2, int), tail)
    searched = (part(0, share) + part(1, 1 - share)).max()
    assert searched - 1e-12 <= bounds[0] <= searched + 1e-5


def test_each_limit_at_half_the_tail_does_not_bound_their_maximum():
    values = np.array([[0, 0, 0, 0, 0, 0, 0, 0], [1, -1, -1, -1, -1, -1, -1, -1.0]])
    assert np.sort(values)[:, -2:].mean(axis=1).tolist() == [0, 0]
    bounds = bound_maxima(values, np.zeros(2), np.zeros(2, int), 0.5)
    assert bounds[0] == pytest.approx(0.25)


def test_without_a_calibration_the_samples_are_exact():
    guarantee = d.evaluate_policy(problem(calibration=None), open_loop(0, 0, 0))
    assert guarantee.cost == pytest.approx(4 * np.square(ERRORS - 1).sum(axis=1).mean())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"calibration": None, "uncertainty": d.Uncertainty(gamma1=0.1)}, "gamma1.*identify"),
        ({"calibration": d.Calibration(constant=[[1], [1]])}, "3 rows or more, got 2"),
        ({"calibration": d.Calibration(on_inputs=np.ones((3, 1, 3)))}, "row 0 .* later step"),
        ({"calibration": d.Calibration(on_past=np.ones((3, 1, 2)))}, "on_past.*PastWindow"),
        (
            {"limits": d.CostLimit(cost=d.QuadraticCost(input_weights=1), bound=1, name="fuel")},
            "CVaR of a quadratic cost, as in 'fuel ≤ 1'",
        ),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(changes, words):
    with pytest.raises(d.InputError, match=words):
        d.evaluate_policy(problem(**changes), open_loop(0, 0, 0))


def test_the_other_bounds_refuse_a_quadratic_cost():
    with pytest.raises(d.InputError, match=r"not Lipschitz.*calibrated"):
        d.evaluate_policy(problem(), open_loop(0, 0, 0), bound="sharp")


def test_a_calibration_with_no_radii_is_not_overlooked():
    lipschitz = problem(cost=d.NormCost(output_weights=1))
    assert d.evaluate_policy(lipschitz, open_loop(0, 0, 0)).bound == "calibrated"
    with_radii = lipschitz.replace(uncertainty=d.Uncertainty(gamma1=0.1))
    assert d.evaluate_policy(with_radii, open_loop(0, 0, 0)).bound == "theorem"
