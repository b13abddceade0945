"""Plants from python-control, and controllers for its simulator."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DRSLSWarning, InputError, MissingExtraError, install_hint
from .._policy.policy import Policy
from .._problem.arrays import Array, as_number
from .._problem.plant import Plant
from .state_space import Matrices, kalman_gain, realise, rescaled, sampled

if TYPE_CHECKING:
    import control

    from .controller import RecedingHorizonController
    from .step import ControlStep


def plant_from_control(
    system: control.StateSpace | control.TransferFunction,
    *,
    L: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    input_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    sample_time: float | None = None,
) -> Plant:
    """A python-control model in innovation form. Give ``L``, or the noise to compute it from.

    The noise model is x⁺ = Ax + B(u + d) + w and y = Cx + D(u + d) + v. Each covariance is that
    of one discrete step, and is a matrix, a variance per channel, or one variance for all.

    Args:
        system: a ``StateSpace``, whose states are kept, or a ``TransferFunction``.
        L: the predictor's gain, states × outputs.
        process_noise: the covariance of w.
        input_noise: that of d. It suits a transfer function, whose states mean nothing.
        measurement_noise: that of v.
        sample_time: for a continuous model, which is sampled with a zero-order hold.

    Returns:
        The discrete plant, in the model's own units.

    Raises:
        InputError: if both or neither of L and the noise are given, a shape does not fit, the
            sample time is missing or at odds with the model's, or no Kalman gain exists.
        MissingExtraError: if python-control is not installed.
    """
    is_zero = np.isscalar(L) and L == 0
    names_states = process_noise is not None or not (L is None or is_zero)
    a, b, c, d = _discrete_matrices(system, sample_time, names_states)
    covariances = (process_noise, input_noise, measurement_noise)
    if (L is None) == all(covariance is None for covariance in covariances):
        raise InputError(
            "expected either L, or measurement_noise with any of process_noise and input_noise; "
            f"got {'neither' if L is None else 'both'}"
        )
    if L is None:
        L = kalman_gain((a, b, c, d), *covariances)
    elif is_zero:
        L = np.zeros(c.T.shape)
    return Plant(a, b, c, L, d)


def to_control(
    controller: Policy | RecedingHorizonController,
    *,
    sample_time: float | None = None,
    name: str | None = None,
    on_step: Callable[[ControlStep], object] | None = None,
) -> control.NonlinearIOSystem:
    """A discrete python-control system from the plant's outputs to its inputs.

    Signals are absolute and named after the channels, and the sign is included, so close the loop
    with ``sign=+1``. Start it from the zero state. It has no feedthrough, unless a controller's
    readings are current.

    Args:
        controller: a policy, which runs for horizon + 1 steps, or a receding-horizon controller,
            which is reset at the start of every simulation.
        sample_time: by default that of whatever the system is connected to.
        name: the system's name in python-control.
        on_step: called with each :class:`ControlStep` of a receding horizon. Without it, the
            first step of a run that is not guaranteed gives a warning.

    Returns:
        A system with the q outputs as its inputs, and the m inputs as its outputs.

    Raises:
        InputError: if ``controller`` is of another kind, or a policy comes with ``on_step``.
        MissingExtraError: if python-control is not installed.
    """
    control = _import_control()
    system: _PolicySystem | _RecedingSystem
    if isinstance(controller, Policy):
        if on_step is not None:
            raise InputError("expected none: a policy has no steps to report", "on_step")
        system, channels = _PolicySystem(controller), controller.channels
    else:
        # Imported here, so that a stored policy needs no solver.
        from .controller import RecedingHorizonController

        if not isinstance(controller, RecedingHorizonController):
            raise InputError(
                "expected a Policy, such as result.policy, or a RecedingHorizonController, got "
                + type(controller).__name__,
                "controller",
            )
        system, channels = _RecedingSystem(controller, on_step), controller.problem.channels
    # python-control keeps the dot for system.signal.
    measured, applied = (
        [x.replace(".", "_") for x in y] for y in (channels.outputs, channels.inputs)
    )
    return control.NonlinearIOSystem(
        system.update,
        system.output,
        inputs=measured,
        outputs=applied,
        states=system.n_states,
        dt=True if sample_time is None else _as_sample_time(sample_time),
        name=name,
    )


class _PolicySystem:
    """The state is the step, and then the outputs measured so far."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.n_states = 1 + policy.K.shape[1]

    def update(self, _time: float, state: Array, measured: Array, _params: Any) -> Array:
        after = np.array(state, dtype=float)
        after[1:].reshape(-1, self._policy.n_outputs)[self._step(state)] = measured
        after[0] += 1
        return after

    def output(self, _time: float, state: Array, _measured: Array, _params: Any) -> Array:
        policy, step = self._policy, self._step(state)
        rows = slice(step * policy.n_inputs, (step + 1) * policy.n_inputs)
        return policy.K[rows] @ state[1:] + policy.p[rows]

    def _step(self, state: Array) -> int:
        if state[0] not in range(self._policy.horizon + 1):
            raise InputError(
                f"the policy covers steps 0 to {self._policy.horizon}, and the simulation is at "
                f"step {state[0]:g}; start the controller from the zero state and stop sooner, "
                "or use a RecedingHorizonController"
            )
        return int(state[0])


