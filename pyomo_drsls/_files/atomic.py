"""Writing files whole or not at all."""

from __future__ import annotations

import os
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
                if (target / file.name).is_dir():
                    raise InputError(f"cannot write {target / file.name}: it is a folder")
            for file in written:
                file.replace(target / file.name)
    except OSError as error:
        raise InputError(f"cannot write in {target}: {error.strerror or error}") from None


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same name, which replaces ``path`` once it is written."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder")
    with staging(target.parent) as scratch:
        yield scratch / target.name


def refuse_existing(paths: Iterable[Path], remedy: str = "--force") -> None:
    """Refuse to go on if any of these files exists, since a user may have edited it."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists; choose another place, or replace it with {remedy}")


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
