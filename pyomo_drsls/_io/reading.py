"""What every reader shares: size limits, encodings, and errors that name their place."""

import codecs
import os
import re
import reprlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError
from .._problem.arrays import as_integer

MEGABYTE = 1_000_000
MAX_FILE_BYTES = 250 * MEGABYTE

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value) or not str(value):
        raise InputError(f"expected a file name, got {reprlib.repr(value)}", "path")
    return Path(value)


def check_version(value: object, newest: int) -> None:
    if as_integer(value, "format_version", minimum=1) > newest:
        remedy = "a newer pyomo-drsls wrote this file, so upgrade to read it"
        raise InputError(f"expected at most {newest}, got {value}; {remedy}", "format_version")


def check_numbers(value: object, hint: str = "") -> None:
    """NumPy would take true for 1 in a list of numbers, and say little about text."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, list):
            pending += item
        elif isinstance(item, str):
            raise InputError(f"expected numbers{hint}, got {reprlib.repr(item)}")
        elif isinstance(item, bool):
            raise InputError(f"expected numbers, got {str(item).lower()}")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            reason = "expected a file, got a folder"
        elif status.st_size > limit:
            reason = f"expected at most {limit // MEGABYTE} MB, got {status.st_size:,} bytes"
        else:
            with path.open("rb") as file:
                # A pipe has no size to check beforehand.
                data = file.read() if status.st_size else file.read(limit + 1)
            if len(data) <= limit:
                return data
            reason = f"expected at most {limit // MEGABYTE} MB, got more"
    except FileNotFoundError:
        reason = "no such file"
    except (OSError, ValueError) as error:
        reason = f"cannot be read: {getattr(error, 'strerror', None) or error}"
    raise InputError(reason)


def decode(data: bytes) -> str:
    """The text of a file, with ``\\n`` for every kind of line ending."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"expected {encoding.upper()} text, but it is damaged") from None
        # Digits and separators are the same in every code page, so only names can differ.
        text = data.decode("cp1252", errors="replace")
    # Some Windows programs end a file with Ctrl-Z, or double the carriage return.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if found := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"expected text, got the control character {found[0]!r} in line {line}")
    return text


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_bytes(path, limit))


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None
