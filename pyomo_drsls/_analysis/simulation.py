"""A policy in closed loop, stepped in time for many runs at once."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._bounds.guarantee import (
    Guarantee,
    choose_bound,
    evaluate_policy,
    finite_or_none,
    has_only_calibration,
    limit_tolerance,
)
from .._errors import InputError
from .._io.atomic import PathLike
from .._plots.design import plot_trajectories
from .._plots.notebook import summary_html
from .._policy.policy import Policy, check_policy_fits, run_in_time, run_stacked
from .._problem.arrays import LARGEST_MAGNITUDE, Array, as_array, describe_shape, read_only
from .._problem.forecast import as_schedule, first_rows
from .._problem.functions import tail_weights
from .._problem.labels import as_dataframe, channel_columns
from .._problem.plant import Plant, StackedPlant
from .._problem.problem import Problem
from .._problem.sizes import MAX_SAMPLED_VALUES
from .._uncertainty.admissible import default_innovations
from .._uncertainty.true_plant import as_sequences, forecast_as_innovations, start_plant

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

CONFIDENCE = 0.95
# On the state, on the output and on the forecast, each runs × steps × channels.
_Noise = tuple[Array | None, Array, Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Closed-loop runs. Every plant meets every noise sequence, and runs are listed plant by plant.

    Attributes:
        problem: the one that was simulated.
        n_plants: how many plants there were.
        trajectories: one run a row, (y₀ … y_T, u₀ … u_T) in the signals' own units.
        costs: the cost of each run.
        limit_names: each single limit at each step, such as "y1 ≤ 2 at step 3".
        violations: runs × limits, true where the run passes the limit by more than rounding.
        group_values: plants × groups, the expectation or CVaR of each group over that plant's
            runs, in scaled units. The columns follow ``guarantee.limits``.
        guarantee: the policy's guarantee. It covers only the plants and noise that it admits.
    """

    problem: Problem
    n_plants: int
    trajectories: Array = field(repr=False)
    costs: Array = field(repr=False)
    limit_names: tuple[str, ...] = field(repr=False)
    violations: NDArray[np.bool_] = field(repr=False)
    group_values: Array = field(repr=False)
    guarantee: Guarantee = field(repr=False)

    @property
    def outputs(self) -> Array:
        """Runs × steps × outputs."""
        return self.problem._scaled.layout.split(self.trajectories)[0]

    @property
    def inputs(self) -> Array:
        """Runs × steps × inputs."""
        return self.problem._scaled.layout.split(self.trajectories)[1]

    @property
    def mean_cost(self) -> float:
        """The mean cost of all runs."""
        return float(self.costs.mean())

    @property
    def plant_costs(self) -> Array:
        """The mean cost on each plant, which is what the guarantee bounds."""
        return self.costs.reshape(self.n_plants, -1).mean(axis=1)

    @property
    def cost_interval(self) -> tuple[float, float]:
        """A 95% confidence interval for ``mean_cost``; infinite from a single noise sequence.

        It takes the sequences as independent draws, and likewise the plants if there are several.
        """
        by_sequence = self.costs.reshape(self.n_plants, -1).mean(axis=0)
        factors = [by_sequence, self.plant_costs] if self.n_plants > 1 else [by_sequence]
        return mean_interval(*factors)

    @property
    def violation_rate(self) -> float:
        """The share of runs that violate any limit."""
        return float(self.violations.any(axis=1).mean())

    @property
    def limit_violation_rates(self) -> Mapping[str, float]:
        """The share of runs that violate each limit."""
        return dict(zip(self.limit_names, self.violations.mean(axis=0).tolist(), strict=True))

    def plot(self, path: PathLike | None = None) -> Figure:
        """The closed-loop trajectories with their limits.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
        """
        title = f"Simulated closed loop: {self.violation_rate:.1%} of runs violate a limit"
        return plot_trajectories(self.problem, self.trajectories, title=title, path=path)

    def to_dataframe(self) -> DataFrame:
        """Every run as a pandas table, in the signals' own units.

        Returns:
            A column per output and input, indexed by run and step. Runs are numbered as in
            ``costs``.

        Raises:
            MissingExtraError: if pandas is not installed.
        """
        channels = self.problem.channels
        columns = channel_columns(channels.outputs, self.outputs)
        columns |= channel_columns(channels.inputs, self.inputs)
        runs, steps, _ = self.outputs.shape
        return as_dataframe(columns, run=range(runs), step=range(steps))

    def _repr_html_(self) -> str:
        facts = {
            "mean cost": self.mean_cost,
            f"its {CONFIDENCE:.0%} interval": "{:.4g} to {:.4g}".format(*self.cost_interval),
            f"guaranteed cost, {self.guarantee.bound} bound": self.guarantee.cost,
            "runs that violate a limit": f"{self.violation_rate:.1%}",
        }
        worst = sorted(self.limit_violation_rates.items(), key=lambda item: -item[1])[:5]
        table = ("most violated limits", "runs"), [(name, f"{x:.1%}") for name, x in worst if x]
        title = f"Simulation of {len(self.costs):,} runs on {self.n_plants:,} plant(s)"
        return summary_html(title, facts, table)

    def to_dict(self) -> dict[str, Any]:
        """The summary, for strict JSON: what is not finite becomes None."""
        worst = self.group_values.max(axis=0).tolist()
        return {
            "runs": len(self.costs),
            "plants": self.n_plants,
            "mean_cost": self.mean_cost,
            "cost_interval": [finite_or_none(end) for end in self.cost_interval],
            "confidence": CONFIDENCE,
            "worst_plant_cost": float(self.plant_costs.max()),
            "guaranteed_cost": finite_or_none(self.guarantee.cost),
            "bound": self.guarantee.bound,
            "guarantee_holds": self.guarantee.holds,
            "violation_rate": self.violation_rate,
            "limits": [
                {"name": name, "violation_rate": rate}
                for name, rate in self.limit_violation_rates.items()
            ],
            "groups": [
                {"name": x.name, "worst_plant_value": value, "guaranteed": finite_or_none(x.value)}
                for x, value in zip(self.guarantee.limits, worst, strict=True)
            ],
        }


