"""Cases in which a guarantee would be false: each is charged for, or is said not to apply."""

import warnings

import numpy as np
import pytest

import pyomo_drsls as drsls

BOUNDS = ("theorem", "sharp", "calibrated")
T = 4


def problem(**changes):
    return drsls.Problem(
        **{
            "horizon": T,
            "plant": drsls.Plant(A=0.95, B=0.1, C=1, L=0.05),
            "initial": drsls.InitialState(0),
            "samples": np.random.default_rng(0).normal(0, 0.05, (40, T + 1)),
            "uncertainty": drsls.Uncertainty(),
            "cost": drsls.NormCost(output_weights=1, input_weights=0.01, output_reference=1),
        }
        | changes
    )


def plan(inputs):
    return drsls.Policy(np.zeros((T + 1, T + 1)), np.broadcast_to(inputs, T + 1), T)


def reasons(problem, bound="calibrated"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = drsls.evaluate_policy(problem, plan(0), bound=bound).failed_assumptions
    assert [str(x.message) for x in caught] == [f"the guarantee does not apply: {x}" for x in found]
    return "; ".join(found)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    "limits",
    [
        drsls.BoxLimits(input_min=-1, input_max=1),
        drsls.BoxLimits(input_min=-1e20, input_max=1),
        drsls.RateLimits(input_rate_max=1),
        drsls.PolytopeLimits(inputs=2, bounds=2),
        drsls.CostLimit(cost=drsls.NormCost(input_weights=1, norm=np.inf), bound=1),
    ],
)
def test_a_weak_input_earns_no_tolerance(limits, bound):
    weak = problem(plant=drsls.Plant(A=0.9, B=1e-12, C=1, L=0.5), limits=limits, previous_input=0)
    for size, holds in ((1 + 1e-9, True), (1.001, False)):
        assert drsls.evaluate_policy(weak, plan(size), bound=bound).holds == holds
    assert drsls.simulate(weak, plan(1.001), bound=bound).violation_rate == 1


def test_a_huge_input_at_another_step_earns_no_tolerance():
    weak = problem(
        plant=drsls.Plant(A=0.9, B=1e-12, C=1, L=0.5), limits=drsls.BoxLimits(input_max=1)
    )
    for first, holds in ((1, True), (1.001, False)):
        assert drsls.evaluate_policy(weak, plan([first, 0, 0, 0, -1e7])).holds == holds


def test_a_bound_that_is_a_way_to_write_zero_keeps_its_tolerance():
    assert drsls.evaluate_policy(problem(limits=drsls.BoxLimits(input_min=1e-12)), plan(0)).holds


def test_a_weak_input_is_held_to_a_limit_of_zero():
    limits = drsls.BoxLimits(input_min=0, input_max=1)
    weak = problem(plant=drsls.Plant(A=0.9, B=1e-12, C=1, L=0.5), limits=limits)
    assert not drsls.evaluate_policy(weak, plan(-0.001)).holds


def test_the_rounding_of_a_large_output_hides_no_violation_of_an_input():
    mixed = problem(
        plant=drsls.Plant(A=1, B=1e9, C=1, L=0),
        initial=drsls.InitialState(1e9),
        samples=np.zeros((1, T + 1)),
        limits=drsls.BoxLimits(output_max=1e9 - 20, input_max=1),
    )
    assert drsls.evaluate_policy(mixed, plan([0, 0, 0, 0, 1])).holds
    assert not drsls.evaluate_policy(mixed, plan([0, 0, 0, 0, 2])).holds


def test_a_limit_that_stands_for_none_is_still_checked_and_adds_no_margin():
    def limits(top, inputs=0.0):
        box = drsls.BoxLimits(output_max=top, input_max=1e30 if inputs else 1)
        given = problem(limits=box, uncertainty=drsls.Uncertainty(kappa=0.1))
        return drsls.evaluate_policy(given, plan(inputs), bound="sharp").limits

    *near, distant = limits(1e15)
    assert tuple(near) == limits(np.inf)
    assert (distant.name, distant.met) == ("distant limits", True)
    assert not limits(1e15, inputs=1e17)[-1].met


