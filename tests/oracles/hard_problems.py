"""Seeded problems on which a small dual residual proves nothing, with witnesses.

Their good policies can need huge inputs. The witnesses invert the plant, more or less boldly, so
they owe nothing to a solver. Limits, where there are any, are drawn around one of them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from random_problems import Array

import pyomo_drsls as drsls

# Singular values below these shares of the largest are left out of a witness's inverse.
_CUTS = (1e-15, 1e-9, 1e-5, 1e-2)


def _unstable_zero(rng: Generator) -> Array:
    steps, zero = rng.integers(6, 15), rng.choice([-1, 1]) * 10 ** rng.uniform(0.1, 1.1)
    lag = np.r_[0, rng.uniform(0.2, 0.9) ** np.arange(steps - 1)]
    return np.convolve(lag, [1, -zero])[:steps, None, None]


def _lags(rng: Generator, gain: Array, steps: int, delay: int = 1) -> Array:
    decay = np.r_[np.zeros(delay), rng.uniform(0.3, 1.15) ** np.arange(steps - delay)]
    return decay[:, None, None] * gain


def _nearly_singular(rng: Generator) -> Array:
    gain = np.outer(*rng.normal(size=(2, 2))) + 10 ** rng.uniform(-11, -3) * rng.normal(size=(2, 2))
    return _lags(rng, gain, rng.integers(3, 6))


def _tiny_gain(rng: Generator) -> Array:
    """One input is feeble, or feeble on one output, or feeble at first."""
    tiny, kind = 10 ** rng.uniform(-12, -4), rng.integers(3)
    if kind < 2:
        return _lags(rng, np.array([[1, kind], [0, tiny]]), rng.integers(3, 6))
    response = _lags(rng, np.ones((1, 1)), rng.integers(3, 6), delay=2)
    response[1] = tiny**0.4
    return response


def _dead_time(rng: Generator) -> Array:
    steps = rng.integers(6, 15)
    return _lags(rng, rng.normal(size=(1, 1)), steps, delay=steps - rng.integers(0, 5))


def _ordinary(rng: Generator) -> Array:
    return _lags(rng, rng.normal(size=rng.integers(1, 3, 2)), rng.integers(3, 7))


# Each gives an impulse response, steps × outputs × inputs.
PLANTS: dict[str, Callable[[Generator], Array]] = {
    "unstable zero": _unstable_zero,
    "nearly singular": _nearly_singular,
    "tiny gain": _tiny_gain,
    "dead time": _dead_time,
    "ordinary plant": _ordinary,
}


def hard_case(seed: int, bound: str) -> tuple[str, drsls.Problem, list[drsls.Policy]]:
    """The kind of plant, a problem for ``bound``, and policies that may meet its limits."""
    rng = np.random.default_rng([seed, 13])
    kind = list(PLANTS)[seed % len(PLANTS)]
    response = PLANTS[kind](rng)
    steps, q, m = response.shape
    G = sum(np.kron(np.eye(steps, k=-lag), x) for lag, x in enumerate(response))
    theta = np.kron(
        np.tril(rng.choice([0, 0.8]) ** np.abs(np.subtract.outer(*[range(steps)] * 2))), np.eye(q)
    )
    y0 = np.outer(0.8 ** np.arange(steps), rng.normal(size=q) * rng.integers(2)).ravel()
    reference = rng.normal(size=q)
    problem = drsls.Problem(
        plant=drsls.StackedPlant(G, theta, y0, steps - 1),
        horizon=steps - 1,
        samples=rng.normal(0, 10 ** rng.uniform(-2.5, -1), (rng.integers(3, 25), steps * q)),
        cost=_cost(rng, reference, m, bound),
        cvar_tail=0.3 if rng.random() < 0.2 else None,
        **_uncertainty(rng, G, q, bound),
    )
    witnesses = list(_inverses(problem, np.tile(reference, steps) - y0))
    if rng.random() < 0.6:
        problem = _limited(rng, problem, witnesses[rng.integers(len(witnesses))], bound)
    return kind, problem, witnesses


def _cost(rng: Generator, reference: Array, m: int, bound: str) -> drsls.Cost:
    """About half of the input weights are zero, and so are a few of the outputs'."""
    on_y = rng.uniform(0.5, 2, len(reference)) * (rng.random(len(reference)) > 0.1)
    on_u = 10 ** rng.uniform(-9 if rng.random() < 0.4 else -2, -1, m) * (rng.random(m) < 0.5)
    if not (on_y.any() or on_u.any()):
        on_y += 1
    terms = {"output_weights": on_y, "input_weights": on_u, "output_reference": reference}
    if bound == "calibrated" and rng.random() < 0.5:
        return drsls.QuadraticCost(**terms)
    return drsls.NormCost(norm=rng.choice([1, 2, np.inf], p=[0.7, 0.1, 0.2]), **terms)


