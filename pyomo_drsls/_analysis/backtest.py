"""Trying a problem's margins on a log."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._identification.bands import Coverage, as_tail, bands, first_errors, past_length
from .._identification.outliers import find_outliers, outlier_concerns, without_outliers
from .._identification.regression import Signals
from .._io.atomic import PathLike
from .._logs.holes import UsableRows, usable_rows
from .._logs.log import Log, has_step
from .._plots.figures import add_legend, finish, label_dates, new_figure, plain
from .._plots.notebook import Table, significant, summary_html
from .._problem.arrays import Indices, as_flag, as_instance
from .._problem.labels import as_dataframe, channel_columns
from .._problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Coverage):
    """What :func:`backtest` found, in the log's units.

    Attributes:
        log: the one that was tested on.
        outputs: the names of its q outputs.
        tail: the α of the band.
        starts: each window's row of step 0, counted from 0 in the log.
        lower: windows × (T+1) × q, the lower edge of the band.
        upper: the same shape, its upper edge.
        predicted: the mean prediction.
        measured: what the log holds there.
        above: (T+1) × q, the share of windows in which the measurement is above the band.
        below: the same for below it.
        width: (T+1) × q, the band's mean width.
        needed_width: the width that hindsight would choose, from the CVaRs of the real errors.
        margins: how far the band's farther edge is from the prediction, in the median window.
        held: whether no entry of ``above`` or ``below`` is over ``tail``.
        conclusive: whether there are ``windows_needed`` windows, so that ``held`` tells much.
        failures: a sentence for each output and side on which one is.
        notes: the rows that were left out, and what else bears on the result, as sentences.
    """

    starts: Indices
    log: Log
    notes: tuple[str, ...]
    _usable: UsableRows

    @property
    def verdict(self) -> str:
        """Whether the band held, in plain words."""
        if not self.held:
            return " ".join(["The band did NOT hold.", *self.failures])
        verdict = "The band held: no output passed either side, at any step, in more than "
        verdict += f"{100 * self.tail:g}% of {len(self.starts):,} windows."
        doubt = f" But they are too few to tell; that takes {self.windows_needed:,}."
        return verdict if self.conclusive else verdict + doubt

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON: the verdict and the figures by step and output, without the windows."""
        more = {"verdict": self.verdict, "notes": list(self.notes), "log": self._usable.to_dict()}
        return super().to_dict() | more

    def to_dataframe(self) -> DataFrame:
        """A row per window and step, with ``lower``, ``predicted``, ``upper`` and ``measured``
        over a column per output.

        Raises:
            MissingExtraError: if pandas is not installed.
        """
        columns: dict[Any, Any] = {}
        for key in ("lower", "predicted", "upper", "measured"):
            columns |= channel_columns(self.outputs, getattr(self, key), key)
        return as_dataframe(columns, start=self.starts, step=range(self.measured.shape[1]))

    def plot(self, path: PathLike | None = None) -> Figure:
        """The band of the first and the last step over the measurements, and coverage by step.

        Args:
            path: a .png, .pdf or .svg file to write.

        Returns:
            The figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
        """
        return finish(_draw(self), path)

    def __repr__(self) -> str:
        return f"Backtest({len(self.starts)} windows, tail={self.tail:g}, held={self.held})"

    def _repr_html_(self) -> str:
        return summary_html(self.verdict, {}, self._table(), notes=self.notes)

    def _table(self) -> Table:
        rows = []
        for index, name in enumerate(self.outputs):
            for step in range(len(self.width)):
                shares = (f"{x[step, index]:.1%}" for x in (self.above, self.below))
                widths = (significant(x[step, index]) for x in (self.width, self.needed_width))
                rows.append([name, step, *shares, *widths])
        return ["output", "step", "above", "below", "width", "needed width"], rows


def backtest(
    problem: Problem, log: Log, tail: float = 0.05, *, drop_outliers: bool = False
) -> Backtest:
    """Set the calibrated bound's margins beside what a plant really did.

    For each window of the log, the band is what a limit on one output would use if the logged
    inputs were the plan and the logged disturbances the forecast. It uses no output from its own
    step 0 on. This shows coverage under the logged inputs, which is no proof for other plans.

    Args:
        problem: with a calibration, as from :func:`identify`, or with four zero radii. Its cost,
            its limits and its own start play no part.
        log: of the same channels and sample time, best one that the fit has not seen. Windows
            with a hole in them, or in the past window before them, are left out.
        tail: α, the share of rows that may pass each side of the band.
        drop_outliers: whether to leave out the rows that the notes would name as outliers.

    Returns:
        The bands, the measurements, and the coverage and width by step and output.

    Raises:
        InputError: if the problem has radii but no calibration, or a stacked plant; if the log
            has other channels or another sample time; or if no window fits between its holes.

    Example:
        Fit the first 600 rows of a simulated lag, and test on the other 300:

        >>> import numpy as np
        >>> import pyomo_drsls as drsls
        >>> random = np.random.default_rng(0)
        >>> u, y = random.choice([-1.0, 1.0], 900), random.normal(0, 0.1, 900)
        >>> for t in range(899):
        ...     y[t + 1] += 0.8 * y[t] + 0.5 * u[t]
        >>> found = drsls.identify(drsls.Log(u[:600], y[:600]), horizon=5, past_horizon=1)
        >>> drsls.backtest(found.problem, drsls.Log(u[600:], y[600:]))
        Backtest(294 windows, tail=0.05, held=True)
    """
    as_instance(problem, "problem", Problem)
    as_instance(log, "log", Log)
    tail, drop_outliers = as_tail(tail), as_flag(drop_outliers, "drop_outliers")
    lags, steps = past_length(problem), problem.horizon + 1
    problem._calibrated  # noqa: B018  (refuses radii that have no calibration beside them)
    columns = _columns(problem, log)
    if problem.calibration and not has_step(log, step := problem.calibration.sample_time):
        raise InputError(
            f"{log.source or 'log'}: expected a sample time of {step:.6g}, as in the log that the "
            f"problem was fitted to, got {log._sample_time_text}; use --resample, or --no-time if "
            "only the unit differs"
        )
    values, q = log._signals[:, columns], problem.n_outputs
    usable = _usable(log, lags, steps)

    # Outliers are found in the errors of step 0, with the outputs in the log's own order.
    rows = Signals.of([log]).rows(lags)
    errors = np.zeros((len(log), q))
    errors[rows.step[:, None], columns[:q]] = first_errors(problem, values, rows.step)
    outliers = find_outliers(rows, lambda some: errors[some.step])
    if drop_outliers and outliers:
        (log,), outliers = without_outliers([log], outliers), []
        usable = _usable(log, lags, steps)
    starts = np.hstack([np.arange(x.start + lags, x.stop - steps + 1) for x in usable.stretches])
    starts.flags.writeable = False
    notes = [usable.summary, *log._concerns, *outlier_concerns([log], outliers)]
    if problem.n_disturbances and problem.forecast_errors is None:
        notes.append("The logged disturbances stand in for the forecast, which is taken as exact.")
    coverage = bands(problem, values, starts, tail)
    if not coverage.conclusive:
        notes.append(
            f"With only {len(starts):,} overlapping windows, one excursion can decide the verdict."
        )
    said = tuple(filter(None, notes))
    return Backtest(**vars(coverage), starts=starts, log=log, notes=said, _usable=usable)


