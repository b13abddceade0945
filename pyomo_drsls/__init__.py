"""Distributionally robust system level synthesis in Pyomo.

The names in ``__all__`` are the public interface. They are listed in ``_api.py`` and load on
first use, so that a stored policy runs with NumPy alone and ``drsls --help`` starts at once.
"""

import ast as _ast
import importlib as _importlib
import pathlib as _pathlib
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # Read rather than imported: importing the list would load Pyomo and SciPy.
    _source = _pathlib.Path(__file__).with_name("_api.py").read_text(encoding="utf-8")
    _HOMES = {
        alias.name: statement.module
        for statement in _ast.parse(_source).body
        if isinstance(statement, _ast.ImportFrom)
        for alias in statement.names
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
