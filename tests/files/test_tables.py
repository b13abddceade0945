"""Tables as people save them, read as samples, as a past window and as a log."""

import csv
import datetime
import io
import pickle
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from problem_files import refusal, write_problem

import pyomo_drsls as drsls
from pyomo_drsls._io.tables import read_table, write_table

NAMES = ("heater", "T (°C)", "level")
VALUES = np.array([[0.5, 21.25, -3], [-1.75, 1250.5, 2e-05], [2, 19.125, 0], [7.5, -0.25, 4.5]])


def text(separator=",", *, header=NAMES, mark=".", spell=repr, before=(), end="\n", edge=""):
    rows = [[spell(x).replace(".", mark) for x in row] for row in VALUES.tolist()]
    lines = [separator.join(row) + edge for row in ([header] if header else []) + rows]
    return "".join(line + end for line in [*before, *lines])


def labelled(name, labels, **options):
    lines = text(**options).splitlines()
    labels = [name, *labels][-len(lines) :]
    return "".join(f"{label},{line}\n" for label, line in zip(labels, lines, strict=True))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def mat(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def save(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load_samples(folder, content, name="table.csv"):
    save(folder, content, name)
    return drsls.load_problem(write_problem(folder, samples=f'file = "{name}"')).samples


def load_past(folder, content, name="table.csv"):
    save(folder, content, name)
    path = write_problem(
        folder,
        channels='inputs = ["heater"]\noutputs = ["T (°C)", "level"]',
        plant="A = 0.5\nB = 1\nC = [1, 2]\nL = [0.1, 0.1]",
        initial=f'past = "{name}"',
        samples="values = [0, 0, 0, 0, 0, 0]",
        cost="output_weights = 1",
    )
    past = drsls.load_problem(path).initial
    return np.hstack([past.inputs, past.outputs])


WITH_HEADER = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text("\t", end="\r\n").encode("utf-16"),
    "UTF-16 big-endian": ("\ufeff" + text()).encode("utf-16-be"),
    "UTF-16 with no mark": text().encode("utf-16-le"),
    "Windows code page": text().encode("cp1252"),
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "doubled CR": text(end="\r\r\n"),
    "no last line ending": text().rstrip(),
    "semicolons": text(";"),
    "semicolons and decimal commas": text(";", mark=","),
    "declared separator": text(";", mark=",", before=["sep=;"]),
    "tabs": text("\t"),
    "tabs and decimal commas": text("\t", mark=","),
    "aligned with spaces": text("    "),
    "spaces after commas": text(", "),
    "quoted decimal commas": text(mark=",", spell='"{}"'.format),
    "thousands marks": text(";", spell="{:,.5f}".format),
    "typographic minus": text(spell=lambda x: f"{x:f}".replace("-", "−")),
    "title": text(before=["Rig 2, run 14 of 2024-03-15", ""]),
    "padded title": text(";", before=["Rig 2;;", "Rate;10;", ";;"]),
    "comments": text(before=["# rig 2", "% 1,2,3"]).replace("\n2.0", "\n# paused\n2.0"),
    "header as a comment": "# " + text(),
    "row of units": text().replace("\n", "\nV,°C,cm\n", 1),
    "row of dashes for units": text().replace("\n", "\n-,-,-\n", 1),
    "empty rows": text(end="\n\n") + ",,\n , ,\n",
    "trailing separators": text(edge=",,"),
    "trailing separators below the header": text(edge=",").replace(",\n", "\n", 1),
    "header in capitals": text(header=[name.upper() for name in NAMES]),
    "header with stray spaces": text(header=[" heater ", "T  (°C)", "level\u00a0"]),
    "pandas index": labelled("", range(4)),
    "pandas index of a slice": labelled("", [10, 12, 13, 40]),
    "pandas index, saved twice": labelled("Unnamed: 0", range(4)),
    "pandas index with a name": labelled("step", range(-4, 0)),
    "pandas index of floats": labelled("", [0.0, 0.5, 1.0, 1.5]),
    "pandas index of dates": labelled("", [f"2024-03-15 10:00:0{x}" for x in range(4)]),
    "row names with no header cell": labelled("", range(1, 5)).removeprefix(","),
    "time column": labelled("Time (s)", [0, 3, 6, 9]),
    "column of remarks": text(edge=",checked"),
    "xlsx": xlsx(Sheet=[NAMES, *VALUES.tolist()]),
    "xlsx with a title and notes": xlsx(
        Notes=[["Measured on rig", 2, "by hand"]],
        Data=[["Rig 2"], [], *([None, *row] for row in [NAMES, *VALUES.tolist()])],
    ),
    "xlsx with its header as a comment": xlsx(
        Sheet=[["# rig 2"], ["# " + NAMES[0], *NAMES[1:]], *VALUES.tolist()]
    ),
    "mat from importdata": mat({"s": {"data": VALUES, "colheaders": np.array(NAMES, object)}}),
    "npy records": npy(np.rec.fromarrays(VALUES.T, names=list(NAMES))),
}
WITHOUT_HEADER = {
    "clean": text(header=None),
    "byte-order mark": text(header=None).encode("utf-8-sig"),
    "title": text(header=None, before=["Samples of run 14"]),
    "decimal commas": text(";", header=None, mark=","),
    "MATLAB save -ascii": text("", header=None, spell="{:16.7e}".format),
    "MATLAB save -ascii -tabs": text("\t", header=None, spell="{:15.7e}".format, edge="\t"),
    "Fortran exponents": text(" ", header=None, spell=lambda x: f"{x:.7E}".replace("E", "D")),
    "pandas column numbers": labelled("", range(4), header=["0", "1", "2"]),
    "npy": npy(VALUES),
    "npy in Fortran order": npy(np.asfortranarray(VALUES).astype(">f8")),
    "mat with a struct": mat({"run": {"data": VALUES, "name": "rig 2"}}),
    "mat with settings": mat({"data": VALUES, "settings": {"gains": [1, 2]}}),
    "mat": mat({"data": VALUES, "Ts": 0.1}, do_compression=True),
    "xlsx": xlsx(Sheet=VALUES.tolist()),
}
FORMS = WITH_HEADER | {f"no header, {name}": x for name, x in WITHOUT_HEADER.items()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("load", [load_samples, load_past])
def test_each_form_gives_the_values_of_the_clean_file(tmp_path, load, form):
    np.testing.assert_array_equal(load(tmp_path, FORMS[form]), VALUES)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_log(tmp_path, form):
    first, *others = NAMES if form in WITH_HEADER else (1, 2, 3)
    log = drsls.read_log(save(tmp_path, FORMS[form]), inputs=first, outputs=others, time=False)
    np.testing.assert_array_equal(np.hstack([log.inputs, log.outputs]), VALUES)


@pytest.mark.parametrize("load", [load_samples, load_past])
def test_a_pandas_index_with_no_header_is_told_by_the_expected_width(tmp_path, load):
    np.testing.assert_array_equal(load(tmp_path, labelled("", range(4), header=None)), VALUES)
    assert "got" in refusal(load, tmp_path, labelled("", [0, 1, 2, 5], header=None))


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a b\n319,30 411,54\n333,70 498,40", [[319.3, 411.54], [333.7, 498.4]]),
        ("2024-01-02\na b\n-2 0\n-1 0", [[-2, 0], [-1, 0]]),
        ("Logged 2024-01-02 10:00\na;b\n17;3,1", [[17, 3.1]]),
        ("Rig 1, run 2\n0,5.5,6\n1,7.5,8", [[0, 5.5, 6], [1, 7.5, 8]]),
    ],
)
def test_small_tables_whose_titles_or_marks_mislead(tmp_path, content, values):
    np.testing.assert_array_equal(read_table(save(tmp_path, content)).numbers(), values)


