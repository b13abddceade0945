"""How long a past window must be."""

import numpy as np
import pytest

import pyomo_drsls as drsls


def test_closed_forms():
    assert drsls.past_window_length(drsls.Plant(A=1.1, B=1, C=1, L=0.6)) == 10
    assert drsls.past_window_length(drsls.Plant(A=1.1, B=1, C=1, L=0.6), tolerance=0.3) == 2
    three_lags = drsls.Plant.from_predictor(np.full((3, 1, 1), 0.3), np.ones((3, 1, 1)))
    assert drsls.past_window_length(three_lags) == 3


def test_the_window_recovers_the_free_response_of_a_plant_that_was_not_at_rest():
    plant = drsls.Plant([[0.9, 1.0], [0.0, 0.8]], [0, 1], [1, 0], [0.5, 0.05], 0.3)
    rng, state = np.random.default_rng(0), np.array([0.5, -0.5])
    inputs, outputs = rng.normal(size=drsls.past_window_length(plant, tolerance=1e-6)), []
    for u in inputs:
        outputs.append(state[0] + 0.3 * u)
        state = plant.A @ state + plant.B[:, 0] * u
    problem = drsls.Problem(
        horizon=1,
        plant=plant,
        initial=drsls.PastWindow(inputs, outputs),
        samples=np.zeros(2),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.NormCost(output_weights=1.0),
    )
    assert 1e-9 < np.abs(problem.stacked.y0 - [state[0], plant.A[0] @ state]).max() <= 1e-6


def test_a_predictor_that_never_forgets_is_refused():
    with pytest.raises(drsls.InputError, match=r"plant: A − LC \(spectral radius 1\)"):
        drsls.past_window_length(drsls.Plant(1, 1, 1, 0))
    with pytest.raises(drsls.InputError, match="tolerance: expected a number above 0"):
        drsls.past_window_length(drsls.Plant(0.5, 1, 1, 0), tolerance=0)
