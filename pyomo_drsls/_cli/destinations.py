"""Checks that a result can be written, made before the long work that produces it."""

from __future__ import annotations

import os
from pathlib import Path

from .._errors import InputError


def check_folder(folder: str | Path) -> None:
    """Refuse a folder that cannot be made or written in. Nothing is created."""
    target = Path(folder)
    nearest = next(x for x in (target, *target.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir():
        raise InputError(f"cannot write in {target}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {target}: permission denied")


def check_file(path: str | Path) -> None:
    check_folder(Path(path).parent)
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises on a name that is too long)
        raise InputError(f"cannot write {path}: it is a folder")


def check_csv(path: str | Path) -> None:
    # The suffix also keeps a slip from replacing a problem or a policy file.
    if Path(path).suffix.lower() != ".csv":
        raise InputError("expected a name ending in .csv", str(path))
    check_file(path)