def _usable(log: Log, lags: int, steps: int) -> UsableRows:
    usable = usable_rows(log, lags + steps)
    if not usable.stretches:
        whole = usable_rows(log)
        longest = max((x.stop - x.start for x in whole.stretches), default=0)
        raise InputError(
            f"{log.source or 'log'}: too few rows{' between the holes' * bool(whole.holes)}: a "
            f"window needs {lags + steps} ({lags} of the past and {steps} ahead), got {longest}. "
            f"{whole.summary}".rstrip(". ")
        )
    return usable


def _columns(problem: Problem, log: Log) -> list[int]:
    """Where the problem's channels are among the log's: by name, or else by position."""
    channels = problem.channels
    wanted = channels.outputs + channels.inputs + channels.disturbances
    order: list[str] = []
    for kind in ("output", "input", "disturbance"):
        ours, theirs = getattr(channels, f"{kind}s"), getattr(log, f"{kind}_names")
        matched = ours if set(ours) == set(theirs) else theirs
        moved = any(x != own and x in wanted for x, own in zip(matched, ours, strict=False))
        if len(ours) != len(theirs) or moved:
            source = log.source or "log"
            raise InputError(f"{source}: expected the problem's {kind}s {ours}, got {theirs}")
        order += matched
    return [log._names.index(name) for name in order]


def _draw(found: Backtest) -> Figure:
    """A row of panels per output: each row's band from the first and last step, and coverage."""
    outputs, starts, shares = found.outputs, found.starts, (found.below, found.above)
    (times, time_label), last = found.log._axis, found.measured.shape[1] - 1
    figure = new_figure(12.0, 2.6 * len(outputs) + 1.0)
    panels = figure.subplots(len(outputs), 2, width_ratios=[4, 1], sharex="col", squeeze=False)
    for index, (name, (panel, coverage)) in enumerate(zip(outputs, panels, strict=True)):
        # NaN between the windows breaks the lines at a hole.
        measured = np.full(len(times), np.nan)
        measured[starts[:, None] + np.arange(last + 1)] = found.measured[..., index]
        lows, highs = found.lower[..., index], found.upper[..., index]
        is_outside = np.zeros(len(times), dtype=bool)
        for step, colour in ((last, "#c6dbef"), (0, "#6baed6")):
            lower, upper = np.full((2, len(times)), np.nan)
            lower[starts + step], upper[starts + step] = lows[:, step], highs[:, step]
            label = f"band at step {step}"
            panel.fill_between(times, lower, upper, color=colour, lw=0, label=label)
            is_outside |= (measured < lower) | (measured > upper)
        panel.plot(times, measured, color="black", lw=0.7, label="measured")
        panel.plot(times[is_outside], measured[is_outside], ".", color="C3", label="outside either")
        # A band that blows up in a few windows must not flatten the rest.
        low, high = np.nanmin(measured), np.nanmax(measured)
        room = np.quantile(highs - lows, 0.98) + 0.02 * (high - low)
        bottom, top = panel.get_ylim()
        panel.set(ylabel=plain(name), ylim=(max(bottom, low - room), min(top, high + room)))
        panel.margins(x=0)

        coverage.axhline(100 * found.tail, color="C3", ls="--", lw=1, label="tail")
        for share, side, style in zip(shares, ("below", "above"), ("vC2-", "^C1-"), strict=True):
            coverage.plot(100 * share[:, index], style, ms=4, lw=1, label=side, clip_on=False)
        coverage.set(ylabel="% of windows", ylim=(0, 1.1 * coverage.get_ylim()[1]))
        coverage.locator_params(axis="x", integer=True)
    if times.dtype.kind == "M":
        label_dates(panel, 11)
    panel.set_xlabel(plain(time_label))
    coverage.set_xlabel("step")
    panels[0, 0].set_title("The band held" if found.held else "The band did not hold")
    panels[0, 1].set_title("Outside the band")
    add_legend(figure)
    return figure
