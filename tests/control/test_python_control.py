"""The bridge to python-control, against its own simulator and filters."""

import sys

import numpy as np
import pytest
from scipy.signal import tf2ss
from scipy.special import gammainc

import pyomo_drsls as drsls
from pyomo_drsls import InputError, plant_from_control, to_control

ct = pytest.importorskip("control")

MIMO = ct.ss(
    [[0.9, 0.2], [0, 0.7]], [[1, 0], [0.5, 1]], [[1, 0], [1, 1]], [[0.3, 0], [0, 0]], dt=0.5
)
LAG = ct.tf(2, [5, 1])


def pulse_response(plant, steps=12):
    """Outputs × inputs × steps."""
    first_column = plant.stacked(steps - 1).G[:, : plant.n_inputs]
    return first_column.reshape(steps, plant.n_outputs, -1).transpose(1, 2, 0)


def simulated_pulse(system, steps=12):
    return ct.forced_response(system, system.dt * np.arange(steps), np.eye(steps)[0]).outputs


def test_a_state_space_model_keeps_its_states():
    plant = plant_from_control(MIMO, L=[[0.5, 0], [0.1, 0.2]], sample_time=0.5)
    for key in "ABCD":
        np.testing.assert_array_equal(getattr(plant, key), getattr(MIMO, key))
    np.testing.assert_array_equal(plant.L, [[0.5, 0], [0.1, 0.2]])
    assert not plant_from_control(MIMO, L=0).L.any()


def test_a_continuous_lag_is_sampled_with_a_hold():
    response = pulse_response(plant_from_control(LAG, L=0, sample_time=0.5))[0, 0]
    assert np.cumsum(response) == pytest.approx(2 * (1 - np.exp(-0.1 * np.arange(12))))


@pytest.mark.parametrize("gain", [1, 1e-15, 1e9])
def test_a_discrete_transfer_function_in_any_units(gain):
    system = ct.tf([1, 0.5, 0.1], [2, -2.4, 1], 0.1)
    plant = plant_from_control(gain * system, L=0)
    assert pulse_response(plant)[0, 0] / gain == pytest.approx(simulated_pulse(system))


def test_a_transfer_matrix_whose_entries_share_an_integrator():
    numerators = [[[1], [-2], [0]], [[0.5], [1, 1], [3]]]
    denominators = [[[1, 0], [4, 1, 0], [1]], [[2, 1], [2, 1], [1]]]
    system = ct.tf(numerators, denominators)
    plant = plant_from_control(system, sample_time=0.3, input_noise=1, measurement_noise=0.1)
    assert plant.n_states == 3
    for row, column in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        expected = simulated_pulse(ct.ss(system[row, column]).sample(0.3))
        assert pulse_response(plant)[row, column] == pytest.approx(expected, abs=1e-9)
    np.testing.assert_array_equal(plant.D[:, 2], [0, 3])


def test_a_static_gain():
    plant = plant_from_control(ct.tf(3, 1), measurement_noise=1)
    np.testing.assert_array_equal(plant.stacked(2).G, 3 * np.eye(3))


def test_the_gain_is_that_of_python_controls_kalman_filter():
    Q, R = [[0.2, 0.05], [0.05, 0.1]], [0.3, 0.01]
    plant = plant_from_control(MIMO, process_noise=Q, measurement_noise=R)
    np.testing.assert_allclose(plant.L, ct.dlqe(MIMO.A, np.eye(2), MIMO.C, Q, np.diag(R))[0])


