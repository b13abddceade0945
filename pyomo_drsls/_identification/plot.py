"""The figure of a fit: the logs with held-out predictions, the errors, and their whiteness."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._io.atomic import PathLike
from .._plots.figures import add_legend, finish, label_dates, new_figure, plain
from .._problem.arrays import Array, Indices
from .validation import prediction_errors, windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .identification import Identification

# Beyond this, single predictions are too narrow to see.
_MOST_ROWS = 1_000
_MOST_LOGS = 3


def plot_fit(found: Identification, path: PathLike | None) -> Figure:
    """A row of panels per output, then one per input and disturbance."""
    logs, score, autocorrelation = found.logs, found.prediction, found.autocorrelation
    names, q = logs[0]._names, found.problem.n_outputs
    measured, starts = np.vstack([x._signals for x in logs]), np.cumsum([0, *map(len, logs)])
    predicted = _held_out_predictions(found, measured, starts)
    heights = [2.3] * q + [1.2] * (len(names) - q)
    figure = new_figure(12.0, sum(heights) + 0.8)
    last = range(len(logs))[-_MOST_LOGS:]
    shown = {log: np.arange(len(logs[log]))[-(_MOST_ROWS // len(last)) :] for log in last}
    counts = np.array([len(rows) for rows in shown.values()]) ** 0.5
    widths = [*(3 * counts / counts.sum()), 1, 1]
    grid = figure.add_gridspec(len(names), len(widths), width_ratios=widths, height_ratios=heights)
    for column, (log, rows) in enumerate(shown.items()):
        times, label = logs[log]._axis
        panels = [figure.add_subplot(grid[index, column]) for index in range(len(names))]
        here = starts[log] + rows
        _draw_log(panels, times[rows], measured[here], predicted[here], len(shown))
        cut = f"; the last {len(rows):,} rows" * (len(rows) < len(times))
        panels[-1].set_xlabel(plain(label) + cut)
        title = "Held-out predictions, one horizon at a time"
        panels[0].set_title(title if len(logs) == 1 else f"Held out, in log {log + 1}")
    for panel, name in zip(figure.axes, names, strict=False):
        panel.set_ylabel(plain(name))

    band = 1.96 / np.sqrt(len(measured))
    for index in range(q):
        errors = figure.add_subplot(grid[index, -2], xlabel="step")
        errors.plot(score.persistence_error[:, index], ".-", color="C1", label="persistence")
        errors.plot(score.model_error[:, index], ".-", color="C0", label="model")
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


def _held_out_predictions(found: Identification, measured: Array, starts: Indices) -> Array:
    """For the rows of all logs, which begin at ``starts``. NaN where there is nothing to show."""
    rows, steps, scale = found._fit.rows, found._fit.steps, found.problem.channels.output_scale
    places, predicted = starts[rows.log] + rows.step, np.full((len(measured), len(scale)), np.nan)
    for fold in found._folds:
        # One free row between windows shows where each prediction starts.
        firsts = fold.starts[fold.starts % (steps + 1) == 0]
        with np.errstate(over="ignore", invalid="ignore"):
            errors = prediction_errors(fold.predictor, rows, firsts, steps)
        shown = windows(places, firsts, steps)
        predicted[shown] = measured[shown, : len(scale)] - errors * scale
    return predicted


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
