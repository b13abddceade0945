"""Cutting delimited text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from .._errors import InputError
from .cells import SPREADSHEET_ERROR, is_number, is_value, unit_of

# A space stands for any run of white space. Of two that fit equally well, the first wins.
_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r'\s*"?(#+|%+|//)')
_TRAILING_COMMENT = re.compile(r'(?<=[\d,;])\s+[#%] +[^\W\d][^"]*$')
_DATE_AND_CLOCK = re.compile(
    r"(?<!\S)((?:\d{1,4}[-./]\w{1,3}[-./]\d{1,4} )?\d+:\d\d\S*(?: [AP]M)?)|(\S+)"
)
_FENCE = re.compile(r"\s*(`{3,4}|~{3,4}) ?\w*\s*")
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*")
_NO_INTEGER_PAIR = re.compile(r",0\d|^\s*-0,")
# Titles, comments and headers, which do not count as rows.
MAX_PREAMBLE = 1_000
_CELLS_SHARED = 20_000
MAX_ROWS = 2_000_000
MAX_VALUES = 20_000_000


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, with their numbers in the file. Comments are kept apart."""

    rows: list[list[str]]
    numbers: list[int]
    separator: str | None = None
    lines: list[str] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)


def check_table_size(rows: int = 0, values: int = 0, max_rows: int = MAX_ROWS) -> None:
    if rows > max_rows:
        raise InputError(f"expected at most {max_rows:,} rows, got more")
    if values > MAX_VALUES:
        raise InputError(f"expected at most {MAX_VALUES:,} values, got more")


def split_text(
    text: str, max_rows: int, delimiter: str | None = None, decimal: str | None = None
) -> Grid:
    # Every other line may be empty.
    if text.count("\n") > 2 * (max_rows + MAX_PREAMBLE):
        check_table_size(text.count("\n"), 0, max_rows)
    lines = text.split("\n")
    if "```" in text or "~~~" in text:
        lines = _inside_fence(lines)
    declared = re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    check_table_size(len(lines) - lines.count("") - MAX_PREAMBLE, 0, max_rows)
    comments = _take_comments(lines) if any(mark in text for mark in ("#", "%", "//")) else {}
    used = [line for line in lines if line and not line.isspace()]
    # The second half is clear of titles.
    sample = used[len(used) // 2 :: len(used) // 50 + 1] + used[-1:]
    separator = delimiter or (declared and declared[1])
    separator = separator or _find_separator([line[:1000] for line in sample], used, decimal)
    if separator == " ":
        per_line = sum(len(line.split(maxsplit=MAX_VALUES // len(used))) for line in sample)
        count = per_line * len(used) // max(len(sample), 1)
    else:
        count = text.count(separator)
    check_table_size(values=count)
    rows: list[list[str]] = []
    numbers, seen = [], dict[str, str]()
    del text, used
    for number, cells in _records(lines, separator):
        # To save memory in a long file, equal cells are one object, and lines are let go.
        if len(rows) > MAX_PREAMBLE:
            lines[number - 1], seen = "", seen if len(seen) < _CELLS_SHARED else {}
            cells = list(map(seen.setdefault, cells, cells))
        if cells and (cells[0].strip() or "".join(cells).strip()):
            rows.append(cells)
            numbers.append(number)
    # One of the first comments may be the header.
    first = {x: comment for x, comment in comments.items() if x <= 2 * MAX_PREAMBLE}
    for number, comment in first.items():
        lines[number - 1] = comment
    cut = {number: split_line(comment, separator) for number, comment in first.items()}
    return Grid(rows, numbers, separator, lines, cut)


def split_line(line: str, separator: str) -> list[str]:
    if separator != " ":
        return _split_quoted(line, separator)
    line = line.strip().removesuffix(";")
    if '"' in line:
        return _split_quoted(line.replace("\t", " "), " ")
    if ":" in line:
        return [clock or word for clock, word in _DATE_AND_CLOCK.findall(line)]
    return line.split()


def _inside_fence(lines: list[str]) -> list[str]:
    """Blank Markdown's fences, and the prose around them if they make one block."""
    marks = [index for index, line in enumerate(lines) if _FENCE.fullmatch(line)]
    first, last = marks if len(marks) == 2 else (-1, len(lines))
    return [x if first < row < last and row not in marks else "" for row, x in enumerate(lines)]


def _split_quoted(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _take_comments(lines: list[str]) -> dict[int, str]:
    """Blank the comments in ``lines``, and return those that fill a line, by its number."""
    comments = {}
    for index, line in enumerate(lines):
        if mark := _COMMENT.match(line):
            # A row that starts with #N/A is damaged data, which must not vanish.
            if not SPREADSHEET_ERROR.match(line, mark.start(1)):
                comments[index + 1], lines[index] = line[mark.end() :], ""
        elif ("#" in line or "%" in line) and line.lstrip(" \t+-.")[:1].isdigit():
            lines[index] = _TRAILING_COMMENT.sub("", line)
    return comments


def _find_separator(sample: list[str], lines: list[str], decimal: str | None) -> str:
    """The separator that leaves the most digits in cells that are values."""

    def digits(separator: str) -> int:
        split = [split_line(line, separator) for line in sample]
        cells = [cell for cells in split if len(cells) > 1 for cell in cells]
        values = [cell for cell in cells if is_value(cell) or unit_of(cell)]
        return sum(character.isdigit() for character in "".join(values))

    scores = {separator: digits(separator) for separator in _SEPARATORS}
    if decimal == "," and '"' not in "".join(sample):
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    whole = sum(sum(map(str.isdigit, line)) for line in sample if is_number(line.strip('"')))
    if best == "," and sample and decimal is None:
        # 1,25 311,5 is two numbers with decimal commas, not three with a space for thousands.
        words = sample[-1].split()
        is_tie = scores[" "] == scores[","] and all(map(is_number, words))
        if is_tie and any(re.search(r"\d \d", line) for line in sample):
            return " "
        # One column of decimal commas looks like two of integers, until one starts with a zero.
        body = lines[1:] or lines
        if all(map(_DECIMAL_COMMA.fullmatch, body)) and any(map(_NO_INTEGER_PAIR.search, body)):
            return ";"
    # In one column, only a title or a header has anything to split.
    return ";" if best == " " and whole > scores[best] else best


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        yield from ((index + 1, split_line(line, " ")) for index, line in enumerate(lines))
        return
    reader = csv.reader((f"{x}\n" for x in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A name may wrap inside its quotes, but a stray quote would swallow rows of data.
            for line in lines[number : reader.line_num]:
                if is_value(line.partition(separator)[0]):
                    raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"row {number}: a quote is never closed, or a cell is too long") from None
