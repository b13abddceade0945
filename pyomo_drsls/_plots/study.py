"""The figures of the paper's study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array
from .._problem.problem import Problem
from .figures import finish, new_figure, plain
from .trajectories import add_legend, draw_channels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_method(
    problem: Problem, predicted: Array, reached: Array, *, title: str, path: PathLike | None = None
) -> Figure:
    """Predicted trajectories above closed-loop ones, on the same axes. Both have one run a row."""
    count = problem.n_outputs + problem.n_inputs
    figure = new_figure(4.6 * count, 6.4)
    grid = figure.subplots(2, count, sharex=True, sharey="col", squeeze=False)
    for panels, runs, heading in (
        (grid[0], predicted, "predicted, one line per model"),
        (grid[1], reached, f"closed loop, {len(reached):,} runs"),
    ):
        if len(runs):
            draw_channels(list(panels), problem, runs)
        for panel in panels:
            panel.set_title(heading if len(runs) else "no policy", fontsize="medium")
    for panel in grid[1]:
        panel.set_xlabel("step")
    figure.suptitle(plain(title))
    add_legend(figure)
    return finish(figure, path)


def plot_comparison(by_model: Mapping[str, Array], *, path: PathLike | None = None) -> Figure:
    """For each method, rows of (predicted cost, closed-loop cost, violation rate), one a model."""
    figure = new_figure(11.0, 3.8)
    panels = figure.subplots(1, 3, sharey=True)
    panels[1].sharex(panels[0])
    labels = ("predicted cost", "mean closed-loop cost", "runs with a violation (%)")
    for column, (panel, label, factor) in enumerate(zip(panels, labels, (1, 1, 100), strict=True)):
        for place, rows in enumerate(by_model.values()):
            if len(rows):
                values = factor * rows[:, column]
                spread = np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
                panel.plot(values, place + spread, ".", color=f"C{place}", alpha=0.6)
                panel.plot([values.mean()] * 2, [place - 0.35, place + 0.35], color="black")
        panel.set_xlabel(label)
        panel.grid(axis="x", alpha=0.25)
    panels[2].set_xlim(-4, 104)
    panels[0].set_yticks(range(len(by_model)), [plain(name) for name in by_model])
    panels[0].set_ylim(len(by_model) - 0.5, -0.5)
    figure.suptitle("Simulated study: a dot for each perturbed model, a bar for their mean")
    return finish(figure, path)
