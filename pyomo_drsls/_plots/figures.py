"""Making and saving figures, with or without a display."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError
from .._io.atomic import PathLike, writing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so it needs no display and is freed with its name."""
    from .shown_figure import ShownFigure

    return ShownFigure(figsize=(width, height), dpi=130, layout="constrained")


def check_figure_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"expected a name ending in {', '.join(_FORMATS)}", str(path))


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """Save ``figure`` if a path is given, and hand it back."""
    if path is not None:
        check_figure_path(path)
        with writing(path) as scratch:
            figure.savefig(scratch)
    return figure


def add_legend(figure: Figure) -> None:
    """One legend under the panels, with each label once."""
    by_panel = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in figure.axes)
    if entries := {label: handle for pairs in by_panel for handle, label in pairs}:
        handles, labels = list(entries.values()), list(entries)
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def label_dates(panel: Axes, ticks: int) -> None:
    """About so many short labels on an axis of dates."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=2, maxticks=max(ticks, 5))
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def plain(label: str) -> str:
    """A user's name as literal text: Matplotlib reads $…$ as mathematics."""
    return label.replace("$", r"\$")
