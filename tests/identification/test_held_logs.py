"""Logs with a row per change, and signals from several files. All are simulated."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from pyomo_drsls import InputError, read_log
from pyomo_drsls._cli.main import main

# The truth, minute by minute. A file has a row only where a value changes.
RANDOM = np.random.default_rng(0)
HEAT = np.cumsum(RANDOM.random(3000) < 0.02) % 2
ROOM = (18 + lfilter([0, 0.03], [1, -0.99], HEAT + RANDOM.normal(0, 0.5, 3000))).round(1)
ROOM[-1] += 1
START = datetime(2030, 1, 1, 20)
SIGNALS = {"inputs": "heat", "outputs": "room", "resample": "15min"}


def stamp(minute, form="%Y-%m-%dT%H:%M:%S.000Z"):
    return (START + timedelta(minutes=minute)).strftime(form)


def changes(name, values):
    minutes = np.flatnonzero(np.r_[True, values[1:] != values[:-1]]).tolist()
    return [(minute, name, values[minute]) for minute in minutes]


GROUPED = changes("heat", np.where(HEAT, "on", "off")) + changes("room", ROOM)
OTHERS = [(minute, "weather", "sunny") for minute in range(0, 3000, 2)]
BY_TIME = sorted(GROUPED + OTHERS)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(header, rows, line=lambda t, x, v: f"{stamp(t)},{x},{v}", name="log.csv"):
    Path(name).write_text("\n".join([header, *(line(*row) for row in rows)]), encoding="utf-8")
    return name


def write_each(header="time,value", line=lambda t, x, v: f"{stamp(t)},{v}"):
    rows = {name: [row for row in GROUPED if row[1] == name] for name in ("heat", "room")}
    return [write(header, own, line, f"{name}.csv") for name, own in rows.items()]


def assert_is_the_truth(log, rows=slice(None)):
    np.testing.assert_allclose(log.inputs[:, 0], HEAT.reshape(-1, 15).mean(axis=1)[rows], atol=1e-9)
    np.testing.assert_array_equal(log.outputs[:, 0], ROOM[::15][rows])


EXPORTS = {
    "Home Assistant": ("entity_id,state,last_changed", OTHERS + GROUPED, "{x},{v},{iso}"),
    "with attributes": ("entity_id,state,last_changed,mode,target", GROUPED, "{x},{v},{iso}"),
    "newest first": ("Timestamp;Tag;Value;Quality", BY_TIME[::-1], "{local};{x};{v};Good"),
    "no header": ("", OTHERS + GROUPED, "{x},{v},{unix}"),
    "other words": ("wann\twas\twieviel\tEinheit", BY_TIME, "{unix}\t{x}\t{v}\tK"),
    "date apart": ("Date Time Name Value", BY_TIME, "{local} {x} {v}"),
    "InfluxDB": (
        "#group,false,false\n,result,table,_start,_time,_value,_field,_measurement",
        GROUPED,
        ",,0,2030-01-01T00:00:00Z,{iso},{v},{x},home",
    ),
    "WinCC": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        BY_TIME,
        '"{x}";"{local}";{v};1;{serial},0',
    ),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_a_table_of_time_name_and_value_is_held(form):
    header, rows, pattern = EXPORTS[form]

    def line(t, x, v):
        local, unix = stamp(t, "%d.%m.%Y %H:%M"), 1_893_528_000 + 60 * t
        return pattern.format(
            x=x, v=v, serial=47_484_833_333 + 694 * t, iso=stamp(t), local=local, unix=unix
        )

    log = read_log(write(header, rows, line), **SIGNALS)
    assert_is_the_truth(log)
    assert (log.sample_time, log._time_text(1)) == (900, "2030-01-01 20:15:00")
    assert len(log.notes) == 1


def test_a_thermostats_attributes_are_signals():
    def line(t, x, v):
        action = "heating" if HEAT[t] else "idle"
        return (
            f"climate.hall,heat,{stamp(t)},{ROOM[t]},{action}"
            if x != "weather"
            else f"sun,up,{stamp(t)}"
        )

    path = write("entity_id,state,last_changed,current_temperature,hvac_action", BY_TIME, line)
    names = {"inputs": "climate.hall.hvac_action", "outputs": "climate.hall.current_temperature"}
    assert_is_the_truth(read_log(path, **SIGNALS | names))


def test_a_column_per_signal_is_held_across_empty_cells():
    path = write(
        "time,heat,room",
        GROUPED,
        lambda t, x, v: f"{stamp(t)},{f'{v},' if x == 'heat' else f',{v}'}",
    )
    assert_is_the_truth(read_log(path, hold=True, **SIGNALS))
    assert_is_the_truth(read_log(path, hold=True, inputs=2, outputs=3, resample=900))


@pytest.mark.parametrize("header", ["time,value", "", "Zeit,Messwert"])
def test_a_file_for_each_signal_goes_by_its_name(header):
    assert_is_the_truth(read_log(write_each(header), hold=True, **SIGNALS))


def test_files_are_joined_across_zones_units_and_months():
    heat, room = ([row for row in GROUPED if row[1] == name] for name in ("heat", "room"))
    files = [
        write("time,heat", heat, lambda t, x, v: f"{1_893_528_000_000 + 60_000 * t},{v}", "a.csv"),
        write("time,room", room[90:], lambda t, x, v: f"{stamp(t)},{v}", "c.csv"),
        write(
            "time,room", room[:99], lambda t, x, v: f"{stamp(t + 60, '%F %R+01:00')},{v}", "b.csv"
        ),
    ]
    assert_is_the_truth(read_log(files, hold=True, **SIGNALS))
    write("time,room", room[:99], lambda t, x, v: f"{stamp(t, '%F %R')},{v}", "b.csv")
    with pytest.raises(InputError, match="with a zone in both files or in neither"):
        read_log(files, hold=True, **SIGNALS)
    write("time,room", room, lambda t, x, v: f"{stamp(t)},{v + 1}", "b.csv")
    with pytest.raises(InputError, match="different values of 'room' at the same time"):
        read_log(files, hold=True, **SIGNALS)


def test_files_that_are_not_held_are_joined_row_by_row_or_resampled():
    def files(heat, room):
        return [
            write(
                f"time,{name}",
                [(t, 0, values[t]) for t in rows],
                lambda t, x, v: f"{stamp(t)},{v}",
                f"{name}-log.csv",
            )
            for name, values, rows in (("heat", HEAT, heat), ("room", ROOM, room))
        ]

    log = read_log(files(range(90), range(10, 99)), inputs="heat", outputs="room")
    np.testing.assert_array_equal(np.c_[log.inputs, log.outputs], np.c_[HEAT, ROOM][10:90])
    assert log.sample_time == 60
    unlike = files(range(310), range(0, 310, 5))
    assert_is_the_truth(read_log(unlike, **SIGNALS), slice(20))
    with pytest.raises(InputError, match=r"not logged at the same times.*--resample"):
        read_log(unlike, inputs="heat", outputs="room")


@pytest.mark.parametrize(
    ("value", "quality"), [("unavailable", "Good"), ("", "Good"), (0, "Bad (comm)"), (0, 24)]
)
def test_an_unavailable_signal_is_missing_until_its_next_value(value, quality):
    good = 192 if quality == 24 else "Good"
    rows = [(t, x, f"{v},{good}") for t, x, v in GROUPED if not 305 <= t <= 375]
    rows += [(305, name, f"{value},{quality}") for name in ("heat", "room")]
    rows += [(375, "heat", f"{HEAT[375]},{good}"), (375, "room", f"{ROOM[375]},{good}")]
    log = read_log(write("time,name,value,quality", rows), **SIGNALS)
    assert np.flatnonzero(np.isnan(log.inputs)).tolist() == [20, 21, 22, 23, 24]
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == [21, 22, 23, 24]
    assert_is_the_truth(log.between(stamp(375)), slice(25, None))


def test_how_long_a_value_stands_is_reported_and_can_be_limited():
    rows = [row for row in GROUPED if row[1] == "heat" or not 600 <= row[0] <= 1500]
    path = write("time,name,value", [*rows, (600, "room", 19), (1500, "room", 19)])
    summary, concern = read_log(path, **SIGNALS).notes
    assert "54000 s from 2030-01-02 06:00:00 for 'room'" in summary and "--max-hold" in concern
    log = read_log(path, max_hold={"room": "5h"}, **SIGNALS)
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == list(range(61, 100))
    assert np.isfinite(log.inputs).all() and len(log.notes) == 1
    assert np.isnan(read_log(path, max_hold="30min", **SIGNALS).inputs).any()


def test_a_value_from_before_the_range_stands_in_it():
    log = read_log(write("time,name,value", GROUPED), start=stamp(150), end="2030-01-02", **SIGNALS)
    assert_is_the_truth(log, slice(10, 112))


def test_steps_start_on_the_clock_unless_the_outputs_have_a_rate_of_their_own():
    late = [(max(t, 7), x, v) for t, x, v in GROUPED]
    assert_is_the_truth(read_log(write("time,name,value", late), **SIGNALS), slice(1, None))
    polled = changes("heat", HEAT) + [(t, "room", ROOM[t]) for t in range(7, 3000, 15)]
    log = read_log(write("time,name,value", polled), **SIGNALS)
    np.testing.assert_array_equal(log.outputs[:, 0], ROOM[7::15])


def test_sensors_that_are_polled_in_turn_need_no_step():
    rows = [
        (round(60 * t + delay + RANDOM.random(), 3), name, values[t])
        for t in range(300)
        for delay, (name, values) in enumerate({7: ROOM, 8: -ROOM, 9: HEAT}.items())
    ]
    path = write("ts,sensor_id,value", rows, lambda t, x, v: f"{t},{x},{v}")
    log = read_log(path, inputs="9", outputs=["7", "8"])
    np.testing.assert_array_equal(log.outputs, np.c_[ROOM, -ROOM][:300])
    np.testing.assert_allclose(log.inputs[:, 0], HEAT[:300], atol=0.06)
    assert log.sample_time == pytest.approx(60, abs=0.01)


def test_a_slip_in_a_name_is_the_same_signal_but_another_spelling_is_not():
    rows = [(t, x if t else f"{x.upper()}.", v) for t, x, v in GROUPED] + changes("Room", -ROOM)
    assert_is_the_truth(read_log(write("time,name,value", rows), **SIGNALS))


def test_the_hour_that_a_local_clock_shows_twice_is_a_hole():
    rows = [(t - 60 * (t >= 420), "room", ROOM[t]) for t in range(900)] + [(0, "heat", "on")]
    log = read_log(
        write("time,name,value", rows, lambda t, x, v: f"{stamp(t, '%F %R')},{x},{v}"), **SIGNALS
    )
    np.testing.assert_array_equal(
        log.outputs[:, 0], np.r_[ROOM[:360:15], [np.nan] * 4, ROOM[480:900:15]]
    )


def test_two_sensors_under_one_name_are_a_concern():
    path = write("time,name,value", GROUPED + changes("room", ROOM + 5))
    assert "different values at one time" in read_log(path, **SIGNALS).notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "rom"}, "no signal 'rom'; did you mean 'room'"),
        ({"inputs": "a", "outputs": "b"}, "no signal 'b'; expected one of 'heat', 'room'"),
        ({"inputs": "weather"}, "row 4, column 3.*got 'sunny'"),
        ({"inputs": "ROOM"}, "'room' twice"),
        ({"resample": None}, "resample: expected a step, such as 15min"),
        ({"resample": "1ms"}, "resample: expected 2 to 2,000,000 steps"),
        ({"time": False}, "expected a time column"),
        ({"hold": "yes"}, "hold: expected true or false"),
        ({"hold": False, "max_hold": 5}, "max_hold: has no effect"),
        ({"max_hold": "long"}, "max_hold: expected a step"),
        ({"max_hold": "5min"}, "max_hold: no value of 'heat' stands for a step of 900 s"),
        ({"max_hold": {"wall": 5}}, "max_hold: expected signals among room, heat"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read_log(write("time,name,value", sorted(GROUPED + OTHERS[:9])), **SIGNALS | options)


def test_the_commands_join_files_that_each_have_some_of_the_signals(capsys):
    files, options = write_each(), ["--resample", "15min", "--max-hold", "room=1d", "--json"]
    fit = ["--inputs", "heat", "--outputs", "room", "--horizon", "4", *options, "-o", "fit"]
    assert main(["identify", *files, *fit]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["rows"] == [200] and "longest that a value stood" in report["notes"][0]
    assert np.array(report["G"])[1, 0] == pytest.approx(3 * (1 - 0.99**15), rel=0.2)
    assert main(["backtest", "fit", *files, *options]) == 0
    # A log that lacks a signal is a slip, if another has them all.
    assert main(["backtest", "fit", write("time,name,value", GROUPED), files[0], *options]) == 2
    assert "heat.csv: no signal 'room'" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [GROUPED, BY_TIME], ids=["by signal", "by time"])
@pytest.mark.parametrize("minutes", [600, 1650])
def test_a_clock_with_no_date_passes_midnight_in_each_signal(rows, minutes):
    early = [row for row in rows if row[0] <= minutes]
    log = read_log(
        write("time,name,value", early, lambda t, x, v: f"{stamp(t, '%H:%M:%S')},{x},{v}"),
        **SIGNALS,
    )
    steps = slice(minutes // 15 - 2)
    np.testing.assert_allclose(log.inputs[steps, 0], HEAT.reshape(-1, 15).mean(axis=1)[steps])
    np.testing.assert_array_equal(log.outputs[steps, 0], ROOM[::15][steps])
