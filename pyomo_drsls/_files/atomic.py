"""Writing files whole or not at all."""

from __future__ import annotations

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def staging(folder: PathLike) -> Iterator[Path]:
    """An empty scratch folder, whose files move into ``folder`` once all are written."""
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target, prefix=".drsls-") as scratch:
            yield Path(scratch)
            written = sorted(Path(scratch).iterdir())
            for file in written:
                _check_replaceable(target / file.name)
                with file.open("r+b") as handle:
                    # Otherwise a power cut could leave the new name on an empty file.
                    os.fsync(handle.fileno())
                if (target / file.name).exists():
                    shutil.copymode(target / file.name, file)
            for file in written:
                file.replace(target / file.name)
    except OSError as error:
        raise InputError(f"cannot write in {target}: {error.strerror or error}") from None


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same name, which replaces ``path`` once it is written."""
    given = Path(path)
    _check_replaceable(given)
    # A link stays a link, and what it points to is replaced.
    target = Path(os.path.realpath(given)) if os.path.islink(given) else given  # noqa: PTH114
    with staging(target.parent) as scratch:
        yield scratch / given.name
        if target.name != given.name:
            (scratch / given.name).rename(scratch / target.name)


def refuse_existing(paths: Iterable[Path], remedy: str = "--force") -> None:
    """Refuse to go on if any of these files exists, since a user may have edited it."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists; choose another place, or replace it with {remedy}")


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _check_replaceable(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {path}: {reason}") from None
    if not stat.S_ISREG(mode):
        what = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe, not a file"
        raise InputError(f"cannot write {path}: it is {what}")
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
