"""The [plant] and [calibration] tables of a problem file: the model, and how far to trust it."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._errors import InputError
from .._problem.arrays import Array, as_array, as_number
from .._problem.plant import Plant, StackedPlant
from .._problem.problem import Problem
from .._problem.uncertainty import PARTS, Calibration
from .._uncertainty.plant_sets import calibration_from_plants, calibration_from_ranges
from .problem_data import DataFiles
from .reading import under
from .schema import PLANT_KEYS, RANGE_KEYS, Section

_STATE_SPACE = ("A", "B", "C", "L")
_STACKED = ("G", "Theta", "y0")
_PREDICTOR = ("output_lags", "input_lags")
# The keys that each form needs, and those that it may have.
_FORMS: dict[tuple[str, ...], tuple[str, ...]] = {
    _STATE_SPACE: ("D", "E", "F"),
    _STACKED: (),
    _PREDICTOR: ("D", "disturbance_lags", "F"),
}
_PLANT_FORMS = "A, B, C and L; or G, Theta and y0; or output_lags and input_lags"


def read_plant(section: Section, horizon: int, files: DataFiles) -> Plant | StackedPlant:
    form = max(_FORMS, key=lambda keys: sum(key in section for key in keys))
    for key in section.content:
        if key not in form + _FORMS[form]:
            raise InputError(
                f"cannot go with {', '.join(form)}; expected {_PLANT_FORMS}", section.key(key)
            )
    section.require(*form, expected=_PLANT_FORMS)
    values = files.values(section, section.content)
    with under(section.place):
        if form is _STACKED:
            return StackedPlant(**values, horizon=horizon)
        if form is _PREDICTOR:
            return Plant.from_predictor(**(values | _lags(values)))
        return Plant(**values)


def read_calibration(top: Section, problem: Problem, files: DataFiles) -> Calibration:
    """The calibration as it is written out, or the one that covers the plants or the ranges."""
    section = top.table("calibration")
    given = [key for key in section.content if key != "kappa"]
    source = next((key for key in given if key in ("plants", "ranges")), None)
    if source is None:
        return _written_out(section, problem.horizon, files)
    if others := [key for key in given if key != source]:
        raise InputError(f"cannot go with {source}; expected one of them", section.key(others[0]))
    with under("calibration"):
        kappa = as_number(section.content.get("kappa", 0.0), "kappa", minimum=0)
    if source == "plants":
        place, nominal = section.place, top.table("plant")
        plants = [
            read_plant(_completed(Section(*entry, PLANT_KEYS), nominal), problem.horizon, files)
            for entry in section.entries("plants")
        ]
        cover = partial(calibration_from_plants, plants=plants)
    else:
        place = section.key("ranges")
        ranges = Section(section["ranges"], place, RANGE_KEYS)
        if not ranges.content:
            raise InputError(f"expected at least one of {', '.join(RANGE_KEYS)}", place)
        cover = partial(calibration_from_ranges, **files.values(ranges, RANGE_KEYS))
    try:
        return cover(problem, kappa=kappa)
    except InputError as error:
        if error.key in ("problem", "samples", None):
            raise InputError(error.reason, section.key(source)) from None
        raise error.within(place) from None


def _completed(entry: Section, nominal: Section) -> Section:
    """A listed plant, with the nominal one's value for each key that it leaves out."""
    if not any(all(key in entry for key in form) for form in _FORMS):
        return Section({**nominal.content, **entry.content}, entry.place, PLANT_KEYS)
    return entry


def _written_out(section: Section, horizon: int, files: DataFiles) -> Calibration:
    values = files.values(section, ("kappa", "sample_time", *PARTS))
    if "errors" in section:
        values["errors"] = files.sequences(section, "errors", horizon + 1, files.channels.outputs)
    with under("calibration"):
        return Calibration(**values)


def _lags(values: dict[str, Any]) -> dict[str, Array]:
    """One matrix per lag, from a flat list of scalars or from matrices below one another."""
    lags = {key: as_array(value, key) for key, value in values.items() if key.endswith("_lags")}
    outputs = lags["output_lags"].shape[-1] if lags["output_lags"].ndim > 1 else 1
    for key, array in lags.items():
        if array.ndim < 3 and array.size and outputs:
            rows = array if array.ndim == 2 else array.reshape(-1, 1)
            if len(rows) % outputs == 0:
                lags[key] = rows.reshape(-1, outputs, rows.shape[1])
    return lags
