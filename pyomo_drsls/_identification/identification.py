"""An identified problem, with the evidence for and against trusting it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._files.atomic import PathLike, refuse_existing, staging
from .._files.examples import PROBLEM_FILE
from .._files.reading import as_path
from .._plots.fit import plot_fit
from .._problem.arrays import Array
from .._problem.problem import Problem
from .concerns import least_margins
from .logs import Log, as_logs, label
from .problem_notes import annotated_document
from .regression import Predictor, Rows
from .validation import Fold, PredictionScore, prediction_errors, score_folds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FILE = "fit.png"
KAPPA_PROMISES = {
    "cross-validated": (
        "It covers how far mean outputs and errors moved on held-out rows. It is below the "
        "distance that the guarantee assumes, so bounds are estimates and can be exceeded."
    ),
    "distance": (
        "It is the Wasserstein distance from the samples to held-out innovations, which "
        "estimates what the guarantee assumes. Bounds are cautious, and limits need more room."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What :func:`identify` found.

    Attributes:
        problem: ready to solve under the sharp bound; add limits with ``problem.replace``.
        past_horizon, feedthrough: the predictor's terms.
        confidence: that of γ₁, γ₂ and γ₃ together.
        kappa_method: which of ``kappas`` the problem has.
        prediction: errors over the horizon on held-out rows, beside those of persistence.
        autocorrelation: of the residuals, with a row per lag from 1 and a column per output.
        whiteness: each output's Breusch–Godfrey p-value. A small one means that they are not white.
        concerns: reasons not to trust the fit, as sentences.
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
    _rows: Rows
    _predictor: Predictor
    _folds: Sequence[Fold]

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
        """The least room that a plan must leave inside a limit on each output, in its own units."""
        return least_margins(self.problem)

    def score(self, logs: Log | Sequence[Log]) -> PredictionScore:
        """How well the model predicts other logs of the same plant over the horizon."""
        logs, steps = as_logs(logs, like=self.logs[0]), self.problem.horizon + 1
        for index, log in enumerate(logs):
            if len(log) < self.past_horizon + steps:
                raise InputError(
                    f"{label(logs, index)}: too few rows to predict: expected at least "
                    f"{self.past_horizon + steps}, got {len(log)}"
                )
        rows = self._rows_of(logs)
        whole = Fold(rows.window_starts(steps), self._predictor)
        return score_folds([whole], rows, steps, self.problem.channels.output_scale)

    def plot(self, path: PathLike | None = None) -> Figure:
        """The logs with held-out predictions, the errors by step, and the autocorrelation."""
        rows, steps = self._rows, self.problem.horizon + 1
        channels = self.problem.channels
        measured = np.vstack([np.hstack([log.outputs, log.inputs]) for log in self.logs])
        ends = np.cumsum([len(log) for log in self.logs])
        places = np.r_[0, ends][rows.log] + rows.step
        predicted = np.full((len(measured), self.problem.n_outputs), np.nan)
        for fold in self._folds:
            # One free row between windows shows where each prediction starts.
            starts = fold.starts[fold.starts % (steps + 1) == 0]
            with np.errstate(over="ignore", invalid="ignore"):
                errors = prediction_errors(fold.predictor, rows, starts, steps)
            shown = places[starts[:, None] + np.arange(steps)]
            predicted[shown] = measured[shown, : len(errors.T)] - errors * channels.output_scale
        return plot_fit(
            channels,
            measured,
            predicted,
            axes=[log._axis for log in self.logs],
            model_error=self.prediction.model_error,
            persistence_error=self.prediction.persistence_error,
            autocorrelation=self.autocorrelation,
            path=path,
        )

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write problem.toml, its data files and fit.png, or none of them. Returns the first."""
        return self._save(folder, overwrite, self.logs)

    def _save(self, folder: PathLike, overwrite: bool, protected: Sequence[Log]) -> Path:
        target = as_path(folder)
        document = annotated_document(
            self.problem, self.logs, self.sample_time, self._radii_notes()
        )
        files = [target / name for name in (*document.file_names, PLOT_FILE)]
        _refuse_logs(files, protected)
        if not overwrite:
            refuse_existing(files, "--force (overwrite=True in Python)")
        with staging(target) as scratch:
            document.save(scratch)
            self.plot(scratch / PLOT_FILE)
        return target / PROBLEM_FILE

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON. The radii are in scaled units, and the rest in the logs' own."""
        stacked, channels = self.problem.stacked, self.problem.channels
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
            "least_margins": self.least_margins.tolist(),
            "horizon": self.problem.horizon,
            "past_horizon": self.past_horizon,
            "feedthrough": self.feedthrough,
            "rows": [len(log) for log in self.logs],
            "sample_time": self.sample_time,
            "samples": self.problem.n_samples,
            "prediction": self.prediction.to_dict(),
            "whiteness": self.whiteness.tolist(),
            "concerns": list(self.concerns),
        }

    def __repr__(self) -> str:
        return (
            f"Identification(past_horizon={self.past_horizon}, {self.problem.uncertainty}, "
            f"{len(self.concerns)} concern(s))"
        )

    def _rows_of(self, logs: Sequence[Log]) -> Rows:
        channels = self.problem.channels
        offset = np.r_[channels.output_offset, channels.input_offset]
        scale = np.r_[channels.output_scale, channels.input_scale]
        signals = [(np.hstack([log.outputs, log.inputs]) - offset) / scale for log in logs]
        return Rows.of(signals, self.problem.n_outputs, self.past_horizon)

    def _radii_notes(self) -> list[str]:
        (other,) = (method for method in self.kappas if method != self.kappa_method)
        return [
            "In 1-norms of (signal - offset) / scale. The gammas hold together at "
            f"{100 * self.confidence:g}% confidence.",
            f'This is the "{self.kappa_method}" kappa. {KAPPA_PROMISES[self.kappa_method]} '
            f'The "{other}" kappa is {self.kappas[other]:.6g}.',
        ]


def _refuse_logs(files: Sequence[Path], logs: Sequence[Log]) -> None:
    """A problem can be made again, but a log cannot, so not even force replaces one."""
    sources = {os.path.realpath(log.source) for log in logs if log.source}
    for file in files:
        if os.path.realpath(file) in sources:
            raise InputError(f"{file} is one of the logs; choose another folder, or rename it")
