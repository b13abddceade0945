"""A log from pandas, at another step, and with a clock that changes its rate. All are simulated."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pyomo_drsls import InputError, Log
from pyomo_drsls._logs.holes import usable_rows

pd = pytest.importorskip("pandas")

RANDOM = np.random.default_rng(0)
U, Y = RANDOM.normal(size=(2, 1000))
TABLE = pd.DataFrame(
    {"heater": U, "room": Y, "wall": -Y}, pd.date_range("2024-10-26", periods=1000, freq="5min")
)


def stretches(log):
    return [(stretch.start, stretch.stop) for stretch in usable_rows(log).stretches]


def notices_a_change(times):
    try:
        log = Log(U, Y, times=times)
    except InputError as error:
        return "sample time changes" in str(error)
    return bool(log._concerns)


@pytest.mark.parametrize("ratio", [0.5, 0.8, 1.05, 1.2, 1.39, 1.5, 2, 5])
@pytest.mark.parametrize("rows", [slice(500, None), slice(150), slice(400, 600)])
def test_a_change_of_rate_is_noticed(ratio, rows):
    intervals = np.ones(1000)
    intervals[rows] = ratio
    assert notices_a_change(np.cumsum(intervals) + 0.01 * U)


def test_a_change_of_rate_is_placed_and_a_drift_is_noticed():
    (concern,) = Log(U, Y, times=np.cumsum(np.repeat([1, 1.2], [700, 300])))._concerns
    assert "from 1 to 1.2 near row 701" in concern
    assert notices_a_change(np.cumsum(np.linspace(1, 1.2, 1000)))


@pytest.mark.parametrize("ratio", [1.1, 1.2, 1.5])
def test_a_change_of_rate_is_noticed_under_a_clock_of_whole_seconds(ratio):
    assert notices_a_change(np.floor(np.cumsum(np.repeat([1, ratio], 500))))


def test_every_lost_row_is_found_even_among_many():
    kept = np.sort(np.random.default_rng(0).choice(1330, 1000, replace=False))
    starts = [start for start, _ in stretches(Log(U, Y, times=kept))]
    assert starts == [0, *(np.flatnonzero(np.diff(kept) > 1) + 1)]


def test_jitter_and_rounding_are_no_change_of_rate():
    rows = np.arange(1000)
    for seed in range(20):
        noise = np.random.default_rng(seed).uniform(-1, 1, 1000)
        rate = 0.3 + seed / 7
        for times in (rows + 0.3 * noise, np.cumsum(1 + 0.3 * noise), np.floor(rate * rows)):
            assert not notices_a_change(times)


def test_a_resampled_log_obeys_the_plant_at_the_new_step():
    u = np.repeat(U[:200], 5)
    y = lfilter([0, 0.1], [1, -0.9], u)
    log = Log(u, y, times=60 * np.arange(1000)).resample(300)
    assert (len(log), log.sample_time) == (200, 300)
    expected = 0.9**5 * log.outputs[:-1] + (1 - 0.9**5) * log.inputs[:-1]
    np.testing.assert_allclose(log.outputs[1:], expected, atol=1e-12)
    np.testing.assert_array_equal(Log(u, y).resample(5).outputs, log.outputs)


def test_resampling_evens_out_a_change_of_rate():
    times = np.r_[0, np.cumsum(np.repeat([1, 1.2], [500, 499]))]
    log = Log(U, 3 * times, times=times).resample(2)
    np.testing.assert_allclose(log.outputs[:, 0], 6 * np.arange(len(log)))
    assert log.inputs[250, 0] == pytest.approx((1.2 * U[500] + 0.8 * U[501]) / 2)
    assert (stretches(log), log._concerns) == ([(0, len(log))], ())


def test_resampling_counts_short_losses_and_keeps_long_ones_as_holes():
    u = U.copy()
    u[[13, *range(52, 58)]] = np.nan
    log = Log(u, Y, times=np.arange(1000)).resample(10)
    assert np.flatnonzero(np.isnan(log.inputs)).tolist() == [5]
    assert log.inputs[1, 0] == pytest.approx((U[10:20].sum() - U[13] + U[12]) / 10)
    assert "In 1 step(s), readings were lost" in usable_rows(log).summary


def test_a_channel_that_is_logged_less_often_has_no_holes_at_its_own_step():
    log = Log(U, np.where(np.arange(1000) % 5, np.nan, Y), times=np.arange(1000)).resample(5)
    np.testing.assert_array_equal(log.outputs[:, 0], Y[::5])


def test_names_and_times_come_from_pandas_and_go_back():
    log = Log(TABLE.heater, TABLE[["room", "wall"]].convert_dtypes())
    assert (log.input_names, log.output_names) == (("heater",), ("room", "wall"))
    assert log.sample_time == 300
    pd.testing.assert_frame_equal(
        log.to_dataframe()[TABLE.columns], TABLE, check_names=False, check_freq=False
    )
    assert len(log.between("2024-10-27", TABLE.index[300])) == 13
    swapped = Log(TABLE.heater, TABLE[["room", "wall"]], output_names=pd.Index(["wall", "room"]))
    np.testing.assert_array_equal(swapped.outputs[:, 0], -Y)
    assert Log(TABLE.heater.rename("value"), TABLE.room.rename("value")).input_names == ("u1",)


@pytest.mark.parametrize(
    "index",
    [
        TABLE.index.tz_localize("UTC").tz_convert("Europe/Berlin"),
        TABLE.index.to_period(),
        TABLE.index - TABLE.index[0],
        TABLE.index.astype(str),
        pd.Index(300.0 * np.arange(1000)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_of_times_shows_its_gaps(index):
    table = TABLE.set_axis(index).iloc[np.r_[:600, 603:1000]]
    for log in (Log(table.heater, table.room), Log(U[3:], Y[3:], times=table.index.to_series())):
        assert (log.sample_time, stretches(log)) == (300, [(0, 600), (600, 997)])


def test_rows_dropped_from_a_table_are_not_joined():
    table = TABLE.reset_index().drop([10, 11, 500])
    assert stretches(Log(table.heater, table.room)) == [(0, 10), (10, 498), (498, 997)]


def test_on_off_inputs_with_missing_values():
    for on_off in (
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series(["on", None, "OFF"], dtype="category"),
        pd.DataFrame({"fan": [1, pd.NA, 0]}, dtype="Int64"),
        [True, None, False],
    ):
        np.testing.assert_array_equal(Log(on_off, Y[:3]).inputs[:, 0], [1, np.nan, 0])
    assert Log(U > 0, Y).inputs.sum() == np.sum(U > 0)


def test_signals_at_different_times_are_not_paired_in_silence():
    with pytest.raises(InputError, match="outputs: expected the index of the inputs"):
        Log(TABLE.heater, TABLE.room[::-1])
    assert "00:05:00 ahead" in Log(TABLE.heater[:-1], TABLE.room[1:])._concerns[0]


def test_a_zone_survives_the_way_back_to_pandas():
    table = TABLE.tz_localize("UTC").tz_convert("Europe/Berlin")
    log = Log(table.heater, table.room)
    assert str(log.to_dataframe().index.tz) == "Europe/Berlin"
    assert (log.to_dataframe().index == table.index).all()
    assert (log.resample("1h").to_dataframe().index == table.index[::12][:83]).all()
    assert Log(TABLE.heater, TABLE.room).to_dataframe().index.tz is None
