"""An identified problem, with the evidence for and against trusting it."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomlkit

from .._bounds import CALIBRATED, SHARP
from .._errors import InputError
from .._io.atomic import PathLike, refuse_existing, staging
from .._io.examples import PROBLEM_FILE
from .._io.problem_writer import ProblemDocument, problem_document
from .._io.reading import as_path
from .._logs.holes import UsableRows, usable_rows
from .._logs.log import Log, as_logs, label
from .._plots.notebook import Table, significant, summary_html
from .._problem.arrays import Array
from .._problem.problem import Problem
from .bands import Coverage
from .concerns import horizon_notes, least_margins, rise_time
from .fit import Fit
from .plot import plot_fit
from .regression import Signals
from .validation import KAPPA_PROMISES, Fold, PredictionScore, score_folds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FILE = "fit.png"
_LINE_LENGTH = 98


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What :func:`identify` found.

    Attributes:
        problem: ready to solve, with a calibration and radii; add limits with ``problem.replace``.
        margins: (T+1) × q, in the logs' units. Under the calibrated bound, with no feedback, a
            plan like the logged inputs must keep each output this far inside a limit. None if the
            problem is too large to calibrate.
        tail: the α of those margins.
        coverage: how margins that were made without the last third of the rows did on it, with
            the figures of a :class:`Backtest`. None if the rows are too few.
        logs: those that were fitted, with any outliers that were left out marked as holes.
        past_horizon: τ, the rows that the predictor looks back.
        feedthrough: whether an input acts on the output in its own row.
        confidence: that of each row's model error, and of γ₁, γ₂ and γ₃ together.
        kappa_method: which of ``kappas`` the problem's radii have.
        prediction: errors over the horizon on held-out rows, beside those of persistence.
        autocorrelation: of the residuals, with a row per lag from 1 and a column per output.
        whiteness: each output's Breusch–Godfrey p-value. A small one means that they are not white.
        concerns: reasons not to trust the fit, as sentences.
        kappas: κ for the radii by each method, in scaled units.
    """

    problem: Problem
    logs: tuple[Log, ...]
    past_horizon: int
    feedthrough: bool
    confidence: float
    kappa_method: str
    kappas: Mapping[str, float]
    prediction: PredictionScore
    autocorrelation: Array
    whiteness: Array
    concerns: tuple[str, ...]
    _fit: Fit
    _folds: Sequence[Fold]
    tail: float = 0.05
    margins: Array | None = None
    coverage: Coverage | None = None

    @property
    def G(self) -> Array:
        """The nominal G, in the logs' units."""
        return self.problem.stacked.G

    @property
    def sample_time(self) -> float | None:
        """In the units of the time column, or seconds for clock times. None without one."""
        return next((log.sample_time for log in self.logs if log.sample_time), None)

    @property
    def least_margins(self) -> Array:
        """The least room inside a limit on each output under the sharp bound, in its own units."""
        return least_margins(self.problem)

    @cached_property
    def recommended_horizon(self) -> int | None:
        """The steps in which the model's slowest output makes 90% of its step response.

        None if it does not settle within the length of the logs, as when it integrates.
        """
        return rise_time(self.problem, len(self._fit.rows))

    @property
    def notes(self) -> tuple[str, ...]:
        """Rows that were left out, the forecast, an ill-suited horizon and the start, in words."""
        logs, fit = self.logs, self._fit
        summaries = [usable.summary for usable in self._usable]
        notes = [f"{label(logs, index)}: {text}" for index, text in enumerate(summaries) if text]
        if names := logs[0].disturbance_names:
            held = zip(names, fit.signals.split(fit.past[-1])[2], strict=True)
            notes.append(
                f"The forecast holds {', '.join(f'{name!r} at {x:.4g}' for name, x in held)}, as "
                "last logged, until you give one. It is taken as exact: the margins cover its "
                "error only if you also give samples of that."
            )
        notes += horizon_notes(self.problem.horizon, self.recommended_horizon)
        if unused := len(logs[-1]) - self._start:
            notes.append(
                f"The last {unused:,} row(s) of {label(logs, len(logs) - 1)} give no whole past "
                f"window, so the problem starts after {logs[-1]._place(self._start - 1)}."
            )
        return tuple(notes)

    @property
    def _sample_time_text(self) -> str | None:
        return next((log._sample_time_text for log in self.logs if log.sample_time), None)

    @property
    def _usable(self) -> list[UsableRows]:
        return [usable_rows(log, self.past_horizon + 1) for log in self.logs]

    @property
    def _start(self) -> int:
        """The row of the last log, from 0, that is the problem's step 0."""
        signals = self._fit.signals
        return int(signals.step[signals.last_window(self.past_horizon)][-1]) + 1

    def score(self, logs: Log | Sequence[Log]) -> PredictionScore:
        """How well the model predicts other logs of the same plant over the horizon.

        Args:
            logs: one :class:`Log` or several, with the same channels and sample time.

        Returns:
            The RMS errors of the model and of persistence, by step and output.

        Raises:
            InputError: if a log has other channels, or too few rows.
        """
        logs, steps = as_logs(logs, like=self.logs[0]), self.problem.horizon + 1
        fit, signals = self._fit, Signals.of(logs)
        for index in range(len(logs)):
            if (longest := signals.longest_stretch(index)) < self.past_horizon + steps:
                raise InputError(
                    f"{label(logs, index)}: too few rows to predict: expected at least "
                    f"{self.past_horizon + steps} with no hole, got {longest}"
                )
        scaled = signals.with_values((signals.values - fit.offset) / fit.scale)
        rows = scaled.rows(self.past_horizon)
        whole = Fold(rows.window_starts(steps), fit.predictor)
        return score_folds([whole], rows, steps, self.problem.channels.output_scale)

    def plot(self, path: PathLike | None = None) -> Figure:
        """The logs with held-out predictions, the errors by step, and the autocorrelation.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
        """
        return plot_fit(self, path)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write problem.toml, its data files and fit.png, or none of them.

        Args:
            folder: made if it is not there.
            overwrite: whether files may be replaced. A log never is.

        Returns:
            The path of problem.toml.

        Raises:
            InputError: if a file is in the way, or cannot be written.
        """
        return self._save(folder, overwrite, self.logs)

    def _save(self, folder: PathLike, overwrite: bool, protected: Sequence[Log]) -> Path:
        target = as_path(folder)
        document = annotated_document(self)
        files = [target / name for name in (*document.file_names, PLOT_FILE)]
        # A problem can be made again, but a log cannot, so not even force replaces one.
        sources = {os.path.realpath(file) for log in protected for file in log._files}
        for file in files:
            if os.path.realpath(file) in sources:
                raise InputError(f"{file} is one of the logs; choose another folder, or rename it")
        if not overwrite:
            refuse_existing(files, "--force (overwrite=True in Python)")
        with staging(target) as scratch:
            document.save(scratch)
            self.plot(scratch / PLOT_FILE)
        return target / PROBLEM_FILE

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON. The radii are in scaled units, and the rest in the logs' own."""
        stacked, channels = self.problem.stacked, self.problem.channels
        calibration = self.problem.calibration
        return {
            "G": stacked.G.tolist(),
            "Theta": stacked.Theta.tolist(),
            "y0": stacked.y0.tolist(),
            **asdict(self.problem.uncertainty),
            "confidence": self.confidence,
            "kappa_method": self.kappa_method,
            "kappa_promise": KAPPA_PROMISES[self.kappa_method],
            "kappas": dict(self.kappas),
            **{key: np.asarray(value).tolist() for key, value in vars(channels).items()},
            "bound": self._bound,
            "tail": self.tail,
            "margins": None if self.margins is None else self.margins.tolist(),
            "coverage": None if self.coverage is None else self.coverage.to_dict(),
            "calibration_kappa": None if calibration is None else calibration.kappa,
            "least_margins": self.least_margins.tolist(),
            "horizon": self.problem.horizon,
            "recommended_horizon": self.recommended_horizon,
            "past_horizon": self.past_horizon,
            "feedthrough": self.feedthrough,
            "rows": [len(log) for log in self.logs],
            "logs": [usable.to_dict() for usable in self._usable],
            "start": self._start,
            "sample_time": self.sample_time,
            "samples": self.problem.n_samples,
            "prediction": self.prediction.to_dict(),
            "whiteness": self.whiteness.tolist(),
            "concerns": list(self.concerns),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        radii, count = self.problem.uncertainty, len(self.concerns)
        return f"Identification(past_horizon={self.past_horizon}, {radii}, {count} concern(s))"

    def _repr_html_(self) -> str:
        facts = {"past horizon": self.past_horizon, "feedthrough": self.feedthrough}
        concerns = [f"Concern: {concern}" for concern in self.concerns]
        notes = [self._verdict(), *self.notes, *concerns]
        return summary_html(self._title(), facts, self._margins_table(), notes=notes)

    @property
    def _bound(self) -> str:
        """The bound to recommend."""
        return SHARP if self.margins is None else CALIBRATED

    def _title(self) -> str:
        often = f"at most {100 * self.tail:g}% of the time"
        return f"How far inside a limit each output must stay, to pass it {often}"

    def _margins_table(self) -> Table:
        if self.margins is None:
            return (), ()
        header = ["output", "at step 0", f"at step {self.problem.horizon}"]
        columns = [[significant(x) for x in self.margins[step]] for step in (0, -1)]
        shares = []
        if self.coverage is not None:
            header += ["unseen rows above", "below"]
            sides = (self.coverage.above, self.coverage.below)
            shares = [[f"{x:.1%}" for x in side.max(axis=0)] for side in sides]
        return header, list(zip(self.problem.channels.outputs, *columns, *shares, strict=True))

    def _verdict(self) -> str:
        if self.margins is None:
            return "The problem has no calibration, and so no such margins."
        if self.coverage is None:
            return "The rows are too few to try these margins on some that the fit did not see."
        if self.coverage.held and not self.coverage.conclusive:
            return (
                "Too few windows were tried to tell whether the margins hold on unseen rows. Made "
                f"again without the last third, they passed its {len(self.coverage.measured):,} "
                f"windows, but it takes {self.coverage.windows_needed:,}. Backtest on a new log."
            )
        return (
            f"The margins {'held' if self.coverage.held else 'did NOT hold'} on unseen rows: they "
            f"were made again without the last third, and tried on its "
            f"{len(self.coverage.measured):,} windows. The shares are those of the worst step."
        )


def annotated_document(found: Identification) -> ProblemDocument:
    """The problem's files, with the units explained and a commented line for each limit."""
    problem, logs, sample_time = found.problem, found.logs, found._sample_time_text
    sources = ", ".join(label(logs, index) for index in range(len(logs)))
    step = f"one row of the log ({sample_time})" if sample_time else "one row of the log"
    heading = _wrap(f"Identified from {sources}.") + _wrap(
        f"A step is {step}, and step 0 follows {logs[-1]._place(found._start - 1)}. Set the "
        "reference in [cost] and the limits in [constraints], in the log's own units. Solve with "
        f"--bound {found._bound}."
    )
    document = problem_document(problem, heading="\n".join(heading))
    (other,) = (method for method in found.kappas if method != found.kappa_method)
    uncertainty = _wrap(
        "For Theorem 3 and the sharp bound, in 1-norms of (signal - offset) / scale. The gammas "
        f"hold together at {100 * found.confidence:g}% confidence."
    ) + _wrap(
        f'This is the "{found.kappa_method}" kappa. {KAPPA_PROMISES[found.kappa_method]} '
        f'The "{other}" kappa is {found.kappas[other]:.6g}.'
    )
    cost = _wrap(
        "This holds the operating point. Each weight is 1 / scale, and a tenth of that for inputs."
    )
    comments = {"uncertainty": uncertainty, "cost": cost, "constraints": _limit_comments(found)}
    if problem.n_disturbances:
        comments["forecast"] = _wrap(
            f"{', '.join(problem.channels.disturbances)} from step 0 on, as rows or a file; the "
            "last row is held. It is taken as exact, unless errors names samples of its error."
        )
        comments["forecast"] += [f"values = {[[significant(x, 6) for x in problem._forecast[0]]]}"]
    for table, lines in comments.items():
        for line in lines:
            document.toml[table].add(tomlkit.comment(line))
    return document


def _limit_comments(found: Identification) -> list[str]:
    if found.margins is None:
        room = f"at least {_listed(found.least_margins)} inside their limits, from step 0 on"
    else:
        first, last = _listed(found.margins[0]), _listed(found.margins[-1])
        room = f"about {first} inside their limits at step 0, and with no feedback {last} at step "
        room += f"{found.problem.horizon}, at the tail below"
    lines = _wrap(
        "Remove a # to set a limit: one value per channel, with inf or -inf for none. These "
        f"values are the range that the logs cover. A plan must keep the outputs {room}."
    )
    for kind in ("output", "input"):
        values = np.vstack([getattr(log, f"{kind}s") for log in found.logs])
        lower, upper = zip(*map(_rounded_range, values.T), strict=True)
        lines += [f"{kind}_min = {list(lower)}", f"{kind}_max = {list(upper)}"]
    return [
        *lines,
        "The limits of a step share one margin. This gives each its own, and so frees the inputs:",
        'grouping = "each"',
        "Limits hold on average, or with this in all but this share:",
        f"cvar_tail = {found.tail!r}",
    ]


def _listed(values: Array) -> str:
    return f"[{', '.join(f'{x:.3g}' for x in values)}]"


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_LENGTH, break_long_words=False, break_on_hyphens=False)


def _rounded_range(values: Array) -> tuple[float, float]:
    """The least and the largest value, to about a thousandth of the distance between them."""
    values = values[~np.isnan(values)]
    digits = 4 - math.ceil(math.log10(np.ptp(values)))
    return round(float(values.min()), digits) + 0.0, round(float(values.max()), digits) + 0.0
