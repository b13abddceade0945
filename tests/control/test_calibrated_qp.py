"""A certified step by QPs, against the certificate and the cone program."""

import numpy as np
import pytest
import random_loops

import pyomo_drsls as drsls
from pyomo_drsls._bounds.calibrated.certificate import bound_maxima
from pyomo_drsls._bounds.guarantee import certify
from pyomo_drsls._control.certified.limit_groups import LimitGroups, tails_of
from pyomo_drsls._design.budget import Budget
from pyomo_drsls._design.plans.program import best_plan
from pyomo_drsls._policy.responses import policy_of


def compared(seed):
    """For each step that a QP solved: its cost over the certificate's, and the cone program's."""
    case = random_loops.draw(seed)
    case.is_calibrated = case.is_quadratic = True
    case.options = {x: case.options[x] for x in ("readings", "offset_free")} | {"terminal": False}
    for now in random_loops.run(case)[1::3]:
        running = now.controller._planner._running
        solution, scaled = running.solution, running.horizon.problem._calibrated
        if solution.edges is not None and solution.objective is not None:
            bias = solution.inputs.ravel() - solution.phi_u @ scaled.mean_disturbance
            checked = certify(scaled, policy_of(scaled, solution.phi_u, bias), "calibrated", {})
            assert checked.holds
            band = now.step.plan.upper[int(case.options["readings"] == "current")]
            assert now.step.clipped or now.step.upper == pytest.approx(band, abs=1e-9)
            best = best_plan(scaled, solution.phi_u, Budget()).value
            yield solution.objective / checked.cost, solution.objective / best


def test_a_step_passes_the_certificate_and_costs_at_most_two_percent_more():
    certificate, cones = np.transpose([x for seed in range(12) for x in compared(seed)])
    assert len(cones) > 20 and certificate == pytest.approx(1, rel=1e-9)
    assert 0.99 < cones.min() <= cones.max() < 1.02


@pytest.mark.parametrize("tail", [0.02, 0.2, 1.0])
def test_the_quick_check_of_a_group_is_never_below_the_bound(tail):
    random, steps = np.random.default_rng(0), 60
    deviations = random.standard_t(3, (3 * steps, 300)) * random.choice([0, 0.1, 1], (3 * steps, 1))
    deviations -= deviations.mean(axis=1, keepdims=True)
    room, margins = random.exponential(4, (2, 3 * steps)), random.exponential(0.5, 3 * steps)
    room[0] += random.choice([0, 30], 3 * steps, p=[0.2, 0.8])
    groups = LimitGroups(np.ones((2, steps, 3), dtype=bool), "step", np.ones(3))
    tails = tails_of(deviations, tail).of(groups.rows)
    bounds, units = groups.check(-room.take(groups.rows), margins[groups.places], tails)
    samples = np.maximum(-deviations - room[0][:, None], deviations - room[1][:, None])
    exact = bound_maxima(samples, margins, np.arange(3 * steps) // 3, tail)
    assert (bounds * units >= exact - 1e-8).all() and np.median(bounds * units - exact) < 0.1


def test_current_readings_get_the_model_error_of_the_next_horizon():
    """So their band is the one that the next step would give with previous readings."""
    random = np.random.default_rng(0)
    inputs, weather = random.uniform(0, 1, (2, 150)).repeat(3, axis=1)
    outputs = np.zeros(450)
    for t in range(1, 450):
        outputs[t] = 0.8 * outputs[t - 1] + inputs[t - 1] + weather[t - 1] + random.normal(0, 0.1)
    log = drsls.Log(inputs, outputs, disturbances=weather)
    cost = drsls.QuadraticCost(output_weights=1, output_reference=9, input_rate_weights=0.1)
    problem = drsls.identify(log, horizon=4, feedthrough=False).problem.replace(cost=cost)
    current = drsls.RecedingHorizonController(problem, readings="current")
    previous = drsls.RecedingHorizonController(problem)
    previous.step(forecast=2)
    for reading in outputs[-1] + np.array([0.1, 1.0, 2.0]):
        now = current.step(reading, forecast=2)
        later = previous.step(reading, applied=now.input)
        assert [now.lower, now.upper] == pytest.approx(np.array([later.lower, later.upper]))