def _uncertainty(rng: Generator, G: Array, q: int, bound: str) -> dict[str, object]:
    """An error in G makes huge inputs dear, so it is mostly absent or tiny."""
    on_inputs = 10 ** rng.uniform(-12, -2) * (rng.random() < 0.4)
    others = 10 ** rng.uniform(-4, -2, 3) * (rng.random(3) < 0.6)
    if bound != "calibrated":
        return {"uncertainty": drsls.Uncertainty(on_inputs, *others)}
    steps = len(G) // q
    causal = np.kron(np.tri(steps, k=-1), np.ones((q, G.shape[1] // steps)))
    calibration = drsls.Calibration(
        kappa=30 * others[0],
        on_inputs=on_inputs * rng.normal(size=(len(G), 2, G.shape[1])) * causal[:, None],
        constant=others[1] * rng.normal(size=(len(G), 2)),
    )
    return {"uncertainty": drsls.Uncertainty(), "calibration": calibration}


def _inverses(problem: drsls.Problem, target: Array) -> list[drsls.Policy]:
    """Plans that reach ``target``, without feedback and with one that cancels the noise."""
    G, theta, q, m = problem.stacked.G, problem.stacked.Theta, problem.n_outputs, problem.n_inputs
    policies = []
    for cut in _CUTS:
        plan, by_noise = np.linalg.lstsq(G, target, rcond=cut)[0], np.zeros(G.T.shape)
        for column in range(len(G) - q):
            later = slice((column // q + 1) * m, None)
            by_noise[later, column] = np.linalg.lstsq(G[:, later], -theta[:, column], rcond=cut)[0]
        causal = np.kron(np.tri(problem.horizon + 1, k=-1), np.ones((m, q)))
        for phi_u in (0 * causal, causal * (by_noise @ np.linalg.inv(theta))):
            try:
                bias = plan - phi_u @ problem.stacked.y0
                policies.append(drsls.policy_from_responses(problem, phi_u, bias))
            except drsls.InputError:  # K has overflowed.
                continue
    return policies


def _limited(
    rng: Generator, problem: drsls.Problem, witness: drsls.Policy, bound: str
) -> drsls.Problem:
    """Limits on the outputs that the witness just meets, or that are tighter than that."""
    guarantee = drsls.evaluate_policy(problem, witness, bound=bound)
    if not np.isfinite(guarantee.cost):
        return problem
    maps = guarantee.responses
    y = (maps.phi_y @ problem.stacked.y0 + maps.bias_y).reshape(problem.horizon + 1, -1)
    above = np.inf if rng.random() < 0.5 else 0.0

    def within(room: float) -> drsls.Problem:
        return problem.replace(
            limits=drsls.BoxLimits(output_min=y - room, output_max=y + room + above)
        )

    needed = max(x.value for x in drsls.evaluate_policy(within(0.0), witness, bound=bound).limits)
    share = rng.uniform(1.02, 1.5) if rng.random() < 0.8 else rng.uniform(0.1, 0.9)
    return within(share * max(needed, 1e-3))
