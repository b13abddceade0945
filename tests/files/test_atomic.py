"""Files are written whole or not at all."""

import errno
import os

import pytest
from problem_files import refusal

import pyomo_drsls as drsls
from pyomo_drsls._io.atomic import write_text
from pyomo_drsls._io.tables import write_table

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and file modes")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_interrupted_write_leaves_the_old_file_and_no_scrap(tmp_path):
    def rows():
        yield from [[1.5]] * 10_000
        raise KeyboardInterrupt

    (tmp_path / "runs.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(tmp_path / "runs.csv", ["cost"], rows())
    assert contents(tmp_path) == {"runs.csv": b"old"}


def test_a_full_disk_leaves_every_file_of_the_old_problem(tmp_path, monkeypatch):
    def no_space(*_arguments, **_options):
        raise OSError(errno.ENOSPC, "No space left on device")

    drsls.save_problem(drsls.load_problem("tiny"), tmp_path)
    before, paper = contents(tmp_path), drsls.load_problem("paper")
    # The TOML file is written after the samples and the past window.
    monkeypatch.setattr("pathlib.Path.write_text", no_space)
    assert "No space left" in refusal(drsls.save_problem, paper, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_folder_in_the_way_of_one_file_stops_them_all(tmp_path):
    (tmp_path / "samples.csv").mkdir()
    paper = drsls.load_problem("paper")
    assert "it is a folder" in refusal(drsls.save_problem, paper, tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["samples.csv"]


@pytest.mark.parametrize("name", [".", "file/below.txt", "x" * 5000, "a\0b"], ids=range(4))
def test_a_place_that_cannot_be_written_is_bad_input(tmp_path, name):
    (tmp_path / "file").write_text("old")
    assert "cannot write" in refusal(write_text, tmp_path / name, "new")
    assert contents(tmp_path) == {"file": b"old"}


def test_a_file_that_another_process_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    # This is how Windows refuses; it cannot be provoked elsewhere.
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 2, os.replace

    def held(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", held)
    write_text(tmp_path / "policy.json", "new")
    assert (contents(tmp_path), refusals) == ({"policy.json": b"new"}, [])

    monkeypatch.setattr("time.sleep", lambda _: None)
    refusals += [PermissionError(errno.EACCES, "Access is denied")] * 100
    assert "Access is denied" in refusal(write_text, tmp_path / "policy.json", "newer")
    assert contents(tmp_path) == {"policy.json": b"new"}


@posix_only
def test_a_replaced_file_keeps_its_mode_and_a_link_stays_a_link(tmp_path):
    (file := tmp_path / "first.json").write_text("old")
    file.chmod(0o600)
    (link := tmp_path / "latest.json").symlink_to(file)
    write_text(link, "new")
    assert link.is_symlink()
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o600)


@posix_only
def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    assert "a device or a pipe" in refusal(write_text, pipe, "new")
    assert pipe.is_fifo()
