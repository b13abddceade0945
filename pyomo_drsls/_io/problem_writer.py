"""Writing a problem as a TOML file, with its larger arrays as CSV files beside it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from .._errors import InputError
from .._problem.arrays import Array, as_instance
from .._problem.channels import Channels
from .._problem.costs import Cost, NormCost, QuadraticCost
from .._problem.feedback import Feedback
from .._problem.limits import BoxLimits, CostLimit, PolytopeLimits, RateLimits
from .._problem.plant import InitialState, PastWindow, Plant
from .._problem.problem import Problem
from .._problem.uncertainty import PARTS, RADII
from .atomic import PathLike, refuse_existing, staging
from .examples import PROBLEM_FILE
from .reading import as_path
from .schema import COST_KINDS, FORMAT_VERSION, keys_of
from .tables import write_table

# An array with more values than this goes into a file of its own.
_LARGEST_IN_PLACE = 400
_LINE_LENGTH = 80


@dataclass
class ProblemDocument:
    """A problem that is ready to be written.

    ``toml`` is a tomlkit document with every table present, so comments can be added, as in
    ``toml["constraints"].add(tomlkit.comment("input_max = [1.0]"))``. ``tables`` holds the
    header and the rows of each CSV file, and ``arrays`` the content of each .npy file, by name.
    Only a problem with measured disturbances has [forecast], and only a calibrated one
    [calibration].
    """

    name: str
    toml: Any = field(default_factory=tomlkit.document)
    tables: dict[str, tuple[Sequence[str], Array]] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    @property
    def file_names(self) -> list[str]:
        return [self.name, *self.tables, *self.arrays]

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write every file into ``folder``, or none, and return the problem file's path."""
        target = Path(folder)
        if not overwrite:
            refuse_existing([target / name for name in self.file_names], "overwrite=True")
        with staging(target) as scratch:
            for name, (header, rows) in self.tables.items():
                write_table(scratch / name, header, rows.tolist())
            for name, array in self.arrays.items():
                np.save(scratch / name, array, allow_pickle=False)
            (scratch / self.name).write_text(tomlkit.dumps(self.toml), encoding="utf-8")
        return target / self.name

    @property
    def _prefix(self) -> str:
        """Two problems in one folder must not share their data files."""
        return "" if self.name == PROBLEM_FILE else Path(self.name).stem.replace("\\", "-") + "-"

    def file(self, stem: str, header: Sequence[str], rows: Array) -> str:
        self.tables[name := f"{self._prefix}{stem}.csv"] = (header, rows)
        return name

    def sequences(self, stem: str, names: Sequence[str], rows: Array) -> str:
        """A file with one sequence a row, over the channels ``names``."""
        rows = rows.reshape(len(rows), -1)
        steps = range(rows.shape[1] // len(names))
        return self.file(stem, [f"{name} step {step}" for step in steps for name in names], rows)

    def binary(self, stem: str, array: Array) -> str:
        """A file that keeps the array's shape, which a table cannot for three dimensions."""
        self.arrays[name := f"{self._prefix}{stem}.npy"] = array
        return name

    def table(self, content: dict[str, Any], place: str) -> Any:
        """Turn nested dictionaries of arrays into a TOML table and data files. None is left out."""
        table = tomlkit.table()
        for key, value in content.items():
            if isinstance(value, np.ndarray):
                table.add(key, self._array(value, f"{place}-{key}"))
            elif not isinstance(value, list | None):
                table.add(key, list(value) if isinstance(value, tuple) else value)
        # Lists of tables come last, since any key after one would belong to it.
        for key, value in content.items():
            if isinstance(value, list) and value:
                entries = tomlkit.aot()
                for index, entry in enumerate(value):
                    entries.append(self.table(entry, f"{place}-{key}{index + 1}"))
                table.add(key, entries)
        return table

    def _array(self, array: Array, stem: str) -> Any:
        if array.ndim == 0:
            return float(array)
        if array.size > _LARGEST_IN_PLACE and array.ndim > 1 and len(array) > 1:
            return self.file(stem, (), array.reshape(-1, array.shape[-1]))
        # Parsing the text is much quicker than tomlkit's own conversion of a long list.
        text = repr(array.tolist())
        if array.ndim > 1 and len(array) > 1 and len(text) > _LINE_LENGTH:
            text = "[\n" + "".join(f"    {row!r},\n" for row in array.tolist()) + "]"
        return tomlkit.array(text)


def save_problem(problem: Problem, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a problem that :func:`load_problem` reads back exactly.

    The samples and other large arrays go into CSV and .npy files beside it. All the files are
    written, or none. They are of format version 1 unless the problem needs version 2.

    Args:
        problem: the problem.
        path: a name that ends in .toml, or a folder that gets a problem.toml.
        overwrite: whether files that exist may be replaced.

    Returns:
        The path of the TOML file.

    Raises:
        InputError: if a file exists already, or cannot be written.

    Example:
        >>> file = save_problem(load_problem("tiny").replace(cvar_tail=0.25), "careful")
        >>> file.name, load_problem("careful").cvar_tail
        ('problem.toml', 0.25)
    """
    file = as_path(path)
    if file.suffix.lower() != ".toml" or os.path.isdir(file):  # noqa: PTH112
        file /= PROBLEM_FILE
    return problem_document(problem, name=file.name).save(file.parent, overwrite=overwrite)


def problem_document(
    problem: Problem, *, name: str = PROBLEM_FILE, heading: str = ""
) -> ProblemDocument:
    """The files of a problem. Each line of ``heading`` becomes a comment at the top."""
    as_instance(problem, "problem", Problem)
    document = ProblemDocument(name)
    for line in heading.splitlines():
        document.toml.add(tomlkit.comment("".join(x if x.isprintable() else "?" for x in line)))
    document.toml.add("format_version", _version(problem))
    document.toml.add("horizon", problem.horizon)
    for key, content in {
        "channels": _channels(problem.channels),
        "plant": _plant(problem),
        "initial": _initial(problem, document),
        "samples": {
            "file": document.sequences("samples", problem.channels.outputs, problem.samples)
        },
        "forecast": _forecast(problem, document),
        "uncertainty": {key: getattr(problem.uncertainty, key) for key in RADII},
        "calibration": _calibration(problem, document),
        "cost": _cost(problem.cost),
        "feedback": None if problem.feedback is None else _feedback(problem.feedback),
        "constraints": _constraints(problem),
    }.items():
        if content is not None:
            document.toml.add(key, document.table(content, key))
    return document


def _version(problem: Problem) -> int:
    """The oldest format that holds the problem, so that older releases read what they can."""
    costs = [problem.cost, *(x.cost for x in problem.limits if isinstance(x, CostLimit))]
    is_quadratic = any(isinstance(x, QuadraticCost) for cost in costs for _, x in cost._terms())
    is_new = is_quadratic or problem.n_disturbances or problem.calibration or problem.feedback
    return FORMAT_VERSION if is_new else 1


def _arguments(item: Any) -> dict[str, Any]:
    """The arguments of a cost or a limit that differ from their defaults."""
    given = {}
    for argument in fields(item):
        value, default = getattr(item, argument.name), argument.default
        is_default = default is not MISSING and np.ndim(value) == 0 and value == default
        if not is_default or argument.name == "norm":
            given[argument.name] = value
    return given


def _channels(channels: Channels) -> dict[str, Any]:
    content = {key: getattr(channels, key) for key in keys_of(Channels)}
    if not channels.disturbances:
        del content["disturbances"]
    neutral = {x: x.endswith("_scale") for x in content if x.endswith(("_offset", "_scale"))}
    return {key: x for key, x in content.items() if key not in neutral or np.any(x != neutral[key])}


def _plant(problem: Problem) -> dict[str, Any]:
    plant = problem.plant
    if not isinstance(plant, Plant):
        return {"G": plant.G, "Theta": plant.Theta, "y0": plant.y0}
    needed = "ABCLE" if plant.n_disturbances else "ABCL"
    content = _predictor(plant) or {key: getattr(plant, key) for key in needed}
    return content | {key: getattr(plant, key) for key in "DF" if getattr(plant, key).any()}


def _predictor(plant: Plant) -> dict[str, Array] | None:
    """The lags of a plant that :meth:`Plant.from_predictor` gives exactly: a much shorter form."""
    lags, rest = divmod(plant.n_states, plant.n_outputs)
    if rest or lags < 2:
        return None
    stacked = {"output_lags": plant.L, "input_lags": plant.B - plant.L @ plant.D}
    if plant.n_disturbances:
        stacked["disturbance_lags"] = plant.E - plant.L @ plant.F
    content = {key: x.reshape(lags, plant.n_outputs, -1) for key, x in stacked.items()}
    try:
        again = Plant.from_predictor(**content, D=plant.D, F=plant.F)
    except InputError:
        return None
    is_same = all(np.array_equal(getattr(again, key), getattr(plant, key)) for key in "ABCE")
    return content if is_same else None


def _initial(problem: Problem, document: ProblemDocument) -> dict[str, Any]:
    initial, content = problem.initial, dict[str, Any]()
    if isinstance(initial, InitialState):
        content["state"] = problem._state
    elif isinstance(initial, PastWindow):
        keys = ("inputs", "outputs", "disturbances")
        names = [name for key in keys for name in getattr(problem.channels, key)]
        rows = np.hstack([getattr(initial, key) for key in keys])
        content["past"] = document.file("past", names, rows)
    return content | {"previous_input": problem.previous_input}


def _forecast(problem: Problem, document: ProblemDocument) -> dict[str, Any] | None:
    if not problem.n_disturbances:
        return None
    content: dict[str, Any] = {"values": problem.forecast}
    if problem.forecast_errors is not None:
        names = problem.channels.disturbances
        content["errors"] = document.sequences("forecast-errors", names, problem.forecast_errors)
    return content


def _calibration(problem: Problem, document: ProblemDocument) -> dict[str, Any] | None:
    calibration, outputs = problem.calibration, problem.channels.outputs
    if calibration is None:
        return None
    content: dict[str, Any] = {"kappa": calibration.kappa, "sample_time": calibration.sample_time}
    if calibration.errors is not None:
        content["errors"] = document.sequences("calibration-errors", outputs, calibration.errors)
    for key in PARTS:
        if (part := getattr(calibration, key)) is not None:
            content[key] = document.binary(f"calibration-{key}", part)
    return content


def _feedback(feedback: Feedback) -> dict[str, Any]:
    # As tuples they stay in place, and read as whole numbers and as true or false.
    kinds = {"memory": int, "delay": int, "pattern": bool}
    content = {key: np.array(x, kinds[key]).tolist() for key, x in _arguments(feedback).items()}
    return {key: tuple(x) if isinstance(x, list) else x for key, x in content.items()}


def _cost(cost: Cost) -> dict[str, Any]:
    terms, content = list(cost._terms()), {}
    if terms[0][0] == 1 and isinstance(terms[0][1], NormCost):
        content = _arguments(terms.pop(0)[1])
    elif terms[0][0] == 1 and isinstance(terms[0][1], QuadraticCost):
        content = {"kind": "quadratic", **_arguments(terms.pop(0)[1])}
    content["terms"] = []
    for factor, term in terms:
        as_instance(term, "cost", *COST_KINDS.values())
        kind = next(name for name, kind in COST_KINDS.items() if isinstance(term, kind))
        scaling = {} if factor == 1 else {"factor": factor}
        content["terms"].append({"kind": kind, **scaling, **_arguments(term)})
    return content


def _constraints(problem: Problem) -> dict[str, Any]:
    content: dict[str, Any] = {"boxes": [], "polytopes": [], "budgets": []}
    placed: set[type] = set()
    for limits in problem.limits:
        as_instance(limits, "limits", BoxLimits, RateLimits, PolytopeLimits, CostLimit)
        if isinstance(limits, CostLimit):
            budget = {"name": limits.name, "bound": limits.bound}
            content["budgets"].append(budget | _cost(limits.cost))
        elif isinstance(limits, PolytopeLimits):
            content["polytopes"].append(_arguments(limits))
        elif type(limits) not in placed:
            placed.add(type(limits))
            content |= _arguments(limits)
        elif arguments := _arguments(limits):
            content["boxes"].append(arguments)
    if problem.grouping != "step":
        content["grouping"] = problem.grouping
    return content | {"cvar_tail": problem.cvar_tail}
