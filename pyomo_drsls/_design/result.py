"""What a solve returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._bounds.guarantee import Guarantee, certificate_of, finite_or_none
from .._errors import SolverError
from .._io.atomic import PathLike
from .._plots.design import plot_gain, plot_trajectories
from .._plots.notebook import summary_html
from .._policy.policy import Policy
from .._policy.responses import Responses
from .._problem.arrays import Array
from .._problem.labels import as_dataframe, channel_columns
from .._problem.problem import Problem
from .diagnosis import Circumstances, Diagnosis, diagnose

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class GridPoint:
    """One solve of a grid.

    Attributes:
        rho, sigma, delta: the fixed values. Those of another bound, or that were left free, are
            None.
        status: as for a :class:`Result`, at this point alone.
        objective: the guaranteed cost, or None without a policy.
    """

    rho: float | None
    sigma: float | None
    delta: float | None
    status: str
    objective: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A solve's outcome. Every number but the lower bound is recomputed in NumPy from K and p.

    Attributes:
        problem: the one that was solved.
        bound: the bound that the guarantee rests on.
        status: ``"optimal"`` (the gap is closed), ``"locally_optimal"``, ``"feasible"`` (stopped
            with a policy), ``"infeasible"`` (proved) or ``"unknown"``.
        policy, guarantee: None unless a policy passed the check.
        lower_bound: a cost that no policy beats, or None if none is proved. In fixed mode it,
            and the status, speak only of the points of ``grid``.
        solver: the one that was asked for, or the default.
        engines: what did the work, such as ``("highs", "newton")``.
        message: what there is to know beyond the status.
        interrupted: whether Ctrl-C ended the solve.
        seconds: the time on the clock, building the model included.
        grid: each point that a fixed solve tried; empty in joint mode.
    """

    problem: Problem
    status: str
    bound: str
    solver: str
    seconds: float
    engines: tuple[str, ...] = ()
    policy: Policy | None = None
    guarantee: Guarantee | None = None
    lower_bound: float | None = None
    message: str = ""
    grid: tuple[GridPoint, ...] = ()
    interrupted: bool = False
    _circumstances: Circumstances = field(default_factory=Circumstances)

    @property
    def objective(self) -> float | None:
        """The guaranteed cost."""
        return None if self.guarantee is None else self.guarantee.cost

    @property
    def gap(self) -> float | None:
        """``(objective − lower bound) / |objective|``."""
        return relative_excess(self.objective, self.lower_bound, self.objective)

    @property
    def rho(self) -> float | None:
        """ρ ≥ γ₁‖Φu‖, the loop gain through the model error, where the bound has one."""
        return None if self.guarantee is None else self.guarantee.rho

    @property
    def sigma(self) -> float | None:
        """σ ≥ ‖Φy‖, under Theorem 3."""
        return None if self.guarantee is None else self.guarantee.sigma

    @property
    def delta(self) -> float | None:
        """δ, the size of the error in the disturbance, in scaled units, where the bound has one."""
        return None if self.guarantee is None else self.guarantee.delta

    @property
    def epsilon(self) -> float | None:
        """ε, the Wasserstein radius around the predicted trajectories, under Theorem 3."""
        return None if self.guarantee is None else self.guarantee.epsilon

    @property
    def responses(self) -> Responses | None:
        """Φy, Φu, φy and φu, in scaled units. Like K and p, it is None without a policy."""
        return None if self.guarantee is None else self.guarantee.responses

    @property
    def K(self) -> Array | None:
        """The gain of u = Ky + p, (T+1)m × (T+1)q, in the signals' own units."""
        return None if self.policy is None else self.policy.K

    @property
    def p(self) -> Array | None:
        """The offset of u = Ky + p, (T+1)m values in the inputs' units."""
        return None if self.policy is None else self.policy.p

    @cached_property
    def diagnosis(self) -> Diagnosis | None:
        """Why the problem is infeasible, worked out on first use; None for any other status."""
        if self.status != "infeasible":
            return None
        return diagnose(self.problem, self.bound, self._circumstances)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        numbers = ("objective", "lower_bound", "gap", "rho", "sigma", "delta", "epsilon", "seconds")
        return {
            "format_version": 1,
            "status": self.status,
            **{name: finite_or_none(getattr(self, name)) for name in numbers},
            "bound": self.bound,
            "solver": self.solver,
            "engines": list(self.engines),
            "message": self.message,
            "horizon": self.problem.horizon,
            "outputs": list(self.problem.channels.outputs),
            "inputs": list(self.problem.channels.inputs),
            "K": None if self.policy is None else self.policy.K.tolist(),
            "p": None if self.policy is None else self.policy.p.tolist(),
            "guarantee": None if self.guarantee is None else self.guarantee.to_dict(),
            "diagnosis": None if self.diagnosis is None else self.diagnosis.to_dict(),
            "grid": [asdict(point) for point in self.grid],
        }

    def to_dataframe(self, *, samples: bool = False) -> DataFrame:
        """The plan as a pandas table, in the signals' own units.

        Args:
            samples: give the trajectory that the model predicts for each sample, not their mean.

        Returns:
            A column per output and input, indexed by step, or by sample and step.

        Raises:
            SolverError: if the result has no policy.
            MissingExtraError: if pandas is not installed.
        """
        channels, steps = self.problem.channels, range(self.problem.horizon + 1)
        names = channels.outputs + channels.inputs
        signals = np.concatenate(self.problem._scaled.layout.split(self._predicted()), axis=-1)
        if samples:
            numbers = range(len(signals))
            return as_dataframe(channel_columns(names, signals), sample=numbers, step=steps)
        return as_dataframe(channel_columns(names, signals.mean(axis=0)), step=steps)

    def plot(self, path: PathLike | None = None) -> Figure:
        """The trajectories that the nominal model predicts for the samples, with the limits.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
            SolverError: if the result has no policy.
        """
        return plot_trajectories(self.problem, self._predicted(), title="Predicted", path=path)

    def plot_gain(self, path: PathLike | None = None) -> Figure:
        """The structure of K.

        Args:
            path: a .png, .pdf or .svg file to write, if any.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if the file has another suffix, or cannot be written.
            SolverError: if the result has no policy.
        """
        policy = self._solved()[0]
        return plot_gain(policy.K, policy.channels, path=path)

    def _predicted(self) -> Array:
        """A row (y, u) for each sample that the bound uses, in the signals' own units."""
        responses = self._solved()[1].responses
        scaled = certificate_of(self.bound).scaled(self.problem)
        deviations = responses.trajectories(scaled.disturbances).T
        return scaled.layout.offset + scaled.layout.scale * deviations

    def _repr_html_(self) -> str:
        facts = {
            "guaranteed cost": self.objective,
            "lower bound": self.lower_bound,
            "gap": self.gap,
            "ρ": self.rho,
            "σ": self.sigma,
            "δ": self.delta,
            "solver": " + ".join(self.engines) or self.solver,
            "seconds": round(self.seconds, 2),
        }
        # A diagnosis takes several solves, which showing a result must not start.
        hint = "print(result.diagnosis) works out why." * (self.status == "infeasible")
        return summary_html(
            f"Result: {self.status}, under the {self.bound} bound",
            facts,
            *(self.guarantee._tables() if self.guarantee else ()),
            notes=(self.message, hint),
        )

    def _solved(self) -> tuple[Policy, Guarantee]:
        if self.policy is None or self.guarantee is None:
            raise SolverError(f"there is no policy to show, since the status is {self.status}")
        return self.policy, self.guarantee

    def __repr__(self) -> str:
        names = ("objective", "lower_bound", "rho", "sigma", "delta")
        known = [f"{name}={x:.6g}" for name in names if (x := getattr(self, name)) is not None]
        return f"Result({', '.join([f'status={self.status!r}', *known])}, solver={self.solver!r})"


def relative_excess(high: float | None, low: float | None, scale: float | None) -> float | None:
    """(high − low) / |scale|, or None where that is not defined."""
    if high is None or low is None or scale is None:
        return None
    if not scale:
        return 0.0 if np.isclose(high, low, rtol=0, atol=1e-12) else None
    return (high - low) / abs(scale)
