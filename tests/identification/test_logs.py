"""Choosing a log's columns, and checking its clock."""

from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from pyomo_drsls import InputError, Log, identify, read_log
from pyomo_drsls._logs.holes import usable_rows

ROWS = np.arange(300)
RANDOM = np.random.default_rng(0)
U, Y = RANDOM.uniform(0, 100, (2, 300)).round(2)
JITTER = RANDOM.uniform(-1, 1, 300)


def stamps(seconds, form="%H:%M:%S"):
    start = datetime(2024, 3, 1, 23, 58)
    return [(start + timedelta(seconds=float(x))).strftime(form) for x in seconds]


@pytest.fixture
def write(tmp_path):
    def write(columns, header=True):
        lines = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
        path = tmp_path / "log.csv"
        path.write_text("\n".join([",".join(columns)] * header + lines), encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    "inputs", [["Flow (l/s)", "Fan"], ["flow", " FAN"], [2, 4], ["2", "Fan"], "Flow,Fan", "2,4"]
)
def test_columns_by_name_or_position(write, inputs):
    path = write({"Time": ROWS, "Flow (l/s)": U, "T": Y, "Fan": -U, "note": ["ok"] * 300})
    log = read_log(path, inputs=inputs, outputs="T")
    assert (log.input_names, log.output_names) == (("Flow (l/s)", "Fan"), ("T",))
    np.testing.assert_array_equal(log.inputs, np.c_[U, -U])
    np.testing.assert_array_equal(log.outputs[:, 0], Y)


def test_no_header(write):
    log = read_log(write({"t": ROWS / 4, "u": U, "y": Y}, header=False), inputs=2, outputs=3)
    assert (len(log), log.sample_time, log.input_names) == (300, 0.25, ("column 2",))


@pytest.mark.parametrize(
    ("times", "sample_time"),
    [
        (ROWS + 0.1 * JITTER, 1),
        (ROWS + 0.4 * JITTER, 1),
        (np.cumsum(3 + 0.5 * JITTER), 3),
        (1.7e12 + 250 * ROWS, 250),
        (stamps(2 * ROWS), 2),
        (stamps(2 * ROWS, "%Y-%m-%d %H:%M:%S"), 2),
        *((stamps(period * ROWS), period) for period in (0.2, 0.9, 1.05, 1.5, 2.5)),
    ],
)
def test_an_even_rate_is_accepted_however_it_is_stamped(write, times, sample_time):
    log = read_log(write({"Time": times, "u": U, "y": Y}), inputs="u", outputs="y")
    assert log.sample_time == pytest.approx(sample_time, rel=0.02)


def stretches(log, fewest=1):
    return [(stretch.start, stretch.stop) for stretch in usable_rows(log, fewest).stretches]


