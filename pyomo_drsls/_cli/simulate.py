"""drsls simulate: a policy in closed loop on random plants that its bound admits."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

from .._bounds import BOUNDS
from .._errors import InputError
from .options import add_number, add_problem, add_seed, read_problem
from .output import check_csv, check_plot, print_json, print_table, progress_line
from .solve import add_policy, given_policy, tuned_policy

if TYPE_CHECKING:
    from numpy.random import Generator

    from .._analysis.simulation import Simulation
    from .._problem.problem import Problem

FORMAT_VERSION = 1
_MOST_LISTED = 10
GAUSSIAN_RUNS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add_policy(parser)
    add_number(parser, "--plants", "N", 50, "perturbed plants")
    parser.add_argument(
        "--perturb",
        choices=("state-space", "stacked", "calibrated", "none"),
        help="within the radii, move A, B, C and D (the default where possible) or G, Θ and y₀; "
        "or move G and y₀ within the calibration (the default under that bound); or nothing",
    )
    words = "noise sequences laid out like the samples (default: those that the bound rests on)"
    parser.add_argument("--innovations", metavar="FILE", help=words)
    words = "runs per plant, drawn from those sequences with replacement "
    words += f"(default: each once, or {GAUSSIAN_RUNS} of Gaussian noise)"
    parser.add_argument("--runs", type=int, metavar="N", help=words)
    for name, channel in (("process", "state"), ("measurement", "output")):
        words = f"in place of innovations, Gaussian noise on each {channel}: "
        words += "one standard deviation for all, or one each"
        parser.add_argument(f"--{name}-noise", type=float, nargs="+", metavar="SD", help=words)
    parser.add_argument("--plot", metavar="FILE", help="draw the trajectories with their limits")
    parser.add_argument("-o", "--output", metavar="FILE", help="write one CSV row per run")
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    _check_options(arguments)
    problem = read_problem(arguments)

    from .._analysis.simulation import simulate
    from .._uncertainty.perturbation import ELLIPSOIDS, STATE_SPACE, default_kind, perturbed_plants

    count = 1 if arguments.perturb == "none" else arguments.plants
    gaussian = bool(arguments.process_noise or arguments.measurement_noise)
    given, bound = given_policy(problem, arguments)
    if gaussian:
        kind = arguments.perturb or (ELLIPSOIDS if BOUNDS[bound].uses_calibration else STATE_SPACE)
        noise = _gaussian_noise(problem, arguments, count, kind)
    else:
        kind = arguments.perturb or default_kind(problem, bound)
        noise = _innovations(problem, arguments, count, bound)
    plants = [problem.plant]
    if arguments.perturb != "none":
        with progress_line() as progress:
            progress(f"drawing {count:,} plant(s)")
            try:
                plants = perturbed_plants(problem, count, kind=kind, seed=arguments.seed)
            except InputError as error:
                option = "--plants" if error.key == "count" else "--perturb"
                raise InputError(error.reason, option) from None

    policy = given or tuned_policy(problem, bound, arguments)
    if isinstance(policy, int):
        return policy

    runs = simulate(problem, policy, plant=plants, bound=bound, **noise)
    if arguments.plot is not None:
        runs.plot(arguments.plot)
    if arguments.output is not None:
        _write_runs(arguments.output, runs)
    if arguments.json:
        print_json(runs.to_dict() | {"plot": arguments.plot, "output": arguments.output})
    else:
        _print_report(runs)
        if gaussian or arguments.innovations is not None:
            print("The guarantee covers this noise only if it is within κ of the samples.")
        for path in filter(None, (arguments.plot, arguments.output)):
            print(f"Wrote {path}")
    return 0


def _check_options(arguments: argparse.Namespace) -> None:
    """Done first, so that a slip does not cost a whole solve."""
    from .._problem.arrays import as_integer

    as_integer(arguments.plants, "--plants", minimum=1)
    as_integer(arguments.seed, "--seed", minimum=0)
    if arguments.runs is not None:
        as_integer(arguments.runs, "--runs", minimum=1)
    check_plot(arguments.plot)
    if arguments.output is not None:
        check_csv(arguments.output)


def _write_runs(path: str, runs: Simulation) -> None:
    from .._io.tables import write_table

    each = len(runs.costs) // runs.n_plants
    rows = []
    for index, (cost, violated) in enumerate(zip(runs.costs, runs.violations, strict=True)):
        names = [runs.limit_names[place] for place in violated.nonzero()[0]]
        plant, number = divmod(index, each)
        rows.append((FORMAT_VERSION, plant, number, float(cost), len(names), "; ".join(names)))
    write_table(path, ("format_version", "plant", "run", "cost", "violations", "violated"), rows)


def _print_report(runs: Simulation) -> None:
    guarantee, (low, high) = runs.guarantee, runs.cost_interval
    each = len(runs.costs) // runs.n_plants
    interval = f"{low:.6g} to {high:.6g}" if math.isfinite(low) else "needs two runs a plant"
    is_calibrated = BOUNDS[guarantee.bound].uses_calibration
    missing = "none: it overflows" if is_calibrated else "none: γ₁‖Φu‖ ≥ 1"
    promised = f"{guarantee.cost:.6g}" if math.isfinite(guarantee.cost) else missing
    rows = [
        ["mean cost", f"{runs.mean_cost:.6g}"],
        ["95% interval", interval],
        ["mean cost on the worst plant", f"{runs.plant_costs.max():.6g}"],
        [f"guaranteed cost ({guarantee.bound})", promised],
        ["runs with a violation", f"{runs.violation_rate:.2%}"],
    ]
    title = f"Simulated: {runs.n_plants:,} plant(s) × {each:,} run(s)"
    print_table(["figure", "value"], rows, title)

    violated = [item for item in runs.limit_violation_rates.items() if item[1]]
    if violated:
        violated.sort(key=lambda item: -item[1])
        listed = [[name, f"{rate:.2%}"] for name, rate in violated[:_MOST_LISTED]]
        title = f"\n{len(violated)} of {len(runs.limit_names)} limit(s) are violated in some run"
        print_table(["limit", "runs"], listed, title)
        if len(violated) > _MOST_LISTED:
            print("--json lists them all.")
    if guarantee.failed_assumptions:
        print(f"\nThe guarantee does not apply: {'; '.join(guarantee.failed_assumptions)}.")
    elif unmet := sum(not limit.met for limit in guarantee.limits):
        groups = f"{unmet} of {len(guarantee.limits)} group(s) of limits"
        print(f"\nThis policy has no guarantee for {groups}.")
    elif guarantee.limits:
        measure = "expectation" if runs.problem.cvar_tail is None else "CVaR"
        scope = "calibration" if is_calibrated else "radii"
        print(f"\nWithin the {scope}, the limits are guaranteed in {measure}, not on every run.")


def _innovations(
    problem: Problem, arguments: argparse.Namespace, plants: int, bound: str
) -> dict[str, Any]:
    from .._analysis.simulation import check_runs
    from .._io.tables import read_table
    from .._uncertainty.admissible import default_innovations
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


def _gaussian_noise(
    problem: Problem, arguments: argparse.Namespace, plants: int, kind: str
) -> dict[str, Any]:
    from .._analysis.simulation import check_runs
    from .._problem.arrays import per_channel
    from .._problem.plant import Plant
    from .._problem.sizes import MAX_SAMPLED_VALUES
    from .._uncertainty.perturbation import ELLIPSOIDS, STACKED

    if arguments.innovations is not None:
        raise InputError("give --innovations or process and measurement noise, not both")
    if not isinstance(problem.plant, Plant) or kind == STACKED:
        raise InputError("process and measurement noise need a state; a stacked plant has none")
    if kind == ELLIPSOIDS:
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
