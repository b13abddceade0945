"""Reading a problem from a TOML file."""

from __future__ import annotations

import os
import re
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import DRSLSWarning, InputError
from .._problem.arrays import as_integer
from .._problem.channels import Channels, complete_channels
from .._problem.feedback import Feedback
from .._problem.plant import InitialState, PastWindow, Plant, StackedPlant
from .._problem.problem import Problem
from .._problem.sizes import check_size
from .._problem.uncertainty import RADII, Uncertainty
from .atomic import PathLike
from .examples import PROBLEM_FILE, examples, suggest_example
from .problem_data import DataFiles
from .problem_sections import Places, read_calibration, read_cost, read_limits, read_plant
from .reading import MEGABYTE, as_path, check_version, naming, read_text, under
from .schema import FORMAT_VERSION, TABLES, TOP_KEYS, Section

MAX_PROBLEM_BYTES = 10 * MEGABYTE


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
        check_version(content.get("format_version", 1), FORMAT_VERSION)
        return _build(Section(content, "", TOP_KEYS), DataFiles(file.parent))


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
        raise InputError(
            f"expected TOML: {error}" + (f" in {line[:80]!r}" if line else "")
        ) from None


def _build(top: Section, files: DataFiles) -> Problem:
    # Every table is opened first, so that a misplaced key is not reported as a missing one.
    tables = {name: top.table(name) for name in TABLES}
    top.require("horizon", expected="the number of steps to plan ahead")
    horizon = as_integer(top["horizon"], "horizon", minimum=1)
    check_size(horizon, 1, 1)
    plant = read_plant(tables["plant"], horizon, files)
    check_size(horizon, plant.n_outputs, plant.n_inputs)
    files.channels = _channels(tables["channels"], plant, files)
    radii, constraints = tables["uncertainty"], tables["constraints"]
    if "uncertainty" in top or "calibration" not in top:
        radii.require(*RADII, expected="a radius; write 0 for no uncertainty")
    with under("uncertainty"):
        uncertainty = Uncertainty(**radii.content)
    places = {key: constraints.key(key) for key in ("grouping", "cvar_tail")}
    places["previous_input"] = "initial.previous_input"
    places |= {"forecast": "forecast.values", "forecast_errors": "forecast.errors"}
    arguments = {
        "initial": _initial(tables["initial"], plant, files),
        "cost": read_cost(tables["cost"], files, places),
        "limits": read_limits(constraints, files, places),
        "samples": _samples(tables["samples"], horizon, files, places),
        **files.values(tables["initial"], ["previous_input"]),
        **_forecast(tables["forecast"], horizon, files),
        **{key: constraints[key] for key in ("grouping", "cvar_tail") if key in constraints},
    }
    if "feedback" in top:
        with under("feedback"):
            arguments["feedback"] = Feedback(**tables["feedback"].content)
    with _file_keys(places):
        problem = Problem(
            horizon=horizon,
            plant=plant,
            uncertainty=uncertainty,
            channels=files.channels,
            **arguments,
        )
    if "calibration" not in top:
        return problem
    calibration = read_calibration(top, problem, files)
    with _file_keys(places), warnings.catch_warnings(action="ignore", category=DRSLSWarning):
        return problem.replace(calibration=calibration)


@contextmanager
def _file_keys(places: Places) -> Iterator[None]:
    """Name a fault by its key in the file, where that differs from the argument's."""
    try:
        yield
    except InputError as error:
        raise InputError(error.reason, _file_key(error.key or "", places)) from None


def _file_key(key: str, places: Places) -> str:
    for place in sorted(places, key=len, reverse=True):
        if key == place or key.startswith(f"{place}."):
            return places[place] + key.removeprefix(place)
    return key


def _channels(section: Section, plant: Plant | StackedPlant, files: DataFiles) -> Channels:
    numeric = [key for key in section.content if key not in ("outputs", "inputs", "disturbances")]
    values = {**section.content, **files.values(section, numeric)}
    with under("channels"):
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
        with under("initial.past"):
            return files.past(section["past"])
    state = files.values(section, given)["state"]
    with under("initial"):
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
    with under("samples.file"):
        places["samples"] = f"samples.file: {files.path(section['file'])}"
        return files.samples(section["file"], horizon + 1)
