import pytest
from references import NAMES, expected, reference

import pyomo_drsls as drsls

FEASIBLE = [name for name in NAMES if expected(name)["joint"]]


@pytest.mark.parametrize(
    ("name", "point"), [(name, point) for name in NAMES for point in expected(name)["fixed"]]
)
def test_fixed_points(name, point):
    result = drsls.solve_fixed(reference(name), rho=point["rho"], sigma=point["sigma"])
    if point["objective"] is None:
        assert (result.status, result.objective, result.K) == ("infeasible", None, None)
        return
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        point["objective"], rel=2e-4 if name == "two-norm" else 1e-5
    )
    assert (result.rho, result.sigma) == pytest.approx((point["rho"], point["sigma"]), rel=1e-6)


@pytest.mark.parametrize(("bound", "key"), [("theorem", "joint"), ("sharp", "sharp")])
@pytest.mark.parametrize("name", NAMES)
def test_joint_optimum_and_its_lower_bound(name, bound, key):
    problem, answer = reference(name), expected(name)[key]
    result = drsls.solve_joint(problem, bound=bound)
    if answer is None:
        assert (result.status, result.lower_bound) == ("infeasible", None)
        return
    assert result.status == "optimal"
    assert result.objective == pytest.approx(answer["objective"], rel=2e-4)
    assert 0 <= result.gap <= 1e-4
    # The reference is a known policy's cost, rounded to six digits.
    assert result.lower_bound <= answer["objective"] + 5e-6
    again = drsls.evaluate_policy(problem, result.policy, bound=bound)
    assert again.holds and again.cost == pytest.approx(result.objective, rel=1e-9)
    assert sum(result.guarantee.cost_parts.values()) == pytest.approx(result.objective)


@pytest.mark.parametrize("name", FEASIBLE)
def test_the_default_grid_is_within_five_percent(name):
    result, best = drsls.solve_fixed(reference(name)), expected(name)["joint"]["objective"]
    assert result.status == "optimal"
    assert best * (1 - 1e-5) <= result.objective <= 1.05 * best
    assert result.objective == min(x.objective for x in result.grid if x.objective is not None)


@pytest.mark.parametrize("name", ["tiny", "needs-feedback", "exact-model"])
def test_the_default_grid_of_the_sharp_bound(name):
    result, best = drsls.solve_fixed(reference(name), bound="sharp"), expected(name)["sharp"]
    assert best["objective"] * (1 - 1e-5) <= result.objective <= 1.01 * best["objective"]


def test_a_given_grid_solves_every_combination_as_it_would_alone():
    problem = reference("needs-feedback")
    result = drsls.solve_fixed(problem, rho=[0, 0.002, 0.004], sigma=[1, 2.5])
    assert len(result.grid) == 6
    assert {point.status for point in result.grid} == {"optimal", "infeasible"}
    for point in result.grid:
        alone = drsls.solve_fixed(problem, rho=point.rho, sigma=point.sigma)
        assert point.status == alone.status
        assert (point.objective or 0) == pytest.approx(alone.objective or 0, rel=3e-6)


def test_the_papers_example_uses_no_feedback():
    result = drsls.solve_joint(reference("paper"))
    assert (result.rho, result.sigma) == (0, 1)
    assert not result.K.any()
