"""Writing the extensive model as .nl, .lp or .mps, with names that every reader takes."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.component import ActiveComponent
from pyomo.opt import WriterFactory
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.nl_writer import NLWriter

from .._errors import InputError, ModelError
from .._io.atomic import PathLike, writing
from .._problem.channels import Layout
from .._problem.problem import Problem
from .._version import __version__
from .formulation import metadata_of
from .model import bound_of, build_model, checked_settings

FORMAT_VERSION = 1

_SUFFIXES = (".nl", ".lp", ".mps")
_WRITABLE = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix)
# What each index of a component runs over: outputs (y), inputs (u), both (t), or samples (-).
_AXES = {
    "delta": "y",
    "margins.model_error": "y",
    "margins.deviation": "u",
    "response.phi_u": "uy",
    "response.phi_y": "yy",
    "response.phi_plus": "ty",
    "response.phi_minus": "ty",
    "response.bias_u": "u",
    "response.bias_y": "y",
    "response.mean": "t",
    "response.achievable": "yy",
    "response.mean_definition": "t",
    "samples.eta": "-t",
    "samples.trajectory": "-t",
}
# Readers of .lp files take these for the start of a number, or for a keyword.
_MISREAD = re.compile(
    r"\d|e\d|e$|inf|nan|(m(in|ax)(imi[sz]e|imum)?|st|subject|such|bounds?|free|end|sos[12]?"
    r"|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|ONE_VAR_CONSTANT)$",
    re.IGNORECASE,
)
_LONGEST_CHANNEL = 40
# The formats allow 255 characters, and the writers add a few of their own to a row's name.
_LONGEST_NAME = 200


def export_model(
    problem: Problem | pyo.ConcreteModel,
    path: PathLike,
    *,
    rho: float | None = None,
    sigma: float | None = None,
    delta: float | None = None,
    bound: str | None = None,
) -> list[Path]:
    """Write the model, with every sample written out, for a solver of your own.

    Args:
        problem: a problem, or a model from :func:`build_model`, which is left as it is.
        path: a name ending in .nl, .lp or .mps. The last two hold quadratic rows, but no other
            nonlinear ones. A file of that name is replaced, whole or not at all.
        rho, sigma: values at which to fix ρ and σ, under Theorem 3. By default they stay as they
            are.
        delta: the same for δ in scaled units, under the other bounds.
        bound: the name of a bound. By default, the model's own, or the first that supports the
            problem.

    Returns:
        The files written. Beside an .nl file go .row and .col files with its names.

    Raises:
        InputError: if the suffix is unknown, a value is out of range, or the file cannot be
            written.
        ModelError: if the format cannot hold a part of the model, which is named.

    Example:
        >>> files = export_model(load_problem("tiny"), "tiny.nl", rho=0.003, sigma=2)
        >>> [file.name for file in files]
        ['tiny.nl', 'tiny.row', 'tiny.col']
    """
    return write_model(problem, path, bound, rho=rho, sigma=sigma, delta=delta)[0]


def write_model(
    source: Any, path: PathLike, bound: str | None, **given: float | None
) -> tuple[list[Path], list[str]]:
    """As :func:`export_model`, but it also names the tunables that are left free."""
    target = Path(path)
    suffix = target.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"expected a name ending in {', '.join(_SUFFIXES)}", str(path))
    model = _fixed_copy(source, bound, **given)
    _check_fits(model, suffix)
    with writing(target) as scratch:
        try:
            (_write_nl if suffix == ".nl" else _write_rows)(model, scratch)
        except (PyomoException, ValueError, RuntimeError) as error:
            raise ModelError(f"the model cannot be written as {suffix}: {error}") from None
    beside = (".row", ".col") if suffix == ".nl" else ()
    tunables = map(model.component, metadata_of(model).formulation.tunables)
    free = [part.name for part in tunables if not all(x.fixed for x in part.values())]
    return [target, *map(target.with_suffix, beside)], free


def _fixed_copy(source: Any, bound: str | None, **given: float | None) -> Any:
    bound = bound_of(source, bound)
    settings = checked_settings(bound, **given)
    for name, values in settings.items():
        if len(values) != 1:
            raise InputError(f"expected one value, got {len(values)}", name)
    model = build_model(source, bound=bound) if isinstance(source, Problem) else source.clone()
    for name, (value,) in settings.items():
        model.component(name).fix(value, skip_validation=True)
    # A fixed variable is written as a number, which would drop its bounds unnoticed.
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            continue
        value, (lower, upper) = variable.value, variable.bounds
        if value is None:
            raise ModelError(f"{variable.name} is fixed but has no value")
        if lower is not None and value < lower:
            raise InputError(f"expected at least {lower!r}, got {value:g}", variable.name)
        if upper is not None and value > upper:
            raise InputError(f"expected at most {upper!r}, got {value:g}", variable.name)
    return model


def _check_fits(model: Any, suffix: str) -> None:
    """Refuse by name what the format cannot hold. Pyomo would drop some of it silently."""
    for component in model.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _WRITABLE:
            raise ModelError(
                f"the {suffix} format cannot hold {component.name}, which is a "
                f"{component.ctype.__name__}; transform it into constraints first"
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ModelError(f"expected one active objective, got {len(objectives)}")
    own = set(map(id, metadata_of(model).expressions))
    _check_expression(objectives[0], objectives[0].expr, suffix)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if id(row.expr) not in own:
            _check_expression(row, row.body, suffix)


def _check_expression(owner: Any, expression: Any, suffix: str) -> None:
    try:
        form = generate_standard_repn(expression, quadratic=True)
    except (ValueError, ArithmeticError, TypeError) as error:
        raise ModelError(f"{owner.name} cannot be evaluated: {error}") from None
    if not all(map(math.isfinite, [form.constant, *form.linear_coefs, *form.quadratic_coefs])):
        raise ModelError(f"{owner.name} has a coefficient that is not finite")
    if form.nonlinear_expr is not None and suffix != ".nl":
        reason = "which is neither linear nor quadratic"
        raise ModelError(f"the {suffix} format cannot hold {owner.name}, {reason}; use .nl")


def _write_nl(model: Any, path: Path) -> None:
    # Some readers, such as CasADi's, take no names or shared expressions inside the file.
    with path.open("w", newline="") as file:
        written = NLWriter().write(
            model, file, linear_presolve=False, scale_model=False, export_defined_variables=False
        )
    header, rest = path.read_bytes().split(b"\n", 1)
    path.write_bytes(header.partition(b"#")[0] + f"# {_notes(model)[0]}\n".encode() + rest)
    label = Labeler(metadata_of(model).scaled.layout)
    rows = [*written.constraints, *written.objectives]
    for suffix, items in ((".col", written.variables), (".row", rows)):
        path.with_suffix(suffix).write_bytes("".join(f"{label(x)}\n" for x in items).encode())


def _write_rows(model: Any, path: Path) -> None:
    kind = path.suffix.lower()[1:]
    options: dict[str, Any] = {"labeler": Labeler(metadata_of(model).scaled.layout)}
    if kind == "mps":
        # Otherwise a variable that occurs only in products is never declared.
        options |= {"include_all_variable_bounds": True, "output_fixed_variable_bounds": True}
        # Every reader minimises by default, and GLPK and COIN-OR do not know OBJSENSE.
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        options["skip_objective_sense"] = objective.is_minimizing()
    model.name = "drsls"
    WriterFactory(kind)(model, str(path), lambda _capability: True, options)
    mark = "*" if kind == "mps" else "\\"
    notes = "".join(f"{mark} {note}\n" for note in _notes(model))
    # SCIP reads "^2" but not the "^ 2" that Pyomo writes.
    path.write_bytes(notes.encode() + path.read_bytes().replace(b" ^ 2", b"^2"))


def _notes(model: Any) -> list[str]:
    metadata, states = metadata_of(model), []
    for name in metadata.formulation.tunables:
        values = {float(x.value) if x.fixed else None for x in model.component(name).values()}
        if None in values:
            states.append(f"{name} free")
        elif values:
            states.append(f"{name} = {values.pop()!r}" if len(values) == 1 else f"{name} fixed")
    versions = f"pyomo-drsls {__version__}, format version {FORMAT_VERSION}"
    return [versions, ", ".join([f"{metadata.bound} bound", *states])]


class Labeler:
    """Calls ``response.phi_u[2, 0]`` ``response_phi_u(pump_2,level_0)``: channel, then step."""

    def __init__(self, layout: Layout) -> None:
        outputs, inputs = _channel_words(layout)
        steps = range(layout.steps)
        y = [f"{name}_{step}" for step in steps for name in outputs]
        u = [f"{name}_{step}" for step in steps for name in inputs]
        self._signals = {"y": y, "u": u, "t": y + u}
        self._taken: Counter[str] = Counter()

    def __call__(self, item: Any) -> str:
        component = item.parent_component()
        path = component.getname(fully_qualified=True)
        name = _plain(path) or "x"
        if _MISREAD.match(name):
            name = f"_{name}"
        if component.is_indexed():
            name += f"({','.join(self._index_words(path, item.index()))})"
        name = name[:_LONGEST_NAME]
        self._taken[name] += 1
        return name if self._taken[name] == 1 else f"{name}#{self._taken[name]}"

    def _index_words(self, path: str, index: Any) -> list[str]:
        parts = index if isinstance(index, tuple) else (index,)
        return [
            self._signals[axis][part] if axis in self._signals else _plain(str(part))
            for axis, part in zip(_AXES.get(path, "-" * len(parts)), parts, strict=True)
        ]


def _channel_words(layout: Layout) -> tuple[list[str], list[str]]:
    """The channels' own names or, where ASCII cannot tell them apart, y1, … and u1, …."""
    channels, q = layout.channels, layout.n_outputs
    words = [_plain(name)[:_LONGEST_CHANNEL] for name in channels.outputs + channels.inputs]
    if all(words) and len(set(words)) == len(words):
        return words[:q], words[q:]
    return [f"y{k + 1}" for k in range(q)], [f"u{k + 1}" for k in range(layout.n_inputs)]


def _plain(text: str) -> str:
    ascii_only = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Za-z0-9]+", ascii_only))
