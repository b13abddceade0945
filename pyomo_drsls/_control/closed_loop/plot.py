"""A closed loop over time, one panel per signal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._io.atomic import PathLike
from ..._plots.figures import add_legend, finish, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .record import ClosedLoop


def plot_closed_loop(loop: ClosedLoop, path: PathLike | None) -> Figure:
    channels, q = loop.channels, len(loop.channels.outputs)
    names = channels.outputs + channels.inputs
    given = list(zip(channels.disturbances, loop.disturbances.T, strict=True))
    given[:0] = [
        (f"{name} price", prices)
        for name, prices in zip(names, loop.prices.T, strict=True)
        if not np.isnan(prices).all()
    ]
    heights = [2.4] * q + [1.3] * len(channels.inputs) + [0.8] * (len(given) + 1)
    figure = new_figure(10.0, 1.1 + sum(heights))
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for index, name in enumerate(names):
        _draw_signal(panels[index], loop, index)
        panels[index].set_ylabel(plain(name))
    for panel, (name, values) in zip(panels[len(names) : -1], given, strict=True):
        panel.plot(values, color="0.35", linewidth=1, drawstyle="steps-post")
        panel.set_ylabel(plain(name))
    _draw_rate(panels[-1], loop)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.margins(x=0)
    panels[-1].set_xlabel("step")
    figure.align_ylabels()
    margins = f"{loop.bound} bound" if loop._rate is None else "adaptive margins"
    title = f"Simulated closed loop, {margins}: limits broken in "
    title += f"{loop.violation_rate:.1%} of {len(loop.steps):,} steps"
    if loop.watch.readings.all():
        title += f", {loop.watch.coverage.min():.1%} of readings in their band"
    figure.suptitle(title, fontsize="medium")
    add_legend(figure)
    return finish(figure, path)


def _draw_rate(panel: Axes, loop: ClosedLoop) -> None:
    """The share of the steps so far that broke a limit."""
    rates = 100 * np.cumsum(loop.broken) / np.arange(1, len(loop.steps) + 1)
    panel.plot(rates, color="C3", linewidth=1)
    if loop._rate is not None:
        panel.axhline(100 * loop._rate, color="0.2", lw=0.8, ls="-.", label="target rate")
    # The first steps' share can be anything, so the later ones set the axis.
    top = 1.5 * max(100 * (loop._rate or 0.01), rates[len(rates) // 4 :].max())
    panel.set(ylabel="broken, %", ylim=(-0.04 * top, top))


def _draw_signal(panel: Axes, loop: ClosedLoop, index: int) -> None:
    steps, values = np.arange(len(loop.steps)), loop._signals[:, index]
    is_output = index < len(loop.channels.outputs)
    style = "steps-mid" if is_output else "steps-post"
    lower, upper = loop.lower_limits[:, index], loop.upper_limits[:, index]
    for level, line, colour, label in (
        (lower, "--", "C3", "limit"),
        (upper, "--", "C3", "limit"),
        (loop.references[:, index], ":", "C2", "reference"),
    ):
        if np.isfinite(level).any():
            shown = np.where(np.isfinite(level), level, np.nan)
            panel.plot(shown, line, color=colour, linewidth=1.1, drawstyle=style, label=label)
    if not is_output:
        panel.plot(values, color="C1", linewidth=1.1, drawstyle=style, label="input")
        return
    below, above = (edge[:, index] for edge in loop._bands)
    panel.fill_between(steps, below, above, alpha=0.3, linewidth=0, label="predicted band")
    panel.plot(values, color="navy", linewidth=1, label="measured")
    for edge in (lower + loop._margins[0, :, index], upper - loop._margins[1, :, index]):
        if np.isfinite(edge).any():
            panel.plot(edge, color="C4", linewidth=0.9, drawstyle=style, label="margin")
    if (outside := (values < lower) | (values > upper)).any():
        panel.plot(steps[outside], values[outside], "x", color="C3", label="past a limit")
    if (unsure := np.array([not step.guaranteed for step in loop.steps])).any() and not loop._rate:
        foot = np.full(unsure.sum(), 0.02)
        place = panel.get_xaxis_transform()
        panel.plot(steps[unsure], foot, "|", color="0.3", transform=place, label="no guarantee")
