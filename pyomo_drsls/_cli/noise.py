"""The noise that ``drsls simulate`` is asked for, as arguments of :func:`simulate`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .._errors import InputError

if TYPE_CHECKING:
    from numpy.random import Generator

    from .._problem.problem import Problem

GAUSSIAN_RUNS = 200


def innovations(
    problem: Problem, arguments: argparse.Namespace, plants: int, bound: str
) -> dict[str, Any]:
    from .._analysis.simulation import check_runs, default_innovations
    from .._io.tables import read_table
    from .._uncertainty.true_plant import as_sequences

    if arguments.innovations is None:
        sequences = default_innovations(problem, bound)
    else:
        table = read_table(arguments.innovations)
        sequences = as_sequences(problem, table.numbers(), arguments.innovations)
    check_runs(problem, plants, arguments.runs or len(sequences), "--plants and --runs")
    if arguments.runs is not None:
        sequences = _noise_stream(arguments.seed).choice(sequences, arguments.runs)
    return {"innovations": sequences}


def gaussian_noise(
    problem: Problem, arguments: argparse.Namespace, plants: int, kind: str
) -> dict[str, Any]:
    from .._analysis.simulation import check_runs
    from .._problem.arrays import per_channel
    from .._problem.plant import Plant
    from .._problem.sizes import MAX_SAMPLED_VALUES

    if arguments.innovations is not None:
        raise InputError("give --innovations or process and measurement noise, not both")
    if not isinstance(problem.plant, Plant) or kind == "stacked":
        raise InputError("process and measurement noise need a state; a stacked plant has none")
    if kind == "calibrated":
        raise InputError(
            "process and measurement noise need a state, and the plants within a calibration have "
            "none; add --perturb none"
        )
    runs, steps = arguments.runs or GAUSSIAN_RUNS, problem.horizon + 1
    check_runs(problem, plants, runs, "--plants and --runs")
    if runs > (most := MAX_SAMPLED_VALUES // (steps * problem.plant.n_states)):
        raise InputError(f"expected at most {most:,} for this many states, got {runs:,}", "--runs")
    random, noise = _noise_stream(arguments.seed), {}
    for name, width in (("process", problem.plant.n_states), ("measurement", problem.n_outputs)):
        given, option = getattr(arguments, f"{name}_noise") or [0.0], f"--{name}-noise"
        spread = per_channel(given[0] if len(given) == 1 else given, option, width)
        if spread.min() < 0:
            raise InputError(f"expected numbers of at least 0, got {spread.min():g}", option)
        noise[f"{name}_noise"] = random.normal(0, spread, (runs, steps, width))
    return noise


def _noise_stream(seed: int) -> Generator:
    """A stream of its own, so that the noise is independent of the plants."""
    from numpy.random import default_rng

    return default_rng([seed, 1])
