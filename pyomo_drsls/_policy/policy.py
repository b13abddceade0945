"""The affine output-feedback policy, and running it one measurement at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.arrays import Array, as_array, as_instance, as_integer, set_fields
from .._problem.channels import Channels, complete_channels
from .._problem.labels import by_name
from .._problem.plant import as_block_matrix, check_causal
from .._problem.problem import Problem


@dataclass(frozen=True, eq=False, init=False)
class Policy:
    """u = Ky + p over steps 0 to ``horizon``, in the signals' own units, stacked step by step.

    Args:
        K: (T+1)m × (T+1)q and strictly block lower triangular, so uₜ uses outputs up to yₜ₋₁.
        p: (T+1)m values. The operating point is already part of them.
        horizon: T.
        channels: the names of the outputs and inputs.
        guarantee: what was promised when the policy was designed, as :meth:`Guarantee.to_dict`
            gives it.

    Raises:
        InputError: if the shapes do not fit the horizon or each other, or K is not strictly causal.

    Example:
        >>> runner = Policy(K=[[0, 0], [-0.5, 0]], p=[1, 0], horizon=1).runner()
        >>> runner.step(), runner.step(4.0)
        (array([1.]), array([-2.]))
    """

    K: Array
    p: Array
    horizon: int
    channels: Channels
    guarantee: Mapping[str, Any] | None

    def __init__(
        self,
        K: ArrayLike,
        p: ArrayLike,
        horizon: int,
        *,
        channels: Channels | None = None,
        guarantee: Mapping[str, Any] | None = None,
    ) -> None:
        steps = as_integer(horizon, "horizon", minimum=1) + 1
        gain, bias = as_block_matrix(K, "K", steps), as_array(p, "p").ravel()
        if len(bias) != len(gain):
            raise InputError(f"expected {len(gain)} values, as K has rows, got {len(bias)}", "p")
        check_causal(gain, steps, "K", strict=True)
        inputs, outputs = (size // steps for size in gain.shape)
        channels = complete_channels(channels or Channels(), outputs, inputs)
        set_fields(self, K=gain, p=bias, horizon=steps - 1, channels=channels, guarantee=guarantee)

    @property
    def n_outputs(self) -> int:
        """q, the number of outputs."""
        return len(self.channels.outputs)

    @property
    def n_inputs(self) -> int:
        """m, the number of inputs."""
        return len(self.channels.inputs)

    def runner(self) -> PolicyRunner:
        """A new run of this policy, at step 0."""
        return PolicyRunner(self)


class PolicyRunner:
    """One run of a policy: ``step()`` gives u₀, and ``step(yₜ)`` gives uₜ₊₁.

    Args:
        policy: the policy to run. :meth:`Policy.runner` makes the same.

    Raises:
        InputError: if it is not a policy.
    """

    def __init__(self, policy: Policy) -> None:
        as_instance(policy, "policy", Policy)
        self._policy = policy
        self._outputs = np.zeros((policy.horizon + 1, policy.n_outputs))
        self._step = 0

    @property
    def steps_left(self) -> int:
        """How many more inputs this run can give."""
        return self._policy.horizon + 1 - self._step

    def step(self, measurement: ArrayLike | None = None) -> Array:
        """The next input, given the output that was measured with the previous one.

        Args:
            measurement: q values in their own units, or a Series or dict with the outputs' names.
                None at step 0.

        Returns:
            The m inputs to apply, in their own units.

        Raises:
            InputError: if the measurement does not fit, or the horizon has been run.
        """
        policy = self._policy
        if not self.steps_left:
            raise InputError(
                f"the policy covers steps 0 to {policy.horizon}, and all have been run; solve "
                "again from the present state, or use a RecedingHorizonController"
            )
        key = "measurement"
        measurement = by_name(measurement, policy.channels.outputs, key)
        if self._step:
            if measurement is None:
                raise InputError("expected the output measured with the previous input", key)
            measured = as_array(measurement, key).ravel()
            if len(measured) != policy.n_outputs:
                raise InputError(f"expected {policy.n_outputs} value(s), got {len(measured)}", key)
            self._outputs[self._step - 1] = measured
        elif measurement is not None:
            raise InputError("expected none: the first input comes before any output", key)
        rows = slice(self._step * policy.n_inputs, (self._step + 1) * policy.n_inputs)
        self._step += 1
        return policy.K[rows] @ self._outputs.ravel() + policy.p[rows]


def run_in_time(
    K: Array, p: Array, steps: int, runs: int, respond: Callable[[int, Array], Array]
) -> Array:
    """Step u = Ky + p through time, and return (y, u) with a column for each run.

    ``respond(step, u)`` gives that step's outputs from the inputs up to it. The bounds close the
    loop by algebra instead, so this can expose a mistake in them.
    """
    y, u = np.zeros((K.shape[1], runs)), np.zeros((len(K), runs))
    q, m = len(y) // steps, len(u) // steps
    for step in range(steps):
        seen, now = step * q, slice(step * m, (step + 1) * m)
        u[now] = K[now, :seen] @ y[:seen] + p[now, None]
        y[seen : seen + q] = respond(step, u[: now.stop])
    return np.vstack([y, u])


def run_stacked(problem: Problem, policy: Policy, G: Array, free: Array) -> Array:
    """The same on y = Gu + ``free``, in the signals' own units."""
    layout, q = problem._scaled.layout, problem.n_outputs
    y_offset, u_offset = layout.halves(layout.offset[:, None])

    def respond(step: int, u: Array) -> Array:
        rows = slice(step * q, (step + 1) * q)
        return y_offset[rows] + free[rows] + G[rows, : len(u)] @ (u - u_offset[: len(u)])

    return run_in_time(policy.K, policy.p, layout.steps, free.shape[1], respond)


def check_policy_fits(problem: Problem, policy: Policy) -> None:
    as_instance(problem, "problem", Problem)
    as_instance(policy, "policy", Policy)
    wanted, got = (
        f"horizon {item.horizon}, {item.n_outputs} output(s) and {item.n_inputs} input(s)"
        for item in (problem, policy)
    )
    if wanted != got:
        raise InputError(f"expected {wanted}, as in the problem, got {got}", "policy")
    ours, theirs = (x.channels.outputs + x.channels.inputs for x in (problem, policy))
    if ours != theirs and set(ours) == set(theirs):
        raise InputError(f"expected the channels in the order {ours}, got {theirs}", "policy")
