"""What happened in a closed loop: its figures, its table and its picture."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._bounds.guarantee import finite_or_none
from ..._io.atomic import PathLike
from ..._io.tables import write_table
from ..._plots.figures import add_legend, finish, new_figure, plain
from ..._plots.notebook import summary_html
from ..._problem.arrays import Array, Mask
from ..._problem.channels import Channels
from ..._problem.labels import as_dataframe
from ..adaptive.margins import Violations
from ..coverage_monitor import Watch
from ..step import ControlStep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ClosedLoop:
    """The record of :func:`run_closed_loop`, over n steps. Signals are in their own units.

    Attributes:
        channels: their names.
        bound: that of the controller.
        steps: the n steps that the controller gave out.
        outputs: n × q, as measured; NaN where a reading was missed.
        inputs: n × m, as given out.
        disturbances: n × d.
        lower_limits: n × (q + m), outputs first; −inf where there is none.
        upper_limits: the same, with inf.
        references: n × (q + m); NaN where the cost tracks none.
        prices: n × (q + m), from the schedule; NaN where it has none.
        broken: whether each step broke any limit on that step's signals.
        watch: the controller's, at the end.
        unused_columns: those of the schedule that name no channel.
        interrupted: whether Ctrl-C ended the run early.
        violations: the controller's, at the end.
        margins: n × 2 × q, the adaptive margin of each lower and upper limit; else zero.
        readings: ``"previous"`` or ``"current"``, as the controller was given them.
    """

    channels: Channels
    bound: str
    steps: tuple[ControlStep, ...]
    outputs: Array
    inputs: Array
    disturbances: Array
    lower_limits: Array
    upper_limits: Array
    references: Array
    prices: Array
    broken: Mask
    watch: Watch
    unused_columns: tuple[str, ...]
    interrupted: bool
    violations: Violations | None = None
    margins: Array | None = None
    readings: str = "previous"

    @property
    def violation_rate(self) -> float:
        """The share of steps that broke a limit."""
        return float(self.broken.mean())

    @property
    def bill(self) -> float | None:
        """The sum of price times signal over the run, if the schedule has prices."""
        is_priced = not np.isnan(self.prices).all()
        return float(np.nansum(self.prices * self._signals)) if is_priced else None

    def to_dict(self) -> dict[str, Any]:
        """The run's figures, for strict JSON. :meth:`to_csv` has its signals."""
        alarms = [index for index, step in enumerate(self.steps) if step.left_calibration]
        seconds = [step.seconds for step in self.steps]
        beyond = np.fmax(self.lower_limits - self._signals, self._signals - self.upper_limits)
        outputs: dict[str, Any] = {}
        for index, name in enumerate(self.channels.outputs):
            errors = self.outputs[:, index] - self.references[:, index]
            errors = errors[~np.isnan(errors)]
            outputs[name] = {
                "coverage": finite_or_none(self.watch.coverage[index]),
                "worst_violation": float(np.nanmax(beyond[:, index], initial=0.0)),
                "rms_error": float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
            }
            if self.violations is not None:
                counts, bounds = self.violations.count[:, index], self.violations.bound[:, index]
                outputs[name]["violations"] = counts.tolist()
                outputs[name]["violation_bounds"] = list(map(finite_or_none, bounds))
        return {
            "format_version": FORMAT_VERSION,
            "bound": self.bound,
            "margins": "certified" if self._rate is None else "adaptive",
            "readings": self.readings,
            "target_rate": self._rate,
            "steps": len(self.steps),
            "statuses": dict(Counter(step.status for step in self.steps)),
            "guaranteed_rate": float(np.mean([step.guaranteed for step in self.steps])),
            "violation_rate": self.violation_rate,
            "bill": self.bill,
            "band_tail": self.watch.tail,
            "outputs": outputs,
            "left_calibration_at": alarms[0] if alarms else None,
            "median_seconds": float(np.median(seconds)),
            "most_seconds": max(seconds),
            "unused_columns": list(self.unused_columns),
            "interrupted": self.interrupted,
        }

    def to_dataframe(self) -> DataFrame:
        """A row per step: signals, bands, limits, references, prices and the controller's words."""
        return as_dataframe(self._columns(), step=range(len(self.steps)))

    def to_csv(self, path: PathLike) -> None:
        """Write the table of :meth:`to_dataframe`, whole or not at all. It needs no pandas.

        Args:
            path: the file, which is replaced.

        Raises:
            InputError: if the file cannot be written.
        """
        columns = self._columns()
        rows = enumerate(zip(*columns.values(), strict=True))
        header = ("step", *columns, "format_version")
        write_table(path, header, ((step, *row, FORMAT_VERSION) for step, row in rows))

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw each signal with its band, limits and reference, and then the prices.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
        """
        return _plot(self, path)

    def __repr__(self) -> str:
        return f"ClosedLoop({len(self.steps)} steps, {self.violation_rate:.1%} broke a limit)"

    def _repr_html_(self) -> str:
        return summary_html("Closed loop", self._facts(), self._by_output())

    def _facts(self) -> dict[str, str]:
        figures = self.to_dict()
        alarm, milliseconds = figures["left_calibration_at"], 1e3 * figures["median_seconds"]
        promise = {"steps with a guarantee": f"{figures['guaranteed_rate']:.1%}"}
        if self._rate is not None:
            promise = {"rate that each limit may be broken at": f"{self._rate:.1%}"}
        return {
            "statuses": ", ".join(f"{n:,} {status}" for status, n in figures["statuses"].items()),
            **promise,
            "steps that broke a limit": f"{self.violation_rate:.1%}",
            **({} if self.bill is None else {"bill": f"{self.bill:.6g}"}),
            "left its calibration": "no" if alarm is None else f"first at step {alarm}",
            "median step": f"{milliseconds:,.1f} ms",
        }

    def _by_output(self) -> tuple[list[str], list[list[object]]]:
        promised = f"inside its band (at least {1 - 2 * self.watch.tail:.0%} promised)"
        rows: list[list[object]] = [
            [
                name,
                None if x["coverage"] is None else f"{x['coverage']:.1%}",
                *(x[key] and float(f"{x[key]:.3g}") for key in ("worst_violation", "rms_error")),
            ]
            for name, x in self.to_dict()["outputs"].items()
        ]
        headers = ["output", promised, "furthest past a limit", "RMS from reference"]
        if self.violations is not None and self._rate is not None:
            headers[1:2] = ["violations (bound)", "inside its band"]
            totals = self.violations.count.sum(axis=0), self.violations.bound.sum(axis=0)
            for row, count, bound in zip(rows, *totals, strict=True):
                row.insert(1, f"{count} ({bound:.1f})")
        return headers, rows

    @property
    def _rate(self) -> float | None:
        return None if self.violations is None else self.violations.rate

    @property
    def _signals(self) -> Array:
        return np.hstack([self.outputs, self.inputs])

    @property
    def _bands(self) -> Array:
        """2 × n × q. A current reading was predicted by the step before."""
        bands = np.array([[x.lower for x in self.steps], [x.upper for x in self.steps]])
        if self.readings == "current":
            bands = np.concatenate([np.nan * bands[:, :1], bands[:, :-1]], axis=1)
        return bands

    @property
    def _margins(self) -> Array:
        """2 × n × q, with NaN where there is no limit or no adaptive margin."""
        limits = np.array([self.lower_limits, self.upper_limits])[..., : self.outputs.shape[1]]
        margins = np.nan if self._rate is None else np.moveaxis(np.asarray(self.margins), 1, 0)
        return np.where(np.isfinite(limits), margins, np.nan)

    def _columns(self) -> dict[str, Any]:
        """Limits, references and prices have a schedule's names, so the table can serve as one."""
        channels, columns = self.channels, {}
        names = channels.outputs + channels.inputs
        words = " band lower", " band upper", " min margin", " max margin"
        for word, own, values in (
            ("", names + channels.disturbances, np.hstack([self._signals, self.disturbances])),
            *zip(words, [channels.outputs] * 4, [*self._bands, *self._margins], strict=True),
            (" min", names, self.lower_limits),
            (" max", names, self.upper_limits),
            (" reference", names, self.references),
            (" price", names, self.prices),
        ):
            for name, column in zip(own, values.T, strict=True):
                if not word or np.isfinite(column).any():
                    columns[name + word] = column
        own_words: dict[str, Any] = {"broke a limit": self.broken}
        for key in ("status", "guaranteed", "left_calibration", "objective", "seconds", "message"):
            own_words[key] = [getattr(step, key) for step in self.steps]
        return columns | {
            f"controller {key}" if key in columns else key: x for key, x in own_words.items()
        }


def _plot(loop: ClosedLoop, path: PathLike | None) -> Figure:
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