class _RecedingSystem:
    """The state is the step. The simulator asks for an output many times, so it is kept."""

    n_states = 1

    def __init__(
        self, controller: RecedingHorizonController, on_step: Callable[[ControlStep], object] | None
    ) -> None:
        self._controller, self._on_step = controller, on_step
        self._step = -1
        self._input = np.zeros(0)
        self._measured: Array | None = None
        self._has_warned = False
        self._is_current = controller._options.is_current

    def update(self, time: float, state: Array, measured: Array, params: Any) -> Array:
        if self._is_current:
            self._restart_at(state)
            self._report(self._controller.step(measured), int(state[0]))
            return state + 1.0
        self.output(time, state, measured, params)
        self._measured = np.array(measured, dtype=float)
        return np.array([self._step + 1.0])

    def output(self, _time: float, state: Array, measured: Array, _params: Any) -> Array:
        if self._is_current:
            # The simulator tries other readings before it settles, so only a copy is stepped.
            self._restart_at(state)
            return copy.copy(self._controller).step(measured).input
        if state[0] != self._step or self._step < 0:
            self._restart_at(state)
            self._report(self._controller.step(self._measured if state[0] else None), int(state[0]))
        return self._input

    def _restart_at(self, state: Array) -> None:
        """Reset the controller at step 0, and refuse any other step than the next."""
        if state[0] == 0:
            self._controller.reset()
            self._has_warned = False
        elif state[0] != self._step + 1 or (self._measured is None and not self._is_current):
            raise InputError(
                "a receding-horizon controller runs one step after another from the zero state, "
                f"but its state is {state[0]:g}"
            )

    def _report(self, taken: ControlStep, step: int) -> None:
        self._step, self._input, self._measured = step, taken.input, None
        is_adaptive = self._controller._options.is_adaptive
        is_fine = taken.status == "feasible" if is_adaptive else taken.guaranteed
        if self._on_step is not None:
            self._on_step(taken)
        elif not self._has_warned and not is_fine:
            self._has_warned = True
            state = taken.status if is_adaptive else "not guaranteed"
            said = f"step {step} is {state} ({taken.message or taken.status})"
            warnings.warn(f"{said}; give on_step to follow every step", DRSLSWarning, stacklevel=2)


def _discrete_matrices(system: Any, sample_time: float | None, names_states: bool) -> Matrices:
    """If the user ``names_states`` of a transfer function, they are those of SciPy's ``tf2ss``."""
    control = _import_control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            "expected a python-control StateSpace or TransferFunction, got "
            + type(system).__name__,
            "system",
        )
    if sample_time is not None:
        sample_time = _as_sample_time(sample_time)
    is_transfer, is_continuous = isinstance(system, control.TransferFunction), system.dt == 0
    # With time counted in samples, nothing depends on its unit.
    unit = (sample_time or 1.0) if is_continuous and is_transfer else 1.0
    matrices = realise(system.num, system.den, unit) if is_transfer else control.ssdata(system)
    (q, m), states = matrices[3].shape, len(matrices[0])
    if not states:
        return np.zeros((1, 1)), np.zeros((1, m)), np.zeros((q, 1)), matrices[3]
    if system.dt is None:
        raise InputError("expected a time base: dt = 0 if continuous, or the sample time", "system")
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("expected finite coefficients", "system")
    if not is_continuous:
        if sample_time and system.dt is not True and not np.isclose(sample_time / system.dt, 1):
            raise InputError(
                f"expected {system.dt:g}, as in this discrete model, got {sample_time:g}",
                "sample_time",
            )
        return matrices
    if sample_time is None:
        raise InputError("missing; a continuous model needs one", "sample_time")
    discrete = sampled(matrices, sample_time / unit)
    if is_transfer and names_states and q * m == 1:
        return rescaled(discrete, unit ** -np.arange(1.0, states + 1))
    return discrete


def _as_sample_time(value: float) -> float:
    sample_time = as_number(value, "sample_time")
    if sample_time <= 0:
        raise InputError(f"expected a number above 0, got {sample_time:g}", "sample_time")
    return sample_time


def _import_control() -> Any:
    try:
        import control
    except ImportError:
        raise MissingExtraError(
            f"python-control is not installed; run {install_hint('control')}"
        ) from None
    return control
