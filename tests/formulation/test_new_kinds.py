"""A new bound or atom is its own file and one line in a table."""

import numpy as np
import pytest
from references import FOLDER, reference
from toy_atom import Hinge, Overshoot

import pyomo_drsls as drsls
from pyomo_drsls._bounds import BOUNDS, BoundEntry
from pyomo_drsls._bounds.guarantee import certify
from pyomo_drsls._problem.functions import ATOMS


@pytest.fixture
def offset(monkeypatch):
    """A problem on which the toy bound and Theorem 3 are the same."""
    line = BoundEntry("toy_bound:OffsetCertificate", "toy_bound:OffsetFormulation", "γ₃ alone")
    monkeypatch.setitem(BOUNDS, "offset", line)
    return reference("tiny").replace(uncertainty=drsls.Uncertainty(gamma3=0.02))


def test_a_new_bound_is_solved_checked_and_run(offset, engine):
    best = drsls.solve_joint(offset).objective
    result = engine.solve_joint(offset, bound="offset")
    assert (result.status, result.bound, result.rho) == ("optimal", "offset", None)
    assert result.objective == pytest.approx(best, rel=2e-4)
    assert drsls.evaluate_policy(offset, result.policy, bound="offset").cost == result.objective
    assert best * (1 - 2e-4) < drsls.solve_fixed(offset, bound="offset").objective < best * 1.01
    first = drsls.RecedingHorizonController(offset, bound="offset").step()
    assert first.objective == pytest.approx(best, rel=2e-3)


def test_a_new_bound_has_a_model_for_other_solvers(offset, tmp_path):
    model = drsls.build_model(offset, bound="offset")
    model.gain.fix(2.5)
    ours, theirs = (drsls.solve_fixed(model, solver=name).objective for name in ("highs", "scip"))
    assert ours == pytest.approx(theirs, rel=1e-5)
    assert "offset bound, gain = 2.5" in drsls.export_model(model, tmp_path / "m.lp")[0].read_text()


def test_a_new_bound_is_diagnosed(offset):
    tight = offset.replace(limits=drsls.BoxLimits(input_min=-0.01, input_max=0.01))
    new, old = (drsls.solve_joint(tight, bound=name).diagnosis for name in ("offset", "theorem"))
    assert (new.cause, new.costliest_radius) == ("margin", "gamma3")
    assert new.feasible_scale == pytest.approx(old.feasible_scale, rel=0.02)


def test_a_new_bound_is_on_the_command_line(offset, run):
    drsls.save_problem(offset, "here")
    assert run("joint", "here", "--bound", "offset", "--json")[1]["bound"] == "offset"
    for command in ("joint", "fixed", "compare", "simulate", "verify"):
        assert run(command, "here", "--bound", "offset")[0] == 0
    code, _, error = run("joint", FOLDER / "tiny", "--bound", "offset")
    assert code == 2 and "takes γ₃ alone" in error


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_a_new_atom_is_priced_as_the_sum_of_maxima_that_it_is(bound, engine, monkeypatch):
    monkeypatch.setitem(ATOMS, Hinge.kind, Hinge)
    tiny = reference("tiny")
    maxima = drsls.MaxAffineCost(outputs=[[1.0], [0.0]], offsets=[-0.1, 0.0])
    new, old = (
        tiny.replace(
            cost=tiny.cost + 3 * x, limits=drsls.CostLimit(cost=x, bound=1.5), cvar_tail=0.4
        )
        for x in (Overshoot(0.1), maxima)
    )
    best = drsls.solve_joint(old, bound=bound).objective
    result = engine.solve_joint(new, bound=bound)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best, rel=2e-4)
    assert drsls.solve_joint(new, "scip", bound=bound).objective == pytest.approx(best, rel=2e-4)
    checked = drsls.verify(new, result.policy)
    assert checked.cost.reached == pytest.approx(
        drsls.verify(old, result.policy).cost.reached, 0.02
    )


def test_an_unknown_kind_is_an_error():
    tiny = reference("tiny")
    policy = drsls.Policy(np.zeros((4, 4)), np.zeros(4), 3)
    for call in (
        lambda: certify(tiny._scaled, policy, "third", {}),
        lambda: drsls.evaluate_policy(tiny, policy, bound="third"),
        lambda: drsls.build_model(tiny, bound="third"),
        lambda: drsls.solve_joint(tiny, bound="third"),
    ):
        with pytest.raises(drsls.InputError, match=r"expected one of .*, got 'third'"):
            call()
