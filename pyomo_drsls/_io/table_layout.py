"""Telling a table's title, header and index column from its data."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np

from .._errors import InputError
from .cells import is_missing, is_number, is_switch, is_value, name_key, read_name
from .table import Table
from .table_text import MAX_PREAMBLE, Grid

_INDEX_NAME = re.compile(r"|unnamed: \d+(\.\d+)?", re.IGNORECASE)
# The headings of a table with a row per reading: of each signal's name, and of its value.
NAME_HEADING = re.compile(
    r"_?(entity|tag|var(iable)?|signal|sensor|point|item|field|channel|metric|topic|series)"
    r"[ _]?(name|id|path)?|name|id|key",
    re.IGNORECASE,
)
VALUE_HEADING = re.compile(r"\w*value( ?[(\[].*)?|val|(mess)?wert|reading|state", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"\s*\d{1,18}\s*")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+]?\d*[.,]\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/].*|:?-+:?|deg ?[CF]?|sec(onds?)?|min|rpm|rad|psi|volts?|hh:mm.*"
    r"|[mkcµ]?(s|m|V|A|W|N|g|Pa|bar|Hz|K)"
)
# Only so many cells of a row are looked at to tell what kind of row it is.
_CELLS_CHECKED = 50
_LONGEST_FOOTER = 10
Cells = tuple[str, ...]


def table_from_grid(path: Path, grid: Grid, log_columns: Sequence[str] = ()) -> Table:
    """Split rows of cells into a header and columns.

    ``log_columns`` are the columns asked of a log, which may repeat its header or have a footer.
    """
    start = _first_full_row(grid.rows)
    start -= _count_states_above(grid.rows, start) if log_columns else 0
    width = _usual_length(grid.rows[start:])
    filled = _usual_length([_trimmed(row) for row in _sampled(grid.rows[start:])])
    header, header_at = _find_header(grid, start, filled, width, log_columns)
    # LabVIEW heads a last column that it leaves out of the rows.
    if header and header[width:] == ["Comment"]:
        header = header[:width]
    # A damaged first row is data all the same, to be reported rather than skipped.
    above = [x for x in range(header_at + 1, start) if not (header and _is_subheader(grid.rows[x]))]
    is_data = partial(_is_data_under_header if header else _is_damaged_data, width=filled)
    start = next((x for x in above if is_data(grid.rows[x])), start)
    rows, numbers = grid.rows[start:], grid.numbers[start:]
    counts = header is None and _counts_columns(rows)
    if counts:
        header, rows, numbers = _trimmed(rows[0]), rows[1:], numbers[1:]
    note = ""
    if log_columns:
        rows = _blank_non_data(rows, grid.rows[:start])
    if log_columns and header and _names_signals(header):
        # Home Assistant writes a thermostat's attributes in columns that other rows leave out.
        rows = [x + [""] * (len(header) - len(x)) if 3 <= len(x) < len(header) else x for x in rows]
    elif log_columns and header and (longest := max(map(len, rows))) < len(header):
        left_over = ", ".join(repr(read_name(name)) for name in header[longest:])
        note = f"The header has {len(header)} names for {longest} values in a row. "
        note += f"They were taken in order, which leaves over {left_over}."
        header = header[:longest]
    remark = _unmatched_header(grid, start, filled) if header is None and start else ""
    columns = _columns(rows, numbers, max(width, len(header or ())), len(header or ()))
    names = [read_name(cell) for cell in header or ()]
    names += [""] * (len(columns) - len(names))
    first = 0
    while first < len(columns) - 1 and _is_dropped(columns[first], names[first], bool(header)):
        first += 1
    titles, columns = tuple(names[first:]) if header else None, columns[first:]
    numbered = counts and bool(names[0])
    return Table(path, titles, np.array(numbers), columns, note, numbered, grid.separator, remark)


def _names_signals(header: Sequence[str]) -> bool:
    """Whether a header starts as that of a table of time, name and value."""
    names = [name.strip() for name in header[:3]]
    return all(any(map(form.fullmatch, names)) for form in (NAME_HEADING, VALUE_HEADING))


def _sampled(rows: list[list[str]]) -> list[list[str]]:
    return rows[:: len(rows) // 25 + 1]


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def _usual_length(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _first_full_row(rows: list[list[str]]) -> int:
    """The first row that has a value in every column that usually has one."""
    sample = _sampled(rows[len(rows) // 2 :]) + rows[-1:]
    found = [{i for i, cell in enumerate(row[:_CELLS_CHECKED]) if is_value(cell)} for row in sample]
    found = [columns for columns in found if columns]
    counts = Counter(index for columns in found for index in columns)
    usual = [index for index, count in counts.items() if 2 * count >= len(found)] or list(counts)
    for wanted in (all, any):
        for position, row in enumerate(rows[:MAX_PREAMBLE]):
            cells = [row[index] if index < len(row) else "" for index in usual]
            if wanted(map(is_value, cells or row[:_CELLS_CHECKED])):
                return position
    got = f"only text, such as {' '.join(rows[-1])[:40]!r}" if rows else "an empty file"
    raise InputError(f"expected rows of numbers, got {got}")


def _count_states_above(rows: list[list[str]], start: int) -> int:
    """In a table of time, name and value, count the first rows whose value is a word."""
    sample = [row[:_CELLS_CHECKED] for row in _sampled(rows[start:])[:-1] or rows[start:]]
    kinds = [set(map(is_value, cells)) for cells in zip(*sample, strict=False)]
    clocks, first = [index for index, kind in enumerate(kinds) if kind == {True}], start
    while first and {False} in kinds and sum(map(bool, row := rows[first - 1])) >= 3:
        if len(row) < len(kinds) or not any(is_value(row[index]) for index in clocks):
            break
        first -= 1
    return start - first


def _is_damaged_data(row: list[str], width: int) -> bool:
    cells = [cell for cell in row[:_CELLS_CHECKED] if cell.strip()]
    values = sum(is_value(cell) or bool(_STARTS_AS_NUMBER.match(cell)) for cell in cells)
    values += sum(map(is_switch, cells)) if values else 0
    gaps = sum(map(is_missing, cells))
    if len(cells) == 1 and width > 1:
        return is_number(cells[0]) or bool(gaps and len(row) > 1 and "-" not in cells[0])
    if len(_trimmed(row)) != width and not (is_number(cells[0]) or is_missing(cells[0])):
        return False
    return bool(cells) and (is_number(cells[0]) or 2 * (values + gaps) >= len(cells))


def _is_data_under_header(row: list[str], width: int) -> bool:
    return (len(row) >= width and is_value(row[0])) or _is_damaged_data(row, width)


def _blank_non_data(rows: list[list[str]], preamble: list[list[str]]) -> list[list[str]]:
    """Blank any repeated header, the footer, and a last row that is cut short."""
    width = _usual_length(rows)
    repeats = {tuple(row) for row in preamble}
    if repeats:
        rows = [[""] * width if tuple(row) in repeats else row for row in rows]
    body, end = rows[-_LONGEST_FOOTER - 20 : -_LONGEST_FOOTER] or rows[:1], len(rows)
    starts_with_value = any(is_value(row[0]) for row in body)
    for index in range(len(rows) - 1, max(len(rows) - _LONGEST_FOOTER, 0), -1):
        first = rows[index][0]
        if starts_with_value and not (is_value(first) or is_missing(first)):
            end = index
        elif not is_missing(first):
            break
    if len(rows[end - 1]) < min(map(len, body)):
        end -= 1
    return rows[:end] + [[""] * width] * (len(rows) - end)


def _find_header(
    grid: Grid, start: int, filled: int, width: int, wanted: Sequence[str]
) -> tuple[list[str] | None, int]:
    """The row of names above the data, if there is one, and the last row that belongs to it."""
    found, keys = [], {name_key(name) for name in wanted if not name.isdecimal()}
    for position in range(start):
        row = grid.rows[position]
        names = _as_names(row, grid.numbers[position], grid, start, filled, width)
        if not names and len(row) > width and keys and keys <= set(map(name_key, row[:width])):
            names = _trimmed(row)
        if names:
            found.append((names, position))
    if found:
        last = found[-1][1]
        # Data loggers put rows of units and of settings under the names.
        found = [x for x in found if keys and keys <= set(map(name_key, x[0]))] or found
        while len(found) > 1 and _is_units(found[-1][0]):
            found.pop()
        # Rows of data above a repeated header must not be dropped as a title.
        if not any(len(x) >= filled and all(map(is_number, x[:2])) for x in grid.rows[:last]):
            return found[-1][0], last
    # NumPy and MATLAB users write the header as a comment.
    comments = [number for number in grid.comments if number < grid.numbers[start]]
    if len(comments) > 1 and _is_units(grid.comments[comments[-1]]):
        comments.pop()
    if comments:
        names = _as_names(grid.comments[comments[-1]], comments[-1], grid, start, filled, width)
        if names and len(names) <= width:
            return names, -1
    return None, -1


def _as_names(
    row: list[str], number: int, grid: Grid, start: int, filled: int, width: int
) -> list[str] | None:
    """The names in a row, if it has one for each column."""
    spellings = [row]
    if grid.separator == " ":
        line = grid.lines[number - 1]
        with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
        spellings = [re.split(r"\s{2,}|\t", line.strip()), line.split(","), with_units, row]
        spellings = [row] if '"' in line else spellings
        # A date and the time after it are one cell.
        spellings.append(re.findall(r"(?i)date\s+time(?!\S)|\S+", line))
    for cells in spellings:
        names = _trimmed(cells)
        if not names or _is_damaged_data(names, len(names)):
            continue
        if filled <= len(names) <= width:
            return names
        # R, and pandas when it prints, give the index column no cell in the header. The column
        # is kept, since this row may also be a title above a column of times.
        if len(names) == filled - 1 > 1 and _is_index([x[0] for x in grid.rows[start:]]):
            return ["index", *names]
    names = _trimmed(row)
    if grid.separator != " " and names and not _is_damaged_data(names, len(names)):
        is_padded = len(row) >= filled and 2 * len(names) > filled
        if is_padded or (len(names) > filled and row is grid.rows[start - 1]):
            return names
    return None


def _is_units(names: list[str]) -> bool:
    cells = [name.strip() for name in names if name.strip()]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _is_subheader(row: list[str]) -> bool:
    """Whether a row under the header has only units, or dashes for none or as a rule."""
    cells = [cell.strip() for cell in row[:_CELLS_CHECKED] if cell.strip(" -:")]
    has_data = any(is_value(cell) or is_missing(cell) for cell in cells)
    return not has_data and (not cells or _is_units(cells))


def _counts_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is the 0, 1, 2, … that pandas writes for columns with no names."""
    cells = [cell.strip() for cell in _trimmed(rows[0])]
    labels = cells if cells[0] else cells[1:]
    if len(rows) < 2 or labels[0] not in ("0", "1"):
        return False
    if labels != [str(int(labels[0]) + index) for index in range(len(labels))]:
        return False
    if not cells[0] or len(labels) > 3:
        return True
    # So short a row is more likely data, unless no other row has a whole number.
    others = [cell.strip(" +-") for row in _sampled(rows[1:]) for cell in row]
    return labels[0] == "0" and len(labels) > 1 and not any(map(str.isdigit, others))