def mean_interval(*factors: Array) -> tuple[float, float]:
    """Student's interval for a mean, from the means along each independent source of chance."""
    from scipy.special import stdtrit

    fewest = min(len(means) for means in factors)
    if fewest < 2:
        return -math.inf, math.inf
    spread = math.sqrt(sum(means.var(ddof=1) / len(means) for means in factors))
    centre, half_width = factors[0].mean(), stdtrit(fewest - 1, (1 + CONFIDENCE) / 2) * spread
    return float(centre - half_width), float(centre + half_width)


def simulate(
    problem: Problem,
    policy: Policy,
    *,
    plant: Plant | StackedPlant | Sequence[Plant | StackedPlant] | None = None,
    innovations: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    state: ArrayLike | None = None,
    bound: str | None = None,
    disturbances: ArrayLike | None = None,
) -> Simulation:
    """Run ``policy`` once for each true plant and each noise sequence. Inputs are not clipped.

    Plants, states and noise are deviations from the operating point, in the signals' own units.

    Args:
        problem: the problem whose cost and limits are scored.
        policy: u = Ky + p, over the problem's horizon and channels.
        plant: the true plant, or several. By default the nominal one.
        innovations: sequences of e, shaped like the problem's samples. By default those that the
            bound rests on: the samples, or what gives a calibration's prediction errors.
        process_noise: in place of innovations, runs × (T+1) × n values added to the state.
        measurement_noise: with or without that, runs × (T+1) × q values added to the output.
        state: the true state at step 0. By default the problem's initial state, or what the
            true plant's predictor makes of the past window.
        bound: the guarantee to compare with. By default the one that the policy was designed for,
            or else the problem's default.
        disturbances: the true measured disturbances, in their own units: a profile like the
            forecast, or runs × (T+1) × d. By default the forecast plus its errors, in turn.

    Returns:
        The trajectories, costs and violations of all runs, beside the guarantee.

    Raises:
        InputError: if an argument does not fit the problem, or the loop overflows.

    Example:
        >>> import pyomo_drsls as drsls
        >>> problem = drsls.load_problem("tiny")
        >>> policy = drsls.Policy(-0.5 * np.eye(4, k=-1), np.zeros(4), horizon=3)
        >>> runs = simulate(problem, policy, plant=drsls.perturbed_plants(problem, 10))
        >>> runs.outputs.shape, runs.mean_cost < runs.guarantee.cost
        ((50, 4, 1), True)
    """
    check_policy_fits(problem, policy)
    bound = judging_bound(problem, policy, bound)
    guarantee = evaluate_policy(problem, policy, bound=bound)
    plants = plant if isinstance(plant, Sequence) else [problem.plant if plant is None else plant]
    if not plants:
        raise InputError("expected at least one plant", "plant")
    if innovations is None and process_noise is None and measurement_noise is None:
        innovations = default_innovations(problem, bound)
    on_state, on_output = _as_noise(problem, innovations, process_noise, measurement_noise)
    check_runs(problem, len(plants), len(on_output), "plant")
    noise = on_state, on_output, _forecast_errors(problem, disturbances, len(on_output))
    with np.errstate(over="ignore", invalid="ignore"):
        runs = np.vstack([_run(problem, policy, x, state, noise) for x in plants])
    if not np.all(np.abs(runs) <= LARGEST_MAGNITUDE):
        raise InputError("the closed loop diverges until it overflows", "policy")
    return _score(problem, read_only(np.ascontiguousarray(runs)), len(plants), guarantee)


