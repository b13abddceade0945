"""One experiment's inputs, outputs and measured disturbances."""

from __future__ import annotations

import copy
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._io.times import Times, as_dates
from .._plots.notebook import summary_html
from .._problem.arrays import Array, Indices, Mask, read_only, set_fields
from .._problem.labels import as_dataframe, channel_columns
from .clock import check_sampling
from .given_signals import as_named_signals, index_breaks, shared_index
from .given_times import Instant, Span, as_step, as_times, rows_between
from .holes import usable_rows
from .resampling import resample

if TYPE_CHECKING:
    from pandas import DataFrame

_SAME_SAMPLE_TIME = 0.05


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """One experiment, at a constant rate and oldest row first.

    A row holds the outputs at one instant, and the inputs applied from then on. NaN is a missing
    value. A flat list is one channel. pandas objects bring their names, and their index serves as
    ``times`` if it holds times. Booleans, and words such as on and off, are 1 and 0.

    Args:
        inputs: rows × m, in their own units.
        outputs: rows × q.
        disturbances: rows × d, for what is measured but cannot be chosen.
        input_names: m names; by default those of the columns, or u1, u2, …
        output_names: q names, or y1, y2, …
        disturbance_names: d names, or v1, v2, …
        times: each row's time, as numbers or dates. They show gaps and repeated rows.
        source: what messages call this log.

    Attributes:
        sample_time: in the unit of ``times``, or in seconds for dates. None without times.

    Raises:
        InputError: if the lengths differ, a name repeats, or the times have no one rate.

    Example:
        >>> import pyomo_drsls as drsls
        >>> log = drsls.Log([0, 1, 1, 1], [20.0, 20.0, 20.4, 20.7], times=[0, 30, 60, 90])
        >>> log.sample_time
        30.0
        >>> log.resample(60).inputs.ravel()
        array([0.5, 1. ])
    """

    inputs: Array
    outputs: Array
    disturbances: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    sample_time: float | None
    source: str | None
    _times: Times | None = field(init=False, default=None)
    _row_numbers: Indices = field(init=False)
    # By reason: rows that are not to be used, and rows that do not follow on from the one before.
    _left_out: Mapping[str, Mask] = field(init=False)
    _breaks: Mapping[str, Mask] = field(init=False)
    _concerns: tuple[str, ...] = field(init=False)
    # How the log was read or changed, as sentences for a report.
    _notes: tuple[str, ...] = field(init=False, default=())
    _files: tuple[str, ...] = field(init=False)

    def __init__(
        self,
        inputs: ArrayLike,
        outputs: ArrayLike,
        *,
        disturbances: ArrayLike | None = None,
        input_names: Sequence[str] = (),
        output_names: Sequence[str] = (),
        disturbance_names: Sequence[str] = (),
        times: ArrayLike | None = None,
        source: str | None = None,
    ) -> None:
        given = {
            "input": (inputs, input_names),
            "output": (outputs, output_names),
            "disturbance": (disturbances, disturbance_names),
        }
        set_fields(self, **as_named_signals(given))
        index, concerns = shared_index({kind: values for kind, (values, _) in given.items()})
        set_fields(self, source=source, _files=(source,) if source else (), sample_time=None)
        numbers = np.arange(1, len(self) + 1)
        set_fields(self, _row_numbers=numbers, _left_out={}, _breaks={}, _concerns=concerns)
        if times is not None:
            self._set_clock(as_times(times, len(self), "times"))
        elif index is not None and (breaks := index_breaks(index)) is not None:
            set_fields(self, _breaks={"a gap in the index": breaks})
        elif index is not None:
            try:
                self._set_clock(as_times(index, len(self), "times"))
            except InputError as error:
                remedy = "to take the rows as evenly spaced, pass .to_numpy()"
                raise InputError(f"{error.reason} ({remedy})", "index") from None

    @property
    def times(self) -> Array | None:
        """Each row's time: numbers as given, dates in seconds from the first. None if unknown."""
        return None if self._times is None else self._times.values

    @property
    def notes(self) -> tuple[str, ...]:
        """How the log was read, its holes, and any concern about its clock, as sentences."""
        return tuple(filter(None, (usable_rows(self).summary, *self._concerns)))

    def between(self, start: Instant | None = None, end: Instant | None = None) -> Log:
        """The rows in a range of time, with both ends included.

        Args:
            start: a date, text such as ``"2024-03-01 08:00"``, or a number as in ``times``. In a
                log with no times it is a row's number, from 1. None is the log's own start.
            end: likewise. A date alone includes the whole of that day.

        Returns:
            A new log.

        Raises:
            InputError: if no row is in the range.
        """
        numbers = self._row_numbers.astype(float)
        rows = rows_between(self._times or Times(numbers, numbers), start, end)
        log = self._with_rows(self._signals[rows], rows)
        if self._times is None:
            set_fields(log, _breaks={reason: x[rows] for reason, x in self._breaks.items()})
        else:
            log._set_clock(self._times.take(rows))
        return log

    def resample(self, step: Span) -> Log:
        """The log at a coarser, even step, as a controller at that step would see it.

        Outputs are taken at the start of each step, between the two nearest readings if none is
        there. Inputs and disturbances are averaged over it. Readings that are lost for under half
        a step are bridged, and the report counts those steps. Longer losses stay holes.

        Args:
            step: text such as ``"15min"``, a timedelta, or a number in the unit of
                ``sample_time``. In a log with no times it counts rows.

        Returns:
            A new log.

        Raises:
            InputError: if the step is finer than the log's own, or longer than the log.
        """
        return self._resampled(self._times, step, "step")

    def to_dataframe(self) -> DataFrame:
        """The log as a pandas table.

        Returns:
            A column per output, input and disturbance, indexed by row, or by time with its zone.

        Raises:
            MissingExtraError: if pandas is not installed.
        """
        columns, times = channel_columns(self._names, self._signals), self._times
        if times is None:
            return as_dataframe(columns, row=self._row_numbers)
        if times.zone is None:
            return as_dataframe(columns, time=times.shown)
        table = as_dataframe(columns, time=as_dates(times.origin + times.values))
        return table.tz_localize("UTC").tz_convert(times.zone)

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        measured = f", disturbances={self.disturbance_names}" * bool(self.disturbance_names)
        names = f"inputs={self.input_names}, outputs={self.output_names}{measured}"
        return f"Log({len(self)} rows, {names})"

    def _repr_html_(self) -> str:
        kinds = ["output"] * len(self.output_names) + ["input"] * len(self.input_names)
        kinds += ["disturbance"] * len(self.disturbance_names)
        signals = self._signals
        ends = (extreme.reduce(signals).tolist() for extreme in (np.fmin, np.fmax))
        rows = zip(self._names, kinds, *ends, np.isnan(signals).sum(axis=0), strict=True)
        facts = {"file": self.source, "from": self._time_text(0), "to": self._time_text(-1)}
        facts["sample time"] = self._sample_time_text
        table = ("channel", "kind", "least", "greatest", "missing"), rows
        return summary_html(f"Log of {len(self):,} rows", facts, table, notes=self.notes)

    @property
    def _step(self) -> float | None:
        """The sample time in seconds, or else in the unknown unit of the times."""
        if self._times is None or self.sample_time is None:
            return None
        return self.sample_time * (self._times.unit or 1)

    @property
    def _sample_time_text(self) -> str | None:
        """The sample time, with its unit where that is known."""
        return self._times.span_text(self.sample_time) if self._times and self.sample_time else None

    @property
    def _signals(self) -> Array:
        return np.hstack([self.outputs, self.inputs, self.disturbances])

    @property
    def _names(self) -> tuple[str, ...]:
        return self.output_names + self.input_names + self.disturbance_names

    @property
    def _axis(self) -> tuple[np.ndarray, str]:
        """Where each row goes on a plot, as numbers or dates, and what to call that axis."""
        return (self._row_numbers, "row") if self._times is None else self._times.axis

    def _time_text(self, row: int) -> str | None:
        return None if self._times is None else self._times.text(row)

    def _place(self, start: int, stop: int | None = None) -> str:
        """A row, or those before ``stop``, as an editor counts them and with the time."""
        first, last = self._row_numbers[[start, start if stop is None else stop - 1]]
        time = self._time_text(start)
        if first == last:
            return f"row {first}" + (f" ({time})" if time else "")
        return f"rows {first} to {last}" + (f" (from {time})" if time else "")

    def _without(self, rows: ArrayLike) -> Log:
        """The same log, with these rows marked as outliers, which are not to be used."""
        marked = self._left_out.get("outlier", np.zeros(len(self), dtype=bool)).copy()
        marked[np.asarray(rows, dtype=np.intp)] = True
        log = copy.copy(self)
        set_fields(log, _left_out={**self._left_out, "outlier": marked})
        return log

    def _with_rows(self, signals: Array, sources: Indices) -> Log:
        """The same channels with other rows, each from one of ``sources``, and no clock yet."""
        log, q, m = copy.copy(self), len(self.output_names), len(self.input_names)
        y, u, v = (read_only(part.copy()) for part in np.split(signals, [q, q + m], axis=1))
        set_fields(log, outputs=y, inputs=u, disturbances=v)
        numbers = self._row_numbers[sources]
        set_fields(log, _row_numbers=numbers, _left_out={}, _breaks={}, _concerns=())
        return log

    def _resampled(self, times: Times | None, step: Span, key: str) -> Log:
        # Rows count from 0, and a break among them is a long gap.
        steps = np.ones(len(self))
        for starts in self._breaks.values():
            steps[starts] = len(self)
        counts = np.cumsum(steps) - steps[0]
        clock = times or Times(counts, counts)
        length = as_step(step, clock, key)
        q = len(self.output_names)
        signals, even, sources, n_bridged = resample(clock, self._signals, q, length, key)
        log = self._with_rows(signals, sources)
        intervals = np.diff(even.values, prepend=even.values[0] - length) / length
        breaks = {"a gap in time": intervals > 1.5, "the clock goes back": intervals < 0.5}
        span = clock.span_text(length) + " rows" * (times is None)
        note = f"Resampled {len(self):,} rows to steps of {span}, with outputs at the start of "
        note += "each step and the rest averaged over it."
        if n_bridged:
            note += f" In {n_bridged:,} step(s), readings were lost for under half the step, "
            note += "and those beside them stand in."
        set_fields(log, sample_time=times and length, _times=times and even)
        set_fields(log, _breaks=breaks, _notes=(*self._notes, note))
        return log

    def _set_clock(self, times: Times) -> None:
        if not len(times.known):
            raise InputError("expected some times, got only missing values", "times")
        set_fields(self, _times=times)
        step, left_out, breaks, concern = check_sampling(times, self._signals, self._place)
        set_fields(self, sample_time=step, _left_out=left_out, _breaks=breaks)
        if concern:
            concern = f"{self.source}: {concern}" if self.source else concern
            set_fields(self, _concerns=(*self._concerns, concern))