@pytest.mark.parametrize(
    ("times", "starts", "sample_time"),
    [
        (ROWS + (ROWS >= 150), [150], 1),
        (ROWS + (ROWS >= 150) + 0.2 * JITTER, [150], 1),
        (ROWS + (ROWS >= 299), [299], 1),
        (ROWS + 20 * (ROWS // 30), range(30, 300, 30), 1),
        (ROWS + ROWS // 40, range(40, 300, 40), 1),
        (900 * (ROWS + ROWS // 7), range(7, 300, 7), 900),
        (ROWS + np.searchsorted([20, 21, 31, 200, 210, 280], ROWS), [21, 22, 32, 201, 211, 281], 1),
        (stamps(0.25 * ROWS + 5 * (ROWS >= 100)), [100], 0.25),
        (stamps(1.5 * ROWS + 60 * (ROWS >= 100)), [100], 1.5),
        (stamps(900 * ROWS - 3600 * (ROWS >= 100), "%Y-%m-%d %H:%M"), [100], 900),
    ],
)
def test_a_gap_in_time_starts_a_new_stretch(write, times, starts, sample_time):
    log = read_log(write({"Time": times, "u": U, "y": Y}), inputs="u", outputs="y")
    assert stretches(log) == list(pairwise([0, *starts, 300]))
    assert log.sample_time == pytest.approx(sample_time, rel=0.03)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (ROWS % 200, "time runs backwards in row 202"),
        (stamps(-ROWS, "%Y-%m-%d %H:%M:%S"), "time runs backwards in row 3"),
        (np.minimum(ROWS, 200 + (ROWS - 200) / 2), "sample time changes in row 203"),
        (np.maximum(ROWS, 200 + (ROWS - 200) * 3), "sample time changes in row 203"),
    ],
)
def test_an_uneven_rate_is_refused_at_its_row(write, times, message):
    path = write({"Time": times, "u": U, "y": Y})
    with pytest.raises(InputError, match=message):
        read_log(path, inputs="u", outputs="y")
    assert read_log(path, inputs="u", outputs="y", time=False).sample_time is None


def test_holes_are_left_out_and_accounted_for(write):
    rows = np.r_[:100, 99, 100:200, 210:250, 245:300]
    times = np.array(stamps(60 * rows, "%Y-%m-%d %H:%M"), dtype=object)
    u, y = U[rows].astype(object), Y[rows].astype(object)
    u[0], y[40], y[43], times[150], y[-1] = "NaN", "", "#N/A", "", "nan"
    path = write({"time": times, "u": u, "v": -U[rows], "y": y})
    log = read_log(path, inputs="u", outputs="y", disturbances="v")
    assert (len(log), log.sample_time, log.disturbance_names) == (296, 60, ("v",))
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == [40, 43, 295]
    assert stretches(log, 5) == [(1, 40), (44, 100), (101, 150), (151, 201), (201, 241), (246, 295)]
    found = usable_rows(log, 5)
    assert found.n_left_out == 13
    for part in (
        "Left out 13 of 296 rows",
        "No value of 'y' (3 rows): row 42 (2024-03-02 00:38:00)",
        "Repeated (6 rows): row 102 (2024-03-02 01:37:00), rows 243 to 247",
        "A gap in time: before row 203",
        "under 5 rows (2 rows): rows 43 to 44",
    ):
        assert part in found.summary
    assert sum(hole["rows"] for hole in found.to_dict()["holes"]) == 13


def test_a_clock_is_found_under_any_name_and_ahead_of_a_row_counter(write):
    path = write({"n": ROWS, "u": U, "Zeit": 2 * ROWS + 9 * (ROWS > 9), "y": Y})
    assert stretches(read_log(path, inputs="u", outputs="y")) == [(0, 10), (10, 300)]
    assert read_log(path, inputs="u", outputs="y", time="n").sample_time == 1


def test_a_meter_or_a_setting_is_not_a_clock(write):
    path = write({"energy": np.cumsum(U + 50), "time_constant": 0 * ROWS + 3, "u": U, "y": Y})
    assert read_log(path, inputs="u", outputs="y").sample_time is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "y"}, "'y' is chosen twice"),
        ({"time": "u"}, "'u' is chosen twice"),
        ({"inputs": 0}, "position from 1"),
        ({"inputs": 1.5}, "inputs: expected a column"),
        ({"outputs": []}, "outputs: expected at least one"),
    ],
)
def test_bad_columns(write, options, message):
    with pytest.raises(InputError, match=message):
        read_log(write({"u": U, "y": Y}), **({"inputs": "u", "outputs": "y"} | options))


def test_arrays_are_checked():
    with pytest.raises(InputError, match="outputs: expected 300 rows"):
        Log(U, Y[1:])
    with pytest.raises(InputError, match="disturbances: expected 300 rows"):
        Log(U, Y, disturbances=Y[1:])
    assert Log(U, Y).disturbances.shape == (300, 0)
    with pytest.raises(InputError, match="log 2: expected a sample time of 1,"):
        identify([Log(U, Y, times=ROWS), Log(U, Y, times=2 * ROWS)], horizon=3)


TWO_RATES = np.cumsum(np.repeat([0.1, 1], [180, 120])).round(1)
ANY_RATE = np.cumsum(RANDOM.exponential(size=300)).round(3)


@pytest.mark.parametrize(
    ("name", "times"),
    [("ProgTime", TWO_RATES), ("x", TWO_RATES), ("Total_Time(s)", ANY_RATE), ("Laufzeit", -ROWS)],
)
def test_an_uneven_clock_is_noticed_by_its_name_or_its_values(write, name, times):
    path = write({"n": ROWS, "u": U, name: times, "y": Y})
    try:
        log = read_log(path, inputs="u", outputs="y")
    except InputError as error:
        assert repr(name) in str(error)
    else:
        np.testing.assert_array_equal(log.times, times)
        assert "Left out" in log.notes[0]


def test_a_column_that_may_be_a_clock_is_a_concern_unless_it_sums_a_signal(write):
    path = write({"x": ANY_RATE, "u": U, "y": Y})
    assert "'x' runs like an uneven clock" in read_log(path, inputs="u", outputs="y").notes[0]
    assert not read_log(path, inputs="u", outputs="y", time=False).notes
    power = np.repeat([1, 3, 2], 100)
    log = read_log(write({"x": np.cumsum(power), "u": power, "y": Y}), inputs="u", outputs="y")
    assert log.sample_time is None and not log.notes


def test_a_clock_that_runs_on_is_preferred_to_one_that_starts_again(write):
    times = ROWS / 2 + 9 * (ROWS > 9)
    path = write({"Step_Time": ROWS % 100 / 2, "Test_Time": times, "u": U, "y": Y})
    assert stretches(read_log(path, inputs="u", outputs="y")) == [(0, 10), (10, 300)]
