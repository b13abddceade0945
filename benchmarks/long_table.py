"""The time and memory to read a simulated table of time, name and value, as it grows."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pyomo_drsls import read_log

LENGTHS = (100_000, 1_000_000)


def write_history(path, rows):
    """As Home Assistant exports it: a switch, and then two sensors, each at random times."""
    random = np.random.default_rng(0)
    shares = {"switch.heater": 0.1, "sensor.outdoor": 0.4, "sensor.room": 0.5}
    with path.open("w", encoding="utf-8") as file:
        file.write("entity_id,state,last_changed\n")
        for name, share in shares.items():
            count = round(share * rows)
            milliseconds = np.sort(random.integers(30_000 * rows, size=count))
            times = (np.datetime64("2024-01-01T00:00:00.000") + milliseconds).astype(str)
            values = random.normal(20, 3, count).round(2)
            states = np.resize(["on", "off"], count) if "switch" in name else values
            file.writelines(f"{name},{x},{t}Z\n" for x, t in zip(states, times, strict=True))


def measure(path):
    """Print the CPU seconds of one reading, and this process's peak memory in MB (on Linux)."""
    start = time.process_time()
    signals = {"inputs": "switch.heater", "outputs": "sensor.room"}
    read_log(path, disturbances="sensor.outdoor", resample="15min", **signals)
    print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", metavar="FILE", help="read this file once")
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure)
        return
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in LENGTHS:
            write_history(path := Path(folder, "history.csv"), rows)
            command = [sys.executable, __file__, "--measure", str(path)]
            runs = [subprocess.check_output(command).split() for _ in range(arguments.repeats)]
            cpu, memory = np.median(np.array(runs, dtype=float), axis=0)
            seconds.append(cpu)
            print(f"{rows:,} rows: {cpu:.2f} s, {memory:.0f} MB")
    print(f"ratio: {seconds[1] / seconds[0]:.1f}")


if __name__ == "__main__":
    main()
