"""The structure of the gain K."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._io.atomic import PathLike
from .._problem.arrays import Array
from .._problem.channels import Channels
from .figures import finish, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this, one image of the whole matrix is easier to read than a panel for each pair.
_MOST_PANELS = 36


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
