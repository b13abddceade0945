"""The ways to reach a solver, and whether each is installed. Nothing is loaded to find out."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path

from .._errors import install_hint

ADAPTERS = "pyomo_drsls._solvers.external"


@dataclass(frozen=True)
class Route:
    """The Python package ``name``, and the command that installs it.

    A general solver also has an ``adapter``: a module with ``solve(task, caller) -> Answer``,
    which only the solver's own process imports.
    """

    name: str
    adapter: str = ""
    install: str = install_hint("solvers")
    # Whether to write defined variables out in the rows that use them, to have fewer.
    substitutes: bool = False
    # Whether the adapter has a safer way to try again after an abort.
    retries: bool = False

    def is_present(self) -> bool:
        try:
            spec = util.find_spec(self.name)
        except (ImportError, ValueError):
            return False
        # A plain folder of that name counts as a package with no origin.
        return spec is not None and spec.origin is not None

    def version(self) -> str | None:
        try:
            return metadata.version(self.name)
        except metadata.PackageNotFoundError:
            return None

    def environment(self) -> dict[str, str]:
        """The environment variables of the solver's process."""
        return dict(os.environ)


@dataclass(frozen=True)
class IpoptExecutable(Route):
    """The ``ipopt`` on PATH or, failing that, the one that ``idaes get-extensions`` downloads."""

    name: str = "executable"
    adapter: str = f"{ADAPTERS}.ipopt_executable"
    install: str = "pip install idaes-pse && idaes get-extensions"

    def path(self) -> str | None:
        return shutil.which("ipopt") or shutil.which("ipopt", path=_idaes_folder())

    def is_present(self) -> bool:
        return self.path() is not None

    def version(self) -> str | None:
        found = re.search(r"Ipopt (\d+(?:\.\d+)+)", self.greeting())
        return found[1] if found else None

    def greeting(self) -> str:
        """What ``ipopt -v`` prints, which is the reason if it cannot start."""
        try:
            reply = subprocess.run(
                [str(self.path()), "-v"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=self.environment(),
                timeout=10,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return str(error)
        return (reply.stdout + reply.stderr).decode(errors="replace").strip()

    def environment(self) -> dict[str, str]:
        variables, folder = dict(os.environ), _idaes_folder()
        # The IDAES build keeps its libraries beside it.
        if Path(str(self.path())).parent == folder:
            for key in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
                variables[key] = os.pathsep.join(filter(None, [variables.get(key), str(folder)]))
        return variables


def _idaes_folder() -> Path:
    usual = r"%LOCALAPPDATA%\idaes" if os.name == "nt" else "$HOME/.idaes"
    return Path(os.environ.get("IDAES_DATA") or os.path.expandvars(usual), "bin")