def as_logs(value: Log | Sequence[Log], like: Log | None = None) -> tuple[Log, ...]:
    """Logs with the same channels and sample time as each other, and as ``like``."""
    logs = tuple(value) if isinstance(value, list | tuple) else (value,)
    checked = tuple(log for log in logs if isinstance(log, Log))
    if not logs or len(checked) < len(logs):
        got = reprlib.repr(value)
        raise InputError(f"expected a Log or a list of them, as from read_log, got {got}", "logs")
    first = like or checked[0]
    timed = next((log for log in (first, *checked) if log.sample_time), None)
    for index, log in enumerate(checked):
        ours, theirs = ((x.input_names, x.output_names, x.disturbance_names) for x in (first, log))
        # Names may differ when columns are chosen by position, but a name may not move.
        places = {name: place for place, name in enumerate(sum(ours, ()))}
        moved = any(places.get(name, place) != place for place, name in enumerate(sum(theirs, ())))
        if moved or list(map(len, ours)) != list(map(len, theirs)):
            more = [f" with disturbances {x[2]}" if x[2] else "" for x in (ours, theirs)]
            raise InputError(
                f"{label(checked, index)}: expected inputs {ours[0]} and outputs {ours[1]}"
                f"{more[0]}, got {theirs[0]} and {theirs[1]}{more[1]}"
            )
        if timed and not has_step(log, timed._step):
            raise InputError(
                f"{label(checked, index)}: expected a sample time of {timed._sample_time_text}, "
                f"as in the other logs, got {log._sample_time_text}"
            )
    return checked


def has_step(log: Log, step: float | None) -> bool:
    """Whether a log may have this sample time. One that is not known agrees with any."""
    return not step or not log._step or abs(log._step / step - 1) <= _SAME_SAMPLE_TIME


def label(logs: Sequence[Log], index: int) -> str:
    """What a message calls one of the logs."""
    return logs[index].source or f"log {index + 1}"
