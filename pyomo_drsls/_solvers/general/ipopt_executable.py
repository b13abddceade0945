"""An Ipopt executable, through AMPL's .nl and .sol files."""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import ReaderFactory, ResultsFormat
from pyomo.repn.plugins.nl_writer import NLWriter

from ..._errors import SolverMissingError
from ..._problem.arrays import Array
from ..program import Program
from ..registry import executable_environment, ipopt_executable
from .ipopt import OPTIONS, prepare, verdict
from .messages import Answer, Caller, Task
from .process import describe_exit
from .terms import row_terms

# What a shell or the dynamic loader returns for a program that cannot be started.
_CANNOT_START = (126, 127)
# AMPL's result codes below this mean "solved".
_FIRST_DOUBTFUL = 100


def solve(task: Task, caller: Caller) -> Answer:
    program, start = prepare(task)
    with tempfile.TemporaryDirectory(dir=caller.folder) as scratch:
        stub = Path(scratch, "program.nl")
        with stub.open("w", newline="") as file:
            written = NLWriter().write(_state(program, start), file, linear_presolve=False)
        log, solution = stub.with_suffix(".log"), stub.with_suffix(".sol")
        code = _run(stub, log, caller)
        if code in _CANNOT_START:
            raise SolverMissingError(f"{ipopt_executable()} {describe_exit(code, log)}")
        if code or not solution.exists():
            reason = f"it left no solution and {describe_exit(code, log)}"
            return verdict(None, converged=False, stopped=caller.wants_stop(), reason=reason)
        try:
            x, outcome = _read(
                solution, [variable.index() for variable in written.variables], start
            )
        except (ValueError, LookupError):
            return verdict(None, converged=False, stopped=False, reason="its .sol cannot be read")
    return verdict(
        x,
        converged=outcome.id < _FIRST_DOUBTFUL,
        stopped=caller.wants_stop(),
        reason=str(outcome.message).replace("\\x3a", ":"),
    )


def _read(solution: Path, columns: list[int], start: Array) -> tuple[Array | None, Any]:
    """The point in a .sol file, if any, and Ipopt's account of it."""
    results = ReaderFactory(ResultsFormat.sol)(str(solution))
    if not len(results.solution) or not len(values := results.solution[0].variable):
        return None, results.solver
    x = start.copy()
    x[columns] = [values[f"v{position}"]["Value"] for position in range(len(columns))]
    return x, results.solver


def _run(stub: Path, log: Path, caller: Caller) -> int:
    executable = str(ipopt_executable())
    command = [executable, str(stub), "-AMPL", *(f"{key}={x}" for key, x in OPTIONS.items())]
    try:
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=executable_environment(executable),
            )
    except OSError as error:
        raise SolverMissingError(f"{executable}: {error.strerror}") from None
    while True:
        try:
            return process.wait(0.05)
        except subprocess.TimeoutExpired:
            if caller.wants_stop():
                process.kill()


def _state(program: Program, start: Array) -> Any:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(start)),
        bounds=lambda _, k: (float(program.lower[k]), float(program.upper[k])),
        initialize=dict(enumerate(start.tolist())),
    )
    x = list(model.x.values())
    cost = pyo.quicksum(float(program.cost[k]) * x[k] for k in np.flatnonzero(program.cost))
    model.objective = pyo.Objective(expr=cost + program.offset)
    model.rows = pyo.ConstraintList()
    for index, row in enumerate(row_terms(program)):
        body = pyo.quicksum(value * x[column] for value, column in row.linear)
        curved = pyo.quicksum(value * x[i] * x[j] for value, i, j in row.quadratic)
        if index in program.cones:
            curved = curved / x[program.cones[index].axis]
        model.rows.add(
            (row.lower, body + curved if row.linear or row.quadratic else 0 * x[0], row.upper)
        )
    return model