def test_input_noise_that_feeds_through_leaves_white_innovations():
    system = ct.ss(0.8, 1, 1, 2, dt=1)
    plant = plant_from_control(system, input_noise=1, measurement_noise=0.04)
    d, v = np.random.default_rng(0).standard_normal((2, 5000))
    state, innovations = np.zeros(1), []
    for y in ct.forced_response(system, None, d).outputs + 0.2 * v:
        innovations.append(y - state[0])
        state = plant.next_state(state, np.zeros(1), np.array([y]))
    assert abs(np.corrcoef(innovations[1:], innovations[:-1])[0, 1]) < 0.04


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (LAG, {"L": 0}, "sample_time: missing"),
        (LAG, {"L": 0, "sample_time": -1}, "sample_time: expected a number above 0"),
        (MIMO, {"L": 0, "sample_time": 2}, "sample_time: expected 0.5"),
        (MIMO, {}, "got neither"),
        (MIMO, {"L": 0, "measurement_noise": 1}, "got both"),
        (MIMO, {"L": [1, 2, 3]}, "L: expected"),
        (MIMO, {"process_noise": 1}, "measurement_noise: missing"),
        (MIMO, {"measurement_noise": [1e6, -1e-6]}, "measurement_noise: expected a covariance"),
        (ct.ss(2, 1, 0, 0, dt=1), {"measurement_noise": 1}, "no stable predictor"),
        (ct.ss(0.5, 1, 1, 0, dt=None), {"L": 0}, "time base"),
        (ct.tf([1, 0, 0], [1, 1], 1), {"L": 0}, "more zeros than poles"),
        (np.eye(2), {"L": 0}, "StateSpace or TransferFunction"),
    ],
)
def test_bad_models_are_refused(system, options, message):
    with pytest.raises(InputError, match=message):
        plant_from_control(system, **options)


def test_a_missing_extra_gives_the_pip_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(drsls.MissingExtraError, match=r"pyomo-drsls\[control\]"):
        plant_from_control(MIMO, L=0)


@pytest.fixture
def policy():
    random = np.random.default_rng(0)
    K = random.standard_normal((10, 10)) * np.kron(np.tri(5, k=-1), np.ones((2, 2)))
    channels = drsls.Channels(["T (°C)", "tank.level"], ["a", "b"])
    return drsls.Policy(K, random.standard_normal(10), 4, channels=channels)


def test_a_policy_in_the_simulator_gives_the_closed_form_response(policy):
    system = to_control(policy)
    assert (system.input_labels, system.output_labels) == (["T (°C)", "tank_level"], ["a", "b"])
    loop = ct.feedback(MIMO, system, sign=+1)
    start = [[1, -1], np.zeros(system.nstates)]
    outputs = ct.input_output_response(loop, 0.5 * np.arange(5), 0, start).outputs
    stacked = plant_from_control(MIMO, L=0).stacked(4, [1, -1])
    expected = np.linalg.solve(np.eye(10) - stacked.G @ policy.K, stacked.G @ policy.p + stacked.y0)
    np.testing.assert_allclose(outputs.T.ravel(), expected, atol=1e-12)
    with pytest.raises(InputError, match="covers steps 0 to 4"):
        ct.input_output_response(loop, 0.5 * np.arange(6), 0, start)


def test_only_controllers_are_converted(policy):
    with pytest.raises(InputError, match="controller: expected a Policy"):
        to_control(None)
    with pytest.raises(InputError, match="on_step"):
        to_control(policy, on_step=print)


@pytest.fixture
def problem():
    return drsls.Problem(
        horizon=3,
        plant=drsls.Plant(0.9, 1, 1, 0.6),
        initial=drsls.InitialState([2]),
        samples=np.random.default_rng(0).normal(0, 0.05, (8, 4)),
        uncertainty=drsls.Uncertainty(0.01, 0.01, 0.01, 0.01),
        cost=drsls.NormCost(output_weights=1, input_weights=0.1),
    )


def run_loop(system, steps):
    loop = ct.interconnect(
        [ct.ss(0.95, 0.8, 1, 0, dt=1, inputs="u1", outputs="y1"), system], inputs=[], outputs="u1"
    )
    return ct.input_output_response(loop, np.arange(steps), 0, [2, 0]).outputs.ravel()


def test_a_receding_horizon_steps_once_a_sample_as_in_a_plain_loop(problem):
    controller, state, measured, expected = drsls.RecedingHorizonController(problem), 2.0, None, []
    for _ in range(6):
        expected.append(controller.step(measured).input[0])
        measured, state = state, 0.95 * state + 0.8 * expected[-1]
    steps = []
    system = to_control(controller, on_step=steps.append)
    for runs in (1, 2):
        assert run_loop(system, 6) == pytest.approx(expected, abs=1e-3)
        assert len(steps) == 6 * runs
    with pytest.raises(InputError, match="one step after another"):
        system.output(0, [3], [0])


