"""Identification, against the plants that made the logs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from simulated_logs import RIGS, Rig, relative_error, scaled_error

from pyomo_drsls import BoxLimits, InputError, Log, identify, solve_joint

OVEN, VESSEL = RIGS["oven"], RIGS["vessel"]
T = 6


def has_concern(found, words):
    return any(words in concern for concern in found.concerns)


@pytest.fixture
def only_radii(monkeypatch):
    """The radii do not depend on the calibration, which takes most of the time."""
    monkeypatch.setattr("pyomo_drsls._identification.identify.calibrate", lambda *_, **__: None)


@pytest.fixture(scope="module")
def vessel():
    return identify(VESSEL.log(1000, 0), horizon=T)


@pytest.mark.parametrize("name", RIGS)
def test_g_is_within_five_percent_from_4000_rows(name):
    rig = RIGS[name]
    found = identify(rig.log(4000, 1), horizon=10)
    assert relative_error(found, rig) < 0.05
    assert found.feedthrough == rig.D.any()
    assert found.concerns == ()


def test_the_radii_cover_the_true_errors_at_their_confidence(only_radii):
    G, Theta, errors, radii = OVEN.G(T), OVEN.Theta(T), [], []
    for seed in range(100):
        found = identify(OVEN.log(300, seed), horizon=T)
        problem, channels = found.problem, found.problem.channels
        held = np.tile((channels.input_offset - OVEN.input_offset) / OVEN.input_unit, (T + 1, 1))
        free = OVEN.run(held, np.zeros((T + 1, 1)), OVEN.last_state)[1].ravel()
        y0 = OVEN.output_offset + OVEN.output_unit * free - channels.output_offset
        in_y0 = np.abs((y0 - problem.stacked.y0) / channels.output_scale).sum()
        errors.append([scaled_error(found, G), scaled_error(found, Theta, "output"), in_y0])
        radii.append([getattr(problem.uncertainty, f"gamma{index}") for index in (1, 2, 3)])
    ratios = np.array(radii) / errors
    # 95% less two standard errors of a share of 100.
    assert np.all(ratios >= 1, axis=1).sum() >= 91
    # Radii that are merely huge would cover too.
    assert np.all(np.median(ratios, axis=0) < 6)


def test_radii_shrink_with_rows_and_grow_with_confidence():
    short, long = OVEN.log(300, 0), OVEN.log(2700, 0)

    def gamma1(log, **options):
        return identify(log, horizon=T, past_horizon=4, **options).problem.uncertainty.gamma1

    assert gamma1(long) < gamma1(short) / 2
    assert gamma1(short, confidence=0.6) < gamma1(short) < gamma1(short, confidence=0.995)
    assert gamma1(short, seed=1) == gamma1(short, seed=1) != gamma1(short)


def test_the_fit_is_plain_least_squares():
    log = OVEN.log(300, 0)
    y, u = log.outputs[:, 0], log.inputs[:, 0]
    regressors = np.column_stack([y[1:-1], y[:-2], u[1:-1], u[:-2], np.ones(298)])
    (a1, a2, b1, b2, _), *_ = np.linalg.lstsq(regressors, y[2:])
    found = identify(log, horizon=3, past_horizon=2, feedthrough=False)
    assert found.G[:, 0] == pytest.approx([0, b1, a1 * b1 + b2, a1 * (a1 * b1 + b2) + a2 * b1])
    assert found.problem.stacked.Theta[:3, 0] == pytest.approx([1, a1, a1**2 + a2])


def test_a_change_of_units_changes_no_radius(vessel):
    log = vessel.logs[0]
    other = Log(log.inputs * [1e6, 1e-3] - 7, log.outputs * [1e-5, 1e3] + [0, 273])
    found = identify(other, horizon=T)
    assert vars(found.problem.uncertainty) == pytest.approx(vars(vessel.problem.uncertainty), 1e-5)
    factors = np.tile([1e-5, 1e3], T + 1)[:, None] / np.tile([1e6, 1e-3], T + 1)
    np.testing.assert_allclose(found.G / factors, vessel.G, rtol=1e-5)


def test_the_problem_predicts_what_follows_the_log(vessel):
    VESSEL.log(1000, 0)
    steps = np.random.default_rng(0).uniform(-1, 1, (T + 1, 2))
    truth = VESSEL.run(steps, np.zeros((T + 1, 2)), VESSEL.last_state)[1]
    channels, stacked = vessel.problem.channels, vessel.problem.stacked
    inputs = VESSEL.input_offset + VESSEL.input_unit * steps - channels.input_offset
    outputs = (stacked.G @ inputs.ravel() + stacked.y0).reshape(-1, 2) + channels.output_offset
    assert np.abs((outputs - VESSEL.output_offset) / VESSEL.output_unit - truth).max() < 0.05


def test_the_samples_have_the_size_of_the_true_innovations(vessel):
    samples = vessel.problem.samples.reshape(-1, 2) / VESSEL.output_unit
    assert samples.std(axis=0) == pytest.approx([VESSEL.noise] * 2, rel=0.1)


def test_held_out_errors_match_their_closed_forms(vessel):
    variances = np.tile((VESSEL.noise * VESSEL.output_unit) ** 2, T + 1)
    best = np.sqrt(VESSEL.Theta(T) ** 2 @ variances).reshape(-1, 2)
    np.testing.assert_allclose(vessel.prediction.model_error, best, rtol=0.15)
    other = VESSEL.log(600, 1)
    score, y = vessel.score(other), other.outputs[vessel.past_horizon - 1 :]
    np.testing.assert_allclose(score.model_error, best, rtol=0.15)
    changes = np.array([y[1 + step : len(y) - T + step] - y[: -T - 1] for step in range(T + 1)])
    np.testing.assert_allclose(score.persistence_error, np.sqrt(np.mean(changes**2, axis=1)))


def test_the_distance_kappa_is_that_to_fresh_innovations(vessel):
    found = identify(vessel.logs, horizon=T, kappa="distance")
    scale = np.tile(found.problem.channels.output_scale, T + 1)
    fresh = np.random.default_rng(0).normal(0, VESSEL.noise, (100, 2 * T + 2))
    fresh *= np.tile(VESSEL.output_unit, T + 1)
    costs = cdist(found.problem.samples / scale, fresh / scale, "cityblock")
    distance = costs[linear_sum_assignment(costs)].mean()
    assert found.problem.uncertainty.kappa == pytest.approx(distance, rel=0.2)
    assert 0 < vessel.problem.uncertainty.kappa == found.kappas["cross-validated"] < distance / 3


def test_no_policy_needs_less_than_the_least_margin():
    found = identify(OVEN.log(300, 0), horizon=3)
    problem, margin = found.problem, found.least_margins[0]
    first = problem.channels.output_offset[0] + problem.stacked.y0[0] + problem.samples[:, 0].mean()

    def status(share):
        limits = BoxLimits(output_max=[[first + share * margin], [np.inf], [np.inf], [np.inf]])
        return solve_joint(problem.replace(limits=limits), bound="sharp").status

    assert (status(0.99), status(2)) == ("infeasible", "optimal")


def test_several_logs_are_not_joined_end_to_end():
    quiet = Rig(**{**{key: getattr(RIGS["spring"], key) for key in "ABCL"}, "noise": 0})
    found = identify([quiet.log(40, seed) for seed in range(8)], horizon=T)
    assert relative_error(found, quiet) < 1e-8
    assert solve_joint(found.problem, bound="sharp").status == "optimal"


def test_a_log_with_another_sensor_zero_is_shifted_to_the_last():
    first, last = OVEN.log(500, 0), OVEN.log(500, 1)
    found = identify([Log(first.inputs, first.outputs + 30), last], horizon=T)
    assert relative_error(found, OVEN) < 0.05
    assert has_concern(found, "log 1 settles at another level")
    assert found.score(last).model_error[0, 0] == pytest.approx(0.6, rel=0.1)
    assert identify([first, last], horizon=T).concerns == ()


def test_a_dead_time_of_more_than_40_rows_is_found():
    inputs = np.random.default_rng(0).standard_normal(700)
    outputs = np.roll(inputs, 45) + np.random.default_rng(1).normal(0, 0.01, 700)
    assert identify(Log(inputs, outputs), horizon=50).G[45, 0] == pytest.approx(1, abs=0.01)


def test_a_drift_that_no_input_holds_goes_into_the_samples():
    tank = Rig(A=[[1]], B=[[0.2]], C=[[1]], L=[[1]])
    log = tank.log(500, 0, inputs=np.random.default_rng(1).uniform(1, 2, (500, 1)))
    found = identify(log, horizon=T)
    problem, stacked = found.problem, found.problem.stacked
    mean = stacked.y0 + stacked.Theta @ problem.samples.mean(axis=0)
    assert np.diff(mean) == pytest.approx(0.2 * problem.channels.input_offset[0], rel=0.1)
    assert has_concern(found, "drift")


class TestFeedback:
    unstable = Rig(A=[[1.1]], B=[[1]], C=[[1]], L=[[0.8]], noise=0.1)

    @staticmethod
    def pi(y, t):
        return -0.6 * y[t] - 0.05 * y[:t].sum(axis=0)

    def test_a_controller_that_acts_at_once_is_not_taken_for_feedthrough(self):
        log = self.unstable.log(1500, 0, hold=10, feedback=self.pi)
        found, told = identify(log, horizon=T), identify(log, horizon=T, feedthrough=False)
        assert not found.feedthrough and has_concern(found, "under feedback")
        assert relative_error(found, self.unstable) < 0.05
        assert told.concerns == ()
        assert told.problem.uncertainty.gamma1 < found.problem.uncertainty.gamma1

    def test_the_radii_hold_whichever_way_feedthrough_is_read(self, only_radii):
        rig = Rig(A=[[0.7]], B=[[0.5]], C=[[1]], L=[[0.3]], D=[[0.6]], noise=0.1)
        logs = [rig.log(400, x, hold=20, feedback=lambda y, t: -0.5 * y[t - 1]) for x in range(20)]
        misread = [x for log in logs if not (x := identify(log, horizon=T)).feedthrough]
        G = rig.G(T)
        missed = sum(scaled_error(x, G) > x.problem.uncertainty.gamma1 for x in misread)
        assert len(misread) >= 10 and missed <= 2

    @pytest.mark.parametrize("hold", [1, 3])
    def test_feedthrough_in_open_loop_raises_no_doubt(self, hold):
        for seed in range(5):
            found = identify(RIGS["feedthrough"].log(400, seed, hold=hold), horizon=T)
            assert found.feedthrough and not has_concern(found, "feedthrough")

    def test_no_test_signal_is_never_passed_in_silence(self):
        log = self.unstable.log(500, 0, inputs=np.zeros((500, 1)), feedback=self.pi)
        rounded = Log(log.inputs.round(2), log.outputs.round(2))
        assert has_concern(identify(rounded, horizon=T), "inverse of that controller")
        with pytest.raises(InputError, match="feedback with no test signal"):
            identify(log, horizon=T, feedthrough=False)


class TestConcerns:
    log = OVEN.log(500, 0)

    def test_too_short_a_past_leaves_residuals_that_are_not_white(self):
        found = identify(RIGS["spring"].log(500, 0), horizon=T, past_horizon=1)
        assert has_concern(found, "not white")

    def test_the_wrong_input(self):
        found = identify(Log(OVEN.log(500, 1).inputs, self.log.outputs), horizon=T)
        assert has_concern(found, "inputs may have no effect")

    def test_margins_as_wide_as_the_log(self):
        assert has_concern(
            identify(replace(OVEN, noise=1).log(300, 0), horizon=T), "The margin of 'y1' is as wide"
        )

    def test_a_single_step(self):
        log = OVEN.log(500, 0, inputs=np.where(np.arange(500) < 50, 0.0, 1.0)[:, None])
        assert has_concern(identify(log, horizon=T), "no better than its last")

    def test_a_spike_is_named_by_its_row(self):
        outputs = np.where(np.arange(500)[:, None] == 76, -999, self.log.outputs)
        assert has_concern(identify(Log(self.log.inputs, outputs), horizon=T), "'y1' in row 77 ")

    def test_nearly_collinear_inputs(self):
        inputs = np.hstack([self.log.inputs, (self.log.inputs / 20).round()])
        found = identify(Log(inputs, self.log.outputs), horizon=T)
        assert has_concern(found, "'u2' is nearly collinear with 'u1'")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon: expected"),
        ({"horizon": 400}, "too few rows"),
        ({"past_horizon": 200}, "past_horizon: expected at most"),
        ({"confidence": 95}, "confidence: expected a fraction"),
        ({"kappa": 0.1}, "kappa: expected"),
        ({"samples": 0}, "samples: expected"),
        ({"feedthrough": "no"}, "feedthrough: expected"),
        ({"logs": "log.csv"}, "as from read_log"),
        ({"logs": [OVEN.log(200, 0), VESSEL.log(200, 0)]}, "log 2: expected inputs"),
        ({"logs": [OVEN.log(200, 0), OVEN.log(5, 0)]}, "log 2: too few rows"),
        ({"logs": OVEN.log(200, 0, inputs=np.sin(np.c_[:200] / 9))}, "'u1' is collinear"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        identify(**({"logs": OVEN.log(200, 0), "horizon": T} | options))
