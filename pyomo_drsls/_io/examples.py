"""The examples that ship with the package."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from .._errors import InputError, nearest_name
from .atomic import refuse_existing, staging

PROBLEM_FILE = "problem.toml"
SCHEDULE_FILE = "schedule.csv"


def examples() -> dict[str, Path]:
    """The folder of each example, by name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel has them inside the package, and a checkout beside it.
    for home in (package / "_models", package.parent / "models"):
        if home.is_dir():
            folders = sorted(home.iterdir())
            return {x.name: x for x in folders if x.is_dir() and x.name[0] not in "._"}
    return {}


def describe_example(folder: Path) -> str:
    """The first line of an example's problem file, or of its notes if it has only data."""
    for file in (folder / PROBLEM_FILE, *sorted(folder.glob("README*"))):
        if file.is_file():
            return file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
    return "Simulated data for drsls identify."


def suggest_example(name: str, choices: Sequence[str]) -> str:
    nearest = nearest_name(name, choices, key=str)
    return f"did you mean {nearest}?" if nearest else f"the examples are {', '.join(choices)}"


def copy_example(name: str, folder: Path, *, overwrite: bool = False) -> list[Path]:
    """Copy every file of an example into ``folder``, or none, and return the new paths."""
    folders = examples()
    if name not in folders:
        raise InputError(f"{name}: no such example; {suggest_example(name, list(folders))}")
    files = [file for file in folders[name].iterdir() if file.is_file()]
    files.sort(key=lambda file: (file.name != PROBLEM_FILE, file.name))
    copies = [folder / file.name for file in files]
    if not overwrite:
        refuse_existing(copies)
    with staging(folder) as scratch:
        for file in files:
            # Contents only: an installed package's files may be read-only.
            shutil.copyfile(file, scratch / file.name)
    return copies
