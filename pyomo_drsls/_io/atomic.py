"""Writing files whole or not at all."""

import os
import secrets
import shutil
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

from .._errors import InputError

PathLike = str | os.PathLike[str]
T = TypeVar("T")

_PAUSES = (0.001, 0.01, 0.05, 0.2, 0.5)


@contextmanager
def staging(folder: PathLike) -> Iterator[Path]:
    """An empty scratch folder, whose files move into ``folder`` once all are written."""
    target = Path(folder)
    scratch = target / f".drsls-{secrets.token_hex(8)}"
    try:
        target.mkdir(parents=True, exist_ok=True)
        # On Windows a file keeps the permissions of the folder that it was made in, so an
        # owner-only folder, as tempfile makes, would lock others out of the result.
        scratch.mkdir(0o777 if os.name == "nt" else 0o700)
        yield scratch
        written = sorted(scratch.iterdir())
        for file in written:
            _check_replaceable(target / file.name)
            with file.open("r+b") as handle:
                # Otherwise a power cut could leave the new name on an empty file.
                os.fsync(handle.fileno())
            if (target / file.name).exists():
                shutil.copymode(target / file.name, file)
        for file in written:
            with_retries(partial(file.replace, target / file.name))
    except OSError as error:
        raise InputError(f"cannot write in {target}: {error.strerror or error}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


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


def with_retries(action: Callable[[], T]) -> T:
    """Read or replace a file. Windows refuses while another process has it open, so try again."""
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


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
