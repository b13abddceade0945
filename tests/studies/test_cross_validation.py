"""κ from held-out samples."""

import json

import numpy as np
import pytest
from closed_loop import random_loop

import pyomo_drsls as drsls


def noise_only(samples, **changes):
    problem = drsls.Problem(
        horizon=1,
        plant=drsls.Plant(0, 0, 1, 0),
        initial=drsls.InitialState(0.0),
        samples=samples,
        uncertainty=drsls.Uncertainty(gamma3=0.5),
        cost=drsls.NormCost(output_weights=2.0, input_weights=0.1),
    )
    return problem.replace(**changes)


def test_kappa_is_the_rise_in_cost_over_its_lipschitz_constant():
    # Costs are 2 and 8, so the second sample needs κ = 3. The margin for γ₃ does not count.
    found = drsls.cross_validate_kappa(noise_only([[1, 0], [0, -4]]), folds=2)
    assert [x.kappa for x in found.folds] == pytest.approx([0, 3])
    assert (found.kappa, found.distance) == pytest.approx((3, 5))


def test_a_limit_can_need_more_than_the_cost():
    problem = noise_only([[1, 0], [-1, 0]], limits=drsls.BoxLimits(output_max=5.0))
    assert drsls.cross_validate_kappa(problem, folds=2).kappa == pytest.approx(2)


def test_an_infeasible_fold_is_recorded():
    problem = noise_only([[0, 0], [4, 0]], limits=drsls.BoxLimits(output_max=3.0))
    summary = drsls.cross_validate_kappa(problem, folds=2).to_dict()
    assert [x["status"] for x in summary["folds"]] == ["infeasible", "optimal"]
    assert json.loads(json.dumps(summary, allow_nan=False))["kappa"] == pytest.approx(4)


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_kappa_never_passes_the_wasserstein_distance(bound):
    problem = random_loop(2, samples=12)[0].replace(limits=drsls.BoxLimits(input_min=-20.0))
    found = drsls.cross_validate_kappa(problem, folds=3, bound=bound)
    assert found.kappa > 0
    assert all(x.kappa < x.distance for x in found.folds)


def test_too_few_samples_are_refused():
    with pytest.raises(drsls.InputError, match="folds: expected a whole number from 2 to 3"):
        drsls.cross_validate_kappa(noise_only(np.zeros((3, 2))))
    with pytest.raises(drsls.InputError, match="at least 2 samples"):
        drsls.cross_validate_kappa(noise_only(np.zeros((1, 2))))
