"""Trajectories over the horizon, one panel per channel, with their limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array
from .._problem.problem import Problem
from .figures import finish, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More lines than this only darken the picture; the band still covers every run.
_MOST_LINES = 100
_MOST_ROWS = 6


def plot_trajectories(
    problem: Problem, trajectories: Array, *, title: str, path: PathLike | None = None
) -> Figure:
    """Rows (y, u) in the signals' own units: their range, their mean and up to 100 of them."""
    count = problem.n_outputs + problem.n_inputs
    columns = -(-count // _MOST_ROWS)
    rows = -(-count // columns)
    figure = new_figure(7.0 if columns == 1 else 4.5 * columns, 0.9 + 1.9 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    draw_channels(panels, problem, trajectories)
    for panel in panels[-columns:]:
        panel.set_xlabel("step")
    figure.suptitle(plain(title))
    add_legend(figure)
    return finish(figure, path)


def draw_channels(panels: list[Axes], problem: Problem, trajectories: Array) -> None:
    """Fill one panel per channel, outputs first."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    layout = problem._scaled.layout
    signals, lower, upper = (
        np.concatenate(layout.split(values), axis=-1)
        for values in (np.atleast_2d(trajectories), *channel_limits(problem))
    )
    steps = np.arange(layout.steps)
    names = problem.channels.outputs + problem.channels.inputs
    for index, (panel, name) in enumerate(zip(panels, names, strict=True)):
        runs = signals[:, :, index]
        if len(runs) > 1:
            panel.fill_between(steps, runs.min(axis=0), runs.max(axis=0), alpha=0.15, label="range")
            shown = runs[np.linspace(0, len(runs) - 1, min(len(runs), _MOST_LINES)).astype(int)]
            lines = [np.column_stack([steps, run]) for run in shown]
            panel.add_collection(LineCollection(lines, colors="C0", linewidths=0.5, alpha=0.3))
        label = "mean" if len(runs) > 1 else "trajectory"
        panel.plot(steps, runs.mean(axis=0), ".-", color="navy", linewidth=1.3, label=label)
        for bound in (lower[:, index], upper[:, index]):
            if np.isfinite(bound).any():
                # A limit spans its step, so that one at a single step still shows.
                edges = np.column_stack([steps - 0.5, steps + 0.5]).ravel()
                level = np.where(np.isfinite(bound), bound, np.nan).repeat(2)
                panel.plot(edges, level, "--", color="C3", linewidth=1.2, label="limit")
        panel.set_xlim(-0.5, layout.steps - 0.5)
        panel.set_ylabel(plain(name))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.grid(alpha=0.25)


def add_legend(figure: Figure) -> None:
    """One legend under the panels, with each label once."""
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        handles, labels = list(entries.values()), list(entries)
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def channel_limits(problem: Problem) -> tuple[Array, Array]:
    """The tightest lower and upper bound on each entry of (y, u) alone; infinite for none."""
    size = problem._scaled.layout.size
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for group in problem._scaled.groups:
        for limit in group.members:
            atom = limit.function.atoms[0]
            if limit.step is None or len(atom.support) != 1:
                continue
            entry, slope = atom.support[0], atom.matrix[0, 0]
            if slope > 0:
                upper[entry] = min(upper[entry], -atom.offset[0] / slope)
            else:
                lower[entry] = max(lower[entry], -atom.offset[0] / slope)
    return lower, upper