def test_a_step_with_no_guarantee_is_not_silent(problem):
    system = to_control(drsls.RecedingHorizonController(problem, clip=(-0.1, 0.1)))
    with pytest.warns(drsls.DRSLSWarning, match="step 0 is not guaranteed.*clipped") as caught:
        assert run_loop(system, 3) == pytest.approx([-0.1] * 3)
    assert len(caught) == 1


def pulses(plant, through):
    return np.array([plant.C @ np.linalg.matrix_power(plant.A, k) @ through for k in range(12)])


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("unit", [1e-5, 1, 36_000])
@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_a_plant_does_not_depend_on_the_unit_of_time(unit, form):
    def plant(tau):
        lags = form(1 / (tau * ct.tf("s") + 1) ** 5)
        return drsls.plant_from_control(
            lags, sample_time=tau / 2, input_noise=1, measurement_noise=0.01
        )

    found, in_own_unit = plant(unit), plant(1)
    steps = np.cumsum(pulses(found, found.B))
    np.testing.assert_allclose(steps, gammainc(5, np.arange(1, 13) / 2), atol=1e-10)
    np.testing.assert_allclose(
        pulses(found, found.L), pulses(in_own_unit, in_own_unit.L), atol=1e-8
    )


@pytest.mark.parametrize("unit", [1e-4, 7200])
def test_a_transfer_matrix_with_dead_time_does_not_either(unit):
    def response(tau):
        delayed = ct.tf(*ct.pade(tau, 6)) * ct.tf(2, [4 * tau, 1])
        both = ct.tf([[delayed.num[0][0], [1]]], [[delayed.den[0][0], [tau, 0]]])
        plant = drsls.plant_from_control(both, sample_time=tau / 2, L=0)
        return np.cumsum(pulses(plant, plant.B)[:, 0], axis=0)

    delayed = ct.step_response(ct.tf(*ct.pade(1, 6)) * ct.tf(2, [4, 1]), np.arange(13) / 2)
    np.testing.assert_allclose(response(unit), np.c_[delayed.outputs, delayed.time][1:], atol=1e-8)


def test_a_gain_given_with_a_transfer_function_acts_on_scipy_s_states():
    system = ct.tf([1, 3], [20, 9, 1])
    plant = drsls.plant_from_control(system, sample_time=2, L=[0.1, 0.2])
    expected = ct.ss(*tf2ss([1, 3], [20, 9, 1])).sample(2)
    for name in "ABC":
        np.testing.assert_allclose(getattr(plant, name), getattr(expected, name), atol=1e-12)


def test_current_readings_close_the_same_loop_as_stepping_by_hand():
    problem = drsls.load_problem("tiny").replace(limits=())
    controller = drsls.RecedingHorizonController(problem, margins="adaptive", readings="current")
    plant, seen = ct.ss(1.1, 1, 1, 0, True, inputs="u1", outputs="y1"), []
    ours = drsls.to_control(controller, on_step=seen.append)
    loop = ct.interconnect([plant, ours], inplist=[], outlist=["y1"])
    outputs = ct.input_output_response(loop, np.arange(6), 0, X0=[2, 0]).outputs.ravel()
    controller.reset()
    by_hand = [2.0]
    for _ in range(5):
        by_hand.append(1.1 * by_hand[-1] + controller.step(by_hand[-1]).input[0])
    assert outputs == pytest.approx(by_hand, abs=1e-6) and len(seen) == 6


def test_the_kalman_gain_does_not_depend_on_the_units():
    def gain(unit):
        system = ct.ss([[1, 0.1], [0, 1]], [[0.005 * unit], [0.1 * unit]], [[1, 0]], 0, 0.1)
        return drsls.plant_from_control(system, input_noise=1, measurement_noise=unit**2 / 100).L

    for unit in (1e-9, 1, 1e9):
        assert gain(unit).ravel() == pytest.approx([0.44, 0.8])