def test_samples_must_vary_in_every_direction():
    draws = np.random.default_rng(1).normal(0, 0.05, (40, T + 1))
    kappa = drsls.Calibration(kappa=0.2)
    for few in (draws[:1], draws[: T + 1], np.tile(draws[:3], (20, 1)), [*draws[:4], *-draws[:4]]):
        assert "too few samples" in reasons(problem(samples=few, calibration=kappa))
        assert reasons(problem(calibration=drsls.Calibration(kappa=0.2, errors=few)))
        # Without κ the samples are taken as exact, and the radii's κ is in the signals' units.
        assert not reasons(problem(samples=few))
        assert not reasons(problem(samples=few, calibration=kappa), "sharp")
    for enough in (draws[: T + 2], 0 * draws, draws[:, :1] * np.ones(T + 1)):
        assert not reasons(problem(samples=enough, calibration=kappa))


def test_a_result_and_its_policy_say_that_the_guarantee_does_not_apply():
    few = problem(samples=problem().samples[:3], calibration=drsls.Calibration(kappa=0.2))
    with pytest.warns(drsls.DRSLSWarning, match="too few samples"):
        result = drsls.solve_joint(few)
    (reason,) = result.guarantee.failed_assumptions
    assert reason in result.message
    assert result.policy.guarantee["failed_assumptions"] == [reason]


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_past_window_must_let_the_predictor_forget(bound, unit):
    plant = drsls.Plant(A=0.95, B=0.1, C=unit, L=0.05 / unit)

    def steady(rows, **changes):
        """y = 1 and u = 0.5 are a steady state, so the true y₀ starts at 1."""
        window = drsls.PastWindow(np.full(rows, 0.5), np.full(rows, unit))
        cost, samples = drsls.NormCost(output_weights=1), unit * problem().samples
        return problem(plant=plant, initial=window, samples=samples, cost=cost, **changes)

    for rows in (3, 30, drsls.past_window_length(plant)):
        is_biased = 1 - steady(rows).stacked.y0[0] / unit > 0.01
        assert ("past window" in reasons(steady(rows), bound)) == is_biased == (rows <= 30)
    covered = {
        "uncertainty": drsls.Uncertainty(gamma3=4 * unit),
        "calibration": drsls.Calibration(constant=np.full((T + 1, 1), 0.8 * unit)),
    }
    assert not reasons(steady(3, **covered), bound)


def test_a_predictor_needs_a_row_for_each_lag():
    plant = drsls.Plant.from_predictor([[[0.2]], [[0.1]], [[0.5]]], [[[1.0]]] * 3)
    for rows in (2, 3):
        window = drsls.PastWindow(np.ones(rows), np.ones(rows))
        assert bool(reasons(problem(plant=plant, initial=window))) == (rows < 3)


@pytest.mark.parametrize("bias", [0, 2])
def test_model_error_is_charged_on_the_errors_of_the_forecast(bias):
    def plant(gain):
        return drsls.Plant(A=0.5, B=1, C=1, L=0.5, E=gain)

    H = plant(1)._free_maps(T)[1]
    given = problem(
        plant=plant(1),
        calibration=drsls.Calibration(on_forecast=0.5 * H[:, None, :]),
        cost=drsls.QuadraticCost(output_weights=1, input_weights=0.001, output_reference=10),
        limits=drsls.BoxLimits(output_max=5),
        cvar_tail=0.1,
        forecast=0,
        forecast_errors=np.random.default_rng(2).normal(bias, 1, (40, T + 1)),
    )
    result = drsls.solve_joint(given)
    runs = drsls.simulate(given, result.policy, plant=[plant(0.5), plant(1.5)])
    assert -1.5 < runs.group_values.max() <= 0
    assert runs.plant_costs.max() <= result.objective
    found = drsls.verify(given, result.policy, starts=2)
    assert found.consistent
    assert max(x.reached for x in found.limits) >= runs.group_values.max() - 1e-9
