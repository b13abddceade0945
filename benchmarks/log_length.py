"""How the time to read and identify a simulated log with holes grows with its length."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from pyomo_drsls import identify, read_log

LENGTHS = (5_000, 50_000)


def write_log(path, rows, missing):
    """A heated room every 15 minutes, in which that share of the rows lacks its temperature."""
    random = np.random.default_rng(0)
    heater = np.repeat(random.uniform(0, 5, rows // 8), 8)
    outside = 5 + 4 * np.sin(2 * np.pi * np.arange(rows) / 96)
    outside += lfilter([1], [1, -0.98], random.normal(0, 0.3, rows))
    forcing = 0.06 * heater + 0.01 * outside + random.normal(0, 0.02, rows)
    room = 10 + lfilter([0, 1], [1, -1.5, 0.52], forcing) + random.normal(0, 0.03, rows)
    room[random.random(rows) < missing] = np.nan
    times = np.datetime64("2024-01-01T00:00") + 15 * np.arange(rows)
    columns = zip(times, heater, outside, room, strict=True)
    lines = (f"{t},{u:.3f},{v:.2f},{y:.3f}\n" for t, u, v, y in columns)
    path.write_text("time,heater,outside,room\n" + "".join(lines))


def cpu_seconds(path, horizon):
    start = time.process_time()
    log = read_log(path, inputs="heater", outputs="room", disturbances="outside")
    read = time.process_time()
    identify(log, horizon=horizon)
    return read - start, time.process_time() - read


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--missing", type=float, default=0.02)
    parser.add_argument("--horizon", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in LENGTHS:
            write_log(path := Path(folder, "log.csv"), rows, arguments.missing)
            runs = [cpu_seconds(path, arguments.horizon) for _ in range(arguments.repeats)]
            times.append(np.min(runs, axis=0))
            print(f"{rows:,} rows: read {times[-1][0]:.2f} s, identify {times[-1][1]:.2f} s")
    short, long = times
    print(f"ratio: identify {long[1] / short[1]:.1f}, with reading {long.sum() / short.sum():.1f}")


if __name__ == "__main__":
    main()
