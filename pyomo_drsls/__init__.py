"""Distributionally robust system level synthesis in Pyomo.

The names in ``__all__`` are the public interface. They load on first use, so that a stored policy
runs with NumPy alone and ``drsls --help`` starts at once.

In their docstrings, T is the horizon, m the number of inputs and q the number of outputs. The
examples assume ``from pyomo_drsls import *`` and ``import numpy as np``.
"""

import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # _api.py is read, not run, since running it would import everything.
    _API = _ast.parse(_pkgutil.get_data(__name__, "_api.py"))
    _HOMES = {name.name: line.module for line in _API.body[1:] for name in line.names}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
