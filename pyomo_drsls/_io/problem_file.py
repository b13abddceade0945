"""Reading a problem from a TOML file."""

from __future__ import annotations

import os
import re
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from .._errors import DRSLSWarning, InputError, keys_within
from .._problem.arrays import Array, as_array, as_choice, as_integer, as_number
from .._problem.channels import Channels, complete_channels
from .._problem.costs import Cost, CostSum, NormCost, RateCost
from .._problem.feedback import Feedback
from .._problem.limits import BoxLimits, CostLimit, Limits, PolytopeLimits, RateLimits
from .._problem.plant import InitialState, PastWindow, Plant, StackedPlant
from .._problem.problem import Problem
from .._problem.sizes import check_size
from .._problem.uncertainty import PARTS, RADII, Calibration, Uncertainty
from .._uncertainty.plant_sets import calibration_from_plants, calibration_from_ranges
from . import schema
from .atomic import PathLike
from .examples import PROBLEM_FILE, examples, suggest_example
from .problem_data import DataFiles, read_past, read_samples
from .reading import MEGABYTE, as_path, check_version, naming, read_text
from .schema import COST_KINDS, PLANT_KEYS, RANGE_KEYS, Section, keys_of, refuse_other_quadratic

MAX_PROBLEM_BYTES = 10 * MEGABYTE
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
_WEIGHTS = ("output_weights", "input_weights", "terminal_weights")
# The file's name for each place in a Problem, such as limits[2], where the two differ.
Places = dict[str, str]


def load_problem(path: PathLike) -> Problem:
    """Read a problem from a TOML file, a folder with a problem.toml, or a bundled example.

    Args:
        path: the file, its folder, or an example's name. An existing file wins over an example
            of the same name.

    Returns:
        The problem, checked as a whole.

    Raises:
        InputError: for any fault, with the file and the key at fault.

    Example:
        >>> load_problem("tiny").n_samples
        5
    """
    file = find_problem(path)
    with naming(file):
        content = _parse(read_text(file, MAX_PROBLEM_BYTES))
        check_version(content.get("format_version", 1), schema.FORMAT_VERSION)
        return _build(Section(content, "", schema.TOP_KEYS), DataFiles(file.parent))


