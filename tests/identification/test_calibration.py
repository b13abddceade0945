"""The calibration that identify makes, against the plants that made the logs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from simulated_logs import RIGS, heated_room

from pyomo_drsls import InputError, Log, backtest, identify
from pyomo_drsls._identification import calibration as calibrating

OVEN, VESSEL = RIGS["oven"], RIGS["vessel"]
T = 5


def model_errors(problem, inputs):
    """The bound on each row's error for these inputs, from the calibration's own definition."""
    parts, channels, past = problem.calibration, problem.channels, problem.initial
    window = np.hstack([past.outputs - channels.output_offset, past.inputs - channels.input_offset])
    moves = parts.on_inputs @ (inputs - channels.input_offset).ravel() + parts.constant
    return np.linalg.norm(moves + parts.on_past @ window.ravel(), axis=1)


def cvar(values, count):
    return np.sort(values, axis=0)[-count:].mean(axis=0)


def has_concern(found, words):
    return any(words in concern for concern in found.concerns)


def test_the_ellipsoids_cover_the_true_error_at_about_their_confidence():
    ratios = []
    for seed in range(25):
        problem = identify(OVEN.log(400, seed), horizon=T, past_horizon=6).problem
        plan = np.random.default_rng(seed).uniform(-2, 2, (T + 1, 1))
        truth = OVEN.run(plan, np.zeros((T + 1, 1)), OVEN.last_state)[1].ravel()
        inputs, channels = OVEN.input_offset + OVEN.input_unit * plan, problem.channels
        nominal = problem.stacked.G @ (inputs - channels.input_offset).ravel() + problem.stacked.y0
        error = OVEN.output_offset + OVEN.output_unit * truth - channels.output_offset - nominal
        ratios.append(np.abs(error) / model_errors(problem, inputs))
    assert np.mean(np.array(ratios) <= 1) >= 0.9
    # The median of |Gaussian| is 0.34 of its 95% radius. Ellipsoids that are merely huge give less.
    assert 0.25 < np.median(ratios) < 0.45


def test_the_model_error_is_small_where_the_log_has_been_and_large_elsewhere():
    slow = lfilter([1], np.poly([0.9, 0.9]), np.random.default_rng(0).normal(0, 0.03, (600, 1)), 0)
    problem = identify(OVEN.log(600, 1, inputs=slow), horizon=T).problem
    held = np.tile(problem.initial.inputs[-1], (T + 1, 1))
    jumping = held + OVEN.input_unit * slow.std() * (-1) ** np.c_[: T + 1]
    assert model_errors(problem, jumping)[-1] > 5 * model_errors(problem, held)[-1]


def test_a_cut_in_rank_is_an_outer_bound_within_the_logged_range(monkeypatch):
    log = VESSEL.log(600, 0)
    cut = identify(log, horizon=20).problem
    monkeypatch.setattr(calibrating, "_DROPPED", 0.0)
    whole = identify(log, horizon=20).problem
    assert cut.calibration.constant.shape[1] < 0.7 * whole.calibration.constant.shape[1]
    lowest, highest = log.inputs.min(axis=0), log.inputs.max(axis=0)
    noise = cut.calibration.errors.std(axis=0)
    for corner in np.random.default_rng(0).integers(2, size=(100, 21, 2)):
        excess = np.subtract(
            *(model_errors(x, np.where(corner, lowest, highest)) for x in (cut, whole))
        )
        assert np.all(excess >= -1e-9 * noise) and np.all(excess <= 0.1 * noise)


def test_a_hundred_samples_have_the_covariance_and_the_tails_of_the_true_noise():
    rig = replace(VESSEL, degrees_of_freedom=5)
    errors = identify(rig.log(6000, 0), horizon=T).problem.calibration.errors
    innovations = rig.output_unit * rig.innovations(np.random.default_rng(1), 40_000, T + 1)
    truth = innovations.reshape(40_000, -1) @ rig.Theta(T).T
    assert errors.shape == (100, 2 * T + 2)
    # In every direction. A hundred random samples would give 0.45 to 1.8.
    variances = np.linalg.eigvals(np.linalg.solve(np.cov(truth.T), np.cov(errors.T))).real
    assert variances.min() > 0.8 and variances.max() < 1.25
    for side in (1, -1):
        np.testing.assert_allclose(cvar(side * errors, 5), cvar(side * truth, 2000), rtol=0.12)


def test_a_small_tail_keeps_more_samples():
    assert len(identify(OVEN.log(800, 0), horizon=T, tail=0.01).problem.calibration.errors) == 500


def test_kappa_falls_with_rows_unless_the_noise_changes():
    def kappa(rows, growth):
        random = np.random.default_rng(0)
        inputs = random.uniform(-1, 1, (rows, 1))
        noise = OVEN.innovations(random, rows) * np.linspace([1], [growth], rows)
        log = Log(*OVEN.run(inputs, noise)[:2])
        return identify(log, horizon=T, past_horizon=5).problem.calibration.kappa

    assert kappa(4000, 1) < min(kappa(250, 1) / 2, kappa(4000, 3) / 3)


def test_a_change_of_units_scales_the_margins_alone():
    log = VESSEL.log(400, 0)
    other = Log(log.inputs * [1e6, 1e-3] - 7, log.outputs * [1e-5, 1e3] + [0, 273])
    first, second = identify(log, horizon=T), identify(other, horizon=T)
    np.testing.assert_allclose(second.margins, first.margins * [1e-5, 1e3], rtol=1e-4)


def test_the_margins_are_near_the_cvar_of_the_true_noise():
    found = identify(OVEN.log(1500, 0), horizon=T)
    needed = 2.063 * OVEN.noise * OVEN.output_unit * np.linalg.norm(OVEN.Theta(T), axis=1)
    assert np.all(needed < found.margins[:, 0]) and np.all(found.margins[:, 0] < 1.7 * needed)
    assert found.coverage.held


def test_a_plant_that_changes_late_fails_the_check_on_unseen_rows():
    first, second = OVEN.log(600, 0), replace(OVEN, noise=0.2).log(300, 1)
    log = Log(np.vstack([first.inputs, second.inputs]), np.vstack([first.outputs, second.outputs]))
    found = identify(log, horizon=T)
    assert not found.coverage.held and has_concern(found, "did not hold on the last third")


def test_a_log_too_short_to_check_says_so():
    found = identify(OVEN.log(60, 0), horizon=T)
    assert found.coverage is None and found.margins is not None
    assert "too few to try" in found._repr_html_()


def test_a_log_that_predicts_well_is_not_refused_for_a_large_gamma1():
    random = np.random.default_rng(1)
    noise = random.normal(size=(1300, 1))
    smooth = lfilter([1], np.poly([0.9] * 6), noise, axis=0)[300:]
    log = OVEN.log(1000, 0, inputs=smooth / smooth.std())
    found = identify(log, horizon=T)
    assert found.problem.uncertainty.gamma1 > 1e3 and found.coverage.held
    with pytest.raises(InputError, match="do not determine the effect of 'u1'"):
        identify(Log(log.inputs, np.cumsum(OVEN.innovations(random, 1000))), horizon=T)


def test_a_calibration_too_large_to_keep_leaves_the_other_bounds(monkeypatch):
    monkeypatch.setattr(calibrating, "_MOST_VALUES", 100)
    found = identify(OVEN.log(300, 0), horizon=T)
    assert found.problem.calibration is None and has_concern(found, "no calibration")
    assert found.to_dict()["bound"] == "sharp" and found.problem.uncertainty.gamma1 > 0


@pytest.fixture(scope="module")
def found():
    return identify(TestDisturbances.log, horizon=T)


class TestDisturbances:
    log = heated_room(1200, 0)

    def test_the_problem_predicts_what_follows_under_a_forecast(self, found):
        following = heated_room(1200 + T + 1, 0, quiet_from=1200)
        problem = found.problem.replace(forecast=following.disturbances[1200:])
        inputs = (following.inputs[1200:] - problem.channels.input_offset).ravel()
        outputs = problem.stacked.G @ inputs + problem.stacked.y0 + problem.channels.output_offset
        np.testing.assert_allclose(outputs, following.outputs[1200:, 0], atol=0.03)
        assert problem.n_inputs == 1 and problem.channels.disturbances == ("outdoor",)
        assert problem.plant.F[0, 0] == pytest.approx(0.05, abs=0.01) and not found.feedthrough

    def test_measuring_it_narrows_the_margins(self, found):
        blind = identify(Log(self.log.inputs, self.log.outputs), horizon=T)
        assert found.margins[-1, 0] < blind.margins[-1, 0] / 2
        assert found.concerns == () and "taken as exact" in found.notes[0]

    def test_a_forecast_far_from_the_log_widens_the_band(self, found):
        far = Log(self.log.inputs, self.log.outputs, disturbances=self.log.disturbances - 300)
        assert np.all(
            backtest(found.problem, far).width > 2 * backtest(found.problem, self.log).width
        )

    def test_gamma3_covers_the_error_in_its_effect(self, found):
        following = heated_room(1200 + T + 1, 0, quiet_from=1200, held_from=1200)
        problem, channels = found.problem, found.problem.channels
        inputs = (following.inputs[1200:] - channels.input_offset).ravel()
        true_effect = np.r_[0, lfilter([0.5], [1, -0.9], inputs)[:-1]]
        y0 = following.outputs[1200:, 0] - channels.output_offset - true_effect
        error = np.abs(y0 - problem.stacked.y0).sum() / channels.output_scale[0]
        assert error < problem.uncertainty.gamma3 < 0.5

    def test_a_sine_wave_is_a_concern_and_no_refusal(self):
        wave = np.sin(np.arange(1200) / 15)
        found = identify(Log(self.log.inputs, self.log.outputs, disturbances=wave), horizon=T)
        assert has_concern(found, "'v1' follows from its own past")

    @pytest.mark.parametrize(
        ("values", "message"),
        [(0 * log.inputs + 3, "'v1' is constant"), (2 * log.inputs, "'v1' is collinear with 'u1'")],
    )
    def test_one_that_cannot_be_identified_is_named(self, values, message):
        with pytest.raises(InputError, match=f"disturbance {message}"):
            identify(Log(self.log.inputs, self.log.outputs, disturbances=values), horizon=T)


class TestHoles:
    log = OVEN.log(600, 0)

    def with_outputs(self, rows, value=np.nan):
        outputs = self.log.outputs.copy()
        outputs[rows] = value
        return Log(self.log.inputs, outputs)

    def test_the_fit_is_least_squares_on_the_rows_that_are_whole(self):
        y, u = self.log.outputs[:, 0].copy(), self.log.inputs[:, 0]
        y[[50, 51, 300]] = np.nan
        table = np.column_stack([y[1:], y[:-1], u[:-1], np.ones(599)])
        table = np.delete(table, 399, axis=0)
        table = table[~np.isnan(table).any(axis=1)]
        (a, b, _), *_ = np.linalg.lstsq(table[:, 1:], table[:, 0])
        found = identify(Log(u, y, times=np.r_[:400, 450:650]), horizon=2, past_horizon=1)
        assert found.G[:, 0] == pytest.approx([0, b, a * b])
        assert "Left out 3 of 600 rows" in found.notes[0]
        assert all(place in found.notes[0] for place in ("rows 51 to 52", "row 301", "row 401"))

    @pytest.mark.parametrize(("missing", "start"), [([599], 599), ([597], 597), ([596], 600)])
    def test_the_problem_starts_after_the_last_whole_past_window(self, missing, start):
        found = identify(self.with_outputs(missing), horizon=T, past_horizon=3)
        np.testing.assert_array_equal(found.problem.initial.outputs, self.log.outputs[:start][-3:])
        assert found.to_dict()["start"] == start
        assert (f"starts after row {start}" in found.notes[-1]) == (start < 600)

    @pytest.mark.parametrize("missing", [slice(None, None, 7), slice(None), slice(30, None)])
    def test_too_little_left_is_an_error(self, missing):
        with pytest.raises(InputError, match=r"too few rows are left between the holes.*'y1'"):
            identify(self.with_outputs(missing), horizon=T)

    def test_outliers_that_hide_each_other_are_named_and_can_be_left_out(self):
        faulty = self.with_outputs([76, 200, 410, 530], np.c_[[-999, -999, 200, 160]])
        (concern,) = (x for x in identify(faulty, horizon=T).concerns if "--drop-outliers" in x)
        assert all(f"row {row}" in concern for row in (77, 201, 411, 531))
        dropped = identify(faulty, horizon=T, drop_outliers=True)
        missing = identify(self.with_outputs([76, 200, 410, 530]), horizon=T)
        np.testing.assert_array_equal(dropped.margins, missing.margins)
        assert "Outlier (4 rows)" in dropped.notes[0]
