"""Simulate a house with a radiator, and write log.csv and schedule.csv beside this file.

The house is nonlinear, and wind and occupants act on it unmeasured, so that a linear model only
approximates it. Time is in hours, heat in kW, sun in kW/m² and temperatures in °C.
"""

from pathlib import Path

import numpy as np

MOST_HEAT = 8.0
LOGGED_HOURS, SCHEDULED_HOURS = 8 * 7 * 24, 14 * 24
# The heat capacities of the radiator, the room and the walls, in kWh/K.
CAPACITIES = np.array([0.25, 2.5, 14.0])
SUBSTEPS, SENSOR = 6, 0.05


def drift(random, count, memory):
    """Noise of unit variance that stays alike for about ``memory`` steps."""
    kept, values = np.exp(-1 / memory), random.normal(size=count)
    for step in range(1, count):
        values[step] = kept * values[step - 1] + np.sqrt(1 - kept**2) * values[step]
    return values


class House:
    """``step(heat)`` gives the room's temperature at the start of the hour that it then heats."""

    def __init__(self, seed, hours):
        self._random = random = np.random.default_rng(seed)
        clock = np.arange(hours) % 24
        outdoor = 3 - 3 * np.cos((clock - 3) * np.pi / 12) + 3 * drift(random, hours, 48)
        clear = np.clip(0.5 + 0.3 * drift(random, hours, 12), 0.1, 1)
        sun = 0.4 * clear * np.maximum(np.cos((clock - 12) * np.pi / 9), 0) * (abs(clock - 12) < 5)
        self.weather = np.column_stack([outdoor.round(1), sun.round(3)])
        self._wind = np.abs(3 + 2 * drift(random, hours, 8))
        at_home = (clock >= 17) | (clock < 8)
        self._occupants = random.gamma(2.0, np.where(at_home, 0.15, 0.08))
        self._temperatures, self.hour = np.array([40.0, 20.0, 18.5]), 0
        self._reading = None

    def read(self):
        if self._reading is None:
            self._reading = round(self._temperatures[1] + self._random.normal(0, SENSOR), 2)
        return self._reading

    def step(self, heat):
        measured, self._reading = self.read(), None
        (outdoor, sun), wind = self.weather[self.hour], self._wind[self.hour]
        for _ in range(SUBSTEPS):
            radiator, room, walls = self._temperatures
            emitted = 0.06 * max(radiator - room, 0) ** 1.3
            draught = 0.008 * np.sqrt(abs(room - outdoor) + wind**2)
            stored, lost = 0.9 * (room - walls), (0.07 + draught) * (room - outdoor)
            flows = [
                heat - emitted,
                emitted + 2.5 * sun + self._occupants[self.hour] - stored - lost,
                stored + 1.5 * sun - 0.08 * (walls - outdoor),
            ]
            self._temperatures = self._temperatures + flows / CAPACITIES / SUBSTEPS
        self.hour += 1
        return measured


def record(house, hours, seed):
    """Rows of heat, outdoor, sun and room under a thermostat that is disturbed on purpose."""
    random = np.random.default_rng(seed)
    targets = random.uniform(17.5, 23, hours).repeat(random.integers(4, 16, hours))
    nudges = random.uniform(-3, 3, hours).repeat(random.integers(1, 4, hours))
    rows, room = [], 20.0
    for hour in range(hours):
        heat = round(
            float(np.clip(3 + 1.2 * (targets[hour] - room) + nudges[hour], 0, MOST_HEAT)), 2
        )
        weather, room = house.weather[house.hour], house.step(heat)
        rows.append([heat, *weather, room])
    return np.array(rows)


def comfort(hours):
    """The least and the most that the room may have, from midnight on."""
    clock = np.arange(hours) % 24
    return np.where((clock >= 7) & (clock < 23), 20.0, 17.0), np.full(hours, 24.0)


def prices(hours, seed):
    """The price of a kWh, with a peak in the morning and a higher one in the evening."""
    clock = np.arange(hours) % 24
    peaks = 0.08 * np.exp(-(((clock - 8) / 2) ** 2)) + 0.16 * np.exp(-(((clock - 18.5) / 2.5) ** 2))
    level = np.where(clock < 6, 0.16, 0.22) + peaks
    return (level * np.exp(0.1 * drift(np.random.default_rng(seed), hours, 6))).round(3)


def _write(name, header, *columns):
    table = np.column_stack([np.arange(len(columns[0])), *columns])
    path = Path(__file__).with_name(name)
    np.savetxt(path, table + 0.0, fmt="%g", delimiter=",", header=header, comments="")


def main():
    house = House(0, LOGGED_HOURS + SCHEDULED_HOURS)
    _write("log.csv", "hour,heat,outdoor,sun,room", record(house, LOGGED_HOURS, 1))
    _write(
        "schedule.csv",
        "hour,outdoor,sun,room min,room max,heat min,heat max,heat price",
        house.weather[LOGGED_HOURS:],
        *comfort(SCHEDULED_HOURS),
        np.tile([0, MOST_HEAT], (SCHEDULED_HOURS, 1)),
        prices(SCHEDULED_HOURS, 2),
    )


if __name__ == "__main__":
    main()