def judging_bound(problem: Problem, policy: Policy | None, bound: str | None) -> str:
    """``bound``, or the one that the policy was designed for, or else the problem's default."""
    recorded = ((policy and policy.guarantee) or {}).get("bound")
    if bound is None and isinstance(recorded, str) and not has_only_calibration(problem):
        # A policy may be tried on another problem, which its own bound does not support.
        with contextlib.suppress(InputError):
            return choose_bound(problem, recorded)
    return choose_bound(problem, bound)


def check_runs(problem: Problem, plants: int, sequences: int, key: str) -> None:
    """Refuse more runs than fit in memory."""
    most = MAX_SAMPLED_VALUES // problem._scaled.layout.size
    if plants * sequences > most:
        got = f"{plants:,} plant(s) × {sequences:,} noise sequence(s)"
        raise InputError(f"expected at most {most:,} runs, got {got}", key)


def _as_noise(
    problem: Problem, innovations: Any, process: Any, measurement: Any
) -> tuple[Array | None, Array]:
    """Noise on the state and on the output, runs × steps × channels; None stands for Le."""
    steps, q = problem.horizon + 1, problem.n_outputs
    if process is None and measurement is None:
        return None, as_sequences(problem, innovations, "innovations").reshape(-1, steps, q)
    if innovations is not None:
        raise InputError("expected these or process and measurement noise, got both", "innovations")
    on_output = None
    if measurement is not None:
        on_output = as_sequences(problem, measurement, "measurement_noise").reshape(-1, steps, q)
        if process is None:
            return np.zeros((len(on_output), steps, 0)), on_output
    on_state = as_array(process, "process_noise")
    if on_state.ndim != 3 or on_state.shape[1] != steps or not on_state.size:
        got = describe_shape(on_state.shape)
        raise InputError(f"expected shape runs × {steps} × states, got {got}", "process_noise")
    if on_output is not None and len(on_output) != len(on_state):
        reason = f"expected {len(on_state)} runs, as in process_noise, got {len(on_output)}"
        raise InputError(reason, "measurement_noise")
    return on_state, np.zeros((len(on_state), steps, q)) if on_output is None else on_output


