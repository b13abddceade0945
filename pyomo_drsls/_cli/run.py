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
from .options import EXIT_INTERRUPTED, add_number, add_plot, add_problem, add_seed, keywords
from .output import check_csv, check_plot, print_json, print_table, progress_line

if TYPE_CHECKING:
    from .._control.closed_loop.record import ClosedLoop
    from .._control.controller import RecedingHorizonController
    from .._problem.problem import Problem

_OPTIONS = "margins readings terminal moves plausible clip bound gap prove time_budget offset_steps"
_FLAGS = {"cvar_tail": "--tail"} | {
    key: "--" + key.replace("_", "-")
    for key in (*_OPTIONS.split(), "steps", "plant", "only_prices", "seed", "schedule")
}
_TERMINAL = {"auto": "auto", "true": True, "false": False, "on": True, "off": False}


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
        "step(inputs, disturbances) -> outputs, and read(disturbances) for current readings "
        "(default: the problem's own model and samples)",
    )
    parser.add_argument(
        "--margins",
        choices=("certified", "adaptive"),
        default="certified",
        help="a guarantee over each horizon (the default), or a rate of violations in the long run",
    )
    add_controller(parser)
    parser.add_argument(
        "--bound",
        choices=BOUNDS,
        help="default: calibrated for a problem with a calibration, and else as for joint",
    )
    parser.add_argument("--prove", action="store_true", help="prove each certified step optimal")
    add_number(parser, "--gap", "G", 1e-4, "to within this relative gap")
    parser.add_argument("--time-budget", type=float, metavar="S", help="seconds for each step")
    add_plot(parser, "the run")
    parser.add_argument("-o", "--output", metavar="FILE.csv", help="write one row per step")
    add_seed(parser)


def add_controller(parser: argparse.ArgumentParser) -> None:
    """The flags that :func:`make_controller` reads."""
    parser.add_argument(
        "--readings",
        choices=("previous", "current"),
        default="previous",
        help="which reading each input acts on (default: previous)",
    )
    parser.add_argument(
        "--terminal",
        nargs="?",
        type=str.lower,
        choices=_TERMINAL,
        const="true",
        default="auto",
        help="whether to add the cost after the horizon (default: auto)",
    )
    parser.add_argument(
        "--moves",
        nargs="+",
        type=int,
        metavar="K",
        help="change the input at the first K steps only or, for several, once in each such block",
    )
    for flag, meaning in (
        ("--plausible", "take a reading outside this range as missed"),
        ("--clip", "hard actuator limits"),
    ):
        parser.add_argument(
            flag,
            nargs=2,
            type=numbers,
            metavar=("LOW", "HIGH"),
            help=f"{meaning}; each is a number, or one per channel with commas between",
        )
    parser.add_argument(
        "--tail",
        type=float,
        metavar="A",
        help="hold limits in CVaR over this worst share or, with adaptive margins, break each at "
        "this rate",
    )
    load = parser.add_mutually_exclusive_group()
    load.add_argument("--offset-free", action="store_true", help="estimate a steady load")
    load.add_argument("--no-offset-free", action="store_true", help="not even if adaptive")
    add_number(parser, "--offset-steps", "N", 8.0, "that estimate's time constant")


def numbers(text: str) -> float | list[float]:
    return [float(x) for x in text.split(",")] if "," in text else float(text)


def make_controller(
    problem: Problem, arguments: argparse.Namespace, **settings: Any
) -> RecedingHorizonController:
    from .._control.controller import RecedingHorizonController

    return RecedingHorizonController(
        problem if arguments.tail is None else problem.replace(cvar_tail=arguments.tail),
        terminal=_TERMINAL[arguments.terminal],  # type: ignore[arg-type]
        moves=moves[0] if (moves := arguments.moves) and len(moves) == 1 else moves,
        offset_free=False if arguments.no_offset_free else arguments.offset_free or None,
        **keywords(arguments, "plausible", "clip", "readings", "offset_steps") | settings,
    )


@contextmanager
def naming_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.reason, _FLAGS.get(error.key or "", error.key)) from None


def run(arguments: argparse.Namespace) -> int:
    from .._io.problem_file import find_problem, load_problem

    problem, schedule = load_problem(arguments.problem), arguments.schedule
    beside = find_problem(arguments.problem).with_name(SCHEDULE_FILE)
    if schedule is None and beside.is_file():
        schedule = str(beside)
    _check_destinations(arguments, schedule)

    from .._control.closed_loop.loop import run_closed_loop

    with naming_flags():
        bound = arguments.bound or (None if problem.calibration is None else CALIBRATED)
        settings = keywords(arguments, "margins", "gap", "prove", "time_budget")
        controller = make_controller(problem, arguments, bound=bound, **settings)
        options = keywords(arguments, "steps", "only_prices", "seed")
        plant = _load_plant(arguments.plant)
        with _progress_bar() as progress:
            loop = run_closed_loop(controller, schedule, plant=plant, progress=progress, **options)

    if arguments.output is not None:
        loop.to_csv(arguments.output)
    if arguments.plot is not None:
        loop.plot(arguments.plot)
    if arguments.json:
        files = {"schedule": schedule, "plot": arguments.plot, "output": arguments.output}
        print_json(loop.to_dict() | files)
    else:
        _print_report(loop, arguments, schedule, controller.problem.cvar_tail)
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
        defined = runpy.run_path(name)
    if not callable(defined.get("step")):
        raise InputError(f"{name} defines no function step(inputs, disturbances)", "plant")
    step: Any = _blaming(name)(defined["step"])
    if callable(defined.get("read")):
        step.read = _blaming(name)(defined["read"])
    return step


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
    is_adaptive = arguments.margins == "adaptive"
    title = f"Simulated: {len(loop.steps):,} steps on {plant}, "
    title += "with adaptive margins" if is_adaptive else f"under the {loop.bound} bound"
    title += " (ended by Ctrl-C)" * loop.interrupted
    if schedule is not None:
        title += f"\nSchedule: {schedule}"
    if loop.unused_columns:
        title += f"\nColumns that are not used: {', '.join(loop.unused_columns)}"
    print_table(["figure", "value"], loop._facts().items(), title)
    print()
    print_table(*loop._by_output())
    said = ((k, x) for k, x in enumerate(loop.steps) if is_adaptive or not x.guaranteed)
    for index in [k for k, x in said if x.message][:1]:
        kind = "something to say" if is_adaptive else "no guarantee"
        print(f"\nThe first step with {kind} is {index}: {loop.steps[index].message}")
    if tail is None and not is_adaptive and loop.broken.any():
        print("\nThe limits hold only in expectation. --tail 0.05 holds them in the worst 5%.")
    for path in filter(None, (arguments.plot, arguments.output)):
        print(f"Wrote {path}")