def _unmatched_header(grid: Grid, start: int, width: int) -> str:
    names, number = len(_trimmed(grid.rows[start - 1])), grid.numbers[start - 1]
    remark = f"row {number} has {names} name(s) for {width} columns"
    cells = [cell.strip(" +-") for row in _sampled(grid.rows[start:]) for cell in row]
    if grid.separator == "," and 1 < names < width <= 2 * names and "." not in "".join(cells):
        raise InputError(f"{remark}; with decimal commas, separate the columns by semicolons")
    return remark


def _columns(rows: list[list[str]], numbers: list[int], widest: int, named: int) -> list[Cells]:
    """The columns, once every row is known to reach the last one that is in use."""
    width = named
    for row in rows:
        if len(row) > width:
            width = max(width, len(_trimmed(row[:widest])))
    usual = named or _usual_length([_trimmed(row) for row in _sampled(rows)])
    for row, number in zip(rows, numbers, strict=True):
        if len(row) != width and (len(row) < width or len(_trimmed(row)) > width):
            expected = width
            if usual <= len(row) < width:
                # This row is like most, so the fault is in the longest one.
                longest = max(range(len(rows)), key=lambda index: len(_trimmed(rows[index])))
                row, number, expected = rows[longest], numbers[longest], usual
            raise InputError(
                f"row {number}: expected {expected} values, as in the "
                f"{'header' if expected == named else 'other rows'}, got {len(_trimmed(row))}"
            )
    return [tuple(map(itemgetter(index), rows)) for index in range(width)]


def _is_dropped(column: Cells, name: str, has_header: bool) -> bool:
    """Whether a leading column is empty, or is an index with no name."""
    if not name and not any(cell.strip() for cell in column):
        return True
    is_unnamed = has_header and bool(_INDEX_NAME.fullmatch(name))
    return is_unnamed and all(map(_WHOLE_NUMBER.fullmatch, column))


def _is_index(cells: list[str]) -> bool:
    is_whole = all(map(_WHOLE_NUMBER.fullmatch, cells))
    return is_whole and all(int(b) - int(a) == 1 for a, b in pairwise(cells))
