"""A program that works with one release must work with every later one."""

import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import _COMMANDS, _parser

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    plain = inspect.signature(function)
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in plain.parameters.values()
        if not parameter.name.startswith("_")
    ]
    return str(plain.replace(parameters=shown, return_annotation=plain.empty))


def members(name, kind):
    if issubclass(kind, BaseException):
        yield f"{name} < {', '.join(base.__name__ for base in kind.__bases__)}"
        return
    yield name + signature(kind)
    stored = {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    for member in sorted(stored | set(dir(kind))):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}{signature(value) if is_method else ''}"


def interface():
    for name in drsls.__all__:
        value = getattr(drsls, name)
        yield from members(name, value) if inspect.isclass(value) else [name + signature(value)]
    for command in _COMMANDS:
        parser = _parser(command)._subparsers._group_actions[0].choices[command]
        for action in parser._actions:
            for word in action.option_strings or [action.dest.upper()]:
                yield f"drsls {command} {word}"


def test_the_public_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "python-api.md").read_text(encoding="utf-8")
    assert set(drsls.__all__) <= set(re.findall(r"`(\w+)`", manual))
    assert all(getattr(drsls, name).__doc__ for name in drsls.__all__)


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
