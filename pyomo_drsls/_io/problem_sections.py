"""Readers of a problem file's [plant], [calibration], [cost] and [constraints] tables."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import Array, as_array, as_choice, as_number
from .._problem.costs import Cost, CostSum, NormCost, RateCost
from .._problem.limits import BoxLimits, CostLimit, Limits, PolytopeLimits, RateLimits
from .._problem.plant import Plant, StackedPlant
from .._problem.problem import Problem
from .._problem.uncertainty import PARTS, Calibration
from .._uncertainty.plant_sets import calibration_from_plants, calibration_from_ranges
from .problem_data import DataFiles
from .reading import under
from .schema import (
    BOX_KEYS,
    COST_KEYS,
    COST_KINDS,
    LIMIT_LISTS,
    PLANT_KEYS,
    RANGE_KEYS,
    TERM_KEYS,
    Section,
    keys_of,
    refuse_other_quadratic,
)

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
# The file's name for each place in a Problem, such as limits[2], where the two differ.
Places = dict[str, str]

_WEIGHTS = ("output_weights", "input_weights", "terminal_weights")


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


def read_cost(section: Section, files: DataFiles, places: Places, argument: str = "cost") -> Cost:
    """The sum of a table's own quadratic cost, or its norm and rate weights, and its terms."""
    found: list[tuple[float, Cost, str]] = []
    values = files.values(section, keys_of(NormCost))
    refuse_other_quadratic(values.get("norm"), section.key("norm"))
    kind = as_choice(
        section.content.get("kind", "norm"), section.key("kind"), ("norm", "quadratic")
    )
    has_rate_norm = kind == "norm" and "input_rate_weights" in section
    if kind == "quadratic":
        own = {key: section[key] for key in COST_KEYS if key in section and key != "terms"}
        found.append((*_term(own, section.place, files), section.place))
    elif any(key in section for key in _WEIGHTS):
        with under(section.place):
            found.append((1.0, NormCost(**values), section.place))
        _warn_of_idle_references(section)
    else:
        shared = ("norm", "per_step") if has_rate_norm else ()
        for key in values:
            if key not in shared:
                raise InputError(
                    f"has no effect without one of {', '.join(_WEIGHTS)}", section.key(key)
                )
    if has_rate_norm:
        found.append((1.0, _rate_cost(section, files), section.place))
        for prefix in (argument, f"{argument}.terms[{len(found) - 1}]"):
            places[f"{prefix}.weights"] = section.key("input_rate_weights")
    found += [(*_term(entry, place, files), place) for entry, place in section.entries("terms")]
    if not found:
        raise InputError(
            "missing; expected output_weights, input_weights, input_rate_weights or terms",
            section.place,
        )
    if len(found) == 1 and found[0][0] == 1:
        if not has_rate_norm:
            places[argument] = found[0][2]
        return found[0][1]
    places.update({f"{argument}.terms[{index}]": x[2] for index, x in enumerate(found)})
    return CostSum(tuple((factor, cost) for factor, cost, _ in found))


def read_limits(section: Section, files: DataFiles, places: Places) -> list[Limits]:
    limits: list[Limits] = []

    def listed(name: str) -> list[Section]:
        return [Section(entry, place, LIMIT_LISTS[name]) for entry, place in section.entries(name)]

    def add(kind: type[Limits], source: Section, values: dict[str, object]) -> None:
        places[f"limits[{len(limits)}]"] = source.place
        with under(source.place):
            limits.append(kind(**values))

    for box in (section, *listed("boxes")):
        if box is not section and not box.content:
            raise InputError(f"expected at least one of {', '.join(BOX_KEYS)}", box.place)
        for kind in (BoxLimits, RateLimits):
            if values := files.values(box, keys_of(kind)):
                add(kind, box, values)
    for polytope in listed("polytopes"):
        polytope.require("bounds", expected="an upper bound for each row")
        add(PolytopeLimits, polytope, files.values(polytope, keys_of(PolytopeLimits)))
    for budget in listed("budgets"):
        budget.require("bound", expected="the most that this cost may be")
        argument = f"limits[{len(limits)}].cost"
        places[argument] = budget.place
        own = {key: budget[key] for key in ("bound", "name") if key in budget}
        add(CostLimit, budget, {"cost": read_cost(budget, files, places, argument), **own})
    return limits


def _rate_cost(section: Section, files: DataFiles) -> RateCost:
    values = files.values(section, ("input_rate_weights", "norm", "per_step"))
    try:
        return RateCost(weights=values.pop("input_rate_weights"), **values)
    except InputError as error:
        key = "input_rate_weights" if error.key == "weights" else str(error.key)
        raise InputError(error.reason, section.key(key)) from None


def _term(entry: dict[str, object], place: str, files: DataFiles) -> tuple[float, Cost]:
    if "kind" not in entry:
        raise InputError(f"missing; expected one of {', '.join(COST_KINDS)}", f"{place}.kind")
    kind = as_choice(entry["kind"], f"{place}.kind", tuple(COST_KINDS))
    section = Section(entry, place, TERM_KEYS[kind])
    refuse_other_quadratic(entry.get("norm"), section.key("norm"))
    if kind == "rate":
        section.require("weights", expected="a weight for each input")
    _warn_of_idle_references(section)
    values = files.values(section, keys_of(COST_KINDS[kind]))
    with under(place):
        return as_number(entry.get("factor", 1), "factor", minimum=0), COST_KINDS[kind](**values)


def _warn_of_idle_references(section: Section) -> None:
    for key, weights in (
        ("output_reference", ("output_weights", "terminal_weights")),
        ("input_reference", ("input_weights",)),
    ):
        if key in section and not any(name in section for name in weights):
            message = f"{section.key(key)} has no effect without {weights[0]}"
            warnings.warn(message, DRSLSWarning, stacklevel=2)
