"""Policies from the solver, run through the state equations on right and wrong plants."""

import numpy as np
import pytest
from closed_loop import error_norms, predicted, random_loop, step_through, within_kappa

import pyomo_drsls as drsls


def design_problem(seed):
    """Small radii, so that feedback pays, and input limits around the operating point."""
    problem, _ = random_loop(seed, past=seed % 3 == 0, units=seed % 2, samples=10)
    offset = problem.channels.input_offset
    return problem.replace(
        uncertainty=problem.uncertainty.scaled(0.02),
        limits=drsls.BoxLimits(input_min=offset - 0.6, input_max=offset + 0.6),
    )


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
@pytest.mark.parametrize("seed", [0, 2, 3, 5, 6, 8, 10, 11, 12])
def test_a_designed_policy_does_what_was_predicted_and_promised(seed, bound):
    problem = design_problem(seed)
    assert problem.n_inputs != problem.n_outputs and problem.plant.D.all()
    result = drsls.solve_joint(problem, bound=bound, gap=1e-2)
    policy, split = result.policy, problem.samples.shape[1]
    assert np.abs(policy.K).max() > 1e-3, "the case should exercise feedback"

    runs = [step_through(problem, policy, problem.plant, e) for e in problem.samples]
    expected = predicted(problem, result.guarantee.responses, problem.stacked)
    np.testing.assert_allclose(expected, runs, atol=1e-9)

    rng, radii = np.random.default_rng(seed), problem.uncertainty
    for plant in drsls.perturbed_plants(problem, 4, seed=seed):
        assert np.all(error_norms(problem, plant) <= [radii.gamma1, radii.gamma2, radii.gamma3])
        noise = within_kappa(problem, rng)
        runs = np.array([step_through(problem, policy, plant, e) for e in noise])
        y, u = runs[:, :split], runs[:, split:]
        assert (np.abs(y).sum(axis=1) + 0.1 * np.abs(u).sum(axis=1)).mean() <= result.objective
        beyond = np.abs(u.reshape(len(u), -1, problem.n_inputs) - problem.channels.input_offset)
        worst = ((beyond - 0.6) / problem.channels.input_scale).max(axis=2)
        assert worst.mean(axis=0).max() <= 1e-6
        shift = drsls.distribution_shift(problem, policy, plant, innovations=noise)
        assert shift.measured <= shift.bound <= result.epsilon
