"""Plants with offsets and mixed units, and logs of them from a plain time-domain loop."""

from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from pyomo_drsls import Log


@dataclass
class Rig:
    """x⁺ = Ax + Bu + Le, y = Cx + Du + e. A logger shows offset + unit × signal."""

    A: list
    B: list
    C: list
    L: list
    D: list | None = None
    noise: float = 0.05
    degrees_of_freedom: float | None = None
    output_unit: list = field(default_factory=lambda: [1.0])
    input_unit: list = field(default_factory=lambda: [1.0])
    output_offset: list = field(default_factory=lambda: [0.0])
    input_offset: list = field(default_factory=lambda: [0.0])

    def __post_init__(self):
        self.q, self.m = len(self.C), len(self.B[0])
        if self.D is None:
            self.D = np.zeros((self.q, self.m))
        for key in "ABCLD":
            setattr(self, key, np.array(getattr(self, key), dtype=float))
        self.output_unit = np.broadcast_to(self.output_unit, self.q)
        self.input_unit = np.broadcast_to(self.input_unit, self.m)

    def run(self, inputs, innovations, state=None, feedback=None):
        """The inputs, the outputs and the last state, as deviations in the model's units."""
        state = np.zeros(len(self.A)) if state is None else state
        inputs, outputs = np.array(inputs), np.zeros((len(inputs), self.q))
        for t, innovation in enumerate(innovations):
            outputs[t] = self.C @ state + innovation
            if feedback:
                inputs[t] += feedback(outputs, t)
            outputs[t] += self.D @ inputs[t]
            state = self.A @ state + self.B @ inputs[t] + self.L @ innovation
        return inputs, outputs, state

    def innovations(self, random, *shape):
        """Gaussian, or Student's t with the same standard deviation."""
        if (freedom := self.degrees_of_freedom) is None:
            return self.noise * random.standard_normal((*shape, self.q))
        return self.noise * np.sqrt(1 - 2 / freedom) * random.standard_t(freedom, (*shape, self.q))

    def log(self, rows, seed, *, hold=3, feedback=None, inputs=None):
        """A test with random steps, each held for ``hold`` rows."""
        random = np.random.default_rng(seed)
        if inputs is None:
            inputs = random.uniform(-1, 1, (rows, self.m)).repeat(hold, axis=0)[:rows]
        innovations = self.innovations(random, rows)
        inputs, outputs, self.last_state = self.run(inputs, innovations, feedback=feedback)
        return Log(
            self.input_offset + self.input_unit * inputs,
            self.output_offset + self.output_unit * outputs,
        )

    def G(self, horizon):
        """In the logger's units, from a pulse on each input at each step."""
        steps = horizon + 1
        pulses = np.eye(steps * self.m).reshape(-1, steps, self.m) / self.input_unit
        responses = [self.run(pulse, np.zeros((steps, self.q)))[1] for pulse in pulses]
        return np.array([(y * self.output_unit).ravel() for y in responses]).T

    def Theta(self, horizon):
        steps = horizon + 1
        pulses = np.eye(steps * self.q).reshape(-1, steps, self.q) / self.output_unit
        responses = [self.run(np.zeros((steps, self.m)), pulse)[1] for pulse in pulses]
        return np.array([(y * self.output_unit).ravel() for y in responses]).T


RIGS = {
    "oven": Rig(
        A=[[0.9]], B=[[0.3]], C=[[1]], L=[[0.5]],
        output_unit=[12], input_unit=[800], output_offset=[180], input_offset=[1500],
    ),
    "spring": Rig(
        A=[[1.5, 1], [-0.75, 0]], B=[[0.3], [0.2]], C=[[1, 0]], L=[[0.9], [-0.5]],
        output_unit=[1e-6], input_unit=[40], output_offset=[2e-3], input_offset=[-60],
    ),
    "vessel": Rig(
        A=[[0.8, 0.1, 0], [0, 0.9, 0.1], [0, 0, 0.6]],
        B=[[0.5, 0], [0.1, 0.3], [0, 0.5]],
        C=[[1, 0, 0], [0, 1, 0]],
        L=[[0.4, 0], [0.1, 0.5], [0, 0.1]],
        output_unit=[2e4, 0.003], input_unit=[1e-4, 300],
        output_offset=[1.013e5, 0.2], input_offset=[5e-4, 1450],
    ),
    "feedthrough": Rig(
        A=[[0.7]], B=[[0.5]], C=[[1]], L=[[0.3]], D=[[0.6]],
        output_unit=[0.02], input_unit=[5], output_offset=[-3], input_offset=[12],
    ),
    "integrator": Rig(
        A=[[1.0]], B=[[0.2]], C=[[1]], L=[[0.4]], noise=0.03,
        output_unit=[50], input_unit=[0.01], output_offset=[700], input_offset=[0.04],
    ),
    "delay": Rig(
        A=[[0.8, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
        B=[[0], [0], [0], [0.5]], C=[[1, 0, 0, 0]], L=[[0.4], [0], [0], [0]],
        output_unit=[3], input_unit=[20], output_offset=[60], input_offset=[50],
    ),
}  # fmt: skip


def relative_error(found, rig):
    """In the 1-norm of the plant's own units, where no channel hides another."""
    steps = found.problem.horizon + 1
    units = np.tile(rig.input_unit, steps) / np.tile(rig.output_unit, steps)[:, None]
    truth = rig.G(steps - 1)
    return np.linalg.norm((found.G - truth) * units, 1) / np.linalg.norm(truth * units, 1)


def scaled_error(found, truth, columns="input"):
    """The induced 1-norm of the error in G or Θ, in the units of the radii."""
    channels, stacked = found.problem.channels, found.problem.stacked
    nominal = stacked.G if columns == "input" else stacked.Theta
    steps = found.problem.horizon + 1
    across = np.tile(getattr(channels, f"{columns}_scale"), steps)
    down = np.tile(channels.output_scale, steps)[:, None]
    return np.linalg.norm((nominal - truth) * across / down, 1)


def heated_room(rows, seed, *, quiet_from=None, held_from=None):
    """A room that follows its heater and, partly at once, the outdoor temperature.

    A longer log starts with the same rows. The noise stops at row ``quiet_from``, and the weather
    stays as it is from row ``held_from``.
    """
    heat, weather, noise = np.random.default_rng(seed).standard_normal((rows, 3)).T
    heat, outdoor = 2.0 + np.sign(heat), 5 + lfilter([1], [1, -0.95], weather)
    if quiet_from is not None:
        noise[quiet_from:] = 0
    if held_from is not None:
        outdoor[held_from:] = outdoor[held_from - 1]
    forcing = np.r_[0, 0.5 * heat[:-1] + 0.05 * outdoor[:-1]] + 0.05 * outdoor + 0.03 * noise
    indoor = lfilter([1], [1, -0.9], forcing)
    return Log(heat, indoor, disturbances=outdoor, disturbance_names=["outdoor"])
