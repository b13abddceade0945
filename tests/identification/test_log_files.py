"""Simulated logs, saved as building systems, controllers, MATLAB and spreadsheets export them."""

import io
import struct
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from pyomo_drsls import InputError, MissingExtraError, read_log
from pyomo_drsls._logs.holes import usable_rows

ROWS = np.arange(200)
RANDOM = np.random.default_rng(0)
U, Y = RANDOM.integers(0, 2, 200).astype(float), RANDOM.uniform(18, 24, 200).round(2)
# Every 15 minutes, but for a whole day that is missing after row 120.
SECONDS = 900 * ROWS + 86_400 * (ROWS >= 120)
DATES = [datetime(2024, 3, 1, 22) + timedelta(seconds=int(x)) for x in SECONDS]
SERIAL = 45_352 + 22 / 24 + SECONDS / 86_400


def spelt(form):
    return [date.strftime(form) for date in DATES]


def text(columns, separator=","):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows).encode()


def timed(times, name="time", **columns):
    return text({name: times, "u": U, "y": Y} | columns, ";")


def xlsx(columns, number_format=None, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    for cell in book.active["A"][1:] if number_format else ():
        cell.number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


def mat(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def npy(**fields):
    np.save(file := io.BytesIO(), np.rec.fromarrays(list(fields.values()), names=list(fields)))
    return file.getvalue()


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(code, name, shape, content):
    head = element(6, struct.pack("<II", code, 0)) + element(5, struct.pack("<ii", *shape))
    return element(14, head + element(1, name) + content)


def matlab_object(name, kind):
    """As MATLAB saves a string, a datetime or a timetable: a reference to bytes at the end."""
    reference = matrix(13, b"", (6, 1), element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
    names = b"".join(element(1, x) for x in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)


OBJECT_BYTES = matrix(9, b"", (1, 200), element(2, bytes(200)))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "log").write_bytes(content)
        return read_log(path, **{"inputs": "u", "outputs": "y"} | options)

    return read


def stretches(log):
    return [(stretch.start, stretch.stop) for stretch in usable_rows(log).stretches]


SIGNALS = np.array([(U[:, None], "u"), (Y[:, None], "y")], [("values", "O"), ("label", "O")])
EXPORTS = {
    "date and time apart": text(
        {"Date": spelt("%d.%m.%Y"), "Time": spelt("%H:%M:%S"), "u": U, "y": Y}
    ),
    "the same in German": text(
        {"Datum": spelt("%d.%m.%y"), "Uhrzeit": spelt("%H:%M"), "u": U, "y": Y}
    ),
    "the same in a workbook": xlsx(
        {"Date": [x.date() for x in DATES], "Time": [x.time() for x in DATES], "u": U, "y": Y}
    ),
    "zone's name": timed(spelt("%d-%b-%y %I:%M:%S %p EST")),
    "weekday": timed(spelt("%a, %d %b %Y %H:%M:%S +0100")),
    "milliseconds after a colon": timed(spelt("%Y/%m/%d %H:%M:%S:000")),
    "clock first": timed(spelt("%H:%M:%S %d/%m/%Y")),
    "C's ctime": timed([date.ctime() for date in DATES]),
    "dots in the clock": timed(spelt("%d.%m.%Y %H.%M.%S")),
    "a PLC's date and time": timed(spelt("DT#%Y-%m-%d-%H:%M:%S")),
    "writetimetable with durations": text({"Time": [f"{x} sec" for x in SECONDS], "u": U, "y": Y}),
    "spaces between all": text({"date time": DATES, "u": U, "y": Y}, " "),
    "LabVIEW": text({"X_Value": SECONDS, "u": U, "y": Y}, "\t").replace(b"\n", b"\tComment\n", 1),
    "rows of settings under the names": timed(DATES).replace(b"\n", b"\nTS;a;b\n;Smp;Avg\n", 1),
    "hour of the day": text({"hour": ROWS % 24, "s": SECONDS, "u": U, "y": Y}),
    "compact dates": timed(spelt("%Y%m%d%H%M%S")),
    "serial dates": timed(SERIAL),
    "rounded serial dates": timed(SERIAL.round(5), "x"),
    "serial dates in a workbook": xlsx({"time": SERIAL, "u": U, "y": Y}),
    "Unix time": timed(1_709_330_400 + SECONDS),
    "on and off": timed(DATES, u=np.where(U, "ON", "Off")),
    "true and false in a workbook": xlsx({"time": DATES, "u": (U > 0).tolist(), "y": Y}),
    "units in the cells": timed(DATES, u=[f"{x:.0f} %" for x in U], y=[f"{x} °C" for x in Y]),
    "clock past midnight": xlsx({"time": SERIAL - 45_352, "u": U, "y": Y}, "hh:mm:ss"),
    "elapsed hours": xlsx({"time": SERIAL - 45_352, "#u": U, "y": Y}, "[h]:mm:ss"),
    "clock past midnight, from 1904": xlsx(
        {"time": SERIAL - 45_352, "u": U, "y": Y}, "hh:mm", datetime(1904, 1, 1)
    ),
    "struct": mat({"run": {"t": SECONDS, "u": U, "y": Y, "name": "rig", "gains": [1, 2]}}),
    "struct in a struct, and datenum": mat(
        {"a": {"time": SERIAL + 693_960, "io": {"u": U > 0, "y": Y[:, None]}}}, do_compression=True
    ),
    "struct for each row": mat(
        {"rows": np.rec.fromarrays([spelt("%d-%b-%Y %H:%M:%S"), U, Y], names="time,u,y")}
    ),
    "Simulink's structure with time": mat({"out": {"time": SECONDS, "signals": SIGNALS}}),
    "variables of other sizes": mat({"A": np.eye(3), "t": SECONDS, "u": U, "y": Y, "z": Y[:9]}),
    "objects": mat({"t": SECONDS, "u": U, "y": Y})
    + matlab_object(b"note", b"string")
    + matlab_object(b"TT", b"timetable")
    + OBJECT_BYTES,
    "records with dates": npy(time=np.array(DATES, "M8[ns]"), u=U > 0, y=Y, note=["ok"] * 200),
    "records with text": npy(time=np.array(spelt("%Y-%m-%dT%H:%M"), "S"), u=U, y=Y),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_each_export_gives_the_same_log(read, form):
    log = read(EXPORTS[form])
    np.testing.assert_array_equal(np.c_[log.inputs, log.outputs], np.c_[U, Y])
    assert log.sample_time == pytest.approx(900, rel=1e-4)
    assert stretches(log) == [(0, 120), (120, 200)]
    assert not log._concerns


def test_serial_dates_are_named_and_other_numbers_are_left_alone(read):
    assert "serial dates, which count days" in usable_rows(read(timed(SERIAL))).summary
    since_midnight = read(timed(45_000 + ROWS / 10))
    assert since_midnight.sample_time == pytest.approx(0.1)
    assert "the sample time is in days" in usable_rows(since_midnight).summary
    assert "the sample time is in days" in usable_rows(read(timed(ROWS / 96))).summary
    assert read(timed(45_000 + ROWS / 10), time_format="excel").sample_time == pytest.approx(8640)
    assert read(timed(SERIAL), time_format="s").sample_time == pytest.approx(1 / 96)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_records_with_any_name_and_monthly_dates(read):
    log = read(npy(time=np.datetime64("2024-01") + ROWS, u=U, θ=Y), outputs="θ")
    assert log.sample_time == pytest.approx(365.25 * 86_400 / 12, rel=1e-3)
    assert stretches(log) == [(0, 200)]


def test_what_only_matlab_can_read_is_refused_with_the_command_that_saves_it(read):
    timetable = matlab_object(b"note", b"string") + matlab_object(b"TT", b"timetable")
    for variables in ({}, {"Ts": 1}):
        with pytest.raises(InputError, match=r"writetimetable\(TT, 'log.csv'\)"):
            read(mat(variables) + timetable + OBJECT_BYTES)
    clock = matlab_object(b"t", b"datetime")
    fields = element(5, struct.pack("<i", 8)) + element(1, b"t".ljust(8, b"\0"))
    inside = matrix(2, b"s", (1, 1), fields + matlab_object(b"", b"datetime"))
    for content, name in ((clock, "t"), (inside, "s.t")):
        log = read(mat({"u": U, "y": Y}) + content + OBJECT_BYTES)
        assert f"Save posixtime({name})" in log._concerns[0]


def test_one_of_several_runs_is_chosen_by_its_path_or_as_the_sheet(read):
    runs = mat({"a": {"u": U, "y": Y}, "b": {"u": U[:50], "y": -Y[:50]}})
    for options in ({"inputs": "b.u", "outputs": "b.y"}, {"sheet": "b"}):
        np.testing.assert_array_equal(read(runs, **options).outputs[:, 0], -Y[:50])
    with pytest.raises(InputError, match=r"'a.u' \(1 × 200\)"):
        read(runs)
    with pytest.raises(InputError, match="expected a sheet named b, got 'Sheet'"):
        read(xlsx({"u": U, "y": Y}), sheet="b")


def test_a_logger_s_own_faults_become_holes(read):
    y = Y.astype(object)
    y[[0, 20, 30, 40, 50]] = "I/O Timeout", "Bad", "unavailable", -9999, "Ausfall"
    lines = timed(DATES, y=y).splitlines(keepends=True)
    content = b"".join([*lines[:121], lines[0], *lines[121:]])[:-9]
    with pytest.raises(InputError, match=r"row 52.*'Ausfall'.*--missing"):
        read(content)
    log = read(content, missing=[-9999, "ausfall"])
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == [0, 20, 30, 40, 50, 120, 200]


def test_a_footer_is_left_out_and_an_empty_column_is_refused(read):
    log = read(timed(DATES, "") + b"Total;97;4200\n;;\nMax;1;24\nEnd of report\n")
    assert (log.sample_time, stretches(log)) == (900, [(0, 120), (120, 200)])
    with pytest.raises(InputError, match="'y' has no value in any row"):
        read(timed(DATES, y=[""] * 200))


def test_rows_before_an_unused_column_begins_are_kept(read):
    assert len(read(timed(DATES, late=[""] * 60 + [1] * 140, later=[""] * 70 + [1] * 130))) == 200


def test_stated_marks_and_formats_settle_what_is_ambiguous(read):
    days = [f"01/{month:02}/2024" for month in (1, 2, 3)]
    content = text({"time": days, "u": ["1,250"] * 3, "y": ["2,500"] * 3}, "\t")
    with pytest.raises(InputError, match="--time-format"):
        read(content)
    with pytest.raises(InputError, match="--decimal"):
        read(content, time=False)
    log = read(content, decimal=",", time_format="%m/%d/%Y")
    assert (log.inputs[0, 0], log.sample_time) == (1.25, 86_400)
    log = read(content, decimal=".", time_format="%d/%m/%Y")
    assert (log.inputs[0, 0], log.sample_time) == (1250, 30 * 86_400)
    assert read(b"u~y\n1~2\n3~4\n", delimiter="~").outputs.tolist() == [[2], [4]]
    with pytest.raises(InputError, match=r"row 2.*got '1\.5'"):
        read(b"u;y\n1.5;2\n3;4\n", decimal=",")
    hours = [" 02/28  23:00:00", " 02/28  24:00:00", " 03/01  01:00:00"]
    log = read(text({"t": hours, "u": U[:3], "y": Y[:3]}), time_format="%m/%d %H:%M:%S")
    assert log.times.tolist() == [0, 3600, 7200]


def test_numbers_that_no_calendar_holds_are_refused_as_dates(read):
    with pytest.raises(InputError, match="expected a time in the format 'excel'"):
        read(timed(1e9 + SECONDS), time_format="excel")


def test_a_clock_that_cannot_be_read_is_a_concern(read):
    log = read(timed(spelt("%d. Mär %Y %H:%M"), "Zeit"))
    assert log.sample_time is None
    assert "a gap would go unseen" in log._concerns[0]


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"start": "2024-03-02", "end": "2024-03-02"}, slice(8, 104)),
        ({"start": "2024-03-01T23:00", "end": datetime(2024, 3, 2)}, slice(4, 9)),
        ({"start": "2024-03-01T22:00Z", "end": 9000}, slice(4, 11)),
    ],
)
def test_a_range_of_time(read, options, rows):
    content = timed(spelt("%Y-%m-%d %H:%M+01:00"), y=[*Y[:-1], "broken"])
    np.testing.assert_array_equal(read(content, **options).outputs[:, 0], Y[rows])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2025-01-01"}, "start: no row is in this range; the log runs from 2024-03-01"),
        ({"end": "1/2/24"}, "end: expected a date such as"),
        ({"resample": "1min"}, "resample: expected at least the log's own interval, 900 s"),
        ({"resample": "9d"}, "resample: expected a step well below"),
        ({"resample": "soon"}, "resample: expected a step above 0"),
        ({"delimiter": "ab"}, "delimiter: expected a character"),
        ({"decimal": ";"}, "decimal: expected one of"),
        ({"time_format": "dd/mm"}, "time_format: expected a format"),
        ({"time_format": "%Q"}, "row 2.*expected a time in the format '%Q'"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(timed(DATES), **options)


def test_resampling_takes_rows_in_any_order_and_keeps_a_gap(read):
    header, *lines = timed(DATES).splitlines(keepends=True)
    log = read(b"".join([header, *lines[::-1]]), resample="1h")
    np.testing.assert_allclose(log.inputs[:, 0], U.reshape(-1, 4).mean(axis=1), atol=1e-12)
    np.testing.assert_array_equal(log.outputs[:, 0], Y[::4])
    assert (log.sample_time, stretches(log)) == (3600, [(0, 30), (30, 50)])
    assert log._time_text(1) == "2024-03-01 23:00:00"


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_names_that_no_row_has_a_value_for_are_left_over(read, separator):
    spare = separator.join(["y", "spare1", "spare2"])
    content = text({"time": SECONDS, "u": U, spare: Y}, separator)
    np.testing.assert_array_equal((log := read(content)).outputs[:, 0], Y)
    assert "leaves over 'spare1', 'spare2'" in log.notes[0]
    with pytest.raises(InputError, match=r"no column '\w+'"):
        read(content, outputs="spare1")


def test_arrays_with_a_channel_in_each_row_are_transposed(read):
    np.save(file := io.BytesIO(), np.vstack([SECONDS, U, Y]))
    for content, options in (
        (file.getvalue(), {"inputs": 2, "outputs": 3}),
        (mat({"ans": np.vstack([SECONDS, U, Y])}), {"inputs": 2, "outputs": 3}),
        (mat({"t": SECONDS, "U": [U, -U], "X": [U, Y, U]}), {"inputs": "U1", "outputs": "X2"}),
    ):
        log = read(content, **options)
        np.testing.assert_array_equal(np.c_[log.inputs, log.outputs], np.c_[U, Y])
        assert log.sample_time == 900 and "Transposed" in log.notes[0]


def test_a_field_goes_by_the_end_of_its_path_beside_a_large_sparse_matrix(read):
    runs = {"a": {"u": U, "y": np.c_[U, Y]}, "ba": {"u": U[:50], "y": Y[:50]}}
    content = mat({"tests": runs, "mass": scipy.sparse.eye(9000, format="csc")})
    np.testing.assert_array_equal(read(content, inputs="a.u", outputs="a.y2").outputs[:, 0], Y)


def test_24_is_midnight_only_as_an_hour(read):
    minutes = [f"{row // 6:02}:{row % 6}0" for row in ROWS]
    assert read(timed(minutes), time_format="%M:%S").times.tolist() == (10 * ROWS).tolist()
    hours = {"t": ["23:00 CET", "24:00 CET", "01:00 CET"], "u": U[:3], "y": Y[:3]}
    assert read(text(hours), time_format="%H:%M %Z").times.tolist() == [0, 3600, 7200]


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M %Z", "%a %b %d %H:%M:%S %Z %Y"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "10-26"), ("America/New_York", "03-09"), ("America/Santiago", "04-06")],
)
def test_the_name_of_a_zone_tells_summer_time(read, form, zone, day):
    pd = pytest.importorskip("pandas")
    index = pd.date_range(f"2024-{day}", periods=200, freq="h", tz=zone)
    log = read(timed(index.strftime(form)), time_format=form)
    assert log.times.tolist() == (3600 * ROWS).tolist()
    assert (log.to_dataframe().index == index).all()


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_parquet_as_pandas_writes_it(read, zone):
    pytest.importorskip("pyarrow")
    pd = pytest.importorskip("pandas")
    index = pd.DatetimeIndex(DATES, tz=zone)
    columns = {"u": U > 0, "y": pd.array([*Y[:-1], None], "Float64"), "tags": [[1]] * 200}
    log = read(content := pd.DataFrame(columns, index).to_parquet())
    np.testing.assert_array_equal(np.c_[log.inputs, log.outputs], np.c_[U, [*Y[:-1], np.nan]])
    assert (log.to_dataframe().index == index).all()
    names = pd.Categorical(["u"] * 200 + ["y"] * 200)
    long = pd.DataFrame({"at": index.append(index), "tag": names, "value": np.r_[U, Y]})
    np.testing.assert_array_equal(read(long.to_parquet()).outputs[:120, 0], Y[:120])
    with pytest.raises(InputError, match="expected a Parquet file, but it is damaged"):
        read(content[:-20])


def test_parquet_without_pyarrow_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match=r"pyomo-drsls\[parquet\]"):
        read(b"PAR1\x15")