def test_a_first_row_that_counts_the_columns_is_a_header_only_above_fractions(tmp_path):
    path = write_problem(tmp_path, top="horizon = 3", samples='file = "table.csv"')
    save(tmp_path, "0,1,2,3\n0.5,1,-2,0\n")
    assert drsls.load_problem(path).samples.tolist() == [[0.5, 1, -2, 0]]
    save(tmp_path, "0,1,2,3\n4,5,6,7\n")
    assert "it may be a header or data" in refusal(drsls.load_problem, path)
    save(tmp_path, "a,b,c,d\n0,1,2,3\n4,5,6,7\n")
    assert drsls.load_problem(path).n_samples == 2


def test_a_temperature_named_t_is_not_dropped_as_a_time_column(tmp_path):
    assert "= 3 columns" in refusal(load_samples, tmp_path, labelled("T", [20, 21, 23, 24]))


@pytest.mark.parametrize("load", [load_samples, load_past])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("21.25", "NaN"), "row 2, column 2 (T (°C)): expected a number, got a miss"),
        (text(header=None).replace("0.5,", "nan,", 1), "row 1, column 1: expected a number"),
        ("nan,nan,nan\n" + text(header=None), "row 1, column 1: expected a number"),
        (text(before=["Title", ""]).replace("19.125", ""), "row 6, column 2"),
        (text().replace("-1.75", "#N/A"), "row 3, column 1 (heater): expected a number, got a m"),
        (text().replace("7.5", "inf"), "row 5, column 1 (heater): expected a finite number"),
        (text().replace("7.5", "7.5 V"), "row 5, column 1 (heater): expected a number, got '7.5"),
        (text().replace("7.5", "7_5"), "row 5, column 1 (heater): expected a number, got '7_5'"),
        (text().replace("19.125,", ""), "row 4: expected 3 values, as in the header, got 2"),
        (text(header=None).replace("21.25,", ""), "row 1: expected 3 values, as in the other rows"),
        (text().removesuffix(",4.5\n"), "row 5: expected 3 values"),
        (text().replace("19.125", "19,125"), "row 4: expected 3 values, as in the header, got 4"),
        (text() + text(), "row 6, column 1 (heater): expected a number, got 'heater'"),
        (text().replace("21.25", '"21.25'), "row 2: a quote is never closed"),
        (text(mark=",", spell="{:.2f}".format), "separate the columns by semicolons"),
        ("1,250\t2,500\t3,750\n" * 2, "both a decimal and a thousands mark, got '1,250'"),
        ("", "got an empty file"),
        (",".join(NAMES), "expected rows of numbers, got only text"),
        (text().encode("utf-16")[:-1], "expected UTF-16 text, but it is damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0", "expected text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as .xlsx or CSV"),
        (npy(np.where(VALUES == 0, np.nan, VALUES)), "row 3, column 3: expected a number"),
        (npy(VALUES * 1j), "expected real numbers, got complex128"),
        (npy(VALUES)[:-8], "expected a .npy file, but it is damaged"),
        (mat({"a": VALUES, "b": np.eye(2)}), "got 'a' (4 × 3), 'b' (2 × 2)"),
        (mat({"a": np.array([VALUES, 1], object)}), "run a = cell2mat(a); save("),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "save it with -v7"),
        (xlsx(A=VALUES.tolist(), B=VALUES.tolist()), "expected one sheet with numbers"),
        (xlsx(A=[NAMES, [1, 2, 3], [], [4, None, 6]]), "row 4, column 2"),
        (xlsx(A=VALUES.tolist())[:-40], "expected an .xlsx workbook, but it is damaged"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_faulty_file_is_named_with_its_row_and_cause(tmp_path, load, content, message):
    got = refusal(load, tmp_path, content)
    assert message in got
    assert str(tmp_path / "table.csv") in got


@pytest.mark.parametrize("content", [npy(VALUES.T), "1,2\n3,4\n5,6\n", "0.5\n0.25\n0.1\n"])
@pytest.mark.parametrize("load", [load_samples, load_past])
def test_a_transposed_table_is_named_as_such_and_never_guessed(tmp_path, load, content):
    got = refusal(load, tmp_path, content)
    assert "transposed" in got
    assert "table.csv" in got


def test_one_workbook_or_mat_file_can_hold_both_the_samples_and_the_past(tmp_path):
    book = xlsx(Past=VALUES.tolist(), Samples=(2 * VALUES).tolist())
    for content in (book, mat({"past": VALUES, "samples": 2 * VALUES})):
        np.testing.assert_array_equal(load_past(tmp_path, content), VALUES)
        np.testing.assert_array_equal(load_samples(tmp_path, content), 2 * VALUES)


def test_a_version_4_mat_file_and_text_saved_as_mat(tmp_path):
    for content in (mat({"e": VALUES}, format="4"), WITHOUT_HEADER["MATLAB save -ascii"]):
        np.testing.assert_array_equal(load_samples(tmp_path, content, "e.mat"), VALUES)


def test_a_sparse_matrix_in_a_mat_file(tmp_path):
    content = mat({"e": scipy.sparse.csc_array(VALUES)})
    np.testing.assert_array_equal(load_samples(tmp_path, content), VALUES)


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    sound, damaged = (np.array([kind, VALUES.nbytes], "<i4").tobytes() for kind in (9, 0))
    path = save(tmp_path, mat({"e": VALUES}).replace(sound, damaged))
    assert "expected a .mat file, but it is damaged" in refusal(read_table, path)


def test_a_past_window_from_separate_mat_variables(tmp_path):
    content = mat({"u": VALUES[:, 0], "y": VALUES[:, 1:]})
    np.testing.assert_array_equal(load_past(tmp_path, content), VALUES)


def test_samples_with_an_axis_for_the_outputs(tmp_path):
    np.testing.assert_array_equal(load_samples(tmp_path, npy(VALUES[:, :, None])), VALUES)


def test_a_past_window_follows_the_names_in_its_header(tmp_path):
    got = load_past(tmp_path, text(header=["Level", "heater", "T (°C)"]))
    np.testing.assert_array_equal(got, VALUES[:, [1, 2, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(header=["level", "a", "b"]), "expected the columns in the order heater, T"),
        (text(header=["y1", "y2", "u"]), "expected inputs then outputs, got 'y1' among the inputs"),
        (labelled("time", [9, 6, 3, 0]), "expected the oldest row first, but 'time' decreases"),
    ],
)
def test_a_past_window_in_a_doubtful_order_is_refused(tmp_path, content, message):
    assert message in refusal(load_past, tmp_path, content)


def test_samples_listed_output_by_output_are_refused(tmp_path):
    save(tmp_path, "Y1_0,Y1_1,Y1_2,Y2_0,Y2_1,Y2_2\n1,2,3,4,5,6\n")
    plant = "A = 0.5\nB = 1\nC = [1, 2]\nL = [0.1, 0.1]"
    path = write_problem(tmp_path, plant=plant, initial="state = 0", samples='file = "table.csv"')
    assert "step by step, with y1, y2 in each step, got 'Y1_1'" in refusal(drsls.load_problem, path)


class Trap:
    """Makes a folder if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    for content in (npy(np.array([trap], dtype=object)), pickle.dumps(trap)):
        assert "pickle" in refusal(read_table, save(tmp_path, content, "table.npy"))
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["0.5", "1.5", "2.75"], [0.5, 1.5, 2.75]),
        (["23:59:58", "23:59:59.5", "00:00:01"], [0, 1.5, 3]),
        (["11:59 AM", "12:00 PM", "12:01 PM"], [0, 60, 120]),
        (["59:58.5", "59:59.5", "00:00.5"], [0, 1, 2]),
        (["2024-02-28 23:59:59", "2024-02-29 00:00:00", "2024-02-29 00:00:01"], [0, 1, 2]),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"], [0, 60]),
        (["31.12.2023 23:59", "01.01.2024 00:00"], [0, 60]),
        (["1/2/2024 11:59:30 PM", "1/3/2024 12:00:00 AM"], [0, 30]),
        (["15-Mar-2024 10:00:00", "15-Mar-2024 10:00:03"], [0, 3]),
        (["15 Mar 2024 10:00:00", "15 Mar 2024 10:00:03"], [0, 3]),
        (["0 days 23:59:59", "1 days 00:00:01"], [0, 2]),
        (["12/01/2024", "13/01/2024"], [0, 86_400]),
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_dates_and_clock_times_become_seconds(tmp_path, cells, seconds, separator):
    rows = [["time", "u", "y"], *([cell, "85", "1.5"] for cell in cells)]
    table = read_table(save(tmp_path, "\n".join(map(separator.join, rows))))
    np.testing.assert_allclose(table.times(0).values, seconds)
    assert table.numbers([1, 2]).tolist() == [[85, 1.5]] * len(cells)


def test_dates_in_a_workbook_become_seconds(tmp_path):
    start = datetime.datetime(2024, 3, 15, 23, 59, 58)
    rows = [[start + datetime.timedelta(seconds=2 * step), 1.5] for step in range(3)]
    table = read_table(save(tmp_path, xlsx(Log=[["time", "y"], *rows])))
    np.testing.assert_allclose(table.times(0).values, [0, 2, 4])


def test_dates_that_could_be_days_or_months_are_not_guessed(tmp_path):
    table = read_table(save(tmp_path, "date,y\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n"))
    assert "row 3, column 1 (date): expected dates that tell the day" in refusal(table.times, 0)


def test_a_column_that_is_not_there_gets_the_nearest_name(tmp_path):
    table = read_table(save(tmp_path, text()))
    assert [table.find(name) for name in ("t", " LEVEL ", "1", 3)] == [1, 2, 0, 2]
    assert [table.find(name) for name in ("column 2", "level (column 3)")] == [1, 2]
    assert "did you mean 'heater'" in refusal(table.find, "heatr")
    assert "from 1 to 3" in refusal(table.find, 4)


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def mat_claiming(rows, columns):
    honest, claimed = (np.array(x, "<i4").tobytes() for x in ([4, 3], [rows, columns]))
    return mat({"e": VALUES}).replace(honest, claimed)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: npy_header((10**9, 16)), "at most 1,000,000 rows"),
        (lambda: npy_header((1000, 10**9)), "at most 20,000,000 values"),
        (lambda: npy_header((100_000, 100)), "shorter than its header says"),
        (lambda: mat_claiming(100_000, 100_000), "at most 20,000,000 values"),
        (lambda: "1,2\n" * 2_100_000, "at most 1,000,000 rows"),
    ],
)
def test_too_large_a_table_is_refused_before_it_is_allocated(tmp_path, make, message):
    content = make()
    tracemalloc.start()
    try:
        assert message in refusal(load_samples, tmp_path, content)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_too_large_a_file_is_refused_unread(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(250_000_001)
    assert "expected at most 250 MB" in refusal(read_table, tmp_path / "sparse.csv")


def test_a_workbook_is_measured_as_it_would_be_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_drsls._io.table_binary.MAX_FILE_BYTES", 1_000_000)
    path = save(tmp_path, xlsx(Sheet=VALUES.tolist()))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(1_000_000))
    assert "at most 1 MB once unpacked" in refusal(read_table, path)


def test_written_text_is_never_a_formula_and_names_read_back(tmp_path):
    names = ("=1+1", "+A1", "-flow", "@x", "12", "NaN", "# of runs", 'a,"b"', "T (°C)")
    cells = ["=1+1", "+A1 1:00", "-flow", "@x", "\t=1", -1.5, np.float64(0.1), None, "fine"]
    write_table(path := tmp_path / "runs.csv", names, [range(9), cells])
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, _, row = csv.reader(file)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in header + row[:5])
    assert row[5:] == ["-1.5", "0.1", "", "fine"]
    assert read_table(path).header == names


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " "])
def test_no_separator_turns_a_name_into_a_formula(tmp_path, separator):
    names = ["x", "a;=1+1;b", 'a;"@b', "a, +cmd", "a|-2+3", "a =b", "a;'=b", "=a;=b", "'a;+b", "a;"]
    write_table(path := tmp_path / "runs.csv", names, [["x", "a\t=1", "a\n=1"] + ["x"] * 7])
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    write_table(path, names, [np.arange(10) / 3] * 2)
    assert list(read_table(path).header) == names
