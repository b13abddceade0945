"""With no uncertainty and no limits, the calibrated optimum is that of finite-horizon LQG."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import pyomo_drsls as drsls


def riccati_cost(plant, state, covariance, Q, R, terminal, horizon):
    """The least expected cost. The outputs up to step t − 1 give the innovation form's state."""
    A, B, C, D, L = plant.A, plant.B, plant.C, plant.D, plant.L
    P, from_noise = np.zeros(A.shape), 0.0
    for weights in [terminal] + [Q] * horizon:
        from_noise += np.trace((weights + L.T @ P @ L) @ covariance)
        cross = D.T @ weights @ C + B.T @ P @ A
        curvature = R + D.T @ weights @ D + B.T @ P @ B
        P = C.T @ weights @ C + A.T @ P @ A - cross.T @ np.linalg.solve(curvature, cross)
    return state @ P @ state + from_noise


@pytest.mark.parametrize(
    ("states", "outputs", "inputs", "radius", "feedthrough"),
    [(1, 1, 1, 1.2, 0), (3, 1, 1, 0.9, 1), (3, 2, 2, 1.1, 0), (4, 3, 2, 0.95, 1)],
)
def test_objective_equals_riccatis(states, outputs, inputs, radius, feedthrough):
    rng, horizon = np.random.default_rng(states + outputs), 6
    A = rng.normal(size=(states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    shapes = (states, inputs), (outputs, states), (outputs, inputs)
    B, C, D = (rng.normal(size=shape) for shape in shapes)
    P = solve_discrete_are(A.T, C.T, np.eye(states), np.eye(outputs))
    L = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(outputs))
    plant = drsls.Plant(A, B, C, L, feedthrough * D)
    Q, terminal, R = ((x := rng.normal(size=(n, n + 2))) @ x.T for n in (outputs, outputs, inputs))
    state, root = rng.normal(size=states), rng.normal(0, 0.3, (outputs, outputs))
    # These samples have exactly the mean and the covariance of white noise.
    axes = np.sqrt((horizon + 1) * outputs) * np.kron(np.eye(horizon + 1), root.T)
    problem = drsls.Problem(
        horizon=horizon,
        plant=plant,
        initial=drsls.InitialState(state),
        samples=np.vstack([axes, -axes]),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=Q, input_weights=R, terminal_weights=terminal),
    )
    expected = riccati_cost(plant, state, root @ root.T, Q, R, terminal, horizon)
    result = drsls.solve_joint(problem)
    assert (result.status, result.bound) == ("optimal", "calibrated")
    assert result.objective == pytest.approx(expected, rel=1e-4)
    assert drsls.simulate(problem, result.policy).mean_cost == pytest.approx(expected, rel=1e-4)
