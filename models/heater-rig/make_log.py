"""Simulate a heating element in a metal block, and write log.csv beside this file."""

from pathlib import Path

import numpy as np

ROWS, SECONDS, AMBIENT = 2400, 5.0, 21.0
# One step of the two temperatures above ambient, and what a watt adds to each.
A = np.array([[0.70, 0.25], [0.12, 0.80]])
B = np.array([0.20, 0.015])
DRAUGHT, SENSOR = 0.05, 0.03


def main() -> None:
    random = np.random.default_rng(0)
    levels = random.uniform(0, 60, ROWS).round(1)
    power = levels.repeat(random.integers(1, 9, ROWS))[:ROWS]
    # The test ends at rest on low power, which leaves the controller something to do.
    power[-60:] = 20.0
    rise = np.linalg.solve(np.eye(2) - A, B * power[0])
    lines = ["Time (s),Power (W),Element (°C),Block (°C)"]
    for row, watts in enumerate(power):
        time = row * SECONDS + random.uniform(0, 0.2)
        element, block = AMBIENT + rise + random.normal(0, SENSOR, 2)
        lines.append(f"{time:.1f},{watts:.1f},{element:.2f},{block:.2f}")
        rise = A @ rise + B * watts + random.normal(0, DRAUGHT, 2)
    Path(__file__).with_name("log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
