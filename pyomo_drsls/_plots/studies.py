"""The figures of a sweep, and of the paper's study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array
from .._problem.problem import Problem
from .design import draw_channels
from .figures import add_legend, finish, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A value of the radius, the status there, and the parts of the cost if there is a policy.
Point = tuple[float, str, Mapping[str, float] | None]

SYMBOLS = {"gamma1": "γ₁", "gamma2": "γ₂", "gamma3": "γ₃", "kappa": "κ"}
_PARTS = {"sample_mean": "sample mean"} | SYMBOLS | {"model_error": "model error"}
_PART_COLOURS = ("0.8", "C2", "C4", "C8", "C9", "C2")


def plot_sweep(
    label: str, stated: float, curves: Mapping[str, Sequence[Point]], *, path: PathLike | None
) -> Figure:
    """The cost under each bound, and beside it each bound's split into its sources."""
    figure = new_figure(4.0 * (1 + len(curves)), 4.2)
    total, *splits = figure.subplots(1, 1 + len(curves))
    for index, (panel, (bound, points)) in enumerate(zip(splits, curves.items(), strict=True)):
        _draw_cost(total, bound, points, index)
        _draw_split(panel, bound, points)
        if index:
            panel.sharey(splits[0])
    total.axvline(stated, color="0.5", linestyle=":", label="as stated")
    total.set(title="guaranteed cost", ylabel="cost")
    total.margins(y=0.15)
    total.grid(alpha=0.25)
    total.legend(fontsize="small")
    figure.legend(*splits[0].get_legend_handles_labels(), loc="outside right center", reverse=True)
    for panel in (total, *splits):
        panel.set_xlabel(label)
    return finish(figure, path)


def _draw_cost(panel: Axes, bound: str, points: Sequence[Point], index: int) -> None:
    costs = [np.nan if parts is None else sum(parts.values()) for _, _, parts in points]
    panel.plot([x[0] for x in points], costs, "o-", color=f"C{index}", label=bound)
    for proved, marker, label in ((True, "x", "infeasible"), (False, "$?$", "no answer")):
        marked = [x[0] for x in points if x[2] is None and (x[1] == "infeasible") == proved]
        if marked:
            # These have no cost, so they sit along the top edge.
            heights, edge = [0.97 - 0.05 * index] * len(marked), panel.get_xaxis_transform()
            style: dict[str, Any] = {"linestyle": "", "marker": marker, "color": f"C{index}"}
            panel.plot(marked, heights, transform=edge, label=f"{bound}: {label}", **style)


def _draw_split(panel: Axes, bound: str, points: Sequence[Point]) -> None:
    places, base = np.arange(len(points)), np.zeros(len(points))
    for (key, label), colour in zip(_PARTS.items(), _PART_COLOURS, strict=True):
        if key != "sample_mean" and not any(key in (x[2] or ()) for x in points):
            continue
        heights = np.array([0.0 if parts is None else parts[key] for _, _, parts in points])
        panel.bar(places, heights, bottom=base, color=colour, label=label)
        base += heights
    panel.use_sticky_edges = False
    for place, (_, status, parts) in enumerate(points):
        if parts is None:
            edge = panel.get_xaxis_transform()
            panel.text(place, 0.06, status, rotation=90, ha="center", color="0.3", transform=edge)
    shown = slice(None, None, -(-len(points) // 7))
    panel.set_xticks(places[shown], [f"{x[0]:.3g}" for x in points[shown]], fontsize="small")
    panel.set_title(f"split under the {bound} bound")


def plot_method(
    problem: Problem, predicted: Array, reached: Array, *, title: str, path: PathLike | None = None
) -> Figure:
    """Predicted trajectories above closed-loop ones, on the same axes. Both have one run a row."""
    count = problem.n_outputs + problem.n_inputs
    figure = new_figure(4.6 * count, 6.4)
    grid = figure.subplots(2, count, sharex=True, sharey="col", squeeze=False)
    headings = "predicted, one line per model", f"closed loop, {len(reached):,} runs"
    for panels, runs, heading in zip(grid, (predicted, reached), headings, strict=True):
        if len(runs):
            draw_channels(list(panels), problem, runs)
        for panel in panels:
            panel.set_title(heading if len(runs) else "no policy", fontsize="medium")
    for panel in grid[1]:
        panel.set_xlabel("step")
    figure.suptitle(plain(title))
    add_legend(figure)
    return finish(figure, path)


def plot_comparison(by_model: Mapping[str, Sequence], *, path: PathLike | None = None) -> Figure:
    """For each method, rows of (predicted cost, closed-loop cost, violation rate), one a model."""
    figure = new_figure(11.0, 3.8)
    panels = figure.subplots(1, 3, sharey=True)
    panels[1].sharex(panels[0])
    labels = ("predicted cost", "mean closed-loop cost", "runs with a violation (%)")
    for column, (panel, label, factor) in enumerate(zip(panels, labels, (1, 1, 100), strict=True)):
        for place, rows in enumerate(by_model.values()):
            if len(rows):
                values = factor * np.array(rows)[:, column]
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
