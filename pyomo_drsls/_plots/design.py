"""The figures of designs: trajectories, the gain K, the cost over a grid, and the paper's study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array
from .._problem.channels import Channels
from .._problem.problem import Problem
from .figures import add_legend, finish, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More lines than this only darken the picture; the band still covers every run.
_MOST_LINES = 100
_MOST_ROWS = 6
# Beyond this, one image of the whole matrix is easier to read than a panel for each pair.
_MOST_PANELS = 36

# The diameters of a point, in points: where the grid is coarse, and where it is finest.
_WIDEST, _NARROWEST = 12.0, 4.0


def plot_trajectories(
    problem: Problem, trajectories: Array, *, title: str, path: PathLike | None = None
) -> Figure:
    """Rows (y, u) in the signals' own units: their range, their mean and up to 100 of them."""
    count = problem.n_outputs + problem.n_inputs
    columns = -(-count // _MOST_ROWS)
    rows = -(-count // columns)
    figure = new_figure(7.0 if columns == 1 else 4.5 * columns, 0.9 + 1.9 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    _draw_channels(panels, problem, trajectories)
    for panel in panels[-columns:]:
        panel.set_xlabel("step")
    figure.suptitle(plain(title))
    add_legend(figure)
    return finish(figure, path)


def _draw_channels(panels: list[Axes], problem: Problem, trajectories: Array) -> None:
    """Fill one panel per channel, outputs first."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    layout = problem._scaled.layout
    stacked = np.atleast_2d(trajectories), *channel_limits(problem)
    signals, lower, upper = (np.concatenate(layout.split(x), axis=-1) for x in stacked)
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


def plot_gain(K: Array, channels: Channels, *, path: PathLike | None = None) -> Figure:
    """How each input at each step uses each earlier output. Grey entries would not be causal.

    Each pair of channels has its own colour scale, since each has its own units.
    """
    q, m = len(channels.outputs), len(channels.inputs)
    steps = len(K) // m
    blocks = K.reshape(steps, m, steps, q)
    not_causal = np.triu(np.ones((steps, steps), dtype=bool))[:, None, :, None]
    masked = np.ma.masked_array(blocks, np.broadcast_to(not_causal, blocks.shape))
    if q * m > _MOST_PANELS:
        rows, columns, panels = 1, 1, [("all channels", masked.reshape(K.shape))]
    else:
        rows, columns = m, q
        panels = [
            (f"{plain(source)} → {plain(target)}", masked[:, i, :, j])
            for i, target in enumerate(channels.inputs)
            for j, source in enumerate(channels.outputs)
        ]
    side = 4.2 if len(panels) == 1 else 2.9
    figure = new_figure(1.25 * side * columns, side * rows + 0.4)
    for index, (title, values) in enumerate(panels):
        panel = figure.add_subplot(rows, columns, index + 1, facecolor="0.85")
        largest = float(np.abs(values).max()) or 1.0
        extent = (-0.5, steps - 0.5, steps - 0.5, -0.5)
        image = panel.imshow(
            values, "RdBu_r", vmin=-largest, vmax=largest, extent=extent, interpolation="nearest"
        )
        panel.set(title=title, xlabel="step of the output", ylabel="step of the input")
        panel.locator_params(integer=True)
        figure.colorbar(image, ax=panel, shrink=0.8)
    figure.suptitle("Gain K" if K.any() else "Gain K = 0: no feedback")
    return finish(figure, path)


def plot_landscape(
    fixed: Any, joint: Any, *, over_delta: bool, path: PathLike | None = None
) -> Figure:
    """``fixed`` is the result of a grid, and ``joint`` that of joint mode."""
    figure = new_figure(7.0, 5.2)
    panel = figure.add_subplot()
    points = [point for point in fixed.grid if point.status != "unknown"]
    costs = np.array([np.nan if x.objective is None else x.objective for x in points])
    if over_delta:
        _draw_line(panel, np.array([x.delta for x in points]), costs)
        places = [(x.delta, x.objective) for x in (fixed, joint)]
    else:
        # With γ₁ = 0 the grid leaves σ to the solver.
        pairs = [(x.rho, x.sigma or fixed.sigma or 1.0) for x in points]
        places = [(x.rho, x.sigma) for x in (fixed, joint)]
        _draw_points(figure, panel, np.array(pairs).reshape(-1, 2), costs, places[1])
    marks = (("best grid point", "s", 9, "none"), ("joint", "*", 12, "tab:red"))
    for result, place, (name, marker, size, colour) in zip(
        (fixed, joint), places, marks, strict=True
    ):
        if result.objective is not None:
            kinds = {"optimal": " optimum", "locally_optimal": " local optimum"}
            kind = kinds.get(result.status, "") if result is joint else ""
            label = f"{name}{kind}: {result.objective:.5g}"
            panel.plot(*place, marker, ms=size, mfc=colour, mec="black", label=label, clip_on=False)
    panel.set_title(f"Guaranteed cost under the {fixed.bound} bound")
    if panel.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return finish(figure, path)


def _draw_line(panel: Axes, deltas: Array, costs: Array) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    order = np.argsort(deltas)
    panel.plot(deltas[order], costs[order], ".-", color="tab:blue")
    if np.isnan(costs).any():
        missing = deltas[np.isnan(costs)]
        style: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": "0.4"}
        panel.plot(missing, np.full(len(missing), 0.97), "x", label="infeasible", **style)
    if len(deltas) and deltas.min() > 0:
        panel.set_xscale("log")
        if deltas.max() < 100 * deltas.min():
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter(NullFormatter())
    panel.set(xlabel="δ", ylabel="guaranteed cost")


def _draw_points(
    figure: Figure, panel: Axes, points: Array, costs: Array, optimum: Sequence[float | None]
) -> None:
    """Each solve as a dot in the colour of its cost. Nothing is drawn where nothing was solved."""
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import LogLocator, NullFormatter
    from scipy.spatial import KDTree

    panel.set(xlabel="ρ", ylabel="σ")
    if not len(points):
        return
    shown = points if None in optimum else np.vstack([points, np.array(optimum, dtype=float)])
    least = 10 ** np.floor(np.log10(points[points[:, 0] > 0, 0].min(initial=1.0)))
    panel.set_xscale("symlog", linthresh=least, linscale=0.4)
    if not shown[:, 0].any():
        panel.set_xticks([0.0])
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(NullFormatter())
    limits = []
    for index, axis in enumerate((panel.xaxis, panel.yaxis)):
        scale = axis.get_transform()
        ends = scale.transform(shown[:, index])
        room = 0.06 * (np.ptp(ends) or (least if index == 0 else 1.0))
        limits.append(scale.inverted().transform(np.array([ends.min() - room, ends.max() + room])))
    panel.set(xlim=limits[0], ylim=limits[1])
    is_solved = np.isfinite(costs)
    if is_solved.any():
        low, high = np.nanmin(costs), np.nanmax(costs)
        # Far worse points would use up the colours, and equal ones would give no scale.
        top = np.clip(high, low + (1e-2 * abs(low) or 1e-9), low + (2 * abs(low) or np.inf))
        placed = panel.transData.transform(points) * 72 / figure.dpi
        apart = KDTree(placed).query(placed[is_solved], k=2)[0][:, 1]
        areas, norm = np.clip(0.85 * apart, _NARROWEST, _WIDEST) ** 2, PowerNorm(0.5, low, top)
        style: dict[str, Any] = {"cmap": "viridis_r", "edgecolors": "0.3", "linewidths": 0.4}
        x, y = points[is_solved].T
        dots = panel.scatter(x, y, s=areas, c=costs[is_solved], norm=norm, **style)
        figure.colorbar(dots, label="guaranteed cost", extend="max" if high > top else "neither")
    if not is_solved.all():
        panel.plot(*points[~is_solved].T, "x", color="0.4", ms=7, label="infeasible")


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
            _draw_channels(list(panels), problem, runs)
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
