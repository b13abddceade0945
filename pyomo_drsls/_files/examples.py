"""The examples that ship with the package."""

from __future__ import annotations

from pathlib import Path

PROBLEM_FILE = "problem.toml"
DEFAULT_EXAMPLE = "unstable"


def examples() -> dict[str, Path]:
    """The folder of each example, by name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel has them inside the package, and a checkout beside it.
    for home in (package / "_models", package.parent / "models"):
        if home.is_dir():
            folders = sorted(home.iterdir())
            return {x.name: x for x in folders if x.is_dir() and x.name[0] not in "._"}
    return {}


def describe_example(folder: Path) -> str | None:
    """The comment on the first line of an example's problem file, if it has one."""
    problem = folder / PROBLEM_FILE
    if not problem.is_file():
        return None
    return problem.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
