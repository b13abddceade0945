"""A schedule's times, against the sample time of the model."""

import numpy as np
import pandas as pd
import pytest

import pyomo_drsls as drsls
from pyomo_drsls._control.closed_loop.schedule_table import read_schedule

ROWS = np.arange(8.0)
COLUMNS = {"y1 reference": ROWS, "y1 max": 9 + ROWS % 3, "u1 price": ROWS}


def read(schedule, sample_time=3600):
    calibration = drsls.Calibration(sample_time=sample_time)
    return read_schedule(schedule, drsls.load_problem("tiny").replace(calibration=calibration))


def stamped(step):
    return pd.DataFrame(COLUMNS, pd.date_range("2025-02-03", periods=8, freq=step))


def test_finer_rows_are_merged_and_coarser_ones_are_held(tmp_path):
    (quarters := stamped("15min")).to_csv(tmp_path / "schedule.csv")
    for source in (quarters, tmp_path / "schedule.csv", {"Time (min)": 15 * ROWS} | COLUMNS):
        with pytest.warns(drsls.DRSLSWarning, match="so it was resampled"):
            found = read(source)
        assert [x.ravel().tolist() for x in found.values.values()] == [[0, 4], [9, 9], [1.5, 5.5]]
        assert found.unused == ()
    with pytest.warns(drsls.DRSLSWarning, match="steps of 7200 s"):
        assert read(stamped("2h")).values["input", "price"].ravel().tolist() == [*ROWS.repeat(2)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "schedule",
    [stamped("1h"), {"hour": (ROWS + 20) % 24} | COLUMNS, {"t": ROWS, "x": ROWS**2} | COLUMNS],
)
def test_rows_at_the_models_step_are_its_steps(schedule):
    assert read(schedule).values["input", "price"].ravel().tolist() == ROWS.tolist()


def test_a_model_whose_unit_of_time_is_unknown_takes_a_row_as_a_step():
    with pytest.warns(drsls.DRSLSWarning, match="perhaps in another unit"):
        assert read(stamped("15min"), sample_time=15).n_rows == 8


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (stamped("1h")[::-1], "oldest row first, but row 2 is -3600 s after"),
        (stamped("1h").iloc[[0, 1, 2, 5, 6]], "row 4 is 10800 s after"),
        ({"hour": [0, 6, 8, 17], "y1 reference": [1, 2, 3, 4]}, "expected even steps"),
        ({"time": ["08:00", "", "10:00"], "y1 reference": [1, 2, 3]}, "row 2 has no time"),
        (stamped("25min"), "steps of 1500 s, and the model's are 3600; resample"),
    ],
)
def test_other_times_are_refused(schedule, message):
    with pytest.raises(drsls.InputError, match=message):
        read(schedule)


@pytest.mark.parametrize(
    "table",
    ["hour,y1 max\n0,1\n1,2", "| hour | y1 max |\n|:--|--:|\n| 0 | 1 |\n| 1 | 2 |"],
)
def test_a_schedule_in_a_markdown_fence(tmp_path, table):
    (path := tmp_path / "schedule.md").write_text(
        f"Here are 2, as asked:\n```csv\n{table}\n```\nBye."
    )
    assert read(path).values["output", "max"].ravel().tolist() == [1, 2]
