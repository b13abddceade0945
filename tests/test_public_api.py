"""A program that works with one release must work with every later one."""

import ast
import re
from pathlib import Path

import pytest
import released_interface as interface

import pyomo_drsls as drsls
from pyomo_drsls import _api

PINS = interface.PINNED.read_text(encoding="utf-8").splitlines()


def lost(prefix, current):
    pinned = {line for line in PINS if line.startswith(prefix)}
    assert pinned
    return sorted(pinned - set(current))


def parameters(line):
    """Each parameter's position, if it has one, and its default, if it has one."""
    text = line[line.index("(") :].replace("<factory>", "...")
    found = ast.parse(f"def f{text}: pass").body[0].args
    padded = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    listed = [*zip(range(len(padded)), found.args, padded, strict=True)]
    listed += [(None, *pair) for pair in zip(found.kwonlyargs, found.kw_defaults, strict=True)]
    return {x.arg: (place, default and ast.unparse(default)) for place, x, default in listed}


def is_kept(released, current):
    """Whether every call that the released signature took still means the same."""
    if "(" not in released or "(" not in current:
        return released == current
    old, new = parameters(released), parameters(current)
    return all(
        name in new and place in (None, new[name][0]) and default in (None, new[name][1])
        for name, (place, default) in old.items()
    ) and all(default is not None for name, (_, default) in new.items() if name not in old)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ("f(a, b=1, c=2, *, bound='theorem', d=0)", True),
        ("f(a, b=1, *, bound=None)", False),
        ("f(a=0, b=1, bound='theorem')", True),
        ("f(a, c=2, b=1, *, bound='theorem')", False),
        ("f(a, *, b=1, bound='theorem')", False),
        ("f(a, b=2, *, bound='theorem')", False),
        ("f(a, b=1, *, bound='sharp')", False),
        ("f(a, b=1, *, bound='theorem', d)", False),
        ("f(a, b=1)", False),
        ("f", False),
    ],
)
def test_a_signature_may_only_grow(current, expected):
    assert is_kept("f(a, b=1, *, bound='theorem')", current) == expected


def test_released_names_and_signatures_are_kept():
    current = {line.split("(")[0]: line for line in interface.names()}
    pinned = [line for line in PINS if not line.startswith(("drsls ", "model ", "json "))]
    assert [x for x in pinned if not is_kept(x, current.get(x.split("(")[0], ""))] == []


def test_released_flags_are_kept():
    assert lost("drsls ", interface.flags()) == []


def test_released_model_components_are_kept():
    assert lost("model ", interface.components()) == []


@pytest.mark.filterwarnings("ignore::pyomo_drsls.DRSLSWarning")
def test_released_json_keys_are_kept(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert lost("json ", interface.json_keys()) == []


def test_every_public_name_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs/reference/api.md").read_text(encoding="utf-8")
    assert set(drsls.__all__) - set(re.findall(r"`(\w+)`", manual)) == set()


def test_type_checkers_see_the_names_that_load():
    typed = {name: value for name, value in vars(_api).items() if not name.startswith("_")}
    assert typed == {name: getattr(drsls, name) for name in drsls.__all__}
