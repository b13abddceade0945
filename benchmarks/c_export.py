"""The exported C: its step beside bare nominal MPC, and its flash and RAM on a Cortex-M4F.

The step is timed as in controller_speed.py, so its time includes a call from Python through ctypes.
The sizes need ``apt install gcc-arm-none-eabi libnewlib-arm-none-eabi``.
"""

from __future__ import annotations

import argparse
import ctypes
import subprocess
import tempfile
from pathlib import Path

import controller_speed as speed
import numpy as np

import pyomo_drsls as drsls
from pyomo_drsls._cli.output import print_table

CALLER = """#include "drsls.h"
static drsls_controller controller;
void start(void) { drsls_init(&controller); }
int step(const drsls_arguments *given, double *u) { return drsls_step(&controller, given, u); }
int main(void) {
    static drsls_arguments given;
    static double inputs[DRSLS_INPUTS];
    for (start();;) step(&given, inputs);
}
"""
CORTEX = "-Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 --specs=nano.specs"
TRIMMED = "--specs=nosys.specs -ffunction-sections -fdata-sections -Wl,--gc-sections"


def compiled(problem: drsls.Problem, folder: str, command: str) -> Path:
    controller = drsls.RecedingHorizonController(problem, margins="adaptive", readings="current")
    (drsls.export_controller(controller, folder) / "caller.c").write_text(CALLER)
    rest = "-std=c99 -Wall -Wextra -Werror caller.c drsls.c osqp.c -lm -o built"
    subprocess.run(f"{command} {rest}".split(), cwd=folder, check=True)
    return Path(folder, "built")


def in_c(problem: drsls.Problem) -> speed.Step:
    with tempfile.TemporaryDirectory() as folder:
        library = ctypes.CDLL(compiled(problem, folder, "cc -O2 -shared -fPIC -Wl,-Bsymbolic"))
    readings, inputs = np.zeros(problem.n_outputs), np.zeros(problem.n_inputs)
    ahead = np.zeros((problem.horizon + 1, problem.n_disturbances))
    given = (ctypes.c_void_p * 7)(readings.ctypes.data, None, ahead.ctypes.data)
    answer = ctypes.c_void_p(inputs.ctypes.data)
    library.start()

    def step(measured: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        readings[:], ahead[:] = measured, forecast
        assert library.step(given, answer) < 2
        return inputs

    return lambda _: step


def sizes(problem: drsls.Problem) -> list[float]:
    """Flash and static RAM in kB, of a whole program that only steps the controller."""
    with tempfile.TemporaryDirectory() as folder:
        built = compiled(problem, folder, f"arm-none-eabi-gcc {CORTEX} {TRIMMED}")
        report = subprocess.check_output(["arm-none-eabi-size", built], text=True)
    text, data, zeroed = map(int, report.splitlines()[1].split()[:3])
    return [round((text + data) / 1e3), round((data + zeroed) / 1e3)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=speed.CASES, default=list(speed.CASES))
    parser.add_argument("--steps", type=int, default=1000, help="after the first")
    parser.add_argument("--sizes", action="store_true", help="cross-compile in place of timing")
    arguments = parser.parse_args()
    if arguments.sizes:
        problems = {x: speed.identified(*speed.CASES[x]) for x in arguments.cases}
        problems["house"] = drsls.load_problem("house")
        rows = [[name, *sizes(x)] for name, x in problems.items()]
        print_table(["problem", "flash, kB", "RAM, kB"], rows)
        return
    speed.ROWS["adaptive, in C"] = in_c
    for case in arguments.cases:
        speed.timed(case, [*speed.PEERS[:2], "adaptive", "adaptive, in C"], arguments.steps, None)


if __name__ == "__main__":
    main()
