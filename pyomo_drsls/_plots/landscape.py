"""The guaranteed cost over a grid of (ρ, σ) or of δ, with the joint optimum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._files.atomic import PathLike
from .._problem.arrays import Array
from .figures import finish, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = 400
_INFEASIBLE = "0.85"


def plot_landscape(fixed: Any, joint: Any, *, path: PathLike | None = None) -> Figure:
    """``fixed`` is the result of a grid, and ``joint`` that of joint mode."""
    figure = new_figure(7.0, 5.2)
    panel = figure.add_subplot()
    points = [point for point in fixed.grid if point.status != "unknown"]
    costs = np.array([np.nan if x.objective is None else x.objective for x in points])
    if fixed.bound == "sharp":
        _draw_line(panel, np.array([x.delta for x in points]), costs)
        places = [(x.delta, x.objective) for x in (fixed, joint)]
    else:
        # With γ₁ = 0 the grid leaves σ to the solver.
        pairs = [(x.rho, x.sigma or fixed.sigma or 1.0) for x in points]
        places = [(x.rho, x.sigma) for x in (fixed, joint)]
        _draw_cells(figure, panel, np.array(pairs).reshape(-1, 2), costs, places[1])
    marks = (("best grid point", "o", 9, "white"), ("joint", "*", 15, "tab:red"))
    for result, place, (name, marker, size, colour) in zip(
        (fixed, joint), places, marks, strict=True
    ):
        if result.objective is not None:
            kind = {"optimal": " optimum", "locally_optimal": " local optimum"}.get(
                result.status, ""
            )
            label = f"{name}{kind * (result is joint)}: {result.objective:.5g}"
            panel.plot(*place, marker, ms=size, mfc=colour, mec="black", label=label, clip_on=False)
    panel.set_title(f"Guaranteed cost under the {fixed.bound} bound")
    if panel.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return finish(figure, path)


def _draw_line(panel: Axes, deltas: Array, costs: Array) -> None:
    order = np.argsort(deltas)
    panel.plot(deltas[order], costs[order], ".-", color="tab:blue")
    if np.isnan(costs).any():
        missing = deltas[np.isnan(costs)]
        style: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": "0.4"}
        panel.plot(missing, np.full(len(missing), 0.97), "x", label="infeasible", **style)
    if len(deltas) and deltas.min() > 0:
        panel.set_xscale("log")
    panel.set(xlabel="δ", ylabel="guaranteed cost")


def _draw_cells(
    figure: Figure, panel: Axes, points: Array, costs: Array, optimum: Sequence[float | None]
) -> None:
    """Each place takes the colour of the nearest point, so that any grid can be drawn."""
    from matplotlib import colormaps
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import LogLocator, NullFormatter
    from scipy.spatial import KDTree

    panel.set(xlabel="ρ", ylabel="σ")
    if not len(points):
        return
    shown = points if optimum[0] is None else np.vstack([points, np.array(optimum, dtype=float)])
    least = 10 ** np.floor(np.log10(points[points[:, 0] > 0, 0].min(initial=1.0)))
    panel.set_xscale("symlog", linthresh=least, linscale=0.4)
    if not shown[:, 0].any():
        panel.set_xticks([0.0])
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(NullFormatter())
    edges, centres, located = [], [], []
    for index, axis in enumerate((panel.xaxis, panel.yaxis)):
        scale = axis.get_transform()
        ends = scale.transform(shown[:, index])
        span = np.ptp(ends) or (least if index == 0 else 1.0)
        steps = np.linspace(ends.min() - 0.06 * span, ends.max() + 0.06 * span, _PIXELS + 1)
        edges.append(scale.inverted().transform(steps))
        centres.append((steps[1:] + steps[:-1]) / 2 / span)
        located.append(scale.transform(points[:, index]) / span)
    nearest = KDTree(np.column_stack(located)).query(np.stack(np.meshgrid(*centres), axis=-1))[1]
    panel.set_facecolor(_INFEASIBLE)
    if np.isfinite(costs).any():
        low, high = np.nanmin(costs), np.nanmax(costs)
        # Far worse points would use up the colours, and equal ones would give no scale.
        top = np.clip(high, low + (1e-2 * abs(low) or 1e-9), low + (2 * abs(low) or np.inf))
        mesh = panel.pcolormesh(
            *edges,
            costs[nearest],
            cmap=colormaps["viridis_r"],
            norm=PowerNorm(0.5, low, top),
            rasterized=True,
        )
        figure.colorbar(mesh, label="guaranteed cost", extend="max" if high > top else "neither")
        panel.plot(*points[np.isfinite(costs)].T, ".", color="black", ms=2)
    if np.isnan(costs).any():
        panel.plot(*points[np.isnan(costs)].T, "x", color="0.4", ms=5, label="infeasible")
    panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
