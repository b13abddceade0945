"""Time whole ``drsls`` processes, beside one that only imports Pyomo, highspy and NumPy."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DRSLS = [sys.executable, "-m", "pyomo_drsls"]
IMPORTS = "import pyomo.environ, highspy, numpy"
# Each row's command, and the exit code that shows it did what it is meant to.
ROWS = {
    IMPORTS: ([sys.executable, "-c", IMPORTS], 0),
    "drsls joint tiny": ([*DRSLS, "joint", "tiny"], 0),
    "a mistake in a problem file": ([*DRSLS, "joint", "wrong.toml"], 2),
    "drsls --help": ([*DRSLS, "--help"], 0),
}


def measure(command: list[str], code: int, folder: str) -> tuple[float, float]:
    """Seconds on the clock, and on the CPU."""
    # An installed package has its bytecode, so let the first run write it.
    environment = {key: x for key, x in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    started, used = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode != code:
        sys.exit(f"{command} ended with {done.returncode}: {done.stderr}")
    return time.perf_counter() - started, sum(os.times()[2:4]) - used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=9, help="runs of each row (default 9)")
    runs = parser.parse_args().runs
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in ROWS}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "wrong.toml").write_text("format_version = 1\nhorizn = 4\n")
        # The rows take turns, so that a busy moment falls on all alike.
        for _ in range(runs + 1):
            for name, row in ROWS.items():
                times[name].append(measure(*row, folder))
    medians = {
        name: [statistics.median(column) for column in zip(*listed[1:], strict=True)]
        for name, listed in times.items()
    }
    print("| Process | Seconds | Over the imports | The same, in CPU time |\n|---|--:|--:|--:|")
    base_wall, base_cpu = medians[IMPORTS]
    for name, (wall, cpu) in medians.items():
        print(f"| {name} | {wall:.2f} | {wall / base_wall:.2f} | {cpu / base_cpu:.2f} |")


if __name__ == "__main__":
    main()