def find_problem(path: PathLike) -> Path:
    given = as_path(path)
    # Unlike Path's methods, os.path's do not raise on a name that is too long.
    if os.path.exists(given / PROBLEM_FILE):  # noqa: PTH110
        return given / PROBLEM_FILE
    is_folder = os.path.isdir(given)  # noqa: PTH112
    if os.path.exists(given) and not is_folder:  # noqa: PTH110
        return given
    folders, name = examples(), os.fspath(path)
    problems = [key for key, folder in folders.items() if (folder / PROBLEM_FILE).is_file()]
    if name in problems:
        return folders[name] / PROBLEM_FILE
    if is_folder:
        raise InputError(f"{given}: this folder has no {PROBLEM_FILE}")
    if name in folders:
        raise InputError(f"{name}: this example has data but no problem; see drsls init {name}")
    raise InputError(f"{given}: no such file or example; {suggest_example(name, problems)}")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("expected TOML, got brackets that are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(f"expected TOML: {error}" + (line and f" in {line[:80]!r}")) from None


def _build(top: Section, files: DataFiles) -> Problem:
    # Every table is opened first, so that a misplaced key is not reported as a missing one.
    tables = {name: top.table(name) for name in schema.TABLES}
    top.require("horizon", expected="the number of steps to plan ahead")
    horizon = as_integer(top["horizon"], "horizon", minimum=1)
    check_size(horizon, 1, 1)
    plant = _read_plant(tables["plant"], horizon, files)
    check_size(horizon, plant.n_outputs, plant.n_inputs)
    files.channels = _channels(tables["channels"], plant, files)
    radii, constraints = tables["uncertainty"], tables["constraints"]
    if "uncertainty" in top or "calibration" not in top:
        radii.require(*RADII, expected="a radius; write 0 for no uncertainty")
    with keys_within("uncertainty"):
        uncertainty = Uncertainty(**radii.content)
    places = {key: constraints.key(key) for key in ("grouping", "cvar_tail")}
    places["previous_input"] = "initial.previous_input"
    places |= {"forecast": "forecast.values", "forecast_errors": "forecast.errors"}
    arguments = {
        "uncertainty": uncertainty,
        "initial": _initial(tables["initial"], plant, files),
        "cost": _read_cost(tables["cost"], files, places),
        "limits": _read_limits(constraints, files, places),
        "samples": _samples(tables["samples"], horizon, files, places),
        **files.values(tables["initial"], ["previous_input"]),
        **_forecast(tables["forecast"], horizon, files),
        **{key: constraints[key] for key in ("grouping", "cvar_tail") if key in constraints},
    }
    if "feedback" in top:
        with keys_within("feedback"):
            arguments["feedback"] = Feedback(**tables["feedback"].content)
    with _file_keys(places):
        problem = Problem(horizon=horizon, plant=plant, channels=files.channels, **arguments)
    if "calibration" not in top:
        return problem
    calibration = _read_calibration(top, problem, files)
    with _file_keys(places), warnings.catch_warnings(action="ignore", category=DRSLSWarning):
        return problem.replace(calibration=calibration)


@contextmanager
def _file_keys(places: Places) -> Iterator[None]:
    """Name a fault by its key in the file, where that differs from the argument's."""
    try:
        yield
    except InputError as error:
        key = error.key or ""
        if found := [place for place in places if f"{key}.".startswith(f"{place}.")]:
            nearest = max(found, key=len)
            key = places[nearest] + key.removeprefix(nearest)
        raise InputError(error.reason, key) from None


def _channels(section: Section, plant: Plant | StackedPlant, files: DataFiles) -> Channels:
    numeric = [key for key in section.content if key not in ("outputs", "inputs", "disturbances")]
    values = {**section.content, **files.values(section, numeric)}
    with keys_within("channels"):
        counts = (plant.n_outputs, plant.n_inputs, plant.n_disturbances)
        return complete_channels(Channels(**values), *counts)


def _initial(
    section: Section, plant: Plant | StackedPlant, files: DataFiles
) -> InitialState | PastWindow | None:
    given = [key for key in ("state", "past") if key in section]
    if isinstance(plant, StackedPlant):
        if given:
            raise InputError("expected none: plant.y0 takes its place", section.key(given[0]))
        return None
    if len(given) != 1:
        raise InputError(f"expected state or past, got {'both' if given else 'neither'}", "initial")
    if "past" in section:
        with keys_within("initial.past"):
            return read_past(files.path(section["past"]), files.channels)
    state = files.values(section, given)["state"]
    with keys_within("initial"):
        if isinstance(state, int | float):
            state = [state] * plant.n_states
        return InitialState(state)


def _forecast(section: Section, horizon: int, files: DataFiles) -> dict[str, Any]:
    arguments = {"forecast": files.values(section, ["values"]).get("values")}
    if "errors" in section:
        names = files.channels.disturbances
        arguments["forecast_errors"] = files.sequences(section, "errors", horizon + 1, names)
    return arguments


def _samples(section: Section, horizon: int, files: DataFiles, places: Places) -> Any:
    if "values" in section:
        if "file" in section:
            raise InputError("expected file or values, got both", "samples")
        places["samples"] = "samples.values"
        return files.values(section, ["values"])["values"]
    section.require("file", expected="the name of a file with one sample a row")
    with keys_within("samples.file"):
        path = files.path(section["file"])
        places["samples"] = f"samples.file: {path}"
        return read_samples(path, horizon + 1, files.channels.outputs)


def _read_plant(section: Section, horizon: int, files: DataFiles) -> Plant | StackedPlant:
    form = max(_FORMS, key=lambda keys: sum(key in section for key in keys))
    if others := [key for key in section.content if key not in form + _FORMS[form]]:
        reason = f"cannot go with {', '.join(form)}; expected {_PLANT_FORMS}"
        raise InputError(reason, section.key(others[0]))
    section.require(*form, expected=_PLANT_FORMS)
    values = files.values(section, section.content)
    with keys_within(section.place):
        if form is _STACKED:
            return StackedPlant(**values, horizon=horizon)
        if form is _PREDICTOR:
            return Plant.from_predictor(**(values | _lags(values)))
        return Plant(**values)


def _read_calibration(top: Section, problem: Problem, files: DataFiles) -> Calibration:
    """The calibration as it is written out, or the one that covers the plants or the ranges."""
    section, steps = top.table("calibration"), problem.horizon + 1
    given = [key for key in section.content if key != "kappa"]
    source = next((key for key in given if key in ("plants", "ranges")), None)
    if source is None:
        values = files.values(section, ("kappa", "sample_time", *PARTS))
        if "errors" in section:
            values["errors"] = files.sequences(section, "errors", steps, files.channels.outputs)
        with keys_within("calibration"):
            return Calibration(**values)
    if others := [key for key in given if key != source]:
        raise InputError(f"cannot go with {source}; expected one of them", section.key(others[0]))
    with keys_within("calibration"):
        kappa = as_number(section.content.get("kappa", 0.0), "kappa", minimum=0)
    if source == "plants":
        place, nominal = section.place, top.table("plant")
        listed = (_completed(Section(*x, PLANT_KEYS), nominal) for x in section.entries("plants"))
        plants = [_read_plant(entry, problem.horizon, files) for entry in listed]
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


def _read_cost(section: Section, files: DataFiles, places: Places, argument: str = "cost") -> Cost:
    """The sum of a table's own quadratic cost, or its norm and rate weights, and its terms."""
    found: list[tuple[float, Cost, str]] = []
    values = files.values(section, keys_of(NormCost))
    refuse_other_quadratic(values.get("norm"), section.key("norm"))
    kind = section.content.get("kind", "norm")
    as_choice(kind, section.key("kind"), ("norm", "quadratic"))
    has_rate_norm = kind == "norm" and "input_rate_weights" in section
    if kind == "quadratic":
        own = {key: section[key] for key in schema.COST_KEYS if key in section and key != "terms"}
        found.append((*_term(own, section.place, files), section.place))
    elif any(key in section for key in _WEIGHTS):
        with keys_within(section.place):
            found.append((1.0, NormCost(**values), section.place))
        _warn_of_idle_references(section)
    elif idle := [key for key in values if not (has_rate_norm and key in ("norm", "per_step"))]:
        reason = f"has no effect without one of {', '.join(_WEIGHTS)}"
        raise InputError(reason, section.key(idle[0]))
    if has_rate_norm:
        values = files.values(section, ("input_rate_weights", "norm", "per_step"))
        with keys_within(section.place), _file_keys({"weights": "input_rate_weights"}):
            rate = RateCost(weights=values.pop("input_rate_weights"), **values)
        found.append((1.0, rate, section.place))
        for prefix in (argument, f"{argument}.terms[{len(found) - 1}]"):
            places[f"{prefix}.weights"] = section.key("input_rate_weights")
    found += [(*_term(entry, place, files), place) for entry, place in section.entries("terms")]
    if not found:
        expected = "output_weights, input_weights, input_rate_weights or terms"
        raise InputError(f"missing; expected {expected}", section.place)
    if len(found) == 1 and found[0][0] == 1:
        if not has_rate_norm:
            places[argument] = found[0][2]
        return found[0][1]
    places.update({f"{argument}.terms[{index}]": x[2] for index, x in enumerate(found)})
    return CostSum(tuple((factor, cost) for factor, cost, _ in found))


def _read_limits(section: Section, files: DataFiles, places: Places) -> list[Limits]:
    limits: list[Limits] = []

    def listed(name: str) -> list[Section]:
        return [Section(*entry, schema.LIMIT_LISTS[name]) for entry in section.entries(name)]

    def add(kind: type[Limits], source: Section, values: dict[str, object]) -> None:
        places[f"limits[{len(limits)}]"] = source.place
        with keys_within(source.place):
            limits.append(kind(**values))

    for box in (section, *listed("boxes")):
        if box is not section and not box.content:
            raise InputError(f"expected at least one of {', '.join(schema.BOX_KEYS)}", box.place)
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
        add(CostLimit, budget, {"cost": _read_cost(budget, files, places, argument), **own})
    return limits


def _term(entry: dict[str, object], place: str, files: DataFiles) -> tuple[float, Cost]:
    if "kind" not in entry:
        raise InputError(f"missing; expected one of {', '.join(COST_KINDS)}", f"{place}.kind")
    kind = as_choice(entry["kind"], f"{place}.kind", tuple(COST_KINDS))
    section = Section(entry, place, schema.TERM_KEYS[kind])
    refuse_other_quadratic(entry.get("norm"), section.key("norm"))
    if kind == "rate":
        section.require("weights", expected="a weight for each input")
    _warn_of_idle_references(section)
    values = files.values(section, keys_of(COST_KINDS[kind]))
    with keys_within(place):
        return as_number(entry.get("factor", 1), "factor", minimum=0), COST_KINDS[kind](**values)


def _warn_of_idle_references(section: Section) -> None:
    for key, weights in (
        ("output_reference", ("output_weights", "terminal_weights")),
        ("input_reference", ("input_weights",)),
    ):
        if key in section and not any(name in section for name in weights):
            message = f"{section.key(key)} has no effect without {weights[0]}"
            warnings.warn(message, DRSLSWarning, stacklevel=2)
