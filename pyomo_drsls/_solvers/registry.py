"""Which solvers are installed, and how to get the rest. No solver is loaded to find out."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path

from .._errors import InputError, SolverMissingError, install_hint
from .._problem.arrays import as_choice

SOLVERS = ("highs", "gurobi", "ipopt", "scip")
IPOPT_VARIABLE = "DRSLS_IPOPT"

# The ways to reach each solver, best first. All but "executable" are Python packages.
_ROUTES = {
    "highs": ("highspy",),
    "gurobi": ("gurobipy",),
    "ipopt": ("executable", "cyipopt", "casadi"),
    "scip": ("pyscipopt",),
}
_LICENCES = {
    "highs": "MIT",
    "gurobi": "commercial; size-limited from pip",
    "ipopt": "EPL 2.0",
    "scip": "Apache 2.0",
}
_INSTALL = {
    "highspy": "pip install highspy",
    "cyipopt": install_hint("cyipopt"),
    "executable": "pip install idaes-pse && idaes get-extensions",
}


@dataclass(frozen=True)
class SolverInfo:
    """One solver that :func:`solve_joint` accepts.

    ``route`` is the Python package through which it is reached, or ``"executable"``, and
    ``version`` is that route's. Both are None for a missing solver, which has the command that
    adds it in ``install``. ``is_global`` says whether it proves a lower bound.
    """

    name: str
    installed: bool
    route: str | None
    version: str | None
    is_global: bool
    licence: str
    install: str | None


def list_solvers() -> list[SolverInfo]:
    """Every solver, installed or not, with the default first."""
    listed = []
    for name in SOLVERS:
        route = next(filter(_is_present, _allowed_routes(name)), None)
        listed.append(
            SolverInfo(
                name=name,
                installed=route is not None,
                route=route,
                version=None if route is None else _version(route),
                is_global=name != "ipopt",
                licence=_LICENCES[name],
                install=install_command(name) if route is None else None,
            )
        )
    return listed


def require_solver(name: str) -> list[str]:
    """The routes to a solver that are installed, best first. There is at least one."""
    allowed = _allowed_routes(as_choice(name, "solver", SOLVERS))
    if routes := list(filter(_is_present, allowed)):
        return routes
    if allowed != _ROUTES[name]:
        raise SolverMissingError(
            f"{IPOPT_VARIABLE} asks for the {allowed[0]} route to ipopt, which is not installed; "
            f"unset it, or run: {install_command(name)}"
        )
    raise SolverMissingError(f"{name} is not installed; run: {install_command(name)}")


def install_command(name: str) -> str:
    return _INSTALL.get(_allowed_routes(name)[-1], install_hint("solvers"))


def ipopt_executable() -> str | None:
    """The one on PATH or, failing that, the one that ``idaes get-extensions`` downloads."""
    return shutil.which("ipopt") or shutil.which("ipopt", path=_idaes_folder())


def executable_environment(executable: str) -> dict[str, str]:
    """The environment to run it in: the IDAES build keeps its libraries beside it."""
    environment, folder = dict(os.environ), _idaes_folder()
    if Path(executable).parent == folder:
        for key in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            environment[key] = os.pathsep.join(filter(None, [environment.get(key), str(folder)]))
    return environment


def _idaes_folder() -> Path:
    usual = r"%LOCALAPPDATA%\idaes" if os.name == "nt" else "$HOME/.idaes"
    return Path(os.environ.get("IDAES_DATA") or os.path.expandvars(usual), "bin")


def _allowed_routes(name: str) -> tuple[str, ...]:
    forced = os.environ.get(IPOPT_VARIABLE, "").strip().lower()
    if name != "ipopt" or not forced:
        return _ROUTES[name]
    if forced not in _ROUTES[name]:
        raise InputError(
            f"expected one of {', '.join(_ROUTES[name])}, got {forced!r}", IPOPT_VARIABLE
        )
    return (forced,)


def _is_present(route: str) -> bool:
    if route == "executable":
        return ipopt_executable() is not None
    try:
        spec = util.find_spec(route)
    except (ImportError, ValueError):
        return False
    # A plain folder of that name counts as a package with no origin.
    return spec is not None and spec.origin is not None


def _version(route: str) -> str | None:
    if route != "executable":
        try:
            return metadata.version(route)
        except metadata.PackageNotFoundError:
            return None
    executable = str(ipopt_executable())
    try:
        reply = subprocess.run(
            [executable, "-v"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=executable_environment(executable),
            timeout=10,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.search(rb"Ipopt (\d+(?:\.\d+)+)", reply.stdout)
    return found[1].decode() if found else None
