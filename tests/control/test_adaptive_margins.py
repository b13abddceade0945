"""Adaptive margins in closed loop, and the plan against an independent statement of it."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from loops import first_order

import pyomo_drsls as drsls

NOISE = 0.02


def adaptive(options=(), **changes):
    arguments = {
        "horizon": 6,
        "samples": np.random.default_rng(0).normal(0, NOISE, (300, 7)),
        "cost": drsls.QuadraticCost(
            output_weights=1, output_reference=1.2, input_rate_weights=0.05
        ),
        "limits": drsls.BoxLimits(output_max=1, input_min=0, input_max=2),
        "cvar_tail": 0.05,
    }
    options = {"margins": "adaptive", "readings": "current"} | dict(options)
    return drsls.RecedingHorizonController(first_order(**arguments | changes), **options)


def closed_loop(controller, steps, gain=0.5, load=0.0, noise=NOISE, state=0.0):
    """On a plant that is not the model. Its gain, load and noise may have a value for each step."""
    random, record = np.random.default_rng(1), []
    for b, w, size in np.broadcast(gain, load, noise * np.ones(steps)):
        reading = state + random.normal(0, size)
        record.append((reading, step := controller.step(reading)))
        state = 0.8 * state + b * step.input[0] + w + random.normal(0, size / 3)
    outputs, taken = zip(*record, strict=True)
    return np.array(outputs), taken


@pytest.mark.parametrize("rate", [0.02, 0.05, 0.2])
def test_the_rate_holds_under_a_drifting_gain_and_changing_noise(rate):
    controller, time = adaptive(cvar_tail=rate), np.arange(4000)
    noise = NOISE * np.repeat([1, 3, 0.5, 2], 1000)
    outputs, steps = closed_loop(controller, 4000, 0.5 + 0.15 * np.sin(time / 300), noise=noise)
    violations = controller.violations
    assert np.mean(outputs > 1) == pytest.approx(rate, abs=0.015)
    assert violations.count.tolist() == [[0], [np.sum(outputs > 1)]]
    assert violations.count[1] <= violations.bound[1] <= rate * 4000 + 45
    assert not any(step.guaranteed for step in steps)


def test_a_limit_that_cannot_be_kept_is_reported_and_winds_nothing_up():
    controller = adaptive()
    outputs, steps = closed_loop(controller, 500, load=np.repeat([0, 0.4, 0], [100, 300, 100]))
    assert steps[300].status == "recovery" and "no margin can keep y1 ≤ 1" in steps[300].message
    assert steps[300].input == pytest.approx(0, abs=1e-9)
    violations = controller.violations
    assert 290 < violations.unavoidable[1, 0] <= violations.count[1, 0] <= violations.bound[1, 0]
    assert outputs[-40:].mean() > 1 - 4 * NOISE and not steps[-1].message


def test_counting_starts_at_the_first_reading_inside():
    controller = adaptive(initial=drsls.InitialState(5))
    outputs, _ = closed_loop(controller, 30, state=5.0)
    assert outputs[5] > 1 and controller.violations.count[1, 0] == np.sum(
        outputs[np.argmax(outputs <= 1) :] > 1
    )


@pytest.mark.parametrize("readings", ["previous", "current"])
def test_a_polytope_on_an_output_and_an_input_keeps_its_rate(readings):
    limits = (
        drsls.PolytopeLimits(outputs=1, inputs=0.5, bounds=1),
        drsls.RateLimits(input_rate_max=0.3),
    )
    loop = drsls.run_closed_loop(adaptive({"readings": readings}, limits=limits), steps=400)
    broken = loop.outputs + 0.5 * loop.inputs > 1
    assert loop.violations.polytope_count.tolist() == [broken[:-1].sum()] and broken.mean() < 0.06
    assert (
        np.mean(loop.outputs + 0.5 * loop.inputs) > 0.92
        and np.diff(loop.inputs.T).max() <= 0.3 + 1e-12
    )


@pytest.mark.parametrize(
    "cost, stated",
    [
        (
            drsls.QuadraticCost(
                output_weights=2, output_reference=1.2, input_weights=0.1, input_rate_weights=1
            ),
            lambda y, u, du: (
                2 * cp.sum_squares(y - 1.2) + 0.1 * cp.sum_squares(u) + cp.sum_squares(du)
            ),
        ),
        (
            drsls.LinearCost(output_weights=-1, input_weights=[0, 3, 0.1, 2, 0.1, 0.2, 1]),
            lambda y, u, du: u @ [0, 3, 0.1, 2, 0.1, 0.2, 1] - cp.sum(y),
        ),
        (
            drsls.NormCost(output_weights=1, output_reference=1.2, norm=2)
            + drsls.RateCost(weights=0.3),
            lambda y, u, du: cp.norm(y - 1.2) + 0.3 * cp.norm1(du),
        ),
        (
            drsls.NormCost(input_weights=2, norm=np.inf)
            + drsls.NormCost(output_weights=1, output_reference=2),
            lambda y, u, du: 2 * cp.norm_inf(u) + cp.norm1(y - 2),
        ),
    ],
)
@pytest.mark.parametrize("previous, moves", [(None, None), (0.2, None), (0.2, [1, 2, 1])])
def test_the_plan_is_that_of_cvxpy(cost, stated, previous, moves):
    controller = adaptive({"terminal": False, "moves": moves}, cost=cost, previous_input=previous)
    plan, load = controller.step(0.05).plan, controller.load[0]
    u, state, outputs = cp.Variable(7), 0.0, []
    for step, error in enumerate([0.05] + [load] * 6):
        outputs.append(state + error)
        state = 0.8 * state + 0.5 * u[step] + 0.3 * error
    y, du = cp.hstack(outputs), cp.diff(u if previous is None else cp.hstack([previous, u]))
    rows = [u >= 0, u <= 2, y <= 1 - controller.violations.margin[1, 0]]
    rows += [u[t] == u[t - 1] for t in (2, 4, 5, 6) if moves]
    best = cp.Problem(cp.Minimize(stated(y, u, du)), rows).solve(solver="CLARABEL")
    u.value = plan.inputs[:, 0]
    assert (
        plan.outputs[:, 0] == pytest.approx(y.value)
        and max(np.max(x.violation()) for x in rows) < 2e-3
    )
    assert stated(y, u, du).value == pytest.approx(best, rel=3e-3, abs=1e-3)
    assert (plan.lower[1:] < plan.outputs[1:]).all() and (plan.upper[1:] > plan.outputs[1:]).all()


def test_what_is_not_supported_is_refused_by_name():
    for name, change in {
        "MaxAffineCost": {"cost": drsls.MaxAffineCost(outputs=[[1], [-1]])},
        "CostLimit": {"limits": drsls.CostLimit(cost=drsls.NormCost(input_weights=1), bound=9)},
    }.items():
        with pytest.raises(drsls.InputError, match=name):
            adaptive(**change)
        with pytest.raises(drsls.InputError, match=name):
            adaptive().update(**change)
    for key, value in [("bound", "sharp"), ("prove", True), ("moves", [4, 4]), ("terminal", "yes")]:
        with pytest.raises(drsls.InputError, match=key):
            adaptive({key: value})
    with pytest.raises(drsls.InputError, match="readings: with feedthrough"):
        adaptive(plant=drsls.Plant(0.8, 0.5, 1, 0.3, 0.1))
    with pytest.raises(drsls.InputError, match=r"terminal: .*QuadraticCost"):
        adaptive({"terminal": True}, cost=drsls.NormCost(output_weights=1))


def test_a_pickled_controller_and_its_steps_go_on_alike():
    controller = adaptive()
    _, steps = closed_loop(controller, 40)
    twin, step = pickle.loads(pickle.dumps((controller, steps[-1])))
    assert step.plan.inputs == pytest.approx(steps[-1].plan.inputs)
    assert closed_loop(twin, 20, state=1.0)[0] == pytest.approx(
        closed_loop(controller, 20, state=1.0)[0]
    )
