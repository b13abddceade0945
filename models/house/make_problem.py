"""Identify the house from log.csv, and write problem.toml and its data beside this file."""

from pathlib import Path

import numpy as np

import pyomo_drsls as drsls

HORIZON = 12
NOTES = """\
# A simulated house to heat at least cost, with weather, a night set-back and hourly prices.
# make_problem.py identified this model from log.csv. The forecast, prices and limits below are the
# first hours of schedule.csv, which drsls run follows for two weeks. simulator.py is the nonlinear
# house itself:
#     drsls run problem.toml --plant simulator.py --plot
"""

here = Path(__file__).parent
log = drsls.read_log(
    here / "log.csv", inputs=["heat"], outputs=["room"], disturbances=["outdoor", "sun"]
)
_, outdoor, sun, coldest, warmest, least, most, price = np.loadtxt(
    here / "schedule.csv", delimiter=",", skiprows=1, max_rows=HORIZON + 1, unpack=True
)
# Four past hours keep the calibration's files small.
problem = drsls.identify(log, horizon=HORIZON, past_horizon=4).problem.replace(
    uncertainty=drsls.Uncertainty(),
    forecast=np.column_stack([outdoor, sun]),
    cost=drsls.LinearCost(input_weights=price),
    limits=drsls.BoxLimits(
        output_min=coldest, output_max=warmest[0], input_min=least[0], input_max=most[0]
    ),
    grouping="each",
    cvar_tail=0.05,
)
file = drsls.save_problem(problem, here, overwrite=True)
file.write_text(NOTES + file.read_text(encoding="utf-8"), encoding="utf-8")
