"""The [plant] and [calibration] tables of a problem file: the model, and how far to trust it."""

from __future__ import annotations

from typing import Any

from .._errors import InputError
from .._problem.arrays import Array, as_array
from .._problem.calibration import PARTS, Calibration
from .._problem.plant import Plant, StackedPlant
from .problem_data import DataFiles
from .reading import under
from .schema import Section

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


def read_calibration(section: Section, horizon: int, files: DataFiles) -> Calibration:
    values = files.values(section, ("kappa", *PARTS))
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
