"""Backtests, against the certificate whose margins they show."""

import json
from dataclasses import replace

import numpy as np
import pytest
from simulated_logs import RIGS, heated_room

import pyomo_drsls as drsls
from pyomo_drsls import InputError, Log, backtest, identify

OVEN, VESSEL = RIGS["oven"], RIGS["vessel"]
T = 4


@pytest.fixture(scope="module")
def vessel():
    return identify(VESSEL.log(600, 0), horizon=T).problem


@pytest.fixture(scope="module")
def room():
    return identify(heated_room(500, 0), horizon=T).problem


def known_oven(**changes):
    """The true model, in its own units, with true samples."""
    arguments = {
        "horizon": T,
        "plant": drsls.Plant(OVEN.A, OVEN.B, OVEN.C, OVEN.L),
        "initial": drsls.InitialState(0),
        "samples": np.random.default_rng(0).normal(0, OVEN.noise, (4000, T + 1)),
        "uncertainty": drsls.Uncertainty(),
        "cost": drsls.NormCost(output_weights=1),
    }
    return drsls.Problem(**arguments | changes)


def plain_oven_log(rows):
    random = np.random.default_rng(1)
    return Log(*OVEN.run(random.uniform(-1, 1, (rows, 1)), OVEN.innovations(random, rows))[:2])


@pytest.mark.parametrize("case", ["vessel", "room", "shorter", "forecast errors"])
@pytest.mark.parametrize("tail", [0.05, 0.333])
def test_a_limit_on_the_edge_of_the_band_is_just_met(vessel, room, case, tail):
    problem, log = (vessel, VESSEL.log(60, 1)) if case == "vessel" else (room, heated_room(60, 1))
    if case == "shorter":
        problem = problem.replace(horizon=2, samples=problem.samples[:, :3])
    if case == "forecast errors":
        problem = problem.replace(
            forecast_errors=np.random.default_rng(0).normal(1, 1, (30, T + 1))
        )
    found, lags, steps = (
        backtest(problem, log, tail),
        len(problem.initial.inputs),
        problem.horizon + 1,
    )
    for index in (0, -1):
        start = found.starts[index]
        past, ahead = slice(start - lags, start), slice(start, start + steps)
        moved = problem.replace(
            initial=drsls.PastWindow(log.inputs[past], log.outputs[past], log.disturbances[past]),
            forecast=log.disturbances[ahead] if problem.n_disturbances else None,
            limits=drsls.BoxLimits(output_min=found.lower[index], output_max=found.upper[index]),
            grouping="each",
            cvar_tail=tail,
        )
        gain = np.zeros((steps * problem.n_inputs, steps * problem.n_outputs))
        policy = drsls.Policy(gain, log.inputs[ahead].ravel(), problem.horizon)
        limits = drsls.evaluate_policy(moved, policy, bound="calibrated").limits
        assert [x.value for x in limits] == pytest.approx([0] * 2 * found.lower[0].size, abs=1e-9)
        np.testing.assert_array_equal(found.measured[index], log.outputs[ahead])


def test_a_band_uses_no_output_from_its_own_step_0_on(vessel):
    log = VESSEL.log(80, 1)
    changed = Log(log.inputs, log.outputs + VESSEL.output_unit * (np.c_[:80] >= 40))
    before, after = backtest(vessel, log), backtest(vessel, changed)
    for edge in ("lower", "upper"):
        is_same = np.all(getattr(before, edge) == getattr(after, edge), axis=(1, 2))
        np.testing.assert_array_equal(is_same, before.starts <= 40)


def test_an_exact_model_is_passed_as_often_as_a_gaussian_passes_its_cvar():
    found = backtest(known_oven(), plain_oven_log(6000))
    assert np.mean([found.above, found.below]) == pytest.approx(0.0196, abs=0.004)
    np.testing.assert_allclose(found.width, found.needed_width, rtol=0.07)
    assert found.held and found.verdict.startswith("The band held")


def test_it_says_plainly_where_a_band_did_not_hold(vessel):
    log = replace(VESSEL, B=VESSEL.B * [[1], [1], [3]]).log(300, 1)
    found = backtest(vessel, log)
    assert not found.held and "did NOT hold" in found.verdict and "'y2' was above" in found.verdict
    assert "'y1'" not in found.verdict
    content = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert content["above"] == np.mean(found.measured > found.upper, axis=0).tolist()
    assert content["held"] is False and "did NOT hold" in found._repr_html_()


