"""The nonlinear house itself, from where log.csv ends, for drsls run --plant."""

import runpy
from pathlib import Path

data = runpy.run_path(str(Path(__file__).with_name("make_data.py")))
FIRST, HOURS = data["LOGGED_HOURS"], data["SCHEDULED_HOURS"]
house = data["House"](0, FIRST + HOURS)
data["record"](house, FIRST, 1)


def read(disturbances):
    """The room's temperature now, for a controller with current readings."""
    return house.read()


def step(inputs, disturbances):
    """The room's temperature now. Then an hour passes, with this heat and this weather."""
    # Wind and occupants repeat after two weeks.
    house.hour = FIRST + (house.hour - FIRST) % HOURS
    house.weather[house.hour] = disturbances
    return house.step(min(max(inputs[0], 0), data["MOST_HEAT"]))
