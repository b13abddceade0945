"""A backtest's bands over the measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array, Indices
from .figures import finish, new_figure, plain
from .trajectories import add_legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_backtest(
    outputs: Sequence[str],
    axis: tuple[np.ndarray, str],
    starts: Indices,
    bands: tuple[Array, Array, Array],
    *,
    shares: tuple[Array, Array],
    tail: float,
    held: bool,
    path: PathLike | None = None,
) -> Figure:
    """A row of panels per output: each row's band from the first and the last step, and coverage.

    ``bands`` are the lower edge, the measurement and the upper edge, by window, step and output.
    ``shares`` are those below and above the band, by step and output.
    """
    from matplotlib.dates import ConciseDateFormatter

    (times, time_label), last = axis, bands[0].shape[1] - 1
    figure = new_figure(12.0, 2.6 * len(outputs) + 1.0)
    panels = figure.subplots(len(outputs), 2, width_ratios=[4, 1], sharex="col", squeeze=False)
    for index, (name, (panel, coverage)) in enumerate(zip(outputs, panels, strict=True)):
        # NaN between the windows breaks the lines at a hole.
        measured = np.full(len(times), np.nan)
        measured[starts[:, None] + np.arange(last + 1)] = bands[1][..., index]
        is_outside = np.zeros(len(times), dtype=bool)
        for step, colour in ((last, "#c6dbef"), (0, "#6baed6")):
            lower, upper = np.full((2, len(times)), np.nan)
            lower[starts + step], _, upper[starts + step] = (x[:, step, index] for x in bands)
            panel.fill_between(
                times, lower, upper, color=colour, lw=0, label=f"band at step {step}"
            )
            is_outside |= (measured < lower) | (measured > upper)
        panel.plot(times, measured, color="black", lw=0.7, label="measured")
        panel.plot(times[is_outside], measured[is_outside], ".", color="C3", label="outside either")
        # A band that blows up in a few windows must not flatten the rest.
        low, high = np.nanmin(measured), np.nanmax(measured)
        room = np.quantile(bands[2][..., index] - bands[0][..., index], 0.98) + 0.02 * (high - low)
        bottom, top = panel.get_ylim()
        panel.set(ylabel=plain(name), ylim=(max(bottom, low - room), min(top, high + room)))
        panel.margins(x=0)

        coverage.axhline(100 * tail, color="C3", ls="--", lw=1, label="tail")
        for share, side, style in zip(shares, ("below", "above"), ("vC2-", "^C1-"), strict=True):
            coverage.plot(100 * share[:, index], style, ms=4, lw=1, label=side, clip_on=False)
        coverage.set(ylabel="% of windows", ylim=(0, 1.1 * coverage.get_ylim()[1]))
        coverage.locator_params(axis="x", integer=True)
    if times.dtype.kind == "M":
        panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    panel.set_xlabel(plain(time_label))
    coverage.set_xlabel("step")
    panels[0, 0].set_title("The band held" if held else "The band did not hold")
    panels[0, 1].set_title("Outside the band")
    add_legend(figure)
    return finish(figure, path)
