"""What is done to a program on its way to a solver: presolve, and derivatives for Ipopt."""

from dataclasses import replace

import numpy as np
import pytest
from random_problems import random_problem
from scipy import optimize, sparse

import pyomo_drsls as drsls
from pyomo_drsls._solvers.compiler import Compiled
from pyomo_drsls._solvers.external.ipopt import Derivatives
from pyomo_drsls._solvers.external.presolve import presolve


def tiny_program(bound, **changes):
    problem = drsls.load_problem("tiny").replace(**changes)
    return Compiled(drsls.build_model(problem, bound=bound)).program


def solve_linear(program):
    assert not len(program.pairs)
    return optimize.milp(
        program.cost,
        bounds=(program.lower, program.upper),
        constraints=(program.linear, program.row_lower, program.row_upper),
    )


@pytest.mark.parametrize("substitute", [False, True])
@pytest.mark.parametrize(
    ("bound", "fixed"), [("theorem", {"rho": 0.003, "sigma": 2}), ("sharp", {"delta": 0.01})]
)
def test_presolve_keeps_the_optimum_and_restores_a_feasible_point(bound, fixed, substitute):
    model = drsls.build_model(drsls.load_problem("tiny"), bound=bound)
    for name, value in fixed.items():
        model.component(name).fix(value)
    model.response.bias_u[1].fix(0.1)
    whole = Compiled(model).program
    reduced = presolve(whole, substitute=substitute)
    assert len(reduced.program.cost) < len(whole.cost)
    found = solve_linear(reduced.program)
    x = reduced.restore(found.x)
    assert whole.violation(x).max() < 1e-8
    assert np.all((whole.lower - 1e-8 <= x) & (x <= whole.upper + 1e-8))
    assert whole.cost @ x + whole.offset == pytest.approx(found.fun + reduced.program.offset)

    # The same program, with each product written out by hand at the fixed factor.
    first, second = whole.pairs.T
    known = np.where(whole.lower[first] == whole.upper[first], first, second)
    products = sparse.csr_array(
        (whole.lower[known], (np.arange(len(known)), first + second - known)),
        (len(known), len(x)),
    )
    direct = replace(whole, linear=whole.linear + whole.quadratic @ products, pairs=np.empty(0))
    assert solve_linear(direct).fun == pytest.approx(whole.cost @ x, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_presolve_changes_no_row_of_a_bilinear_program(seed):
    problem = random_problem(seed)
    model = drsls.build_model(
        problem.replace(samples=problem.samples[:3]), bound=("theorem", "sharp")[seed % 2]
    )
    whole = Compiled(model).program
    reduced = presolve(whole, substitute=True)
    point = np.random.default_rng(seed).normal(size=len(reduced.columns))

    def excess(program, x):
        rows = program.activity(x)
        return np.maximum(np.maximum(program.row_lower - rows, rows - program.row_upper), 0).sum()

    assert excess(reduced.program, point) == pytest.approx(excess(whole, reduced.restore(point)))


def test_presolve_keeps_a_row_that_fixed_variables_break():
    model = drsls.build_model(drsls.load_problem("tiny"))
    model.rho.fix(0.003)
    model.sigma.fix(2)
    model.response.bias_u[0].fix(0.1)
    model.response.bias_y[1].fix(0.2)
    found = solve_linear(presolve(Compiled(model).program, substitute=True).program)
    assert "infeasible" in found.message


@pytest.mark.parametrize("bound", ["theorem", "sharp"])
def test_derivatives_match_finite_differences(bound):
    cost = drsls.NormCost(output_weights=1, input_weights=0.1, norm=2)
    program = tiny_program(bound, cost=cost)
    assert program.cones
    callbacks, rng = Derivatives(program), np.random.default_rng(0)
    height, width = program.linear.shape
    x, step = rng.uniform(0.5, 1.5, width), 1e-6 * rng.normal(size=width)
    multipliers = rng.normal(size=height)

    def jacobian(at):
        entries = (callbacks.jacobian(at), callbacks.jacobianstructure())
        return sparse.csr_array(entries, (height, width))

    change = callbacks.constraints(x + step) - callbacks.constraints(x - step)
    assert 2 * jacobian(x) @ step == pytest.approx(change, abs=1e-12)
    entries = (callbacks.hessian(x, multipliers, 1.0), callbacks.hessianstructure())
    lower = sparse.csr_array(entries, (width, width)).toarray()
    assert not np.triu(lower, 1).any()
    change = multipliers @ (jacobian(x + step) - jacobian(x - step))
    assert 2 * (lower + np.tril(lower, -1).T) @ step == pytest.approx(change, abs=1e-12)