def test_windows_keep_clear_of_holes_and_are_otherwise_the_same(vessel):
    log, lags = VESSEL.log(120, 1), len(vessel.initial.inputs)
    inputs = np.where(np.c_[:120] == 30, np.nan, log.inputs)
    whole, holed = (
        backtest(vessel, log),
        backtest(vessel, Log(inputs, log.outputs, times=np.r_[:80, 90:130])),
    )
    expected = np.r_[lags : 30 - T, 31 + lags : 80 - T, 80 + lags : 120 - T]
    np.testing.assert_array_equal(holed.starts, expected)
    np.testing.assert_allclose(holed.upper, whole.upper[expected - lags], rtol=1e-12)
    assert "Left out 1 of 120 rows" in holed.notes[0]


def test_an_outlier_is_named_and_can_be_left_out(vessel):
    log = VESSEL.log(300, 1)
    faulty = Log(log.inputs, np.where(np.c_[:300] == 99, [1, 0], 1) * log.outputs)
    assert "'y2' in row 100 " in backtest(vessel, faulty).notes[0]
    dropped = backtest(vessel, faulty, drop_outliers=True)
    assert dropped.measured.min() > 0 and "Outlier (1 row): row 100" in dropped.notes[0]


def test_channels_are_matched_by_name(vessel):
    log = VESSEL.log(60, 1)
    swapped = Log(log.inputs, log.outputs[:, ::-1], output_names=["y2", "y1"])
    np.testing.assert_array_equal(backtest(vessel, swapped).upper, backtest(vessel, log).upper)
    crossed = Log(log.outputs, log.inputs, input_names=["y1", "y2"], output_names=["u1", "u2"])
    with pytest.raises(InputError, match="expected the problem's outputs"):
        backtest(vessel, crossed)


def test_the_table_has_a_row_per_window_and_step(vessel):
    pytest.importorskip("pandas")
    found = backtest(vessel, VESSEL.log(60, 1))
    row = found.to_dataframe().loc[found.starts[3], 2]
    assert (row["upper", "y2"], row["measured", "y1"]) == (
        found.upper[3, 2, 1],
        found.measured[3, 2, 0],
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tail": 0}, "tail: expected a fraction"),
        ({"log": "log.csv"}, "log: expected"),
        ({"log": plain_oven_log(9)}, "too few rows: a window needs 13"),
        ({"log": VESSEL.log(50, 0)}, "expected the problem's outputs"),
        ({"log": heated_room(50, 0)}, "expected the problem's disturbances"),
        ({"problem": known_oven(uncertainty=drsls.Uncertainty(gamma1=0.1))}, "no calibration"),
        ({"problem": known_oven(plant=known_oven().stacked, initial=None)}, "a stacked plant"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        backtest(**{"problem": known_oven(), "log": plain_oven_log(50)} | changes)


def test_a_log_at_another_step_than_the_saved_fit_is_refused(tmp_path):
    rig = OVEN.log(900, 0)
    log = Log(rig.inputs, rig.outputs, times=np.datetime64("2024-01-01T00:00") + np.arange(900))
    problem = drsls.load_problem(identify(log.resample("2min"), horizon=T).save(tmp_path))
    with pytest.raises(InputError, match=r"expected a sample time of 120, .* got 60 s"):
        backtest(problem, log)
    assert len(backtest(problem, log.resample(120)).starts) > 400


def test_a_problem_that_starts_from_a_state_looks_back_as_far_as_its_calibration():
    on_oldest_output = np.zeros((T + 1, 1, 2 * 30))
    on_oldest_output[..., 0] = 1
    problem = known_oven(calibration=drsls.Calibration(on_past=on_oldest_output))
    log = plain_oven_log(50)
    found = backtest(problem, log)
    widening = (found.upper - found.lower)[:, 0] - backtest(known_oven(), log).width[0]
    np.testing.assert_allclose(widening, 2 * np.abs(log.outputs[: 20 - T]), atol=1e-12)
