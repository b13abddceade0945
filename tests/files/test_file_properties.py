"""Seeded properties of the readers, and the round trip of each format that is written."""

import contextlib
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problem_files import assert_same_problem, refusal
from random_problems import random_case

import pyomo_drsls as drsls
from pyomo_drsls._io.tables import read_table, write_table

FORMATS = Path(__file__).parents[1] / "formats"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

numbers = st.floats(-1e100, 1e100)
names = st.text(st.sampled_from("ab1 0.,;:|\"'#%=+-@/\\[]°é温"), min_size=1, max_size=6).filter(
    lambda name: name == name.strip()
)
fragments = st.sampled_from(
    [*",;\t \n\r\"'#%.-:e01[]=²", "nan", "inf", "1e999", "sep=", "2024-01-02", "\ufeff", "\0"]
)


@st.composite
def matrices(draw, widest=4):
    width = draw(st.integers(2, widest))
    rows = st.lists(numbers, min_size=width, max_size=width)
    return np.array(draw(st.lists(rows, min_size=1, max_size=5)))


@contextlib.contextmanager
def scratch(name):
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / name


@seeded
@given(
    values=matrices(),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    spelling=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]),
    above=st.sampled_from([[], ["A title"], ["# a comment", ""], ["Run 3 of 4", "% 1 2"]]),
    has_header=st.booleans(),
    is_padded=st.booleans(),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_forms_in_any_combination_give_the_same_values(
    values, style, spelling, above, has_header, is_padded, ending, encoding
):
    separator, mark = style
    header = [f"T{index}°C" for index in range(values.shape[1])]
    rows = [[spelling.format(x).replace(".", mark) for x in row] for row in values.tolist()]
    lines = [separator.join(row) + separator * is_padded for row in [header] * has_header + rows]
    with scratch("table.txt") as path:
        path.write_bytes(ending.join(above + lines).encode(encoding))
        table = read_table(path)
    np.testing.assert_array_equal(table.numbers(), values)
    if has_header:
        assert list(table.header) == header


@seeded
@given(matrices(), st.integers(0), st.sampled_from(["nan", "NA", "#N/A", "x", "1.2.3", "inf"]))
def test_a_damaged_cell_is_never_dropped_and_its_row_is_named(values, place, damage):
    cells = np.vstack([values, values]).astype(str)
    row, column = np.unravel_index(place % cells.size, cells.shape)
    cells[row, column] = damage
    with scratch("table.csv") as path:
        path.write_text("\n".join(map(",".join, cells)))
        got = refusal(lambda: read_table(path).numbers())
    assert f"row {row + 1}, column {column + 1}:" in got


@seeded
@given(st.lists(names, min_size=2, max_size=2), matrices(2))
@example([".0+", ",1"], np.ones((1, 2)))
def test_a_written_table_reads_back_exactly(header, values):
    with scratch("table.csv") as path:
        write_table(path, header, values)
        table = read_table(path)
    assert list(table.header) == header
    np.testing.assert_array_equal(table.numbers(), values)


@pytest.mark.parametrize("seed", range(20))
def test_a_saved_problem_reads_back_exactly(tmp_path, seed):
    problem, _ = random_case(seed)
    assert_same_problem(drsls.load_problem(drsls.save_problem(problem, tmp_path)), problem)


@settings(seeded, max_examples=30)
@given(st.lists(names, min_size=3, max_size=3, unique=True))
@example(["a", "A", 'x"\\n = 1'])
def test_channel_names_stay_text_in_a_saved_problem(chosen):
    problem = drsls.load_problem(FORMATS / "problem-1")
    problem = problem.replace(channels=drsls.Channels(chosen[:2], chosen[2:]))
    with scratch("problem.toml") as path:
        assert_same_problem(drsls.load_problem(drsls.save_problem(problem, path)), problem)


@settings(seeded, max_examples=30)
@given(matrices(2), st.lists(names, min_size=3, max_size=3, unique=True), numbers)
def test_a_saved_policy_reads_back_exactly(values, chosen, cost):
    steps = len(values) + 1
    K = np.kron(np.tri(steps, k=-1), values[:1])
    channels = drsls.Channels(chosen[:2], chosen[2:], output_offset=values[-1])
    guarantee = {"cost": cost, "limits": [{"name": chosen[0]}]}
    policy = drsls.Policy(K, [0, *values[:, 0]], steps - 1, channels=channels, guarantee=guarantee)
    with scratch("policy.json") as path:
        drsls.save_policy(policy, path)
        again = drsls.load_policy(path)
    np.testing.assert_equal(
        (again.K, again.p, again.horizon, vars(again.channels), dict(again.guarantee)),
        (K, policy.p, steps - 1, vars(policy.channels), guarantee),
    )


@settings(seeded, max_examples=150)
@given(
    st.sampled_from(["problem.toml", "samples.csv", "past.csv"]),
    st.integers(0, 1500),
    st.integers(0, 12),
    st.lists(fragments, max_size=3),
)
def test_a_damaged_file_loads_or_is_refused_by_name(name, start, length, inserted):
    with scratch("problem") as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", drsls.DRSLSWarning)
        shutil.copytree(FORMATS / "problem-1", folder)
        data = (folder / name).read_bytes()
        start %= len(data)
        damaged = data[:start] + "".join(inserted).encode() + data[start + length :]
        (folder / name).write_bytes(damaged)
        try:
            assert np.isfinite(drsls.load_problem(folder).samples).all()
        except drsls.InputError as error:
            assert str(error).startswith(str(folder / "problem.toml"))
