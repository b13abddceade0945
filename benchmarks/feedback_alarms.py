"""How often identify says that inputs seem to be under feedback, on simulated logs."""

import argparse

import numpy as np
import peers  # noqa: F401
from feedback_logs import CLOSED_LOOP, OPEN_LOOP

from pyomo_drsls import Log
from pyomo_drsls._identification.fit import fit_logs

LENGTHS = (400, 1_500)
# The tests use lower seeds.
FIRST_SEED = 1_000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().logs)
    print("| Log | Seem to be under feedback | Any concern that names feedback |\n|---|---|---|")
    for name, simulate in (OPEN_LOOP | CLOSED_LOOP).items():
        logs = (Log(*simulate(np.random.default_rng(x), LENGTHS[x % 2])) for x in seeds)
        said = [" ".join(fit_logs([log], 7, None, None).concerns) for log in logs]
        alarms = (np.mean([x in text for text in said]) for x in ("seem to be", "under feedback"))
        print(f"| {name} | {' | '.join(f'{share:.1%}' for share in alarms)} |")


if __name__ == "__main__":
    main()
