"""Writing the folder: our C code, its constants, and OSQP's sources and workspaces."""

from __future__ import annotations

import json
import os
import re
import tempfile
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import InputError, MissingExtraError, install_hint
from ..._io.atomic import PathLike, staging
from ..._problem.arrays import as_instance
from ..controller import RecedingHorizonController
from ..quadratic_program import NO_LIMIT, ParametricQP
from .constants import constants

# The warnings that OSQP's own sources draw.
_WARNINGS = "missing-field-initializers parentheses empty-body unused-parameter unused-function"
_MAKEFILE = """CFLAGS ?= -std=c99 -O2 -Wall -Wextra
replay: replay.o drsls.o osqp.o
\t$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ -lm
replay.o drsls.o: drsls.h constants.inc quadratic_program.inc
"""


def export_controller(controller: RecedingHorizonController, folder: PathLike) -> Path:
    """Write a controller, in its present state, as C99. This needs no compiler.

    Args:
        controller: with ``margins="adaptive"``, and quadratic and linear costs.
        folder: ``make`` there builds ``replay``. Only an earlier export's files are replaced.

    Returns:
        The folder.

    Raises:
        InputError: if the controller is not supported, or a file of yours is in the way.
        MissingExtraError: without OSQP, whose sources are copied.
    """
    as_instance(controller, "controller", RecedingHorizonController)
    if not controller._options.is_adaptive:
        raise InputError('certified margins cannot be exported to C; use "adaptive"', "margins")
    for kind in {type(x).__name__ for _, x in controller._task.terms.weighted} - {"QuadraticCost"}:
        raise InputError(f"the C code supports quadratic and linear costs, but no {kind}", "cost")
    files, target = {name: x.encode() for name, x in _files(controller).items()}, Path(folder)
    sums = {name: sha256(x).hexdigest() for name, x in files.items()}
    try:
        earlier = dict(json.loads((target / "export.json").read_bytes())["sha256"])
    except (OSError, ValueError, KeyError, TypeError):
        earlier = {}
    files["export.json"] = json.dumps({"format_version": 1, "sha256": earlier | sums}).encode()
    with staging(target) as ours:
        for name in (x for x in (sums if earlier else files) if os.path.lexists(target / x)):
            is_plain = (x := target / name).is_file() and os.access(x, os.W_OK)
            if not is_plain or sha256(x.read_bytes()).hexdigest() != earlier.get(name):
                raise InputError(f"{x} is not as an export left it; move it, or export elsewhere")
        with staging(target / "osqp") as theirs:
            for name, content in files.items():
                ((theirs if "/" in name else ours) / Path(name).name).write_bytes(content)
    return target


def _files(controller: RecedingHorizonController) -> dict[str, str]:
    sizes, named, programs = constants(controller)
    quiet = [f'#pragma GCC diagnostic ignored "-W{x}"' for x in _WARNINGS.split()]
    lines = [f"#define {x}_QP PLAN_QP" for x in ("STEADY", "FIRST", "NEAREST") if x not in programs]
    with tempfile.TemporaryDirectory() as scratch:
        for name, (qp, on_ours) in programs.items():
            _generate(qp, scratch, prefix := f"drsls_{name}_")
            free, softness = qp.free @ on_ours, 1 / np.where(qp.is_soft, qp.weights, np.inf)
            lines += [quiet[0], f'#include "osqp/{prefix}workspace.c"']
            lines += [f"static const qp {name}_QP = {{{len(free)}, {len(free.T)}, {len(qp.gain)},"]
            for x in (free, qp.moved, qp.moved @ qp.moved.T, softness):
                lines += [f"(const double[]){_literal(x.ravel())},"]
            lines += [f"&{prefix}solver}};"]
        found = sorted(x for x in Path(scratch).rglob("*.[ch]") if x.name != "emosqp.c")
        files = {f"osqp/{x.name}": x.read_text("utf-8") for x in found}
    library = [f'#include "osqp/{x.name}"' for x in found if x.parent.name == "src"]
    licence = next(x for x in metadata.files("osqp") or () if x.name == "LICENSE")
    for name in ("drsls.h", "drsls.c", "quadratic_program.inc", "replay.c"):
        files[name] = Path(__file__).with_name(name).read_text("utf-8")
    header = [_declared(f"DRSLS_{key}", x) for key, x in sizes.items()]
    for kind in ("outputs", "inputs", "disturbances"):
        names = ", ".join(getattr(controller._first.channels, kind)) or "none"
        header.append(f"/* The {kind}: {re.sub(r'[^A-Za-z0-9 ,.()%+-]', '_', names)} */")
    files["drsls.h"] = files["drsls.h"].replace("/* SIZES */", "\n".join(header))
    files["constants.inc"] = "\n".join([*lines, *(_declared(*x) for x in named.items()), ""])
    files["osqp.c"] = "\n".join([*quiet, *library, ""])
    return files | {"Makefile": _MAKEFILE, "osqp/LICENSE": licence.read_text("utf-8")}


def _generate(qp: ParametricQP, folder: str, prefix: str) -> None:
    """OSQP's code, on the inputs and the soft rows' excess: under prices, whitening slows ADMM."""
    try:
        import osqp
    except ImportError:
        raise MissingExtraError(f"the export to C needs OSQP; run {install_hint('c')}") from None
    solver, root, ones = osqp.OSQP(), np.linalg.inv(qp.inverse), np.ones(len(qp.moved))
    P = sparse.csc_matrix(sparse.block_diag([root.T @ root, np.diag(qp.weights[qp.is_soft])]))
    A = sparse.csc_matrix(np.c_[qp.moved @ root, np.diag(ones)[:, qp.is_soft]].round(10))
    P.eliminate_zeros()
    solver.setup(P, 0 * P.diagonal(), A, -ones, ones, verbose=False, warm_starting=False)
    solver.codegen(folder, extension_name=None, force_rewrite=True, prefix=prefix)


def _declared(name: str, value: Any) -> str:
    kind, shape = ("drsls_state", ()) if isinstance(value, dict) else ("double", np.shape(value))
    if kind == "double" and not shape:
        return f"#define {name} {_literal(value)}"
    return f"static const {kind} {name}{''.join(f'[{x}]' for x in shape)} = {_literal(value)};"


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",\n".join(f".{key} = {_literal(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return "{" + ",".join("   \n"[i % 4] + _literal(x) for i, x in enumerate(value)) + "}"
    if isinstance(value, float):
        return "NAN" if value != value else repr(float(min(max(value, -NO_LIMIT), NO_LIMIT)))
    return str(int(value))
