"""How well an identified model fits its logs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._files.atomic import PathLike
from .._problem.arrays import Array
from .._problem.channels import Channels
from .figures import finish, new_figure, plain
from .trajectories import add_legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this, single predictions are too narrow to see.
_MOST_ROWS = 1_000


def plot_fit(
    channels: Channels,
    measured: Array,
    predicted: Array,
    *,
    log_ends: Sequence[int],
    model_error: Array,
    persistence_error: Array,
    autocorrelation: Array,
    path: PathLike | None = None,
) -> Figure:
    """A row of panels per output, then one panel per input.

    ``measured`` has the outputs and then the inputs of all logs, one after another, and
    ``predicted`` is NaN where it has nothing to show.
    """
    names, q = channels.outputs + channels.inputs, len(channels.outputs)
    heights = [2.3] * q + [1.2] * len(channels.inputs)
    figure = new_figure(12.0, sum(heights) + 0.8)
    grid = figure.add_gridspec(len(names), 3, width_ratios=[3, 1, 1], height_ratios=heights)
    shown = np.arange(len(measured))[-_MOST_ROWS:]
    for index, name in enumerate(names):
        panel = figure.add_subplot(grid[index, 0], ylabel=plain(name))
        style = "default" if index < q else "steps-post"
        panel.plot(
            shown + 1, measured[shown, index], color="0.45", lw=0.8, ds=style, label="measured"
        )
        for end in log_ends:
            panel.axvline(end + 0.5, color="black", lw=0.8, ls=":", label="next log")
        # The measurements set the range, so that a prediction that diverges leaves the panel.
        panel.set(xlim=(shown[0] + 1, shown[-1] + 1), ylim=panel.get_ylim())
        if index < q:
            panel.plot(shown + 1, predicted[shown, index], color="C0", lw=1.3, label="model")
    panel.set_xlabel("row" if len(shown) == len(measured) else f"row (the last {_MOST_ROWS:,})")
    figure.axes[0].set_title("Held-out predictions, one horizon at a time")

    band = 1.96 / np.sqrt(len(measured))
    for index in range(q):
        errors = figure.add_subplot(grid[index, 1], xlabel="step")
        errors.plot(persistence_error[:, index], ".-", color="C1", label="persistence")
        errors.plot(model_error[:, index], ".-", color="C0", label="model")
        errors.set_ylim(bottom=0)
        whiteness = figure.add_subplot(grid[index, 2], xlabel="lag")
        whiteness.axhspan(-band, band, color="0.88", label="95% of white noise")
        whiteness.bar(np.arange(len(autocorrelation)) + 1, autocorrelation[:, index], color="C0")
        for side in (errors, whiteness):
            side.locator_params(axis="x", integer=True)
        if index == 0:
            errors.set_title("Held-out RMS error")
            whiteness.set_title("Residual autocorrelation")
    add_legend(figure)
    return finish(figure, path)
