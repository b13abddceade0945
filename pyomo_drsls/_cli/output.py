"""Text, tables and JSON on standard output, and progress on standard error."""

from __future__ import annotations

import json
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_SECONDS_BETWEEN_LINES = 2.0


def print_json(content: Mapping[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """Print a table. Cells are literal text, never markup, and numbers are aligned."""
    listed = [list(row) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        is_text = any(isinstance(row[index], str) for row in listed)
        table.add_column(Text(header), justify="left" if is_text else "right", overflow="fold")
    for row in listed:
        table.add_row(*(Text(format_cell(cell)) for cell in row))
    if title:
        print(title)
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def print_paragraph(text: str) -> None:
    print("\n" + textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def format_cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value + 0.0:.6g}" if isinstance(value, float) else str(value)


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A callback that shows how long work is going: a live line, or a few lines in a log."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("working") as status:
            yield lambda message: status.update(Text(message))
        return
    shown = time.monotonic()

    def log(message: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            print(message, file=sys.stderr, flush=True)

    yield log
