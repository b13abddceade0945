"""Figures of a model against logs: its fit, and a backtest's bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array, Indices
from .._problem.channels import Channels
from .figures import add_legend, finish, label_dates, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond this, single predictions are too narrow to see.
_MOST_ROWS = 1_000
_MOST_LOGS = 3


def plot_fit(
    channels: Channels,
    measured: Array,
    predicted: Array,
    *,
    axes: Sequence[tuple[np.ndarray, str]],
    model_error: Array,
    persistence_error: Array,
    autocorrelation: Array,
    path: PathLike | None = None,
) -> Figure:
    """A row of panels per output, then one per input and disturbance.

    ``measured`` has those signals for every row of all logs, one log after another, and
    ``predicted`` is NaN where it has nothing to show. ``axes`` has each log's times, and a label.
    """
    names, q = channels.outputs + channels.inputs + channels.disturbances, len(channels.outputs)
    heights = [2.3] * q + [1.2] * (len(names) - q)
    figure = new_figure(12.0, sum(heights) + 0.8)
    shown = _last_rows([len(times) for times, _ in axes])
    counts = np.array([len(rows) for rows in shown.values()]) ** 0.5
    widths = [*(3 * counts / counts.sum()), 1, 1]
    grid = figure.add_gridspec(len(names), len(widths), width_ratios=widths, height_ratios=heights)
    starts = np.cumsum([0, *(len(times) for times, _ in axes)])
    for column, (log, rows) in enumerate(shown.items()):
        times, label = axes[log]
        panels = [figure.add_subplot(grid[index, column]) for index in range(len(names))]
        here = starts[log] + rows
        _draw_log(panels, times[rows], measured[here], predicted[here], len(shown))
        cut = f"; the last {len(rows):,} rows" * (len(rows) < len(times))
        panels[-1].set_xlabel(plain(label) + cut)
        title = "Held-out predictions, one horizon at a time"
        panels[0].set_title(title if len(axes) == 1 else f"Held out, in log {log + 1}")
    for panel, name in zip(figure.axes, names, strict=False):
        panel.set_ylabel(plain(name))

    band = 1.96 / np.sqrt(len(measured))
    for index in range(q):
        errors = figure.add_subplot(grid[index, -2], xlabel="step")
        errors.plot(persistence_error[:, index], ".-", color="C1", label="persistence")
        errors.plot(model_error[:, index], ".-", color="C0", label="model")
        errors.set_ylim(bottom=0)
        whiteness = figure.add_subplot(grid[index, -1], xlabel="lag")
        whiteness.axhspan(-band, band, color="0.88", label="95% of white noise")
        whiteness.bar(np.arange(len(autocorrelation)) + 1, autocorrelation[:, index], color="C0")
        for side in (errors, whiteness):
            side.locator_params(axis="x", integer=True)
        if index == 0:
            errors.set_title("Held-out RMS error")
            whiteness.set_title("Residual autocorrelation")
    add_legend(figure)
    return finish(figure, path)


def _last_rows(lengths: Sequence[int]) -> dict[int, Indices]:
    """The rows to show of each of the last logs."""
    logs = range(len(lengths))[-_MOST_LOGS:]
    return {log: np.arange(lengths[log])[-(_MOST_ROWS // len(logs)) :] for log in logs}


def _draw_log(
    panels: Sequence[Axes], times: np.ndarray, measured: Array, predicted: Array, logs: int
) -> None:
    # No line is drawn across a gap in time.
    intervals = np.diff(times)
    known = intervals[intervals > 0 * intervals]
    gaps = np.flatnonzero(intervals > 1.9 * np.median(known if len(known) else intervals)) + 1
    times = np.insert(times, gaps, times[gaps - 1])
    measured, predicted = (np.insert(x, gaps, np.nan, axis=0) for x in (measured, predicted))
    for index, panel in enumerate(panels):
        is_output = index < predicted.shape[1]
        style = "default" if is_output else "steps-post"
        panel.plot(times, measured[:, index], color="0.45", lw=0.8, ds=style, label="measured")
        # The measurements set the range, so that a prediction that diverges leaves the panel.
        panel.set(xmargin=0, ylim=panel.get_ylim())
        if is_output:
            panel.plot(times, predicted[:, index], color="C0", lw=1.3, label="model")
        if index:
            panel.sharex(panels[0])
        panel.tick_params(labelbottom=panel is panels[-1])
    if times.dtype.kind == "M":
        label_dates(panels[0], 9 // logs)
    else:
        panels[0].locator_params(axis="x", nbins=9 // logs)
    for panel in panels[:-1]:
        panel.xaxis.get_offset_text().set_visible(False)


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
        label_dates(panel, 11)
    panel.set_xlabel(plain(time_label))
    coverage.set_xlabel("step")
    panels[0, 0].set_title("The band held" if held else "The band did not hold")
    panels[0, 1].set_title("Outside the band")
    add_legend(figure)
    return finish(figure, path)
