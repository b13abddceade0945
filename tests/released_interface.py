"""Describe the installed package's interface, one promise to a line.

At a release, ``python tests/released_interface.py`` pins it in ``public_api.txt``. Between
releases that file stays as it is: additions need no edit.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import tempfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import _COMMANDS, _MODULES, main

PINNED = Path(__file__).with_name("public_api.txt")

_INFEASIBLE = Path(__file__).parent / "reference" / "infeasible"
_RUNS = {
    "solvers": "solvers",
    "init": "init tiny",
    "init --list": "init --list",
    "fixed": "fixed tiny --rho 0.003 --sigma 2",
    "fixed (infeasible)": "fixed {infeasible} --rho 0.003 --sigma 2",
    "joint": "joint tiny -o policy.json",
    "joint (sharp)": "joint tiny --bound sharp",
    "compare": "compare tiny --rho 0.003 --sigma 2",
    "export": "export tiny -o tiny.lp",
    "export (sharp)": "export tiny -o tiny.lp --bound sharp",
    "verify": "verify tiny policy.json --starts 1",
    "simulate": "simulate tiny policy.json --plants 1 --runs 2",
    "sweep": "sweep tiny --values 1 --plot sweep.svg",
    "identify": "identify log.csv --inputs u --outputs y --horizon 2 --past-horizon 1 -o log",
    "backtest": "backtest log log.csv",
    "joint (calibrated)": "joint log --bound calibrated -o calibrated.json",
    "verify (calibrated)": "verify log calibrated.json --starts 1",
    "run": "run log --steps 3",
    "reproduce": "reproduce --models 1 --runs 2",
}
_COMPONENTS = """
    rho sigma delta epsilon objective response response.phi_y response.phi_u response.bias_y
    response.bias_u response.mean radius radius.phi_norm radius.bias_norm cost cost.sample_mean
    cost.margin constraints constraints.limit averages samples samples.eta margins
"""


def names():
    """Public functions and classes, with their members and signatures."""
    for name in drsls.__all__:
        value = getattr(drsls, name)
        if not inspect.isclass(value):
            yield name + _signature(value)
        elif issubclass(value, BaseException):
            yield from (f"{name} < {base.__name__}" for base in value.__mro__[1:-2])
        else:
            yield name + _signature(value)
            stored = {field.name for field in fields(value)} if is_dataclass(value) else set()
            for member in sorted(x for x in stored | set(dir(value)) if not x.startswith("_")):
                found = getattr(value, member, None)
                is_method = inspect.isfunction(found) or inspect.ismethod(found)
                yield f"{name}.{member}{_signature(found) if is_method else ''}"


def _signature(function):
    plain = inspect.signature(function)
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in plain.parameters.values()
        if not parameter.name.startswith("_")
    ]
    return str(plain.replace(parameters=shown, return_annotation=plain.empty))


def flags():
    """Each command's arguments, with their defaults and choices."""
    for command in _COMMANDS:
        parser = argparse.ArgumentParser(prog=f"drsls {command}")
        module = _MODULES.get(command, command)
        importlib.import_module(f"pyomo_drsls._cli.{module}").add_arguments(parser)
        for action in parser._actions:
            for word in action.option_strings or [action.dest.upper()]:
                yield f"drsls {command} {word}"
                if action.default is not None:
                    yield f"drsls {command} {word} = {action.default!r}"
                yield from (f"drsls {command} {word} {choice}" for choice in action.choices or ())


def components():
    """The documented parts of the model, each with its kind and its indices on ``tiny``."""
    problem = drsls.load_problem("tiny").replace(calibration=drsls.Calibration(kappa=0.1))
    for bound in ("theorem", "sharp", "calibrated"):
        model = drsls.build_model(problem, bound=bound)
        for name in _COMPONENTS.split():
            if (part := model.find_component(name)) is not None:
                indices = sorted(part.keys()) if part.is_indexed() else []
                span = f" of {len(indices)}, {indices[0]} to {indices[-1]}" if indices else ""
                yield f"model ({bound}) {name}: {part.ctype.__name__}{span}"


def json_keys():
    """The keys of each command's JSON and of each ``to_dict``. It writes in the current folder."""
    generator = np.random.default_rng(0)
    u, y = generator.normal(size=200), generator.normal(0, 0.1, 200)
    for step in range(1, 200):
        y[step] += 0.5 * y[step - 1] + u[step - 1]
    np.savetxt("log.csv", np.column_stack([u, y]), delimiter=",", header="u,y", comments="")
    contents = {}
    for name, line in _RUNS.items():
        with contextlib.redirect_stdout(io.StringIO()) as output:
            main([*(word.format(infeasible=_INFEASIBLE) for word in line.split()), "--json"])
        contents[f"drsls {name}"] = json.loads(output.getvalue())

    # The commands print the other classes' dictionaries.
    problem, policy = drsls.load_problem("tiny"), drsls.load_policy("policy.json")
    for value in (
        drsls.bound_radii(problem, A=0.001),
        drsls.cross_validate_kappa(problem, folds=2),
        drsls.distribution_shift(problem, policy, problem.plant),
        drsls.simulate(problem, policy),
    ):
        contents[f"{type(value).__name__}.to_dict"] = value.to_dict()
    for name, content in contents.items():
        yield from (f"json {name}: {path}" for path in sorted(set(_paths(content))))


def _paths(content, prefix=""):
    if isinstance(content, dict):
        for key, value in content.items():
            yield f"{prefix}.{key}"
            yield from _paths(value, f"{prefix}.{key}")
    elif isinstance(content, list):
        for value in content:
            yield from _paths(value, f"{prefix}[]")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        lines = [*names(), *flags(), *components(), *json_keys()]
    PINNED.write_text("\n".join(lines) + "\n", encoding="utf-8")
