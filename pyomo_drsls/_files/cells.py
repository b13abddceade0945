"""What the text of a cell means: a number in any usual spelling, a missing value, or a name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_DIGITS = r"(?:\d+(?:{0}\d*)?|{0}\d+|[1-9]\d{{0,2}}(?:{1}\d{{3}})+(?:{0}\d*)?)"
_NUMBER = {
    mark: re.compile(rf"[-+]?{_DIGITS.format(re.escape(mark), groups)}(?:[eEdD][-+]?\d+)?")
    for mark, groups in ((".", "[, '’]"), (",", "[. '’]"))
}
_SAME_CHARACTERS = str.maketrans("−–\u00a0\u202f\u2009", "--   ")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_TIME = re.compile(r"(?=.*\d:\d\d)[\w :.,/+-]*\d.{0,6}|\d{1,4}([-./])\w{1,3}\1\d{1,4}")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_MISSING = re.compile(r"[-+]?nan|n/?a|<na>|nat|null|none|-+|\?", re.IGNORECASE)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_VALUE = 400


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it: 1,234 has two, and text none."""
    text = cell.translate(_SAME_CHARACTERS).strip()
    if len(text) > _LONGEST_VALUE:
        return {}
    if _INFINITY.fullmatch(text):
        return dict.fromkeys(_NUMBER, float(text))
    found = {}
    for mark, pattern in _NUMBER.items():
        if pattern.fullmatch(text):
            plain = re.sub(rf"[^-+\deEdD{mark}]", "", text)
            # Fortran writes its exponents with a D.
            found[mark] = float(plain.replace(mark, ".").lower().replace("d", "e"))
    return found


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    marks: set[str] = set()
    for cell in cells:
        if len(found := readings(cell)) == 1:
            marks.update(found)
    return marks


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a clock time."""
    return is_number(cell) or (len(cell) < 50 and bool(_TIME.fullmatch(cell.strip())))


def is_missing(cell: str) -> bool:
    text = cell.strip()
    return not text or bool(_MISSING.fullmatch(text) or SPREADSHEET_ERROR.fullmatch(text))


def name_key(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def guard_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def guard_name(name: str) -> str:
    """A name that will also not be taken for a value or a comment. See :func:`read_name`."""
    needs_guard = name.lstrip().startswith(("'", "#", "%", "//")) or name.lstrip(".,")[:1].isdigit()
    if needs_guard or is_value(name) or (name and is_missing(name)):
        return f"'{name}"
    return guard_text(name)


def read_name(cell: str) -> str:
    name = " ".join(cell.split("\n")).strip()
    if name.startswith("'") and guard_name(name[1:]) == name:
        return name[1:]
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name
