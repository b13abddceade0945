"""What a command writes: text, tables, JSON and progress, and checks that a file can be written."""

import json
import os
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._plots.notebook import format_cell

_SECONDS_BETWEEN_LINES = 2.0


def print_json(content: Mapping[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """Print a table. Cells are literal text, never markup, and numbers are aligned."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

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


def print_paragraphs(*texts: str) -> None:
    for text in texts:
        print("\n" + textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A callback that shows how long work is going: a live line, or a few lines in a log."""
    from rich.console import Console
    from rich.text import Text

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


def check_plot(path: str | None) -> None:
    from .._plots.figures import check_figure_path

    if path is not None:
        check_figure_path(path)
        check_file(path)


def check_csv(path: str | Path) -> None:
    # The suffix also keeps a slip from replacing a problem or a policy file.
    if Path(path).suffix.lower() != ".csv":
        raise InputError("expected a name ending in .csv", str(path))
    check_file(path)
