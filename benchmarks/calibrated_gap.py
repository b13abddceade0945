"""The gap that joint mode proves under the calibrated bound, on problems from measured logs.

python calibrated_gap.py FOLDER [--gap 0.005] [--time-limit 20]
"""

import argparse
import time
from pathlib import Path

from calibration import HORIZON, INPUT_WEIGHT, MEASURED, TAIL

import pyomo_drsls as drsls

LOGS = {Path(file).stem: (file, *columns) for file, *columns in MEASURED}
# Of 54 problems, from nine logs and moves of ±0.5, ±1 and ±2, these have the widest first gap.
HARDEST = [("house", x) for x in (-2, -1, 1, 2)]
HARDEST += [("CD_player_arm", x) for x in (-2, -1, -0.5, 0.5, 1, 2)]


def measured_problem(folder, name, move):
    """Each output is limited ``move`` standard deviations from the log's end, short of its aim."""
    file, inputs, outputs, disturbances = LOGS[name]
    log = drsls.read_log(folder / file, inputs=inputs, outputs=outputs, disturbances=disturbances)
    y, u = log.outputs, log.inputs
    step = move * y.std(axis=0)
    return drsls.identify(log, horizon=HORIZON).problem.replace(
        cost=drsls.QuadraticCost(
            output_weights=1 / y.var(axis=0),
            input_weights=INPUT_WEIGHT / u.var(axis=0),
            output_reference=y[-1] + 1.2 * step,
            input_reference=u[-1],
        ),
        limits=drsls.BoxLimits(**{"output_max" if move > 0 else "output_min": y[-1] + step}),
        grouping="each",
        cvar_tail=TAIL,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the public logs that the docs credit")
    parser.add_argument("--gap", type=float, default=0.005)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    print("| Log | Move | Status | Cost | Gap | CPU seconds |\n" + "|---" * 6 + "|")
    for name, move in HARDEST:
        problem, started = measured_problem(arguments.folder, name, move), time.process_time()
        result = drsls.solve_joint(problem, gap=arguments.gap, time_limit=arguments.time_limit)
        figures = "- | -" if result.gap is None else f"{result.objective:.5g} | {result.gap:.3%}"
        seconds = time.process_time() - started
        print(f"| {name} | {move} | {result.status} | {figures} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
