"""What the text of a cell means: a number in any usual spelling, a missing value, or a name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_DIGITS = r"(?:\d+(?:{0}\d*)?|{0}\d+|[1-9]\d{{0,2}}(?:{1}\d{{3}})+(?:{0}\d*)?)"
_NUMBER = {
    mark: re.compile(rf"[-+]?{_DIGITS.format(re.escape(mark), groups)}(?:[eEdD][-+]?\d+)?")
    for mark, groups in ((".", "[, '’]"), (",", "[. '’]"))
}
_SAME_CHARACTERS = str.maketrans("−–－．，\u00a0\u202f\u2009", "---.,   ")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_TIME = re.compile(
    r"(?=.*\d:\d\d)[\w :.,/+#-]*\d.{0,12}|\d{1,4}([-./])\w{1,3}\1\d{1,4}( \d\d?(\.\d\d){2})?"
)
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
# What spreadsheets, databases, C libraries and process historians write for no value.
_MISSING = re.compile(
    r"[-+]?nan(\(ind\))?|-?1\.#(qnan|ind)0*|n/?a|n\.a\.|<na>|nat|<?null>?|\(null\)|none|\\n"
    r"|[-–—]+|-+[.,]-+|\?+|\*+|###+|missing|unknown|unavailable|invalid|offline|error|err"
    r"|no ?(data|value|result)|bad( input| data| quality)?|i/o timeout|comm fail|calc failed"
    r"|scan off|intf shut|shutdown|pt created",
    re.IGNORECASE,
)
_SWITCH = {
    **dict.fromkeys(("on", "true", "yes", "active", "open", "running", "ein", "wahr"), "1"),
    **dict.fromkeys(("off", "false", "no", "inactive", "closed", "stopped", "aus", "falsch"), "0"),
    # Home Assistant's thermostats and presence sensors.
    **{"heat": "1", "heating": "1", "idle": "0", "home": "1", "not_home": "0"},
}
_WITH_UNIT = re.compile(r"\s*([-+−]?[\d.,]*\d) ?([°%℃℉]\w?|[^\W\d_][^\d\s]{0,7}[23]?)\s*")
_FORMULA_START = re.compile(r'[ "]*[-+=@\t\r＝＋－＠]')
# Opened with another separator than ours, a cell may start after any of these. Quotes are no help,
# since they count only at the start of a cell. Between spaces, a sign or a number is harmless.
_INNER_FORMULA = (
    r"""(?<=[;,|:\t\n\r]){0}(?=['"\s]*[-+=@＝＋－＠])"""
    r"""|(?<= ){0}(?=['"]*(?:[=@＝＋－＠]|[-+](?![\d.]*(?: |$))))"""
)
_LONGEST_VALUE = 400


def values_by_mark(cell: str) -> dict[str, float]:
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
    return {mark for found in map(values_by_mark, cells) if len(found) == 1 for mark in found}


def is_number(cell: str) -> bool:
    return bool(values_by_mark(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a clock time."""
    return is_number(cell) or (len(cell) < 50 and bool(_TIME.fullmatch(cell.strip())))


def is_missing(cell: str) -> bool:
    text = cell.strip()
    return not text or bool(_MISSING.fullmatch(text) or SPREADSHEET_ERROR.fullmatch(text))


def switch_value(cell: str) -> str:
    """1 or 0, as text, for a word such as on or off. Empty for any other."""
    return _SWITCH.get(cell.strip().lower(), "")


def is_switch(cell: str) -> bool:
    return bool(switch_value(cell))


def unit_of(cell: str) -> str:
    """The unit that follows a number, as in 21.5 °C. Empty for any other cell."""
    return found[2] if (found := _WITH_UNIT.fullmatch(cell)) else ""


def as_plain_numbers(cells: Sequence[str]) -> Sequence[str]:
    """A column of on and off as 1 and 0, or one whose values all have one unit without it."""
    distinct = [cell for cell in set(cells) if not is_missing(cell)]
    if all(is_switch(cell) or cell.strip() in ("0", "1") for cell in distinct):
        plain = {cell: switch_value(cell) or cell for cell in distinct}
    else:
        found = [match for cell in distinct if (match := _WITH_UNIT.fullmatch(cell))]
        is_one_unit = len(found) == len(distinct) and len({match[2] for match in found}) == 1
        plain = {match[0]: match[1] for match in found if is_one_unit}
    return [plain.get(cell, cell) for cell in cells] if plain else cells


def name_key(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def guard_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, whichever separator it expects."""
    text = re.sub(_INNER_FORMULA.format(""), "'", text)
    return f"'{text}" if _FORMULA_START.match(text) else text


def guard_name(name: str) -> str:
    """A name that will also not be taken for a value or a comment. See :func:`read_name`."""
    guarded = guard_text(name)
    needs_guard = name.lstrip().startswith(("'", "#", "%", "//")) or name.lstrip(".,")[:1].isdigit()
    needs_guard = needs_guard or is_value(name) or bool(name and is_missing(name))
    return f"'{guarded}" if needs_guard and not _FORMULA_START.match(name) else guarded


def read_name(cell: str) -> str:
    name = " ".join(cell.split("\n")).strip()
    plain = re.sub(_INNER_FORMULA.format("'"), "", name)
    for candidate in (plain[1:], plain):
        if candidate != name and guard_name(candidate) == name:
            return candidate
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name
