"""The Pyomo model as a user meets it."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn
from references import expected, reference

import pyomo_drsls as drsls
from pyomo_drsls._bounds import BOUNDS
from pyomo_drsls._model.formulation import metadata_of
from pyomo_drsls._solvers.compiler import Compiled


def plain_highs(model):
    outcome = pyo.SolverFactory("highs").solve(model)
    assert pyo.check_optimal_termination(outcome)
    return pyo.value(model.objective)


def degrees(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return {row.body.polynomial_degree() for row in rows}


def fixed_model(name, rho=0.003, sigma=2.0):
    model = drsls.build_model(reference(name))
    model.rho.fix(rho)
    model.sigma.fix(sigma)
    return model


def band(model, width=1):
    far = [key for key in model.response.phi_u if key[0] - key[1] > width]
    model.band = pyo.Constraint(far, rule=lambda m, *key: m.response.phi_u[key] == 0)
    return model


@pytest.mark.parametrize("name", ["tiny", "cvar", "mimo-feedthrough"])
def test_fixed_it_is_an_lp_that_plain_pyomo_solves(name):
    point = expected(name)["fixed"][1]
    model = fixed_model(name, point["rho"], point["sigma"])
    assert max(degrees(model)) == 1
    assert plain_highs(model) == pytest.approx(point["objective"], rel=1e-5)
    model.rho.unfix()
    assert max(degrees(model)) == 2


def varied_model(bound):
    """With every kind of atom, and a CVaR."""
    tiny = reference("tiny")
    cost = tiny.cost + drsls.NormCost(output_weights=0.5, norm=2) + drsls.RateCost(weights=0.1)
    if bound == "calibrated":
        plants = [drsls.Plant(A=1.1, B=gain, C=1, L=0.8) for gain in (0.98, 1.02)]
        tiny = tiny.replace(calibration=drsls.calibration_from_plants(tiny, plants, kappa=0.1))
        cost += drsls.QuadraticCost(output_weights=1)
    return drsls.build_model(tiny.replace(cost=cost, cvar_tail=0.4), bound=bound)


@pytest.mark.parametrize("bound", BOUNDS)
def test_every_variable_and_row_says_what_it_is(bound):
    parts = varied_model(bound).component_objects((pyo.Var, pyo.Constraint, pyo.Objective))
    assert [part.name for part in parts if not part.doc] == []


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_a_row_holds_the_variable_that_it_is_said_to_define(bound):
    compiled = Compiled(varied_model(bound))
    program, rows = compiled.program, np.flatnonzero(compiled.defined >= 0)
    weights = program.linear[rows, compiled.defined[rows]]
    is_equality = (program.row_lower == program.row_upper)[rows]
    assert len(rows) > 100
    assert (weights[is_equality] != 0).all() and (weights[~is_equality] < 0).all()


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_the_order_of_a_rows_terms_does_not_matter(bound, engine):
    model, generator = varied_model(bound), np.random.default_rng(0)
    before = drsls.solve_joint(model)
    for row in model.component_data_objects(pyo.Constraint):
        left, right = row.expr.args
        form = generate_standard_repn(left - right, quadratic=True)
        terms = [c * x for c, x in zip(form.linear_coefs, form.linear_vars, strict=True)]
        terms += [
            c * x * y for c, (y, x) in zip(form.quadratic_coefs, form.quadratic_vars, strict=True)
        ]
        negated = sum(-terms[at] for at in generator.permutation(len(terms)))
        row.set_value(negated == form.constant if row.equality else negated >= form.constant)
    metadata_of(model).record(model)
    after = engine.solve_joint(model)
    assert (before.status, after.status) == ("optimal", "optimal")
    assert after.objective == pytest.approx(before.objective, rel=2e-4)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_model_is_a_model_of_its_own(copy):
    model = fixed_model("tiny")
    other = copy(model)
    other.response.bias_u.fix(0)
    free, linear = drsls.solve_fixed(model), drsls.solve_fixed(other)
    assert not linear.responses.bias_u.round(9).any()
    assert free.objective < linear.objective == pytest.approx(plain_highs(other), rel=1e-5)


EDITS = {
    "banded gain": band,
    "fixed bias": lambda m: m.response.bias_u[1].fix(0.05),
    "bounded gain": lambda m: m.response.phi_u[1, 0].setlb(-0.2),
    "one sample's input": lambda m: m.add_component(
        "c", pyo.Constraint(expr=m.samples.eta[0, 10] >= 0.1)
    ),
    "capped radius": lambda m: m.epsilon.setub(0.28),
    "own variable": lambda m: (
        m.add_component("peak", pyo.Var(bounds=(0, 0.6))),
        m.add_component(
            "c", pyo.Constraint(range(9), rule=lambda m, t: -m.response.mean[9 + t] <= m.peak)
        ),
    ),
    "product with rho": lambda m: m.add_component(
        "c", pyo.Constraint(expr=m.rho * m.radius.phi_norm <= 0.007)
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_binds_the_fast_path_as_it_binds_the_extensive_lp(edit, engine):
    model = fixed_model("unstable")
    EDITS[edit](model)
    result = engine.solve_fixed(model)
    assert result.status == "optimal"
    assert result.objective > expected("unstable")["fixed"][1]["objective"] * (1 + 1e-4)
    assert result.objective == pytest.approx(plain_highs(model), rel=1e-5)


def test_a_band_binds_joint_mode_and_leaves_the_model_alone(engine):
    model = band(drsls.build_model(reference("unstable")))
    result = engine.solve_joint(model)
    assert result.status == "optimal"
    assert np.abs(np.tril(result.responses.phi_u, -2)).max() < 1e-8
    assert not model.rho.fixed and model.rho.value is None
    for rho, sigma in [(result.rho, result.sigma), (0.002, 2.0), (0.004, 2.5)]:
        other = plain_highs(band(fixed_model("unstable", rho, sigma)))
        assert result.lower_bound <= other + 1e-7
        assert result.objective <= other * (1 + 1e-4)


def test_a_fixed_tunable_stays_fixed_in_joint_mode_and_an_argument_overrides_it():
    model = drsls.build_model(reference("tiny"))
    model.rho.fix(0.003)
    assert drsls.solve_joint(model).rho == pytest.approx(0.003)
    assert drsls.solve_fixed(model, rho=0.001, sigma=2).rho == pytest.approx(0.001)


def test_a_users_cone_binds():
    model = fixed_model("tiny")
    model.length = pyo.Var(bounds=(0, 0.1))
    squares = sum(x**2 for x in model.response.phi_u.values())
    model.ball = pyo.Constraint(expr=squares <= model.length**2)
    result = drsls.solve_fixed(model)
    assert np.linalg.norm(result.responses.phi_u) == pytest.approx(0.1, rel=1e-4)


def _rule(expression):
    return lambda m: m.add_component("mine", pyo.Constraint(expr=expression(m)))


def _integer(model):
    model.mine = pyo.Var(within=pyo.Binary)
    model.link = pyo.Constraint(expr=model.response.bias_u[0] <= model.mine)


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (_rule(lambda m: pyo.exp(m.response.bias_u[0]) <= 1), "mine"),
        (_rule(lambda m: m.response.bias_u[0] * m.response.bias_u[1] <= 0), "mine"),
        (_rule(lambda m: m.rho * m.response.bias_u[1] <= 0), "mine"),
        (_rule(lambda m: next(iter(m.samples.magnitude.values())) <= 0.1), "mine"),
        (_integer, "mine"),
        (
            lambda m: m.add_component("mine", pyo.SOSConstraint(var=m.response.phi_plus, sos=1)),
            "mine",
        ),
        (lambda m: m.constraints.limit[0].deactivate(), r"constraints.limit\[0\]"),
        (lambda m: m.add_component("mine", pyo.Objective(expr=m.rho)), "mine"),
    ],
)
def test_what_the_search_cannot_honour_is_refused_by_name(edit, name):
    model = drsls.build_model(reference("tiny"))
    edit(model)
    with pytest.raises(drsls.ModelError, match=name):
        drsls.solve_joint(model)


def test_a_model_too_large_to_write_out_is_refused_before_it_is_built():
    problem = reference("unstable-long").replace(samples=np.ones((90_000, 16)))
    with pytest.raises(drsls.InputError, match="use fewer samples"):
        drsls.build_model(problem)
