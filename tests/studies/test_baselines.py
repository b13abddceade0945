"""N-SLS and the sample-average design, against CVXPY and the state equations."""

import cvxpy as cp
import numpy as np
import pytest
from closed_loop import random_loop, step_through

import pyomo_drsls as drsls

TIE_BREAKS = ("least-gain", "least-norm", "pure-feedback")


def limited(seed, units=False):
    problem, _ = random_loop(seed, units=units, samples=12)
    offset = problem.channels.input_offset
    return problem.replace(limits=drsls.BoxLimits(input_min=offset - 0.5), grouping="each")


def least_mean_cost(problem, samples):
    plant, steps = problem.stacked, problem.horizon + 1
    causal = np.kron(np.tri(steps, k=-1), np.ones((problem.n_inputs, problem.n_outputs)))
    w = plant.y0[:, None] + plant.Theta @ samples.T
    u = cp.multiply(causal, cp.Variable(causal.shape)) @ w + cp.Variable((len(causal), 1))
    cost = (cp.sum(cp.abs(plant.G @ u + w)) + 0.1 * cp.sum(cp.abs(u))) / len(samples)
    return cp.Problem(cp.Minimize(cost), [cp.mean(u, axis=1) >= -0.5]).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(4))
def test_baselines_match_cvxpy(seed):
    problem = limited(seed)
    nominal, average = drsls.solve_nominal(problem), drsls.solve_sample_average(problem)
    mean = problem.samples.mean(axis=0, keepdims=True)
    assert nominal.objective == pytest.approx(least_mean_cost(problem, mean), rel=1e-5)
    assert average.objective == pytest.approx(least_mean_cost(problem, problem.samples), rel=2e-4)
    for result in (nominal, average):
        assert result.policy.guarantee is None and "not a guarantee" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_tie_breaks_share_one_plan_but_not_one_gain(seed):
    problem = limited(seed, units=True)
    results = [drsls.solve_nominal(problem, tie_break=name) for name in TIE_BREAKS]
    mean = problem.samples.mean(axis=0)
    plans = [step_through(problem, x.policy, problem.plant, mean) for x in results]
    for result, plan in zip(results, plans, strict=True):
        np.testing.assert_allclose(plan, plans[0], atol=1e-7)
        assert result.objective == pytest.approx(results[0].objective)
    assert not results[0].K.any()
    assert len({np.abs(x.K).sum() for x in results}) == len(TIE_BREAKS)


def test_each_tie_break_is_what_its_name_says():
    problem = limited(1)
    q, m = problem.n_outputs, problem.n_inputs
    w = problem.stacked.y0 + problem.stacked.Theta @ problem.samples.mean(axis=0)
    plan, least, pure = (
        drsls.solve_nominal(problem, tie_break=name).guarantee.responses for name in TIE_BREAKS
    )
    for row in range(m, len(plan.bias_u)):
        seen, target = row // m * q, [plan.bias_u[row]]
        for responses, bias in ((least, 1.0), (pure, 0.0)):
            columns = np.r_[w[:seen], np.zeros(len(w) - seen), bias]
            shortest = np.linalg.lstsq(columns[None], target, rcond=None)[0]
            got = np.r_[responses.phi_u[row], responses.bias_u[row]]
            np.testing.assert_allclose(got, shortest, atol=1e-8)


def test_no_feedback_is_taken_from_a_signal_that_is_zero():
    problem = drsls.Problem(
        horizon=3,
        plant=drsls.Plant(0.5, 1, 1, 0.2),
        initial=drsls.InitialState(0.0),
        samples=[[0.1] * 4, [-0.1] * 4],
        uncertainty=drsls.Uncertainty(),
        cost=drsls.NormCost(output_weights=1.0, output_reference=1.0),
    )
    for name in TIE_BREAKS:
        result = drsls.solve_nominal(problem, tie_break=name)
        assert not result.K.any() and result.objective == pytest.approx(1.0)


def test_an_infeasible_baseline_and_an_unknown_tie_break():
    problem = drsls.load_problem("tiny")
    impossible = problem.replace(limits=drsls.BoxLimits(output_max=-5.0))
    for solve in (drsls.solve_nominal, drsls.solve_sample_average):
        result = solve(impossible)
        assert (result.status, result.policy) == ("infeasible", None)
    with pytest.raises(drsls.InputError, match="tie_break: expected one of 'least-gain'"):
        drsls.solve_nominal(problem, tie_break="any")
