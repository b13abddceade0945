"""``help()`` is enough: it covers every argument, and its examples run."""

import doctest
import importlib
import inspect
import re
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

import pyomo_drsls as drsls

MAIN = """
    Problem Plant Uncertainty Calibration NormCost QuadraticCost BoxLimits Policy
    RecedingHorizonController load_problem save_problem build_model export_model solve_fixed
    solve_joint compare evaluate_policy verify simulate sweep identify backtest read_log
"""


def section(text, *titles):
    """The indented lines under these titles."""
    return "".join(re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n|\n)+)", text + "\n", re.M))


def entries(text, *titles):
    """The names that begin a section's entries, as in ``rho, sigma: …``."""
    heads = re.findall(r"^    ([\w*]+(?:, [\w*]+)*):\s", section(text, *titles), re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def parameters(function):
    return {x for x in inspect.signature(function).parameters if x != "self" and x[0] != "_"}


def own_text(value):
    text = inspect.cleandoc(value.__doc__ or "")
    # A dataclass with no docstring is given its signature as one.
    return "" if inspect.isclass(value) and text.startswith(f"{value.__name__}(") else text


def function_faults(function, text):
    taken, listed = parameters(function), entries(text, "Args")
    yield from (f"no Args entry for {name}" for name in sorted(taken - listed))
    yield from (f"Args lists {name}, which it does not take" for name in sorted(listed - taken))
    gives_nothing = inspect.signature(function).return_annotation in (None, "None")
    if taken and not gives_nothing and not section(text, "Returns", "Yields"):
        yield "no Returns"
    # A function checks its arguments. A method may have nothing to refuse.
    may_refuse = "." not in function.__qualname__ or "path" in taken
    if (may_refuse or "raise " in inspect.getsource(function)) and not entries(text, "Raises"):
        yield "no Raises"


def class_faults(kind, text):
    stored = {x.name for x in fields(kind) if x.name[0] != "_"} if is_dataclass(kind) else set()
    has_init = "__init__" in vars(kind)
    taken, listed = parameters(kind) if has_init else set(), entries(text, "Args", "Attributes")
    yield from (f"no entry for {name}" for name in sorted((taken | stored) - listed))
    for name in sorted(entries(text, "Args") - taken):
        yield f"Args lists {name}, which it does not take"
    # What a user builds has Args, and is checked. What is only returned has Attributes.
    is_checked = hasattr(kind, "__post_init__") or entries(text, "Args")
    if is_checked and not entries(text, "Raises"):
        yield "no Raises"
    for name in sorted(x for x in set(dir(kind)) - stored - listed if x[0] != "_"):
        member = inspect.getattr_static(kind, name)
        is_property = isinstance(member, property | cached_property)
        if is_property or isinstance(member, classmethod) or inspect.isfunction(member):
            if not (member_text := inspect.getdoc(getattr(kind, name))):
                yield f"{name}: no docstring"
            elif not is_property:
                yield from (
                    f"{name}: {x}" for x in function_faults(getattr(kind, name), member_text)
                )


def faults(value):
    if not (text := own_text(value)):
        return ["no docstring"]
    if inspect.isclass(value) and issubclass(value, BaseException):
        return []
    found = list((class_faults if inspect.isclass(value) else function_faults)(value, text))
    if value.__name__ in MAIN.split() and ">>>" not in section(text, "Examples?"):
        found.append("no Example")
    return found


@pytest.mark.parametrize("name", drsls.__all__)
def test_a_public_name_is_fully_described(name):
    assert faults(getattr(drsls, name)) == []


def test_the_check_finds_what_is_missing():
    @dataclass
    class Bare:
        size: int

    @dataclass
    class Partial:
        """A thing.

        Attributes:
            size: how large.
        """

        size: int
        colour: str

        def grow(self, factor, limit) -> int:
            """Enlarge it, up to the limit.

            Args:
                factor: by how much.
                speed: how fast.
            """
            raise NotImplementedError

        @property
        def area(self):
            pass

    assert faults(Bare) == ["no docstring"]
    assert faults(Partial) == [
        "no entry for colour",
        "area: no docstring",
        "grow: no Args entry for limit",
        "grow: Args lists speed, which it does not take",
        "grow: no Returns",
        "grow: no Raises",
    ]


def examples():
    root = Path(drsls.__file__).parent
    for file in sorted(root.rglob("*.py")):
        if ">>> " in file.read_text(encoding="utf-8"):
            parts = file.relative_to(root.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            for test in doctest.DocTestFinder().find(module):
                name = test.name.removeprefix(f"{module.__name__}.")
                if name.split(".")[0] in drsls.__all__:
                    # A reader of help() has the public names, and none of the module's own.
                    test.globs = {x: getattr(drsls, x) for x in drsls.__all__}
                    test.globs |= {"__name__": "__main__", "np": np}
                if test.examples:
                    yield pytest.param(test, id=name)


@pytest.mark.parametrize("example", list(examples()))
def test_an_example_runs(example, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)
