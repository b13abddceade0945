"""What a controller makes of a reading: whether to believe it, and what it shows of the plant."""

from typing import NamedTuple

import numpy as np

from .._problem.arrays import Rows
from .construction import Setup
from .coverage_monitor import Coverage
from .estimator import Estimate, History

# A reading this many widths outside its band is reported. One this many times its output's typical
# size from the prediction is no measurement of this plant, and is set aside.
FAR_OUTSIDE, ABSURD = 2.0, 1e6


class Observation(NamedTuple):
    """All that is known after the latest reading.

    Attributes:
        measured: that reading, with NaN where it was missed or set aside; None before the first.
        outputs: the same, with predictions in those places.
        notes: what there is to say of it.
        doubts: why the estimate or the calibration cannot be trusted, if it cannot.
    """

    estimate: Estimate
    history: History
    coverage: list[Coverage]
    measured: list[float] | None
    outputs: list[float]
    missed: tuple[str, ...]
    notes: list[str]
    doubts: list[str]

    @classmethod
    def before(cls, setup: Setup, history: History) -> "Observation":
        coverage = [Coverage()] * setup.problem.n_outputs
        return cls(setup.estimator.first(history.rows()), history, coverage, None, [], (), [], [])


def observe(
    setup: Setup, old: Observation, measured: list[float], band: Rows | None, known: Rows
) -> Observation:
    """``known`` has (u, v) of each step that is not in the estimate yet, up to the reading's."""
    estimator, estimate, history, present = setup.estimator, old.estimate, old.history, known[-1]
    for earlier in known[:-1]:
        history = history.after(old.outputs + earlier, estimate.innovation)
        estimate = estimator.advanced(estimate, old.outputs + earlier)
    predicted, names = estimator.predicted(estimate, present), setup.model.channels.outputs
    is_unsure = estimator.unsure_outputs(estimate)
    coverage, outputs, innovation, notes = old.coverage.copy(), measured.copy(), [], []
    missed, outliers, alarms = [], [0.0] * len(names), []
    for index, (low, high, size) in enumerate(setup.reading_ranges):
        value, expected = measured[index], predicted[index] + estimate.load[index]
        if not (low <= value <= high and abs(value - expected) <= ABSURD * size):
            notes += [f"{names[index]} = {value:g} is not plausible"] * (value == value)
            measured[index], outputs[index] = np.nan, expected
            missed.append(names[index])
        elif not is_unsure[index]:
            # Where no step has predicted this reading, the samples' range stands in for a band.
            low, high = (band[0][index], band[1][index]) if band else expected + setup.spans[index]
            rounding = 1e-9 * (size + abs(value))
            if band:
                sides = value < low - rounding, value > high + rounding
                coverage[index] = setup.monitor.after(coverage[index], *sides)
            if max(low - value, value - high) > FAR_OUTSIDE * (high - low) + 1e3 * rounding:
                notes.append(f"{names[index]} = {value:g} is far outside {low:.4g} to {high:.4g}")
                outliers[index] = value - expected
        innovation.append(outputs[index] - expected + estimate.load[index])
        if coverage[index].alarms:
            alarms.append(names[index])
    estimate, doubts = estimator.corrected(estimate, innovation), []
    is_doubted = estimate.missed_error is not None or estimate.outlier_error is not None
    if is_doubted or missed or notes:
        estimate = estimator.with_doubts(estimate, np.isnan(measured), np.array(outliers))
        if missed:
            doubts.append(f"the reading of {', '.join(missed)} was missed and predicted through")
        elif estimate.missed_error is not None:
            doubts.append("the estimate still rests on an earlier prediction")
        if estimate.outlier_error is not None:
            doubts.append("the estimate rests on a reading far outside its band")
    if alarms:
        cause = f"{', '.join(alarms)} is outside its band too often"
        doubts.append(f"the plant has left its calibration: {cause}")
    if not estimator.is_current:
        history = history.after(outputs + present, innovation)
        estimate = estimator.advanced(estimate, outputs + present)
    return Observation(estimate, history, coverage, measured, outputs, (*missed,), notes, doubts)
