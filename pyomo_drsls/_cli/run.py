"""drsls run: a receding-horizon controller on a simulated plant, for many steps."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._bounds import BOUNDS, CALIBRATED
from .._errors import InputError
from .._io.examples import SCHEDULE_FILE
from .options import EXIT_INTERRUPTED, add_plot, add_problem, add_seed
from .output import check_csv, check_plot, print_json, print_table, progress_line

if TYPE_CHECKING:
    from .._control.closed_loop.record import ClosedLoop

_FLAGS = {"cvar_tail": "--tail"} | {
    key: "--" + key.replace("_", "-")
    for key in ("steps", "plant", "only_prices", "seed", "time_budget", "schedule")
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument(
        "--schedule",
        metavar="FILE",
        help="a table with a row per step. Its columns are named after the measured disturbances, "
        "or are 'NAME reference', 'NAME min', 'NAME max', 'NAME price', 'NAME forecast' or "
        f"'NAME load' (default: the {SCHEDULE_FILE} beside the problem, if there is one)",
    )
    parser.add_argument(
        "--only-prices", action="store_true", help="take the schedule's prices as the whole cost"
    )
    parser.add_argument(
        "--steps", type=int, metavar="N", help="how many (default: the schedule's rows, or 100)"
    )
    parser.add_argument(
        "--plant",
        metavar="FILE",
        help="what to control: another problem's model, or a .py file, which is run, that defines "
        "step(inputs, disturbances) -> outputs (default: the problem's own model and samples)",
    )
    parser.add_argument(
        "--bound",
        choices=BOUNDS,
        help="default: calibrated for a problem with a calibration, and else as for joint",
    )
    parser.add_argument(
        "--tail", type=float, metavar="A", help="hold limits in CVaR over this worst share"
    )
    parser.add_argument(
        "--offset-free", action="store_true", help="estimate a steady load, and plan with it"
    )
    parser.add_argument("--time-budget", type=float, metavar="S", help="seconds for each step")
    add_plot(parser, "the run")
    parser.add_argument("-o", "--output", metavar="FILE.csv", help="write one row per step")
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    from .._io.problem_file import find_problem, load_problem

    problem, schedule = load_problem(arguments.problem), arguments.schedule
    beside = find_problem(arguments.problem).with_name(SCHEDULE_FILE)
    if schedule is None and beside.is_file():
        schedule = str(beside)
    _check_destinations(arguments, schedule)

    from .._control.closed_loop.loop import run_closed_loop
    from .._control.controller import RecedingHorizonController

    try:
        if arguments.tail is not None:
            problem = problem.replace(cvar_tail=arguments.tail)
        controller = RecedingHorizonController(
            problem,
            bound=arguments.bound or (None if problem.calibration is None else CALIBRATED),
            time_budget=arguments.time_budget,
            offset_free=arguments.offset_free,
        )
        options = {key: getattr(arguments, key) for key in ("steps", "only_prices", "seed")}
        plant = _load_plant(arguments.plant)
        with _progress_bar() as progress:
            loop = run_closed_loop(controller, schedule, plant=plant, progress=progress, **options)
    except InputError as error:
        raise InputError(error.reason, _FLAGS.get(error.key or "", error.key)) from None

    if arguments.output is not None:
        loop.to_csv(arguments.output)
    if arguments.plot is not None:
        loop.plot(arguments.plot)
    if arguments.json:
        files = {"schedule": schedule, "plot": arguments.plot, "output": arguments.output}
        print_json(loop.to_dict() | files)
    else:
        _print_report(loop, arguments, schedule, problem.cvar_tail)
    return EXIT_INTERRUPTED if loop.interrupted else 0


def _check_destinations(arguments: argparse.Namespace, schedule: str | None) -> None:
    """Done first, so that a slip does not cost a whole run."""
    check_plot(arguments.plot)
    if arguments.output is not None:
        check_csv(arguments.output)
        if schedule is not None and Path(arguments.output).resolve() == Path(schedule).resolve():
            raise InputError("expected another file than the schedule", "--output")


def _load_plant(name: str | None) -> Any:
    import runpy

    from .._io.problem_file import load_problem

    if name is None or not name.endswith(".py"):
        return None if name is None else load_problem(name)
    if not Path(name).is_file():
        raise InputError(f"{name}: no such file", "plant")
    with _blaming(name):
        step = runpy.run_path(name).get("step")
    if not callable(step):
        raise InputError(f"{name} defines no function step(inputs, disturbances)", "plant")
    return _blaming(name)(step)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """An error in the user's own file, by its line."""
    import traceback

    try:
        yield
    except Exception as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == name]
        where = f"{name}, line {lines[-1]}" if lines else name
        raise InputError(f"{where}: {type(error).__name__}: {error}", "plant") from None


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    if not sys.stderr.isatty():
        with progress_line() as say:
            yield lambda done, total: say(f"step {done:,} of {total:,}")
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("running", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print_report(
    loop: ClosedLoop, arguments: argparse.Namespace, schedule: str | None, tail: float | None
) -> None:
    plant = arguments.plant or "the problem's own model"
    title = f"Simulated: {len(loop.steps):,} steps on {plant}, under the {loop.bound} bound"
    title += " (ended by Ctrl-C)" * loop.interrupted
    if schedule is not None:
        title += f"\nSchedule: {schedule}"
    if loop.unused_columns:
        title += f"\nColumns that are not used: {', '.join(loop.unused_columns)}"
    print_table(["figure", "value"], loop._facts().items(), title)
    print()
    print_table(*loop._by_output())
    unsure = [(index, x.message) for index, x in enumerate(loop.steps) if not x.guaranteed]
    for index, message in unsure[:1]:
        print(f"\nThe first step with no guarantee is {index}: {message}")
    if tail is None and loop.broken.any():
        print("\nThe limits hold only in expectation. --tail 0.05 holds them in the worst 5%.")
    for path in filter(None, (arguments.plot, arguments.output)):
        print(f"Wrote {path}")
