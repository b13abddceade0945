"""Ordinary MPC on the model of a problem with one output and one input: nominal, and do-mpc's.

Both run the problem's own predictor, and both treat the output's limits as soft, at a price that
is high enough to make them exact where they can be met.
"""

from __future__ import annotations

import warnings

import clarabel
import numpy as np
from closed_loop_scenarios import Task
from scipy import sparse

import pyomo_drsls as drsls

PENALTY = 1e3

# do-mpc calls NumPy on CasADi values, of which CasADi warns at length.
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")


class _Peer:
    """``step(measured, forecast, task)`` gives the next input. Signals are in their own units."""

    def __init__(self, problem: drsls.Problem) -> None:
        self.plant, self.steps = problem.plant, problem.horizon + 1
        channels, initial = problem.channels, problem.initial
        self.y0, self.u0 = channels.output_offset[0], channels.input_offset[0]
        self.v0 = channels.disturbance_offset
        self.state = problem._state
        self.input = initial.inputs[-1, 0] if isinstance(initial, drsls.PastWindow) else self.u0
        self._present = self.v0

    def step(self, measured: float | None, forecast: np.ndarray, task: Task) -> float:
        if measured is not None:
            deviations = [self.input - self.u0], [measured - self.y0], self._present - self.v0
            self.state = self.plant.next_state(self.state, *map(np.array, deviations))
        self._present = forecast[0]
        self.input = float(np.clip(self._plan(forecast - self.v0, task), 0, task.most_input))
        return self.input

    def _plan(self, forecast: np.ndarray, task: Task) -> float:
        raise NotImplementedError


class NominalMPC(_Peer):
    """One QP on the mean prediction, with both limits moved inwards by ``back_off``."""

    def __init__(self, problem: drsls.Problem, back_off: float = 0.0) -> None:
        super().__init__(problem)
        self._G, self._back_off = problem.stacked.G, back_off
        unit, zero = np.eye(self.steps), np.zeros((self.steps, self.steps))
        self._changes = unit - np.eye(self.steps, k=-1)
        # The variables are the inputs, and then how far each output passes a limit.
        self._rows = np.block(
            [[self._G, -unit], [-self._G, -unit], [unit, zero], [-unit, zero], [zero, -unit]]
        )
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False

    def _plan(self, forecast: np.ndarray, task: Task) -> float:
        plant, G, ones = self.plant, self._G, np.ones(self.steps)
        state, free = self.state, self.y0 - G @ (self.u0 * ones)
        for step, present in enumerate(forecast):
            free[step] += (plant.C @ state + plant.F @ present)[0]
            state = plant.A @ state + plant.E @ present
        curvature = task.tracking * G.T @ G + task.smoothing * self._changes.T @ self._changes
        slope = task.price + 2 * task.tracking * G.T @ (free - task.reference)
        slope[0] -= 2 * task.smoothing * self.input
        room = np.r_[task.upper - free, free - task.lower] - self._back_off
        sides = np.r_[room, task.most_input * ones, 0 * ones, 0 * ones]
        kept = np.isfinite(sides)
        solution = clarabel.DefaultSolver(
            sparse.csc_array(np.triu(np.pad(2 * curvature, (0, self.steps)))),
            np.r_[slope, PENALTY * ones],
            sparse.csc_array(self._rows[kept]),
            sides[kept],
            [clarabel.NonnegativeConeT(int(kept.sum()))],
            self._settings,
        ).solve()
        assert "Solved" in str(solution.status), solution.status
        return solution.x[0]


class MultiStageMPC(_Peer):
    """do-mpc with nine scenarios, which branch once: three gains by three innovations.

    The gain is nominal or 10% off. The innovation is zero or at its 5% or 95% quantile, in the
    two steps that the first input cannot react to.
    """

    def __init__(self, problem: drsls.Problem, task: Task) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import casadi
            import do_mpc
        super().__init__(problem)
        plant, model = self.plant, do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", plant.n_states), model.set_variable("_u", "u")
        gain, noise = model.set_variable("_p", "gain"), model.set_variable("_p", "noise")
        lower, upper, reference, price, is_early = (
            model.set_variable("_tvp", name)
            for name in ("lower", "upper", "reference", "price", "is_early")
        )
        moved, innovation = gain * (u - self.u0), is_early * noise
        after = (
            casadi.DM(plant.A) @ x + casadi.DM(plant.B) * moved + casadi.DM(plant.L) * innovation
        )
        y = self.y0 + casadi.DM(plant.C) @ x + plant.D.item() * moved + innovation
        if plant.n_disturbances:
            v = model.set_variable("_tvp", "v", plant.n_disturbances)
            after, y = after + casadi.DM(plant.E) @ v, y + casadi.DM(plant.F) @ v
        model.set_rhs("x", after)
        model.set_expression("stage", price * u + task.tracking * (y - reference) ** 2)
        model.set_expression("below", lower - y)
        model.set_expression("above", y - upper)
        model.setup()

        mpc = self._mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=self.steps, n_robust=1, t_step=1.0, store_full_solution=False)
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=model.aux["stage"], mterm=casadi.DM(0))
        mpc.set_rterm(u=task.smoothing)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0.0, task.most_input
        for name, limit in (("below", task.lower), ("above", task.upper)):
            if np.isfinite(limit).any():
                mpc.set_nl_cons(
                    name, model.aux[name], ub=0, soft_constraint=True, penalty_term_cons=PENALTY
                )
        spread = 1.645 * problem.samples.std()
        mpc.set_uncertainty_values(gain=[1.0, 0.9, 1.1], noise=[0.0, -spread, spread])
        self._schedules = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _time: self._schedules)
        mpc.setup()
        mpc.x0, mpc.u0 = self.state, np.array([self.input])
        mpc.set_initial_guess()
        self._as_matrix = casadi.DM

    def _plan(self, forecast: np.ndarray, task: Task) -> float:
        limits = np.nan_to_num([task.lower, task.upper], posinf=0, neginf=0)
        is_early = np.arange(self.steps) < 2
        rows = np.column_stack([*limits, task.reference, task.price, is_early, forecast])
        # All at once, since setting entries by name would take longer than the solve.
        self._schedules.master = self._as_matrix(np.vstack([rows, rows[-1]]).ravel())
        planned = self._mpc.make_step(self.state[:, None]).item()
        assert self._mpc.solver_stats["success"], self._mpc.solver_stats["return_status"]
        return planned
