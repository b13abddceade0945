"""Memory, delay and pattern of the feedback."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from calibrated_peer import CalibratedPeer
from cvxpy_peer import Peer
from peer_problem import allowed_feedback
from references import reference

import pyomo_drsls as drsls
from pyomo_drsls import Feedback

POINTS = {"theorem": {"rho": 0.01, "sigma": 2.5}, "sharp": {"delta": 0.05}}
STRUCTURES = {
    "memory": Feedback(memory=1),
    "delay": Feedback(delay=2),
    "pattern": Feedback(pattern=[[True, False], [False, True]]),
    "all three": Feedback(memory=2, delay=[[1, 2], [3, 1]], pattern=[[1, 1], [0, 1]]),
}


def coupled(**changes):
    """Two outputs and two inputs, with noise that persists, so that all feedback pays."""
    return drsls.Problem(
        horizon=4,
        plant=drsls.Plant(
            A=[[1.0, 0.4], [0.3, 0.9]], B=[[1.0, 0.3], [-0.4, 1.0]], C=np.eye(2), L=0.6 * np.eye(2)
        ),
        initial=drsls.InitialState([1.0, -0.5]),
        samples=np.random.default_rng(0).normal(0, 0.3, (15, 10)),
        uncertainty=drsls.Uncertainty(0.002, 0.002, 0.002, 0.005),
        cost=drsls.NormCost(output_weights=1, input_weights=0.1),
        limits=drsls.BoxLimits(input_min=-1.2),
        channels=drsls.Channels(outputs=["a", "b"], inputs=["p", "q"]),
        **changes,
    )


@pytest.mark.parametrize("bound", POINTS)
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_optimum_within_a_structure_is_that_of_cvxpy(name, bound, engine):
    problem = coupled(feedback=STRUCTURES[name])
    result = engine.solve_fixed(problem, bound=bound, **POINTS[bound])
    assert result.status == "optimal"
    peer = Peer(problem, bound, parameters=False).solve(**POINTS[bound])
    assert result.objective == pytest.approx(peer, rel=1e-5)
    assert np.abs(result.responses.phi_u[~allowed_feedback(problem)]).max() < 1e-12
    assert (
        result.objective
        > 1.001 * drsls.solve_fixed(coupled(), bound=bound, **POINTS[bound]).objective
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_calibrated_bound_keeps_a_structure():
    free = coupled().replace(
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=1, input_weights=0.1),
    )
    plants = [dataclasses.replace(free.plant, B=factor * free.plant.B) for factor in (0.98, 1.02)]
    free = free.replace(calibration=drsls.calibration_from_plants(free, plants))
    problem = free.replace(feedback=STRUCTURES["all three"])
    result = drsls.solve_fixed(problem, delta=0.3)
    assert result.objective == pytest.approx(CalibratedPeer(problem).solve(delta=0.3), rel=1e-5)
    assert result.objective > 1.001 * drsls.solve_fixed(free, delta=0.3).objective
    controller = drsls.RecedingHorizonController(problem, bound="calibrated")
    controller.step()
    for phi_u in (result.responses.phi_u, controller._planner._running.solution.phi_u):
        assert np.abs(phi_u[~allowed_feedback(problem)]).max() < 1e-12 < 0.01 < np.abs(phi_u).max()


def test_a_short_memory_is_solved_where_clarabels_last_steps_stall(monkeypatch):
    # The stall is in the local search. The branching after it would take ten times as long.
    monkeypatch.setattr("pyomo_drsls._design.conic._MOST_SOLVES", 1)
    problem = drsls.load_problem("unstable").replace(
        plant=drsls.Plant(A=0.95, B=1.0, C=1.0, L=0.8),
        uncertainty=drsls.Uncertainty(),
        cost=drsls.QuadraticCost(output_weights=1, input_weights=0.1),
        feedback=Feedback(memory=4),
    )
    shape, spread = problem.samples.shape, problem.samples.std()
    problem = problem.replace(samples=np.random.default_rng(0).normal(0, spread, shape))
    plants = [drsls.Plant(A=a, B=b, C=1.0, L=0.8) for a in (0.945, 0.955) for b in (0.97, 1.03)]
    problem = problem.replace(calibration=drsls.calibration_from_plants(problem, plants))
    assert drsls.solve_joint(problem, "clarabel").status == "locally_optimal"


def test_a_memory_is_the_band_that_a_user_would_write():
    model = drsls.build_model(reference("unstable"))
    for (row, column), entry in model.response.phi_u.items():
        if row - column > 2:
            entry.fix(0)
    short = drsls.solve_joint(reference("unstable").replace(feedback=Feedback(memory=2)))
    assert short.status == "optimal"
    assert short.objective == pytest.approx(drsls.solve_joint(model).objective, rel=2e-4)


@pytest.mark.parametrize(
    ("feedback", "bound"), [(Feedback(memory=0), "theorem"), (Feedback(delay=9), "sharp")]
)
def test_without_feedback_the_policy_is_open_loop(feedback, bound, engine):
    result = engine.solve_joint(coupled(feedback=feedback), bound=bound)
    assert result.status == "optimal"
    assert not result.policy.K.any()
    model = drsls.build_model(coupled(), bound=bound)
    model.response.phi_u.fix(0)
    assert result.objective == pytest.approx(drsls.solve_joint(model).objective, rel=2e-4)


def test_k_keeps_a_shared_delay_and_an_unused_output():
    feedback = Feedback(delay=2, pattern={"p": "b", "q": ["b"]})
    K = drsls.solve_joint(coupled(feedback=feedback)).policy.K.reshape(5, 2, 5, 2)
    assert not K[..., 0].any()
    assert [np.trace(np.abs(K).sum(axis=(1, 3)), -lag) > 0 for lag in range(3)] == [0, 0, 1]


def test_the_nominal_design_keeps_the_structure():
    problem = coupled(feedback=STRUCTURES["all three"])
    phi_u = drsls.solve_nominal(problem, tie_break="least-norm").responses.phi_u
    assert np.abs(phi_u[~allowed_feedback(problem)]).max() < 1e-12 < 0.01 < np.abs(phi_u).max()


def test_names_and_labels_are_matched_to_the_channels():
    labels = {"index": ["q", "p"], "columns": ["b", "a"]}
    delay = pd.DataFrame([[1, 3], [2, 4]], **labels)
    for pattern in ({"q": ["b"], "p": ["b", "a"]}, pd.DataFrame([[1, 0], [1, 1]], **labels) > 0):
        feedback = coupled(feedback=Feedback(delay=delay, pattern=pattern)).feedback
        assert feedback.pattern.tolist() == [[1, 1], [0, 1]]
        assert feedback.delay.tolist() == [[4, 2], [3, 1]]


@pytest.mark.parametrize("name", STRUCTURES)
def test_it_survives_a_file(name, tmp_path):
    problem = coupled(feedback=STRUCTURES[name])
    path = drsls.save_problem(problem, tmp_path)
    assert "format_version = 2" in path.read_text(encoding="utf-8")
    assert np.array_equal(allowed_feedback(drsls.load_problem(path)), allowed_feedback(problem))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("memory = -1", "feedback.memory: expected a whole number"),
        ("memory = 1.5", "feedback.memory: expected a whole number"),
        ("delay = 0", "feedback.delay: expected whole numbers from 1"),
        ("delay = [1, 2, 3]", "feedback.delay: expected a matrix with 2 row"),
        ("pattern = [[1, 2], [0, 1]]", "feedback.pattern: expected true or false, got 2"),
        ("pattern = [[true], [true, false]]", "feedback.pattern: expected rows of equal length"),
        ('pattern = { a = ["p"] }', r"feedback.pattern: expected the name of an input \(p, q\)"),
        ("pattern = { p = 1 }", r"feedback.pattern: expected the name of an output \(a, b\)"),
        ("memmory = 1", "did you mean memory"),
    ],
)
def test_a_mistake_in_the_file_is_named(line, message, tmp_path):
    path = drsls.save_problem(coupled(), tmp_path)
    path.write_text(f"{path.read_text(encoding='utf-8')}\n[feedback]\n{line}\n", encoding="utf-8")
    with pytest.raises(drsls.InputError, match=message):
        drsls.load_problem(path)