def _forecast_errors(problem: Problem, disturbances: ArrayLike | None, runs: int) -> Array:
    """The true disturbances minus the forecast, runs × steps × channels."""
    shape = (runs, *problem._forecast.shape)
    if disturbances is None:
        errors = problem.forecast_errors
        return np.zeros(shape) if errors is None else errors[np.arange(runs) % len(errors)]
    if not problem.n_disturbances:
        raise InputError("expected none: the plant has no measured disturbances", "disturbances")
    given = as_array(disturbances, "disturbances")
    if given.ndim < 3:
        given = first_rows(as_schedule(disturbances, "disturbances", shape[2]), shape[1])
    elif given.shape != shape:
        wanted = f"a profile, or {describe_shape(shape)} as there are {runs:,} noise sequence(s)"
        raise InputError(f"expected {wanted}, got {describe_shape(given.shape)}", "disturbances")
    return np.broadcast_to(given - problem._forecast, shape)


def _run(
    problem: Problem, policy: Policy, plant: Plant | StackedPlant, state: Any, noise: _Noise
) -> Array:
    on_state, on_output, forecast_errors = noise
    start, stacked = start_plant(problem, plant, state)
    (runs, steps, _), channels = on_output.shape, problem.channels
    if isinstance(plant, StackedPlant):
        if on_state is not None:
            raise InputError("a stacked plant has no state, so it takes innovations only", "plant")
        unforeseen = forecast_errors.reshape(runs, -1) @ forecast_as_innovations(problem).T
        free = stacked.y0 + (on_output.reshape(runs, -1) + unforeseen) @ stacked.Theta.T
        return run_stacked(problem, policy, stacked.G, free.T).T
    if on_state is not None and on_state.shape[2] not in (0, plant.n_states):
        wanted = f"{plant.n_states} value(s) a step, one per state"
        raise InputError(f"expected {wanted}, got {on_state.shape[2]}", "process_noise")
    assert start is not None
    states = np.tile(start, (runs, 1))
    disturbances = problem._forecast - channels.disturbance_offset + forecast_errors

    def respond(step: int, inputs: Array) -> Array:
        u, v = inputs[-plant.n_inputs :].T - channels.input_offset, disturbances[:, step]
        y = states @ plant.C.T + u @ plant.D.T + on_output[:, step] + v @ plant.F.T
        states[:] = states @ plant.A.T + u @ plant.B.T + v @ plant.E.T
        push = on_output[:, step] @ plant.L.T if on_state is None else on_state[:, step]
        if push.size:
            states[:] += push
        return (y + channels.output_offset).T

    return run_in_time(policy.K, policy.p, steps, runs, respond).T


def _score(problem: Problem, runs: Array, plants: int, guarantee: Guarantee) -> Simulation:
    scaled = problem._scaled
    offset, scale = scaled.layout.offset, scaled.layout.scale
    columns = np.ascontiguousarray(((runs - offset) / scale).T)
    # A limit that the user states twice is listed once.
    violated: dict[str, NDArray[np.bool_]] = {}
    group_values = np.zeros((plants, len(scaled.groups)))
    for index, group in enumerate(scaled.groups):
        values = group.function(columns).reshape(plants, -1)
        group_values[:, index] = (tail_weights(values, scaled.tail) * values).sum(axis=1)
        for limit in group.singles:
            # A plan that sits on a limit may pass it by the solver's tolerance.
            is_passed = limit.function(columns) > limit_tolerance(scaled, limit, columns[:, :1])
            name = limit.members[0].name
            violated[name] = is_passed | violated.get(name, False)
    violations = np.array(list(violated.values()), dtype=bool).reshape(-1, len(runs)).T
    violations.flags.writeable = False
    costs, groups = read_only(scaled.cost(columns)), read_only(group_values)
    return Simulation(problem, plants, runs, costs, tuple(violated), violations, groups, guarantee)
